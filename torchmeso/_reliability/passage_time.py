"""When a system first reaches a limit, and through which of its columns, as a distribution."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._checks import check_positive
from torchmeso._gaussian.factor import quick_factor
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget, percent
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.noisy import flat_problem
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.incidence import NEGLIGIBLE, Incidence, at_nodes, averaged, quadrature_nodes
from torchmeso._reliability.verbs import checked_limit, require_function
from torchmeso._report import Report
from torchmeso._systems.definitions import SDE
from torchmeso._systems.signals import Driven
from torchmeso._transport.divergence import runaway_error
from torchmeso._transport.pilot import EVER, natural_span
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Runaway, Want
from torchmeso._transport.schedule import is_steady
from torchmeso._transport.verbs import plan_of, report_of, require_plan, solved, spoiled, warn_of_misfit
from torchmeso.errors import AccuracyWarning, DivergenceError

_FIRST_END = 32  # times the time in which noise and drift reach a wall; by then a decay is mostly exponential
_LONGER, _TRIES = 8, 5
_TABLE = 32  # points between two of the curve's times, for drawing


class PassageTime(TorchDistribution):
    """The law of `(time, wall)`: when `limit` is first at or below zero, and the index of the column that is.

    A value is `(..., 2)`. The wall −1 marks a censored time, by which none had been reached. `log_prob` is
    deterministic and differentiable, and is good to a tenth of `rtol` in nats where the density is over 1e-4 of its
    peak. A batch of starts or parameters is one computation, made when it is first needed.

    Args:
        system: A `tm.SDE`.
        initial: The law of the state at time 0, or a fixed tensor `(*batch, d)`.
        limit: Gives `(n,)` or `(n, k)`, and is called like the system's functions.
        params: As for `propagate`.
        horizon: The time at which draws are censored. It is needed where a passage may never come, or its time has a
            heavy tail.
        rtol: The relative error to stay within.
        method: The `plan` of an earlier one, which makes `log_prob` smooth in the parameters.
        validate_args: As in torch. Values are checked in any case.

    Example:
        >>> evidence = tm.SDE(lambda t, x: torch.ones_like(x), torch.ones(1, 1))
        >>> decision = tm.PassageTime(evidence, torch.tensor([0.6]), lambda t, x: torch.cat([x, 1.5 - x], -1))
        >>> decision.probabilities.round(decimals=3)
        tensor([0.2650, 0.7350])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(
        self,
        system: Any,
        initial: Any,
        limit: Callable[..., Tensor],
        *,
        params: Any = None,
        horizon: float | None = None,
        rtol: float = 0.02,
        method: Plan | Adaptive | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_function(limit, "(system, initial, limit)")
        if not isinstance(method, Plan | Adaptive | None):
            raise TypeError(f"method must be tm.Adaptive() or an earlier PassageTime's plan, but got {method!r}.")
        self.horizon = None if horizon is None else check_positive(horizon, "horizon")
        self._setting = Setting(system, initial, [0.0, self.horizon or 1.0], params, None)
        if not isinstance(self._setting.system, SDE):
            raise TypeError("system must be a tm.SDE. For an ODE or a Map, use tm.first_passage.")
        self._limit, self._aim = limit, check_positive(rtol, "rtol") / 10
        self._plan = method if isinstance(method, Plan) else None
        params, like = self._setting.params, self._setting.times
        few = params is not None and 0 < params.dim <= 2 and params.smooth and not isinstance(params, Driven)
        self._nodes = quadrature_nodes(params.dim, like) if params and few else None
        self._cache: list[tuple[Incidence, bool]] = []  # which expanded copies share
        super().__init__(self._setting.inputs.batch_shape, torch.Size([2]), validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PassageTime":
        """The same law with a larger batch."""
        if torch.broadcast_shapes(tuple(batch_shape), self.batch_shape) != tuple(batch_shape):
            raise ValueError(f"batch_shape {tuple(batch_shape)} does not contain {tuple(self.batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def plan(self) -> Plan:
        """The choices that were made, to pass as `method` at other parameters."""
        return self._solution().plan

    @property
    def report(self) -> Report:
        """The cost. Its `error` is that of `log_prob`, in nats."""
        return self._solution().report

    @property
    def probabilities(self) -> Tensor:
        """`(*batch, k)`: of reaching each wall first, by `horizon` if there is one."""
        if self.horizon is not None:
            return self.incidence([self.horizon])[..., 0, :]
        found = self._whole("probabilities")
        return self._shaped(found.pieces().sum(1) + found.tail, found)

    @property
    def mean_time(self) -> Tensor:
        """`(*batch,)`: the mean time of a draw, which `horizon` censors if there is one."""
        found = self._solution() if self.horizon is not None else self._whole("mean_time", certain=True)
        if self.horizon is not None:
            grid = torch.minimum(found.edges, found.edges.new_tensor(self.horizon))[None]
            left = found.around(grid[:, -1:])[1][:, 0]
            return self._shaped(found.integral(grid[:, :-1], grid[:, 1:], 1).sum((1, 2)) + self.horizon * left, found)
        # A slope of log f is less exact than a ratio of f to what has survived.
        wait = found.survival / (found.tail * found.rate).sum(-1)
        wait = torch.where(found.survival > NEGLIGIBLE, wait, 1 / found.rate.amin(-1))
        return self._shaped(found.pieces(1).sum((1, 2)) + found.survival * (found.end + wait), found)

    def incidence(self, t: Any) -> Tensor:
        """`(*batch, T, k)`: the probability of having reached each wall first, by each of the times `(T,)`."""
        t = self._read(t, "t")
        if t.ndim != 1:
            raise ValueError(f"t must be times with shape (T,), but has shape {tuple(t.shape)}.")
        found = self._solution(t)
        return self._shaped(found.around(t.unsqueeze(0))[0], found)

    def log_prob(self, value: Any) -> Tensor:
        """The log-density of passage at each time through each wall; for the wall −1, the log-probability of none."""
        value = self._read(value, "value")
        if value.shape[-1:] != (2,):
            raise ValueError(f"value must have shape (..., 2), a time and a wall, but has shape {tuple(value.shape)}.")
        found, shape = self._solution(value[..., 0]), torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        rows, walls = Rows(value.shape[:-1], self._setting.inputs.batch_shape), found.curve.values.shape[-1]
        t, wall = rows.gather(value).unbind(-1)
        if anywhere((wall != wall.round()) | (wall < -1) | (wall >= walls)):
            raise ValueError(f"value[..., 1] must be a column of limit, from 0 to {walls - 1}, or −1 if censored.")
        positive = torch.where(t > 0, t, found.end)
        log = found.log_density(positive).gather(-1, wall.long().clamp(min=0).unsqueeze(-1))[..., 0]
        if anywhere(wall < 0):
            log = torch.where(wall < 0, found.around(positive)[1].clamp(1e-300, 1.0).log(), log)
        log = spoiled(log.masked_fill(t <= 0, -math.inf), found.misfit)
        return rows.scatter(log).expand(shape).to(self._setting.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws `(*sample_shape, *batch, 2)`, from the global random state."""
        found = self._solution() if self.horizon is not None else self._whole("sample", certain=True)
        rows, like = Rows((*sample_shape, *self.batch_shape), self._setting.inputs.batch_shape), found.edges
        shares = torch.arange(_TABLE, dtype=like.dtype, device=like.device) / _TABLE
        grid = torch.cat([like[:-1, None].lerp(like[1:, None], shares).flatten(), like[-1:]])
        passed = found.integral(grid[None, :-1], grid[None, 1:]).sum(-1).cumsum(-1)
        passed = torch.cat([0 * passed[:, :1], passed], -1)
        level = torch.rand(rows.mixtures, rows.points, dtype=like.dtype, device=like.device)
        piece = (torch.searchsorted(passed, level, right=True) - 1).clamp(0, len(grid) - 2)
        low, high = passed.gather(1, piece), passed.gather(1, piece + 1)
        t = grid[piece].lerp(grid[piece + 1], ((level - low) / (high - low)).nan_to_num(0.5).clamp(1e-9, 1))
        late = found.end + torch.empty_like(level).exponential_() / found.rate.amin(-1, keepdim=True)
        t = torch.where(level > passed[:, -1:], late, t)
        wall = (found.log_density(t).softmax(-1).cumsum(-1)[..., :-1] < torch.rand_like(t).unsqueeze(-1)).sum(-1)
        if self.horizon is not None:
            t, wall = t.clamp(max=self.horizon), wall.masked_fill(t > self.horizon, -1)
        return rows.scatter(torch.stack([t, wall.to(t)], -1)).to(self._setting.dtype)

    def __repr__(self) -> str:
        return f"PassageTime(batch_shape={tuple(self.batch_shape)}, horizon={self.horizon})"

    def _read(self, values: Any, name: str) -> Tensor:
        like = self._setting.times
        values = values.to(like) if isinstance(values, Tensor) else like.new_tensor(values)
        if anywhere(~values.isfinite()):
            raise ValueError(f"{name} must be finite. Give a trial that has no response its last time and the wall −1.")
        return values

    def _shaped(self, flat: Tensor, found: Incidence) -> Tensor:
        own = spoiled(flat, found.misfit).reshape((*self._setting.inputs.batch_shape, *flat.shape[1:]))
        return own.expand((*self.batch_shape, *flat.shape[1:])).to(self._setting.dtype)

    def _whole(self, member: str, certain: bool = False) -> Incidence:
        found = self._solution()
        if not self._cache[0][1] or (certain and anywhere(found.never > 0)):
            raise ValueError(
                f"{member} needs a `horizon`: about {percent(float(found.survival.detach().max()))} of the paths "
                f"have not passed by t = {float(found.end):.3g}, and may never do so, or only much later."
            )
        return found

    def _solution(self, t: Tensor | None = None) -> Incidence:
        """One that serves the times `t`. It keeps its gradients, whatever asks for it first."""
        if not self._cache:
            with torch.enable_grad():
                self._cache.append(self._first())
        found, settled = self._cache[-1]
        if t is None or settled or not anywhere(t > found.end * (1 + 1e-6)):
            return self._cache[0][0] if t is None else found
        if self._plan is not None:
            raise ValueError(
                f"method is a plan for times up to {float(found.end):.6g}, but later ones are asked for. Make the plan "
                "with a `horizon` that covers them."
            )
        with torch.enable_grad():
            self._cache.append(self._solve(float(t.detach().max())))
        return self._cache[-1][0]

    def _first(self) -> tuple[Incidence, bool]:
        if self._plan is not None and self._plan._verb == "PassageTime":
            return self._solve(max(self._plan._times[-1], self.horizon or 0.0))
        if self._plan is not None or self.horizon is not None:
            return self._solve(self.horizon or 1.0)
        require_plan()
        problem = self._problem(1.0)
        end = _FIRST_END / (1 if is_steady(problem) else 4) * _time_to_a_wall(problem, lambda: self._problem(EVER))
        for left in reversed(range(_TRIES)):
            found, settled = self._solve(end, quiet=True)
            if settled or not left:
                break
            wait = (3 * found.survival / NEGLIGIBLE).log() / found.curve.decay.clamp(min=0).amin(-1)
            end = min(_LONGER * end, end + max(end / 4, float(wait.detach().nan_to_num(0.0).max())))
        _warn_if_short(found.report, self._aim)
        return found, settled

    def _problem(self, end: float) -> Problem:
        noisy = self._setting.noisy(checked_limit(self._limit))
        noisy = noisy if self._nodes is None else at_nodes(noisy, self._nodes)
        return replace(flat_problem(replace(noisy, times=noisy.times.new_tensor([0.0, end])), Want.PASSAGE), timed=True)

    def _solve(self, end: float, quiet: bool = False) -> tuple[Incidence, bool]:
        """The solution up to `end`, and whether the rest is negligible or an exponential decay."""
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
        report = report_of(problem, solution, solution.run.size, self._aim)
        made = plan or plan_of(problem, solution, "PassageTime", batch, systems)
        found = Incidence(curve, 0 * passed[:, None, None], 1 - passed, misfit, report, made)
        scale = (passed.clamp(min=1e-100) / found.pieces().sum((1, 2)).clamp(min=1e-100)).log()
        found = found._replace(scale=scale[:, None, None])
        if plan is not None and not vmapped() and misfit.any():
            warn_of_misfit(5)
        elif plan is None and not quiet:
            _warn_if_short(report, self._aim)
        with torch.no_grad():
            tail = (found.tail * found.rate / found.curve.decay).nan_to_num(0.0).clamp(min=0).sum(-1)
            rising = ((found.curve.decay <= 0) & (found.tail * found.rate * end > 1e-100)).any(-1)
            decayed = ((tail - found.survival).abs() < 0.005 * found.survival) | ((tail < NEGLIGIBLE / 10) & ~rising)
            settled = (found.survival < NEGLIGIBLE) | (decayed & is_steady(problem))
        return found, not anywhere(~settled)


def _warn_if_short(report: Report, aim: float) -> None:
    if not report.converged:
        message = f"The estimated error of log_prob is {report.error:.2g} nats, over a tenth of rtol={10 * aim:g}."
        warnings.warn(f"{message} Accept a larger `rtol`, or give a shorter `horizon`.", AccuracyWarning, stacklevel=5)


@torch.no_grad()
def _time_to_a_wall(problem: Problem, endless: Callable[[], Problem]) -> float:
    """When two deviations of the noise at the start, or the drift there, first reach a wall; the latest."""
    x = problem.centre.detach()
    drift, noise = problem.dynamics.coefficients(problem.t0, x)
    t = 2 ** torch.arange(-50.0, 50, dtype=x.dtype, device=x.device)[:, None, None]
    axes = 2 * quick_factor(noise).mT.expand(len(x), 1, -1, -1) * t.sqrt()
    looks = x.unsqueeze(1) + torch.cat([axes, -axes, drift.unsqueeze(1) * t], 2)
    reached = (problem.shown(problem.t0, looks).amin(-1) <= 0).any(-1)
    if reached.any(-1).all():
        return float(t.flatten()[reached.long().argmax(-1)].max())
    try:
        return natural_span(endless())
    except DivergenceError:
        raise ValueError("No wall is in reach of initial, so a `horizon` is needed.") from None
