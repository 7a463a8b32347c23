"""The verb with time."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmeso import _classic
from torchmeso._classic import Classic
from torchmeso._methods.base import Budget, Outcome
from torchmeso._methods.paths import Paths
from torchmeso._propagation.common import (
    Method,
    Responses,
    carry,
    choose_method,
    refuse_without_noise,
    require_output,
    warn_if_short,
)
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.noisy import transport
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Plans, Timetable, are_own
from torchmeso._report import combined
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want
from torchmeso.errors import ModelError
from torchmeso.laws._convert import join
from torchmeso.laws._gaussian import fixed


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
        t: Increasing times, `(T,)`, or `(*batch, T)` with NaN at the end of shorter series, where the last result
            is repeated. A `Map` takes one step from each time to the next.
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
    require_output(output)
    budget = Budget(kernels, runs, tol)
    given = method if isinstance(method, Plan) else None
    responses = Responses("output")
    chosen = method if isinstance(method, Paths) else choose_method(None if given else method, budget)
    job = _Job(chosen, budget, responses.of(output), progress)
    if are_own(t):
        timetable = Timetable.of(system, initial, t, None, params, dt)
        setting, times = timetable.setting, timetable.t
        outcome, plan = job.at_own_times(timetable, given)
    else:
        setting = Setting(system, initial, t, params, dt)
        times, (outcome, plan) = setting.times, job.run(setting, given)
    if given is None:
        warn_if_short(outcome.report, budget)
    times = t if isinstance(t, Tensor) else times.to(setting.caller.time_dtype)
    evolution = Evolution._of(
        times, outcome.kernels, scalar=responses.scalar, report=outcome.report, dtype=setting.dtype
    )
    evolution.plan = plan
    return evolution


@dataclass(frozen=True)
class _Job:
    method: Method | Paths
    budget: Budget
    output: Callable[..., Tensor] | None
    progress: bool | None

    def run(self, setting: Setting, plan: Plan | None, knots: Tensor | None = None) -> tuple[Outcome, Plan | None]:
        """On a clock, `knots` `(*batch, 1 + T)` are the real times."""
        batch = torch.broadcast_shapes(setting.inputs.batch_shape, () if knots is None else knots.shape[:-1])
        knots = None if knots is None else knots.expand(*batch, -1).reshape(batch.numel(), -1)
        steer = self.method if isinstance(self.method, Paths) else plan
        if not is_noisy(setting.system):
            refuse_without_noise(steer)
            assert not isinstance(self.method, Paths)
            law, lengths = setting.inputs, None if knots is None else knots.diff()
            if knots is not None:
                law = join(law, fixed(torch.arange(len(knots), device=knots.device).reshape(batch), 0))
            return carry(self.method, law, setting.simulator(self.output, self.progress, lengths), self.budget), None
        noisy = setting.noisy(self.output, batch)
        if isinstance(self.method, Classic):
            return _classic.evolve(self.method, noisy, self.budget, self.progress), None
        knots = None if knots is None else knots.detach().unsqueeze(1)
        kernels, _, _, report, plan = transport(noisy, Want.DENSITIES, self.budget, steer, self.progress, knots)
        assert kernels is not None
        return Outcome(kernels.reshape((*batch, len(setting.times))), report), plan

    def at_own_times(self, timetable: Timetable, plan: Plan | None) -> tuple[Outcome, Plan | None]:
        published = isinstance(self.method, Classic) and is_noisy(timetable.setting.system)  # chooses steps one by one
        if not published and timetable.shares_a_clock(self.output):
            clock, setting = timetable.on_clock(plan)
            with contextlib.suppress(ModelError):  # the series apart will tell which of them fails, and when
                (kernels, report), made = self.run(setting, plan, clock.knots)
                return Outcome(clock.picked_kernels(kernels), report), made
            plan = None
        batch = torch.broadcast_shapes(timetable.batch_shape, timetable.setting.inputs.batch_shape)
        groups, outcomes, plans = timetable.groups(batch), [], []
        for group in groups:
            with group.named():
                setting = group.setting
                outcome, made = self.run(setting, group.plan(plan, [group.t0, *setting.times.tolist()]))
            outcomes.append(outcome)
            plans += [made] if made else []
        kernels = groups.joined_kernels([outcome.kernels for outcome in outcomes])
        whole = Outcome(kernels, combined([outcome.report for outcome in outcomes]))
        return whole, Plans.of(plans, batch) if plans and not whole.report.method else None
