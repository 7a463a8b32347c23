"""The verb with time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._methods import classic, remesh
from torchmeso._methods.base import Budget
from torchmeso._methods.classic import Classic
from torchmeso._propagation.common import Method, Responses, carry, choose_method, warn_if_short
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.setting import Setting
from torchmeso._systems.calling import check_rows
from torchmeso._systems.definitions import is_noisy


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
    method: Method | None = None,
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
        method: `tm.Adaptive()`, the default, or `tm.Classic(...)`.
        progress: Whether to show a progress bar. Default: on long work at a terminal.

    Raises:
        DivergenceError: If paths become NaN or infinite.
    """
    if output is not None and not callable(output):
        raise TypeError(f"output must be a function of (t, x), but got {type(output).__name__}.")
    budget = Budget(kernels, runs, tol)
    method, setting = choose_method(method, budget), Setting(system, initial, t, params, dt)
    responses = Responses("output")

    def report(t: Tensor, x: Tensor, *extra: Any) -> Tensor:
        return x if output is None else responses(check_rows(output(t, x, *extra), len(x), "output"))

    shown = None if output is None else report
    if not is_noisy(setting.system):
        outcome = carry(method, setting.inputs, setting.simulator(shown, progress), budget)
    elif isinstance(method, Classic):
        outcome = classic.evolve(method, setting.noisy(shown), budget, progress)
    else:
        outcome = remesh.evolve(setting.noisy(shown), budget, progress)
    warn_if_short(outcome.report, budget)
    times = t if isinstance(t, torch.Tensor) else setting.times.to(setting.caller.time_dtype)
    return Evolution._of(times, outcome.kernels, scalar=responses.scalar, report=outcome.report, dtype=setting.dtype)
