"""A probability with its error."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scipy import special
from torch import Tensor

from torchmeso._gaussian.density import LOG_2PI
from torchmeso._report import Report
from torchmeso.laws._base import wide

if TYPE_CHECKING:
    from torchmeso._inference import Plan


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `failure_probability` and `first_passage` return. `float(estimate)` gives a single probability.

    Attributes:
        value: The probability: `(*batch,)`, or `(*batch, T)` for a first passage.
        error: An estimate of the absolute error of `value`, in its shape. The truth is meant to lie within
            three times this. It takes the law as exact, and does not cover a region that no run came near.
        report: The cost. Its `error` is the worst `error / value`, and `converged` says whether that met `rtol`.
            `runs` is summed over a batch, and `lost` is the probability of runs that gave no number.
        plan: For a first passage with noise, the `Plan` that was used, to pass back as `method`. Otherwise `None`.
        design_points: The likeliest point on the limit in each region of failure, the likeliest first, as the limit
            gets its inputs: `(*batch, R, q)`, or a dict of `(*batch, R)`. NaN pads an element with fewer regions. For
            a first passage they are those of the last time. `None` with noise, and with over 1,000 inputs.
        importance: `(*batch, q)`: the squared direction cosines of the design points in the standard normal space,
            weighted by their regions' probabilities. They sum to one; NaN if no region was found. Like the design
            points, they are read from the emulator and have no error estimate.

    Example:
        >>> import torch, torchmeso as tm
        >>> law = {"capacity": torch.distributions.Normal(20.0, 4.0), "load": torch.distributions.Normal(5.0, 3.0)}
        >>> estimate = tm.failure_probability(lambda x: x["capacity"] - x["load"], law)
        >>> print(f"{estimate.beta:.2f}", estimate.importance.round(decimals=2))
        3.00 tensor([0.6400, 0.3600])
        >>> estimate.design_points["load"].round(decimals=1)
        tensor([10.4000])
    """

    value: Tensor
    error: Tensor
    report: Report
    plan: "Plan | None" = None
    design_points: Tensor | dict[str, Tensor] | None = None
    importance: Tensor | None = None
    _log_value: Tensor | None = None  # in the working dtype, and finite where `value` underflows

    @property
    def beta(self) -> Tensor:
        """The reliability index −Φ⁻¹(value). It stays finite and differentiable where `value` underflows."""
        log_value = log_or_minus_infinity(wide(self.value)) if self._log_value is None else self._log_value
        beta = log_value.new_tensor(-special.ndtri_exp(log_value.detach().clamp(max=0).cpu().numpy()))
        finite = beta.isfinite()
        log_value, at = log_value.masked_fill(~finite, 0.0), beta.masked_fill(~finite, 0.0)
        slope = (log_value.detach() + (at.square() + LOG_2PI) / 2).exp()  # dβ = −P / φ(β) · d log P
        return (beta - slope * (log_value - log_value.detach())).to(self.value.dtype)

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise TypeError(f"This estimate holds {self.value.numel()} probabilities: index its `value`.")
        return self.value.item()

    def __repr__(self) -> str:
        if self.value.ndim:
            return f"Estimate(value={self.value.detach()}, error={self.error.detach()}, runs={self.report.runs})"
        return f"Estimate({self.value.item():.5g} ± {self.error.item():.2g}, runs={self.report.runs})"


def log_or_minus_infinity(value: Tensor) -> Tensor:
    """The logarithm, without NaN in the gradients where the value is zero."""
    return value.masked_fill(value == 0, 1.0).log().masked_fill(value == 0, -math.inf)
