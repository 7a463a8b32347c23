"""Choosing the lattice of pinned cells for a span.

A Gaussian of covariance S that is read off a lattice with the basis B aliases by Σ exp(−2π² kᵀB⁻¹SB⁻ᵀk) over the
integer vectors k ≠ 0. The lattice is the coarsest on which that is small for the kernel of one span, and for the same
kernel seen from its start. So the span sets the spacing.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, precision, quick_factor
from torchmeso._systems.support import Chart
from torchmeso._transport import work
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.pinned.cells import SINKS, Lattice, seeds, stencil_for
from torchmeso._transport.pinned.pilot import REFERENCE, Pilot, spanned
from torchmeso._transport.pinned.schedule import distinct, is_steady, schedule
from torchmeso._transport.problem import Level, Problem, Unsuited, Want
from torchmeso._transport.step.lattice import Folds, Stencil, ball_volume
from torchmeso._transport.step.move import Moved

_LONGEST_HOLD = 8  # spans that may share one matrix of a system that reads t
_DIGITS = 2**9  # a lattice's numbers are rounded to this many parts, so that nearby problems choose the same one


@torch.no_grad()
def lattice_for(
    problem: Problem, pilot: Pilot, span: float, level: Level, widest: Tensor | None, earlier: Lattice | None
) -> tuple[Lattice, float]:
    """The lattice, with its spacings at most `widest` `(B, d)`; and about how many cells the density will take."""
    dynamics, spans = problem.dynamics, [gap.span for gap in schedule(problem, span)]
    moved = spanned(problem, pilot, min(spans), True)[1]
    frame, folds = _frame(problem, pilot, moved, level, widest)
    if max(spans) > 1.2 * min(spans) and not dynamics.discrete:
        moved = spanned(problem, pilot, max(spans), False)[1]
    stencil = _stencil(problem, moved.kernels.covariance, frame, level)
    points = ((pilot.points.flatten(1, 2) - frame.origin.unsqueeze(1)) @ frame.whitener.mT).flatten(0, 1)
    extent = 3.5 * diagonal(quick_factor(gram((points - points.mean(0)).mT) / len(points)))
    size = ball_volume([a + b for a, b in zip(extent.tolist(), stencil.radius, strict=True)])
    if size * len(stencil.offsets) * problem.systems * (problem.jumps.size if problem.jumps else 1) > 2**27:
        raise Unsuited
    # Holding the system at the middle of m spans errs like m² times its change over one.
    hold = int(min(_LONGEST_HOLD, math.sqrt(REFERENCE / (pilot.change + 1e-300)), (problem.dt or math.inf) / span))
    start = torch.cat([pilot.points, pilot.hot], 2)
    if earlier is not None:  # other series than these may go wherever the paths do
        start = pilot.points if problem.series is not None else pilot.points[:, :1, :1]
    cells = seeds(frame, start.flatten(1, 2), stencil, folds, earlier)
    if problem.want is Want.PASSAGE and is_steady(problem):  # cells beyond a wall stay empty
        beyond = (problem.shown(problem.t0, frame.origin.unsqueeze(1) + cells @ frame.root.mT).amin(-1) <= 0).all(0)
        beyond[: SINKS + 1] = False
        cells = cells[~beyond]
    return Lattice(frame, span, problem.substeps(max(spans)), stencil, cells, max(hold, 1), folds=folds), size


def _frame(
    problem: Problem, pilot: Pilot, moved: Moved, level: Level, widest: Tensor | None
) -> tuple[Whitening, Folds | None]:
    """The lattice's origin and basis, for spans that give the `moved` kernels."""
    covariance, slope, dim = moved.kernels.covariance, moved.slope, problem.dynamics.size
    assert slope is not None
    forward = precision(covariance)
    condition = (diagonal(forward) * diagonal(covariance)).median()
    if not (forward.isfinite().all() and condition < 1e9 and forward.max() < 1e100):
        raise Unsuited
    backward = slope.mT @ forward @ slope + 1e-4 * forward
    chart, usual = problem.dynamics.fields.chart, (forward.mean(1) + backward.mean(1)) / 2
    folded = chart is not None and bool(chart.walls or chart.angles)
    root = torch.diag_embed(diagonal(usual).rsqrt()) if folded else quick_factor(precision(usual))
    turn = identity(dim, root).expand_as(root) if folded else _turn(problem, root.mT @ forward.mean(1) @ root)
    scale = _coarsest(precision(torch.cat([forward, backward], 1)), turn.mT @ invert_root(root), level)
    root = root * (_finer(problem, pilot, level) * scale)[:, None, None]
    if widest is not None:
        root = root * (widest / diagonal(root)).clamp(max=1.0).unsqueeze(1)
    grain = diagonal(root).log2().floor().exp2().unsqueeze(-1) / _DIGITS
    root = (root / grain).round() * grain
    root, whitener = root @ turn, turn.mT @ invert_root(root)
    origin = (root @ ((whitener @ problem.centre.detach().mT * 16).round() / 16)).squeeze(-1)
    if chart is not None and folded:
        return _aligned(chart, origin, diagonal(root))
    return Whitening(origin, root, whitener), None


def _coarsest(covariance: Tensor, whitener: Tensor, level: Level) -> Tensor:
    """`(B,)`: the largest multiple of a basis on which Gaussians `(B, n, d, d)` alias little, on average."""
    dim = whitener.shape[-1]
    waves = Stencil.within([dim**0.5 + 0.1] * dim, whitener).offsets
    waves = (waves[: len(waves) // 2] @ whitener).unsqueeze(1)
    power = ((waves @ covariance) * waves).sum(-1).flatten(1)
    scales = 2 ** torch.linspace(-4, 1.5, 34, dtype=power.dtype, device=power.device)
    alias = 2 * (-2 * math.pi**2 * power.unsqueeze(1) / scales.square().unsqueeze(-1)).clamp(min=-60).exp().sum(-1)
    fits = (alias / covariance.shape[1] < min(level.error, REFERENCE * 3) / 6).sum(-1)
    return scales[(fits - 1).clamp(min=0)]


def _finer(problem: Problem, pilot: Pilot, level: Level) -> float:
    """In one direction cells cost little. A Map has no span to shorten, so its lattice narrows instead."""
    dim, short = problem.dynamics.size, (pilot.rough or problem.walled) and not (problem.series or problem.rooted)
    line = 0.35 if problem.want is Want.PASSAGE else 0.9 if short else 0.6
    narrowed = min(level.error / (4 * REFERENCE), 1.0) ** (0.3 / dim) if problem.dynamics.discrete else 1.0
    return narrowed * (line if dim == 1 else 1.0)


def _stencil(problem: Problem, covariance: Tensor, frame: Whitening, level: Level) -> Stencil:
    dim, whitener = problem.dynamics.size, frame.whitener.unsqueeze(1)
    if problem.jumps is not None:
        covariance = covariance + 2 * problem.jumps.covariance + problem.jumps.single.covariance.amax(0) / 2
    # The tails are reached over many spans, unless one observation or one limit calls for them.
    depth = level.depth(dim) - (5 if problem.want is Want.DENSITIES and problem.series is None else 2) + 10 * (dim == 1)
    depth += 5 * problem.dynamics.discrete  # its kernels jump by what is left out, and no later span smooths that
    return stencil_for((whitener @ covariance @ whitener.mT).flatten(0, 1), depth, 2**14)


def _aligned(chart: Chart, origin: Tensor, spacing: Tensor) -> tuple[Whitening, Folds]:
    """A lattice along the axes, with points on the walls, and an even number of them in each turn."""
    turns = 2 * (chart.periods / (2 * spacing.amin(0))).ceil()
    spacing = torch.where(turns > 0, chart.periods / turns.clamp(min=1), spacing)
    folds = Folds(tuple(turns.long().tolist()), tuple(i in chart.walls for i in range(len(turns))))
    origin = origin * (turns == 0) * (origin.new_tensor(folds.mirrors) == 0)
    return Whitening(origin, torch.diag_embed(spacing), torch.diag_embed(1 / spacing)), folds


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
    """The most cells with which pinning costs less than carrying would, in spans of `usual`."""
    gaps, width = schedule(problem, lattice.span), len(lattice.stencil.offsets)
    steps, dim = sum(gap.steps for gap in gaps), problem.dynamics.size
    steady = is_steady(problem) or problem.stepwise
    matrices = len(distinct(problem, [gap.part(0) for gap in gaps])[0]) if steady else steps / lattice.hold
    matrices += 2 * len(problem.dynamics.breakpoints) * problem.stepwise
    calls = lattice.substeps * (1 if problem.dynamics.fields.constant_noise is not None else 6)
    each = matrices * work.of_matrix(width, dim * calls) + steps * work.of_product(width, problem.copies)
    carried = max(problem.horizon / usual, len(gaps)) + 2 * len(problem.seen)
    cells = (1e5, 2e7, 4e8)[dim - 1] / (1 if problem.series is None else 10) * max(REFERENCE / error, 1) ** (0.2 * dim)
    carried *= 8e6 / problem.systems + problem.copies * cells
    if steady and dim == 1:  # its powers cost the same however many spans there are
        return max(round(carried / each), round((carried / matrices) ** (1 / 3)))
    return round(carried / each)
