"""The probability that a model without noise passes a limit."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import check_positive
from torchmeso._methods.base import Budget, Simulator
from torchmeso._propagation.common import Responses, describer, require_dimension
from torchmeso._propagation.static import result_dtype
from torchmeso._reliability.estimate import Estimate
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.search import MOST_INPUTS, SPARE_RUNS, search
from torchmeso._report import Report, combined
from torchmeso._systems.calling import check_rows
from torchmeso.errors import AccuracyWarning
from torchmeso.laws._base import Law
from torchmeso.laws._convert import as_law

_DEFAULT_RUNS = 200_000
_NEGLIGIBLE = 0.1  # of rtol: a share of the answer that runs without a number may stand for


def failure_probability(
    limit: Callable[[Any], Tensor], law: Any, *, rtol: float = 0.1, runs: int | None = None
) -> Estimate:
    """The probability that `limit(x)` is at or below zero, where x follows `law`.

    The runs are spent near the limit, where a surrogate is unsure of the sign, and they correct its count without
    bias. The value has gradients for tensors in the law and in a differentiable limit.

    Args:
        limit: Maps rows `(n, q)`, or a dict of `(n,)` for a dict of laws, to `(n,)` or `(n, k)`. Any column at or
            below zero is failure. Give each way of failing its own column: they are then found more surely.
        law: A torch, Pyro or scipy.stats distribution, one of `tm.laws`, or a list or dict of laws and numbers.
            A batched law gives a batched estimate.
        rtol: The relative error to stay within. An `error` over it gives an `AccuracyWarning`.
        runs: The most rows that the limit is given, for each element of a batch. They are used as long as they
            improve the estimate. Default: as few as `rtol` needs, and at most 200,000.

    Raises:
        ModelError: If the limit gives NaN or infinite values on enough probability to matter.
    """
    require_function(limit, "(limit, law)")
    rtol, budget, inputs = check_positive(rtol, "rtol"), Budget(runs=runs), as_law(law, "law")
    require_dimension(inputs, "law")
    responses = Responses("limit")

    def run(theta: Tensor) -> Tensor:
        # A copy, since the limit may write to its input.
        values = real(check_rows(limit(inputs.pack(theta.clone(), result_dtype(inputs))), len(theta), "limit"))
        return responses(values).to(theta.dtype).unsqueeze(1)

    ends = torch.zeros(1, dtype=torch.long, device=inputs.home)
    found = estimate_by_runs(inputs, Simulator(run, None, describer(inputs)), ends, rtol, budget.runs, _DEFAULT_RUNS)
    estimate = Estimate(found.value[..., 0], found.error[..., 0], found.report)
    warn_if_short(estimate, rtol, "`runs`")
    return estimate


def require_function(limit: Any, order: str) -> None:
    if not callable(limit):
        raise TypeError(f"limit must be a function, but got {type(limit).__name__}. The order is {order}.")


def real(values: Tensor) -> Tensor:
    if values.dtype == torch.bool:
        raise TypeError(
            "limit must return numbers that are at or below zero on failure, but returned True and False. "
            "For the event x > c, return c - x."
        )
    return values


def estimate_by_runs(
    law: Law, simulate: Simulator, ends: Tensor, rtol: float, cap: int | None, default: int
) -> Estimate:
    least = min(law.dim, MOST_INPUTS) + SPARE_RUNS if law.dim else 1
    if cap is not None and cap < least:
        raise ValueError(f"runs={cap} is too few for {law.dim} random inputs: the least that would do is runs={least}.")
    findings, reports = [], []
    for i in range(law.batch_shape.numel()):
        runs = Runs(law.element(i), simulate, ends, cap or default)
        finding = search(runs, rtol, generous=cap is not None) if law.dim else _certain(runs)
        if finding.broken > _NEGLIGIBLE * min(rtol, 1.0) * float(finding.value.detach()[-1]):
            runs.refuse(finding.broken)
        finding = finding._replace(error=finding.error + finding.broken)
        findings.append(finding)
        reports.append(Report(runs.used, 0, finding.relative_error, finding.broken, finding.relative_error <= rtol))
    shape, dtype = (*law.batch_shape, len(ends)), result_dtype(law)
    value, error = torch.stack([one.value for one in findings]), torch.stack([one.error for one in findings])
    return Estimate(value.reshape(shape).to(dtype), error.reshape(shape).to(dtype), combined(reports))


def _certain(runs: Runs) -> Finding:
    """Nothing is random, so one run settles it."""
    margins = runs.margins(runs(runs.normal(1, 0)))[0].detach()
    return Finding((margins <= 0).to(margins.dtype), torch.zeros_like(margins), float(margins[-1].isinf()))


def warn_if_short(estimate: Estimate, rtol: float, caps: str) -> None:
    report = estimate.report
    if report.converged:
        return
    if report.error is None or math.isinf(report.error):
        message = (
            f"No failure was found in {report.runs:,} runs, so the probability is given as 0. Check that the limit is "
            f"at or below zero on failure and falls towards it, or raise {caps}."
        )
    else:
        message = (
            f"The estimated relative error is {report.error:.2g}, over rtol={rtol:g}, after {report.runs:,} runs. "
            f"Raise {caps}, or accept a larger `rtol`."
        )
    warnings.warn(message, AccuracyWarning, stacklevel=3)
