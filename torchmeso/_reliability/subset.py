"""Subset simulation: a population of Markov chains walks down the limit's level sets, an eighth of the way at a time.

It needs nothing of the limit but a slope towards failure, in any dimension. It finds the failure regions of an
emulator, and runs on the limit itself where no emulator is good enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchmeso._reliability.gradient import with_gradient
from torchmeso._reliability.runs import Finding, Runs

CHAIN = 8  # states in a chain; one in this many passes each level
SMALLEST = 1e-20  # below this probability, levels are sought only while they are on course for zero
_DEEPEST = 160  # levels on the limit itself: 1e-144, whose square is still a number
_TREND = 8  # levels, over which the course is taken
_ACCEPTANCE = 0.4
_CORRELATION = 3.0  # the factor on a level's variance from the dependence within chains, as found on linear limits
_FIRST_POPULATION = (128, 1024)  # the least and the most

Spread = TypeVar("Spread", float, Tensor)


class Population(NamedTuple):
    z: Tensor  # (N, d)
    margins: Tensor  # (N, T); the last column is the score
    ancestors: Tensor  # (N,), in the first population
    mass: float  # the probability of the level set that it fills

    @property
    def level(self) -> Tensor:
        """The score that one in `CHAIN` is at or below."""
        return self.margins[:, -1].detach().kthvalue(max(1, len(self.margins) // CHAIN)).values


def descend(
    margins: Callable[[Tensor], Tensor],
    runs: Runs,
    size: int,
    room: Callable[[], float] = lambda: math.inf,
    deepest: int = _DEEPEST,
) -> list[Population]:
    """Populations of ever lower levels, until one has enough failures, or the scores or the `room` for runs end."""
    z = runs.normal(size, runs.dim)
    levels, step = [Population(z, margins(z), torch.arange(size, device=z.device), 1.0)], 0.7
    while True:
        last = levels[-1]
        score, level = last.margins[:, -1].detach(), last.level
        # Past the depth that the budget was made for, smaller populations still get somewhere.
        chains = int(min(size / CHAIN, room() / (2 * CHAIN)))
        below = score <= level if level < score.max() else score < level
        if level <= 0 or chains < 2 or not below.any() or len(levels) >= deepest:
            return levels
        if last.mass < SMALLEST:
            fall = (levels[max(0, len(levels) - 1 - _TREND)].margins[:, -1].detach().median() - score.median()) / _TREND
            if fall * (deepest - len(levels)) < level:
                return levels
        passed = below.nonzero()[:, 0]
        moved, step = _walk(margins, runs, last, passed[runs.choice(len(passed), chains)], score[below].max(), step)
        levels[-1] = last._replace(z=last.z[:0])
        levels.append(moved._replace(mass=last.mass * len(passed) / len(score)))


def _walk(
    margins: Callable[[Tensor], Tensor], runs: Runs, start: Population, seeds: Tensor, level: Tensor, step: float
) -> tuple[Population, float]:
    """Chains from the seeds. Their autoregressive proposal keeps N(0, I), so only the level can refuse a move."""
    z, values = [start.z[seeds]], [start.margins[seeds]]
    for _ in range(CHAIN - 1):
        proposed = math.sqrt(1 - step**2) * z[-1] + step * runs.normal(*z[-1].shape)
        found = margins(proposed)
        accepted = found[:, -1:] <= level
        z.append(torch.where(accepted, proposed, z[-1]))
        values.append(torch.where(accepted, found, values[-1]))
        step = min(1.0, step * math.exp(0.7 * (int(accepted.sum()) / len(seeds) - _ACCEPTANCE)))
    return Population(torch.cat(z), torch.cat(values), start.ancestors[seeds].repeat(CHAIN), start.mass), step


def depth(probability: float) -> float:
    """The populations that it takes to reach a probability."""
    return max(1.0, math.ceil(math.log(max(probability, CHAIN**-_DEEPEST)) / -math.log(CHAIN)))


def expected_error(probability: float, count: int) -> float:
    """The relative error that `count` runs would report."""
    return _widened(depth(probability) * math.sqrt((CHAIN - 1) * _CORRELATION / max(count, 1)))


def simulate_subsets(runs: Runs, goal: float, guess: float) -> Finding:
    """Estimate by the limit's own runs. A first descent finds the depth, unless there is a positive `guess`."""
    best = None
    if not guess:
        best = _descend_limit(runs, min(max(_FIRST_POPULATION[0], runs.left // 32), _FIRST_POPULATION[1]))
        if not (guess := best.probability):
            return best
    levels = depth(guess)
    needed = levels * CHAIN * _CORRELATION * (1.3 / goal) ** 2
    while best is None or best.relative_error > max(goal, expected_error(guess, runs.left)):
        affordable = runs.left / (levels + 0.3 * (levels > 1))
        size = int(min(runs.most_points, affordable if affordable < 3 * needed else needed))
        if best is not None and size < 1:
            break
        latest = _descend_limit(runs, size)
        if best is not None and latest.relative_error >= best.relative_error:
            break
        best = latest
        if size == runs.most_points:
            break
    return best


def _descend_limit(runs: Runs, size: int) -> Finding:
    return _finding(descend(lambda z: runs.margins(runs(z)), runs, min(size, runs.left), lambda: runs.left))


def _finding(levels: list[Population]) -> Finding:
    last = levels[-1]
    weight = last.mass / len(last.margins)
    failed = (last.margins <= 0).to(last.z.dtype)
    value = weight * failed.sum(0)
    # Two views of the variance: by the first population's families, which is noisy once few are left, and by levels.
    families = failed.new_zeros(len(levels[0].margins), failed.shape[1]).index_add(0, last.ancestors, failed)
    count = failed.sum(0).clamp(min=1)
    by_family = (families - families.mean(0)).square().sum(0) / count**2
    by_level = sum((CHAIN - 1) / len(level.margins) for level in levels[:-1]) + (1 - failed.mean(0) + 1 / count) / count
    spread = torch.maximum(by_family, by_level * (_CORRELATION if len(levels) > 1 else 1.0)).sqrt()
    error = weight * torch.where(value > 0, count * _widened(spread), _CORRELATION)
    broken = weight * int(last.margins[:, -1].isinf().sum())
    return Finding(with_gradient(value, *_shells(levels)), error, broken)


def _widened(spread: Spread) -> Spread:
    """The estimate is near lognormal, so the truth may lie further above it than a relative deviation suggests."""
    return 1.2 * spread * (1 + spread) ** 2


def _shells(levels: list[Population]) -> tuple[Tensor, Tensor]:
    """Margins and weights of the last population, and of the one before where it lies outside the last one's level."""
    last = levels[-1]
    parts = [(last.margins, last.mass / len(last.margins))]
    if len(levels) > 1:
        before = levels[-2]
        outside = before.margins[:, -1] > last.margins[:, -1].max()
        parts.append((before.margins[outside], before.mass / len(before.margins)))
    return torch.cat([m for m, _ in parts]), torch.cat([m.new_full((len(m),), weight) for m, weight in parts])
