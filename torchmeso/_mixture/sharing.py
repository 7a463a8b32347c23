"""Sharing kernels out among the cells of a partition, so that the merged kernels overlap and add up smoothly.

Merging whole cells of narrow kernels leaves a density with one bump a cell. Here each cell becomes a Gaussian window,
which takes its share of the kernels nearby, and EM on the kernels' means moves the windows until the shares are
Gaussian too. Shapes: B mixtures, K kernels, C cells, S cells near each kernel, r coordinates, F monomials.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import coefficients, from_monomials, monomials, whiteners
from torchmeso._gaussian.factor import diagonal, identity, precision, quick_factor
from torchmeso._gaussian.kernels import Kernels, merge, pick

_SWEEPS = 10  # of EM; the error is two or three times larger with none, and hardly falls after these
_OVERLAP = 6.0  # a cell of width w scatters by w²/12, and kernels w apart add up smoothly from about w²/2
_SMOOTH = 0.2  # a cell whose means make up less of its variance than this, in every direction, leaves no bump
_SWELLING = 0.05  # a sweep; EM on a few points a cell would otherwise shrink the windows back into the cells
_NEIGHBOURS = (12, 40)  # cells that may share a kernel, in one coordinate and in more; further ones gain nothing
_RESOLUTION = 1e-12  # the least variance that monomials resolve, relative to the square of the coordinates
_LEAST_MASS = 1e-280  # of a cell; below it the sums lose their digits


class Windows:
    """The windows of the `count` cells into which `home` `(B, K)` sorts white kernels."""

    def __init__(self, kernels: Kernels, home: Tensor, count: int) -> None:
        self.cells = merge(kernels, home, count)
        self.scatter = merge(kernels._replace(covariance=kernels.mean.new_zeros(())), home, count).covariance
        self.smooth = _scatter_part(self.scatter, _resolved(self.cells.covariance, self.cells.mean)) < _SMOOTH

    def share(self, kernels: Kernels, home: Tensor) -> tuple[Tensor, Tensor]:
        """The cells `(B, K, S)` that get a share of each kernel, and those shares. A smooth cell keeps to itself."""
        table = self._table(self.cells._replace(covariance=_OVERLAP * self.scatter))
        near, barred = (pick(part, home) for part in self._neighbours(table))
        index, terms = near.flatten(1)[:, None].expand(-1, table.shape[1], -1), monomials(kernels.mean)[..., None]
        weighted = terms * kernels.log_weight.exp()[:, None, :, None]  # (B, F, K, 1)

        def shares(table: Tensor) -> Tensor:
            scores = table.gather(-1, index).unflatten(-1, near.shape[1:]).mul_(terms).sum(1).add_(barred)
            parts = scores.sub_(scores.amax(-1, keepdim=True)).exp2_()
            return parts.div_(parts.sum(-1, keepdim=True))

        for _ in range(_SWEEPS):
            sums = torch.zeros_like(table).scatter_add_(-1, index, (shares(table)[:, None] * weighted).flatten(2)).mT
            mass = sums[..., :1].clamp_min(_LEAST_MASS)
            table = self._table(Kernels(mass[..., 0].log(), *from_monomials(sums / mass, kernels.dim)))
        return near, shares(table)

    def _table(self, means: Kernels) -> Tensor:
        """`(B, F, C)`: the log-windows as coefficients of the monomials, from the Gaussians that fit the `means`.

        A window has the shape of its merged kernel, so that curvature within the kernels' width does not narrow it,
        and the size of the means' scatter, so that it does not grow from sweep to sweep.
        """
        covariance = _resolved(means.covariance + self.cells.covariance - self.scatter, means.mean)
        part = _scatter_part(means.covariance, covariance)
        root = quick_factor(covariance * (part + _SWELLING * part**8)[..., None, None])
        log_weight = means.log_weight.clamp_min(math.log(_LEAST_MASS))
        return coefficients(whiteners(log_weight, means.mean, root))[0].contiguous()

    def _neighbours(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """For each cell `(B, C, S)`: the windows highest at its centre, its own first; and -inf for those barred."""
        size, smooth = self.cells.size, self.smooth
        count = min(size, _NEIGHBOURS[self.cells.dim > 1])
        terms, own = monomials(self.cells.mean).mT, torch.arange(size, device=table.device)
        near = own.new_empty(*smooth.shape, count)
        for some, rows in blocks(len(table), size, size):
            scores = (terms[some, rows] @ table[some]).masked_fill_(smooth[some, None], -math.inf)
            near[some, rows] = scores.masked_fill_(own[rows, None] == own, math.inf).topk(count).indices
        barred = (smooth[..., None] | smooth.gather(1, near.flatten(1)).view_as(near)) & (near != own[:, None])
        return near, torch.zeros_like(near, dtype=table.dtype).masked_fill_(barred, -math.inf)


def _resolved(covariance: Tensor, mean: Tensor) -> Tensor:
    size = 1.0 + mean.square().sum(-1) + diagonal(covariance).sum(-1)
    return covariance + _RESOLUTION * size[..., None, None] * identity(mean.shape[-1], mean)


def _scatter_part(scatter: Tensor, covariance: Tensor) -> Tensor:
    """About the largest part of `covariance` that `scatter` makes up in any direction: tr X² / tr X for their ratio."""
    ratio = precision(covariance) @ scatter
    return ((ratio * ratio.mT).sum((-2, -1)) / diagonal(ratio).sum(-1).clamp_min(_SMOOTH**4)).clamp(_SMOOTH**4, 1.0)
