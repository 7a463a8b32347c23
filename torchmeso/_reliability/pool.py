"""Many weighted points judged by the surrogate, of which a few are run to correct its verdict.

With weights w, the surrogate's verdicts c and the true ones I, and each point run with the chance p,

    P = Σ w c + Σ over the points run of w (I − c) / p.

That is unbiased however poor the surrogate is, and has little variance when it is good.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmeso._gaussian.tails import normal_cdf
from torchmeso._reliability.gradient import with_gradient
from torchmeso._reliability.proposal import REPLICATES, Proposal, fit_proposal, systematic
from torchmeso._reliability.runs import EARLY_FLOOR, Finding, Runs, yardstick
from torchmeso._reliability.subset import descend
from torchmeso._reliability.surrogate import Surrogate, principal

_PARTICLES = 768
_SCOUTS = 4096
_MOST_DIRECTIONS = 48
_FULL_RANK = 2  # up to this many inputs the proposal spans them all
_LEAST_SHARE = 1e-3  # of the normals' squares, for a direction to count
_HINTS = 24
_NORMALS = 160
_UNSEEN_MISSES = 2.0  # wrong verdicts of the usual weight that a sample may have been too small to show
_SAFETY = 1.3  # both variances come from few numbers, so three plain deviations would be passed too often
_GRADIENT_NUMBERS = 2**24  # kept for the backward pass


@dataclass
class Pool:
    z: Tensor  # (M, d)
    weights: Tensor  # (M,)
    margins: Tensor  # (M, T), predicted
    errors: Tensor  # (M, T), of the margins
    level: float = 0.0  # what stands in for the limit while the surrogate shows no failure

    def __post_init__(self) -> None:
        self.score = (self.margins - self.level) / self.errors
        self.chance = normal_cdf(-self.score)  # of failure
        expected = self.weights @ self.chance
        self.emphasis = (expected[-1] / yardstick(expected)).square().nan_to_num(1.0)  # (T,): for relative errors

    def importance(self, chance: Tensor) -> Tensor:
        """The density of points, relative to the pool's, that best counts events with these chances `(M, T)`."""
        wanted = self.weights * (chance @ self.emphasis).sqrt()
        return wanted / wanted.sum() if wanted.any() else torch.full_like(wanted, 1 / len(wanted))

    def choose(self, count: int, sweep: int, runs: Runs) -> tuple[Tensor, Tensor]:
        """At most `count` points to run, and every point's chance of being among them.

        Of them, `sweep` more than usual look for failures where the surrogate expects none.
        """
        safe = self.score[:, -1] > 0
        # Any safe point with weight enough to matter may lie in a region that the surrogate has missed.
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

    def estimate(self, chosen: Tensor, chances: Tensor, truth: Tensor) -> tuple[Finding, float]:
        """From the true margins of the chosen points: the finding, and the relative error that is the pool's own."""
        verdict = (self.margins <= 0).to(self.z.dtype)
        weights = self.weights.view(REPLICATES, 1, -1)
        if self.weights @ verdict[:, -1] > 0.5:  # then the total weight's noise is most of the error, and cancels
            weights = weights / (REPLICATES * weights.sum(-1, keepdim=True))
        parts = (weights @ verdict.unflatten(0, (REPLICATES, -1)))[:, 0]
        stands_for = (self.weights / chances)[chosen]
        misses = stands_for[:, None] * ((truth <= 0).to(verdict.dtype) - verdict[chosen])
        value = (parts.sum(0) + misses.sum(0)).clamp(0, 1).cummax(0).values
        own = REPLICATES * parts.var(0)
        variance = own + misses.square().sum(0) + self._unseen(chosen, chances, value)
        broken = float(stands_for @ truth[:, -1].isinf().to(verdict.dtype))
        error = _SAFETY * variance.sqrt()
        # A large error comes from heavy weights, which a sample more often lacks than has: the truth is then higher.
        error = error * (1 + (error / yardstick(value)).nan_to_num(0.0, 0.0).clamp(max=1.0))
        return Finding(value, error, broken), Finding(value, _SAFETY * own.sqrt()).relative_error

    def _unseen(self, chosen: Tensor, chances: Tensor, value: Tensor) -> Tensor:
        """The variance from wrong verdicts that the surrogate's own errors make likely, but that no run showed."""
        doubt = normal_cdf(-(self.margins / self.errors).abs())
        unrun = (self.weights.square() / chances).index_fill(0, chosen, 0.0)
        variance, expected = unrun @ doubt, chances @ doubt
        # Where the pool has no failures at all, it cannot rule out what a few of its points would stand for.
        grain = 10 * EARLY_FLOOR * value[-1] / len(chances) if value[-1] else (self.weights / chances)[chosen].min()
        return variance * (_UNSEEN_MISSES / expected.clamp(min=_UNSEEN_MISSES)) + grain**2

    def attach_gradient(self, finding: Finding, surrogate: Surrogate, columns: int) -> Finding:
        rows = max(64, _GRADIENT_NUMBERS // (REPLICATES * (len(surrogate.z) + 4 * columns)))
        z, weights = (part.unflatten(0, (REPLICATES, -1))[:, :rows].flatten(0, 1) for part in (self.z, self.weights))
        value = with_gradient(finding.value, surrogate.differentiable(z), weights * len(self.z) / len(z))
        return finding._replace(value=value)


def make_pool(surrogate: Surrogate, distrust: float, failures: Tensor, size: int, runs: Runs) -> Pool:
    """Find where the surrogate, with its errors times `distrust`, makes failure possible, and fill that with points.

    Three searches back each other up: a descent of the level sets, the runs at `failures`, and wide kernels.
    """

    def hopeful(z: Tensor) -> Tensor:
        margins, errors = surrogate.predict(z)
        return (margins - 0.5 * errors)[:, -1:]

    def fill(z: Tensor, weights: Tensor) -> Pool:
        margins, errors = surrogate.predict(z)
        possible = (margins[:, -1] <= 0).any()
        return Pool(z, weights, margins, distrust * errors, 0.0 if possible else level)

    found = descend(hopeful, runs, _PARTICLES)[-1]
    level = max(0.0, float(found.margins[:, 0].kthvalue(len(found.z) // 8).values))
    particles = found.z[found.margins[:, 0] <= level]
    hints = _spread_out(failures, _HINTS)
    proposal = _propose(surrogate, particles, particles.new_ones(len(particles)), hints, runs)
    for _ in range(2):
        scouts = fill(*proposal.draw(_SCOUTS, runs))
        wanted = scouts.importance(scouts.chance)
        # Capping the few largest weights keeps one stray point from taking over the fit.
        wanted = wanted.clamp(max=1 / math.sqrt(len(wanted)))
        proposal = _propose(surrogate, scouts.z, wanted, hints, runs)
    return fill(*proposal.draw(size, runs))


def _propose(surrogate: Surrogate, z: Tensor, weights: Tensor, hints: Tensor, runs: Runs) -> Proposal:
    """Cover weighted points, in the directions that matter to the limit there: across the others nothing changes."""
    if runs.dim <= _FULL_RANK:
        return fit_proposal(torch.eye(runs.dim, dtype=z.dtype, device=z.device), z, weights, hints, z[:0], runs)
    typical = z[systematic(_NORMALS * weights / weights.sum(), runs)]
    normals = surrogate.normals(torch.cat([typical, hints]))
    axes, share = principal(normals)
    basis = axes[:, : max(1, min(_MOST_DIRECTIONS, int((share > _LEAST_SHARE).sum())))]
    # A point's part along its own normal is free of the other directions' noise, so few of them locate many modes.
    feet = (normals[: len(typical)] * typical).sum(-1, keepdim=True) * normals[: len(typical)]
    return fit_proposal(basis, z, weights, hints, feet if basis.shape[1] > _FULL_RANK else z[:0], runs)


def _spread_out(z: Tensor, count: int) -> Tensor:
    """The likeliest of the points, each in a direction that no likelier one has."""
    z = z[z.square().sum(-1).argsort()][:1024]
    unit = torch.nn.functional.normalize(z, dim=-1)
    return z[~((unit @ unit.T).tril(-1) > 0.85).any(-1)][:count]
