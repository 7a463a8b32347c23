"""The best mixture of a surrogate: each way that suits it is tried, until one meets the goal."""

import math
from dataclasses import replace

from torchmeso._emulate.mixtures.base import Goal, MixtureFit, best_fit
from torchmeso._emulate.mixtures.cloud import fit_cloud
from torchmeso._emulate.mixtures.curvature import curvature
from torchmeso._emulate.mixtures.lattice import TAIL_RATIO, GridSearch
from torchmeso._emulate.mixtures.layout import unsplit
from torchmeso._emulate.mixtures.scattered import fit_scattered
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._mixture.reduction import reduce

_CLOUD_OUTPUTS = 4  # in more dimensions points say too little of a density
_CLOUD_FLOOR = (1e-3, 2e-2, 0.2)  # errors that a cloud does not beat: see `_cloud_floor`
_SCARCE = 256  # kernels, which a cloud then places better than a grid does
_SCATTERED_FLOOR = 5e-3  # the noise of a few thousand centres


def best_mixture(surrogate: Surrogate, goal: Goal) -> MixtureFit:
    if not surrogate.smooth:
        return fit_cloud(surrogate, goal, math.inf)
    split = surrogate.split
    if (bent := split.bent_directions()) is not None:
        surrogate, split = replace(surrogate, bent=bent), replace(split, bent=bent)
    dim, d = split.dim, split.outputs
    if dim == 0:
        return unsplit(split, goal, 0.0)
    bends = curvature(split, goal.singular)
    grids = bends and GridSearch(split, bends, goal)
    enough = max(goal.error / (TAIL_RATIO if goal.tails else 1), _CLOUD_FLOOR[0])
    if d == 1 and dim > 2 and not (grids and grids.least_error < enough):
        return fit_cloud(surrogate, goal, math.inf)
    fits = [_within_cap(grids.fit(), goal)] if grids else []
    many = dim > (2 if goal.singular.any() else min(max(d, 2), 4))
    if d > 1 and many and _error(fits) > max(goal.error, _SCATTERED_FLOOR):
        scattered = fit_scattered(split, bends, goal, _error(fits))
        fits += [scattered] if scattered else []
    if not fits or (d <= _CLOUD_OUTPUTS and _error(fits) > max(goal.error, _cloud_floor(split, goal))):
        fits.append(fit_cloud(surrogate, goal, _error(fits)))
    return best_fit(*fits)


def _error(fits: list[MixtureFit]) -> float:
    return best_fit(*fits).distance.error if fits else math.inf


def _cloud_floor(surrogate: Surrogate, goal: Goal) -> float:
    """The error below which a cloud will not beat a layout: it gains where inputs merge, or kernels are scarce."""
    d = surrogate.outputs
    return _CLOUD_FLOOR[0 if d == 1 else 1 if surrogate.dim > d or goal.kernels <= _SCARCE else 2]


def _within_cap(fit: MixtureFit, goal: Goal) -> MixtureFit:
    """A law with more components than the cap allows kernels gives too many even unsplit."""
    if fit.kernels.size <= goal.kernels:
        return fit
    kernels = reduce(fit.kernels, goal.kernels)
    distance = fit.distance + goal.distance(fit.kernels, kernels)
    return fit._replace(carry=lambda other: reduce(fit.carry(other), goal.kernels), kernels=kernels, distance=distance)
