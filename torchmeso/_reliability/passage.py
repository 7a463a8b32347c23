"""The probability that a system has reached a limit by each time."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmeso._autodiff import explaining_transforms
from torchmeso._checks import check_positive
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget
from torchmeso._methods.paths import Paths
from torchmeso._propagation.common import refuse_without_noise
from torchmeso._propagation.noisy import transport
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.estimate import Estimate
from torchmeso._reliability.minima import PathMinima
from torchmeso._reliability.verbs import checked_limit, estimate_by_runs, require_function, warn_if_short
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want
from torchmeso._transport.runs import passage_scale

_DEFAULT_PATHS = 30_000


@explaining_transforms
def first_passage(
    system: Any,
    initial: Any,
    t: Any,
    limit: Callable[..., Tensor],
    *,
    params: Any = None,
    dt: float | None = None,
    rtol: float = 0.02,
    kernels: int | None = None,
    runs: int | None = None,
    method: Adaptive | Paths | Plan | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The probability that `limit` has been at or below zero by each of the times `t`, or between them.

    Without noise it is `failure_probability` for the least value of the limit along each path. A `Map` exists at its
    times only. With noise, the density is carried with an absorbing boundary, and paths that cross and return between
    two steps are counted. A path that diverges after it has failed has simply failed.

    Args:
        system: A `tm.ODE`, `tm.SDE` or `tm.Map`, as for `propagate`.
        initial: The law of the state at `t[0]`, or a fixed tensor `(*batch, d)`.
        t: Increasing times, `(T,)`.
        limit: Gives `(n,)` or `(n, k)`, and is called like the system's functions: `limit(t, x)`, or
            `limit(t, x, params)`. Any column at or below zero is failure.
        params: As for `propagate`.
        dt: The largest time step, and the longest time between two looks at the limit. By default an ODE's limit
            is looked at 200 times or more, and closer while a minimum near zero is in doubt. A dip that leaves no trace
            at those looks is missed, so keep `dt` under the length of any pulse.
        rtol: The relative error to stay within. A time whose probability is under a hundredth of the last one
            is judged against that hundredth; with noise, against at least 1e-9. Default: 0.02.
        kernels: With noise, the most kernels at any time. Without noise it has no effect.
        runs: The most trajectories, which are used as long as they improve the estimate. Default: as few as `rtol`
            needs, and at most 30,000. With noise, the most rows given to the drift, over all its calls.
        method: `tm.Adaptive()`, the default; or, with noise, `tm.Paths()` or the `plan` of an earlier estimate.
        progress: With noise, whether to show a progress bar. Default: on long work at a terminal.

    Returns:
        An `Estimate` whose `value` and `error` are `(*batch, T)`.

    Raises:
        DivergenceError: If paths become NaN or infinite before they fail, on enough probability to matter.

    Example:
        Brownian motion reaches 1 by t = 1 with the probability 2Φ(−1) = 0.317.

        >>> import torch, torchmeso as tm
        >>> walk = tm.SDE(lambda t, x: 0 * x, torch.ones(1, 1))
        >>> passage = tm.first_passage(walk, torch.zeros(1), [0.0, 1.0], lambda t, x: 1 - x[:, 0])
        >>> passage.value.round(decimals=2)
        tensor([0.0000, 0.3200])
    """
    require_function(limit, "(system, initial, t, limit)")
    rtol, budget = check_positive(rtol, "rtol"), Budget(kernels, runs)
    if not isinstance(method, Adaptive | Paths | Plan | None):
        raise TypeError(f"method must be tm.Adaptive(), tm.Paths() or an earlier estimate's plan, but got {method!r}.")
    setting, given = Setting(system, initial, t, params, dt), None if isinstance(method, Adaptive) else method
    checked = checked_limit(limit)
    if is_noisy(setting.system):
        _, value, relative, report, made = transport(
            setting.noisy(checked), Want.PASSAGE, Budget(kernels, runs, rtol), given, progress
        )
        assert value is not None
        value = value.clamp(max=1.0)
        error = relative.unsqueeze(-1) * passage_scale(value)
        value, error = (part.reshape(*setting.inputs.batch_shape, -1).to(setting.dtype) for part in (value, error))
        estimate = Estimate(value, error, report, made)
        if not isinstance(given, Plan):
            warn_if_short(estimate, rtol, "Paths' `n` or `runs`" if report.method else "`kernels` or `runs`")
        return estimate
    refuse_without_noise(given)
    minima = PathMinima(setting, checked)
    estimate = estimate_by_runs(setting.inputs, minima.simulator, minima.ends, rtol, budget.runs, _DEFAULT_PATHS)
    minima.warn_if_unresolved()
    warn_if_short(estimate, rtol, "`runs`")
    return estimate
