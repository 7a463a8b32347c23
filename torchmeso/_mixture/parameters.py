"""What a mixture stores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from torchmeso._checks import working_dtype
from torchmeso._gaussian.factor import factor, gram
from torchmeso._gaussian.kernels import Kernels

_RESOLVED_PIVOT = 4.0  # in d·eps of a narrow dtype: a smaller share of unexplained variance is its rounding


class Parameters:
    """Normalised kernels of one batch shape, in the working dtype.

    They come with their covariances or with their lower-triangular roots, and make the other on first use.
    """

    def __init__(
        self, logits: Tensor, mean: Tensor, *, covariance: Tensor | None = None, root: Tensor | None = None
    ) -> None:
        dtype = working_dtype(mean.device)
        self.log_weight = logits.to(dtype).log_softmax(-1)  # (*batch, K)
        self.mean = mean.to(dtype)  # (*batch, K, d)
        self.rooted = root is not None
        if root is not None:
            self.root = root.to(dtype)
        elif covariance is not None:
            self.covariance = _widen(covariance, dtype)

    @classmethod
    def of(cls, kernels: Kernels) -> "Parameters":
        return cls(kernels.log_weight, kernels.mean, covariance=kernels.covariance)

    @lazy_property
    def covariance(self) -> Tensor:
        return gram(self.root)

    @lazy_property
    def root(self) -> Tensor:
        return safe_sqrt(self.covariance) if self.mean.shape[-1] == 1 else factor(self.covariance)

    @lazy_property
    def singular(self) -> bool:
        """Whether a kernel that has weight lacks a density."""
        return bool(((self.root.diagonal(dim1=-2, dim2=-1) == 0).any(-1) & (self.log_weight > -math.inf)).any())

    @property
    def kernels(self) -> Kernels:
        return Kernels(self.log_weight, self.mean, self.covariance)

    @property
    def batch_shape(self) -> torch.Size:
        return self.log_weight.shape[:-1]

    def flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """Log-weights, means and roots with one batch axis."""
        size, dim = self.mean.shape[-2:]
        return (
            self.log_weight.reshape(-1, size),
            self.mean.reshape(-1, size, dim),
            self.root.reshape(-1, size, dim, dim),
        )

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
    if covariance.dtype == dtype or dim == 1:
        return wide
    root, failed = torch.linalg.cholesky_ex(wide.detach())
    unexplained = root.diagonal(dim1=-2, dim2=-1).square() / wide.detach().diagonal(dim1=-2, dim2=-1)
    singular = (failed > 0) | (unexplained.amin(-1) < _RESOLVED_PIVOT * dim * torch.finfo(covariance.dtype).eps)
    if not singular.any():
        return wide
    mended = gram(factor(covariance.detach().float()).to(dtype))
    return torch.where(singular[..., None, None], mended + (wide - wide.detach()), wide)
