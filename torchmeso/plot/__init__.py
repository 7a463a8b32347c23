"""Pictures of mixtures, point sets and evolutions. They need matplotlib: `pip install torchmeso[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from torchmeso.plot._history import density_history, fan
from torchmeso.plot._mixture import density
from torchmeso.plot._points import points

__all__ = ["density", "density_history", "fan", "points"]
