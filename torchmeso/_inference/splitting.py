"""Splitting kernels where a function bends across them.

A kernel is split along one direction by N(0, 1) = N(0, 1 − h²) ∗ N(0, h²), with the first factor on a lattice.
The width h leaves 1 gradually as the need arises, so the result is a smooth function of everything it is given.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmeso import _cubature
from torchmeso._gaussian.factor import gram, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.tilting import bend_of, linear_fit, probing_rule, ramp

_SPACING = 1.3  # in child widths: the lattice's ripple is then 2 exp(−2π² / 1.3²) = 2e-5
_REACH = 6.0  # deviations that a split covers, besides the observation's distance
_FURTHEST = 80.0
_NARROWEST = 0.1
_SLIGHT = 1e-2  # share of the posterior below which a kernel's misfit counts in proportion: an edge is then left be
_CARRY_ROUNDS = 4
_MOST_CARRIED = 4000


def carry(kernels: Kernels, function: Callable[[Tensor], Tensor], target: float) -> tuple[Kernels, float]:
    """Push kernels through `function`, split until its relative misfit is about `target`; also the mean misfit.

    Kernels on which `function` is not finite come out as NaN.
    """
    rule = probing_rule(kernels.dim, kernels.mean.dtype, kernels.mean.device)
    for turn in range(_CARRY_ROUNDS + 1):
        nodes = _cubature.place(rule, kernels.mean, quick_factor(kernels.covariance))
        mean, slope, rest = linear_fit(rule, function(nodes.flatten(0, 1)).unflatten(0, nodes.shape[:2]))
        covariance = gram(slope) + gram(rest)
        rounding = (torch.finfo(mean.dtype).eps ** 0.5 * mean.detach()).square() + torch.finfo(mean.dtype).tiny ** 0.25
        variance = covariance.diagonal(dim1=-2, dim2=-1) + rounding
        misfit, bend = bend_of(rule, (rest.square() / variance.unsqueeze(-1)).sum(-2))
        excess = misfit.nan_to_num(0.0) / target * importance(kernels.log_weight, kernels.log_weight)
        room = _MOST_CARRIED - kernels.size if turn < _CARRY_ROUNDS else 0
        children = refine(kernels, bend, excess, torch.zeros_like(excess), room) if room > 0 else None
        if children is None:
            break
        kernels = Kernels(*(torch.cat([old[~children[0]], new]) for old, new in zip(kernels, children[1], strict=True)))
    return Kernels(kernels.log_weight, mean, covariance), float(
        (kernels.log_weight.softmax(-1) * misfit).detach().nansum()
    )


def importance(log_weight: Tensor, reference: Tensor) -> Tensor:
    """How much a kernel's misfit matters, from 0 to 1, in a mixture with the log-weights `reference`."""
    total = reference.logsumexp(-1)
    typical = (2 * reference).logsumexp(-1) - total  # log-weight of the kernel under a typical draw
    return (0.5 * logsigmoid(log_weight - typical + 2) + logsigmoid(log_weight - total - math.log(_SLIGHT))).exp()


def keep(kernels: Kernels, mask: Tensor) -> Kernels:
    """The kernels at which `mask` holds."""
    return kernels if mask.all() else kernels.take(mask)


def keep_finite(kernels: Kernels) -> tuple[Kernels, float]:
    """The kernels whose means are finite, normalised, and the probability of the others, for the caller to judge."""
    finite = kernels.mean.isfinite().all(-1)
    return keep(kernels, finite).normalised(), float(kernels.log_weight.detach()[~finite].exp().sum())


def split(kernels: Kernels, axis: Tensor, offset: Tensor, reach: Tensor) -> Kernels:
    """Split each kernel along `axis` `(K, d)`, a column of a root of its covariance, out to `reach` deviations.

    `offset` `(K,)` is √(1 − h²), the deviation of the children's means.
    """
    spacing = _SPACING * (1 - offset.square()).sqrt()
    side = _children_a_side(offset, reach).long()
    parent = torch.repeat_interleave(2 * side + 1)
    middle = (2 * side + 1).cumsum(0) - side - 1
    position = (torch.arange(len(parent), device=parent.device) - middle[parent]) * spacing[parent]
    mass = (-0.5 * position.square()).exp()
    total = torch.zeros_like(offset).index_add(0, parent, mass)
    variance = torch.zeros_like(offset).index_add(0, parent, mass * position.square()) / total
    shift = axis * offset.unsqueeze(-1)
    covariance = kernels.covariance - shift.unsqueeze(-1) * shift.unsqueeze(-2)
    return Kernels(
        (kernels.log_weight - total.log())[parent] - 0.5 * position.square(),
        kernels.mean[parent] + position.unsqueeze(-1) * (shift * variance.rsqrt().unsqueeze(-1))[parent],
        covariance[parent],
    )


def _children_a_side(offset: Tensor, reach: Tensor) -> Tensor:
    return (reach / (_SPACING * (1 - offset.detach().square()).sqrt())).ceil()


def refine(
    kernels: Kernels, bend: Tensor, excess: Tensor, surprise: Tensor, room: int
) -> tuple[Tensor, Kernels] | None:
    """Which kernels are split, and their children: as finely as they ask, or as `room` allows. None if none fits."""
    reach = (_REACH + surprise).clamp(max=_FURTHEST)
    while (parents := excess > 1).any():
        need = excess[parents]
        # The misfit falls at least like h², so this width meets the target with a margin.
        width = _NARROWEST + (1 - _NARROWEST) * 0.6 * need.rsqrt()
        offset = ramp(need.log2()) * (1 - width.square()).sqrt()
        if float((2 * _children_a_side(offset, reach[parents]) + 1).sum()) <= room:
            chosen = kernels.take(parents)
            axis = (quick_factor(chosen.covariance) * _leading(bend[parents]).unsqueeze(-2)).sum(-1)
            return parents, split(chosen, axis, offset, reach[parents])
        excess = excess / 2
    return None


def _leading(matrix: Tensor) -> Tensor:
    """A unit vector near the top eigenvector, by repeated squaring, whose gradient survives equal eigenvalues."""
    dim = matrix.shape[-1]
    if dim == 1:
        return matrix.new_ones(len(matrix), 1)
    for _ in range(4):
        matrix = matrix / matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]
        matrix = matrix @ matrix
    generic = torch.arange(2, dim + 2, dtype=matrix.dtype, device=matrix.device).sqrt()  # orthogonal to no usual axis
    return torch.nn.functional.normalize(matrix @ generic, dim=-1, eps=torch.finfo(matrix.dtype).tiny)
