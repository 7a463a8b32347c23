"""A batch of series in the user's shapes: laid out as one problem for the engine, or as one for each set of times."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._classic import Classic
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.filtering import Filtered, Means, filtered
from torchmeso._inference.paths import draw_paths
from torchmeso._inference.positivity import keep_positive
from torchmeso._inference.simulation import simulate
from torchmeso._inference.update import DEFAULT_NATS
from torchmeso._inference.values import caller_depth, watching_the_cut
from torchmeso._methods.base import Budget
from torchmeso._mixture.reduction import reduce
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.common import Responses
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Group, Groups, Plans, Timetable, series_name
from torchmeso._report import Report, combined
from torchmeso._systems.clock import Clock
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.observation import Prediction
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Series, Want
from torchmeso._transport.verbs import plan_of, report_of, warn_of_misfit
from torchmeso.errors import AccuracyWarning, ModelError

R = TypeVar("R")


class Observed(NamedTuple):
    """What a model has besides its system and its times."""

    observe: Callable[..., Prediction]
    noise: Tensor | None  # (*batch, m, m)
    budget: Budget
    classic: Classic | None  # for the cubature filter

    @property
    def aim(self) -> float:
        return self.budget.tol or DEFAULT_NATS


class Marginals(NamedTuple):
    kernels: Kernels  # (*batch, T, K, ...)
    scalar: bool
    report: Report


@dataclasses.dataclass
class Together:
    """Series at the same times, which may be those of a `clock`. Results have the batch that varies, and no more."""

    observed: Observed
    setting: Setting
    t0: float
    times: list[float]
    plan: Plan | None
    clock: Clock | None = None
    group: Group | None = None  # of a larger batch
    outgrown: bool = False  # whether the series have more rows than the plan that was given

    def __post_init__(self) -> None:
        plan, setting = self.plan, self.setting
        if plan is not None:
            outgrown = self.clock is not None and len(self.times) >= len(plan._times) and plan._times[:1] == [self.t0]
            size = setting.initial.size + (0 if setting.params is None else setting.params.dim)
            plan._check(self._verb, plan._times if outgrown else [self.t0, *self.times], size)
            if outgrown:
                self.plan, self.outgrown = None, bool(plan._routes)

    @property
    def _verb(self) -> str:
        return "StateSpaceModel" if self.clock is None else "StateSpaceModel with own times"

    def log_prob(self, y: Tensor) -> Tensor:
        problem, rows = self.problem(y, Want.LIKELIHOOD)
        result = self.solve(problem, rows)
        total = result.log_likelihood
        if result.failure is not None:
            warnings.warn(f"log_prob is -inf. {result.failure}", AccuracyWarning, stacklevel=caller_depth())
            total = _minus_infinity(problem).index_put((result.elements,), total)
        return rows.scatter(total.reshape(problem.systems, -1))

    def sample(self, blank: Tensor) -> Tensor:
        problem, rows = self.problem(blank, Want.LIKELIHOOD)
        with self._noting_the_clock():
            drawn = simulate(problem if self.clock is None else problem.unshared)
        drawn = rows.scatter(drawn.reshape(problem.systems, problem.copies, *drawn.shape[2:]))
        return drawn if self.clock is None else self.clock.picked(drawn, 1)

    def marginals(self, y: Tensor, want: Want, output: Callable[..., Tensor] | None, last: int = 0) -> Marginals:
        """At all times, or only at the `last` ones."""
        responses, (problem, rows) = Responses("output"), self.problem(y, want)
        hidden = len(self.times) - last if last and self.clock is None else 0
        problem = dataclasses.replace(problem, output=responses.of(output), hidden=hidden)
        result = self.solve(problem, rows)
        if result.failure is not None:
            raise result.failure
        assert result.kernels is not None
        kernels = reduce(result.kernels, self.observed.budget.kernels or result.kernels.size)
        kernels = Kernels(*(rows.scatter(part.unflatten(0, (problem.systems, -1))) for part in kernels))
        if self.clock is not None:
            kernels = self.clock.picked_kernels(kernels, slice(-last, None))
        if result.solution is None:
            error = None if self.observed.classic else 0.0
            return Marginals(kernels, responses.scalar, Report(problem.dynamics.runs, kernels.size, error))
        report = report_of(problem, result.solution, kernels.size, self.observed.aim)
        return Marginals(kernels, responses.scalar, report)

    @torch.no_grad()
    def paths(self, y: Tensor, count: int) -> Tensor:
        """`(*batch, T, count, d)`."""
        problem, rows = self.problem(y, Want.SMOOTHED)
        problem = dataclasses.replace(problem, pinnable=False)  # pinned cells would give paths on their lattice
        result = self.solve(problem, rows)
        if result.failure is not None:
            raise result.failure
        means = Means(self.observed.budget, self.observed.aim, None, self.observed.classic)
        drawn = rows.scatter(draw_paths(problem, means, result, count).unflatten(0, (problem.systems, -1)))
        return drawn if self.clock is None else self.clock.picked(drawn, 2)

    @torch.no_grad()
    def planned(self, y: Tensor) -> Plan:
        problem, rows = self.problem(y, Want.LIKELIHOOD)
        result = self.solve(problem, rows, planning=True)
        if result.failure is not None:
            raise result.failure
        systems = self.setting.inputs.batch_shape
        batch = rows.shape if self.clock is None else systems  # minibatches may differ in size
        if result.solution is None:
            return Plan(batch, 0.0, [self.t0, *self.times], problem.dynamics.size, self._verb)
        return plan_of(problem, result.solution, self._verb, batch, systems)

    def problem(self, y: Tensor, want: Want) -> tuple[Problem, Rows]:
        """The batch as systems and their series, and its order."""
        setting, noise, plan, clock = self.setting, self.observed.noise, self.plan, self.clock
        if plan is not None and vars(plan).get("_choices") is not None:  # as release 0.1.0 pickled it
            vars(plan).update(vars(dataclasses.replace(self, plan=None).planned(y)), _choices=None)
        y, systems = y if clock is None else clock.placed(y), setting.inputs.batch_shape
        batch = torch.broadcast_shapes(y.shape[:-2], systems, () if noise is None else noise.shape[:-2])
        if plan is not None:
            plan._check_batch(batch)
            systems = torch.broadcast_shapes(systems, plan._systems)
        rows = Rows(batch, systems)
        initial, params = (
            law and law.select(law.indices().expand(systems).flatten()) for law in (setting.initial, setting.params)
        )
        span = setting.times.new_tensor([self.t0, self.times[-1]])
        dynamics = Dynamics(setting.system, setting.initial.size, params, setting.dtype, span)
        assert initial is not None
        keep_positive(dynamics, initial, span)

        def sorted_(matrices: Tensor) -> Tensor:
            return rows.gather(matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])

        series = Series(
            watching_the_cut(self.observed.observe, y, noise, 1), sorted_(y), None if noise is None else sorted_(noise)
        )
        knots = None if clock is None else rows.gather(clock.knots.detach())
        return Problem.of(dynamics, initial, self.t0, self.times, want, setting.dt, None, series, knots=knots), rows

    def solve(self, problem: Problem, rows: Rows, planning: bool = False) -> Filtered:
        plan, aim = self.plan, self.observed.aim
        owner = None if plan is None else plan._owners(self.setting.inputs.batch_shape, problem.initial.home)
        with self._noting_the_clock():
            result = filtered(problem, Means(self.observed.budget, aim, plan, self.observed.classic, planning), owner)
        if vmapped():
            return result
        if result.failure is not None and (rows.shape or self.group):
            result.failure.args = (f"{result.failure} This is in {self._first_missing(result.elements, rows)}.",)
        if self.outgrown or result.misfit.any():
            warn_of_misfit(caller_depth())
        elif plan is None and result.solution is not None and not result.solution.error.max() <= aim:
            message = (
                f"The estimated error is {result.solution.error.max():.2g} nats, over tol={aim:g}. Raise "
                "`kernels`, accept a larger `tol`, or look for an observation far outside what the model predicts."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=caller_depth())
        return result

    def _first_missing(self, elements: Tensor, rows: Rows) -> str:
        failed = elements.new_ones(rows.shape.numel()).index_fill(0, elements, 0)
        place = rows.scatter(failed.reshape(rows.mixtures, -1)).nonzero()[0].tolist()
        if self.group is not None:
            flat = self.group.index[place.pop() if place else 0]
            place += [int(i) for i in np.unravel_index(int(flat), self.group.tail)]
        return series_name(place) + " and others" * bool(failed.sum() > 1)

    @contextlib.contextmanager
    def _noting_the_clock(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            if self.clock is not None:
                error.args = (f"{error} (The series have their own times, so t counts their rows here.)",)
            raise


@dataclasses.dataclass
class Apart:
    """Series with their own times, where a function reads t. Only those with equal times are solved together."""

    observed: Observed
    timetable: Timetable
    batch: torch.Size
    plan: Plan | None

    def log_prob(self, y: Tensor) -> Tensor:
        groups, parts = self._each(y, Together.log_prob)
        return groups.joined(parts, 0)

    def sample(self, blank: Tensor) -> Tensor:
        groups, parts = self._each(blank, Together.sample)
        return groups.joined([part[..., group.rows, :] for group, part in zip(groups, parts, strict=True)], 2)

    def marginals(self, y: Tensor, want: Want, output: Callable[..., Tensor] | None, last: int = 0) -> Marginals:
        groups, parts = self._each(y, lambda batch, own: batch.marginals(own, want, output))
        whole = groups.joined_kernels([part.kernels for part in parts])
        if last:
            whole = Kernels(*(part.narrow(-rank, -last, last) for rank, part in enumerate(whole, 2)))
        return Marginals(whole, parts[0].scalar, combined([part.report for part in parts]))

    def paths(self, y: Tensor, count: int) -> Tensor:
        groups, parts = self._each(y, lambda batch, own: batch.paths(own, count))
        return groups.joined([part[..., group.rows, :, :] for group, part in zip(groups, parts, strict=True)], 3)

    def planned(self, y: Tensor) -> Plan:
        return Plans.of(self._each(y, Together.planned)[1], torch.broadcast_shapes(y.shape[:-2], self.batch))

    def _each(self, y: Tensor, work: Callable[[Together, Tensor], R]) -> tuple[Groups, list[R]]:
        noise, batch = self.observed.noise, torch.broadcast_shapes(y.shape[:-2], self.batch, self.timetable.batch_shape)
        groups, parts = self.timetable.groups(batch), []
        for group in groups:
            setting, seen = group.setting, int(group.rows[y.shape[-2] - 1]) + 1
            observed = self.observed._replace(
                noise=noise if noise is None or noise.ndim == 2 else group.tensor(noise, 2)
            )
            times = setting.times.tolist()
            part = Together(observed, setting, group.t0, times, group.plan(self.plan, [group.t0, *times]), None, group)
            parts.append(work(part, group.tensor(y, 2)[..., :seen, :]))
        return groups, parts


def _minus_infinity(problem: Problem) -> Tensor:
    """−inf for each series, with a zero gradient, so that `backward` still works."""
    assert problem.series is not None
    dynamics, point, noise = problem.dynamics, problem.centre, problem.series.noise
    moved = dynamics.transition(problem.t0, point)[0] if dynamics.discrete else dynamics.drift(problem.t0, point)
    tie = moved.sum() if moved.isfinite().all() else point.sum()
    return ((tie if noise is None else tie + noise.sum()) * 0 - math.inf).repeat(problem.systems * problem.copies)
