"""The bare tensors of a Gaussian mixture, which the methods work on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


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


def pad(kernels: Kernels, size: int) -> Kernels:
    """Fill up to `size` with weightless copies of the last kernel."""
    if kernels.size == size:
        return kernels
    slot = torch.arange(size, device=kernels.mean.device)
    source = slot.clamp(max=kernels.size - 1)
    log_weight = kernels.log_weight[..., source].masked_fill(slot >= kernels.size, -math.inf)
    return Kernels(log_weight, kernels.mean[..., source, :], kernels.covariance[..., source, :, :])


def stack(mixtures: Sequence[Kernels], dim: int = 0) -> Kernels:
    """Stack mixtures of any sizes along a new batch axis, `dim`, which counts from the left."""
    size = max(kernels.size for kernels in mixtures)
    padded = [pad(kernels, size) for kernels in mixtures]
    return Kernels(*(torch.stack(parts, dim) for parts in zip(*padded, strict=True)))


def merge(kernels: Kernels, group: Tensor, groups: int) -> Kernels:
    """Merge unbatched kernels by their moments: kernel i goes into `group[i]`. Every group needs some weight."""
    log_weight, mean, covariance = kernels
    peak = log_weight.new_full((groups,), -math.inf).scatter_reduce(0, group, log_weight.detach(), "amax")
    weight = (log_weight - peak[group]).exp()
    total = weight.new_zeros(groups).index_add(0, group, weight)
    share = (weight / total[group]).unsqueeze(-1)
    centre = mean.new_zeros(groups, kernels.dim).index_add(0, group, share * mean)
    offset = mean - centre[group]
    spread = share.unsqueeze(-1) * (covariance + offset.unsqueeze(-1) * offset.unsqueeze(-2))
    return Kernels(peak + total.log(), centre, spread.new_zeros(groups, *spread.shape[1:]).index_add(0, group, spread))
