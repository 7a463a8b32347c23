"""Poisson jumps within a span, as a mixture that each kernel is convolved with."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import gammainc

from torchmeso import _emulate
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import Budget
from torchmeso._mixture.reduction import reduce
from torchmeso._systems.dynamics import Dynamics

_LAW = Budget(16, tol=0.005)  # for the mixture of a law that is not Gaussian
_PAIRS = 3  # kernels for the sum of two jumps


class Jumps(NamedTuple):
    """In the chart's scale, and with zeros for any random parameters."""

    single: Kernels
    double: Kernels
    mean: Tensor  # (size,)
    covariance: Tensor

    @classmethod
    def of(cls, dynamics: Dynamics, like: Tensor) -> "Jumps":
        assert dynamics.jumps is not None
        law, chart, extra = dynamics.jumps[1], dynamics.fields.chart, dynamics.size - dynamics.dim
        kernels = law.gaussian or Kernels(*(part[0] for part in _emulate.approximate(law, _LAW).kernels))
        log_weight, mean, covariance = (part.to(like) for part in kernels.normalised())
        if chart is not None:
            mean, covariance = mean / chart.extent, covariance / chart.extent / chart.extent.unsqueeze(-1)
        single = Kernels(log_weight, pad(mean, (0, extra)), pad(covariance, (0, extra, 0, extra)))
        double = Kernels(*((part + part.unsqueeze(1)).flatten(0, 1) for part in single))
        return cls(single, reduce(double, max(_PAIRS, single.size // 2)), *single.moments())

    @property
    def size(self) -> int:
        return 2 + self.single.size + self.double.size

    @property
    def square(self) -> Tensor:
        """The covariance that jumps at the rate one add in a unit of time."""
        return self.covariance + self.mean * self.mean.unsqueeze(-1)

    def over(self, expected: Tensor) -> Kernels:
        """`(..., size)` kernels: no jump, one, two, and one Gaussian for any more, when `expected` `(...,)` are."""
        a = expected.clamp(min=1e-30).unsqueeze(-1)
        more, count, pairs = (gammainc(torch.full_like(a, 3 - i), a) * a**i for i in range(3))
        count, scatter = count / more, ((pairs + count) / more - (count / more).square()).clamp(min=0)
        weights = [-a, a.log() - a + self.single.log_weight, (a * a / 2).log() - a + self.double.log_weight, more.log()]
        last = (
            count * self.mean,
            count[..., None] * self.covariance + scatter[..., None] * (self.square - self.covariance),
        )
        moments = []
        for single, double, rest in zip(self.single[1:], self.double[1:], last, strict=True):
            fixed = torch.cat([0 * single[:1], single, double])
            rest = rest.unsqueeze(expected.ndim)
            moments.append(torch.cat([fixed.expand(*expected.shape, *fixed.shape), rest], expected.ndim))
        return Kernels(torch.cat(weights, -1).clamp(min=-600), *moments)
