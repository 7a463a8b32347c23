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
from torchmeso._gaussian.density import coefficients, monomials, triangle, whiteners
from torchmeso._gaussian.kernels import Kernels

OVERLAP = 5.0  # a cell of width w scatters by w²/12, and kernels w apart add up smoothly from about w²/2.4
RESOLUTION = 1e-12  # the least variance that monomials resolve, relative to the square of the coordinates
NEIGHBOURS = (10, 32, 64)  # cells that may share a kernel, in one, two and more coordinates
MOMENTUM = 0.0
SMOOTH = 0.2  # a cell whose means make up less of its variance than this, in every direction, leaves no bump
BLUR = 1.0
LEAST_MASS = 1e-280  # of a cell; below it the sums lose their digits


class Shares(NamedTuple):
    cell: Tensor  # (B, M, S)
    share: Tensor  # (B, M, S), summing to one


def share(kernels: Kernels, home: Tensor, cells: Kernels, scatter: Tensor, sweeps: int) -> Shares:
    """Share out `kernels`, which lie in the cells `home`.

    `cells` are the merged cells, and `scatter` the covariance of the means in each.
    """
    own = cells.covariance - scatter
    log_weight = cells.log_weight.clamp_min(math.log(LEAST_MASS))
    part = _scatter_part(scatter, _resolved(cells.covariance, cells.mean))
    fixed = part < SMOOTH
    table = _table(Kernels(log_weight, cells.mean, OVERLAP * scatter), own)
    near, barred = _neighbours(cells, table, fixed)
    near, barred = (part.take_along_dim(home[..., None], 1) for part in (near, barred))
    batch, count = cells.log_weight.shape
    index = near + count * torch.arange(batch, device=near.device)[:, None, None]
    terms = monomials(kernels.mean).mT.contiguous()  # (B, M, F)
    weighted = terms * kernels.log_weight.exp()[..., None]
    previous = table
    for sweep in range(sweeps):
        sums = _responsibilities(table, index, barred, terms)[..., None] * weighted[:, :, None]
        sums = torch.zeros_like(table).flatten(0, 1).index_add_(0, index.flatten(), sums.flatten(0, 2))
        fitted = _table(_from_sums(sums.view_as(table), kernels.dim), own)
        table = fitted + min(MOMENTUM, sweep / (sweep + 3)) * (fitted - previous) if sweep < sweeps - 2 else fitted
        previous = fitted
    return Shares(near, _responsibilities(table, index, barred, terms))


def _resolved(covariance: Tensor, mean: Tensor) -> Tensor:
    eye = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    size = 1.0 + mean.square().sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    return covariance + RESOLUTION * size[..., None, None] * eye


def _scatter_part(scatter: Tensor, covariance: Tensor) -> Tensor:
    ratio = torch.linalg.solve(covariance, scatter)
    return ((ratio * ratio.mT).sum((-2, -1)) / ratio.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(1e-6)).clamp(1e-3, 1.0)


def _table(cells: Kernels, own: Tensor) -> Tensor:
    """`(B, C, F)`: the cells' log-densities as coefficients of the monomials."""
    log_weight, mean, scatter = cells
    covariance = _resolved(scatter + BLUR * own, mean)
    covariance = covariance * _scatter_part(scatter, covariance)[..., None, None]
    root = covariance.sqrt() if cells.dim == 1 else torch.linalg.cholesky_ex(covariance).L
    return coefficients(whiteners(log_weight, mean, root))[0].mT.contiguous()


def _from_sums(sums: Tensor, dim: int) -> Kernels:
    rows, columns = triangle(dim + 1, sums.device)
    mass = sums[..., 0].clamp_min(LEAST_MASS)
    matrix = sums.new_empty(*mass.shape, dim + 1, dim + 1)
    matrix[..., rows, columns] = matrix[..., columns, rows] = sums / mass[..., None]
    mean = matrix[..., 1:, 0]
    return Kernels(mass.log(), mean, matrix[..., 1:, 1:] - mean[..., :, None] * mean[..., None, :])


def _neighbours(cells: Kernels, table: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """For each cell `(B, C, S)`: the cells with most density at its centre, itself first, and those barred."""
    count = min(cells.size, NEIGHBOURS[min(cells.dim, len(NEIGHBOURS)) - 1])
    terms = monomials(cells.mean).mT
    own = torch.arange(cells.size, device=table.device)
    near = own.new_empty(*fixed.shape, count)
    for some, rows in blocks(len(table), cells.size, cells.size):
        scores = (terms[some, rows] @ table[some].mT).masked_fill_(fixed[some, None], -math.inf)
        near[some, rows] = scores.masked_fill_(own[rows, None] == own, math.inf).topk(count).indices
    barred = (fixed[..., None] | fixed.gather(1, near.flatten(1)).view_as(near)) & (near != own[:, None])
    return near, torch.zeros_like(near, dtype=table.dtype).masked_fill_(barred, -math.inf)


def _responsibilities(table: Tensor, index: Tensor, barred: Tensor, terms: Tensor) -> Tensor:
    """`(B, M, S)`."""
    near = table.flatten(0, 1).index_select(0, index.flatten()).view(*index.shape, -1)
    scores = (near @ terms[..., None])[..., 0].add_(barred)
    parts = scores.sub_(scores.amax(2, keepdim=True)).exp2_()
    return parts.div_(parts.sum(2, keepdim=True))
