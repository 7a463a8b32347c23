"""One unbatched problem, ready to be solved at any level."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_NOISY_DIMENSION, require_within
from torchmeso._methods import emulate
from torchmeso._methods.base import Budget
from torchmeso._methods.noisy import NoisyProblem, StartLaw
from torchmeso._methods.remesh.directions import Directions, find_directions
from torchmeso._methods.remesh.level import Level
from torchmeso._methods.remesh.march import March, Runaway
from torchmeso._mixture.reduction import reduce
from torchmeso._progress import progress_bar
from torchmeso._systems.fields import OutOfRuns

Result = TypeVar("Result")

_SCOUTING = Level(resolution=0.8, rank=0, kernels=8)
_SCOUTED_TIMES = 8
_START_KERNELS = 2000


@dataclass(frozen=True)
class Trial(Generic[Result]):
    level: Level
    result: Result
    resolution: float  # what the level's came to on average, where its kernels did not suffice
    windowed: bool
    unseen: float  # an error that trials share, so that comparing them does not show it
    lost: float
    kernels: int  # the most at any time
    runs: int
    work: float


class Solver(ABC, Generic[Result]):
    """Subclasses say what is read off the march, and how two such results are compared."""

    smooth = True  # whether the error can fall with a high power of the resolution
    whole_output = False  # whether the output needs windows even where it is linear

    def __init__(self, problem: NoisyProblem, budget: Budget, accuracy: float, progress: bool | None) -> None:
        self.problem, self.progress = problem, progress
        self.dynamics, self.times = problem.dynamics(), problem.times.tolist()
        what = "coordinates and random parameters of a system with noise"
        require_within(self.dynamics.size, MAX_NOISY_DIMENSION, what, "use a reduced model, or sample")
        self.dynamics.fields.most_runs = budget.runs or math.inf
        law = StartLaw(problem.initial, self.dynamics)
        start, self.start_error = law.gaussian, 0.0
        if start is None:
            kernels, report = emulate.approximate(
                law, Budget(min(budget.kernels or _START_KERNELS, _START_KERNELS), tol=accuracy / 2)
            )
            start, self.start_error = kernels.take(0), report.error or 0.0
        self.start = start.take(~start.log_weight.isneginf()).normalised()

    @abstractmethod
    def solve(self, march: March) -> Result:
        """`run` the march to its end, and read the result off it."""

    @abstractmethod
    def distance(self, first: Result, second: Result) -> float: ...

    def march(self, level: Level) -> March:
        return March(self.dynamics, self.start, self.times, level, self.directions, self.problem.dt)

    def shown(self, t: float, points: Tensor) -> Tensor:
        """What the problem reports, `(..., k)`."""
        return self.dynamics.call(self.problem.output, "output", t, points).reshape(*points.shape[:-1], -1)

    @property
    def shows_state(self) -> bool:
        """Whether what is reported is the kernels' own leading coordinates."""
        return self.problem.output is None and self.dynamics.fields.chart is None

    def trial(self, level: Level, most_work: float = math.inf) -> Trial[Result]:
        self._earlier_runs, self._most_work = self.dynamics.runs, most_work
        with progress_bar(self.times[-1] - self.times[0], f"Up to {level.kernels} kernels", self.progress) as self._bar:
            march = self.march(level)
            result = self.solve(march)
        return Trial(
            level,
            result,
            geometric_mean(march.resolutions or [level.resolution]),
            bool(march.resolutions),
            math.hypot(self.start_error, 0.1 * march.bend) + 2 * march.lost,
            march.lost,
            march.most_kernels,
            self.dynamics.runs - self._earlier_runs,
            self._work(march),
        )

    def run(self, march: March, target: float) -> None:
        while march.time < target:
            march.try_step(target)
            self._bar.update(march.time - self.times[0] - self._bar.n)
            if self._work(march) > self._most_work:
                raise OutOfRuns

    def _work(self, march: March) -> float:
        """In about nanoseconds of one core; counted, not timed, so that the same call gives the same result."""
        size, rank = self.dynamics.size, march.level.rank
        columns = (size + 1) * (size + 2) * (rank + 1) * (rank + 2) / 4
        return (
            3e6 * march.steps
            + (self.dynamics.runs - self._earlier_runs) * (50 + 15 * size)
            + march.pairs * (8 + columns / 10)
        )

    @cached_property
    def directions(self) -> Directions:
        size = self.dynamics.size
        if size == 1 or (size == 2 and factor(self.start.detach().moments()[1]).diagonal().all()):
            return Directions(None, [1.0] * size)
        with torch.no_grad():
            return find_directions(
                self.dynamics, self._history(), None if self.shows_state else self.shown, self.whole_output
            )

    def _history(self) -> list[tuple[float, Kernels]]:
        """A few kernels, carried without windows."""
        start = reduce(self.start, _SCOUTING.kernels) if self.start.size > _SCOUTING.kernels else self.start
        march = March(self.dynamics, start, self.times, _SCOUTING, Directions(None, []), self.problem.dt)
        history, span = [(march.time, start)], self.times[-1] - self.times[0]
        # Denser early, where a transient may be all that bends.
        marks = [self.times[0] + span * (i / _SCOUTED_TIMES) ** 2 for i in range(1, _SCOUTED_TIMES + 1)]
        try:
            for target in self.times if self.dynamics.discrete else marks:
                while march.time < target:
                    march.try_step(target)
                if marks and march.time >= marks[0] - 1e-9 * span:
                    history.append((march.time, march.state.kernels))
                    marks = [mark for mark in marks if mark > march.time + 1e-9 * span]
        except Runaway:
            # A few wide kernels may fail where windows do not; if those fail too, the trials say so.
            if len(history) == 1:
                history.append((march.time, march.state.kernels))
        return history
