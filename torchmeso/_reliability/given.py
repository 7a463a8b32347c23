"""Failure from runs that are made elsewhere: where to run next, and what the runs so far say.

Nothing is carried from one round to the next but the runs, so a study can stop and go on anywhere. Without fresh runs
to correct it, the estimate is the emulator's own, and its error is what the emulator's errors could do to it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmeso._emulate.sequence import sequence, spread
from torchmeso._limits import require_within
from torchmeso._methods.base import Simulator
from torchmeso._reliability.margins import Margins, room
from torchmeso._reliability.pool import FIRST_INFLATION, LEAST_POOL, Pool, make_pool
from torchmeso._reliability.proposal import WIDE_SCALES
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.schedule import learning_batch
from torchmeso._reliability.search import FIRST_RUNS, MOST_INPUTS, SPARE_RUNS, distinct, require_least
from torchmeso.laws._base import Law

_COUNTED = 2**16  # points in the pool that gives the estimate
_FIRST_SHARE = 0.3  # of the runs, to explore with
_SWEEP = 8  # one run in this many looks for failures where none are expected
_NEAREST = 0.2  # of the runs: those nearest to the limit, without which the estimate is made again


def require_runs(law: Law, runs: int) -> None:
    require_within(law.dim, MOST_INPUTS, "random inputs of a limit's emulator", "use tm.failure_probability")
    if not law.dim:
        raise ValueError("law has no random input, so one run tells whether it fails.")
    require_least(law, runs)


def explore(law: Law, runs: int) -> Tensor:
    """The first points of a search with `runs` in all: three rings, each wider than the last."""
    count = min(runs, max(law.dim + SPARE_RUNS // 2, min(int(_FIRST_SHARE * runs), max(FIRST_RUNS, 3 * law.dim))))
    z = sequence(count, law.dim, law.home, seed=3) / spread(law.dim)
    return z * z.new_tensor(WIDE_SCALES)[torch.arange(count, device=z.device) * len(WIDE_SCALES) // count, None]


class Given:
    """Runs at `z (n, dim)`, at which the limit has the finite `values (n, k)`."""

    def __init__(self, law: Law, z: Tensor, values: Tensor) -> None:
        self._runs = Runs(law, Simulator(lambda theta: values[:, None]), z.new_zeros(1, dtype=torch.long), len(z))
        self._runs.used = len(z)
        self._runs.random = np.random.default_rng(len(z))  # so that no round draws the points of the last
        self._z, self._columns = distinct(z, self._runs.scaled(values[:, None]))
        self._least = self._runs.margins(self._columns.detach())[:, -1]
        self._emulator = self._fit(self._least.abs().argsort())

    def _fit(self, order: Tensor) -> Margins:
        """From the runs in `order`. Of very many, it takes the first and an even selection of the others."""
        most = room(self._runs.dim)
        rest = order[2 * most // 3 :]
        kept = torch.cat([order[: 2 * most // 3], rest[:: math.ceil(3 * len(rest) / most) or 1]])
        return Margins(self._runs, self._z[kept], self._columns[kept])

    def _pool(self, size: int) -> Pool:
        failures = self._z[self._least <= 0]
        return make_pool(self._emulator, FIRST_INFLATION, failures, min(size, self._runs.most_points))

    def next_round(self, left: int) -> Tensor:
        """At most `left` points, most of them where the sign of the limit is in doubt."""
        count = min(learning_batch(len(self._z), left), LEAST_POOL // 2)
        pool = self._pool(LEAST_POOL)
        return pool.z[pool.choose(count, count // _SWEEP)[0]]

    def finding(self) -> Finding:
        pool = self._pool(_COUNTED)
        value, variance = pool.count(pool.margins)
        # The errors of neighbours are alike, so they may all be on one side.
        low, high = (pool.count(pool.margins + side * pool.errors)[0] for side in (1, -1))
        variance = variance + ((high - low) / 2).square()
        # Leaving one out says little of a limit beyond the runs. Leaving out all that are nearest to it does.
        further = self._least.abs().argsort()[int(_NEAREST * len(self._z)) :]
        if len(further) > self._runs.dim + 2:
            variance = variance + (pool.count(self._fit(further)(pool.z))[0] - value).square()
        if not value[-1] > 0:  # then all that is known is what so many runs can rule out
            variance = torch.full_like(variance, len(self._z) ** -2)
        return pool.completed(Finding(value, variance.sqrt(), 0.0, pool.log_unit))
