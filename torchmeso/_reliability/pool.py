"""Many weighted points judged by the emulator, of which a few are run to correct its verdict.

With weights w, the emulator's verdicts c and the true ones I, and each point run with the chance p,

    P = Σ w c + Σ over the points run of w (I − c) / p.

That is the difference estimator of survey sampling. It is unbiased however poor the emulator is, and has little
variance when it is good.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.tails import normal_cdf
from torchmeso._reliability.gradient import with_gradient
from torchmeso._reliability.margins import Margins
from torchmeso._reliability.proposal import REPLICATES, Proposal, fit_proposal
from torchmeso._reliability.regions import Regions, find_regions, nearest_by_direction
from torchmeso._reliability.runs import EARLY_FLOOR, MOST_NUMBERS, Finding, error_scale
from torchmeso._reliability.subset import descend

LEAST_POOL = 2**13  # points; a pilot for the proposal takes half as many
FIRST_INFLATION = 1.5  # on the leave-one-out errors, until fresh runs have tested them
_TYPICAL = 160  # points that stand for the failures, where each needs a normal: a few for each direction that is kept
_INFLATIONS = (0.7, 8.0)  # the least and the most that a round's few runs may ask for
_PARTICLES = 768  # of subset simulation on the emulator
_DEEPEST = 600  # of its levels: 1e-540, or 50 deviations
_MOST_DIRECTIONS = 48
_FULL_RANK = 2  # up to this many inputs the proposal spans them all
_LEAST_SHARE = 1e-3  # of the normals' squares, for a direction to count
_LEADS, _APART = 24, 0.85  # failed runs that get a kernel of their own, and the most for the cosine between two
_DEFENSIVE = 1 / 8  # of the runs, for each of three ways in which the emulator may be wrong about its own errors
_EVEN = 0.01  # of the runs, so that every point has a chance
_UNSEEN_MISSES = 2.0  # wrong verdicts of the usual weight that a sample may have been too small to show
_SAFETY = 1.3  # both variances come from few numbers, so three plain deviations would be passed too often
_LOG_RANGE = 115.0  # 1e50: the squares and products of numbers within it are safe
_GRADIENT_ROWS = (2**6, 2**12)  # in each replicate, at least and at most


class Pool:
    """`size` points of the proposal, with the emulator's `margins` and their `errors` times `inflation`, `(M, T)`.

    While the emulator shows no failure among them, the margin `level` stands in for the limit.
    """

    def __init__(self, emulator: Margins, proposal: Proposal, size: int, inflation: float, level: float) -> None:
        self.emulator, self.runs, self.proposal, self.inflation = emulator, emulator.runs, proposal, inflation
        self.z, self.log_weights = proposal.draw(size, self.runs)
        self.margins, errors = emulator.predict(self.z)
        self.errors, level = inflation * errors, 0.0 if (self.margins[:, -1] <= 0).any() else level
        # Weights are in a unit that keeps the failures' squares from underflowing. Only in that case can one overflow.
        failed = self.log_weights[self.margins[:, -1] <= level]
        self.log_unit = min(0.0, float(failed.logsumexp(0)) + _LOG_RANGE) if len(failed) else 0.0
        self.weights = self._in_unit(self.log_weights)
        self.score = (self.margins - level) / self.errors
        self.chance = normal_cdf(-self.score)  # of failure
        expected = self.weights @ self.chance
        self.emphasis = (expected[-1] / error_scale(expected)).square().nan_to_num(1.0)  # (T,): for relative errors

    def _in_unit(self, log_weights: Tensor) -> Tensor:
        return (log_weights - self.log_unit).clamp(max=2 * _LOG_RANGE).exp()

    def importance(self, chance: Tensor) -> Tensor:
        """The density of points, relative to the pool's, that best counts events with these chances `(M, T)`."""
        return _normalised(self.weights * (chance @ self.emphasis).sqrt())

    def choose(self, count: int, sweep: int) -> tuple[Tensor, Tensor]:
        """At most `count` points to run, and every point's chance of being among them.

        Most go where the sign is in doubt. Of the others, `sweep` more than usual go where no failure is expected.
        """
        # Any safe point with weight enough to matter may lie in a region that the emulator has missed.
        matters = 30 * float(self.weights @ self.chance[:, -1]) / len(self.z)
        safe = _normalised((self.score[:, -1] > 0) * self.weights.clamp(max=matters))
        doubtful, near = (self.importance(normal_cdf(-self.score.abs() / factor)) for factor in (1, 2))
        usual = doubtful.lerp((near + safe + self.importance(self.chance)) / 3, 3 * _DEFENSIVE) + _EVEN / len(safe)
        return self._sample(sweep * safe + (count - sweep) * usual, count)

    def _sample(self, share: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Points in strata of the score, and their chances min(1, λ share), where λ makes those sum to `count`."""
        largest = share.topk(count).values
        # Were the k largest sure to be run, the others would share count − k. The right k gives the largest λ.
        rest = torch.arange(count, 0, -1, device=share.device) / (share.sum() - largest.cumsum(0) + largest)
        chances, order = (rest.max() * share).clamp(max=1), self.score[:, -1].argsort()
        return order[self.runs.systematic(chances[order])][:count], chances

    def count(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The probability `(T,)` that these margins `(M, T)` give, and its variance."""
        verdict, weights = (margins <= 0).to(self.z.dtype), self.weights.view(REPLICATES, 1, -1)
        if self.weights @ verdict[:, -1] > 0.5:  # then the total weight's noise is most of the error, and cancels
            weights = weights / (REPLICATES * weights.sum(-1, keepdim=True))
        parts = (weights @ verdict.unflatten(0, (REPLICATES, -1)))[:, 0]
        return parts.sum(0), REPLICATES * parts.var(0)

    def estimate(self, chosen: Tensor, chances: Tensor, truth: Tensor) -> tuple[Finding, float]:
        """From the true margins of the chosen points: the finding, and the relative error that is the pool's own."""
        predicted, own = self.count(self.margins)
        stands_for = (self.weights / chances)[chosen]
        misses = stands_for[:, None] * ((truth <= 0).long() - (self.margins[chosen] <= 0).long())
        value = (predicted + misses.sum(0)).clamp(0, 1).cummax(0).values
        error = _SAFETY * (own + misses.square().sum(0) + self._unseen(chosen, chances, value)).sqrt()
        # A large error comes from heavy weights, which a sample more often lacks than has: the truth is then higher.
        error = error * (1 + (error / error_scale(value)).nan_to_num(0.0, 0.0).clamp(max=1.0))
        broken = float(stands_for[truth[:, -1].isinf()].sum())
        return Finding(value, error, broken, self.log_unit), Finding(value, _SAFETY * own.sqrt()).relative_error

    def _unseen(self, chosen: Tensor, chances: Tensor, value: Tensor) -> Tensor:
        """The variance from wrong verdicts that the emulator's own errors make likely, but that no run showed."""
        doubt = normal_cdf(-(self.margins / self.errors).abs())
        unrun = (self.weights.square() / chances).index_fill(0, chosen, 0.0)
        variance, expected = unrun @ doubt, chances @ doubt
        # Where the pool has no failures at all, it cannot rule out what a few of its points would stand for.
        grain = 10 * EARLY_FLOOR * value[-1] / len(chances) if value[-1] else (self.weights / chances)[chosen].min()
        return variance * (_UNSEEN_MISSES / expected.clamp(min=_UNSEEN_MISSES)) + grain**2

    def recalibrated(self, chosen: Tensor, columns: Tensor) -> float:
        """The inflation with which nine in ten of the fresh runs, which gave `columns`, lie within 1.64 errors."""
        truth = self.runs.margins(self.emulator.warp(columns))
        ratio = ((truth - self.margins[chosen]) / self.errors[chosen])[:, -1].abs()
        ratio = ratio[ratio.isfinite()]
        factor = float(ratio.quantile(0.9)) / 1.64 if len(ratio) else 1.0
        return min(max(factor * self.inflation, _INFLATIONS[0]), _INFLATIONS[1])

    def broken(self, count: int) -> float:
        """The probability of runs without a number, from fresh ones: half among the failures, and half anywhere."""
        chosen, chances = self._sample(self.importance(self.chance) + 1 / len(self.z), count)
        broke = self.runs.margins(self.runs(self.z[chosen]).detach())[:, -1].isinf()
        return float((self.weights / chances)[chosen][broke].sum())

    def completed(self, finding: Finding) -> Finding:
        """The finding with its regions, and with a gradient if the runs have one."""
        finding, emulator = finding._replace(regions=self.regions()), self.emulator
        if not emulator.columns.requires_grad:
            return finding
        # Only the few points within the blur of the limit count here, so it takes more than the value did.
        rows = min(max(MOST_NUMBERS // (REPLICATES * emulator.width), _GRADIENT_ROWS[0]), _GRADIENT_ROWS[1])
        z, log_weights = self.proposal.draw(REPLICATES << rows.bit_length() - 1, self.runs)
        value = with_gradient(finding.value, emulator.differentiable(z), self._in_unit(log_weights))
        return finding._replace(value=value)

    def regions(self) -> Regions | None:
        """None if the pool lies all on one side of the limit."""
        origin_fails = self.emulator(torch.zeros_like(self.z[:1]))[0, -1] <= 0
        beyond = (self.margins[:, -1] <= 0) != origin_fails
        if not beyond.any():
            return None
        drawn = self.runs.systematic(LEAST_POOL * self.log_weights[beyond].softmax(0))
        return find_regions(self.emulator, self.z[beyond][drawn])


def make_pool(emulator: Margins, inflation: float, failures: Tensor, size: int) -> Pool:
    """Find where the emulator, with its errors times `inflation`, makes failure possible, and fill that with points.

    Three searches back each other up: subset simulation on the emulator, the runs at `failures`, and wide kernels.
    """

    def lower_bound(z: Tensor) -> Tensor:
        margins, errors = emulator.predict(z)
        return (margins - errors / 2)[:, -1:]

    found = descend(lower_bound, emulator.runs, _PARTICLES, deepest=_DEEPEST)[-1]
    level = max(0.0, float(found.level))
    particles, leads = found.z[found.margins[:, 0] <= level], nearest_by_direction(failures, _APART)[:_LEADS]
    proposal = _propose(emulator, particles, particles.new_ones(len(particles)), leads)
    for _ in range(2):
        pilot = Pool(emulator, proposal, LEAST_POOL // 2, inflation, level)
        # Truncated weights keep one stray point from taking over the fit.
        weights = pilot.importance(pilot.chance).clamp(max=1 / math.sqrt(len(pilot.z)))
        proposal = _propose(emulator, pilot.z, weights, leads)
    return Pool(emulator, proposal, size, inflation, level)


def _propose(emulator: Margins, z: Tensor, weights: Tensor, leads: Tensor) -> Proposal:
    """Cover weighted points, in the directions that matter to the limit there: across the others nothing changes."""
    runs = emulator.runs
    if runs.dim <= _FULL_RANK:
        return fit_proposal(torch.eye(runs.dim, dtype=z.dtype, device=z.device), z, weights, leads, z[:0], runs)
    typical = z[runs.systematic(_TYPICAL * weights / weights.sum())]
    normals = emulator.normals(torch.cat([typical, leads]))
    _, size, axes = torch.linalg.svd(normals, full_matrices=False)
    share = size.square() / size.square().sum().clamp(min=1.0)
    basis = axes.T[:, : max(1, min(_MOST_DIRECTIONS, int((share > _LEAST_SHARE).sum())))]
    # A point's part along its own normal is free of the other directions' noise, so few of them locate many modes.
    projected = (normals[: len(typical)] * typical).sum(-1, keepdim=True) * normals[: len(typical)]
    return fit_proposal(basis, z, weights, leads, projected if basis.shape[1] > _FULL_RANK else z[:0], runs)


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum() if weights.any() else torch.full_like(weights, 1 / len(weights))
