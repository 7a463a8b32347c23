"""The size of each round, and when to stop.

Small rounds teach the emulator. Only the last round counts, so it is made large enough for the error. That has two
parts, each of which falls like one over a square root: of the round's runs, and of the points in its pool.
"""

import math
from typing import NamedTuple

from torchmeso._reliability.margins import room
from torchmeso._reliability.pool import LEAST_POOL
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.subset import expected_error

_GROWTH, _LEAST_BATCH = 0.25, 24  # a round of learning: its share of the runs so far, and its fewest runs
_LEARNING_SHARE = 0.55  # of the cap; the rest is kept for counting
_MARGIN = 0.6  # each part of the error is planned at this share of the aim, since its forecast is rough
_FINE = 0.004  # a relative error past which spare runs are not worth the time that they take to use
_SWEEP = (128, 1024)  # runs that look for missed regions at the end: at the default rtol of 0.1, and at most
_COUNTING_POOL = 2**15  # at least: the pool's error is then about 0.2 %
_AMPLE_POOL = 2**17  # more points take seconds, so they are drawn only once this many have missed `rtol`
_SUBSET_RUNS = 800  # the fewest with which subset simulation gets anywhere


class Round(NamedTuple):
    runs: int
    pool: int
    sweep: int = 0  # of the runs: those that look for failures where the emulator expects none


def learning_batch(used: int, left: int) -> int:
    batch = max(_LEAST_BATCH, int(_GROWTH * used))
    return batch if left > 2 * batch else left


class Schedule:
    """Reaches a third of `rtol`, so that the truth lies within it. If `generous`, it goes on while more runs help."""

    def __init__(self, runs: Runs, rtol: float, generous: bool) -> None:
        self.runs, self.needed = runs, rtol / 3
        self.goal = min(self.needed, _FINE) if generous else self.needed
        self.learning_runs = _LEARNING_SHARE * runs.cap
        # A smaller error is spoilt by a smaller region, and so gets a longer sweep.
        self._sweep = _SWEEP[1] if generous else min(_SWEEP[1], int(_SWEEP[0] * max(1, 0.1 / rtol) ** 0.5))

    def first(self) -> Round:
        return self._round(learning_batch(self.runs.used, self.runs.left), LEAST_POOL)

    def after(self, last: Round, finding: Finding, pool_error: float) -> Round | None:
        """The round that follows one with this finding. None if it is final, or subset simulation would do better."""
        runs, error = self.runs, finding.relative_error
        pool_error = pool_error if error < math.inf else 0.0
        run_error = math.sqrt(max(error**2 - pool_error**2, 0.0))

        def pool_for(aim: float) -> float:
            return last.pool * (pool_error / (_MARGIN * aim)) ** 2

        largest = min(max(pool_for(self.needed) if last.pool >= _AMPLE_POOL else 0, _AMPLE_POOL), runs.most_points)
        floor = pool_error * math.sqrt(last.pool / largest)
        aim = max(self.goal, math.sqrt(2) * floor)  # runs are wasted on an error below the pool's own
        if not runs.left or (last.sweep and error <= aim):
            return None
        if error > aim and run_error > aim / math.sqrt(2) and self._can_learn():
            return self._round(learning_batch(runs.used, runs.left), min(pool_for(run_error), _COUNTING_POOL))
        best = run_error * math.sqrt(last.runs / min(runs.left, runs.most_points // 2))
        if 2 * last.runs >= runs.most_points or self.prefers_subsets(finding, math.hypot(best, floor)):
            return None
        growth = max(1.0, run_error / (_MARGIN * aim)) ** 2
        return self._counting(growth * (last.runs - last.sweep), min(pool_for(max(aim, best)), largest))

    def _can_learn(self) -> bool:
        """An emulator that is full, and has traded its older runs for better ones, gains little more."""
        used, left = self.runs.used, self.runs.left
        return used < min(self.learning_runs, 1.5 * room(self.runs.dim)) and learning_batch(used, left) < left

    def _counting(self, runs: float, pool: float) -> Round:
        """With a sweep. A round that would leave too little for a better one takes everything."""
        left = self.runs.left
        count = int(min(runs, left))
        sweep = min(self._sweep, (left - count) // 2)
        return self._round(count + sweep if 3 * count < left else left, max(pool, _COUNTING_POOL), sweep)

    def prefers_subsets(self, finding: Finding, error: float) -> bool:
        """Whether this relative error is too large, and subset simulation with the runs that are left would beat it."""
        left = self.runs.left
        return left >= _SUBSET_RUNS and error > max(self.needed, expected_error(finding.probability, left))

    def _round(self, runs: int, pool: float, sweep: int = 0) -> Round:
        """A pool is a power of two, as Sobol points ask, and has several points for each that is run."""
        pool = min(2 ** math.ceil(math.log2(max(pool, LEAST_POOL, 4 * runs))), self.runs.most_points)
        return Round(min(runs, pool // 2), pool, min(sweep, pool // 4))
