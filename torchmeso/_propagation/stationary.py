"""The law that a system with noise tends to: its law after so many spans that nothing changes any more."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchmeso._autodiff import explaining_transforms
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import Budget
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._mixture import GaussianMixture, ScalarMixture, from_kernels
from torchmeso._propagation.common import Responses, require_output, warn_if_short
from torchmeso._propagation.noisy import flat_problem, transport
from torchmeso._propagation.setting import Setting
from torchmeso._report import Report
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.estimate import density_gap
from torchmeso._transport.pinned.pilot import EVER, natural_span
from torchmeso._transport.problem import Want
from torchmeso.errors import DivergenceError, LimitError

_SPANS = 1e12  # that a power of the step's matrix can cover before rounding shows
_FEWER_SPANS = {2: 1e8, 3: 1e7}  # by pinned coordinates, since each e-fold costs cells
_STEPPED = (32, 128, 512, 2048)  # spans to try in turn, where each must be taken
_SETTLED, _UNSETTLED = 1e-3, 0.1  # changes in L1: one that always passes, and one that no error of the solution excuses


@explaining_transforms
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

    A linear system is solved exactly at any size. With up to three coordinates and no random parameters, the result is
    the law after 1e12 of the system's own time steps (1e8 for two coordinates, 1e7 for three), so wells that take
    longer to mix keep the shares that `initial` gave them. Any other system is stepped until its density stops
    changing, for up to 2,048 steps.

    Args:
        system: A `tm.SDE`, or a `tm.Map` with noise, whose functions do not read `t`.
        initial: A law, or a fixed tensor `(*batch, d)`, from which to start looking. It matters only if the state can
            be trapped, as on an absorbing wall.
        params: As for `propagate`, without signals.
        output: As for `propagate`. Default: the state.
        kernels: The most kernels in the result.
        tol: The L1 error to aim for. Default: 0.01, unless `kernels` is given.

    Returns:
        A `GaussianMixture`, or a `ScalarMixture` if `output` gives `(n,)`.

    Raises:
        ValueError: If the system reads `t`, diverges or keeps spreading.

    Example:
        dx = −x dt + 2 dB settles on the variance 2² / 2.

        >>> import torch, torchmeso as tm
        >>> system = tm.SDE(lambda t, x: -x, torch.tensor([[2.0]]))
        >>> round(tm.stationary(system, torch.ones(1)).variance.item(), 3)
        2.0
    """
    require_output(output)
    budget, responses = Budget(kernels, None, tol), Responses("output")
    setting = Setting(system, initial, [0.0, EVER], params, None)
    if not is_noisy(setting.system):
        raise ValueError(
            "system has no noise, so its state settles on no density. Give it a diffusion, or propagate it."
        )
    noisy = setting.noisy(responses.of(output))
    problem = flat_problem(replace(noisy, times=noisy.times / EVER), Want.DENSITIES)
    problem.require_few_coordinates()
    if not problem.steady_system or not problem.steady_weighing:
        raise ValueError("system or output reads `t` or a signal, so there is no stationary law. Use propagate.")
    try:
        settled, report = _settled(noisy, budget)
    except DivergenceError as error:
        raise DivergenceError(f"The system has no stationary law. {error}", error.time, error.share) from None
    warn_if_short(report, budget)
    settled = settled.reshape(setting.inputs.batch_shape)
    return from_kernels(settled, scalar=responses.scalar, report=report, dtype=setting.dtype)


def _settled(noisy: NoisyProblem, budget: Budget) -> tuple[Kernels, Report]:
    """The law at the first horizon in whose second half it no longer changes."""
    refusal: ValueError | None = None
    for times, final in _horizons(noisy):
        attempt = replace(noisy, times=noisy.times.new_tensor(times))
        try:
            result, _, _, report, _ = transport(attempt, Want.DENSITIES, budget, None, None, may_sample=False)
        except LimitError as error:
            refusal = refusal or error
            continue
        assert result is not None and report.error is not None
        later, earlier = (Kernels(*(part[:, [row]] for part in result)) for row in (-1, len(times) // 2))
        change = float(density_gap(later, earlier).max())
        if change <= max(budget.aim or 0.0, min(2 * report.error, _UNSETTLED), _SETTLED):
            return later, replace(report, error=max(report.error, change / 2))
        refusal = ValueError(
            f"The system has no stationary law, or is too slow to show it: its density still changes by {change:.2g} "
            f"in L1 between t = {times[-1] / 2:.3g} and {times[-1]:.3g}. Give it a restoring drift, `reflect` or "
            "`angles`, or use propagate."
        )
        if final:
            break
    assert refusal is not None
    raise refusal


def _horizons(noisy: NoisyProblem) -> list[tuple[list[float], bool]]:
    """Times from the start to an end, with one half way; and whether a longer end is of no use."""
    problem = flat_problem(noisy, Want.DENSITIES)
    if problem.dynamics.discrete:  # an odd number of steps lies between the two times, so that a period of two shows
        return [([float(step) for step in range(count + 3)], False) for count in _STEPPED]
    span, size = natural_span(problem), problem.dynamics.size
    far = _FEWER_SPANS.get(size, _SPANS) if size == problem.dynamics.dim else _SPANS
    return [([0.0, span * count / 2, span * count], count == far) for count in (far, *_STEPPED)]
