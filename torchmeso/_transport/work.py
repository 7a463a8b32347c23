"""What runs cost, in about nanoseconds of one core. Work is counted, not timed, so a call always gives one result."""

import contextlib
import math
from collections.abc import Iterator

from torchmeso._methods.base import Budget
from torchmeso._systems.dynamics import Dynamics

CALL = 3e4  # any product of a matrix with weights, however small
_UNASKED, _FOR_A_TOL = 2e10, 1e11  # the most for one run


def allowance(budget: Budget) -> float:
    """A user who gives a `tol` will wait longer for it."""
    return _UNASKED if budget.tol is None else _FOR_A_TOL


def of_matrix(entries: float, coordinates: float) -> float:
    """Making `entries` of a transfer matrix, from moves of so many `coordinates` in all."""
    return 25 * entries + 2e3 * coordinates


def of_product(entries: float, series: int) -> float:
    return 1.5 * entries * (1 + series / 6)


def of_step(coordinates: float, dim: int) -> float:
    """Choosing a step of carried cells, and moving so many `coordinates` of their means."""
    return 4e6 + 400 * coordinates * (dim + 8)


def of_deposit(pairs: float, dim: int, rank: int) -> float:
    """Each pair of a kernel and a window adds up its moments, and its skew along the `rank` directions."""
    return 3 * pairs * ((dim + 1) * (dim + 2) / 2 + rank**2)


@contextlib.contextmanager
def capped(dynamics: Dynamics, budget: Budget, elements: float) -> Iterator[None]:
    """Within the block, `OutOfRuns` is raised past the budget's runs for each element. A backward pass is free."""
    dynamics.fields.most_runs = (budget.runs or math.inf) * elements
    try:
        yield
    finally:
        dynamics.fields.most_runs = math.inf
