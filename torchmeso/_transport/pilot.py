"""Choosing the span and the lattice of pinned cells, from a few sampled paths.

A Gaussian of covariance S that is read off a lattice with the basis B aliases by Σ exp(−2π² kᵀB⁻¹SB⁻ᵀk) over the
integer vectors k ≠ 0. The lattice is the coarsest on which that is small for the kernel of one span, and for the same
kernel seen from its start. So the span sets the spacing.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import at_times
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, precision, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.inspection import jumps_in_state
from torchmeso._systems.runge_kutta import MERSON
from torchmeso._systems.support import Chart
from torchmeso._transport.carried import internal
from torchmeso._transport.cells import SINKS, Lattice, seeds, stencil_for
from torchmeso._transport.lattice import Folds, Stencil, ball_volume
from torchmeso._transport.move import Moved, move, transform_skew
from torchmeso._transport.probes import standard
from torchmeso._transport.problem import Level, Problem, Unsuited, Want
from torchmeso._transport.schedule import distinct, is_steady, schedule, usual_gap
from torchmeso._transport.windows import Frame
from torchmeso.errors import DivergenceError

EVER = 1e15  # longer than any system's own time, in any unit
REFERENCE = 0.01  # the error for which `Pilot.span` is about right
_PATHS, _STEPS, _LOOKS = 32, 16, 4  # the looks are the steps at which the spans' kernels are made
_HEAT = 1.5  # the noise of three further paths for each, over the true one
_MOST_LOOKS, _LONGEST_HOLD = 4096, 8  # at a system that reads t; and spans that may share one of its matrices
_ROUGH = 0.2  # in deviations: the error of a path's step
_SKEW, _STEP_ERROR, _NOISE_SHARE = 0.1, 0.13, 0.25  # what one span may have, at the reference error
_JUMPS, _TURN_SHARE = 0.3, 0.08  # and the jumps that it may expect, and its deviation over a period
_DIGITS = 2**9  # a lattice's numbers are rounded to this many parts, so that nearby problems choose the same one


class Diverging(Unsuited):
    """Some paths did not stay finite."""


class Pilot(NamedTuple):
    points: Tensor  # (B, steps, paths, d)
    hot: Tensor  # the same for paths with more noise, which show where the tails will be
    times: list[float]
    span: float
    haste: float  # how fast the system changes with time: in deviations of a span, over a span
    bend: float  # the skew of a span as long as the paths' steps
    rough: bool = False  # whether the system jumps in the state


@functools.lru_cache(maxsize=8)
def _kicks(dim: int) -> np.ndarray:
    half = np.random.default_rng(0).standard_normal((_STEPS, _PATHS * 3 // 2, dim))
    return np.concatenate([half[:, : _PATHS // 2], -half[:, : _PATHS // 2], _HEAT * half, -_HEAT * half], 1)


@torch.no_grad()
def fly(problem: Problem) -> Pilot:
    return _paths(problem) if problem.dynamics.discrete else _with_span(problem, _paths(problem))


def _paths(problem: Problem) -> Pilot:
    """Sample paths for a few steps, which need not reach the end; stop each at a limit."""
    dynamics, like = problem.dynamics, problem.centre.detach()
    z = torch.cat([standard(_PATHS, problem.start.dim, like), _HEAT * standard(3 * _PATHS, problem.start.dim, like)])
    x = internal(problem, z.expand(problem.systems, -1, -1))
    x = torch.where(x.isfinite(), x, like)
    kicks = torch.tensor(_kicks(dynamics.size), dtype=like.dtype, device=like.device).unsqueeze(-2)
    ends = [t for t in problem.times if t > problem.t0]
    t, h, times = problem.t0, problem.horizon / _STEPS, []
    points: list[Tensor] = []
    error = math.inf
    for _ in range(3 * _STEPS):
        if dynamics.discrete:
            (after, noise), h = dynamics.transition(t, x), ends[len(points)] - t
            after = after + (quick_factor(noise) * kicks[len(points)]).sum(-1)
            rough = torch.zeros_like(after[..., :1])
        else:
            kicked = x + (quick_factor(h * dynamics.noise(t, x)) * kicks[len(points)]).sum(-1)
            after, errors = dynamics.flow(kicked, t, t + h, MERSON)
            assert errors is not None
            scale = (
                kicked[:, :_PATHS].std(1, keepdim=True) + 0.1 * (after - kicked).abs().median(1, keepdim=True).values
            )
            rough = (
                (errors.abs() / (_ROUGH * scale + 1e-150))
                .nan_to_num(1e3 if points else 1e9, 1e9)
                .amax(-1, keepdim=True)
            )
        if problem.want is Want.PASSAGE and not (points or dynamics.discrete):
            passed, began = (problem.shown(t, part[:, :_PATHS]).amin(-1) <= 0 for part in (after, x))
            rough = rough + 1e3 * ((passed & ~began).sum(-1) > 0.7 * _PATHS)[:, None, None]  # it would leave no paths
        # A first step that is far too long errs by its own length, whatever that is.
        stuck, error = error / 1.5, float(rough[:, :_PATHS].max())
        if error <= 1:
            if not after[:, :_PATHS].abs().max() < 1e100:
                raise Diverging
            after = torch.where((rough <= 1) & (after.abs().amax(-1, keepdim=True) < 1e100), after, x)
            if problem.want is Want.PASSAGE:
                after = torch.where(problem.shown(t + h, after).amin(-1, keepdim=True) <= 0, x, after)
            after = (
                after
                if dynamics.fields.chart is None or dynamics.size > dynamics.dim
                else dynamics.fields.chart.folded(after)[0]
            )
            x, t = after, ends[len(points)] if dynamics.discrete else t + h
            points.append(x)
            times.append(t)
            if (
                len(points) == (_STEPS // 2 if dynamics.size == 1 and problem.series else _STEPS)
                or t >= ends[-1] - 1e-9 * problem.horizon
            ):
                break
        h = min(
            h
            * min(
                max(
                    0.8 * (error + 1e-9) ** -0.2 * (error <= max(stuck, 1.0) or bool(points)), 0.25 if points else 0.01
                ),
                2.0,
            ),
            problem.horizon / _STEPS,
            ends[-1] - t,
        )
    else:
        raise Diverging
    usual, hot = torch.stack(points, 1).split([_PATHS, 3 * _PATHS], 2)
    return Pilot(usual, hot, times, (t - problem.t0) / len(points), math.inf, 1.0)


def _sampled(problem: Problem, pilot: Pilot, span: float, slopes: bool) -> tuple[Tensor, Moved]:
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
        inside = torch.where(
            chart.interval, x.clamp(margin.clamp(max=0.5), 1 - margin.clamp(max=0.5)), x.clamp(min=margin)
        )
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
    span, bend = min(2 * pilot.span, problem.horizon / 3), None
    if problem.systems > _PATHS and problem.want is not Want.PASSAGE and pilot.times[-1] >= problem.times[-1]:
        span = problem.horizon / 3  # for a large batch, it pays to try whether the paths' steps were needlessly short
    narrow = problem.want is Want.PASSAGE or (problem.series is None and not problem.shows_state)
    dynamics, chart = problem.dynamics, problem.dynamics.fields.chart
    if problem.jumps is not None:
        span = min(span, _JUMPS / max(float(dynamics.jump_rate(problem.t0, pilot.points).mean((1, 2)).max()), 1e-300))
    if chart is not None and chart.periodic:
        across = (
            diagonal(dynamics.noise(problem.t0, pilot.points)) * (chart.periods > 0) / chart.periods.clamp(min=1) ** 2
        )
        span = min(span, _TURN_SHARE**2 / max(float(across.max()), 1e-300))
    for _ in range(6):
        x, moved = _sampled(problem, pilot, span, False)
        covariance = moved.kernels.covariance
        assert moved.skew is not None
        root = quick_factor(covariance)
        if not (diagonal(root).square() > 1e-9 * diagonal(covariance) + 1e-100).any(1).all():
            if covariance.isfinite().all():
                raise Unsuited  # some direction has no noise
            span /= 4
            continue
        skew = transform_skew(moved.skew, invert_root(root)).square().sum((-3, -2, -1)).nan_to_num(1.0, 1.0)
        skew = float(skew.clamp(max=1.0).mean(1).max()) ** 0.5
        t = max(problem.t0, min(pilot.times[-1], problem.times[-1] - span))
        error = problem.dynamics.flow(x, t, t + span, MERSON)[1]
        assert error is not None
        error = (
            (invert_root(root) * error.unsqueeze(-2))
            .sum(-1)
            .norm(dim=-1)
            .nan_to_num(1.0, 1.0)
            .clamp(max=1.0)
            .mean(1)
            .max()
        )
        excess = max((skew / _SKEW) ** (2 / 3), (float(error) / _STEP_ERROR) ** (1 / 4))
        if narrow:
            share = (diagonal(covariance).mean(1) / x.var(1).clamp(min=1e-300)).max()
            if (
                problem.want is not Want.PASSAGE
                and pilot.times[-1] - problem.t0 < problem.gaps[-1][1] - problem.gaps[-1][0]
            ):
                share = share / 2  # the paths have yet to spread
            excess = max(excess, min(float(share), 4.0) / _NOISE_SHARE)
        bend = skew if bend is None else bend
        span /= min(max(excess, 1.0), 8.0)
        if excess < 2:
            break
    span = 2 ** (round(8 * math.log2(span)) / 8)
    rough = jumps_in_state(dynamics, pilot.times[0], x[:, ::4], x[:, 1::4].flip(1))
    return pilot._replace(
        span=span, haste=_haste(problem, x, covariance, span), bend=1.0 if bend is None else bend, rough=rough
    )


def _haste(problem: Problem, x: Tensor, covariance: Tensor, span: float) -> float:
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
def lattice_for(
    problem: Problem, pilot: Pilot, span: float, level: Level, widest: Tensor | None, earlier: Lattice | None
) -> tuple[Lattice, float]:
    """The lattice, with its spacings at most `widest` `(B, d)`; and about how many cells the density will take."""
    dynamics, dim = problem.dynamics, problem.dynamics.size
    spans = [gap.span for gap in schedule(problem, span)]
    _, moved = _sampled(problem, pilot, min(spans), True)
    covariance, slope = moved.kernels.covariance, moved.slope
    assert slope is not None
    forward = precision(covariance)
    if not (
        forward.isfinite().all() and (diagonal(forward) * diagonal(covariance)).median() < 1e9 and forward.max() < 1e100
    ):
        raise Unsuited
    backward = slope.mT @ forward @ slope + 1e-4 * forward
    both = precision(torch.cat([forward, backward], 1))
    chart, usual = dynamics.fields.chart, (forward.mean(1) + backward.mean(1)) / 2
    folded = chart is not None and bool(chart.walls or chart.angles)
    root = torch.diag_embed(diagonal(usual).rsqrt()) if folded else quick_factor(precision(usual))
    turn = identity(dim, root).expand_as(root) if folded else _turn(problem, root.mT @ forward.mean(1) @ root)
    waves = Stencil.within([dim**0.5 + 0.1] * dim, root).offsets
    waves = waves[: len(waves) // 2] @ turn.mT @ invert_root(root)
    power = ((waves.unsqueeze(1) @ both) * waves.unsqueeze(1)).sum(-1).flatten(1)
    scales = 2 ** torch.linspace(-4, 1.5, 34, dtype=root.dtype, device=root.device)
    alias = 2 * (-2 * math.pi**2 * power.unsqueeze(1) / scales.square().unsqueeze(-1)).clamp(min=-60).exp().sum(-1)
    fits = (alias / both.shape[1] < min(level.error, REFERENCE * 3) / 6).sum(-1)
    # In one direction cells cost little. A Map has no span to shorten, so its lattice narrows instead.
    short = (pilot.rough or problem.walled) and problem.series is None and not problem.rooted
    finer = ((0.35 if problem.want is Want.PASSAGE else 0.9 if short else 0.6) if dim == 1 else 1.0) * (
        min(level.error / (4 * REFERENCE), 1.0) ** (0.3 / dim) if dynamics.discrete else 1.0
    )
    root = root * (finer * scales[(fits - 1).clamp(min=0)])[:, None, None]
    if widest is not None:
        root = root * (widest / diagonal(root)).clamp(max=1.0).unsqueeze(1)
    grain = diagonal(root).log2().floor().exp2().unsqueeze(-1) / _DIGITS
    root = (root / grain).round() * grain
    root, whitener = root @ turn, turn.mT @ invert_root(root)
    origin = (root @ ((whitener @ problem.centre.detach().mT * 16).round() / 16)).squeeze(-1)
    folds = None
    if chart is not None and folded:
        (origin, root, whitener), folds = _aligned(chart, origin, diagonal(root))
    points = (pilot.points.flatten(1, 2) - origin.unsqueeze(1)) @ whitener.mT
    if max(spans) > 1.2 * min(spans) and not dynamics.discrete:
        covariance = _sampled(problem, pilot, max(spans), False)[1].kernels.covariance
    if problem.jumps is not None:
        covariance = covariance + 2 * problem.jumps.covariance + problem.jumps.single.covariance.amax(0) / 2
    # The tails are reached over many spans, unless one observation or one limit calls for them.
    depth = level.depth(dim) - (5 if problem.want is Want.DENSITIES and problem.series is None else 2) + 10 * (dim == 1)
    depth += 5 * dynamics.discrete  # its kernels jump by what the stencil leaves out, and no later span smooths that
    stencil = stencil_for((whitener.unsqueeze(1) @ covariance @ whitener.mT.unsqueeze(1)).flatten(0, 1), depth, 2**14)
    offsets = points.flatten(0, 1) - points.mean((0, 1))
    extent = diagonal(quick_factor(gram(offsets.mT) / len(offsets))) * 3.5
    size = ball_volume([a + b for a, b in zip(extent.tolist(), stencil.radius, strict=True)])
    if size * len(stencil.offsets) * problem.systems * (problem.jumps.size if problem.jumps else 1) > 2**27:
        raise Unsuited
    substeps = 1 if problem.dt is None or dynamics.discrete else count_steps(max(spans) / 2, problem.dt)
    # Holding the system at the middle of m spans errs like m² times its change over one.
    hold = int(min(_LONGEST_HOLD, math.sqrt(REFERENCE / (pilot.haste + 1e-300)), (problem.dt or math.inf) / span))
    frame, start = Frame(origin, root, whitener), torch.cat([pilot.points, pilot.hot], 2)
    if earlier is not None:  # other series than these may go wherever the paths do
        start = pilot.points if problem.series is not None else pilot.points[:, :1, :1]
    cells = seeds(frame, start.flatten(1, 2), stencil, folds, earlier)
    if problem.want is Want.PASSAGE and is_steady(problem):  # cells beyond a wall stay empty
        beyond = (problem.shown(problem.t0, origin.unsqueeze(1) + cells @ root.mT).amin(-1) <= 0).all(0)
        beyond[: SINKS + 1] = False
        cells = cells[~beyond]
    return Lattice(frame, span, substeps, stencil, cells, max(hold, 1), folds=folds), size


def _aligned(chart: Chart, origin: Tensor, spacing: Tensor) -> tuple[Frame, Folds]:
    """A lattice along the axes, with points on the walls, and an even number of them in each turn."""
    turns = 2 * (chart.periods / (2 * spacing.amin(0))).ceil()
    spacing = torch.where(turns > 0, chart.periods / turns.clamp(min=1), spacing)
    folds = Folds(tuple(turns.long().tolist()), tuple(i in chart.walls for i in range(len(turns))))
    origin = origin * (turns == 0) * (origin.new_tensor(folds.mirrors) == 0)
    return Frame(origin, torch.diag_embed(spacing), torch.diag_embed(1 / spacing)), folds


def _turn(problem: Problem, forward: Tensor) -> Tensor:
    """The lattice's rotation, from the precision of a span's kernel in white coordinates."""
    angle, dim = 0 * forward[:, 0, 0], forward.shape[-1]
    if problem.want is Want.PASSAGE:  # rows of points along a wall would all err alike; at the golden slope they cancel
        angle = angle + math.atan((5**0.5 - 1) / 2)
    elif dim == 2 and problem.series is None:  # a kernel aliases least with its axes along the diagonals
        across, along = forward[:, 1, 1] - forward[:, 0, 0], 2 * forward[:, 0, 1]
        angle = (16 * torch.atan(across / along).nan_to_num(0.0)).round() / 32 * (torch.hypot(across, along) > 0.3)
    upper = forward.new_ones(dim, dim).triu(1) * -angle[:, None, None]
    return torch.linalg.matrix_exp(upper - upper.mT)


def affordable(problem: Problem, lattice: Lattice, usual: float, error: float) -> int:
    """The most cells with which pinning costs less than carrying would, in spans of `usual`; costs are nanoseconds."""
    gaps, width = schedule(problem, lattice.span), len(lattice.stencil.offsets)
    steps, dim = sum(gap.steps for gap in gaps), problem.dynamics.size
    steady = is_steady(problem) or problem.stepwise
    matrices = len(distinct(problem, [gap.part(0) for gap in gaps])[0]) if steady else steps / lattice.hold
    matrices += 2 * len(problem.dynamics.breakpoints) * problem.stepwise
    calls = lattice.substeps * (1 if problem.dynamics.fields.constant_noise is not None else 6)
    each = matrices * (25 * width + 2e3 * dim * calls) + steps * 1.5 * width * (1 + problem.copies / 6)
    carried = max(problem.horizon / usual, len(gaps)) + 2 * len(problem.seen)
    cells = (1e5, 2e7, 4e8)[dim - 1] / (1 if problem.series is None else 10) * max(REFERENCE / error, 1) ** (0.2 * dim)
    carried *= 8e6 / problem.systems + problem.copies * cells
    if steady and dim == 1:  # its powers cost the same however many spans there are
        return max(round(carried / each), round((carried / matrices) ** (1 / 3)))
    return round(carried / each)


def longest_span(problem: Problem, pilot: Pilot) -> float:
    """The span at the reference error."""
    return usual_gap(problem) if problem.dynamics.discrete else pilot.span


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
