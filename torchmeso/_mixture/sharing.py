"""Sharing kernels out among the cells of a partition, so that the merged kernels overlap and add up smoothly.

Merging whole cells of narrow kernels leaves a density with one bump a cell. Here each cell becomes a Gaussian window,
which takes its share of the kernels nearby, and EM on the kernels' means moves the windows until the shares are
Gaussian too. Shapes: B mixtures, M kernels, C cells, S cells near each kernel, r coordinates, F monomials.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import coefficients, from_monomials, monomials, whiteners
from torchmeso._gaussian.kernels import Kernels

OVERLAP = 6.0  # a cell of width w scatters by w²/12, and kernels w apart add up smoothly from about w²/2
SMOOTH = 0.2  # a cell whose means make up less of its variance than this, in every direction, leaves no bump
SWELLING = 0.05  # a sweep; EM on a few points a cell would otherwise shrink the windows back into the cells
NEIGHBOURS = (12, 40, 64)  # cells that may share a kernel, in one, two and more coordinates
RESOLUTION = 1e-12  # the least variance that monomials resolve, relative to the square of the coordinates
LEAST_MASS = 1e-280  # of a cell; below it the sums lose their digits


class Shares(NamedTuple):
    cell: Tensor  # (B, M, S)
    share: Tensor  # (B, M, S), summing to one


class Windows:
    """The windows of merged `cells`, in each of which the kernels' means have the covariance `scatter`."""

    def __init__(self, cells: Kernels, scatter: Tensor) -> None:
        self.cells, self.scatter, self.width = cells, scatter, cells.covariance - scatter
        self.smooth = _scatter_part(scatter, _resolved(cells.covariance, cells.mean)) < SMOOTH

    def share(self, kernels: Kernels, home: Tensor, sweeps: int) -> Shares:
        """Share out `kernels`, which lie in the cells `home`. A cell that is smooth already neither gives nor takes."""
        table = self._table(self.cells._replace(covariance=OVERLAP * self.scatter))
        near, barred = (part.take_along_dim(home[..., None], 1) for part in self._neighbours(table))
        index = (near + self.cells.size * torch.arange(len(near), device=near.device)[:, None, None]).flatten()
        terms = monomials(kernels.mean)  # (B, F, M)
        weighted = (terms * kernels.log_weight.exp()[:, None]).movedim(1, 0)[..., None]
        for _ in range(sweeps):
            parts = (_shares(table, index, barred, terms) * weighted).flatten(1)
            sums = parts.new_zeros(len(parts), self.smooth.numel()).scatter_add_(1, index.expand_as(parts), parts)
            sums = sums.mT.unflatten(0, self.smooth.shape)
            mass = sums[..., :1].clamp_min(LEAST_MASS)
            table = self._table(Kernels(mass[..., 0].log(), *from_monomials(sums / mass, kernels.dim)))
        return Shares(near, _shares(table, index, barred, terms))

    def _table(self, means: Kernels) -> Tensor:
        """`(B, F, C)`: the log-windows as coefficients of the monomials, from the Gaussians that fit the `means`.

        A window has the shape of its merged kernel, so that curvature within the kernels' width does not narrow it,
        and the size of the means' scatter, so that it does not grow from sweep to sweep.
        """
        covariance = _resolved(means.covariance + self.width, means.mean)
        part = _scatter_part(means.covariance, covariance)
        covariance = covariance * (part + SWELLING * part**8)[..., None, None]
        root = covariance.sqrt() if means.dim == 1 else torch.linalg.cholesky_ex(covariance).L
        return coefficients(whiteners(means.log_weight.clamp_min(math.log(LEAST_MASS)), means.mean, root))[0]

    def _neighbours(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """For each cell `(B, C, S)`: the windows highest at its centre, its own first; and -inf for those barred."""
        size, smooth = self.cells.size, self.smooth
        count = min(size, NEIGHBOURS[min(self.cells.dim, len(NEIGHBOURS)) - 1])
        terms, own = monomials(self.cells.mean).mT, torch.arange(size, device=table.device)
        near = own.new_empty(*smooth.shape, count)
        for some, rows in blocks(len(table), size, size):
            scores = (terms[some, rows] @ table[some]).masked_fill_(smooth[some, None], -math.inf)
            near[some, rows] = scores.masked_fill_(own[rows, None] == own, math.inf).topk(count).indices
        barred = (smooth[..., None] | smooth.gather(1, near.flatten(1)).view_as(near)) & (near != own[:, None])
        return near, torch.zeros_like(near, dtype=table.dtype).masked_fill_(barred, -math.inf)


def _resolved(covariance: Tensor, mean: Tensor) -> Tensor:
    eye = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    size = 1.0 + mean.square().sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    return covariance + RESOLUTION * size[..., None, None] * eye


def _scatter_part(scatter: Tensor, covariance: Tensor) -> Tensor:
    """About the largest part of `covariance` that `scatter` makes up in any direction: tr X² / tr X for their ratio."""
    ratio = scatter / covariance if scatter.shape[-1] == 1 else torch.linalg.solve_ex(covariance, scatter).result
    trace = ratio.diagonal(dim1=-2, dim2=-1).sum(-1)
    return ((ratio * ratio.mT).sum((-2, -1)) / trace.clamp_min(SMOOTH**4)).clamp(SMOOTH**4, 1.0)


def _shares(table: Tensor, index: Tensor, barred: Tensor, terms: Tensor) -> Tensor:
    scores = barred.clone()
    for coefficient, term in zip(table.unbind(1), terms.unbind(1), strict=True):
        scores.addcmul_(coefficient.flatten().index_select(0, index).view_as(scores), term[..., None])
    parts = scores.sub_(scores.amax(2, keepdim=True)).exp2_()
    return parts.div_(parts.sum(2, keepdim=True))
