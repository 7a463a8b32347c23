"""Splitting kernels where a function bends across them.

A kernel is split along one direction by N(0, 1) = N(0, 1 − h²) ∗ N(0, h²), with the first factor on a lattice.
The width h leaves 1 gradually as the need arises, so the result is a smooth function of everything it is given.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.step.tilting import ramp

_SPACING = 1.3  # in child widths: the lattice's ripple is then 2 exp(−2π² / 1.3²) = 2e-5
_REACH = 6.0  # deviations that a split covers, besides the observation's distance
_FURTHEST = 80.0  # deviations that it covers at most
_NARROWEST = 0.1  # of a child, in its parent's widths: finer ones come from splitting again


def _split(kernels: Kernels, axis: Tensor, offset: Tensor, reach: Tensor) -> Kernels:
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


def _shape(excess: Tensor, surprise: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and the reach of splits. The misfit falls at least like h², so they meet the target with a margin."""
    width = _NARROWEST + (1 - _NARROWEST) * 0.6 * excess.rsqrt()
    return ramp(excess.log2()) * (1 - width.square()).sqrt(), (_REACH + surprise).clamp(max=_FURTHEST)


def _children(excess: Tensor, surprise: Tensor) -> Tensor:
    """`(B,)`: how many the kernels `(B, K)` with an excess over one get."""
    return (2 * _children_a_side(*_shape(excess.detach(), surprise)) + 1).where(excess > 1, 0.0).sum(-1).long()


def affordable(excess: Tensor, surprise: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """Each mixture's excess, halved until its children fit its `room`; and their number."""
    while (over := (children := _children(excess, surprise)) > room.clamp(min=0)).any():
        excess = torch.where(over.unsqueeze(-1), excess.clamp(max=2.0**64) / 2, excess)
    return excess, children


def refine(kernels: Kernels, bend: Tensor, excess: Tensor, surprise: Tensor) -> Kernels:
    """The children of the kernels `(B, K, ...)` that have an excess over one, of which each mixture has some."""
    parents, count = excess > 1, _children(excess, surprise).unsqueeze(-1)
    chosen, slot = kernels.take(parents), torch.arange(int(count.max()), device=count.device)
    axis = (quick_factor(chosen.covariance) * _leading(bend[parents]).unsqueeze(-2)).sum(-1)
    children = _split(chosen, axis, *_shape(excess[parents], surprise[parents]))
    children = children.take(count.cumsum(0) - count + slot * (slot < count))
    return children._replace(log_weight=children.log_weight.masked_fill(slot >= count, -math.inf))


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
