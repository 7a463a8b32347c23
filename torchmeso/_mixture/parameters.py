"""What a mixture stores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from torchmeso._autodiff import anywhere, recorded
from torchmeso._checks import working_dtype
from torchmeso._gaussian.factor import factor, gram, identity
from torchmeso._gaussian.kernels import Kernels

_RESOLVED_PIVOT = 4.0  # in d·eps of a narrow dtype: a smaller share of unexplained variance is its rounding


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
        if self._root is None and recorded():  # `factor` reads values, to mend singular kernels
            live = (self.log_weight > -math.inf)[..., None, None]
            root, failed = torch.linalg.cholesky_ex(
                torch.where(live, self._covariance, identity(self._mean.shape[-1], self.mean))
            )
            return root.masked_fill(failed[..., None, None] > 0, math.nan)
        if self._root is None:
            return self._factor
        root = self._root.to(self.log_weight.dtype)
        return root if root.shape[-1] == 1 else root.tril()

    @lazy_property
    def _factor(self) -> Tensor:
        return safe_sqrt(self._covariance) if self._mean.shape[-1] == 1 else factor(self._covariance)

    @lazy_property
    def singular(self) -> bool:
        """Whether a kernel that has weight lacks a density."""
        return anywhere((self.root.diagonal(dim1=-2, dim2=-1) == 0).any(-1) & (self.log_weight > -math.inf))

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
    if covariance.dtype == dtype or dim == 1 or recorded():
        return wide
    root, failed = torch.linalg.cholesky_ex(wide.detach())
    unexplained = root.diagonal(dim1=-2, dim2=-1).square() / wide.detach().diagonal(dim1=-2, dim2=-1)
    singular = (failed > 0) | (unexplained.amin(-1) < _RESOLVED_PIVOT * dim * torch.finfo(covariance.dtype).eps)
    if not anywhere(singular):
        return wide
    mended = gram(factor(covariance.detach().float()).to(dtype))
    return torch.where(singular[..., None, None], mended + (wide - wide.detach()), wide)
