"""The directions that need windows, best first.

Windows cost exponentially in their directions, and along the others each kernel stays as wide as the density. First
come the directions on which the system depends in a bent way, and those along which the start is not Gaussian. After
them come the ones that feed these, or are fed by them. All are found in whitened coordinates, so units do not matter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.linalg import qr
from torch import Tensor

from torchmeso._gaussian.factor import factor, gram
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import Dynamics
from torchmeso.points import normal

MOST_RANK = 4
Shown = Callable[[float, Tensor], Tensor]  # what is reported, at points (..., size)

_PROBES = 16  # points at each time
_REACH = 1.5  # in deviations
_JUMP_DIFFERENCE = 0.3  # in deviations: a slope over this distance sees a jump, but blurs the directions
_THINNEST = 1e-11  # of the correlations' eigenvalues: a thinner direction is fixed
_SLIGHT = 1e-4  # of the best score: a direction below it cannot be told from the differences' own error
_HANDED_ON = 0.25  # the share of a direction's importance that goes to what feeds it
_FED = 0.1  # and to what it feeds


class Directions(NamedTuple):
    basis: Tensor | None  # (size, size), best rows first; None for the state's own coordinates
    scores: list[float]  # of those rows that can matter at all
    beyond: float = 0.0  # the root of the summed squared scores of further directions
    bent: float = math.inf  # past this many rows, all is linear and Gaussian by itself


@torch.no_grad()
def find_directions(
    dynamics: Dynamics, history: Sequence[tuple[float, Kernels]], shown: Shown | None, whole: bool
) -> Directions:
    """From a rough `history` of the density: its time and its kernels, at a few times.

    `shown` counts where it bends, or with `whole` wherever it varies.
    """
    root, whitener = _frame(torch.stack([kernels.moments()[1] for _, kernels in history]).mean(0))
    count = root.shape[-1]
    if not count:
        return Directions(None, [])
    surveys = [_survey(dynamics, t, kernels, shown, whole, root, whitener) for t, kernels in history]
    slope, drift_bend, drift_reach, other_bend = (torch.stack(parts).mean(0) for parts in zip(*surveys, strict=True))
    # A drift's bend acts for as long as the system remembers it.
    span = history[-1][0] - history[0][0]
    memory = 1.0 if dynamics.discrete else min(span, math.sqrt(count) / max(float(slope.norm()), 1e-300))
    noise = 100 * torch.finfo(dynamics.dtype).eps ** (2 / 3)  # what rounding leaves in a slope
    own = memory**2 * drift_bend + other_bend
    found, scores, beyond = _rank(own, memory**2 * drift_reach, slope, noise)
    if not scores:
        return Directions(None, [])
    if count <= 2:  # trying both costs less than finding out whether one would do
        found, scores, beyond = torch.eye(count, dtype=root.dtype, device=root.device), [1.0] * count, 0.0
    left = own.trace() - ((found @ own) * found).sum(-1).cumsum(0)
    bent = next((i + 1 for i, rest in enumerate(left.tolist()) if rest <= _SLIGHT * own.trace()), math.inf)
    return Directions(_complete(found @ whitener, root), scores, beyond, bent)


def _frame(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A root `(size, k)` of a covariance of rank k, and its inverse `(k, size)`."""
    deviation = covariance.diagonal().sqrt()
    inverse = torch.where(deviation > 0, 1 / deviation, 0.0)
    values, vectors = torch.linalg.eigh(covariance * inverse * inverse[:, None])
    values, vectors = values[values > _THINNEST], vectors[:, values > _THINNEST]
    return deviation[:, None] * vectors * values.sqrt(), (inverse[:, None] * vectors * values.rsqrt()).mT


def _survey(
    dynamics: Dynamics, t: float, kernels: Kernels, shown: Shown | None, whole: bool, root: Tensor, whitener: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The drift's mean slope; what its slope varies along, and what that moves; and all else that is not Gaussian."""
    mean, covariance = kernels.moments()
    standard = normal(_PROBES, dynamics.size, "sobol", dtype=mean.dtype, device=mean.device)
    small = torch.finfo(dynamics.dtype).eps ** (1 / 3)
    offsets = torch.cat([0 * root[:, :1], small * root, _JUMP_DIFFERENCE * root], 1).mT
    points = (mean + _REACH * standard @ factor(covariance).mT).unsqueeze(1) + offsets  # (probes, 1 + 2k, size)
    if dynamics.discrete:
        drift, noise = dynamics.transition(t, points)
    else:
        drift, noise = dynamics.drift(t, points), dynamics.noise(t, points)
    slopes = whitener @ _slopes(drift, small)
    apart = (kernels.mean - mean) @ whitener.mT
    other = gram(apart.mT * kernels.log_weight.softmax(0).sqrt())
    if noise.ndim > 2:
        variance = ((whitener @ noise) * whitener).sum(-1)
        other += _spread(
            _slopes(variance / variance.nan_to_num().mean().clamp(min=torch.finfo(mean.dtype).tiny), small)
        )
    if shown is not None:
        outputs = _slopes(shown(t, points), small)
        outputs = outputs / outputs.square().sum(-1).mean(0).sqrt().clamp(min=torch.finfo(mean.dtype).tiny)[:, None]
        other += _spread(outputs if whole else outputs - outputs.mean(0))
    varying = slopes - slopes.mean(0)
    return slopes.mean(0), _spread(varying), _spread(varying.mT), other


def _slopes(values: Tensor, small: float) -> Tensor:
    """`(probes, m, k)`. A probe may lie where a function is not defined; if kernels go there, the march says so."""
    near, far = (values[:, 1:] - values[:, :1]).mT.nan_to_num(0.0, 0.0, 0.0).chunk(2, -1)
    near, far = near / small, far / _JUMP_DIFFERENCE
    jumps = far.var(0).sum(-1, keepdim=True) > 4 * near.var(0).sum(-1, keepdim=True)
    return torch.where(jumps, far, near)


def _spread(slopes: Tensor) -> Tensor:
    return (slopes.mT @ slopes).mean(0)


def _rank(importance: Tensor, reach: Tensor, slope: Tensor, noise: float) -> tuple[Tensor, list[float], float]:
    """Take the most important direction, hand a part of its importance on to its neighbours, and repeat."""
    found, scores = importance[:0], list[float]()
    remaining = torch.eye(len(importance), dtype=importance.dtype, device=importance.device)
    while len(scores) < min(MOST_RANK, len(importance)):
        values, vectors = torch.linalg.eigh(remaining @ importance @ remaining)
        if values[-1] <= max(noise, _SLIGHT * max(scores, default=0.0)) ** 2:
            break
        best = vectors[:, -1]
        feeding, fed = best @ slope, slope @ best
        size = torch.maximum(feeding.square().sum(), fed.square().sum()).clamp(min=torch.finfo(slope.dtype).tiny)
        importance = importance + values[-1] / size * (_HANDED_ON * feeding.outer(feeding) + _FED * fed.outer(fed))
        importance = importance + (0.0 if scores else _FED) * reach
        found, remaining = torch.cat([found, best[None]]), remaining - best.outer(best)
        scores.append(float(values[-1].sqrt()))
    beyond = (
        float((remaining @ importance @ remaining).trace().clamp(min=0).sqrt()) if len(scores) == MOST_RANK else 0.0
    )
    return found, scores, beyond if beyond > _SLIGHT * max(scores, default=0.0) else 0.0


def _complete(rows: Tensor, root: Tensor) -> Tensor:
    """Fill up to a basis with coordinate axes, so that a fixed coordinate is never mixed with others."""
    pivots = qr((rows * root.norm(dim=-1)).cpu().numpy(), pivoting=True, mode="r")[1]
    axes = torch.eye(len(root), dtype=root.dtype, device=root.device)
    return torch.cat([rows, axes[sorted(pivots[len(rows) :].tolist())]])
