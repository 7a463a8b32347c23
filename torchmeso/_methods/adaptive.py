"""The default method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Adaptive:
    """Places kernels where the problem needs them, converges as it is given more, and estimates its own error.

    It has no settings: steer it with the verbs' `tol`, `kernels` and `runs`. A map or an ODE is emulated between
    its runs; the density of a system with noise is carried on cells.
    """
