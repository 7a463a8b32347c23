"""Sorting kernels into cells by repeated cuts.

The cells whose kernels lose most by being merged are cut first, each in the way that recovers most of the loss. The
loss is Runnalls' bound on the Kullback-Leibler divergence: the merged log-determinant less the kernels' own.
Shapes: B mixtures, K kernels, r coordinates, F monomials, C cells, W ways to cut. Tables have K or C last.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.density import from_monomials, monomials, triangle
from torchmeso._gaussian.factor import diagonal, identity
from torchmeso._gaussian.kernels import Kernels

_TAIL_SHARE, _TAIL_POWER, _TAIL_DEPTH = 0.03, 0.85, 1e-12  # a power under one leaves the tails a finite share of cells
_FLATNESS = 1e-10  # of a covariance's trace: directions with less variance count as equally flat
_MAX_LOSS = 8.0  # in nats; the cap keeps atoms and singular kernels from drawing every cut
_CUT_AXES = 3  # principal axes of a cell's means that are tried as the normal of its cut
_PATIENCE = 0.6  # a cell waits while its claim is below this share of the average claim of the finished partition


def tail_weights(weight: Tensor, mean: Tensor) -> Tensor:
    """The weights, raised where little probability lies further out along some axis, so that tails get cells too."""
    order = mean.mT.argsort(-1)
    ordered = weight[:, None].expand_as(order).gather(-1, order)
    beyond = torch.minimum(ordered.cumsum(-1), ordered.flip(-1).cumsum(-1).flip(-1))
    depth = torch.empty_like(beyond).scatter_(-1, order, beyond).amin(1)
    return weight * (1.0 + _TAIL_SHARE * (depth + _TAIL_DEPTH) ** -_TAIL_POWER)


def partition(kernels: Kernels, weight: Tensor, cell: Tensor, least: int, most: int) -> Tensor:
    """Each kernel's `cell` `(B, K)`, after cuts until there are from `least` to `most` cells, or nothing to cut."""
    rows, columns = triangle(kernels.dim + 1, cell.device)
    spread = pad(kernels.covariance, (1, 0, 1, 0))[..., rows, columns].mT  # what a kernel's width adds to its monomials
    tables = [table.contiguous() for table in (kernels.mean.mT, spread, _log_determinant(kernels.covariance)[:, None])]
    while ((used := cell.amax(-1, keepdim=True) + 1) < least).any():
        claim, moves = _best_cuts(cell[:, None], int(used.max()), weight[:, None], *tables)
        rank = claim.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        cut = (claim > _PATIENCE * claim.sum(-1, keepdim=True) / most) & (rank < most - used) & (used < least)
        if not cut.any():
            break
        cell = torch.where(moves & cut.gather(1, cell), (used + rank).gather(1, cell), cell)
    return cell


def _best_cuts(
    cell: Tensor, cells: int, weight: Tensor, mean: Tensor, spread: Tensor, volume: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cell's claim to be cut `(B, C)`, and the kernels `(B, K)` that its best cut takes from it."""
    dim, mass = mean.shape[1], _sum(weight, cell, cells)
    share = weight / _own(mass, cell).clamp_min(torch.finfo(mass.dtype).tiny)
    offset = mean - _own(_sum(share * mean, cell, cells), cell)
    terms, average = share * monomials(offset.mT), _sum(share * volume, cell, cells)
    # A cut parts the wide kernels from the narrow, or the two sides of a principal axis of the means.
    along = [offset]
    if dim > 1:
        axes = torch.linalg.eigh(from_monomials(_sum(terms, cell, cells).mT, dim)[1]).eigenvectors[..., -_CUT_AXES:]
        along = [(_own(axis.mT, cell) * offset).sum(1, keepdim=True) for axis in axes.unbind(-1)]
    sides = torch.cat([volume - _own(average, cell), *along], 1) > 0  # (B, W, K)
    halves = _sum(terms.addcmul(share, spread)[:, None], (2 * cell + sides)[:, :, None], 2 * cells).mT
    halves = halves.unflatten(2, (cells, 2))  # (B, W, C, 2, F)
    left, best = (halves[..., 0] * _volume(halves, dim)).masked_fill(halves[..., 0] == 0, math.inf).sum(-1).min(1)
    loss = (_volume(halves[:, 0].sum(2), dim) - average[:, 0]).clamp(0.0, _MAX_LOSS)
    claim = (mass[:, 0] * loss.square() / (1.0 + loss)).masked_fill(left == math.inf, 0.0)
    return claim, sides.gather(1, _own(best[:, None], cell))[:, 0]


def _sum(table: Tensor, cell: Tensor, cells: int) -> Tensor:
    """From values for each kernel to their sums over each cell."""
    table, cell = torch.broadcast_tensors(table, cell)
    return table.new_zeros(*table.shape[:-1], cells).scatter_add_(-1, cell, table)


def _own(table: Tensor, cell: Tensor) -> Tensor:
    """From values for each cell to those of each kernel's own."""
    return table.gather(-1, cell.expand(-1, table.shape[1], -1))


def _volume(sums: Tensor, dim: int) -> Tensor:
    """The log-determinant of the merged covariance, from sums `(..., F)` of the monomials."""
    return _log_determinant(from_monomials(sums / sums[..., :1].clamp_min(torch.finfo(sums.dtype).tiny), dim)[1])


def _log_determinant(covariance: Tensor) -> Tensor:
    dim, trace = covariance.shape[-1], diagonal(covariance).sum(-1).clamp_min(torch.finfo(covariance.dtype).eps ** 2)
    if dim == 1:
        return trace.log()
    root, failed = torch.linalg.cholesky_ex(covariance / trace[..., None, None] + _FLATNESS * identity(dim, trace))
    shape = 2.0 * diagonal(root).log().sum(-1)
    return dim * trace.log() + shape.masked_fill(failed > 0, (dim - 1) * math.log(_FLATNESS))
