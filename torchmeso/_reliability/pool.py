"""Many weighted points judged by the emulator, of which a few are run to correct its verdict.

With weights w, the emulator's verdicts c and the true ones I, and each point run with the chance p,

    P = Σ w c + Σ over the points run of w (I − c) / p.

That is unbiased however poor the emulator is, and has little variance when it is good.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmeso._gaussian.tails import normal_cdf
from torchmeso._reliability.gradient import with_gradient
from torchmeso._reliability.margins import Margins
from torchmeso._reliability.proposal import REPLICATES, Proposal, fit_proposal, systematic
from torchmeso._reliability.regions import STARTS, Regions, find_regions
from torchmeso._reliability.runs import EARLY_FLOOR, Finding, Runs, yardstick
from torchmeso._reliability.subset import descend

_PARTICLES = 768
_DEEPEST = 600  # levels of the descent: 1e-540, or 50 deviations
_SCOUTS = 4096
_MOST_DIRECTIONS = 48
_FULL_RANK = 2  # up to this many inputs the proposal spans them all
_LEAST_SHARE = 1e-3  # of the normals' squares, for a direction to count
_HINTS = 24
_NORMALS = 160
_UNSEEN_MISSES = 2.0  # wrong verdicts of the usual weight that a sample may have been too small to show
_SAFETY = 1.3  # both variances come from few numbers, so three plain deviations would be passed too often
_LOG_RANGE = 115.0  # 1e50: the squares and products of numbers within it are safe
_GRADIENT_NUMBERS = 2**24  # kept for the backward pass
_GRADIENT_ROWS = (2**6, 2**12)  # in each replicate, at least and at most


@dataclass
class Pool:
    proposal: Proposal
    z: Tensor  # (M, d), drawn from it
    log_weights: Tensor  # (M,)
    margins: Tensor  # (M, T), predicted
    errors: Tensor  # (M, T), of the margins
    level: float = 0.0  # what stands in for the limit while the emulator shows no failure

    def __post_init__(self) -> None:
        # Weights are in a unit that keeps the failures' squares from underflowing. Only in that case can one overflow.
        failed = self.log_weights[self.margins[:, -1] <= self.level]
        self.log_unit = min(0.0, float(failed.logsumexp(0)) + _LOG_RANGE) if len(failed) else 0.0
        self.weights = self._in_unit(self.log_weights)
        self.score = (self.margins - self.level) / self.errors
        self.chance = normal_cdf(-self.score)  # of failure
        expected = self.weights @ self.chance
        self.emphasis = (expected[-1] / yardstick(expected)).square().nan_to_num(1.0)  # (T,): for relative errors

    def _in_unit(self, log_weights: Tensor) -> Tensor:
        return (log_weights - self.log_unit).clamp(max=2 * _LOG_RANGE).exp()

    def importance(self, chance: Tensor) -> Tensor:
        """The density of points, relative to the pool's, that best counts events with these chances `(M, T)`."""
        wanted = self.weights * (chance @ self.emphasis).sqrt()
        return wanted / wanted.sum() if wanted.any() else torch.full_like(wanted, 1 / len(wanted))

    def choose(self, count: int, sweep: int, runs: Runs) -> tuple[Tensor, Tensor]:
        """At most `count` points to run, and every point's chance of being among them.

        Of them, `sweep` more than usual look for failures where the emulator expects none.
        """
        safe = self.score[:, -1] > 0
        # Any safe point with weight enough to matter may lie in a region that the emulator has missed.
        astray = safe * self.weights.clamp(max=30 * float(self.weights @ self.chance[:, -1]) / len(safe))
        astray = astray / astray.sum().clamp(min=torch.finfo(astray.dtype).tiny)
        share = sweep * astray + (count - sweep) * (
            0.62 * self.importance(torch.minimum(self.chance, 1 - self.chance))
            + 0.13 * self.importance(normal_cdf(-self.score.abs() / 2))
            + 0.13 * self.importance(self.chance)
            + 0.11 * astray
            + 0.01 / len(safe)
        )
        chances = torch.zeros_like(share)
        for _ in range(6):  # hand on what the points that are sure to be run cannot take
            open_share = share * (chances < 1)
            chances = (chances + (count - chances.sum()) * open_share / open_share.sum().clamp(min=1e-30)).clamp(max=1)
        order = self.score[:, -1].argsort()
        return order[systematic(chances[order], runs)][:count], chances

    def count(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The probability `(T,)` that these margins `(M, T)` give, and its variance."""
        verdict, weights = (margins <= 0).to(self.z.dtype), self.weights.view(REPLICATES, 1, -1)
        if self.weights @ verdict[:, -1] > 0.5:  # then the total weight's noise is most of the error, and cancels
            weights = weights / (REPLICATES * weights.sum(-1, keepdim=True))
        parts = (weights @ verdict.unflatten(0, (REPLICATES, -1)))[:, 0]
        return parts.sum(0), REPLICATES * parts.var(0)

    def estimate(self, chosen: Tensor, chances: Tensor, truth: Tensor) -> tuple[Finding, float]:
        """From the true margins of the chosen points: the finding, and the relative error that is the pool's own."""
        verdict = (self.margins <= 0).to(self.z.dtype)
        predicted, own = self.count(self.margins)
        stands_for = (self.weights / chances)[chosen]
        misses = stands_for[:, None] * ((truth <= 0).to(verdict.dtype) - verdict[chosen])
        value = (predicted + misses.sum(0)).clamp(0, 1).cummax(0).values
        variance = own + misses.square().sum(0) + self._unseen(chosen, chances, value)
        broken = float(stands_for @ truth[:, -1].isinf().to(verdict.dtype))
        error = _SAFETY * variance.sqrt()
        # A large error comes from heavy weights, which a sample more often lacks than has: the truth is then higher.
        error = error * (1 + (error / yardstick(value)).nan_to_num(0.0, 0.0).clamp(max=1.0))
        return Finding(value, error, broken, self.log_unit), Finding(value, _SAFETY * own.sqrt()).relative_error

    def broken(self, count: int, runs: Runs) -> float:
        """The probability of runs without a number, from fresh ones: half among the failures, and half anywhere."""
        chances, order = count * (self.importance(self.chance) + 1 / len(self.z)) / 2, self.score[:, -1].argsort()
        chosen = order[systematic(chances[order], runs)][:count]
        broke = runs.margins(runs(self.z[chosen]).detach())[:, -1].isinf()
        return float((self.weights / chances)[chosen][broke].sum())

    def _unseen(self, chosen: Tensor, chances: Tensor, value: Tensor) -> Tensor:
        """The variance from wrong verdicts that the emulator's own errors make likely, but that no run showed."""
        doubt = normal_cdf(-(self.margins / self.errors).abs())
        unrun = (self.weights.square() / chances).index_fill(0, chosen, 0.0)
        variance, expected = unrun @ doubt, chances @ doubt
        # Where the pool has no failures at all, it cannot rule out what a few of its points would stand for.
        grain = 10 * EARLY_FLOOR * value[-1] / len(chances) if value[-1] else (self.weights / chances)[chosen].min()
        return variance * (_UNSEEN_MISSES / expected.clamp(min=_UNSEEN_MISSES)) + grain**2

    def regions(self, emulator: Margins, runs: Runs) -> Regions | None:
        """None if the pool lies all on one side of the limit."""
        origin_fails = emulator(torch.zeros_like(self.z[:1]))[0, -1] <= 0
        beyond = (self.margins[:, -1] <= 0) != origin_fails
        if not beyond.any():
            return None
        return find_regions(emulator, self.z[beyond][systematic(STARTS * self.log_weights[beyond].softmax(0), runs)])

    def attach_gradient(self, finding: Finding, emulator: Margins, runs: Runs) -> Finding:
        """Only the few points within the blur of the limit count here, so it takes more than the value did."""
        rows = min(max(_GRADIENT_NUMBERS // (REPLICATES * emulator.width), _GRADIENT_ROWS[0]), _GRADIENT_ROWS[1])
        z, log_weights = self.proposal.draw(REPLICATES << rows.bit_length() - 1, runs)
        return finding._replace(
            value=with_gradient(finding.value, emulator.differentiable(z), self._in_unit(log_weights))
        )


def make_pool(emulator: Margins, distrust: float, failures: Tensor, size: int, runs: Runs) -> Pool:
    """Find where the emulator, with its errors times `distrust`, makes failure possible, and fill that with points.

    Three searches back each other up: a descent of the level sets, the runs at `failures`, and wide kernels.
    """

    def hopeful(z: Tensor) -> Tensor:
        margins, errors = emulator.predict(z)
        return (margins - 0.5 * errors)[:, -1:]

    def fill(proposal: Proposal, count: int) -> Pool:
        z, log_weights = proposal.draw(count, runs)
        margins, errors = emulator.predict(z)
        possible = (margins[:, -1] <= 0).any()
        return Pool(proposal, z, log_weights, margins, distrust * errors, 0.0 if possible else level)

    found = descend(hopeful, runs, _PARTICLES, deepest=_DEEPEST)[-1]
    level = max(0.0, float(found.margins[:, 0].kthvalue(len(found.z) // 8).values))
    particles = found.z[found.margins[:, 0] <= level]
    hints = _spread_out(failures, _HINTS)
    proposal = _propose(emulator, particles, particles.new_ones(len(particles)), hints, runs)
    for _ in range(2):
        scouts = fill(proposal, _SCOUTS)
        wanted = scouts.importance(scouts.chance)
        # Capping the few largest weights keeps one stray point from taking over the fit.
        wanted = wanted.clamp(max=1 / math.sqrt(len(wanted)))
        proposal = _propose(emulator, scouts.z, wanted, hints, runs)
    return fill(proposal, size)


def _propose(emulator: Margins, z: Tensor, weights: Tensor, hints: Tensor, runs: Runs) -> Proposal:
    """Cover weighted points, in the directions that matter to the limit there: across the others nothing changes."""
    if runs.dim <= _FULL_RANK:
        return fit_proposal(torch.eye(runs.dim, dtype=z.dtype, device=z.device), z, weights, hints, z[:0], runs)
    typical = z[systematic(_NORMALS * weights / weights.sum(), runs)]
    normals = emulator.normals(torch.cat([typical, hints]))
    _, size, axes = torch.linalg.svd(normals, full_matrices=False)
    share = size.square() / size.square().sum().clamp(min=1.0)
    basis = axes.T[:, : max(1, min(_MOST_DIRECTIONS, int((share > _LEAST_SHARE).sum())))]
    # A point's part along its own normal is free of the other directions' noise, so few of them locate many modes.
    feet = (normals[: len(typical)] * typical).sum(-1, keepdim=True) * normals[: len(typical)]
    return fit_proposal(basis, z, weights, hints, feet if basis.shape[1] > _FULL_RANK else z[:0], runs)


def _spread_out(z: Tensor, count: int) -> Tensor:
    """The likeliest of the points, each in a direction that no likelier one has."""
    z = z[z.square().sum(-1).argsort()][:1024]
    unit = torch.nn.functional.normalize(z, dim=-1)
    return z[~((unit @ unit.T).tril(-1) > 0.85).any(-1)][:count]
