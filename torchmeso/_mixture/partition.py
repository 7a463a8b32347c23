"""Sorting kernels into cells by repeated cuts. Shapes: B mixtures, K kernels, r coordinates, C cells."""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.density import triangle
from torchmeso._gaussian.kernels import Kernels

TAIL_SHARE, TAIL_POWER, TAIL_DEPTH = 0.03, 0.85, 1e-12  # see `attention`
FLATNESS = 1e-10  # of a covariance's trace: directions with less variance count as equally flat
MAX_LOSS = 8.0  # in nats; the cap keeps atoms and singular kernels from drawing every cut
CUT_AXES = 3  # principal axes of a cell's means that are tried as the normal of its cut
PATIENCE = 0.6  # a cell waits while its claim is below this share of the average claim of the finished partition


def attention(weight: Tensor, mean: Tensor) -> Tensor:
    """The weights, raised where little probability lies further out along some axis, so that tails get cells too."""
    order = mean.mT.argsort(-1)
    ordered = weight[:, None].expand_as(order).gather(-1, order)
    beyond = torch.minimum(ordered.cumsum(-1), ordered.flip(-1).cumsum(-1).flip(-1))
    depth = torch.empty_like(beyond).scatter_(-1, order, beyond).amin(1)
    return weight * (1.0 + TAIL_SHARE * (depth + TAIL_DEPTH) ** -TAIL_POWER)


class Partition:
    """Cuts first the cells whose kernels lose most by being merged, each in the way that recovers most of the loss.

    The loss is Runnalls' bound on the Kullback-Leibler divergence: the merged log-determinant less the kernels' own.
    Kernels run along the last axis of every table here.
    """

    def __init__(self, kernels: Kernels, weight: Tensor) -> None:
        self.dim = kernels.dim
        self.rows, self.columns = triangle(self.dim, weight.device)
        self.weight = weight[:, None]
        self.offset = kernels.mean.mT.contiguous()  # (B, r, K), from the centre of the kernel's cell
        self.spread = kernels.covariance[..., self.rows, self.columns].mT.contiguous()
        self.volume = _log_determinant(kernels.covariance)[:, None]
        self.cell = torch.zeros_like(self.weight, dtype=torch.long)
        self.used = torch.ones_like(self.cell[:, 0, :1])  # (B, 1)

    def refine(self, count: int, enough: int) -> Tensor:
        """Cut until there are from `enough` to `count` cells, or nothing to cut. Returns each kernel's cell."""
        while (self.used < enough).any() and self._cut(count, self.used < enough):
            pass
        return self.cell[:, 0]

    def _cut(self, count: int, unfinished: Tensor) -> bool:
        cells = int(self.used.max())
        mass = _sum(self.weight, self.cell, cells)
        share = self.weight / self._own(mass).clamp_min(torch.finfo(mass.dtype).tiny)
        self.offset = self.offset - self._own(_sum(share * self.offset, self.cell, cells))
        products = self.offset[:, self.rows] * self.offset[:, self.columns]
        table = torch.cat([share, share * self.offset, share * (products + self.spread)], 1)
        volume = _sum(share * self.volume, self.cell, cells)
        sides = [self.volume > self._own(volume), *self._sides(share * products, cells)]
        left, best = self._best(table, sides, cells)
        loss = (self._volume(_sum(table, self.cell, cells)) - volume[:, 0]).clamp(0.0, MAX_LOSS)
        claim = (mass[:, 0] * loss.square() / (1.0 + loss)).masked_fill(left == math.inf, 0.0)
        rank = claim.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        cut = (claim > PATIENCE * claim.sum(-1, keepdim=True) / count) & (rank < count - self.used) & unfinished
        moves = torch.cat(sides, 1).gather(1, self._own(best[:, None])) & self._own(cut[:, None])
        self.cell = torch.where(moves, self._own((self.used + rank)[:, None]), self.cell)
        self.used = self.used + cut.sum(-1, keepdim=True)
        return bool(cut.any())

    def _sides(self, products: Tensor, cells: int) -> list[Tensor]:
        """For each principal axis of its cell, the side on which a kernel lies."""
        if self.dim == 1:
            return [self.offset > 0]
        axes = torch.linalg.eigh(self._matrix(_sum(products, self.cell, cells))).eigenvectors[..., -CUT_AXES:]
        return [(self._own(axis.mT) * self.offset).sum(1, keepdim=True) > 0 for axis in axes.unbind(-1)]

    def _best(self, table: Tensor, sides: list[Tensor], cells: int) -> tuple[Tensor, Tensor]:
        """The least mean log-determinant that a cut leaves in each cell, and which cut that is."""
        left = []
        for side in sides:
            halves = _sum(table, 2 * self.cell + side, 2 * cells)
            volume = (halves[:, 0] * self._volume(halves)).masked_fill(halves[:, 0] == 0, math.inf)
            left.append(volume.unflatten(-1, (cells, 2)).sum(-1))
        least, which = torch.stack(left, -1).min(-1)
        return least, which

    def _volume(self, sums: Tensor) -> Tensor:
        """The log-determinant of each cell's merged covariance, from its sums of (1, x, x x')."""
        sums = sums[:, 1:] / sums[:, :1].clamp_min(torch.finfo(sums.dtype).tiny)
        centre, second = sums[:, : self.dim], sums[:, self.dim :]
        return _log_determinant(self._matrix(second - centre[:, self.rows] * centre[:, self.columns]))

    def _matrix(self, packed: Tensor) -> Tensor:
        matrix = packed.new_empty(len(packed), packed.shape[-1], self.dim, self.dim)
        matrix[..., self.rows, self.columns] = matrix[..., self.columns, self.rows] = packed.mT
        return matrix

    def _own(self, table: Tensor) -> Tensor:
        """From a value for each cell to one for each kernel."""
        return table.gather(-1, self.cell.expand(-1, table.shape[1], -1))


def _sum(table: Tensor, cell: Tensor, cells: int) -> Tensor:
    return table.new_zeros(*table.shape[:2], cells).scatter_add_(-1, cell.expand_as(table), table)


def _log_determinant(covariance: Tensor) -> Tensor:
    dim, least = covariance.shape[-1], torch.finfo(covariance.dtype).eps ** 2
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(least)
    if dim == 1:
        return trace.log()
    eye = torch.eye(dim, dtype=covariance.dtype, device=covariance.device)
    root, failed = torch.linalg.cholesky_ex(covariance / trace[..., None, None] + FLATNESS * eye)
    shape = 2.0 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return dim * trace.log() + shape.masked_fill(failed > 0, (dim - 1) * math.log(FLATNESS))
