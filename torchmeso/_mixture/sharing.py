"""Sharing kernels out among the cells of a partition, so that the merged kernels overlap and add up smoothly.

Merging whole cells of narrow kernels leaves a density with one bump a cell. Here each kernel stands as its cubature
nodes, and EM shares the nodes out among the cells nearby. Shapes: B mixtures, M kernels, n nodes, C cells,
S cells near each kernel, r coordinates, F monomials.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import coefficients, monomials, triangle, whiteners
from torchmeso._gaussian.kernels import Kernels

OVERLAP = 5.0  # a cell of width w scatters by w²/12, and kernels w apart add up smoothly from about w²/2.4
RESOLUTION = 1e-12  # the least variance that monomials resolve, relative to the square of the coordinates
NEIGHBOURS = (10, 32, 64)  # cells that may share a kernel, in one, two and more coordinates
MOMENTUM = 0.9
LEAST_MASS = 1e-280  # of a cell; below it the sums lose their digits


class Shares(NamedTuple):
    cell: Tensor  # (B, M, S)
    moments: Tensor  # (B, M, S, F): the monomials of the standard nodes, summed over the share that the cell gets


def share(
    kernels: Kernels, root: Tensor, rule: _cubature.Rule, home: Tensor, cells: Kernels, scatter: Tensor, fixed: Tensor,
    sweeps: int
) -> Shares:
    """Share out `kernels`, which lie in the cells `home` and have the roots `root`.

    `cells` are the merged cells, and `scatter` the covariance of the means in each. `fixed` cells neither give nor take.
    """
    log_weight = cells.log_weight.clamp_min(math.log(LEAST_MASS))
    start = Kernels(log_weight, cells.mean, cells.covariance + (OVERLAP - 1.0) * scatter)
    table = _table(start)
    near, barred = _neighbours(start, table, fixed)
    near, barred = (part.take_along_dim(home[..., None], 1) for part in (near, barred))
    batch, count = cells.log_weight.shape
    index = near + count * torch.arange(batch, device=near.device)[:, None, None]
    terms = monomials(_cubature.place(rule, kernels.mean, root))  # (B, M, F, n)
    weighted = (terms * (kernels.log_weight.exp()[..., None, None] * rule.weights)).mT.contiguous()
    previous = table
    for sweep in range(sweeps):
        sums = _responsibilities(table, index, barred, terms) @ weighted
        sums = torch.zeros_like(table).flatten(0, 1).index_add_(0, index.flatten(), sums.flatten(0, 2))
        fitted = _table(_from_sums(sums.view_as(table), kernels.dim))
        table = fitted + min(MOMENTUM, sweep / (sweep + 3)) * (fitted - previous) if sweep < sweeps - 2 else fitted
        previous = fitted
    standard = (monomials(rule.nodes) * rule.weights).mT
    return Shares(near, _responsibilities(table, index, barred, terms) @ standard)


def _table(cells: Kernels) -> Tensor:
    """`(B, C, F)`: the cells' log-densities as coefficients of the monomials."""
    log_weight, mean, covariance = cells
    eye = torch.eye(cells.dim, dtype=mean.dtype, device=mean.device)
    size = 1.0 + mean.square().sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    covariance = covariance + RESOLUTION * size[..., None, None] * eye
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
    """`(B, M, S, n)`."""
    near = table.flatten(0, 1).index_select(0, index.flatten()).view(*index.shape, -1)
    scores = (near @ terms).add_(barred[..., None])
    parts = scores.sub_(scores.amax(2, keepdim=True)).exp2_()
    return parts.div_(parts.sum(2, keepdim=True))
