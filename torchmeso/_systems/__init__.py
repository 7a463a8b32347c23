"""Dynamical systems, and the steppers that move points and kernels along them."""

from torchmeso._systems.definitions import ODE, SDE, Map, System, as_system
from torchmeso._systems.signals import Signal

__all__ = ["ODE", "SDE", "Map", "Signal", "System", "as_system"]
