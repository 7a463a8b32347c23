"""Explicit Runge-Kutta steps: tableaux, and the one routine that reads them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor


class Tableau(NamedTuple):
    stages: tuple[tuple[float, ...], ...]  # the rows after the first
    weights: tuple[float, ...]
    error: tuple[float, ...] = ()  # weights of an estimate of the step's error


RK4 = Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))

# Order four as well. Its fifth stage buys an error estimate, and a quarter more stability.
MERSON = Tableau(
    ((1 / 3,), (1 / 6, 1 / 6), (1 / 8, 0, 3 / 8), (1 / 2, 0, -3 / 2, 2)),
    (1 / 6, 0, 0, 2 / 3, 1 / 6),
    (2 / 30, 0, -9 / 30, 8 / 30, -1 / 30),
)


def runge_kutta(
    f: Callable[[float, Tensor], Tensor], t: float, x: Tensor, h: float, tableau: Tableau = RK4
) -> tuple[Tensor, Tensor | None]:
    """One step of x' = f(t, x): the new x, and its error if the tableau has an estimate."""
    slopes = [f(t, x)]
    for row in tableau.stages:
        slopes.append(f(t + h * sum(row), _combine(x, h, row, slopes)))
    end = _combine(x, h, tableau.weights, slopes)
    if not tableau.error:
        return end, None
    first, *rest = (slope.detach() for slope in slopes)
    return end, _combine(first * (h * tableau.error[0]), h, tableau.error[1:], rest)


def _combine(x: Tensor, h: float, weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    (weight, slope), *rest = ((weight, slope) for weight, slope in zip(weights, slopes, strict=True) if weight)
    total = x.add(slope, alpha=h * weight)
    for weight, slope in rest:
        total = total.add(slope, alpha=h * weight)
    return total
