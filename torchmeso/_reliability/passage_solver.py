"""Solves for the law of a passage time: as far in time as is asked for, or until the rest is an exponential decay."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._gaussian.factor import quick_factor
from torchmeso._methods.base import Budget
from torchmeso._propagation.noisy import flat_problem
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.incidence import NEGLIGIBLE, Incidence, at_nodes, averaged, quadrature_nodes
from torchmeso._reliability.verbs import checked_limit
from torchmeso._report import Report
from torchmeso._systems.ivp import SAME_TIME
from torchmeso._systems.signals import Driven
from torchmeso._transport.divergence import runaway_error
from torchmeso._transport.pinned.pilot import EVER, natural_span
from torchmeso._transport.pinned.schedule import is_steady
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Runaway, Want
from torchmeso._transport.verbs import plan_of, report_of, require_plan, solved, warn_of_misfit
from torchmeso._warning import warn
from torchmeso.errors import DivergenceError

_FIRST_END = 32  # times the time in which noise and drift reach a wall; by then a decay is mostly exponential
_LONGER, _TRIES = 8, 5  # the most by which an end that was too early grows, and how often


class PassageSolver:
    """Keeps its solutions, with their gradients whatever asks for them first. `aim` is the error in nats."""

    def __init__(
        self, setting: Setting, limit: Callable[..., Tensor], horizon: float | None, aim: float, plan: Plan | None
    ) -> None:
        self._setting, self._limit, self._horizon, self._aim, self._plan = setting, limit, horizon, aim, plan
        params = setting.params
        few = params is not None and 0 < params.dim <= 2 and params.smooth and not isinstance(params, Driven)
        self._nodes = quadrature_nodes(params.dim, setting.times) if params and few else None
        self._solutions: list[Incidence] = []

    def solution(self, t: Tensor | None = None) -> Incidence:
        """The first one, or one that serves the times `t`."""
        with torch.enable_grad():
            if not self._solutions:
                self._solutions.append(self._solve_first())
                self._warn_if_short(self._solutions[0].report)
            if t is None:
                return self._solutions[0]
            last = self._solutions[-1]
            if not last.settled and anywhere(t > last.end * (1 + SAME_TIME)):
                if self._plan is not None:
                    raise ValueError(
                        f"method is a plan for times up to {float(last.end):.6g}, but later ones are asked for. Make "
                        "the plan with a `horizon` that covers them."
                    )
                self._solutions.append(self._solve(float(t.detach().max())))
                self._warn_if_short(self._solutions[-1].report)
        return self._solutions[-1]

    def _solve_first(self) -> Incidence:
        if self._plan is not None and self._plan._verb == "PassageTime":
            return self._solve(max(self._plan._times[-1], self._horizon or 0.0))
        if self._plan is not None or self._horizon is not None:
            return self._solve(self._horizon or 1.0)
        require_plan()
        problem = self._problem(1.0)
        end = _FIRST_END / (1 if is_steady(problem) else 4) * self._time_to_a_wall(problem)
        for _ in range(_TRIES):
            if (found := self._solve(end)).settled:
                break
            wait = (3 * found.survival / NEGLIGIBLE).log() / found.curve.decay.clamp(min=0).amin(-1)
            end = min(_LONGER * end, end + max(end / 4, float(wait.detach().nan_to_num(0.0).max())))
        return found

    def _problem(self, end: float) -> Problem:
        noisy = self._setting.noisy(checked_limit(self._limit))
        noisy = noisy if self._nodes is None else at_nodes(noisy, self._nodes)
        return replace(flat_problem(replace(noisy, times=noisy.times.new_tensor([0.0, end])), Want.PASSAGE), timed=True)

    def _solve(self, end: float) -> Incidence:
        problem, plan, batch, owner = self._problem(end), self._plan, self._setting.inputs.batch_shape, None
        systems = batch if self._nodes is None else torch.Size([*batch, len(self._nodes)])
        if plan is not None:
            plan._check("PassageTime", [0.0, 0.0, end], problem.dynamics.size)
            plan._check_batch(batch)
            owner = plan._owners(systems, problem.initial.home)
        try:
            solution, misfit = solved(problem, plan, owner, Budget(), self._aim, None)
        except Runaway as runaway:
            raise runaway_error(runaway, plan is not None) from None
        assert solution.run.values is not None
        values, curve = solution.run.values, solution.run.curve
        if self._nodes is not None:
            values, curve, error = averaged(solution, self._nodes)
            solution, misfit = solution._replace(error=error), misfit.reshape(len(values), -1).any(-1)
        start, passed = values.clamp(max=1.0).unbind(-1)
        if anywhere(start > self._aim):
            raise ValueError("initial is at or past the limit, where the passage has no time. Start inside the walls.")
        if plan is not None and not vmapped() and misfit.any():
            warn_of_misfit()
        report = report_of(problem, solution, solution.run.size, self._aim)
        made = plan or plan_of(problem, solution, "PassageTime", batch, systems)
        return Incidence.of(curve, passed, is_steady(problem), misfit, report, made)

    def _warn_if_short(self, report: Report) -> None:
        if self._plan is None and not report.converged:
            message = (
                f"The estimated error of log_prob is {report.error:.2g} nats, over a tenth of rtol={10 * self._aim:g}. "
                "Accept a larger `rtol`, or give a shorter `horizon`."
            )
            warn(message)

    @torch.no_grad()
    def _time_to_a_wall(self, problem: Problem) -> float:
        """When two deviations of the noise at the start, or the drift there, first reach a wall; the latest."""
        x = problem.centre.detach()
        drift, noise = problem.dynamics.coefficients(problem.t0, x)
        t = 2 ** torch.arange(-50.0, 50, dtype=x.dtype, device=x.device)[:, None, None]
        axes = 2 * quick_factor(noise).mT.expand(len(x), 1, -1, -1) * t.sqrt()
        points = x.unsqueeze(1) + torch.cat([axes, -axes, drift.unsqueeze(1) * t], 2)
        reached = (problem.shown(problem.t0, points).amin(-1) <= 0).any(-1)
        if reached.any(-1).all():
            return float(t.flatten()[reached.long().argmax(-1)].max())
        try:
            return natural_span(self._problem(EVER))
        except DivergenceError:
            raise ValueError("No wall is in reach of initial, so a `horizon` is needed.") from None
