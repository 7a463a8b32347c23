"""A probability with its error."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchmeso._report import Report

if TYPE_CHECKING:
    from torchmeso._inference import Plan


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `failure_probability` and `first_passage` return.

    Attributes:
        value: The probability: `(*batch,)`, or `(*batch, T)` for a first passage.
        error: An estimate of the absolute error of `value`, in its shape. The truth is meant to lie within
            three times this.
        report: The cost. Its `error` is the worst `error / value`, and `converged` says whether that met `rtol`.
        plan: For a first passage with noise, the `Plan` that was used, to pass back as `method`. Otherwise `None`.
    """

    value: Tensor
    error: Tensor
    report: Report
    plan: "Plan | None" = None

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise TypeError(f"This estimate holds {self.value.numel()} probabilities: index its `value`.")
        return self.value.item()

    def __repr__(self) -> str:
        if self.value.ndim:
            return f"Estimate(value={self.value.detach()}, error={self.error.detach()}, runs={self.report.runs})"
        return f"Estimate({self.value.item():.5g} ± {self.error.item():.2g}, runs={self.report.runs})"
