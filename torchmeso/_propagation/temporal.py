"""The verb with time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._methods import classic
from torchmeso._methods.base import Budget, Outcome
from torchmeso._methods.classic import Classic
from torchmeso._methods.paths import Paths
from torchmeso._propagation.common import Method, Responses, carry, choose_method, refuse_without_noise, warn_if_short
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.noisy import transport
from torchmeso._propagation.setting import Setting
from torchmeso._systems.calling import check_rows
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want


def propagate(
    system: Any,
    initial: Any,
    t: Any,
    *,
    params: Any = None,
    output: Callable[..., Tensor] | None = None,
    dt: float | None = None,
    kernels: int | None = None,
    runs: int | None = None,
    tol: float | None = None,
    method: Method | Paths | Plan | None = None,
    progress: bool | None = None,
) -> Evolution:
    """The law of a system's state at each of the times `t`.

    Args:
        system: A `tm.ODE`, `tm.SDE` or `tm.Map`. A bare function is an ODE, and a torchsde-style module an SDE.
        initial: The law of the state at `t[0]`, or a fixed tensor `(*batch, d)`.
        t: Increasing times, `(T,)`. A `Map` takes one step from each to the next.
        params: A law, a fixed tensor `(*batch, p)`, or a dict of laws, numbers, tensors `(*batch,)` and signals.
            With it, every function is called as `f(t, x, params)`, and without it as `f(t, x)`.
        output: What to report, `(n,)` or `(n, k)`, called like the system's functions. Default: the state.
        dt: The largest time step. Default: chosen to meet the accuracy.
        kernels: The most kernels at any time. `Classic` uses exactly this many.
        runs: The most trajectories; with noise, the most rows given to the drift, summed over all its calls.
        tol: The L1 error to aim for. Default: 0.01, unless a cap is given, which is then put to the best use.
        method: `tm.Adaptive()`, the default, `tm.Classic(...)`, `tm.Paths()`, or the `plan` of an earlier result.
        progress: Whether to show a progress bar. Default: on long work at a terminal.

    Raises:
        DivergenceError: If paths become NaN or infinite.
    """
    if output is not None and not callable(output):
        raise TypeError(f"output must be a function of (t, x), but got {type(output).__name__}.")
    budget = Budget(kernels, runs, tol)
    given, plan = method if isinstance(method, Plan | Paths) else None, None
    method, setting = choose_method(None if given else method, budget), Setting(system, initial, t, params, dt)
    responses = Responses("output")

    def report(t: Tensor, x: Tensor, *extra: Any) -> Tensor:
        return x if output is None else responses(check_rows(output(t, x, *extra), len(x), "output"))

    shown = None if output is None else report
    if not is_noisy(setting.system):
        refuse_without_noise(given)
        outcome = carry(method, setting.inputs, setting.simulator(shown, progress), budget)
    elif isinstance(method, Classic):
        outcome = classic.evolve(method, setting.noisy(shown), budget, progress)
    else:
        result, _, _, made, plan = transport(setting.noisy(shown), Want.DENSITIES, budget, given, progress)
        assert result is not None
        outcome = Outcome(result.reshape((*setting.inputs.batch_shape, len(setting.times))), made)
    if not isinstance(given, Plan):
        warn_if_short(outcome.report, budget)
    times = t if isinstance(t, torch.Tensor) else setting.times.to(setting.caller.time_dtype)
    evolution = Evolution._of(
        times, outcome.kernels, scalar=responses.scalar, report=outcome.report, dtype=setting.dtype
    )
    evolution.plan = plan
    return evolution
