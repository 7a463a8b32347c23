"""A few sampled paths show whether cells can be pinned, where they will be, and how long a span may be."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import at_times
from torchmeso._gaussian.factor import diagonal, invert_root, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.even import standard
from torchmeso._systems.inspection import jumps_in_state
from torchmeso._systems.runge_kutta import MERSON
from torchmeso._transport.carried.steps import internal
from torchmeso._transport.divergence import require_finite_paths
from torchmeso._transport.problem import Problem, Unsuited, Want
from torchmeso._transport.step.move import Moved, move, transform_skew
from torchmeso.errors import DivergenceError

EVER = 1e15  # longer than any system's own time, in any unit
REFERENCE = 0.01  # the error for which `Pilot.span` is about right
_PATHS, _STEPS, _LOOKS = 32, 16, 4  # the looks are the steps at which the spans' kernels are made
_HEAT = 1.5  # the noise of three further paths for each, over the true one
_MOST_LOOKS = 4096  # at a system that reads t
_ROUGH = 0.2  # in deviations: the error of a path's step
_SKEW, _STEP_ERROR, _NOISE_SHARE = 0.1, 0.13, 0.25  # what one span may have, at the reference error
_JUMPS, _TURN_SHARE = 0.3, 0.08  # and the jumps that it may expect, and its deviation over a period
_LONG = 1e3  # spans: one Gaussian would be exact, but powers of a matrix cost less


class Diverging(Unsuited):
    """Some paths did not stay finite."""


class Pilot(NamedTuple):
    points: Tensor  # (B, steps, paths, d)
    hot: Tensor  # the same for paths with more noise, which show where the tails will be
    times: list[float]
    span: float
    change: float  # how fast the system changes with time: in deviations of a span, over a span
    bend: float  # the skew of a span as long as the paths' steps
    rough: bool = False  # whether the system jumps in the state


@functools.lru_cache(maxsize=8)
def _kicks(dim: int) -> np.ndarray:
    half = np.random.default_rng(0).standard_normal((_STEPS, _PATHS * 3 // 2, dim))
    return np.concatenate([half[:, : _PATHS // 2], -half[:, : _PATHS // 2], _HEAT * half, -_HEAT * half], 1)


@torch.no_grad()
def fly(problem: Problem) -> Pilot:
    """Raises `Unsuited` where cells are better carried: with many coordinates, or where one Gaussian is exact."""
    if not _pinnable(problem):
        raise Unsuited
    try:
        pilot = _paths(problem.even)
    except Diverging:
        if problem.series is None and problem.want is not Want.PASSAGE:
            require_finite_paths(problem)
        raise
    pilot = pilot if problem.dynamics.discrete else _with_span(problem.even, pilot)
    plain = not (pilot.rough or problem.jumps or problem.walled or problem.series or problem.want is Want.PASSAGE)
    if plain and pilot.bend < 1e-5 and problem.horizon < _LONG * pilot.span:
        raise Unsuited
    return pilot


def _pinnable(problem: Problem) -> bool:
    """Whether there are few coordinates, no random parameters, and noise in the system and in every observation."""
    dynamics, noise = problem.dynamics, problem.series and problem.series.noise
    if not (problem.horizon and problem.pinnable and dynamics.size <= min(3, dynamics.dim)):
        return False
    if noise is not None and torch.linalg.cholesky_ex(noise).info.any():
        return False
    if dynamics.fields.constant_noise is not None and not dynamics.fields.constant_noise.any():
        return False
    if problem.knots is None:
        return True
    smooth = not (dynamics.discrete or problem.rooted)
    return smooth and problem.series is not None and problem.steady_system and problem.even.horizon > 0


def _paths(problem: Problem) -> Pilot:
    """Sample paths for a few steps, which need not reach the end; stop each at a limit."""
    dynamics, like, chart = problem.dynamics, problem.centre.detach(), problem.dynamics.fields.chart
    z = torch.cat([standard(_PATHS, problem.start.dim, like), _HEAT * standard(3 * _PATHS, problem.start.dim, like)])
    x = internal(problem, z.expand(problem.systems, -1, -1))
    x = torch.where(x.isfinite(), x, like)
    kicks = torch.tensor(_kicks(dynamics.size), dtype=like.dtype, device=like.device).unsqueeze(-2)
    ends, steps = (
        [t for t in problem.times if t > problem.t0],
        _STEPS // (1 + bool(dynamics.size == 1 and problem.series)),
    )
    t, h, error = problem.t0, problem.horizon / _STEPS, math.inf
    times: list[float] = []
    points: list[Tensor] = []
    for _ in range(3 * _STEPS):
        later = ends[len(points)] if dynamics.discrete else t + h
        after, errors = _step(problem, x, t, h, kicks[len(points)], not points)
        before, error = error, float(errors[:, :_PATHS].max())
        if error <= 1:
            if not after[:, :_PATHS].abs().max() < 1e100:
                raise Diverging
            after = torch.where((errors <= 1) & (after.abs().amax(-1, keepdim=True) < 1e100), after, x)
            if problem.want is Want.PASSAGE:
                after = torch.where(problem.shown(later, after).amin(-1, keepdim=True) <= 0, x, after)
            x, t = after if chart is None or dynamics.size > dynamics.dim else chart.folded(after)[0], later
            points.append(x)
            times.append(t)
            if len(points) == steps or t >= ends[-1] - 1e-9 * problem.horizon:
                usual, hot = torch.stack(points, 1).split([_PATHS, 3 * _PATHS], 2)
                return Pilot(usual, hot, times, (t - problem.t0) / len(points), math.inf, 1.0)
        # A first step that is far too long errs by its own length, whatever that is, so its error does not fall.
        converging = points or error <= max(before / 1.5, 1.0)
        factor = max(0.8 * (error + 1e-9) ** -0.2 if converging else 0.0, 0.25 if points else 0.01)
        h = min(h * min(factor, 2.0), problem.horizon / _STEPS, ends[-1] - t)
    raise Diverging


def _step(problem: Problem, x: Tensor, t: float, h: float, kicks: Tensor, first: bool) -> tuple[Tensor, Tensor]:
    """The paths after the noise and then the drift, and each one's error over what it may have, `(B, n, 1)`."""
    dynamics = problem.dynamics
    if dynamics.discrete:
        after, noise = dynamics.transition(t, x)
        return after + (quick_factor(noise) * kicks).sum(-1), torch.zeros_like(after[..., :1])
    kicked = x + (quick_factor(h * dynamics.noise(t, x)) * kicks).sum(-1)
    after, errors = dynamics.flow(kicked, t, t + h, MERSON)
    assert errors is not None
    scale = kicked[:, :_PATHS].std(1, keepdim=True) + 0.1 * (after - kicked).abs().median(1, keepdim=True).values
    errors = (errors.abs() / (_ROUGH * scale + 1e-150)).nan_to_num(1e9 if first else 1e3, 1e9).amax(-1, keepdim=True)
    if first and problem.want is Want.PASSAGE:
        passed, began = (problem.shown(t, part[:, :_PATHS]).amin(-1) <= 0 for part in (after, x))
        errors = errors + 1e3 * ((passed & ~began).sum(-1) > 0.7 * _PATHS)[:, None, None]  # it would leave no paths
    return after, errors


def spanned(problem: Problem, pilot: Pilot, span: float, slopes: bool) -> tuple[Tensor, Moved]:
    """Some of the paths' points `(B, n, d)`, and their kernels after a span."""
    picked = sorted({round(i * (len(pilot.times) - 1) / (_LOOKS - 1)) for i in range(_LOOKS)})
    x = pilot.points[:, picked].flatten(1, 2)
    if problem.dynamics.discrete:  # a Map is known at its own times only
        starts = [[problem.t0, *pilot.times][i] for i in picked]
    else:
        starts = [max(problem.t0, min(pilot.times[i], problem.times[-1] - span)) for i in picked]
    spans = [(t, t + span) for t in starts[: 1 if problem.steady_system else None]]
    chart = problem.dynamics.fields.chart
    if chart is not None and chart.walls:  # kernels beside a wall are skewed at any span
        margin = 2.5 * (span * diagonal(problem.dynamics.noise(spans[0][0], x))).sqrt()
        between = margin.clamp(max=0.5)
        inside = torch.where(chart.interval, x.clamp(between, 1 - between), x.clamp(min=margin))
        x = x.index_copy(-1, x.new_tensor(chart.walls).long(), inside[..., chart.walls])
    # Slopes need some width: a thousandth of the paths' own.
    width = torch.diag_embed(1e-6 * slopes * x.var(1, keepdim=True)).expand(-1, x.shape[1], -1, -1)
    moved = move(problem.dynamics, Kernels(0 * x[..., 0], x, width), spans, slopes=slopes)
    if moved.slope is not None:
        noise = moved.kernels.covariance - moved.slope @ width @ moved.slope.mT
        moved = moved._replace(kernels=moved.kernels._replace(covariance=noise))
    return x, moved


def _with_span(problem: Problem, pilot: Pilot) -> Pilot:
    """Shorten the span until its kernels are nearly Gaussian, and narrow enough for an output or a limit."""
    span, skews = _longest_span(problem, pilot), []
    for _ in range(6):
        x, moved = spanned(problem, pilot, span, False)
        covariance = moved.kernels.covariance
        root = quick_factor(covariance)
        if not (diagonal(root).square() > 1e-9 * diagonal(covariance) + 1e-100).any(1).all():
            if covariance.isfinite().all():
                raise Unsuited  # some direction has no noise
            span /= 4
            continue
        t, whitener = max(problem.t0, min(pilot.times[-1], problem.times[-1] - span)), invert_root(root)
        error = problem.dynamics.flow(x, t, t + span, MERSON)[1]
        assert moved.skew is not None and error is not None
        skews.append(_worst_mean(transform_skew(moved.skew, whitener).square().sum((-3, -2, -1))) ** 0.5)
        inexact = _worst_mean((whitener * error.unsqueeze(-2)).sum(-1).norm(dim=-1))
        excess = max((skews[-1] / _SKEW) ** (2 / 3), (inexact / _STEP_ERROR) ** (1 / 4))
        if problem.want is Want.PASSAGE or (problem.series is None and not problem.shows_state):
            share, (begin, end) = (diagonal(covariance).mean(1) / x.var(1).clamp(min=1e-300)).max(), problem.gaps[-1]
            spreading = problem.want is not Want.PASSAGE and pilot.times[-1] - problem.t0 < end - begin
            excess = max(excess, min(float(share) / (1 + spreading), 4.0) / _NOISE_SHARE)
        span /= min(max(excess, 1.0), 8.0)
        if excess < 2:
            break
    span = 2 ** (round(8 * math.log2(span)) / 8)
    rough = jumps_in_state(problem.dynamics, pilot.times[0], x[:, ::4], x[:, 1::4].flip(1))
    return pilot._replace(span=span, change=_change(problem, x, covariance, span), bend=[*skews, 1.0][0], rough=rough)


def _worst_mean(values: Tensor) -> float:
    """Of the systems' means over their points, each of which counts for at most one."""
    return float(values.nan_to_num(1.0, 1.0).clamp(max=1.0).mean(1).max())


def _longest_span(problem: Problem, pilot: Pilot) -> float:
    """What the paths' steps, the rate of jumps and the noise around a circle allow."""
    dynamics, chart, span = problem.dynamics, problem.dynamics.fields.chart, min(2 * pilot.span, problem.horizon / 3)
    if problem.systems > _PATHS and problem.want is not Want.PASSAGE and pilot.times[-1] >= problem.times[-1]:
        span = problem.horizon / 3  # for a large batch, it pays to try whether the paths' steps were needlessly short
    if problem.jumps is not None:
        span = min(span, _JUMPS / max(float(dynamics.jump_rate(problem.t0, pilot.points).mean((1, 2)).max()), 1e-300))
    if chart is not None and chart.periodic:
        variance = diagonal(dynamics.noise(problem.t0, pilot.points)) * (chart.periods > 0)
        span = min(span, _TURN_SHARE**2 / max(float((variance / chart.periods.clamp(min=1) ** 2).max()), 1e-300))
    return span


def _change(problem: Problem, x: Tensor, covariance: Tensor, span: float) -> float:
    """The most that the drift or the noise changes between two looks, which are as close as the spans will be."""
    count = math.ceil(2 * problem.horizon / min(span, problem.dt or span))
    if problem.steady_system or problem.dynamics.abrupt or problem.want is Want.PASSAGE or count > _MOST_LOOKS:
        return math.inf
    x, variance, dynamics = x[:, :: _LOOKS * 2], diagonal(covariance).mean(1, keepdim=True), problem.dynamics
    times = [problem.t0 + problem.horizon * i / count for i in range(count + 1)]
    drift = at_times(dynamics.drift, times, x.repeat(1, len(times), 1))
    drift = torch.cat([dynamics.drift(t, x) for t in times], 1) if drift is None else drift
    change = (drift.unflatten(1, (len(times), -1)).diff(dim=1) / variance.sqrt().unsqueeze(1)).abs().max()
    if dynamics.fields.constant_noise is None:
        noise = torch.stack([diagonal(dynamics.noise(t, x)).expand_as(x) for t in times])
        change = change + (noise.diff(dim=0) / variance).abs().max()
    return float(change.nan_to_num(math.inf)) * span**2 * count / problem.horizon


@torch.no_grad()
def natural_span(problem: Problem) -> float:
    """About the longest step that the system allows, for a problem whose horizon is far longer."""
    try:
        paths = _paths(problem)
    except Diverging:
        raise DivergenceError("Its paths grow without bound.", None, 1.0) from None
    with contextlib.suppress(Unsuited):
        return _with_span(problem, paths).span if problem.dynamics.size <= min(3, problem.dynamics.dim) else paths.span
    return paths.span
