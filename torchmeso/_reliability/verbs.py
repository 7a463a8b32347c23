"""The probability that a model without noise passes a limit."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmeso._autodiff import explaining_transforms
from torchmeso._checks import check_positive
from torchmeso._methods.base import Budget, Simulator
from torchmeso._propagation.common import Responses
from torchmeso._propagation.static import result_dtype, simulator
from torchmeso._reliability.estimate import Estimate, log_or_minus_infinity
from torchmeso._reliability.regions import Regions
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.search import MOST_INPUTS, require_least, search
from torchmeso._reliability.subset import SMALLEST
from torchmeso._report import Report, combined
from torchmeso._systems.calling import check_rows
from torchmeso._warning import warn
from torchmeso.laws._base import Law, Packed
from torchmeso.laws._convert import as_law

Values = TypeVar("Values")

_DEFAULT_RUNS = 200_000
_NEGLIGIBLE = 0.1  # of rtol: a share of the answer that runs without a number may stand for


@explaining_transforms
def failure_probability(
    limit: Callable[[Any], Tensor | np.ndarray], law: Any, *, rtol: float = 0.1, runs: int | None = None
) -> Estimate:
    """The probability that `limit(x)` is at or below zero, where x follows `law`.

    The runs are spent near the limit, where an emulator is unsure of the sign, and they correct its count without
    bias. The value has gradients, good to a few percent, for tensors in the law and in a differentiable limit.
    The limit is called up to eight deviations out, but never outside the law's support. If no failure is found, the
    value is 0 and there is an `AccuracyWarning`.

    Args:
        limit: Maps rows `(n, q)`, or a dict of `(n,)` for a dict of laws, to `(n,)` or `(n, k)`, a tensor or
            an array. Any column at or below zero is failure. Give each way of failing its own column: they are then
            found more surely. Columns may have different units. A margin that falls towards failure takes fewer runs
            than one that only says ±1.
        law: A torch, Pyro or scipy.stats distribution, one of `tm.laws`, or a list or dict of laws and numbers.
            A batched law gives a batched estimate.
        rtol: The relative error to stay within. An `error` over it gives an `AccuracyWarning`. Default: 0.1.
        runs: The most rows that the limit is given, for each element of a batch; at least 16 more than the random
            inputs, counted up to 1,000. They are used until the error is near 0.4 %. Default: as few as bring the
            error to a third of `rtol`, and at most 200,000.

    Returns:
        An `Estimate` whose `value` and `error` are `(*batch,)`.

    Raises:
        ModelError: If the limit gives NaN or infinite values on over a tenth of `rtol` times the answer. A smaller
            share is counted as failure, added to `error`, and shown in `report.lost`.

    Example:
        A standard normal passes 3 with the probability Φ(−3) = 0.00135.

        >>> import torch, torchmeso as tm
        >>> estimate = tm.failure_probability(lambda x: 3 - x, torch.distributions.Normal(0.0, 1.0))
        >>> print(f"{float(estimate):.5f}")
        0.00135
    """
    require_function(limit, "(limit, law)")
    rtol, budget, inputs = check_positive(rtol, "rtol"), Budget(runs=runs), as_law(law, "law")
    simulate = simulator(lambda x: real(limit(x)), inputs, Responses("limit"))
    ends = torch.zeros(1, dtype=torch.long, device=inputs.home)
    estimate = timeless(estimate_by_runs(inputs, simulate, ends, rtol, budget.runs, _DEFAULT_RUNS))
    warn_if_short(estimate, rtol, "`runs`")
    return estimate


def timeless(estimate: Estimate) -> Estimate:
    """The estimate for a static limit, without its axis of one time."""
    assert estimate._log_value is not None
    value, error, log_value = (part[..., 0] for part in (estimate.value, estimate.error, estimate._log_value))
    return replace(estimate, value=value, error=error, _log_value=log_value)


def require_function(limit: Any, order: str) -> None:
    if not callable(limit):
        raise TypeError(f"limit must be a function, but got {type(limit).__name__}. The order is {order}.")


def checked_limit(limit: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A system's limit, which must give real numbers for each row."""
    return lambda t, x, *extra: real(check_rows(limit(t, x, *extra), len(x), "limit"))


def real(values: Values) -> Values:
    if isinstance(values, Tensor | np.ndarray) and str(values.dtype).endswith("bool"):
        raise TypeError(
            "limit must return numbers that are at or below zero on failure, but returned True and False. "
            "For the event x > c, return c - x."
        )
    return values


def estimate_by_runs(
    law: Law, simulate: Simulator, ends: Tensor, rtol: float, cap: int | None, default: int
) -> Estimate:
    require_least(law, cap or default)
    findings, used = [], []
    for i in range(law.batch_shape.numel()):
        runs = Runs(law.element(i), simulate, ends, cap or default)
        finding = search(runs, rtol, generous=cap is not None) if law.dim else _certain(runs)
        broken = finding.broken * math.exp(finding.log_unit)
        if broken > SMALLEST and finding.broken > _NEGLIGIBLE * min(rtol, 1.0) * float(finding.value.detach()[-1]):
            runs.refuse(broken)
        findings.append(finding._replace(error=finding.error + finding.broken))
        used.append(runs.used)
    return as_estimate(law, findings, used, rtol)


def as_estimate(law: Law, findings: list[Finding], used: list[int], rtol: float) -> Estimate:
    """From a finding, and its count of runs, for each element of the law's batch."""
    reports = [
        Report(runs, 0, one.relative_error, one.broken * math.exp(one.log_unit), one.relative_error <= rtol)
        for one, runs in zip(findings, used, strict=True)
    ]
    value, error = torch.stack([one.value for one in findings]), torch.stack([one.error for one in findings])
    log_unit, shape = value.new_tensor([[one.log_unit] for one in findings]), (*law.batch_shape, value.shape[-1])
    log_value = (log_or_minus_infinity(value) + log_unit).reshape(shape)
    value, error = ((part * log_unit.exp()).reshape(shape).to(result_dtype(law)) for part in (value, error))
    regions = [one.regions for one in findings]
    points, importance = _described(law, regions) if 0 < law.dim <= MOST_INPUTS else (None, None)
    return Estimate(value, error, combined(reports), None, points, importance, log_value)


def _described(law: Law, found: list[Regions | None]) -> tuple[Packed, Tensor]:
    """The design points and the importance of the inputs."""
    nothing, dtype = Regions(law.zeros(0, law.dim), law.zeros(0)), result_dtype(law)
    z, share = (pad_sequence(list(parts)) for parts in zip(*(one or nothing for one in found), strict=True))
    z, share = z.reshape(len(z), *law.batch_shape, law.dim), share.reshape(len(z), *law.batch_shape, 1)
    importance = (share * torch.nn.functional.normalize(z, dim=-1).square()).sum(0) / share.sum(0)
    if len(law.random) == law.dim:  # otherwise the variables of z are not those of the inputs
        cosines, importance = importance, law.zeros(*law.batch_shape, law.size)
        importance[..., law.random] = cosines
    theta = law.transform(z).detach() if len(z) else law.zeros(0, *law.batch_shape, law.size)
    rows = theta.to(dtype).masked_fill(share == 0, math.nan).movedim(0, -2)
    return law.pack(rows, dtype), importance.to(dtype)


def _certain(runs: Runs) -> Finding:
    """Nothing is random, so one run settles it."""
    margins = runs.margins(runs(runs.normal(1, 0)))[0].detach()
    return Finding((margins <= 0).to(margins.dtype), torch.zeros_like(margins), float(margins[-1].isinf()))


def warn_if_short(estimate: Estimate, rtol: float, caps: str, otherwise: str = ", or accept a larger `rtol`") -> None:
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
            f"Raise {caps}{otherwise}."
        )
    warn(message)
