"""Choosing levels until the error, estimated by comparing trials, meets the aim or the caps stop the search."""

import math
from dataclasses import replace
from typing import Generic, NamedTuple

from torchmeso._methods.base import Budget
from torchmeso._methods.remesh.divergence import rare_divergence, sampled_divergence
from torchmeso._methods.remesh.level import Level
from torchmeso._methods.remesh.march import Runaway
from torchmeso._methods.remesh.solver import Result, Solver, Trial
from torchmeso._systems.fields import OutOfRuns

# By rank:
WORKABLE = (1, 16, 120, 400, 1200)  # the fewest kernels with which two trials still differ as the orders say
_USUAL = (0.45, 0.3, 0.45, 0.6, 0.7)  # the resolution that gives an error of about 0.01
_HEADROOM = (1, 30, 14, 8, 6)  # a level's kernels over a Gaussian's: sharp edges would take any number
_FINEST_FOR_A_CAP, _FINEST = 0.1, 0.01
_RATIO, _LEAST_RATIO, _MOST_RATIO = 1.3, 1.12, 1.7  # of the resolutions of two trials
# The error's order in the resolution is about 6 where all is smooth, 2 at sharp flanks, and down to 1 at an edge. These
# are the order that is assumed with two trials, and the least and the most that three are believed to show.
_SMOOTH_ORDERS, _EDGE_ORDERS = (2.25, 1.5, 4.5), (1.0, 1.0, 3.5)
_STRONG = 0.4  # of the best score: such directions get windows from the start
_WORK, _WORK_FOR_A_TOL = 2e10, 1e11  # of one trial, in Solver's measure
_RETRIES = 2


class Found(NamedTuple, Generic[Result]):
    trial: Trial[Result]
    error: float


class Search(Generic[Result]):
    """Starts with the strong directions, refines, and adds a direction whenever that is the larger error."""

    def __init__(self, solver: Solver[Result], budget: Budget, most_kernels: int) -> None:
        self.solver, self.aim, self.most_kernels = solver, budget.aim, most_kernels
        self.fills_cap = self.aim is None and budget.runs is None
        self.most_work = _WORK if budget.tol is None else _WORK_FOR_A_TOL
        self.most_runs = budget.runs or math.inf
        self.assumed_order, self.least_order, self.most_order = _SMOOTH_ORDERS if solver.smooth else _EDGE_ORDERS
        if self.aim is None and solver.smooth:  # no promise to keep: aim between the two kinds
            self.assumed_order += 1.0
        self.best: Found[Result] | None = None
        self._gaps: dict[tuple[Level, Level], float] = {}

    @property
    def scores(self) -> list[float]:
        return self.solver.directions.scores

    @property
    def ranks(self) -> int:
        """The most directions that the kernels allow; two are always tried."""
        return max(r for r in range(len(self.scores) + 1) if WORKABLE[r] <= max(self.most_kernels, WORKABLE[2]))

    def run(self) -> Found[Result]:
        try:
            rank, check = min(sum(score >= _STRONG * max(self.scores) for score in self.scores), self.ranks), None
            while check := self._refine(rank, check):
                rank += 1
        except OutOfRuns:
            if self.best is None:
                raise ValueError(
                    f"runs={self.most_runs} is too few. With noise, each row of each call of the drift counts: about "
                    "1e5 runs for one coordinate, and 1e6 for two. Raise `runs`, or cap the cost with `kernels`."
                ) from None
        finally:
            self.solver.dynamics.fields.most_runs = math.inf  # a backward pass repeats the steps
        assert self.best is not None
        return self.best

    def _refine(self, rank: int, check: Trial[Result] | None) -> Trial[Result] | None:
        """Refine at one rank. If one more direction would help more than finer windows, return a trial with it."""
        level = self._first_level(rank)
        trials = [check or self._trial(self._coarser(level))]
        trials.append(self._trial(self._level(min(level.resolution, trials[0].level.resolution / _RATIO), rank)))
        aside, wider, measured_at = math.inf, None, math.inf
        while True:
            fine, (error, order, coarse) = trials[-1], self._estimate(trials)
            # Windows along the extra direction add an error of their own, so a small difference is measured anew.
            if aside > error and coarse.resolution * _RATIO < measured_at:
                measured_at = coarse.resolution
                aside, wider = self._aside(coarse, fine, error)
            total = min(2.0, math.hypot(error, aside, fine.unseen))
            if self.best is None or total < self.best.error or self.best.trial.level.rank == rank:
                self.best = Found(fine, total)
            if self.aim is not None and total <= self.aim:
                return None
            if wider is not None and aside > max(error, (self.aim or 0.0) / 2):
                return wider if self._affords(wider, _RATIO) else None
            if len(trials) == 2 and self._could_pass(trials, math.hypot(aside, fine.unseen)):
                trials.insert(0, self._trial(self._coarser(trials[0].level)))
                continue
            finer = self._finer(fine, error, order, math.hypot(aside, fine.unseen))
            if finer is None:
                return None
            trials.append(self._trial(finer))

    def _could_pass(self, trials: list[Trial[Result]], rest: float) -> bool:
        """Whether the aim is met if the order is high, which a cheap, coarser trial can show."""
        hoped = _richardson(self._gap(trials[1], trials[0]), trials[0], trials[1], self.most_order)
        return self.solver.smooth and self.aim is not None and math.hypot(hoped, rest) <= self.aim

    def _level(self, resolution: float, rank: int) -> Level:
        level = Level(resolution, rank, max(self.most_kernels, WORKABLE[rank]))
        return replace(level, kernels=min(level.kernels, math.ceil(_HEADROOM[rank] * level.plain_kernels)))

    def _first_level(self, rank: int) -> Level:
        resolution = _USUAL[rank]
        if self.aim is not None:
            resolution *= min(max((self.aim / 0.01) ** 0.12, 0.6), 1.25)
        elif not self.fills_cap:  # runs are capped, and nothing is known yet of their cost
            resolution *= 1.5
        while (
            self.fills_cap
            and rank
            and resolution > _FINEST_FOR_A_CAP
            and Level(resolution, rank, 1).plain_kernels < self.most_kernels
        ):
            resolution /= 1.05
        return self._level(resolution, rank)

    def _coarser(self, level: Level) -> Level:
        """Coarser also where the cap, not the resolution, sets the windows."""
        coarse = self._level(level.resolution * _RATIO, level.rank)
        return replace(coarse, kernels=min(coarse.kernels, math.ceil(level.kernels / _RATIO ** (level.rank + 0.6))))

    def _finer(self, fine: Trial[Result], error: float, order: float, rest: float) -> Level | None:
        level = fine.level
        capped = level.kernels >= self.most_kernels and fine.resolution > level.resolution * _LEAST_RATIO
        if self.fills_cap or capped or level.resolution <= _FINEST or error < rest / 4:
            return None
        if self.aim is None and (not fine.windowed or level.resolution <= _FINEST_FOR_A_CAP):
            return None
        goal = 0.8 * max(self.aim**2 - rest**2, 0.1 * self.aim**2) ** 0.5 if self.aim else 1e-300
        # Small strides where the cost rises steeply: in many directions, and at an edge, which windows sharpen.
        steepness = max(level.rank, 1) ** 0.5 * (1.0 if self.solver.smooth else 1.6)
        ratio = max(min((error / goal) ** (1 / order), _MOST_RATIO ** (1 / steepness)), _LEAST_RATIO**2)
        while ratio > _LEAST_RATIO and not self._affords(fine, ratio):
            ratio /= 1.05
        return self._level(level.resolution / ratio, level.rank) if ratio > _LEAST_RATIO else None

    def _affords(self, trial: Trial[Result], ratio: float) -> bool:
        cost = ratio ** (trial.level.rank + 2) if trial.windowed else ratio
        return trial.work * cost <= self.most_work and self.solver.dynamics.runs + trial.runs * cost <= self.most_runs

    def _estimate(self, trials: list[Trial[Result]]) -> tuple[float, float, Trial[Result]]:
        """Richardson's estimate of the last trial's error, the order that it took, and the trial it was set against."""
        fine = trials[-1]
        coarser = [trial for trial in trials[:-1] if trial.resolution >= _LEAST_RATIO * fine.resolution] or trials[:1]
        coarse, order = coarser[-1], self.assumed_order
        gap = self._gap(fine, coarse)
        if len(coarser) > 1:
            earlier = self._gap(coarse, coarser[-2])
            order = _observed_order(gap, earlier, fine.resolution, coarse.resolution, coarser[-2].resolution)
            order = min(max(order, self.least_order), self.most_order)
        return _richardson(gap, coarse, fine, order), order, coarse

    def _aside(self, coarse: Trial[Result], fine: Trial[Result], error: float) -> tuple[float, Trial[Result] | None]:
        """The error from the directions without windows, and a trial with one more direction if that was needed.

        Leaving out the last direction is cheap, and tells what the next would bring, going by their scores.
        """
        rank = fine.level.rank
        left = math.hypot(*self.scores[rank:], self.solver.directions.beyond)
        if not left or not fine.windowed:
            return 0.0, None
        guess = math.inf
        if rank > 1:
            narrower = self._trial(self._level(coarse.resolution, rank - 1))
            # A direction that is linear by itself is only bent through its coupling, which then counts twice.
            power = 2 if rank >= self.solver.directions.bent else 1
            guess = self._nearest(narrower, coarse, fine) * min((left / self.scores[rank - 1]) ** power, 2.0)
        if rank == self.ranks or guess <= (0.7 * self.aim if self.aim else error):
            return guess, None
        try:
            wider = self._trial(self._coarser(self._level(coarse.resolution / _RATIO, rank + 1)), self.most_work)
        except OutOfRuns:
            return min(guess, 2.0), None
        return self._nearest(wider, coarse, fine) * min(left / self.scores[rank], 2.0), wider

    def _gap(self, first: Trial[Result], second: Trial[Result]) -> float:
        key = first.level, second.level
        if key not in self._gaps:
            self._gaps[key] = self.solver.distance(first.result, second.result)
        return self._gaps[key]

    def _nearest(self, trial: Trial[Result], *others: Trial[Result]) -> float:
        return min(self._gap(trial, other) for other in others)

    def _trial(self, level: Level, most_work: float | None = None) -> Trial[Result]:
        """Coarse kernels can run away where the system does not, so a failure is checked and tried again finer."""
        solver = self.solver
        most_work = most_work or (math.inf if self.best is None else 2 * self.most_work)
        for retry in range(_RETRIES + 1):
            try:
                return solver.trial(level, most_work)
            except Runaway as runaway:
                error = None if retry else sampled_divergence(solver.dynamics, solver.start, solver.times, runaway.step)
                if error is not None or retry == _RETRIES:
                    raise error or rare_divergence(runaway) from None
                level = self._level(level.resolution / _RATIO, level.rank)
        raise AssertionError


def _richardson(gap: float, coarse: Trial[Result], fine: Trial[Result], order: float) -> float:
    """The finer trial's error. Trials that are far apart are not yet converging, and their gap is the best guess."""
    ratio = min(max(coarse.resolution / fine.resolution, _LEAST_RATIO), _MOST_RATIO)
    return gap / (1 + (ratio**order - 2) / (1 + (4 * gap) ** 2))


def _observed_order(gap: float, earlier: float, fine: float, middle: float, coarse: float) -> float:
    """The p for which errors ∝ resolutionᵖ give these two gaps, less a margin."""
    powers = (quarters / 4 for quarters in range(24, 4, -1))
    return next((p for p in powers if (coarse**p - middle**p) * gap <= (middle**p - fine**p) * earlier), 1.0) - 0.5
