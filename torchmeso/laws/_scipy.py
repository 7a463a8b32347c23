"""From the distributions of scipy to laws."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special, stats

from torchmeso._gaussian.factor import factor
from torchmeso.laws._base import Law, as_tensor
from torchmeso.laws._distributions import discrete_error, from_torch
from torchmeso.laws._families import Student
from torchmeso.laws._gaussian import Gaussian, normal
from torchmeso.laws._mapped import UPPER_REACH, by_quantile
from torchmeso.laws._support import Bounds
from torchmeso.points._special import REACH, Array, through_numpy

# Cells in r, where the unbounded coordinate is its median plus sinh(r) quartile ranges: fine in the middle, and wide
# enough for a power law's tail.
_EXTENT, _CELLS, _NODES = 40.0, 16_000, 3
_LOST_MASS = 1e-6  # a table that misses more has not resolved the density


def from_scipy(frozen: Any, name: str) -> Law:
    """The law of a frozen `scipy.stats` distribution, or of one of scipy's newer random variables."""
    family = getattr(frozen, "dist", frozen)
    kinds = " ".join(kind.__name__ for kind in type(frozen).__mro__)
    if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in kinds:
        raise discrete_error(getattr(family, "name", type(frozen).__name__), name)
    if isinstance(frozen, stats.rv_continuous) and frozen.numargs:
        raise TypeError(f"{name}: scipy.stats.{frozen.name} needs its parameters: {frozen.name}({frozen.shapes}).")
    if isinstance(family, type(stats.norm)):
        return normal(as_tensor(frozen.mean()), as_tensor(frozen.std()))
    if "multivariate_normal_frozen" in kinds:
        return Gaussian(as_tensor(frozen.mean), factor(as_tensor(frozen.cov)))
    if "multivariate_t_frozen" in kinds:
        return Student(Gaussian(as_tensor(frozen.loc), factor(as_tensor(frozen.shape))), as_tensor(frozen.df))
    if "dirichlet_frozen" in kinds:
        return from_torch(torch.distributions.Dirichlet(as_tensor(frozen.alpha)), name)
    if not (hasattr(frozen, "isf") or hasattr(frozen, "iccdf")):
        raise TypeError(
            f"{name}: scipy's {type(frozen).__name__} has no quantile function. Give draws from it instead, "
            "as tm.laws.Samples(draws, support=...)."
        )
    quantile = _tabulated(frozen) or functools.partial(_quantile, frozen)
    shape = np.shape(quantile(np.zeros(())))
    ends = Bounds(*(as_tensor(end).expand(shape) for end in frozen.support()))
    return by_quantile(functools.partial(through_numpy, quantile), ends)


def _quantile(frozen: Any, z: Array) -> Array:
    """The family's own quantile at Phi(z)."""
    values = _from_tails(frozen, z)
    # Some families take their upper quantile from 1 - q, and some fail far out: hold those at the furthest
    # value that they do give. Less than 2e-16 of the probability lies beyond.
    lost = ~np.isfinite(values) & (np.abs(z) > UPPER_REACH)
    if lost.any():
        values[lost] = _from_tails(frozen, np.where(lost, np.sign(z) * UPPER_REACH, np.nan))[lost]
    return values


def _from_tails(frozen: Any, z: Array) -> Array:
    lower, upper = (frozen.ppf, frozen.isf) if hasattr(frozen, "ppf") else (frozen.icdf, frozen.iccdf)
    tail = special.ndtr(-np.minimum(np.abs(z), REACH))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a failure shows in the values
        # scipy skips NaN arguments, so each quantile is computed once.
        return np.where(z <= 0, lower(np.where(z <= 0, tail, np.nan)), upper(np.where(z > 0, tail, np.nan)))


def _tabulated(frozen: Any) -> Callable[[Array], Array] | None:
    """The quantile at Phi(z) from the density alone, for a family whose own is a slow search that loses the tails.

    None if the family has a formula, or if its density defeats the table.
    """
    family = getattr(frozen, "dist", frozen)
    if getattr(type(family), "_ppf", None) is not stats.rv_continuous._ppf or np.ndim(frozen.support()[0]):
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), np.errstate(all="ignore"):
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
    return lambda score: place(curve(np.clip(score, max(z[0], -REACH), min(z[-1], REACH))))[0]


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
