"""Scalar laws known only through their own quantile functions: scipy's, and any torch distribution with `icdf`."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution

from torchmeso._gaussian.tails import normal_cdf
from torchmeso.laws._base import Law, as_tensor, take, wide
from torchmeso.laws._families import support_ends
from torchmeso.laws._support import Bounds, clamp_inside
from torchmeso.laws._tabulated import tabulated
from torchmeso.points._special import REACH, Array, through_numpy

# Phi(z) is the last float64 below one here, so a quantile that takes only P(below) can see no further.
_UPPER_REACH = 8.2


class Foreign(Law):
    """Elements `index` of a batch of scalar laws whose parameters cannot be reached."""

    dim = 1
    independent = True

    def __init__(self, whole_shape: torch.Size, ends: Bounds) -> None:
        self.batch_shape = self.whole_shape = whole_shape
        self.ends = Bounds(*(end.expand(whole_shape) for end in ends))
        self.index: Tensor | None = None

    @abstractmethod
    def _quantile(self, z: Tensor) -> Tensor:
        """The whole batch's quantiles at Phi(z), for z (..., *whole or 1s)."""

    def transform(self, z: Tensor) -> Tensor:
        z = z[..., 0]
        if self.index is None:
            return clamp_inside(self._quantile(z).unsqueeze(-1), self.bounds())
        z, index = torch.broadcast_tensors(z, self.index.to(z.device))
        every = self._quantile(z.reshape((*z.shape, *(1 for _ in self.whole_shape))))
        every = every.reshape(*z.shape, self.whole_shape.numel())
        return clamp_inside(every.gather(-1, index.unsqueeze(-1)), self.bounds())

    def bounds(self) -> Bounds:
        return Bounds(*(end.unsqueeze(-1) for end in self.ends))

    def _take(self, index: Tensor) -> Law:
        ends = Bounds(*(take(end, self.batch_shape, index) for end in self.ends))
        within = index if self.index is None else take(self.index, self.batch_shape, index)
        return self.replaced(index=within, ends=ends, batch_shape=index.shape)


class ByIcdf(Foreign):
    """A torch distribution of a family that is not known here."""

    def __init__(self, distribution: Distribution, like: Tensor) -> None:
        super().__init__(distribution.batch_shape, support_ends(distribution, like.device))
        self.distribution, self.dtype, self.device = distribution, like.dtype, like.device

    def _quantile(self, z: Tensor) -> Tensor:
        return wide(self.distribution.icdf(normal_cdf(z.clamp(-REACH, _UPPER_REACH))))


class ByScipy(Foreign):
    """A frozen `scipy.stats` distribution, or one of scipy's newer random variables."""

    def __init__(self, frozen: Any) -> None:
        self.lower, self.upper = (frozen.ppf, frozen.isf) if hasattr(frozen, "ppf") else (frozen.icdf, frozen.iccdf)
        ends = Bounds(*map(as_tensor, frozen.support()))
        super().__init__(torch.Size(np.shape(self.lower(0.5))), ends)
        self.table = tabulated(frozen)

    def _quantile(self, z: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(z.shape, self.whole_shape)
        return through_numpy(self.table or self._of_array, z.clamp(-REACH, REACH).expand(shape))

    def _of_array(self, z: Array) -> Array:
        values = self._from_tails(z)
        # Some families take their upper quantile from 1 - q, and some fail far out: hold those at the furthest
        # value that they do give. Less than 2e-16 of the probability lies beyond.
        lost = ~np.isfinite(values) & (np.abs(z) > _UPPER_REACH)
        if lost.any():
            values[lost] = self._from_tails(np.where(lost, np.sign(z) * _UPPER_REACH, np.nan))[lost]
        return values

    def _from_tails(self, z: Array) -> Array:
        tail = special.ndtr(-np.abs(z))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a failure shows in the values, which are checked
            # scipy skips NaN arguments, so each quantile is computed once.
            below, above = self.lower(np.where(z <= 0, tail, np.nan)), self.upper(np.where(z > 0, tail, np.nan))
        return np.where(z <= 0, below, above)
