"""How the runs are spent: explore widely, learn the limit in rounds, and count with the last round."""

import torch
from torch import Tensor

from torchmeso._checks import working_dtype
from torchmeso._reliability.margins import Margins, room
from torchmeso._reliability.pool import FIRST_INFLATION, Pool, make_pool
from torchmeso._reliability.proposal import WIDE_SCALES
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.schedule import Schedule
from torchmeso._reliability.subset import simulate_subsets
from torchmeso.laws._base import Law
from torchmeso.points import normal

SPARE_RUNS = 16  # the fewest, beyond one for each input, with which an emulator can be fitted and checked
MOST_INPUTS = 1000  # for an emulator, whose cost grows with the cube of its runs
FIRST_RUNS = 180  # to explore with, as a rule; twice as many where runs are to spare
_RINGS = (*WIDE_SCALES, 3.3)  # the deviations of the first runs
_REACH = 8.0  # no first run lies further out along any input; 6e-16 of its probability does
_ENOUGH_FAILURES = 0.15  # of a ring: no wider one is needed
_GROSS = 0.01  # a probability of runs without a number that is refused at once
_RECOUNT = 256  # runs that measure the probability of those without a number, of which a round meets only a few
_PROBED_INPUTS = 6  # with fewer, the first rings lie close enough together to show every region's shape
_ALONG = 0.8  # of the way to each known region's tangent plane: a failure that is short of it belongs to another
_PULL, _SCATTER = 0.85, 0.7  # a probe is its failure times the first, plus noise of the second: about half still fail


def least_for_a_limit(law: Law) -> int:
    return min(law.dim, MOST_INPUTS) + SPARE_RUNS if law.dim else 1


def require_least(law: Law, runs: int) -> None:
    if runs < (least := least_for_a_limit(law)):
        raise ValueError(
            f"runs={runs} is too few for {law.dim} random inputs: the least that would do is runs={least}."
        )


class _SoundRuns:
    """The runs that gave numbers, for the emulator to go through."""

    def __init__(self, runs: Runs) -> None:
        self.runs, self.room = runs, room(runs.dim)
        self.z: list[Tensor] = []
        self.columns: list[Tensor] = []

    def run(self, z: Tensor) -> Tensor:
        """The columns at `z`, without gradients."""
        columns = self.runs(z)
        kept = columns.isfinite().flatten(1).all(-1).nonzero()[:, 0]
        kept = kept[:: 1 + len(kept) // self.room]
        self.z.append(z[kept])
        self.columns.append(columns[kept])
        return columns.detach()

    def selection(self) -> tuple[Tensor, Tensor]:
        """The earliest runs, which are spread widely, and the latest, which are near the limit."""
        z, columns = torch.cat(self.z), torch.cat(self.columns)
        place = torch.arange(len(z), device=z.device)
        kept = (place < self.room // 3) | (place >= len(z) - 2 * self.room // 3)
        z, columns = distinct(z[kept], columns[kept])
        if len(z) < self.runs.dim + 3:
            self.runs.refuse(1 - len(z) / self.runs.used)
        return z, columns

    def failures(self) -> Tensor:
        return torch.cat(self.z)[self.runs.margins(torch.cat(self.columns).detach())[:, -1] <= 0]


def distinct(z: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The runs, with one of any that are at the same point: no spline goes through a point twice."""
    point, same = z.unique(dim=0, return_inverse=True)
    first = same.new_zeros(len(point)).scatter_reduce(
        0, same, torch.arange(len(z), device=z.device), "amin", include_self=False
    )
    return z[first], columns[first]


def search(runs: Runs, rtol: float, generous: bool) -> Finding:
    """By an emulator, and by subset simulation where that does better. If `generous`, spare runs are used too."""
    schedule = Schedule(runs, rtol, generous)
    if runs.dim > MOST_INPUTS:
        return simulate_subsets(runs, schedule.goal, 0.0)
    training = _SoundRuns(runs)
    _explore(training, generous)
    finding = _learn_and_count(training, schedule)
    if not schedule.prefers_subsets(finding, finding.relative_error):
        return finding
    guess = 0.0 if finding.relative_error > 1 else finding.probability
    other = simulate_subsets(runs, schedule.goal, guess)._replace(regions=finding.regions)
    return min(other, finding, key=lambda one: (one.relative_error, float(one.error[-1])))


def _explore(training: _SoundRuns, generous: bool) -> None:
    """Four rings of Sobol points, each wider than the last until one has failures enough."""
    runs = training.runs
    usual = max(min(runs.cap // 5, 2 * FIRST_RUNS) if generous else FIRST_RUNS, min(3 * runs.dim, runs.dim + 200))
    count = max(runs.dim + SPARE_RUNS // 2, min(usual, 2 * runs.cap // 5))
    points = normal(count, runs.dim, "sobol", dtype=working_dtype(runs.law.home), device=runs.law.home)
    first, second, third, fourth = points.tensor_split(4)

    def run(z: Tensor) -> Tensor:
        return runs.margins(training.run(z.clamp(-_REACH, _REACH)))[:, -1]

    margin = run(first)
    if _share(margin.isinf()) > _GROSS:  # the others are run only so that the share in the message is worth reading
        runs.refuse(_share(torch.cat([margin, run(points[len(first) :])]).isinf()))
    ring = int(_share(margin <= 0) < _ENOUGH_FAILURES)
    failed = _share(run(_RINGS[ring] * second) <= 0)
    wider = ring * ((failed < _ENOUGH_FAILURES) + (failed < _ENOUGH_FAILURES / 3))
    # In one call: an ODE's cost is mostly per call.
    run(torch.cat([_RINGS[ring + wider // 2] * third, _RINGS[ring + wider] * fourth]))


def _share(mask: Tensor) -> float:
    return int(mask.sum()) / len(mask)


def _learn_and_count(training: _SoundRuns, schedule: Schedule) -> Finding:
    """Each round fits the emulator, fills a pool with it, and runs some of the pool. The last one gives the finding."""
    runs, choice, inflation, now = training.runs, None, FIRST_INFLATION, schedule.first()
    while True:
        z, columns = training.selection()
        emulator = Margins(runs, z, columns, choice)
        pool = make_pool(emulator, inflation, training.failures(), now.pool)
        chosen, chances = pool.choose(now.runs, now.sweep)
        fresh = training.run(pool.z[chosen])
        finding, pool_error = pool.estimate(chosen, chances, runs.margins(fresh))
        if (following := schedule.after(now, finding, pool_error)) is None:
            break
        probes, spare = max(3 * runs.dim // 2, now.runs // 2), runs.left - following.runs
        if runs.dim >= _PROBED_INPUTS and runs.used < schedule.learning_runs and spare >= 2 * probes:
            _probe(training, pool, probes)
        choice, inflation, now = emulator.choice, pool.recalibrated(chosen, fresh), following
    if finding.broken and runs.left >= _RECOUNT:
        finding = finding._replace(broken=pool.broken(_RECOUNT) or finding.broken)
    return pool.completed(finding)


def _probe(training: _SoundRuns, pool: Pool, count: int) -> None:
    """Run near the failures that lie in none of the pool's regions, a little further in.

    In many inputs a few far failures may be the only trace of a second region, too few for the emulator to follow.
    """
    runs, failures, regions = training.runs, training.failures(), pool.regions()
    if regions is None:
        return
    along = failures @ regions.z.T / regions.z.square().sum(-1)  # one on a region's tangent plane
    strays = failures[along.amax(-1) < _ALONG]
    if len(strays):
        training.run(_PULL * strays[runs.choice(len(strays), count)] + _SCATTER * runs.normal(count, runs.dim))
