"""Mixtures made where the outputs are: from many points of a surrogate, or from the runs with no emulator at all.

The cost does not grow with the number of bent directions, and a jump does no harm; it does grow with the outputs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.emulate.condense import (
    WINDOW_AXES,
    Cloud,
    Frame,
    doublings,
    gather,
    likelihood,
    settle,
    share_out,
)
from torchmeso._methods.emulate.distance import NO_GAP, Gap, gap
from torchmeso._methods.emulate.plan import Goal, Plan
from torchmeso._methods.emulate.sequence import sequence, weights
from torchmeso._methods.emulate.surrogate import Surrogate

_POINTS = (2**14, 2**17)  # the second, if the first misses the goal
_LEAST_POINTS = 2**12
_NUMBERS = 2**24  # in the points of all times
_TAIL = 1e-8
_WORK = 2**23  # points × windows of one EM step, over all times; four times as much for very many times
_MOST_WINDOWS = 256
_BINS = (256, 2048)
_STEPS = 24
_PATIENCE = 2  # doublings without gain on the held-out half
_SHARE_OF_GAP = 0.75  # the halves differ by twice the noise of the whole, but by only its bias


class _Effort(NamedTuple):
    bins: int
    windows: int


def _effort(points: int, d: int, goal: Goal) -> _Effort:
    bins = max(_BINS[0], min(_BINS[1], 2**18 // goal.times))
    rows = min(points, bins) if d == 1 else points
    affordable = int(_WORK * min(goal.times**0.4, 4) / (rows * goal.times))
    return _Effort(bins, min(goal.kernels, _MOST_WINDOWS, max(4, affordable), max(1, points // (4 * (d + 1)))))


def condense(y: Tensor, weight: Tensor, size: int, bins: int) -> Kernels:
    """Up to `size` kernels `(T, K, ...)` for each cloud of `y (T, N, d)`."""

    def some(part: Tensor) -> Kernels:
        frame = Frame.of(part, weight)
        cloud = gather(frame.whiten(part), weight, bins)
        *_, windows = doublings(cloud, size, _STEPS)
        return frame.restore(share_out(cloud, windows))

    step = max(1, 16 * BLOCK // (y[0].numel() * (y.shape[-1] + 2)))
    return Kernels(*(torch.cat(parts) for parts in zip(*map(some, y.split(step)), strict=True)))


class _Choice(NamedTuple):
    windows: Kernels  # of the first half
    gap: Gap


def _choose(halves: list[Cloud], frame: Frame, effort: _Effort, goal: Goal) -> _Choice:
    """Double the windows on each half of the points, for as long as the other half finds them more likely.

    The error is the gap between one half's mixture and the other half's with twice the kernels.
    """
    ladders = [doublings(halves[0], effort.windows, _STEPS), doublings(halves[1], 2 * effort.windows, _STEPS)]
    finer = next(ladders[1])
    best, highest, stalls = None, -math.inf, 0
    for windows in ladders[0]:
        held_out = float(likelihood(halves[1], windows).sum())
        if finer.size == windows.size:
            held_out = (held_out + float(likelihood(halves[0], finer).sum())) / 2
        finer, stalls = next(ladders[1]), stalls + 1
        if held_out > highest or best is None:
            pair = (frame.restore(share_out(*args)) for args in zip(halves, (windows, finer), strict=True))
            best, highest, stalls = _Choice(windows, gap(*pair, goal.singular).times(_SHARE_OF_GAP)), held_out, 0
        # Two small mixtures can agree in missing the same thing.
        if stalls == _PATIENCE or (best.gap.error <= goal.error and windows.size >= 8):
            break
    assert best is not None
    return best


def _plan(
    y: Tensor, weight: Tensor, goal: Goal, points: Callable[[Surrogate], Tensor], shaken: Callable[[], Tensor] | None
) -> Plan:
    effort, frame = _effort(y.shape[1], y.shape[2], goal), Frame.of(y, weight)
    x = frame.whiten(y)
    halves = [gather(*half, effort.bins) for half in zip(x.chunk(2, 1), weight.chunk(2), strict=True)]
    choice = _choose(halves, frame, effort, goal)

    def refit(y: Tensor) -> Kernels:
        cloud = gather(frame.whiten(y), weight, effort.bins)
        return frame.restore(share_out(cloud, settle(cloud, choice.windows, _STEPS // 2)))

    def build(surrogate: Surrogate) -> Kernels:
        cloud = points(surrogate)
        return refit(cloud) if len(cloud) == len(y) else condense(cloud, weight, choice.windows.size, effort.bins)

    kernels = refit(y)
    return Plan(build, kernels, choice.gap, lambda: gap(kernels, refit(shaken()), goal.singular) if shaken else NO_GAP)


def plan_runs(runs: Surrogate, z: Tensor, goal: Goal) -> Plan:
    """No emulator: `runs` only gives the model's own outputs at z."""

    def points(runs: Surrogate) -> Tensor:
        return runs.evaluate(z)[:, :, 0].transpose(0, 1)

    plan = _plan(points(runs), weights(z), goal, points, None)
    # Halves of very few runs can agree by chance; no density from n draws is much better than 1/√n.
    least = (0.5 * min(runs.shape[2], WINDOW_AXES) / len(z)) ** 0.5
    return plan._replace(coarseness=plan.coarseness + Gap(least, least))


def plan_cloud(surrogate: Surrogate, goal: Goal) -> Plan:
    """The better of a quick cloud and, if that misses the goal, a large one."""
    d = surrogate.shape[2]
    most = max(_LEAST_POINTS, _NUMBERS // max(goal.times * d, surrogate.dim))
    if d > 1:
        most = min(most, max(_LEAST_POINTS, _POINTS[1] // (2 * goal.times)))
    counts = sorted({min(count, 1 << (most.bit_length() - 1)) for count in _POINTS})
    plan = _plan_points(surrogate, counts[0], goal)
    if plan.coarseness.error > goal.error and len(counts) > 1:
        plan = min(plan, _plan_points(surrogate, counts[1], goal), key=lambda plan: plan.coarseness.merit)
    return plan


def _plan_points(surrogate: Surrogate, count: int, goal: Goal) -> Plan:
    dim, miss = surrogate.dim, surrogate.miss
    extra = 0 if surrogate.noise is None else surrogate.shape[2]
    u = sequence(count, dim + extra, surrogate.log_share.device, tail=_TAIL, seed=2)

    def points(surrogate: Surrogate) -> Tensor:
        y = surrogate.evaluate(u[:, :dim])[:, :, 0].transpose(0, 1)
        return y if surrogate.noise is None else y + u[:, dim:] @ factor(surrogate.noise).mT

    y = points(surrogate)
    return _plan(y, weights(u), goal, points, miss and (lambda: y + miss(u[:, :dim])[:, :, 0].transpose(0, 1)))
