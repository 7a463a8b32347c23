"""What the Kalman filter and the transport engine keep between the steps of an online filter, to save time."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.batch import SeriesBatch
from torchmeso._inference.filtering import require_defined
from torchmeso._inference.observed import Observed
from torchmeso._inference.simulation import simulate
from torchmeso._linear import affine, exact, kalman
from torchmeso._linear.covariance import SplitCovariance
from torchmeso._propagation.cohorts import Cohort
from torchmeso._propagation.setting import Setting
from torchmeso._transport.pinned.cells import Lattice
from torchmeso._transport.planner import solve
from torchmeso._transport.problem import Level, Problem, Refit, Runaway, Unsuited
from torchmeso._transport.resuming import Resumed, Stream
from torchmeso._transport.runs import plan_pinned
from torchmeso.errors import ModelError

_SHARE = 0.2  # of `tol`, for one step: errors of either sign then add up to `tol` over some dozens of steps
_SIMULATED = 16  # of the model's times, for which a series is simulated to choose a lattice
_AUDIT = 256  # steps, after each of which pinned cells are compared with a fresh choice


class Posterior(NamedTuple):
    log_evidence: Tensor  # (E,)
    kernels: Kernels  # (E, K, ...), in internal coordinates
    error: float | None
    split: SplitCovariance | None = None  # the Kalman filter's covariances, with all their digits


def resumed(problem: Problem, last: Posterior | None) -> Problem:
    return problem if last is None else Resumed.at(problem, last.kernels)


class KalmanStream:
    """The matrices are read once for gaps of one length, and the functions confirmed to be affine at every step."""

    def __init__(self, observed: Observed) -> None:
        self._one_gaussian = observed.classic is not None
        self._read: tuple[float, kalman.LinearModel] | None = None  # with the gap that it is for

    def step(self, problem: Problem, last: Posterior | None) -> Posterior:
        steady = problem.knots is None and problem.steady_system and problem.steady_weighing
        gap, knots = problem.horizon if steady else math.nan, problem.knots
        if knots is None:
            problem = problem.unshared
        else:  # the recursion takes the real rates
            alone = dataclasses.replace(problem, knots=None).unshared
            problem = dataclasses.replace(alone, knots=knots.flatten(0, 1).unsqueeze(1))
        if last is None or self._read is None or not math.isclose(gap, self._read[0], rel_tol=1e-12):
            self._read = gap, affine.read(resumed(problem, last))
        model = self._read[1] if last is None else self._read[1]._replace(start=last.kernels)
        if self._one_gaussian and model.start.size > 1:
            raise Unsuited
        each = affine.for_each_series(model, problem)
        start = last.split if last is not None and last.split is not None else _first_covariance(each)
        run = exact.confirmed_pass(problem, model, each, start)
        split = run.covariance.at(-1)
        split = split._replace(rounding=None) if start.rounding is None else split
        return Posterior(run.increments.sum(-1), Kernels(*(part[:, -1] for part in run.filtered)), 0.0, split)


def _first_covariance(model: kalman.LinearModel) -> SplitCovariance:
    """With exact observations, rounding is followed from the start: a single step cannot tell it from a variance."""
    start = SplitCovariance.of(model.start.covariance)
    return start if diagonal(factor(model.observation.noise)).all() else start.with_rounding()


class TransportStream:
    """Steps go on from the same pinned cells as long as those suit, and are otherwise solved on their own."""

    def __init__(self, observed: Observed, setting: Setting) -> None:
        self._observed, self._setting, self._steps, self._may_pin = observed, setting, 0, True
        self._lattice: tuple[Level, Lattice, float] | None = None  # with its estimated error
        self._stream: Stream | None = None  # only while its weights are those of the last posterior

    def step(self, problem: Problem, last: Posterior | None) -> Posterior:
        stream, self._stream, self._steps = self._stream, None, self._steps + 1
        if problem.knots is not None or not problem.horizon:
            return self._alone(problem, last)
        if self._may_pin:
            self._lattice, self._may_pin = self._chosen_lattice(problem), False
        if (found := self._pinned(problem, last, stream)) is None:
            return self._alone(problem, last)
        pinned, stream = found
        if self._steps % _AUDIT == 0:
            alone = self._alone(problem, last)
            if (pinned.log_evidence - alone.log_evidence).abs().max() > self._observed.aim:
                self._lattice = None
                return alone
        self._stream = stream
        return pinned

    def _alone(self, problem: Problem, last: Posterior | None) -> Posterior:
        """The step as a series of its own, with its own estimate of the error."""
        # A lattice for a single gap is finer than need be, which only a line can afford.
        pinnable = problem.dynamics.size == 1 and problem.knots is None and self._lattice is not None
        problem = dataclasses.replace(resumed(problem, last), pinnable=pinnable)
        solution = solve(problem, self._observed.budget, _SHARE * self._observed.aim, False)
        require_defined(solution)
        values, end = solution.run.values, solution.run.end
        assert values is not None
        kernels = end if isinstance(end, Kernels) else Stream(end).kernels_now()
        return Posterior(values.sum(-1), kernels, float(solution.error.max()))

    def _pinned(
        self, problem: Problem, last: Posterior | None, stream: Stream | None
    ) -> tuple[Posterior, Stream] | None:
        """None where the lattice does not suit this step: the gap is too short, or y too sharp or too far out."""
        if self._lattice is None:
            return None
        level, lattice, error = self._lattice
        try:
            if stream is None:
                start, most = resumed(dataclasses.replace(problem, hidden=1), last), 4 * len(lattice.cells) + 256
                stream = Stream(plan_pinned(start, level, lattice, most, lambda t: None).end)
            else:
                stream.step(problem)
            evidence = stream.evidence()
        except Refit:
            return None
        except Unsuited:
            self._lattice = None
            return None
        return Posterior(evidence, stream.kernels_now(), error), stream

    def _chosen_lattice(self, step: Problem) -> tuple[Level, Lattice, float] | None:
        """The lattice that suits a simulated series: at the model's first times, or at more steps like this one."""
        assert step.series is not None
        observed, times = self._observed, self._setting.times[:_SIMULATED].tolist()
        if len(times) < _SIMULATED and step.steady_system and step.steady_weighing:
            times = [times[0] + i * step.horizon for i in range(_SIMULATED)]
        blank = step.series.y.new_zeros(len(times), step.series.y.shape[-1])
        problem = SeriesBatch(observed, Cohort(self._setting, min(step.t0, times[0]), times), blank).problem
        assert problem.series is not None
        with contextlib.suppress(ModelError, Runaway), _seeded(blank.device):
            problem = dataclasses.replace(problem, series=problem.series._replace(y=simulate(problem)))
            solution = solve(problem, observed.budget, 2 * _SHARE * observed.aim, False)
            route, error = solution.run.route, float(solution.error.max())
            if route.lattice is not None and error <= observed.aim:
                return route.level, route.lattice, error
        return None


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
