"""What a mixture stores."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from torchmeso._autodiff import anywhere, recorded
from torchmeso._checks import working_dtype
from torchmeso._gaussian.factor import diagonal, factor, gram
from torchmeso._gaussian.kernels import Kernels, invertible

_RESOLVED_PIVOT = 4.0  # in d·eps of a narrow dtype: a smaller share of unexplained variance is its rounding


class RootedKernels(NamedTuple):
    """The kernels of B mixtures, with lower-triangular roots in place of their covariances."""

    log_weight: Tensor  # (B, K)
    mean: Tensor  # (B, K, d)
    root: Tensor  # (B, K, d, d)

    def take(self, index: Tensor | slice) -> "RootedKernels":
        return RootedKernels(*(part[index] for part in self))


class Parameters:
    """Normalised kernels of one batch shape, in the working dtype.

    They come with their covariances or with their lower-triangular roots, and make the other when it is needed.
    Means and roots are cast at each use: like torch's distributions, a mixture follows an optimiser's steps on them.
    """

    def __init__(
        self, logits: Tensor, mean: Tensor, *, covariance: Tensor | None = None, root: Tensor | None = None
    ) -> None:
        dtype = working_dtype(mean.device)
        self.log_weight = logits.to(dtype).log_softmax(-1)  # (*batch, K)
        self._mean, self._root = mean, root
        if covariance is not None:
            self._covariance = _widen(covariance, dtype)

    @classmethod
    def of(cls, kernels: Kernels) -> "Parameters":
        return cls(kernels.log_weight, kernels.mean, covariance=kernels.covariance)

    @property
    def rooted(self) -> bool:
        """Whether the roots are what was given."""
        return self._root is not None

    @property
    def mean(self) -> Tensor:
        return self._mean.to(self.log_weight.dtype)

    @property
    def covariance(self) -> Tensor:
        return gram(self.root) if self.rooted else self._covariance

    @property
    def root(self) -> Tensor:
        if self._root is not None:
            root = self._root.to(self.log_weight.dtype)
            return root if root.shape[-1] == 1 else root.tril()
        if not recorded():  # `factor` reads values, to mend singular kernels
            return self._factor
        root, failed = torch.linalg.cholesky_ex(invertible(self.log_weight, self._covariance))
        return root.masked_fill(failed[..., None, None] > 0, math.nan)

    @lazy_property
    def _factor(self) -> Tensor:
        return safe_sqrt(self._covariance) if self._mean.shape[-1] == 1 else factor(self._covariance)

    @lazy_property
    def singular(self) -> bool:
        """Whether a kernel that has weight lacks a density."""
        return anywhere((diagonal(self.root) == 0).any(-1) & (self.log_weight > -math.inf))

    @property
    def kernels(self) -> Kernels:
        return Kernels(self.log_weight, self.mean, self.covariance)

    @property
    def batch_shape(self) -> torch.Size:
        return self.log_weight.shape[:-1]

    def flat(self) -> RootedKernels:
        """The kernels with one batch axis."""
        size, dim = self._mean.shape[-2:]
        mean, root = self.mean.reshape(-1, size, dim), self.root.reshape(-1, size, dim, dim)
        return RootedKernels(self.log_weight.reshape(-1, size), mean, root)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Parameters":
        """Apply one change of device or of the leading axes to every tensor."""
        if self.rooted:
            return Parameters(change(self.log_weight), change(self.mean), root=change(self.root))
        return Parameters(change(self.log_weight), change(self.mean), covariance=change(self.covariance))


def safe_sqrt(variance: Tensor) -> Tensor:
    """The square root, with a zero gradient at zero."""
    flat = variance <= 0
    return variance.masked_fill(flat, 1.0).sqrt().masked_fill(flat, 0.0)


def _widen(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast up. What is singular to the precision it came in stays so, where a plain cast could make it indefinite."""
    wide, dim = covariance.to(dtype), covariance.shape[-1]
    if covariance.dtype == dtype or dim == 1 or recorded():
        return wide
    root, failed = torch.linalg.cholesky_ex(wide.detach())
    unexplained = diagonal(root).square() / diagonal(wide.detach())
    singular = (failed > 0) | (unexplained.amin(-1) < _RESOLVED_PIVOT * dim * torch.finfo(covariance.dtype).eps)
    if not anywhere(singular):
        return wide
    mended = gram(factor(covariance.detach().float()).to(dtype))
    return torch.where(singular[..., None, None], mended + (wide - wide.detach()), wide)
