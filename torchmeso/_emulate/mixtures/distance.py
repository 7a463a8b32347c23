"""The L1 distance between two mixtures, from which every error estimate here is made."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, factor, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.even import Rooted, shortfall

_PAIRS = 2**24  # of points and kernels, for one comparison
_POINTS = (192, 2048)  # at least and at most
_MOST_MARGINALS = 32  # that are compared, unless there are more times
ATOM_WIDTH = 1e-5  # a law with atoms is compared at this share of its spread, at which two near ones are the same
SPIKE_WIDTH = 1e-13  # any other at this, since an infinite density holds much within a tiny width
ROUNDING = 1e-14  # of a second moment: what subtracting the squared mean may cost
CLOSED = -1e15  # a finite log-weight under which a kernel counts for nothing
_RARE_ATOM = 512  # one run in this many: rounding to single precision does not make so many equal
_POOR = 0.1  # past this joint error the marginals are what a user can still rely on


class Distance(NamedTuple):
    """L1 distances, the worst over times."""

    error: float  # of the joint density; at a singular time, of the worst marginal
    marginal: float  # of the worst marginal; where the joint distance is small, that bound on it

    @staticmethod
    def of(error: float) -> "Distance":
        return Distance(error, error)

    def at_least(self, error: float) -> "Distance":
        return Distance(*(max(part, error) for part in self))

    def __add__(self, other: "Distance") -> "Distance":  # type: ignore[override]
        """Errors with unrelated causes add in squares."""
        return Distance(*(min(2.0, (a * a + b * b) ** 0.5) for a, b in zip(self, other, strict=True)))

    def times(self, factor: float) -> "Distance":
        """Scale a small distance. A large one is near its ceiling of 2, and says little of the ratio."""
        return Distance(*(factor * part / (1 + (factor - 1) * part / 2) for part in self))

    @property
    def loss(self) -> float:
        """What to minimise: a joint density that is out of reach anyway should not cost the marginals."""
        return min(self.error, _POOR) + 0.2 * self.error + self.marginal


def worst_distance(first: Kernels, second: Kernels, singular: Tensor, resolution: float) -> Distance:
    """The distance between mixtures `(T, K, ...)` of standardised outputs."""
    joint = 0.0
    if first.dim > 1 and not singular.all():
        joint = float(_distance(first.take(~singular), second.take(~singular), ROUNDING**2).max())
        if joint < _POOR and not singular.any():
            return Distance.of(joint)
    single = marginals(first)
    marginal = float(_distance(single, marginals(second), resolution**2).max())
    if resolution < ATOM_WIDTH:  # without atoms, whatever is narrower than this is a shape that has been lost
        narrow = single.covariance[..., 0, 0] < resolution**2
        marginal = max(marginal, float((single.log_weight.softmax(-1) * narrow).sum(-1).max()))
    return Distance(max(joint, marginal), marginal)


def distances(first: Kernels, second: Kernels, singular: bool) -> Tensor:
    """The same for each time alone, `(T,)`, from the fewest draws."""
    if not singular:
        return _distance(first, second, ROUNDING**2, 0)
    columns = (_distance(first.marginal([i]), second.marginal([i]), ATOM_WIDTH**2, 0) for i in range(first.dim))
    return functools.reduce(torch.maximum, columns)


def resolution(y: Tensor) -> float:
    """The width at which to compare laws of which `y (n, ...)` are values. An atom shows as many equal ones."""
    ordered, many = y.detach().flatten(1).sort(0).values, max(2, len(y) // _RARE_ATOM)
    return ATOM_WIDTH if (ordered[many:] == ordered[:-many]).any() else SPIKE_WIDTH


def some_columns(times: int, d: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The time and the column of each scalar marginal; of very many, an even selection that has every time."""
    chosen = torch.linspace(0, times * d - 1, min(times * d, max(_MOST_MARGINALS, times)), device=device).long()
    return chosen // d, chosen % d


def marginals(kernels: Kernels) -> Kernels:
    """Those scalar marginals, as a batch."""
    time, column = some_columns(len(kernels.mean), kernels.dim, kernels.mean.device)
    mean, variance = kernels.mean[time, :, column], kernels.covariance[time, :, column, column]
    return Kernels(kernels.log_weight[time], mean[..., None], variance[..., None, None])


def _distance(first: Kernels, second: Kernels, floor: float, pairs: int = _PAIRS) -> Tensor:
    """∫|p − q| = 2 E_p (1 − q/p)₊, on Sobol draws from p, for each mixture `(T,)`."""
    p, q = _rooted(first, floor), _rooted(second, floor)
    count = max(_POINTS[0], min(_POINTS[1], pairs // (len(first.mean) * (first.size + second.size))))
    return 2 * shortfall(p, q, count).clamp(min=0).mean(-1)


def _rooted(kernels: Kernels, floor: float) -> Rooted:
    """Log-weights, means and roots. The variances are raised past their rounding, so that each kernel has a density."""
    lifted = kernels.covariance + torch.diag_embed(100 * kernels.dim * ROUNDING * diagonal(kernels.covariance) + floor)
    root = quick_factor(lifted)
    return kernels.log_weight.log_softmax(-1), kernels.mean, factor(lifted) if root.isnan().any() else root
