"""A quantile function from a density alone, for the scipy families whose own is a slow search that loses the tails."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from torchmeso.points._special import Array

# Cells in r, where the unbounded coordinate is its median plus sinh(r) quartile ranges: fine in the middle, and wide
# enough for a power law's tail.
_EXTENT, _CELLS, _NODES = 40.0, 16_000, 3
_LOST_MASS = 1e-6  # a table that misses more has not resolved the density


def tabulated(frozen: Any) -> Callable[[Array], Array] | None:
    """The quantile at Phi(z), or None if the family has a formula of its own, or its density defeats the table."""
    family = getattr(frozen, "dist", frozen)
    if getattr(type(family), "_ppf", None) is not stats.rv_continuous._ppf or np.ndim(frozen.support()[0]):
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        place = _placement(frozen)
        edges = np.linspace(-_EXTENT, _EXTENT, _CELLS + 1)
        nodes, weights = special.roots_legendre(_NODES)
        half = _EXTENT / _CELLS
        x, slope = place(edges[:-1, None] + half * (1 + nodes))
        try:
            mass = np.nan_to_num(frozen.pdf(x) * slope, posinf=0.0) @ weights * half
        except (TypeError, ValueError):  # a density that takes one number at a time
            return None
    if not abs(mass.sum() - 1) < _LOST_MASS:
        return None
    below, above = (np.append(0.0, np.cumsum(cells)) / mass.sum() for cells in (mass, mass[::-1]))
    z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above[::-1]))
    finite = np.isfinite(z)
    z, first = np.unique(np.maximum.accumulate(z[finite]), return_index=True)
    curve = interpolate.PchipInterpolator(z, edges[finite][first])
    return lambda score: place(curve(np.clip(score, z[0], z[-1])))[0]


def _placement(frozen: Any) -> Callable[[Array], tuple[Array, Array]]:
    """The map from r onto the support, with its slope."""
    low, high = frozen.support()
    quartiles = frozen.ppf([0.25, 0.5, 0.75])
    below, above = np.isfinite(low), np.isfinite(high)
    if below or above:
        quartiles = (np.log(quartiles - low) if below else 0) - (np.log(high - quartiles) if above else 0)
    width = (quartiles[2] - quartiles[0]) / 2

    def place(r: Array) -> tuple[Array, Array]:
        y, slope = quartiles[1] + width * np.sinh(r), width * np.cosh(r)
        if below and above:
            return low + (high - low) * special.expit(y), slope * (high - low) * special.expit(y) * special.expit(-y)
        if below or above:
            gap = np.exp(y if below else -y)
            return (low + gap if below else high - gap), slope * gap
        return y, slope

    return place
