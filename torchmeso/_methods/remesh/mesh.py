"""Fitting the lattice of windows to the density, at each remeshing.

The windows have the shape of the density's features: the inverse of a mean of −∇²log p. That is the covariance for a
Gaussian, but the width of one mode where there are several, and it follows any change of units or of axes. The mean is
a cubic one, because a remeshing errs by the cube of (window variance × curvature), so sharp flanks count for more than
their probability. The curvature is read off the previous remeshing: under a window it narrows the kernel.

The lattice follows the density smoothly, and gradients flow through it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.remesh.checkpoint import checkpointed
from torchmeso._methods.remesh.cover import Cover, cover
from torchmeso._methods.remesh.level import COARSEST, Level
from torchmeso._methods.remesh.stepper import State
from torchmeso._methods.remesh.windows import Footprints, Grid, footprints, inverse, remesh_skewed

_RUNG = 2 ** (1 / 16)  # windows widen by whole rungs, so that nearby problems make the same choice
_OVERFLOW = 1.1  # up to this many times the cap, dropping the lightest windows beats widening all
_ROOM = 0.75  # below this share of the cap, widened windows narrow again
_MISFIT = 1.6  # features this much narrower, in variance, than was assumed call for another try
_TRIES = 12
_FLAT = 0.01  # a floor under the curvature, so that windows widen by a bounded factor at a time
_OVERHANG = 2.0  # a kernel this much wider than its window holds a tail or a gap, and says nothing of curvature
_SHARPEST = 0.05  # of a window's variance: narrower kernels count as about this wide
_MOST_CURVATURE = 100.0  # over the fitted one: else the last windows of a tail would set the width of all
_THINNEST = 1e-10  # of a variance: a direction that is thinner holds only rounding


class Mesh(NamedTuple):
    """What one remeshing tells the next."""

    shape: Tensor | None = None  # (r, r): the features' covariance, where the density's own is the identity
    rungs: int = 0
    whitener: Tensor | None = None  # (r, size): to the coordinates in which growth is measured
    pairs: int = 0  # of kernels and windows, as a measure of the work


def widened(level: Level, rungs: int) -> Level:
    return replace(level, resolution=level.resolution * _RUNG**rungs)


def refit(state: State, directions: Tensor, level: Level, mesh: Mesh, bulk: float) -> tuple[Kernels, Mesh]:
    """Remesh along `directions` `(r, size)`, in windows that fit the density and within the level's kernels.

    The kernels' growth will be measured against the features' covariance plus the share `bulk` of the density's.
    """
    origin, root = _extent(state.kernels, directions)
    identity = torch.eye(len(directions), dtype=root.dtype, device=root.device)
    shape, rungs, pairs = identity if mesh.shape is None else mesh.shape, mesh.rungs, 0
    for _ in range(_TRIES):
        # No more than one feature for each kernel can be resolved along a direction.
        feature = quick_factor(shape + identity / level.kernels**2)
        whitener = torch.linalg.solve_triangular(root @ feature, identity, upper=False)
        grid, scale, prints, chosen, rungs = _choose(state.kernels, whitener @ directions, origin, level, rungs)
        kernels, spread = checkpointed(_merge, state, grid, prints, chosen, scale * whitener)
        pairs += chosen.pairs
        found = _features(kernels.log_weight, spread / grid.width**2, widened(level, rungs).resolution)
        shape = feature @ found @ feature.mT
        if rungs or not torch.linalg.cholesky_ex(found.detach() - identity / _MISFIT).info:
            break
    if rungs and chosen.needed < _ROOM * level.kernels:
        rungs = max(0, rungs + _rungs_for(chosen.needed / level.kernels / _ROOM, level) - 1)
    with torch.no_grad():
        if bulk:
            yardstick = root @ quick_factor(shape + bulk * identity)
            whitener = torch.linalg.solve_triangular(yardstick, identity, upper=False)
        return kernels, Mesh(shape, rungs, whitener @ directions, pairs)


def _extent(kernels: Kernels, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The density's mean, and a root of the covariance of y that can be inverted."""
    mean, covariance = kernels.moments()
    covariance = directions @ covariance @ directions.mT
    size = (directions.abs() @ mean.detach().abs()).square() * _THINNEST + covariance.detach().diagonal()
    return mean, quick_factor(covariance + torch.diag(size * _THINNEST))


def _choose(
    kernels: Kernels, whitener: Tensor, origin: Tensor, level: Level, rungs: int
) -> tuple[Grid, float, Footprints, Cover, int]:
    """Widen the windows until the level's kernels cover the density."""
    while True:
        local = widened(level, rungs)
        scale = 1 / (local.resolution * local.spacing)
        grid = Grid(scale * whitener, origin, 1 / local.spacing)
        prints = footprints(kernels, grid)
        chosen = cover(kernels.log_weight, prints, local.threshold, level.kernels)
        excess = 2.0 ** (level.rank + 1) if chosen is None else chosen.needed / level.kernels
        if chosen is not None and (excess <= _OVERFLOW or (local.resolution >= COARSEST and chosen.beyond < 0.1)):
            return grid, scale, prints, chosen, rungs
        if not prints.spread.isfinite().all():
            raise FloatingPointError
        rungs += max(1, _rungs_for(excess, level))


def _rungs_for(excess: float, level: Level) -> int:
    """Wider windows also stop sooner in the tails, which counts like one more direction."""
    return round(math.log(excess, _RUNG) / (level.rank + 1))


def _merge(state: State, grid: Grid, prints: Footprints, chosen: Cover, to_lattice: Tensor) -> tuple[Kernels, Tensor]:
    if chosen.order is not None:
        state, prints = state.take(chosen.order), Footprints(*(part[chosen.order] for part in prints))
    skew = state.skew
    if skew is not None:
        square = to_lattice[:, None, :, None] * to_lattice[None, :, None, :]
        cube = square[:, :, None, :, :, None] * to_lattice[None, None, :, None, None, :]
        skew = (skew.flatten(1) @ cube.reshape(skew[0].numel(), -1).mT).reshape(skew.shape)
    return remesh_skewed(state.kernels, skew, grid, prints, chosen.cells, chosen.blocks)


def _features(log_weight: Tensor, spread: Tensor, resolution: float) -> Tensor:
    """The features' covariance over the one that was assumed, from the kernels' covariances over the windows'.

    A kernel's precision is its window's plus the curvature, which is ρ² of the window's where the two fit.
    """
    rank = spread.shape[-1]
    identity = torch.eye(rank, dtype=spread.dtype, device=spread.device)
    overhang = (spread.square().sum((-1, -2), keepdim=True) / (rank * _OVERHANG**2)).square()
    curvature = ((1 + _SHARPEST) * inverse(spread + _SHARPEST * identity) - identity) / (1 + overhang)
    fit = 1 / (1 + resolution**2)
    curvature = curvature * ((fit + _SHARPEST) / (1 - fit))
    square = curvature.square().sum((-1, -2), keepdim=True) / rank
    fade = (1 + square / _MOST_CURVATURE**2).rsqrt()
    curvature = curvature * fade
    weight = log_weight.softmax(0)[:, None, None] * (square + _FLAT).sqrt() * fade
    cube = curvature.reshape(-1, rank).mT @ (curvature * weight).reshape(-1, rank) + _FLAT * identity
    size = cube.trace() / rank
    # Padé's approximation of X^(−1/3) near I. Unlike an eigendecomposition, it has a gradient at I itself.
    return torch.linalg.solve_ex(size * identity + 2 * cube, 2 * size * identity + cube).result * size ** (-1 / 3)
