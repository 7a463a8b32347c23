"""A Gaussian mixture as a map from a standard normal: each coordinate by its quantile, given those before it.

This is Rosenblatt's transform. It is smooth in z and in the weights, which picking a kernel by an extra z is not.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf, quantile
from torchmeso.laws._base import Law
from torchmeso.laws._gaussian import Gaussian
from torchmeso.points._special import REACH

_BLOCK = 2**21  # numbers in a (rows, kernels, coordinates) table
# An atom's log-density at its own place, against the finite ones of the kernels that have a width there.
_ATOM_LOG_DENSITY = 1e3


class GaussianMixtureLaw(Law):
    """The law of kernels (*batch, K, ...)."""

    _batched = ("kernels", "root", "affine")

    def __init__(self, kernels: Kernels, event_shape: tuple[int, ...], dtype: torch.dtype | None) -> None:
        self.kernels, self.event_shape, self.dtype, self.device = kernels, event_shape, dtype, kernels.mean.device
        self.batch_shape = kernels.log_weight.shape[:-1]
        mean, covariance = kernels.moments()
        # Directions in which the whole mixture is flat need no coordinate of z.
        self.root = factor(covariance)
        self.affine = Gaussian(mean, self.root, event_shape, dtype)
        self.needed = (self.root != 0).reshape(-1, self.size).any(0)
        self.dim = self.affine.dim
        self.independent = self.dim == len(self.random) == 1

    @cached_property
    def smooth(self) -> bool:  # type: ignore[override]
        """A kernel that is flat where the whole mixture is not makes the map jump."""
        log_weight, _, root = self._standard
        flat = (root.diagonal(dim1=-2, dim2=-1) == 0) & log_weight.isfinite().unsqueeze(-1)
        return not flat.any()

    @cached_property
    def _standard(self) -> tuple[Tensor, Tensor, Tensor]:
        """Log-weights (B, K), means (B, K, dim) and roots (B, K, dim, dim), with the whole mixture made white."""
        mean = self.kernels.moments()[0]
        white = inverse_within_span(self.root)[..., self.needed, :].unsqueeze(-3)
        centres = (white @ (self.kernels.mean - mean.unsqueeze(-2)).unsqueeze(-1)).squeeze(-1)
        roots = white @ factor(self.kernels.covariance)
        flat = Kernels(self.kernels.log_weight, centres, roots @ roots.mT).reshape([self.batch_shape.numel()])
        return flat.log_weight, flat.mean, factor(flat.covariance)

    def transform(self, z: Tensor) -> Tensor:
        if not self.dim or not z.numel():
            return self.affine.transform(z)
        shape = torch.broadcast_shapes(z.shape[:-1], self.batch_shape)
        rows = z.clamp(-REACH, REACH).expand(*shape, -1).reshape(-1, self.dim)
        owners = self.indices().to(z.device).expand(shape).reshape(-1)
        tables = [table.to(z.device) for table in self._standard]
        height = max(_BLOCK // (self.kernels.size * self.dim), 1)
        white = [
            _rosenblatt(block, *(table[owner] if self.batch_shape else table for table in tables))
            for block, owner in zip(rows.split(height), owners.split(height), strict=True)
        ]
        return self.affine.transform(torch.cat(white).reshape(*shape, self.dim))

    @property
    def gaussian(self) -> Kernels:
        return self.kernels

    @property
    def random(self) -> list[int]:
        return self.affine.random


def gaussian_mixture(kernels: Kernels, event_shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Law:
    """The law of kernels (*batch, K, ...), of which there may be just one."""
    if kernels.size == 1:
        return Gaussian(kernels.mean.squeeze(-2), factor(kernels.covariance.squeeze(-3)), event_shape, dtype)
    return GaussianMixtureLaw(kernels.normalised(), event_shape, dtype)


def _rosenblatt(z: Tensor, log_weight: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """Rows z (n, dim), through mixtures with one table for each row or one for all."""
    columns = []
    for j in range(z.shape[-1]):
        centre, scale = mean[..., 0], root[..., j, j]  # `mean` holds the coordinates to come, given those so far
        upper = z[:, j] > 0
        mass = normal_cdf(torch.where(upper, -z[:, j], z[:, j]))
        weight = log_weight.softmax(-1)
        mass, upper = (part.reshape(len(weight), -1) for part in (mass, upper))
        x = quantile(mass, upper, weight, centre, scale.expand_as(centre)).reshape(-1, 1)
        columns.append(x)
        if j + 1 < z.shape[-1]:
            log_density, residual = _observe(x, centre, scale)
            log_weight = log_weight + log_density
            mean = mean[..., 1:] + root[..., j + 1 :, j] * residual.unsqueeze(-1)
    return torch.cat(columns, -1)


def _observe(x: Tensor, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Each kernel's log-density at x, and the standardised residual."""
    atom = scale == 0
    width = scale.masked_fill(atom, 1.0)
    residual = ((x - centre) / width).masked_fill(atom, 0.0)
    log_density = torch.where(atom, _ATOM_LOG_DENSITY, -residual.square() / 2 - width.log())
    return log_density.masked_fill(atom & (x != centre), -math.inf), residual
