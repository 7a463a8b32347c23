"""Kernels on Sobol centres, for more bent directions than a lattice can cover."""

from torch import Tensor

from torchmeso._emulate.emulators.base import CLEAR_GAIN
from torchmeso._emulate.mixtures.base import Goal, MixtureFit, best_fit
from torchmeso._emulate.mixtures.curvature import Curvature
from torchmeso._emulate.mixtures.layout import (
    COARSER,
    NODES,
    SHARE_OF_DISTANCE,
    Layout,
    least_nodes,
    mirrored,
    most_kernels,
)
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._gaussian.factor import identity

_WIDTHS = tuple(0.72 / COARSER**k for k in range(8))  # along the most bent axis, down to a ninth
_OUT_OF_REACH = 8.0  # times the error of another way, which narrower kernels will not make up


def fit_scattered(surrogate: Surrogate, bends: Curvature | None, goal: Goal, to_beat: float) -> MixtureFit | None:
    """Narrow the kernels until the noise of the centres outweighs the bending. None if too few are allowed."""
    dim, like = surrogate.dim, surrogate.like
    count = min(most_kernels(surrogate, goal), NODES // (least_nodes(dim) * surrogate.components))
    if count < 4 * dim:
        return None
    axes, relative = (bends.axes, bends.relative_widths()) if bends else (identity(dim, like), like.new_ones(dim))
    layouts = (_layout(axes, (width * relative).clamp(max=1.0), count, seed) for seed, width in enumerate(_WIDTHS))
    best, wider = None, next(layouts).carry(surrogate)
    for layout in layouts:
        kernels = layout.carry(surrogate)
        fit = layout.fit(surrogate, goal, kernels, goal.distance(kernels, wider).times(SHARE_OF_DISTANCE))
        if best is not None and fit.distance.loss > CLEAR_GAIN * best.distance.loss:
            return best_fit(best, fit)
        best, wider = fit, kernels
        if not goal.error < fit.distance.error < _OUT_OF_REACH * to_beat:
            break
    return best


def _layout(axes: Tensor, widths: Tensor, count: int, seed: int) -> Layout:
    half = sequence(count // 2, len(axes), axes.device, seed=seed)
    weight = weights(half)
    centres = mirrored(half, weight) * (1 - widths.square()).sqrt()
    return Layout(centres @ axes.T, (weight / 2).log().repeat(2), axes * widths)
