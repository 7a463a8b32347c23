"""Mixtures made where the outputs are: from many points of a surrogate, or from the runs with no emulator at all.

The cost does not grow with the number of bent directions, and a jump does no harm; it does grow with the outputs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.condense import (
    WINDOW_AXES,
    Cloud,
    Frame,
    by_rank,
    doublings,
    gather,
    likelihood,
    settle,
    share_out,
)
from torchmeso._emulate.curvature import slopes_at_probes
from torchmeso._emulate.distance import NO_GAP, Gap
from torchmeso._emulate.histogram import Histogram
from torchmeso._emulate.plan import Goal, Plan
from torchmeso._emulate.sequence import sequence, spread, weights
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.kernels import Kernels

_POINTS = (2**14, 2**17, 2**19)  # each is tried if the one before misses the goal; the last only for scalars
_LEAST_POINTS = 2**12
_NUMBERS = 2**24  # in the points of all times
_EVALUATION = 2**28  # points × the cost of each
_TAIL = 1e-8
_WORK = 2**20  # points × windows of one EM step, over all times; up to eight times as much for many times
_RANKED_SIZES = (6, 10, 16, 24, 40, 64, 128)
_FOR_TAILS = 24  # windows: their reach is then full, and their width a third of a score
_BINS = (256, 1024)
_STEPS = 20
_PATIENCE = 2  # sizes without gain
_SHARE_OF_GAP = 0.75  # the halves differ by twice the noise of the whole, but by only its bias
_ERROR_PER_ROOT_NAT = 0.4  # a mixture that is less likely than another by δ nats is off by at least about this × √δ
_WORTH_THE_LARGEST = 6e-3  # an error below this does not pay for the largest cloud
_STALLED = 0.8  # a larger cloud that leaves this share of the error and bears no more windows had points enough
_MANY = 40  # windows by rank; a cloud that needs more has features that halving may find sooner
_GAIN = 3.0  # the most that the next larger cloud can take off the error


class _Recipe(NamedTuple):
    size: int
    ranked: bool  # windows by rank, and not halved ones that EM has settled

    def windows(self, cloud: Cloud) -> Kernels:
        if self.ranked:
            return by_rank(cloud, self.size)
        *_, windows = doublings(cloud, self.size, _STEPS)
        return windows


def _bins(goal: Goal) -> int:
    return max(_BINS[0], min(_BINS[1], 2**18 // goal.times))


def _most_windows(points: int, d: int, goal: Goal) -> int:
    rows = min(points, _bins(goal)) // 2 if d == 1 else points
    affordable = int(_WORK * min(goal.times**0.5, 8) / (rows * goal.times))
    return min(goal.kernels, _RANKED_SIZES[-1], max(4, affordable), max(1, points // (8 * (d + 1))))


def _condense(y: Tensor, weight: Tensor, recipe: _Recipe, bins: int) -> Kernels:
    """Kernels `(T, K, ...)` for each cloud of `y (T, N, d)`."""

    def some(part: Tensor) -> Kernels:
        frame = Frame.of(part, weight)
        cloud = gather(frame.whiten(part), weight, bins)
        return frame.restore(share_out(cloud, recipe.windows(cloud)))

    step = max(1, 16 * BLOCK // (y[0].numel() * (y.shape[-1] + 2)))
    return Kernels(*(torch.cat(parts) for parts in zip(*map(some, y.split(step)), strict=True)))


_Pair = tuple[_Recipe, Kernels, Kernels]  # windows by a recipe on the first half, and twice as many on the second


def _ranked_pairs(halves: list[Cloud], most: int, least: int) -> Iterator[_Pair]:
    for size in sorted({min(max(size, least), most) for size in _RANKED_SIZES}):
        recipe = _Recipe(size, ranked=True)
        yield recipe, recipe.windows(halves[0]), recipe._replace(size=2 * size).windows(halves[1])


def _halved_pairs(halves: list[Cloud], most: int, least: int) -> Iterator[_Pair]:
    finer = doublings(halves[1], 2 * most, _STEPS)
    next(finer)
    for windows, other in zip(doublings(halves[0], most, _STEPS), finer, strict=True):
        if windows.size >= min(least, most):
            yield _Recipe(windows.size, ranked=False), windows, other


class _Choice(NamedTuple):
    recipe: _Recipe
    windows: Kernels
    seen: Gap
    likelihood: float  # on the other half


class _Judge:
    """Finds the recipe on which two halves of the points agree best, one of them with twice the kernels.

    Two small mixtures can agree in missing the same thing. Then a histogram shows it, or a larger one is more likely.
    """

    def __init__(self, y: Tensor, weight: Tensor, goal: Goal) -> None:
        self.frame, self.goal = Frame.of(y, weight), goal
        parts = zip(self.frame.whiten(y).chunk(2, 1), weight.chunk(2), strict=True)
        self.halves = [gather(*part, _bins(goal)) for part in parts]
        self.histogram = Histogram(y, weight, goal.resolution)
        self.choices: list[_Choice] = []

    def gap(self, choice: _Choice) -> Gap:
        if choice.windows.dim == 1:
            return choice.seen
        shortfall = max(other.likelihood for other in self.choices) - choice.likelihood
        return choice.seen._replace(error=min(2.0, max(choice.seen.error, _ERROR_PER_ROOT_NAT * shortfall**0.5)))

    @property
    def best(self) -> _Choice:
        return min(self.choices, key=lambda choice: self.gap(choice).merit)

    @property
    def error(self) -> float:
        return self.gap(self.best).error

    def consider(self, pairs: Iterator[_Pair]) -> None:
        """Follow growing sizes, for as long as they gain."""
        start = len(self.choices)
        for recipe, *both in pairs:
            first, second = (self.frame.restore(share_out(*args)) for args in zip(self.halves, both, strict=True))
            seen = self.goal.gap(first, second).times(_SHARE_OF_GAP)
            misfit = self.histogram.misfit(first)
            held_out = float(likelihood(self.halves[1], both[0]).mean()) if first.dim > 1 else 0.0
            self.choices.append(_Choice(recipe, both[0], Gap(*(max(part, misfit) for part in seen)), held_out))
            merits = [self.gap(choice).merit for choice in self.choices[start:]]
            stalled = min(merits[-_PATIENCE:]) > min(merits) and misfit < seen.error
            if recipe.size >= 8 and (stalled or self.error <= self.goal.error):
                break


def _choose(y: Tensor, weight: Tensor, goal: Goal, hint: _Recipe | None) -> _Judge:
    """`hint` did best on a smaller cloud. More points bear more kernels."""
    judge, most = _Judge(y, weight, goal), _most_windows(y.shape[1], y.shape[2], goal)
    if y.shape[-1] == 1 and (hint is None or hint.ranked):
        least = hint.size if hint else _FOR_TAILS if goal.tails else 1
        judge.consider(_ranked_pairs(judge.halves, most, least))
        few = len(weight) < _POINTS[0] and goal.times <= len(y)
        if hint or judge.error <= goal.error or not (few or judge.best.recipe.size >= min(most, _MANY)):
            return judge
    judge.consider(_halved_pairs(judge.halves, most, hint.size if hint else 1))
    return judge


def _plan(
    judge: _Judge, y: Tensor, weight: Tensor, points: Callable[[Surrogate], Tensor], shaken: Callable[[], Tensor] | None
) -> Plan:
    goal, bins = judge.goal, _bins(judge.goal)
    choice, frame = judge.best, judge.frame

    def refit(y: Tensor) -> Kernels:
        cloud = gather(frame.whiten(y), weight, bins)
        windows = choice.recipe.windows(cloud) if choice.recipe.ranked else settle(cloud, choice.windows, _STEPS // 2)
        return frame.restore(share_out(cloud, windows))

    def build(surrogate: Surrogate) -> Kernels:
        cloud = points(surrogate)
        return refit(cloud) if len(cloud) == len(frame.root) else _condense(cloud, weight, choice.recipe, bins)

    def doubt() -> Gap:
        return goal.gap(kernels, refit(shaken())).times(1.3) if shaken else NO_GAP

    kernels = refit(y)
    return Plan(build, kernels, judge.gap(choice), doubt)


def plan_runs(runs: Surrogate, z: Tensor, weight: Tensor, goal: Goal) -> Plan:
    """No emulator: `runs` only gives the model's own outputs at z."""

    def points(runs: Surrogate) -> Tensor:
        return runs.evaluate(z)[:, :, 0].transpose(0, 1)

    y, goal = points(runs), goal._replace(tails=False)
    plan = _plan(_choose(y, weight, goal, None), y, weight, points, None)
    # Halves of very few runs can agree by chance; no density from n draws is much better than 1/√n.
    least = (0.5 * min(runs.shape[2], WINDOW_AXES) / len(z)) ** 0.5
    return plan._replace(coarseness=plan.coarseness + Gap(least, least))


def plan_cloud(surrogate: Surrogate, goal: Goal, rival: float) -> Plan:
    """Ever larger clouds, while they miss the goal and could still beat the error `rival`."""
    d = surrogate.shape[2]
    most = min(_NUMBERS // max(goal.times * d, surrogate.dim), _EVALUATION // surrogate.cost)
    if d > 1:
        most = min(most, _POINTS[1] // (2 * goal.times))
    counts = sorted({min(count, 1 << (max(most, _LEAST_POINTS).bit_length() - 1)) for count in _POINTS})
    plan, hint = _plan_points(surrogate, counts[0], goal, None)
    for count in counts[1:]:
        wanted = max(goal.error, _WORTH_THE_LARGEST * (count == _POINTS[-1]))
        short_of_kernels = count == _POINTS[-1] and hint.size >= _RANKED_SIZES[-1]
        if short_of_kernels or not wanted < plan.coarseness.error < _GAIN * rival:
            break
        before, size, (larger, hint) = plan, hint.size, _plan_points(surrogate, count, goal, hint)
        plan = min(larger, before, key=lambda plan: plan.coarseness.merit)
        if plan.coarseness.error > _STALLED * before.coarseness.error and hint.size not in range(size + 1, _MANY + 1):
            break
    return plan


def _stretched(u: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The sequence, with its extra width moved into the directions in which a scalar changes, where its tails lie.

    With C the mean square of the unit slopes `(P, dim)`, whose trace is one, the points get the spread I + C. If one
    direction has most of it, that gets the sequence's first coordinate, which is the most even.
    """
    unit = torch.nn.functional.normalize(slopes, dim=-1)
    shares, axes = (part.flip(-1) for part in torch.linalg.eigh(unit.T @ unit / len(unit)))
    plain, dim = u / spread(u.shape[-1]), slopes.shape[-1]
    axes = axes * axes.sum(0).sign().add(0.5).sign()  # of either sign otherwise, by the rounding
    along = plain[:, :dim] if shares[0] > 0.5 else plain[:, :dim] @ axes
    wide = torch.cat([along * (1 + shares) @ axes.T, plain[:, dim:]], -1)
    return wide, ((plain.square() - wide.square()).sum(-1) / 2).softmax(0)


def _plan_points(surrogate: Surrogate, count: int, goal: Goal, hint: _Recipe | None) -> tuple[Plan, _Recipe]:
    dim, miss = surrogate.dim, surrogate.miss
    u = sequence(count, surrogate.variables, surrogate.log_share.device, tail=_TAIL, seed=2)
    weight = weights(u)
    if surrogate.shape[2] == 1 and dim > 1:
        u, weight = _stretched(u, slopes_at_probes(surrogate)[1].flatten(0, -2))

    def points(surrogate: Surrogate) -> Tensor:
        return surrogate.draws(u)

    y = points(surrogate)
    judge = _choose(y, weight, goal, hint)

    def shaken() -> Tensor:
        assert miss is not None
        return y + miss(u[:, :dim])[:, :, 0].transpose(0, 1)

    return _plan(judge, y, weight, points, shaken if miss else None), judge.best.recipe
