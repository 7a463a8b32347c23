"""How the runs are spent: explore widely, learn the limit in rounds, and count with the last round."""

import math

import torch
from torch import Tensor

from torchmeso._checks import working_dtype
from torchmeso._reliability.margins import Margins
from torchmeso._reliability.pool import Pool, make_pool
from torchmeso._reliability.proposal import WIDE_SCALES, systematic
from torchmeso._reliability.runs import Finding, Runs
from torchmeso._reliability.schedule import Schedule, Verdict
from torchmeso._reliability.subset import simulate_subsets
from torchmeso.laws._base import Law
from torchmeso.points import normal

SPARE_RUNS = 16  # the fewest, beyond one for each input, with which an emulator can be fitted and checked
MOST_INPUTS = 1000  # for an emulator, whose cost grows with the cube of its runs
_TRAINING = 800  # runs in an emulator, unless the inputs need more
FIRST_DISTRUST = 1.5  # on the leave-one-out errors, until fresh runs have tested them
_ENOUGH_FAILURES = 0.15  # of a ring of the first design: no wider ring is needed
_PROBED_INPUTS = 6  # with fewer, the first rings lie close enough together to show every region's shape
_PROBED_SHARE = 0.55  # of the cap, after which the runs are needed for counting
_KNOWN_POINTS = 128
_ALONG = 0.6  # of the known regions' distance: a failure less far along all their normals belongs to another region
_PULL, _SCATTER = 0.85, 0.7  # a probe is its failure times the first, plus noise of the second: about half still fail
_WIDEST = 3.3  # the deviation of the last ring
_REACH = 8.0  # no first run lies further out along any input; 6e-16 of its probability does
_FINE = 0.004  # a relative error past which spare runs are not worth the time that they take to use
_RECOUNT = 256  # runs that measure the probability of those without a number, of which a round meets only a few
_GROSS = 0.01  # a probability of runs without a number that is refused at once


def room(dim: int) -> int:
    """The most runs in an emulator."""
    return max(_TRAINING, min(8 * dim, 1500), dim + 500)


def least_for_a_limit(law: Law) -> int:
    return min(law.dim, MOST_INPUTS) + SPARE_RUNS if law.dim else 1


def require_least(law: Law, runs: int) -> None:
    if runs < (least := least_for_a_limit(law)):
        raise ValueError(
            f"runs={runs} is too few for {law.dim} random inputs: the least that would do is runs={least}."
        )


class _Record:
    """The runs that gave numbers, for the emulator to go through."""

    def __init__(self, runs: Runs) -> None:
        self.runs = runs
        self.z: list[Tensor] = []
        self.columns: list[Tensor] = []
        self.room = room(runs.dim)

    def run(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The columns and the margins at `z`, without gradients."""
        columns = self.runs(z)
        kept = columns.isfinite().flatten(1).all(-1).nonzero()[:, 0]
        kept = kept[:: 1 + len(kept) // self.room]
        self.z.append(z[kept])
        self.columns.append(columns[kept])
        return columns.detach(), self.runs.margins(columns.detach())

    def training(self) -> tuple[Tensor, Tensor]:
        """The earliest runs, which are spread widely, and the latest, which are near the limit."""
        z, columns = torch.cat(self.z), torch.cat(self.columns)
        place = torch.arange(len(z), device=z.device)
        kept = (place < self.room // 3) | (place >= len(z) - 2 * self.room // 3)
        return distinct(z[kept], columns[kept])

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
    """Reach a third of `rtol`, so that the truth lies within it. If `generous`, go on while more runs help."""
    goal = min(rtol / 3, _FINE) if generous else rtol / 3
    if runs.dim > MOST_INPUTS or runs.cap < runs.dim + SPARE_RUNS:
        return simulate_subsets(runs, goal, 0.0)
    record = _Record(runs)
    _explore(record, generous)
    finding, poor = _learn_and_count(record, Schedule(runs, goal, rtol / 3, record.room, generous))
    if not poor:
        return finding
    guess = 0.0 if finding.relative_error > 1 else float(finding.value.detach()[-1]) * math.exp(finding.log_unit)
    other = simulate_subsets(runs, goal, guess)._replace(regions=finding.regions)
    return min(other, finding, key=lambda one: (one.relative_error, float(one.error[-1])))


def _explore(record: _Record, generous: bool) -> None:
    """Four rings of Sobol points, each wider than the last until one has failures enough."""
    runs = record.runs
    least = runs.dim + SPARE_RUNS // 2
    usual = max(min(runs.cap // 5, 360) if generous else 180, min(3 * runs.dim, runs.dim + 200))
    count = max(least, min(usual, 2 * runs.cap // 5))
    points = normal(count, runs.dim, "sobol", dtype=working_dtype(runs.law.home), device=runs.law.home)
    first, second, third, fourth = points.tensor_split(4)

    def run(z: Tensor) -> Tensor:
        return record.run(z.clamp(-_REACH, _REACH))[1][:, -1]

    score = run(first)
    if int(score.isinf().sum()) > _GROSS * len(score):
        score = torch.cat([score, run(points[len(first) :])])  # so that the share in the message is worth reading
        runs.refuse(int(score.isinf().sum()) / count)
    scales = [1.0] * 3 if _share(score) >= _ENOUGH_FAILURES else [*WIDE_SCALES[1:], _WIDEST]
    found = _share(run(scales[0] * second))
    if found >= _ENOUGH_FAILURES / 3:
        scales[1:] = scales[0], scales[0 if found >= _ENOUGH_FAILURES else 1]
    run(torch.cat([scales[1] * third, scales[2] * fourth]))  # in one call: an ODE's cost is mostly per call


def _share(score: Tensor) -> float:
    return int((score <= 0).sum()) / len(score)


def _learn_and_count(record: _Record, schedule: Schedule) -> tuple[Finding, bool]:
    """The last round's finding, and whether the runs that are left would do better without an emulator."""
    runs, form, distrust = record.runs, None, FIRST_DISTRUST
    while True:
        z, columns = record.training()
        if len(z) < runs.dim + 3:
            runs.refuse(1 - len(z) / runs.used)
        emulator = Margins(runs, z, columns, form)
        pool = make_pool(emulator, distrust, record.failures(), schedule.pool, runs)
        chosen, chances = pool.choose(schedule.batch, schedule.sweep, runs)
        fresh, truth = record.run(pool.z[chosen])
        finding, own = pool.estimate(chosen, chances, truth)
        form, distrust = emulator.form, _recalibrated(distrust, pool, chosen, runs.margins(emulator.warp(fresh)))
        if runs.dim >= _PROBED_INPUTS and 2 * schedule.batch < runs.left and runs.used < _PROBED_SHARE * runs.cap:
            _probe(record, emulator, pool, max(3 * runs.dim // 2, schedule.batch // 2))
        verdict = schedule.judge(finding, own, len(record.failures()) > 0)
        if verdict is not Verdict.GO_ON:
            if finding.broken and runs.left >= _RECOUNT:
                finding = finding._replace(broken=pool.broken(_RECOUNT, runs) or finding.broken)
            if columns.requires_grad:
                finding = pool.attach_gradient(finding, emulator, runs)
            return finding._replace(regions=pool.regions(emulator, runs)), verdict is Verdict.DESCEND


def _probe(record: _Record, emulator: Margins, pool: Pool, count: int) -> None:
    """Run near the failures that lie in no direction of the pool's own, a little further in.

    In many inputs a few far failures may be the only trace of a second region, too few for the emulator to follow.
    """
    runs, failures = record.runs, record.failures()
    known = pool.z[systematic(_KNOWN_POINTS * pool.importance(pool.chance), runs)]
    normals = emulator.normals(known)
    reach = (known * normals).sum(-1).abs().median()
    strays = failures[(failures @ -normals.T).amax(-1) < _ALONG * reach]
    if not len(strays) or runs.left < 3 * count:
        return
    strays = strays[runs.tensor(runs.random.integers(len(strays), size=count)).long()]
    record.run(_PULL * strays + _SCATTER * runs.normal(*strays.shape))


def _recalibrated(distrust: float, pool: Pool, chosen: Tensor, truth: Tensor) -> float:
    """The factor on the emulator's errors that would have covered nine in ten of the runs that it had not seen."""
    ratio = ((truth - pool.margins[chosen]) / pool.errors[chosen])[:, -1].abs()
    ratio = ratio[ratio.isfinite()]
    return min(max(distrust * float(ratio.quantile(0.9)) / 1.64, 0.7), 8.0) if len(ratio) else distrust
