"""The size of each round, and when to stop."""

import enum
import math

from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.subset import expected_error

_GROWTH = 0.25  # a round of learning, as a share of the runs so far
_LEAST_BATCH = 24
_LEARNING_SHARE = 0.55  # of the cap; the rest is kept for one round of counting
_LEARNING_ROUNDS = 10
_MOST_ROUNDS = 20
_FRUITLESS_ROUNDS = 4  # without a failure in sight, after which the limit itself is descended
_SWEEP = (128, 1024)  # runs that look for missed regions at the end: the usual number, and the most
_USUAL_ERROR = 0.1 / 3  # a smaller one is spoilt by a smaller region, and so gets a longer sweep
_DESCENT_RUNS = 800  # the fewest with which a descent of the limit itself gets anywhere
_POOL = (2**13, 2**17, 2**21)  # points: the least, the most as a rule, and the most when rtol needs them
_COUNTING_POOL = 2**15  # at least, in the round that counts: its own error is then about 0.2 %
_POOL_NUMBERS = 2**24


def learning_batch(used: int, left: int) -> int:
    batch = max(_LEAST_BATCH, int(_GROWTH * used))
    return batch if left > 2 * batch else left


class Verdict(enum.Enum):
    GO_ON = enum.auto()
    DONE = enum.auto()
    DESCEND = enum.auto()  # the emulator is too poor to help


class Schedule:
    """Small rounds teach the emulator. Only the last round counts, so it is made large enough for the error.

    It stops at the relative error `goal`; `needed` is the larger one that the user's tolerance demands.
    """

    def __init__(self, runs: Runs, goal: float, needed: float, room: int, generous: bool) -> None:
        self.runs, self.goal, self.needed = runs, goal, needed
        self._learn_until = min(_LEARNING_SHARE * runs.cap, 1.5 * room)
        self._largest = 2 ** int(math.log2(_POOL_NUMBERS / max(runs.dim, len(runs.ends), 8)))
        self._sweep = _SWEEP[1] if generous else min(_SWEEP[1], int(_SWEEP[0] * max(1, _USUAL_ERROR / needed) ** 0.5))
        self.rounds = 0
        self._plan(self._learning_batch(), _POOL[0])

    def judge(self, finding: Finding, own: float, failure_seen: bool) -> Verdict:
        """Plan the next round from this one's finding, whose error has the part `own` from the pool."""
        self.rounds += 1
        runs, value, error = self.runs, float(finding.value[-1]), finding.relative_error
        if runs.left < _LEAST_BATCH // 4 or self.rounds >= _MOST_ROUNDS:
            return Verdict.DONE
        learning = runs.used < self._learn_until and self.rounds < _LEARNING_ROUNDS
        if math.isinf(error) or math.isinf(own):
            if not learning or (self.rounds >= _FRUITLESS_ROUNDS and not failure_seen):
                if runs.left >= _DESCENT_RUNS:
                    return Verdict.DESCEND
                self._plan(runs.left, _POOL[0])
            else:
                self._plan(self._learning_batch(), _POOL[0])
            return Verdict.GO_ON
        sampling = math.sqrt(max(error**2 - own**2, 0.0))
        most = _POOL[1]
        if self.pool >= most and sampling < own and own * math.sqrt(self.pool / most) > self.needed:
            most = _POOL[2]
        most = min(most, self._largest)
        settled = error <= self.goal or (self.pool >= most and sampling < own)
        if settled and (self.sweep or runs.left < 3 * self.batch):
            return Verdict.DONE
        # The pool is the cheap part, so its error is kept well below that of the runs.
        at_best = sampling * math.sqrt(self.batch / runs.left)
        pool = min(most, self.pool * (own / (0.6 * max(self.goal, sampling if learning else at_best))) ** 2)
        if sampling <= max(0.7 * self.goal, own * math.sqrt(self.pool / most)) or settled:
            sweep = min(self._sweep, (runs.left - self.batch) // 2)
            self._plan(self.batch - self.sweep + max(sweep, 0), max(pool, _COUNTING_POOL), max(sweep, 0))
        elif learning:
            self._plan(self._learning_batch(), min(pool, _POOL[0] * 4))
        else:
            at_best = math.hypot(at_best, own * math.sqrt(min(self.pool / most, 1.0)))
            if runs.left >= _DESCENT_RUNS and at_best > max(self.needed, expected_error(value, runs.left)):
                return Verdict.DESCEND
            batch = max(self.batch * (1.6 * sampling / self.goal) ** 2, self._learning_batch())
            # A round that would leave too little for a better one takes everything.
            batch = batch if 3 * batch < runs.left else runs.left
            self._plan(int(batch), pool, min(_SWEEP[0], int(batch) // 16) + 1)
        return Verdict.GO_ON

    def _learning_batch(self) -> int:
        return learning_batch(self.runs.used, self.runs.left)

    def _plan(self, batch: int, pool: float, sweep: int = 0) -> None:
        if batch >= self.runs.left and self.rounds:  # the last round, whatever it finds
            pool = min(max(pool, _POOL[1] / 2), _POOL[1])
        self.pool = min(self._largest, 2 ** math.ceil(math.log2(max(pool, _POOL[0], 4 * batch))))
        self.batch = min(batch, self.runs.left, self.pool // 2)
        self.sweep = min(sweep, self.batch)
