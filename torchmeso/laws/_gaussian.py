"""Gaussian laws, and fixed values as their limit."""

import torch
from torch import Tensor

from torchmeso._autodiff import in_any
from torchmeso._checks import working_dtype
from torchmeso._gaussian.kernels import Kernels
from torchmeso.laws._base import Law, float_dtype, wide


class Gaussian(Law):
    """theta = mean + root z, for mean (*batch, size) and root (*batch, size, dim)."""

    _batched = ("mean", "root")

    def __init__(
        self, mean: Tensor, root: Tensor, event_shape: tuple[int, ...] | None = None, dtype: torch.dtype | None = None
    ) -> None:
        self.batch_shape = torch.broadcast_shapes(mean.shape[:-1], root.shape[:-2])
        self.event_shape = (mean.shape[-1],) if event_shape is None else event_shape
        self.dtype, self.device = dtype, mean.device
        used = in_any(root != 0).reshape(root.shape[:-2].numel(), *root.shape[-2:]).any(0)  # (size, dim)
        moving, needed = used.any(1), used.any(0)
        self._random: list[int] = moving.nonzero().flatten().tolist()
        self.mean = wide(mean).expand(*self.batch_shape, self.size)
        self.root = wide(root)[..., needed].expand(*self.batch_shape, -1, -1)
        self.dim = self.root.shape[-1]
        pattern = used[moving][:, needed]
        self.independent = len(self._random) == self.dim == int(pattern.sum()) == int(pattern.diagonal().sum())

    def transform(self, z: Tensor) -> Tensor:
        return self.mean.to(z.device) + torch.einsum("...ij,...j->...i", self.root.to(z.device), z)

    @property
    def gaussian(self) -> Kernels:
        log_weight = self.mean.new_zeros(*self.batch_shape, 1)
        return Kernels(log_weight, self.mean.unsqueeze(-2), (self.root @ self.root.mT).unsqueeze(-3))

    @property
    def random(self) -> list[int]:
        return self._random


def standard(dim: int, device: torch.device) -> Gaussian:
    """N(0, I)."""
    identity = torch.eye(dim, dtype=working_dtype(device), device=device)
    return Gaussian(identity.new_zeros(dim), identity)


def linearised(law: Law) -> Gaussian:
    """The Gaussian that a law is, given that its map is affine."""
    corners = torch.cat([law.zeros(1, law.dim), torch.diag(law.zeros(law.dim) + 1)])  # the origin, then each axis
    images = law.transform(corners.reshape(law.dim + 1, *(1 for _ in law.batch_shape), law.dim))
    return Gaussian(images[0], (images[1:] - images[0]).movedim(0, -1), law.event_shape, law.dtype)


def fixed(value: Tensor, event_ndim: int) -> Gaussian:
    """A constant whose last `event_ndim` axes make one value."""
    split = value.ndim - event_ndim
    mean = value.reshape(*value.shape[:split], value.shape[split:].numel())
    root = mean.new_zeros(mean.shape[-1], 0)
    return Gaussian(mean, root, tuple(value.shape[split:]), float_dtype(value))


def normal(loc: Tensor, scale: Tensor) -> Gaussian:
    """A batch of scalar normals."""
    return Gaussian(loc[..., None], scale[..., None, None], (), float_dtype(loc))
