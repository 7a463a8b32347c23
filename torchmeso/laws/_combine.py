"""Independent laws side by side."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso.laws._base import Law, Layout, common_dtype
from torchmeso.laws._support import Bounds

# A product of mixtures has the product of their counts; past this it is cheaper to treat as any other law.
_MOST_EXACT_KERNELS = 20_000


class Product(Law):
    """Independent parts: their columns, and their z, one after the other."""

    def __init__(self, parts: Sequence[Law], name: str, layout: Layout | None = None) -> None:
        self.batch_shape = common_batch([part.batch_shape for part in parts], name)
        self.parts, self.layout = list(parts), layout
        self.dim = sum(part.dim for part in parts)
        self.event_shape = (sum(part.size for part in parts),)
        self.independent = all(part.independent for part in parts)
        self.draws, self.fitted = min((part.draws, part.fitted) for part in parts)
        self.dtype = common_dtype(part.dtype for part in parts)
        devices = {part.device for part in parts if part.device is not None}
        if len(devices) > 1:
            raise ValueError(f"{name}: its parts are on different devices, {sorted(map(str, devices))}; use one.")
        self.device = devices.pop() if devices else None

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(part.smooth for part in self.parts)

    def transform(self, z: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(z.shape[:-1], self.batch_shape)
        shares = z.split([part.dim for part in self.parts], -1)
        return torch.cat(
            [part.transform(share).expand(*shape, -1) for part, share in zip(self.parts, shares, strict=True)], -1
        )

    @property
    def gaussian(self) -> Kernels | None:
        parts = [kernels for part in self.parts if (kernels := part.gaussian) is not None]
        if len(parts) < len(self.parts):
            return None
        counts = [kernels.log_weight.shape[-1] for kernels in parts]
        if math.prod(counts) > max(_MOST_EXACT_KERNELS, *counts):
            return None
        joint = functools.reduce(_pairs, (Kernels(*(field.to(self.home) for field in kernels)) for kernels in parts))
        return Kernels(*(field.expand(*self.batch_shape, *field.shape[-ndim:]) for ndim, field in enumerate(joint, 1)))

    @property
    def random(self) -> list[int]:
        columns: list[int] = []
        start = 0
        for part in self.parts:
            columns += [start + column for column in part.random]
            start += part.size
        return columns

    def bounds(self) -> Bounds:
        sides = zip(*(part.bounds() for part in self.parts), strict=True)
        return Bounds(*(torch.cat([end.to(self.home).expand(*self.batch_shape, -1) for end in s], -1) for s in sides))

    def _take(self, index: Tensor) -> Law:
        parts = [self._elements(part, index) if part.batch_shape else part for part in self.parts]
        return self.replaced(parts=parts, batch_shape=index.shape)


class Grouped(Law):
    """A law whose last `ndim` batch axes have become part of the value, as in `torch.distributions.Independent`."""

    _batched = ("base",)

    def __init__(self, base: Law, ndim: int) -> None:
        self.base, self.group = base, base.batch_shape[-ndim:]
        self.batch_shape, self.event_shape = base.batch_shape[:-ndim], (*self.group, *base.event_shape)
        self.dim = self.group.numel() * base.dim
        self.dtype, self.device, self.independent, self.smooth = base.dtype, base.device, base.independent, base.smooth

    def transform(self, z: Tensor) -> Tensor:
        return self.base.transform(z.unflatten(-1, (*self.group, self.base.dim))).flatten(-len(self.group) - 1)

    @property
    def gaussian(self) -> Kernels | None:
        kernels = self.base.gaussian
        if kernels is None or kernels.log_weight.shape[-1] > 1:
            return None
        count, size = self.group.numel(), self.base.size
        blocks = kernels.covariance.reshape(*self.batch_shape, count, size, size)
        identity = torch.eye(count, dtype=blocks.dtype, device=blocks.device)
        covariance = torch.einsum("...gij,gh->...gihj", blocks, identity)
        mean = kernels.mean.reshape(*self.batch_shape, 1, self.size)
        return Kernels(mean.new_zeros(mean.shape[:-1]), mean, covariance.reshape(*mean.shape, self.size))

    @property
    def random(self) -> list[int]:
        within = self.base.random
        return [member * self.base.size + column for member in range(self.group.numel()) for column in within]

    def bounds(self) -> Bounds:
        return self.base.bounds().reshape(*self.batch_shape, self.size)


def common_batch(shapes: Sequence[torch.Size], name: str) -> torch.Size:
    """The broadcast of batch shapes, or an error that names the argument."""
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            f"{name}: the batch shapes {[tuple(shape) for shape in shapes]} do not broadcast. If a distribution's "
            "last axis is meant as one vector, use Independent(distribution, 1), or Pyro's .to_event(1)."
        ) from None


def _pairs(first: Kernels, second: Kernels) -> Kernels:
    """Every pair of kernels of two independent mixtures."""
    p, q = first.mean.shape[-1], second.mean.shape[-1]
    pad = torch.nn.functional.pad
    log_weight = first.log_weight.unsqueeze(-1) + second.log_weight.unsqueeze(-2)
    mean = pad(first.mean, (0, q)).unsqueeze(-2) + pad(second.mean, (p, 0)).unsqueeze(-3)
    covariance = pad(first.covariance, (0, q, 0, q)).unsqueeze(-3) + pad(second.covariance, (p, 0, p, 0)).unsqueeze(-4)
    return Kernels(log_weight.flatten(-2), mean.flatten(-3, -2), covariance.flatten(-4, -3))
