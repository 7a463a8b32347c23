"""The L1 distance between two mixtures, from which every error estimate here is made."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import points
from torchmeso._gaussian.density import log_density
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels

_PAIRS = 2**24  # of points and kernels, for one comparison
_LEAST_POINTS, _MOST_POINTS = 192, 2048
_MOST_MARGINALS = 32
RESOLUTION = 1e-5  # marginals are compared at this share of their spread, at which two near atoms are one
_LIFT = 1e-14  # of a kernel's variances, and squared of the whole's: gives every kernel a density
_POOR = 0.1  # past this joint error the marginals are what a user can still rely on


class Gap(NamedTuple):
    """L1 distances, the worst over times."""

    error: float  # of the joint density; at a singular time, of the worst marginal
    marginal: float  # of the worst marginal; where the joint distance is small, that bound on it

    def __add__(self, other: "Gap") -> "Gap":  # type: ignore[override]
        """Errors with unrelated causes add in squares."""
        return Gap(*(min(2.0, (a * a + b * b) ** 0.5) for a, b in zip(self, other, strict=True)))

    def times(self, factor: float) -> "Gap":
        """Scale a small distance. A large one is near its ceiling of 2, and says little of the ratio."""
        return Gap(*(factor * part / (1 + (factor - 1) * part / 2) for part in self))

    @property
    def merit(self) -> float:
        """What to minimise: a joint density that is out of reach anyway should not cost the marginals."""
        return min(self.error, _POOR) + 0.2 * self.error + self.marginal


NO_GAP = Gap(0.0, 0.0)


def gap(first: Kernels, second: Kernels, singular: Tensor) -> Gap:
    """The distance between mixtures `(T, K, ...)` of standardised outputs."""
    joint = 0.0
    if first.dim > 1 and not singular.all():
        joint = _distance(first.take(~singular), second.take(~singular), _LIFT**2)
        if joint < _POOR and not singular.any():
            return Gap(joint, joint)
    marginal = _distance(marginals(first), marginals(second), RESOLUTION**2)
    return Gap(max(joint, marginal), marginal)


def some_columns(times: int, d: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The time and the column of each scalar marginal; of very many, an even selection."""
    chosen = torch.linspace(0, times * d - 1, min(times * d, _MOST_MARGINALS), device=device).long()
    return chosen // d, chosen % d


def marginals(kernels: Kernels) -> Kernels:
    """Those scalar marginals, as a batch."""
    time, column = some_columns(len(kernels.mean), kernels.dim, kernels.mean.device)
    mean, variance = kernels.mean[time, :, column], kernels.covariance[time, :, column, column]
    return Kernels(kernels.log_weight[time], mean[..., None], variance[..., None, None])


def _distance(first: Kernels, second: Kernels, floor: float) -> float:
    """∫|p − q| = 2 E_p (1 − q/p)₊, on Sobol draws from p; the worst of the batch."""
    p, q = _rooted(first, floor), _rooted(second, floor)
    count = max(_LEAST_POINTS, min(_MOST_POINTS, _PAIRS // (len(first.mean) * (first.size + second.size))))
    x = _draws(*p, count)
    shortfall = -(log_density(x, *q) - log_density(x, *p)).clamp(max=0).expm1()
    return 2 * float(shortfall.nan_to_num(1.0).mean(-1).max())


def _rooted(kernels: Kernels, floor: float) -> tuple[Tensor, Tensor, Tensor]:
    variance = kernels.covariance.diagonal(dim1=-2, dim2=-1)
    root = factor(kernels.covariance + torch.diag_embed(100 * kernels.dim * _LIFT * variance + floor))
    return kernels.log_weight.log_softmax(-1), kernels.mean, root


def _draws(log_weight: Tensor, mean: Tensor, root: Tensor, count: int) -> Tensor:
    batch, size, d = mean.shape
    levels = (torch.arange(count, dtype=mean.dtype, device=mean.device) + 0.5) / count
    kernel = torch.searchsorted(log_weight.exp().cumsum(-1), levels.repeat(batch, 1)).clamp(max=size - 1)
    time = torch.arange(batch, device=mean.device).unsqueeze(-1)
    z = points.normal(count, d, "sobol", dtype=mean.dtype, device=mean.device)
    return mean[time, kernel] + (root[time, kernel] @ z.unsqueeze(-1)).squeeze(-1)
