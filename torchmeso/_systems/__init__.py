"""Dynamical systems, and the steppers that move points and kernels along them."""

from torchmeso._systems.definitions import ODE, SDE, Map, System, as_system

__all__ = ["ODE", "SDE", "Map", "System", "as_system"]
