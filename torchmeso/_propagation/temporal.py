"""`propagate`: the law of a system's state over time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmeso import _classic
from torchmeso._autodiff import explaining_transforms
from torchmeso._classic import Classic
from torchmeso._methods.base import Budget, Outcome
from torchmeso._methods.paths import Paths
from torchmeso._propagation.cohorts import Cohort, apart, joined_outcome, joined_plan, together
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
from torchmeso._propagation.timetable import Timetable
from torchmeso._systems.definitions import is_noisy
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want
from torchmeso.errors import ModelError
from torchmeso.laws._convert import join
from torchmeso.laws._gaussian import fixed


@explaining_transforms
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

    Returns:
        An `Evolution`, with a mixture for each time. Its `report` estimates the error, and a result that misses `tol`
        comes with an `AccuracyWarning`.

    Raises:
        DivergenceError: If paths become NaN or infinite.

    Example:
        Brownian motion from a point has the deviation √t.

        >>> import torch, torchmeso as tm
        >>> walk = tm.SDE(lambda t, x: 0 * x, torch.eye(1))
        >>> evolution = tm.propagate(walk, torch.zeros(1), [0.0, 1.0, 4.0])
        >>> [round(mixture.stddev.item(), 3) for mixture in evolution]
        [0.0, 1.0, 2.0]
    """
    require_output(output)
    budget, responses = Budget(kernels, runs, tol), Responses("output")
    given = method if isinstance(method, Plan) else None
    chosen = method if isinstance(method, Paths) else choose_method(None if given else method, budget)
    timetable = Timetable.of(system, initial, t, None, params, dt)
    (result, report), plan = _Propagator(chosen, budget, responses.of(output), progress).run(timetable, given)
    if given is None:
        warn_if_short(report, budget)
    times, dtype = timetable.setting.as_given(t, timetable.t), timetable.setting.dtype
    return Evolution._of(times, result, scalar=responses.scalar, report=report, dtype=dtype, plan=plan)


@dataclass(frozen=True)
class _Propagator:
    method: Method | Paths
    budget: Budget
    output: Callable[..., Tensor] | None
    progress: bool | None

    def run(self, timetable: Timetable, plan: Plan | None) -> tuple[Outcome, Plan | None]:
        own, setting = bool(timetable.batch_shape), timetable.setting
        stepwise = isinstance(self.method, Classic) and is_noisy(setting.system)  # it chooses its steps in real time
        whole = None if own and stepwise else together(timetable, plan, self.output)
        if whole is not None:
            try:
                return self._run([whole])
            except ModelError:
                if not own:
                    raise
            plan = None  # the series apart will tell which of them fails, and when
        batch = torch.broadcast_shapes(timetable.batch_shape, setting.inputs.batch_shape)
        return self._run(apart(timetable, batch, plan))

    def _run(self, cohorts: list[Cohort]) -> tuple[Outcome, Plan | None]:
        outcomes, plans = [], []
        for cohort in cohorts:
            with cohort.explaining():
                (kernels, report), plan = self._solve(cohort)
            outcomes.append(Outcome(cohort.picked_kernels(kernels), report))
            plans += [plan] if plan else []
        return joined_outcome(cohorts, outcomes), joined_plan(cohorts, plans) if len(plans) == len(cohorts) else None

    def _solve(self, cohort: Cohort) -> tuple[Outcome, Plan | None]:
        setting, knots = cohort.setting, cohort.knots
        batch = torch.broadcast_shapes(setting.inputs.batch_shape, () if knots is None else knots.shape[:-1])
        knots = None if knots is None else knots.expand(*batch, -1).reshape(batch.numel(), -1)
        given = self.method if isinstance(self.method, Paths) else cohort.plan
        if not is_noisy(setting.system):
            refuse_without_noise(given)
            assert not isinstance(self.method, Paths)
            law, lengths = setting.inputs, None if knots is None else knots.diff()
            if knots is not None:
                law = join(law, fixed(torch.arange(len(knots), device=knots.device).reshape(batch), 0))
            return carry(self.method, law, setting.simulator(self.output, self.progress, lengths), self.budget), None
        noisy = setting.noisy(self.output, batch)
        if isinstance(self.method, Classic):
            return _classic.evolve(self.method, noisy, self.budget, self.progress), None
        knots = None if knots is None else knots.detach().unsqueeze(1)
        kernels, _, _, report, plan = transport(noisy, Want.DENSITIES, self.budget, given, self.progress, knots)
        assert kernels is not None
        return Outcome(kernels.reshape((*batch, len(setting.times))), report), plan
