"""A filter that takes one observation at a time."""

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._checks import broadcast
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference import known
from torchmeso._inference.batch import Observed, Together
from torchmeso._inference.cubature import Cubature
from torchmeso._inference.filtering import checked, named_runaway
from torchmeso._inference.simulation import simulate
from torchmeso._inference.values import as_observations, caller_depth
from torchmeso._linear import affine, exact, kalman
from torchmeso._linear.spread import Spread
from torchmeso._mixture import GaussianMixture, from_kernels
from torchmeso._mixture.reduction import reduce
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Timetable, rounding, series_name
from torchmeso._report import Report
from torchmeso._transport.cells import Lattice
from torchmeso._transport.observation import ImpossibleObservation
from torchmeso._transport.planner import solve
from torchmeso._transport.problem import Level, Problem, Refit, Runaway, Series, Unsuited, Want
from torchmeso._transport.resuming import Resumed, Stream
from torchmeso._transport.runs import displayed, plan_pinned
from torchmeso.errors import AccuracyWarning, ModelError
from torchmeso.laws._base import as_tensor

_SHARE = 0.2  # of `tol`, for one step: errors of either sign then add up to `tol` over some dozens of steps
_REHEARSED = 16  # of the model's times, for which a series is simulated to choose a lattice
_AUDIT = 256  # steps, after each of which pinned cells are compared with a fresh choice


class _Posterior(NamedTuple):
    log_evidence: Tensor  # (E,)
    kernels: Kernels  # (E, K, ...), in internal coordinates
    error: float | None


class Online:
    """What `StateSpaceModel.online` returns. It keeps the last posterior and no gradients, so it does not grow."""

    def __init__(
        self, observed: Observed, setting: Setting, params: Any, start: Tensor, row: tuple[int, ...], eps: float
    ) -> None:
        self._observed, self._setting, self._params, self._eps = observed, setting, params, eps
        self._time, self._count = start, 0  # a number, or one for each series
        self._batch, self._size = torch.Size(row[:-1]), row[-1]
        self._last: _Posterior | None = None
        self._steady: tuple[Problem, Rows] | None = None  # a step to copy, if nothing reads the time
        self._linear: tuple[float, kalman.LinearModel] | None = None  # with the gap that it is for
        self._spread: Spread | None = None
        self._may_be_linear = self._may_pin = True
        self._lattice: tuple[Level, Lattice, float] | None = None  # with its estimated error
        self._stream: Stream | None = None

    @torch.no_grad()
    def step(self, t: Any, y: Any) -> tuple[GaussianMixture, Tensor]:
        """Take in `y` `(*batch, m)`, seen at the time `t`. NaN marks what is missing.

        `t` is a number, or `(*batch,)` with NaN for the series that have nothing new. It must be later than the last
        step's; the first may be the model's `t0`. After an error the filter is as it was before the step.

        Returns:
            The state's law at `t` given all that has been seen, and log p(y | the earlier ones), `(*batch,)`.
        """
        time, y = self._read(t, y)
        problem, rows = self._problem(time, y)
        try:
            result = self._advance(problem)
        except Runaway as runaway:
            raise named_runaway(problem, runaway, False) from None
        if result.log_evidence.isneginf().any():
            raise ImpossibleObservation
        last = len(problem.times) - 1
        kernels = displayed(problem, {last: result.kernels}, self._observed.aim)[last]
        kernels = reduce(kernels, self._observed.budget.kernels or kernels.size)
        kernels, evidence = (
            Kernels(*(rows.scatter(part.unflatten(0, (problem.systems, -1))) for part in kernels)),
            rows.scatter(result.log_evidence.reshape(problem.systems, -1)),
        )
        self._time, self._count, self._batch, self._last = time, self._count + 1, y.shape[:-2], result
        met = result.error is None or result.error <= self._observed.aim
        if not met:
            message = f"The estimated error of this step is {result.error:.2g} nats, over tol={self._observed.aim:g}."
            warnings.warn(f"{message} Raise `kernels`, or accept a larger `tol`.", AccuracyWarning, caller_depth())
        report = Report(problem.dynamics.runs, kernels.size, result.error, 0.0, met)
        mixture = from_kernels(kernels, report=report, dtype=self._setting.dtype)
        return mixture, evidence.to(self._setting.dtype)  # type: ignore[return-value]

    def _read(self, t: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Each series' time, and its row `(*batch, 1, m)`."""
        time, y, last = as_tensor(t).to(self._time), as_observations(y, self._time), self._time
        time, y = time.reshape(()) if time.numel() == 1 else time, y.reshape(y.shape or (1,))
        if y.shape[-1] != self._size:
            raise ValueError(f"y must have the shape (*batch, {self._size}) of one row, but has {tuple(y.shape)}.")
        batch = broadcast(y=y.shape[:-1], t=time.shape, model=self._batch)
        if self._last is not None and batch != self._batch:
            raise ValueError(
                f"The batch was {tuple(self._batch)} at the first step, and cannot grow to {tuple(batch)}."
            )
        idle = time.isnan() & y.isnan().all(-1) & bool(time.ndim)
        if self._last is None:
            time = torch.where((time - last).abs() <= max(self._eps, rounding(t)) * last.abs() / 2, last, time)
        legal = idle | (time.isfinite() & (time >= last if self._last is None else time > last))
        if not legal.all():
            place = (~legal).nonzero()[0].tolist()
            now, before = (part.expand(legal.shape)[tuple(place)] for part in (time, last))
            raise ValueError(
                f"In {series_name(place)}, t = {now:.10g}, but it must be finite and follow {before:.10g}. In a batch "
                "of times, NaN in both t and y leaves a series as it is."
            )
        return torch.where(time.isnan(), last, time) if time.ndim else time, y.expand(*batch, -1).unsqueeze(-2)

    def _problem(self, time: Tensor, y: Tensor) -> tuple[Problem, Rows]:
        observed, setting = self._observed, self._setting
        if time.ndim or self._time.ndim:
            own = Timetable(setting, time.unsqueeze(-1), self._time, self._params, self._eps)
            if not own.shares_a_clock(observed.observe):
                raise ValueError(
                    "The series have their own times, but a function reads t, or the solver has options. Make one "
                    "model, and one online filter, for each series."
                )
            clock, setting = own.on_clock()
            problem, rows = Together(observed, setting, clock.t0, clock.times, None, clock).problem(y, Want.DENSITIES)
            return dataclasses.replace(problem, hidden=len(clock.times) - 1), rows
        t0, t = float(self._time), float(time)
        if self._steady is None:
            problem, rows = Together(observed, setting, t0, [t], None).problem(y, Want.DENSITIES)
            self._steady = (problem, rows) if t > t0 and problem.steady_system else None
            return problem, rows
        problem, rows = copy.copy(self._steady[0]), self._steady[1]  # with what it has learnt of its functions
        assert problem.series is not None
        series = Series(problem.series.observe, rows.gather(y[..., 0, :]).unsqueeze(2), problem.series.noise)
        vars(problem).update(t0=t0, times=[t], series=series, seen=[True])
        vars(problem).pop("unshared", None)
        return problem, rows

    def _resumed(self, problem: Problem) -> Problem:
        return problem if self._last is None else Resumed.at(problem, self._last.kernels)

    def _advance(self, problem: Problem) -> _Posterior:
        if self._may_be_linear:
            with contextlib.suppress(Unsuited):
                return self._exactly(problem)
            self._may_be_linear = False
        if known.is_known(problem):
            problem = self._resumed(problem).unshared
            total, states = known.followed(problem)
            return _Posterior(total, known.points(states[:, -1]), 0.0)
        if self._observed.classic is not None:
            total, rows, _ = Cubature(self._resumed(problem).unshared, self._observed.classic).run()
            return _Posterior(total, rows[-1], None)
        pinned = self._pinned(problem) if problem.knots is None and problem.horizon else None
        if pinned is not None and (self._count + 1) % _AUDIT:
            return pinned
        stream, self._stream = self._stream, None
        alone = self._alone(problem)
        if pinned is None:
            return alone
        if (pinned.log_evidence - alone.log_evidence).abs().max() > self._observed.aim:
            self._lattice = None
            return alone
        self._stream = stream
        return pinned

    def _alone(self, problem: Problem) -> _Posterior:
        """The step as a series of its own, with its own estimate of the error."""
        # A lattice for a single gap is finer than need be, which only a line can afford.
        pinnable = problem.dynamics.size == 1 and problem.knots is None and self._lattice is not None
        problem = dataclasses.replace(self._resumed(problem), pinnable=pinnable)
        solution = checked(solve(problem, self._observed.budget, _SHARE * self._observed.aim, False))
        values, end = solution.run.values, solution.run.end
        assert values is not None
        return _Posterior(
            values.sum(-1), end if isinstance(end, Kernels) else Stream(end).kernels_now(), float(solution.error.max())
        )

    def _pinned(self, problem: Problem) -> _Posterior | None:
        """None where the lattice does not suit this step: the gap is too short, or y too sharp or too far out."""
        if self._may_pin:
            self._lattice, self._may_pin = self._rehearsed(problem), False
        stream, self._stream = self._stream, None
        if self._lattice is None:
            return None
        level, lattice, error = self._lattice
        try:
            if stream is None:
                most = 4 * len(lattice.cells) + 256
                resumed = self._resumed(dataclasses.replace(problem, hidden=1))
                run = plan_pinned(resumed, level, lattice, most, lambda t: None)
                stream = Stream(run.end)
            else:
                stream.step(problem)
            evidence = stream.evidence()
        except Refit:
            return None
        except Unsuited:
            self._lattice = None
            return None
        self._stream = stream
        return _Posterior(evidence, stream.kernels_now(), error)

    def _rehearsed(self, step: Problem) -> tuple[Level, Lattice, float] | None:
        """The lattice that suits a simulated series: at the model's first times, or at more steps like this one."""
        observed, setting = self._observed, self._setting
        times = setting.times[:_REHEARSED].tolist()
        if len(times) < _REHEARSED and step.steady_system and step.steady_weighing:
            times = [times[0] + i * step.horizon for i in range(_REHEARSED)]
        blank = setting.times.new_zeros(len(times), self._size)
        problem = Together(observed, setting, min(step.t0, times[0]), times, None).problem(blank, Want.LIKELIHOOD)[0]
        assert problem.series is not None
        with contextlib.suppress(ModelError, Runaway), _seeded(blank.device):
            problem = dataclasses.replace(problem, series=problem.series._replace(y=simulate(problem)))
            solution = solve(problem, observed.budget, 2 * _SHARE * observed.aim, False)
            (level, _, lattice, *_), error = solution.run.route, float(solution.error.max())
            return (level, lattice, error) if lattice is not None and error <= observed.aim else None
        return None

    def _exactly(self, problem: Problem) -> _Posterior:
        """The functions are read once if they can be, and confirmed to be affine at every step."""
        gap = problem.horizon if self._steady and problem.knots is None and problem.steady_weighing else math.nan
        if problem.knots is None:
            problem = problem.unshared
        else:  # the recursion takes the real rates
            knots = problem.knots.flatten(0, 1).unsqueeze(1)
            problem = dataclasses.replace(dataclasses.replace(problem, knots=None).unshared, knots=knots)
        if self._linear is None or not (math.isclose(gap, self._linear[0], rel_tol=1e-12) and self._last):
            self._linear = gap, affine.read(self._resumed(problem))
        model = self._linear[1]
        assert problem.series is not None
        model = model._replace(start=self._last.kernels) if self._last else model
        if self._observed.classic is not None and model.start.size > 1:
            raise Unsuited
        each, spread = affine.for_each_series(model, problem), self._spread or Spread.of(model.start.covariance)
        if self._spread is None and not diagonal(factor(each.observation.noise)).all():
            spread = spread._replace(rounding=0 * spread.rest)
        run = kalman.kalman(each, problem.series.y[:, 0], spread)
        affine.confirm(problem, model, run)
        total = exact.judged(run).increments.sum(-1)
        if total.isfinite().all():
            last = kalman.last_of(run.spread)
            self._spread = last._replace(rounding=None) if spread.rounding is None else last
        return _Posterior(total, Kernels(*(part[:, -1] for part in run.filtered)), 0.0)


@contextlib.contextmanager
def _seeded(device: torch.device) -> Iterator[None]:
    """The same draws each time, and the user's random state as it was."""
    module = torch.get_device_module(device)
    own = [device] if hasattr(module, "get_rng_state") else []  # the CPU's state is always kept
    with torch.random.fork_rng(own, device_type=device.type):
        torch.default_generator.manual_seed(0)
        if own:
            module.set_rng_state(torch.Generator(device).manual_seed(0).get_state(), device)
        yield
