"""The law that a system with noise tends to: its law after so many spans that nothing changes any more."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import Budget
from torchmeso._mixture import GaussianMixture, ScalarMixture, from_kernels
from torchmeso._propagation.common import Responses, require_output, warn_if_short
from torchmeso._propagation.noisy import flat_problem, transport
from torchmeso._propagation.setting import Setting
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.pilot import EVER, natural_span
from torchmeso._transport.planner import density_gap
from torchmeso._transport.problem import Want
from torchmeso.errors import DivergenceError, LimitError

_SPANS = {2: 1e8, 3: 1e7}  # by pinned coordinates, since each e-fold costs cells; otherwise rounding sets it, at 1e12
_UNSETTLED = 0.1  # a change in L1 that no error of the solution excuses
_STEPPED = (32, 128, 512, 2048)  # spans to try in turn, where each must be taken


def stationary(
    system: Any,
    initial: Any,
    *,
    params: Any = None,
    output: Callable[..., Tensor] | None = None,
    kernels: int | None = None,
    tol: float | None = None,
) -> GaussianMixture | ScalarMixture:
    """The mixture that `propagate` tends to.

    Args:
        system: A `tm.SDE`, or a `tm.Map` with noise, whose functions do not read `t`.
        initial: Where to start looking. It matters only if the state can be trapped, as on an absorbing wall.
        params: As for `propagate`, without signals.
        output: As for `propagate`.
        kernels: The most kernels in the result.
        tol: The L1 error to aim for. Default: 0.01, unless `kernels` is given.

    Raises:
        ValueError: If the system reads `t`, or has no stationary law.

    Example:
        >>> well = tm.SDE(lambda t, x: x - x**3, torch.tensor([[0.7]]))
        >>> tm.stationary(well, torch.ones(1)).marginal(0).cdf(0.0)
        tensor(0.5000)
    """
    require_output(output)
    budget, responses = Budget(kernels, None, tol), Responses("output")
    shown = responses.of(output)
    setting = Setting(system, initial, [0.0, EVER], params, None)
    if not is_noisy(setting.system):
        raise ValueError(
            "system has no noise, so its state settles on no density. Give it a diffusion, or propagate it."
        )
    noisy = setting.noisy(shown)
    problem = flat_problem(replace(noisy, times=noisy.times / EVER), Want.DENSITIES)
    if not problem.steady_system or not problem.steady_weighing:
        raise ValueError("system or output reads `t` or a signal, so there is no stationary law. Use propagate.")
    change, end, size = 2.0, 0.0, problem.dynamics.size if problem.dynamics.size == problem.dynamics.dim else 0
    try:
        span = 1.0 if problem.dynamics.discrete else natural_span(flat_problem(noisy, Want.DENSITIES))
        for times, last in _horizons(span, problem.dynamics.discrete, size):
            with contextlib.suppress(LimitError):
                noisy = replace(noisy, times=noisy.times.new_tensor(times))
                result, _, _, report, _ = transport(noisy, Want.DENSITIES, budget, None, None, may_sample=False)
                assert result is not None and report.error is not None
                later, earlier = (Kernels(*(part[:, [row]] for part in result)) for row in (-1, len(times) // 2))
                change, end = float(density_gap(later, earlier).max()), times[-1]
                if change <= max(budget.aim or 0.0, min(2 * report.error, _UNSETTLED), 1e-3):
                    report = replace(report, error=max(report.error, change / 2))
                    warn_if_short(report, budget)
                    final = later.reshape(setting.inputs.batch_shape)
                    return from_kernels(final, scalar=responses.scalar, report=report, dtype=setting.dtype)
                if last:
                    break
    except DivergenceError as error:
        raise DivergenceError(f"The system has no stationary law. {error}", error.time, error.share) from None
    raise ValueError(
        f"The system has no stationary law, or is too slow to show it: its density still changes by {change:.2g} in L1 "
        f"between t = {end / 2:.3g} and {end:.3g}. Give it a restoring drift, `reflect` or `angles`, or use propagate."
    )


def _horizons(span: float, discrete: bool, size: int) -> Iterator[tuple[list[float], bool]]:
    """Times from the start to an end, with one half way; and whether a longer end is of no use."""
    if not discrete:
        end = span * _SPANS.get(size, 1e12)
        yield [0.0, end / 2, end], True
    for count in _STEPPED:
        # An odd number of a Map's steps lies between the two times, so that a period of two shows.
        yield (torch.arange(count + 3.0).tolist() if discrete else [0.0, span * count / 2, span * count]), False
