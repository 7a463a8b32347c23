"""Probabilities of boxes under Gaussian mixtures, by Genz's separation of variables.

Each coordinate in turn is drawn, through its quantile function, from what the box leaves of its conditional law. The
probability is the mean product of those conditional masses, so its error is relative. Up to three coordinates the mean
is a tanh-sinh sum, split where a thin kernel crosses a face; beyond, it is over Sobol points. P counts pairs of a box
and a kernel, and m the bounded coordinates.
"""

import functools
import math

import torch
from scipy.stats import qmc
from torch import Tensor

from torchmeso._gaussian.blocks import blockwise
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf

_OPEN = 1e4  # deviations that stand for an open side
_REACH = 38.0  # deviations beyond which float64 holds no probability
_NEGLIGIBLE = 1e-14  # share of the answer for which a kernel is not worth integrating
_TANH_SINH = {2: (61, 3.2), 3: (41, 3.0)}  # for each m: nodes on a piece, and how far out they go
_SOBOL_EXPONENT = 13  # 8,192 points leave an error of about 1e-4


def box_probability(lower: Tensor, upper: Tensor, kernels: Kernels) -> Tensor:
    """P(lower < X <= upper) as ``(B, N)``, for bounds ``(B, N, d)`` and kernels ``(B, K, ...)``."""
    bounded = ((lower > -math.inf) | (upper < math.inf)).flatten(0, 1).any(0).nonzero()[:, 0].tolist() or [0]
    bounds, kernels = torch.stack([lower[..., bounded], upper[..., bounded]], -1), kernels.marginal(bounded)
    return blockwise(_mixture, kernels.size * len(bounded) ** 2, bounds, *kernels)


def _mixture(bounds: Tensor, log_weight: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    variance = diagonal(covariance)
    fixed = variance <= 0
    scale = variance.masked_fill(fixed, 1.0).sqrt()
    low, high = (
        _standardised(side[:, :, None], mean[:, None], scale[:, None], fixed[:, None]) for side in bounds.unbind(-1)
    )
    weight, margins = log_weight.exp()[:, None], _mass(low, high)
    ceiling = weight * margins.amin(-1)  # (B, N, K)
    if mean.shape[-1] == 1:
        return ceiling.sum(-1)
    # Where the box cuts a kernel along one coordinate at most, the ceiling is the answer.
    others = (normal_cdf(low) + normal_cdf(-high)).sort(-1).values[..., :-1].sum(-1)
    done = others <= _NEGLIGIBLE * margins.amin(-1)
    terms = ceiling * done
    correlation = covariance / scale[..., None] / scale[..., None, :] + torch.diag_embed(fixed.to(scale.dtype))
    for guess in (ceiling.sum(-1, keepdim=True), None):  # the second pass is for a box far emptier than its margins
        needed = ~done & (ceiling > _NEGLIGIBLE * (terms.sum(-1, keepdim=True) if guess is None else guess))
        pairs = needed.nonzero(as_tuple=True)
        if len(pairs[0]):
            mass = _kernels(low[pairs], high[pairs], correlation[pairs[0], pairs[2]])
            terms, done = terms.index_put(pairs, weight.expand_as(terms)[pairs] * mass), done | needed
    return terms.sum(-1)


def _standardised(bound: Tensor, mean: Tensor, scale: Tensor, fixed: Tensor) -> Tensor:
    z = (bound.nan_to_num(posinf=0.0, neginf=0.0) - mean) / scale
    far = torch.full_like(z, _OPEN).masked_fill(bound < mean, -_OPEN)
    return torch.where(fixed | bound.isinf(), far, z.clamp(-_OPEN, _OPEN))


def _mass(low: Tensor, high: Tensor) -> Tensor:
    """Phi(high) - Phi(low), from the side on which it does not cancel."""
    mirror = low > 0
    return normal_cdf(torch.where(mirror, -low, high)) - normal_cdf(torch.where(mirror, -high, low))


def _kernels(low: Tensor, high: Tensor, correlation: Tensor) -> Tensor:
    """``(P,)``: the probabilities of boxes ``(P, m)`` under normals of unit variances. The tightest side goes first."""
    order = _mass(low, high).argsort(-1)
    low, high = low.gather(-1, order), high.gather(-1, order)
    root = factor(correlation.take_along_dim(order[..., None], 1).take_along_dim(order[:, None], 2))
    dim = low.shape[-1]
    nodes = _TANH_SINH[dim][0] ** (dim - 1) * (3, 27)[dim - 2] if dim in _TANH_SINH else 2**_SOBOL_EXPONENT
    integrate = _nested if dim in _TANH_SINH else _sampled
    return blockwise(integrate, nodes * dim, low[:, None], high, root)[:, 0]


def _range(low: Tensor, high: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The ends ``(P, n)`` of the first remaining coordinate, in its conditional deviations."""
    pivot = root[:, :1, 0].clamp_min(torch.finfo(root.dtype).eps ** 2)
    return (low[..., 0] / pivot).clamp(-_REACH, _REACH), (high[..., 0] / pivot).clamp(-_REACH, _REACH)


def _between(start: Tensor, end: Tensor, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
    """The normal's mass from ``start`` to ``end``, and the point with those shares of it below and above."""
    mass = _mass(start, end)
    left, right = normal_cdf(start) + below * mass, normal_cdf(-end) + above * mass
    z = torch.special.ndtri(torch.minimum(left, right).clamp_min(torch.finfo(mass.dtype).tiny ** 0.95))
    return mass, torch.where(left < right, z, -z)


def _nested(low: Tensor, high: Tensor, root: Tensor) -> Tensor:
    below, above, weights = _tanh_sinh(*_TANH_SINH[root.shape[-1]], root)
    high, weight = high[:, None], torch.ones_like(low[..., 0])
    while root.shape[-1] > 1:
        mass, z = _between(*_pieces(low, high, root), below, above)  # (P, n, pieces, nodes)
        weight = (weight[..., None, None] * mass * weights).flatten(1)
        shift = z.flatten(2)[..., None] * root[:, None, None, 1:, 0]
        low, high = ((side[:, :, None, 1:] - shift).flatten(1, 2) for side in (low, high))
        root = root[:, 1:, 1:]
    return (weight * _mass(*_range(low, high, root))).sum(-1, keepdim=True)


def _pieces(low: Tensor, high: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The first coordinate's range, cut where the others' conditional means meet a face or an edge of the box."""
    faces = torch.stack([low[..., 1:], high[..., 1:]], -1)  # (P, n, m - 1, 2)
    knots = _ratio(faces, root[:, None, 1:, :1]).flatten(2)
    if root.shape[-1] == 3:
        (a, b), (c, d) = (row.unbind(1) for row in root[:, 1:, :2, None, None, None].unbind(1))
        edges = _ratio(d * faces[:, :, 0, :, None] - b * faces[:, :, 1, None, :], a * d - b * c)
        knots = torch.cat([knots, edges.flatten(2)], -1)
    start, end = (side[..., None] for side in _range(low, high, root))
    knots = torch.cat([start, knots.sort(-1).values.clamp(start, end), end], -1)
    widths = knots.detach().diff()
    kept = widths.topk(max(1, int(widths.count_nonzero(-1).max()))).indices
    return knots.gather(-1, kept)[..., None], knots.gather(-1, kept + 1)[..., None]


def _ratio(gap: Tensor, slope: Tensor) -> Tensor:
    """A knot may lie anywhere, so a slope that never closes the gap is replaced."""
    return gap / slope.masked_fill(slope.abs() < _OPEN**-2, _OPEN**-2)


def _sampled(low: Tensor, high: Tensor, root: Tensor) -> Tensor:
    high, weight = high[:, None], torch.ones_like(low[..., 0])
    for level in _sobol(root.shape[-1] - 1).to(root.device, root.dtype):
        mass, z = _between(*_range(low, high, root), level, 1.0 - level)
        shift = z[..., None] * root[:, None, 1:, 0]
        weight, low, high, root = weight * mass, low[..., 1:] - shift, high[..., 1:] - shift, root[:, 1:, 1:]
    return (weight * _mass(*_range(low, high, root))).mean(-1, keepdim=True)


def _tanh_sinh(count: int, reach: float, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes u on (0, 1), with 1 - u and their weights. They crowd at both ends, where the integrands are steep."""
    t = torch.linspace(-reach, reach, count, dtype=like.dtype, device=like.device)
    below, above = (math.pi * t.sinh()).sigmoid(), (-math.pi * t.sinh()).sigmoid()
    weights = t.cosh() * below * above
    return below, above, weights / weights.sum()


@functools.lru_cache(maxsize=4)
def _sobol(dim: int) -> Tensor:
    return torch.from_numpy(qmc.Sobol(dim, bits=52, rng=0).random_base2(_SOBOL_EXPONENT).T.copy())
