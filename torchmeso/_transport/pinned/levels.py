"""The levels of pinned cells. A level's error goes with the square of its span, and the span sets the lattice."""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal
from torchmeso._methods.base import Budget
from torchmeso._transport.estimate import Solution, compared, shortfall, skewed_at_a_wall, subsample
from torchmeso._transport.pinned.cells import Lattice
from torchmeso._transport.pinned.layout import affordable, lattice_for
from torchmeso._transport.pinned.pilot import REFERENCE, fly
from torchmeso._transport.pinned.schedule import snapped, usual_gap
from torchmeso._transport.problem import Level, Problem, Refit, Tick, Unsuited, Want
from torchmeso._transport.refinement import COARSEST, LEAST_RATIO, MOST_RATIO, RATIO, Refinement
from torchmeso._transport.runs import Run, plan_pinned

_FEW = 32  # systems whose cost is mostly overhead


class PinnedRefinement(Refinement):
    """Raises `Unsuited`, at any time, where cells are better carried."""

    def __init__(self, problem: Problem, budget: Budget, aim: float | None, most: int, progress: bool | None) -> None:
        super().__init__(problem, budget, aim, budget.kernels or 4 * most, progress)  # a pinned cell costs less
        self.pilot = fly(problem)
        self.rough = self.pilot.rough
        if self.rough or (problem.dynamics.size == 1 and skewed_at_a_wall(problem)):
            self.order = min(self.order, 0.5)
        self.last: Lattice | None = None  # of the last run
        self.widest: Tensor | None = None  # the spacings that the observations allow
        self.substeps = 1

    def _begin(self, error: float) -> tuple[Run, float | None]:
        problem, stride = self.problem, RATIO ** (1 / self.order)
        error = min(_first_level(problem, error, self.order < 1), COARSEST / stride)
        if problem.series and not problem.dynamics.discrete and problem.dynamics.size > 1:
            longest = REFERENCE * (usual_gap(problem.even) / self.pilot.span) ** 2
            if longest < 1.5 * error:
                self.best = self._in_single_spans(longest)
                return self.best.run, None if self.best.error.max() <= (self.aim or 0.0) else MOST_RATIO
        with torch.no_grad():
            coarse = self._at(error * stride)
            while self.budget.kernels and coarse.size * LEAST_RATIO > 1.3 * self.most:
                if coarse.error > COARSEST or problem.series is not None:
                    raise Unsuited
                coarse = self._at(coarse.error * min(max(LEAST_RATIO * coarse.size / self.most, RATIO), MOST_RATIO))
        return coarse, stride

    def _in_single_spans(self, error: float) -> Solution:
        """No span is longer than a gap, so a run with two in each must check this one."""
        problem, run, ratio = self.problem, self._at(error), 0.25**self.order
        self.problem, index = subsample(problem, run)
        with torch.no_grad():
            check = self._at(error / 4)
        self.problem, self.last = problem, run.route.lattice
        return Solution(run, compared(problem, index, check, run, ratio), (check.route, run.route), ratio)

    def _attempt(self, level: Level, tick: Tick) -> tuple[Run, float]:
        problem = self.problem.even
        if problem.dynamics.discrete:
            run = self._on_a_lattice(level, usual_gap(problem), usual_gap(problem), tick)
        else:
            usual, coarser = self.pilot.span, self.last.span if self.last else math.inf
            span = snapped(problem, min(usual * math.sqrt(level.error / REFERENCE), problem.horizon / 2), coarser)
            error = REFERENCE * (span / usual) ** 2
            run = self._on_a_lattice(level._replace(error=min(error, 2 * level.error)), span, usual, tick)
            run = run._replace(error=error)
        short = float(shortfall(self.problem, run).max())
        if problem.series:  # what left the cells counts as if it had been the likeliest of all
            short = max(short, float((run.lost.max() / max(level.error, (self.aim or 0.0) / 4)).log()))
        return run, short

    def _on_a_lattice(self, level: Level, span: float, usual: float, tick: Tick) -> Run:
        """Again with finer spacings, or with more Runge-Kutta steps, where a run asks for them."""
        problem = self.problem.even
        margin = 3 if self.last else RATIO ** (-0.3 * problem.dynamics.size)  # the first run is the coarser of two
        for _ in range(8):
            lattice, size = lattice_for(problem, self.pilot, span, level, self.widest, self.last)
            lattice = lattice._replace(substeps=max(lattice.substeps, self.substeps))
            most = affordable(problem, lattice, min(usual, span * 3), level.error)
            if max(size, len(lattice.cells) / 2) > most * margin:
                break
            try:
                run = plan_pinned(self.problem, level, lattice, max(3 * most, len(lattice.cells)), tick)
                self.last = run.route.lattice
                return run
            except Refit as refit:
                if refit.finer is not None:
                    self.widest = diagonal(lattice.frame.root) / refit.finer
                elif problem.dynamics.discrete or self.substeps >= 16:
                    break
                else:
                    self.substeps = 2 * lattice.substeps
        raise Unsuited

    def _judged(self, coarse: Run, fine: Run, ratio: float) -> Solution:
        solution = super()._judged(coarse, fine, ratio)
        if self.best and skewed_at_a_wall(self.problem):  # two runs may agree by chance
            return solution._replace(error=torch.maximum(solution.error, self.best.error / ratio))
        return solution

    def _actual(self, ratio: float) -> float:
        if self.last is None or self.problem.dynamics.discrete:
            return ratio
        return (self.last.span / snapped(self.problem.even, self.last.span / ratio**0.5, self.last.span)) ** 2

    def _fits(self, size: float) -> bool:
        """The cells of a series or of a passage are not the result's kernels."""
        unshown = self.problem.series is not None or self.problem.want is Want.PASSAGE
        return (unshown and not self.budget.kernels) or super()._fits(size)


def _first_level(problem: Problem, error: float, rough: bool) -> float:
    """A guess at the pinned level that has this error. It decides the time that is spent, and not the accuracy."""
    line, passage, series = problem.dynamics.size == 1, problem.want is Want.PASSAGE, problem.series is not None
    few = problem.systems <= _FEW
    # With its skew, a span errs by more than its square, above all in a smooth density.
    level = REFERENCE * (error / REFERENCE) ** (0.8 if line or series or passage or error > REFERENCE else 0.5)
    powers = problem.steady_system or (problem.stepwise and len(problem.dynamics.breakpoints) <= _FEW // 4)
    if line and powers and (few or rough or series):  # short spans cost next to nothing, and a third run would not
        if series:
            return level / (32 if few else 8) / (16 if rough else 1)
        return min(level, REFERENCE) / (128 if rough else 1 if problem.timed else 8)
    if problem.timed:
        level = level if problem.steady_system else level / 4
        return level if line else max(level, REFERENCE / RATIO)
    return level / 4 if passage else level
