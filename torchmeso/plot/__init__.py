"""Pictures of mixtures, point sets, evolutions and indices. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from torchmeso.plot._history import density_history, fan
from torchmeso.plot._mixture import density
from torchmeso.plot._points import points
from torchmeso.plot._sensitivity import sensitivity

__all__ = ["density", "density_history", "fan", "points", "sensitivity"]
