"""The bare tensors of a Gaussian mixture, which the methods work on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import identity


class Kernels(NamedTuple):
    """Weighted Gaussian kernels. A log-weight of −inf marks padding."""

    log_weight: Tensor  # (..., K)
    mean: Tensor  # (..., K, d)
    covariance: Tensor  # (..., K, d, d)

    @property
    def size(self) -> int:
        return self.mean.shape[-2]

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    def take(self, index: Tensor | int | slice) -> "Kernels":
        """Index the first axis: the kernels themselves when there is no batch."""
        return Kernels(self.log_weight[index], self.mean[index], self.covariance[index])

    def reshape(self, batch_shape: Sequence[int]) -> "Kernels":
        """Give the leading axes another shape."""
        shape = (*batch_shape, self.size)
        d = self.dim
        return Kernels(
            self.log_weight.reshape(shape), self.mean.reshape(*shape, d), self.covariance.reshape(*shape, d, d)
        )

    def marginal(self, columns: Tensor | list[int] | slice) -> "Kernels":
        return Kernels(self.log_weight, self.mean[..., columns], self.covariance[..., columns, :][..., columns])

    def normalised(self) -> "Kernels":
        return self._replace(log_weight=self.log_weight.log_softmax(-1))

    def detach(self) -> "Kernels":
        return Kernels(*(part.detach() for part in self))

    def to(self, dtype: torch.dtype) -> "Kernels":
        return Kernels(*(part.to(dtype) for part in self))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The whole mixture's mean `(..., d)` and covariance `(..., d, d)`."""
        weight = self.log_weight.softmax(-1).unsqueeze(-1)
        mean = (weight * self.mean).sum(-2)
        offset = self.mean - mean.unsqueeze(-2)
        return mean, (weight.unsqueeze(-1) * self.covariance).sum(-3) + (weight * offset).mT @ offset

    def as_one(self) -> "Kernels":
        """One Gaussian with each mixture's moments."""
        mean, covariance = self.moments()
        return Kernels(0 * mean[..., :1].detach(), mean.unsqueeze(-2), covariance.unsqueeze(-3))


def pad(kernels: Kernels, size: int) -> Kernels:
    """Fill up to `size` with weightless copies of the last kernel."""
    if kernels.size == size:
        return kernels
    slot = torch.arange(size, device=kernels.mean.device)
    source = slot.clamp(max=kernels.size - 1)
    log_weight = kernels.log_weight[..., source].masked_fill(slot >= kernels.size, -math.inf)
    return Kernels(log_weight, kernels.mean[..., source, :], kernels.covariance[..., source, :, :])


def point_masses(x: Tensor) -> Kernels:
    """Points `(..., K, d)` as kernels without width, each of weight one."""
    return Kernels(x.new_zeros(x.shape[:-1]), x, x.new_zeros(*x.shape, x.shape[-1]))


def repeated(kernels: Kernels, count: int) -> Kernels:
    """Each of the kernels `(B, K, ...)` so many times in turn."""
    return kernels if count == 1 else Kernels(*(part.repeat_interleave(count, 1) for part in kernels))


def heaviest(kernels: Kernels, count: int) -> Kernels:
    """At most `count` of the kernels `(B, K, ...)`, in their order and with their weights."""
    if kernels.size <= count:
        return kernels
    index = kernels.log_weight.topk(count, sorted=False).indices.sort().values
    return Kernels(*(part.take_along_dim(index.reshape(*index.shape, *[1] * i), 1) for i, part in enumerate(kernels)))


def invertible(log_weight: Tensor, matrix: Tensor) -> Tensor:
    """Kernels' covariances or roots, with the identity for those without weight, which may be singular."""
    return torch.where((log_weight > -math.inf)[..., None, None], matrix, identity(matrix.shape[-1], matrix))


def stack(mixtures: Sequence[Kernels], dim: int = 0) -> Kernels:
    """Stack mixtures of any sizes along a new batch axis, `dim`, which counts from the left."""
    size = max(kernels.size for kernels in mixtures)
    padded = [pad(kernels, size) for kernels in mixtures]
    return Kernels(*(torch.stack(parts, dim) for parts in zip(*padded, strict=True)))


def join(mixtures: Sequence[Kernels], dim: int = 0) -> Kernels:
    """Of mixtures `(B, K, ...)`: one longer batch, padded as needed; or for `dim` 1, all the kernels of each."""
    size = max(kernels.size for kernels in mixtures)
    parts = mixtures if dim else [pad(kernels, size) for kernels in mixtures]
    return Kernels(*(torch.cat(same, dim) for same in zip(*parts, strict=True)))


def merge(kernels: Kernels, group: Tensor, groups: int) -> Kernels:
    """Merge kernels by their moments: kernel i goes into `group[..., i]`. A group without weight becomes padding."""
    log_weight, mean, covariance = kernels
    shape = (*group.shape[:-1], groups)

    def total(values: Tensor) -> Tensor:  # (..., K, m) to (..., groups, m)
        return values.new_zeros(*shape, values.shape[-1]).scatter_add(-2, group[..., None].expand_as(values), values)

    peak = log_weight.new_full(shape, -math.inf).scatter_reduce(-1, group, log_weight.detach(), "amax")
    below = log_weight - peak.nan_to_num(neginf=0.0).gather(-1, group)
    weight = below.exp()[..., None]
    mass = total(weight).masked_fill(peak[..., None] == -math.inf, 1.0)
    # Measured from its group's heaviest kernel, a fixed coordinate sums to exactly nothing.
    slot = torch.arange(kernels.size, device=group.device) * (below == 0)
    anchor = pick(mean.detach(), slot.new_zeros(shape).scatter_reduce(-1, group, slot, "amax"))
    offset = mean - pick(anchor, group)
    shift = total(weight * offset) / mass
    offset = offset - pick(shift, group)
    spread = total(weight * torch.addcmul(covariance, offset[..., :, None], offset[..., None, :]).flatten(-2)) / mass
    return Kernels(peak + mass[..., 0].log(), anchor + shift, spread.unflatten(-1, (kernels.dim, kernels.dim)))


def pick(table: Tensor, index: Tensor) -> Tensor:
    """The rows `index` `(..., n)` of tables `(..., rows, m)`."""
    return table.gather(-2, index[..., None].expand(*index.shape, table.shape[-1]))
