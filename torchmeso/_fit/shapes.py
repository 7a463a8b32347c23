"""The three kernel shapes: where their covariances start, and what an M-step makes of them.

Shapes of tensors: B fits, M points, K kernels, d dimensions. All in the coordinates of a `Standardisation`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._fit.statistics import Points
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import factor, gram

SHAPES = ("homogeneous", "inscribed", "adaptive")
ROUNDING = 1e3  # in machine epsilons: a variance or a spread below this share of what it is made from is noise


class Standardisation(NamedTuple):
    """Coordinates in which the points are centred and of unit size: x = centre + basis z.

    They are white for adaptive kernels, which makes the fit free of units. Spheres get one scale for all columns.
    """

    centre: Tensor  # (B, 1, d)
    basis: Tensor  # (B, d, d), with a column of zeros for each direction in which the points do not vary
    inverse: Tensor  # (B, d, d)

    @classmethod
    def of(cls, x: Tensor, weight: Tensor, shape: str) -> "Standardisation":
        anchor = x[:, :1].detach()  # a constant column then has exactly no variance
        centre = anchor + weight[:, None] @ (x - anchor)
        covariance = (weight[..., None] * (x - centre)).mT @ (x - centre)
        if shape != "adaptive":
            variance = _trace(covariance) / x.shape[-1]
            covariance = _spheres(variance.masked_fill(variance == 0, 1.0), x.shape[-1])
        basis = factor(covariance)
        return cls(centre, basis, inverse_within_span(basis))

    @property
    def filler(self) -> Tensor:
        """`(B, 1, d, d)`: a unit variance in the directions without any, which lets every kernel have a density."""
        return torch.diag_embed((self.basis.diagonal(dim1=-2, dim2=-1) == 0).to(self.basis.dtype))[:, None]

    @property
    def log_volume(self) -> Tensor:
        """`(B,)`: what a log-density in these coordinates exceeds the one within the points' span by."""
        scale = self.basis.diagonal(dim1=-2, dim2=-1)
        return scale.masked_fill(scale == 0, (2 * math.pi) ** -0.5).log().sum(-1)

    def enter(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.inverse.mT


def starting_covariance(shape: str, points: Points, mean: Tensor, white: Standardisation) -> Tensor:
    """The scatter of each kernel's Voronoi cell about its mean, or the cells' average where that is too poor."""
    if shape == "inscribed":
        return inscribed(points, mean)
    dim = mean.shape[-1]
    count, mass, scatter = _cells(points, mean, white)
    pooled = _trace(scatter).sum(-1, keepdim=True) / dim
    # Points that all sit on the means give no width at all: start as wide as the points are spread.
    pooled = torch.where(pooled > ROUNDING * torch.finfo(pooled.dtype).eps, pooled, 1.0)
    if shape == "homogeneous":
        return _spheres(pooled.expand_as(mass), dim)
    own = scatter / mass.masked_fill(mass == 0, 1.0)[..., None, None] + white.filler
    fallback = _spheres(pooled, dim) * (1.0 - white.filler) + white.filler
    return torch.where(((count > dim) & has_width(own, mean))[..., None, None], own, fallback)


def homogeneous(mass: Tensor, scatter: Tensor) -> Tensor:
    """The one sphere that is likeliest for all the kernels together."""
    dim = scatter.shape[-1]
    return _spheres((mass * _trace(scatter)).sum(-1, keepdim=True).expand_as(mass) / dim, dim)


def inscribed(points: Points, mean: Tensor) -> Tensor:
    """Spheres whose one-deviation surface touches the nearest wall of the Voronoi cell: half way to the next mean."""
    batch, size, dim = mean.shape
    nearest = torch.empty(batch, size, dtype=torch.long, device=mean.device)
    fixed = mean.detach()
    for some, rows in blocks(batch, size, size):
        gap = torch.cdist(fixed[some, rows], fixed[some], compute_mode="donot_use_mm_for_euclid_dist")
        nearest[some, rows] = gap.masked_fill_(gap == 0, math.inf).argmin(-1)
    variance = (mean - mean.take_along_dim(nearest[..., None], 1)).square().sum(-1) / 4
    # A cell without walls is the whole space, and gets the points' own spread.
    spread = (points.weight * (points.x - mean[:, :1]).square().mean(-1)).sum(-1, keepdim=True)
    return _spheres(torch.where(variance > 0, variance, spread.masked_fill(spread == 0, 1.0)), dim)


def has_width(covariance: Tensor, mean: Tensor) -> Tensor:
    """`(B, K)`: whether a covariance is more than rounding in every direction."""
    noise = ROUNDING * torch.finfo(mean.dtype).eps
    root, failed = torch.linalg.cholesky_ex(covariance.detach())
    floor = noise * covariance.detach().diagonal(dim1=-2, dim2=-1) + noise**2 * (1.0 + mean.detach().square())
    return (failed == 0) & (root.diagonal(dim1=-2, dim2=-1).square() > floor).all(-1)


def _cells(points: Points, mean: Tensor, white: Standardisation) -> tuple[Tensor, Tensor, Tensor]:
    """Each Voronoi cell's count, weight and weighted scatter. As in k-means, distances are in columns' deviations."""
    batch, size, dim = mean.shape
    metric = torch.nn.functional.normalize(white.basis.detach(), dim=-1, eps=torch.finfo(mean.dtype).tiny)
    normals = mean.detach() @ gram(metric.mT)
    heights = 0.5 * (normals * mean.detach()).sum(-1)[:, None]
    sums = mean.new_zeros(batch, size, 2 + dim * dim)
    for some, rows in blocks(batch, points.x.shape[1], size + dim * dim):
        x, weight = points.x[some, rows], points.weight[some, rows, None]
        cell = torch.baddbmm(heights[some], x.detach(), normals[some].mT, alpha=-1).min(-1).indices[..., None]
        offset = x - mean[some].take_along_dim(cell, 1)
        terms = torch.cat([weight.sign(), weight, weight * gram(offset[..., None]).flatten(-2)], -1)
        sums[some] += torch.zeros_like(sums[some]).scatter_add(1, cell.expand_as(terms), terms)
    return sums[..., 0], sums[..., 1], sums[..., 2:].unflatten(-1, (dim, dim))


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def _spheres(variance: Tensor, dim: int) -> Tensor:
    return variance[..., None, None] * torch.eye(dim, dtype=variance.dtype, device=variance.device)
