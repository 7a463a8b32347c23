"""Carried cells: each keeps a weight, a mean and a covariance, so they serve any noise and any number of coordinates.

A `Step` is a deposit and then one operation on the cells. Taking it is a pure function of tensors whose shapes it
fixes, and reads nothing back from the device unless `checking`. `controller.py` chooses the steps.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _emulate
from torchmeso._autodiff import checkpointed
from torchmeso._gaussian.factor import identity
from torchmeso._gaussian.kernels import Kernels, repeated
from torchmeso._methods.base import Budget, percent, undefined
from torchmeso._systems.clock import unpaced
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.carried.smoothing import pull_back
from torchmeso._transport.carried.windows import Mesh, Whitening, deposit
from torchmeso._transport.problem import Problem, Want
from torchmeso._transport.step.flux import EARLY, fluxes
from torchmeso._transport.step.lattice import FAINTEST, TINY
from torchmeso._transport.step.move import Basis, Moved, Span, finite, move, push, unstable, without
from torchmeso._transport.step.observation import TOLERATED, Observation
from torchmeso._transport.step.passage import Cut, cut_between, cut_now
from torchmeso._transport.step.readout import graded
from torchmeso._transport.step.tilting import tilt

_START = Budget(2000, tol=0.005)  # for the mixture of an initial law that has jumps


class Kind(enum.Enum):
    ENTER = enum.auto()  # from the initial law's standard normals to the state
    MOVE = enum.auto()
    CUT = enum.auto()  # the limit, at the start
    OBSERVE = enum.auto()
    SHOW = enum.auto()  # leaves the cells as they were
    PIN = enum.auto()  # the same, and hands them to pinned cells; after a move, if it has a span


class Step(NamedTuple):
    kind: Kind
    span: Span
    rows: tuple[int, ...] = ()  # of the times: the one that is observed or shown, or those that a move passes
    mesh: Mesh | None = None  # None: the kernels go on as they are
    effort: int | None = None  # Runge-Kutta steps in half a move, or passes of an update
    directions: Tensor | None = None  # (d, d), white and orthonormal: the rows of a `Basis`
    core: int = 0


class State(NamedTuple):
    """The mixtures, and what has become of the probability so far. Tensors without kernels are `(B,)`."""

    moved: Moved
    latent: bool  # whether the kernels are still those of the initial law's standard normals
    failed: Tensor
    lost: Tensor
    broken: Tensor
    undefined: Tensor
    surprise: Tensor
    misfit: Tensor  # of the updates, summed as independent errors
    uncut: tuple[Moved, Cut] | None = None  # `moved`, before the limit took its share
    passes: int = 1  # that the last update took


class Taken(NamedTuple):
    """What a step gives: the state after it, and results by row of the times."""

    step: Step
    state: State
    kernels: dict[int, Kernels]
    values: dict[int, Tensor]
    trail: tuple[Kernels, Moved] | None = None  # a move's two ends, for the smoother
    handed: State | None = None  # to pinned cells
    fluxes: dict[float, Tensor] | None = None  # `(B, k)` by time


def first_state(problem: Problem) -> State:
    start, zero = problem.start, problem.initial.zeros(problem.systems)
    kernels, latent = start.gaussian, False
    if kernels is None and not start.smooth:  # no lattice suits a map with jumps
        kernels = Kernels(*(part[:, 0] for part in _emulate.approximate(start, _START).kernels))
    if kernels is None:
        covariance = identity(start.dim, zero).expand(problem.systems, 1, -1, -1)
        kernels, latent = Kernels(zero.unsqueeze(-1), zero.new_zeros(problem.systems, 1, start.dim), covariance), True
    kernels = Kernels(*(part.to(zero) for part in kernels))
    kernels = kernels._replace(log_weight=kernels.log_weight.clamp(min=2 * FAINTEST)).normalised()
    return State(Moved(kernels), latent, zero, zero, zero, zero, zero, zero)


def internal(problem: Problem, points: Tensor) -> Tensor:
    """From the initial law's standard normals `(B, ..., dim)` to internal coordinates; NaN outside a support."""
    z, law, chart = points.flatten(1, -2).transpose(0, 1), problem.initial, problem.dynamics.fields.chart
    state = law.transform(z[..., : law.dim]).to(points)
    state = torch.cat([state if chart is None else chart.coordinates(state), z[..., law.dim :]], -1)
    return state.transpose(0, 1).reshape(*points.shape[:-1], -1)


def composed(problem: Problem, state: State, function: Callable[..., object], t: float) -> Callable[[Tensor], Tensor]:
    """`function(t, points)`, for the points of the state's kernels."""
    return lambda points: function(t, internal(problem, points) if state.latent else points)  # type: ignore[return-value]


def observation(problem: Problem, state: State, row: int) -> Observation:
    assert problem.series is not None
    (_, y, noise), fields = problem.series, problem.dynamics.fields
    predict = composed(problem, state, problem.predict, problem.times[row])
    return Observation(
        predict, y[:, 0, row], None if noise is None else noise[:, 0], fields.caller.dtype, fields.checking
    )


def blur(problem: Problem, mean: Tensor, span: Span) -> Tensor:
    """`(B, d, d)`: half the noise of the span. Finer detail is about to vanish, so the frame need not resolve it."""
    if span[0] == span[1] or problem.dynamics.discrete:
        return mean.new_zeros(*mean.shape, mean.shape[-1])
    rate = problem.dynamics.noise(sum(span) / 2, mean.unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0)
    noise = rate * ((span[1] - span[0]) / 2)
    return noise.expand(len(mean), -1, -1) if noise.ndim == 2 else noise[:, 0]


def frame_of(problem: Problem, kernels: Kernels, span: Span) -> Whitening:
    mean, covariance = kernels.moments()
    return Whitening.of(mean, covariance + blur(problem, mean, span), problem.dynamics.dtype)


def take(problem: Problem, state: State, step: Step, early: tuple[float, ...] = EARLY[3:7]) -> Taken:
    """Deposit, if the step has a mesh, and then do what the step is for.

    The first move gives a timed passage's density at the `early` shares of its span.
    """
    if step.kind is Kind.PIN:
        moving, early = step.span[0] < step.span[1], EARLY if problem.dynamics.size == 1 else early
        taken = take(problem, state, step._replace(kind=Kind.MOVE), early) if moving else Taken(step, state, {}, {})
        return taken._replace(step=step, state=state, handed=taken.state)
    before, basis = state, None
    frame = frame_of(problem, state.moved.kernels, step.span)
    if step.directions is not None:
        basis = Basis(step.directions @ frame.whitener, frame.root @ step.directions.mT, step.core)
    if step.mesh is not None:
        kernels, lost = deposit(state.moved, frame, step.mesh)
        state = state._replace(moved=Moved(kernels), lost=state.lost + lost)
    kernels, t = state.moved.kernels, step.span[0]
    if step.kind is Kind.MOVE:
        taken = _move(problem, state, step, frame, basis)
        if not problem.timed:
            return taken
        ends = [t + share * (step.span[1] - t) for share in early] if t == problem.t0 else [step.span[1]]
        each = fluxes(problem, kernels, [(t, end) for end in ends], step.effort or 1, basis)
        weight = kernels.log_weight.exp() * (1 - state.failed).unsqueeze(-1)
        return taken._replace(fluxes=dict(zip(ends, (weight[:, None, None] @ each)[:, :, 0].unbind(1), strict=True)))
    if step.kind is Kind.OBSERVE:
        return _observe(problem, state, step)
    if step.kind is Kind.CUT:
        moved = Moved(kernels, axes=basis and basis.columns[..., : basis.core])
        state = _cut(state, moved, cut_now(problem, kernels, t))
        return Taken(step, state, {}, {0: state.failed})
    if step.kind is Kind.SHOW:
        return Taken(step, before, {step.rows[0]: show(problem, t, kernels, basis, state.latent)}, {})
    kernels, outside = push(kernels, lambda points: internal(problem, points), basis)
    _require_inside(problem, outside)
    return Taken(step, state._replace(moved=Moved(kernels), latent=False, lost=state.lost + outside), {}, {})


def show(problem: Problem, t: float, kernels: Kernels, basis: Basis | None = None, latent: bool = False) -> Kernels:
    """What is reported of kernels that are narrow enough for it."""
    dynamics, chart = problem.dynamics, problem.dynamics.fields.chart
    if latent:
        _require_inside(problem, push(kernels.detach(), lambda points: internal(problem, points), basis)[1])
    elif problem.shows_state:
        return _on_circles(dynamics, kernels.marginal(slice(dynamics.dim)))
    elif problem.walled:
        kernels = graded(unpaced(dynamics), t, kernels)

    def reported(points: Tensor) -> Tensor:
        points = internal(problem, points) if latent else points
        values = problem.shown(t, points)
        if problem.output is None and chart is not None and chart.angles:  # a kernel may lie across the cut
            values = torch.where(chart.periods == 2 * math.pi, points[..., : dynamics.dim], values)
        return values

    shown, share = push(kernels, reported, basis)
    shown = _on_circles(dynamics, shown) if problem.output is None else shown
    if problem.dynamics.fields.checking and share.max() > TOLERATED:
        raise undefined("output", t, float(share.max()))
    return shown._replace(log_weight=shown.log_weight.masked_fill(share.unsqueeze(-1) > TOLERATED, math.nan))


def _on_circles(dynamics: Dynamics, kernels: Kernels) -> Kernels:
    """Kernels of the state, with the means of its angles in (−π, π]."""
    chart = dynamics.fields.chart
    if chart is None or not chart.angles:
        return kernels
    return kernels._replace(mean=torch.where(chart.periods == 2 * math.pi, chart.wrapped(kernels.mean), kernels.mean))


def _gathered(dynamics: Dynamics, kernels: Kernels) -> Kernels:
    """The same kernels within half a period of their circular mean, so that they do not spread over many turns."""
    chart = dynamics.fields.chart
    if chart is None or not chart.periodic:
        return kernels
    state, rest = kernels.mean[..., : dynamics.dim], kernels.mean[..., dynamics.dim :]
    frequency, weight = 2 * math.pi / chart.periods.clamp(min=1.0), kernels.log_weight.detach().exp().unsqueeze(1)
    phase = frequency * state.detach()
    centre = torch.atan2(weight @ phase.sin(), weight @ phase.cos()) / frequency
    return kernels._replace(mean=torch.cat([chart.wrapped(state, centre), rest], -1))


def _require_inside(problem: Problem, outside: Tensor) -> None:
    if problem.dynamics.fields.checking and outside.max() > TOLERATED:
        raise ValueError(
            "initial puts probability outside the system's support, or the walls of `reflect` (kernels that hold "
            f"{percent(float(outside.max()))} reach past it). Use a law that stays inside, such as a LogNormal for a "
            "positive state."
        )


def _move(problem: Problem, state: State, step: Step, frame: Whitening, basis: Basis | None) -> Taken:
    dynamics, kernels, substeps = problem.dynamics, state.moved.kernels, step.effort or 1
    unit = 0.1 * frame.root.detach().norm(dim=-1).unsqueeze(1)
    wild = unstable(dynamics, kernels.mean.detach(), step.span, substeps, unit)
    log_weight, broken = without(kernels.log_weight, wild)
    heaviest = log_weight.argmax(-1)[:, None, None]
    safe = Kernels(
        log_weight, kernels.mean.take_along_dim(heaviest, 1), kernels.covariance.take_along_dim(heaviest[..., None], 1)
    )
    mean = torch.where(wild.unsqueeze(-1), safe.mean, kernels.mean)
    kernels = Kernels(log_weight, mean, torch.where(wild[..., None, None], safe.covariance, kernels.covariance))
    start, smoothing = repeated(kernels, problem.jumps.size if problem.jumps else 1), problem.want is Want.SMOOTHED

    def reach(end: float) -> State:
        spans, numbers = [(step.span[0], end)], kernels.covariance.numel() * 32 * substeps * kernels.mean.requires_grad
        moved = checkpointed(move, numbers, dynamics, kernels, spans, substeps, basis, smoothing, problem.jumps)
        moved, gone = finite(moved, safe)
        log_weight, more = without(moved.kernels.log_weight, gone)
        cut = cut_between(problem, start, moved, spans) if problem.want is Want.PASSAGE else None
        moved = moved._replace(kernels=_gathered(dynamics, moved.kernels._replace(log_weight=log_weight)))
        after = state._replace(moved=moved, broken=state.broken + (broken + more) * (1 - state.failed.detach()))
        return after if cut is None else _cut(after, moved, cut)

    end = reach(step.span[1])
    passed = {row: end if problem.times[row] == step.span[1] else reach(problem.times[row]) for row in step.rows}
    if problem.want is Want.PASSAGE:
        return Taken(step, end, {}, {row: there.failed for row, there in passed.items()})
    shown = {row: show(problem, problem.times[row], there.moved.kernels, basis) for row, there in passed.items()}
    return Taken(step, end, shown, {}, (start, end.moved) if smoothing else None)


def _cut(state: State, moved: Moved, cut: Cut) -> State:
    left, chance = cut.survivors(moved)
    log_weight = left.kernels.log_weight
    failed = state.failed + (1 - state.failed) * (1 - (log_weight.exp() * (1 - chance)).sum(-1).clamp(max=1.0))
    rare = state.failed + (1 - state.failed) * (log_weight.exp() * chance).sum(-1)  # keeps its relative accuracy
    log_weight = (log_weight + (1 - chance).clamp(min=TINY).log()).log_softmax(-1)
    left = left._replace(kernels=left.kernels._replace(log_weight=log_weight))
    return state._replace(moved=left, failed=torch.where(rare < 0.5, rare, failed), uncut=(moved, cut))


def _observe(problem: Problem, state: State, step: Step) -> Taken:
    prior, row = state.moved.kernels, step.rows[0]
    if row >= len(problem.seen):  # a forecast
        return Taken(step, state, {}, {})
    seen = observation(problem, state, row)
    numbers = 32 * prior.covariance.numel() * bool(step.effort) * prior.mean.requires_grad
    tilted, passes = checkpointed(tilt, numbers, prior, seen, False, step.effort)
    void = tilted.log_weight.isnan()
    moved, gone = finite(Moved(Kernels(*tilted[:3])), prior)
    log_weight = tilted.log_weight.masked_fill(gone | void, -math.inf)
    possible = log_weight.amax(-1) > -math.inf
    log_weight = torch.where(possible.unsqueeze(-1), log_weight, prior.log_weight)
    evidence, log_weight = log_weight.logsumexp(-1), log_weight.log_softmax(-1).clamp(min=2 * FAINTEST)
    # The update does not wait for kernels without weight to settle, and would leave some of them singular.
    weight, idle = log_weight.detach().exp(), (log_weight <= 2 * FAINTEST).unsqueeze(-1)
    mean = torch.where(idle, prior.mean, moved.kernels.mean)
    covariance = torch.where(idle.unsqueeze(-1), prior.covariance, moved.kernels.covariance)
    after = state._replace(
        moved=state.moved._replace(kernels=Kernels(log_weight, mean, covariance)),
        undefined=state.undefined + (prior.log_weight.detach().exp() * void).sum(-1),
        surprise=torch.maximum(state.surprise, -(weight * prior.log_weight.detach()).sum(-1)),
        misfit=state.misfit + (weight.square() * tilted.misfit.detach()).nansum(-1),
        passes=passes,
    )
    return Taken(step, after, {}, {row: evidence.masked_fill(~possible, -math.inf)})


def filtered(taken: list[Taken]) -> dict[int, Kernels]:
    """The kernels at each observed row. At the first they may have yet to enter the state."""
    rows, row = {}, None
    for step, state, *_ in taken:
        if step.kind is Kind.OBSERVE or (step.kind is Kind.ENTER and row is not None):
            row = step.rows[0] if step.rows else row
            rows[row] = state.moved.kernels
    return rows  # type: ignore[return-value]


def smoothed(problem: Problem, taken: list[Taken], last: Kernels) -> dict[int, Kernels]:
    """The kernels at each observed row given all of y, from those after the last step."""
    rows: dict[int, Kernels] = {}
    for step, trail in ((one.step, one.trail) for one in reversed(taken)):
        if step.kind is Kind.OBSERVE:
            rows[step.rows[0]] = last
        elif trail is not None:
            last = pull_back(*trail, last, problem.dynamics.dtype)
    return rows
