"""Lowering the level until the error meets the aim, or until the caps, or the size of the next run, stop that."""

import math
from abc import ABC, abstractmethod

import torch

from torchmeso._methods.base import DEFAULT_TOL, Budget
from torchmeso._transport import work
from torchmeso._transport.estimate import UNREACHED, Solution, estimate, shortfall, tail_error, wall_bias
from torchmeso._transport.problem import DEEPEST, Level, Problem, Runaway, Tick, Want
from torchmeso._transport.runs import Run, plan_carried, ticking
from torchmeso._transport.step.observation import TOLERATED

RATIO, LEAST_RATIO, MOST_RATIO = 2.5, 1.6, 4.0  # of the errors of two runs
FINEST, COARSEST = 1e-8, 0.1
_FIRST_KERNELS = 1500  # of carried cells, unless the user gives a cap


class Refinement(ABC):
    """Runs have at most `most` kernels. Without an `aim`, the budget's caps are put to their best use."""

    rough = False  # whether the system is known to jump in the state

    def __init__(self, problem: Problem, budget: Budget, aim: float | None, most: int, progress: bool | None) -> None:
        self.problem, self.budget, self.aim, self.progress = problem, budget, aim, progress
        self.kernels = self.most = most  # for the next run, and for any
        self.best: Solution | None = None
        self.deeper = 6.0 * problem.timed
        # Of the error in the level. A jump in the density halves it, and where the noise vanishes it is a little less.
        self.order = 0.4 if problem.rooted else 0.5 if problem.walled else 1.0

    def solve(self) -> Solution:
        problem = self.problem
        error = self.aim or (DEFAULT_TOL if self.budget.runs is None else 3 * DEFAULT_TOL)
        if problem.series is not None:  # the gaps' errors mostly cancel
            error = min(error, 5 * error / math.sqrt(len(problem.seen)))
        coarse, stride = self._begin(error)
        while stride:
            runs, earlier = problem.dynamics.runs, self.best and float(self.best.error.max())
            fine = self._at(coarse.route.level.error / stride)
            if problem.walled and fine.beside < UNREACHED and not self.rough:
                self.order = 1.0
            apart = max(coarse.error / fine.error, 1.3)
            self.best = self._judged(coarse, fine, min(apart**self.order, 2 * MOST_RATIO))
            found, pace = float(self.best.error.max()), self.order
            if problem.timed and problem.dynamics.size > 1:
                pace = pace / 2
            elif earlier and self.order < 1:  # beside some walls the error falls more slowly still
                pace = min(max(math.log(earlier / found) / math.log(apart), 0.05), pace)
            # The size grows like a power of 1 / ε, and the work by the spans' number as well.
            power = min(max(math.log(fine.size / coarse.size) / math.log(apart), 0.2), 1.2)
            coarse, stride = fine, self._stride(fine, found, pace, power, problem.dynamics.runs - runs)
        assert self.best is not None
        return self.best

    def _stride(self, fine: Run, error: float, pace: float, power: float, runs: int) -> float | None:
        """By what factor to lower the level; None to stop. The error falls like the level to the power `pace`."""
        problem, dynamics = self.problem, self.problem.dynamics
        aim = max(
            self.aim or 10 * FINEST, 3 * float(tail_error(fine).max()), 1.5 * float(wall_bias(problem, fine).max())
        )
        if not error > aim or fine.route.level.error <= FINEST or self._exhausted(fine):
            return None
        allowed = work.allowance(self.budget) * max(1.0, problem.elements / 16)
        if self.aim and fine.work * (error / aim / (3 if pace == 1 else 1)) ** min((power + 0.4) / pace, 20) > allowed:
            return None  # out of reach, and to say so now is better than to say so later
        ratio = (min(max(1.3 * error / aim, RATIO), MOST_RATIO) if self.aim else MOST_RATIO) ** (1 / self.order)
        while ratio >= LEAST_RATIO:
            actual = self._actual(ratio)
            size, cost = fine.size * actual**power, actual ** (power + 0.4)
            affordable = fine.work * cost <= allowed and dynamics.runs + runs * cost <= dynamics.fields.most_runs
            if affordable and (fine.size == 1 or self._fits(size)):
                self.kernels = min(self.most, max(self.kernels, math.ceil(1.2 * size)))
                return ratio
            ratio /= 1.1
        return None

    def _at(self, error: float) -> Run:
        """One run; again with deeper tails for as long as the answer lies near their end."""
        while True:
            with ticking(self.problem, f"Level {error:.1g}", self.progress) as tick:
                run, short = self._attempt(Level(error, self.kernels, self.deeper), tick)
            if not short > 0 or self.deeper >= DEEPEST:
                return run
            self.deeper = min(DEEPEST, self.deeper + max(short + 3, self.deeper / 2))

    @abstractmethod
    def _begin(self, error: float) -> tuple[Run, float | None]:
        """The first run, and by what factor to lower its level for about this error; None if `best` is good enough."""

    @abstractmethod
    def _attempt(self, level: Level, tick: Tick) -> tuple[Run, float]:
        """A run, and by how many nats its tails should be deeper."""

    def _judged(self, coarse: Run, fine: Run, ratio: float) -> Solution:
        return Solution(fine, estimate(self.problem, coarse, fine, ratio), (coarse.route, fine.route), ratio)

    def _exhausted(self, fine: Run) -> bool:
        """Whether a lower level would not help."""
        return False

    def _actual(self, ratio: float) -> float:
        """What a ratio of the levels would come to."""
        return ratio

    def _fits(self, size: float) -> bool:
        return size <= 1.2 * self.most


class CarriedRefinement(Refinement):
    def _begin(self, error: float) -> tuple[Run, float]:
        kernels = self.budget.kernels or min(self.most, _FIRST_KERNELS)
        self.kernels = math.ceil(kernels / 1.5)
        # The coarser run must be converging too. A smoother draws on the tails of the filter.
        error /= 8 if self.problem.want is Want.SMOOTHED else 3
        with torch.no_grad():
            coarse = self._at(min(error * RATIO, COARSEST))
        self.kernels = kernels
        return coarse, RATIO

    def _attempt(self, level: Level, tick: Tick) -> tuple[Run, float]:
        run = plan_carried(self.problem, level, tick)
        if run.broken.max() > TOLERATED:
            raise Runaway(run.broken > TOLERATED, self.problem.times[-1], float(run.broken.max()))
        return run, float(shortfall(self.problem, run).max()) if run.size < level.kernels / 1.2 else 0.0

    def _judged(self, coarse: Run, fine: Run, ratio: float) -> Solution:
        """Windows converge a little more slowly than they are laid out to where a density has a sharp flank."""
        return super()._judged(coarse, fine, ratio**0.9)

    def _exhausted(self, fine: Run) -> bool:
        """Carried cells follow a far tail only as one wide Gaussian."""
        full = fine.size >= self.most and fine.error > MOST_RATIO * fine.route.level.error
        return full or self.problem.timed or bool(tail_error(fine).max())
