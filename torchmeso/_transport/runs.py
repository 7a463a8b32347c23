"""One run at one level: carried cells, then pinned ones where they suit. Planned as it goes, or as before."""

import contextlib
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.factor import diagonal, precision
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._progress import progress_bar
from torchmeso._transport.carried.controller import Controller
from torchmeso._transport.carried.steps import State, Step, Taken, filtered, first_state, show, smoothed, take
from torchmeso._transport.pinned.cells import SINKS, Lattice, stencil_for
from torchmeso._transport.pinned.march import Evolving, Filtering, March
from torchmeso._transport.pinned.schedule import schedule
from torchmeso._transport.problem import Level, Problem, Tick, Unsuited, Want
from torchmeso._transport.step.flux import Curve
from torchmeso._transport.step.lattice import resolving_variance
from torchmeso._transport.step.observation import TOLERATED
from torchmeso._transport.step.passage import require_defined

_SHOWN = Level(0.005, 4000)  # the least accuracy, and the most kernels, of a filter's output
_RIPPLING = 2.5  # spans after a narrow start: the error is about 0.05 after two, and near the level's after three


class Route(NamedTuple):
    """Every discrete choice of a run."""

    level: Level
    steps: list[Step]
    lattice: Lattice | None
    neglected: float  # the error along directions without windows
    strain: tuple[float, ...] = ()  # the most, where it was planned


class Run(NamedTuple):
    """The result at one level. E is B × N: every series of every system."""

    kernels: Kernels | None  # (E, T − hidden, K, ...)
    values: Tensor | None  # (E, T): log p(y[i] | y[:i]), or the probability of passage
    curve: Any  # the `Curve` of a timed passage
    lost: Tensor  # (E,): probability that left the cells
    broken: Tensor  # (E,): probability that the step could not carry
    undefined: Tensor  # (E,): probability at which `observe` gave NaN
    unseen: Tensor  # (E,): an error that all levels share, so that comparing them does not show it
    surprise: Tensor  # (E,): how many nats down the tails the answer was found
    route: Route
    error: float  # what the level's came to, where its kernels did not suffice
    size: int  # the most kernels at any time
    end: Any  # to go on from: the `March` of pinned cells, or else the last kernels
    strain: Tensor | None = None  # (E, 3): how far pinned cells' kernels move, widen and skew, on average
    work: float = 0.0  # of planning it
    beside: float = 0.0  # the most probability that was beside a wall, when it was planned


@contextlib.contextmanager
def ticking(problem: Problem, label: str, progress: bool | None) -> Iterator[Tick]:
    with progress_bar(problem.horizon, label, progress) as bar:
        yield (lambda t: None) if bar.disable else lambda t: bar.update(max(0.0, t - problem.t0 - bar.n))


def plan_carried(problem: Problem, level: Level, tick: Tick) -> Run:
    controller = Controller(problem.unshared, level, tick)
    controller.begin()
    controller.run(problem.times[-1])
    run = _gathered(problem, _route(controller, None), controller.taken, controller.state)
    return run._replace(error=level.error * controller.coarsening(), work=controller.work, beside=controller.beside())


def plan_pinned(problem: Problem, level: Level, lattice: Lattice, most: int, tick: Tick) -> Run:
    """Cells are added to the lattice as they are needed, up to `most`."""
    controller = Controller(_leading(problem, lattice), level, tick)
    state, lattice = _lead_in(problem, controller, lattice)
    with torch.set_grad_enabled(torch.is_grad_enabled() and problem.want is not Want.SMOOTHED):
        grown = march = _marched(problem, lattice, level, state, tick, most)
    if problem.knots is not None and march.entry_misfit.max() > level.error:  # a first gap is too short for the lattice
        raise Unsuited
    work = controller.work + grown.cells.work
    if problem.want is Want.SMOOTHED:
        march = _marched(problem, grown.cells.lattice, level, state, tick)
        work += march.cells.work
    lattice = march.cells.lattice._replace(shown=min(march.needed(), level.kernels))
    run = _gathered(problem, _route(controller, lattice), controller.taken, controller.state, march)
    assert run.strain is not None
    used = march.chain.used()
    lattice = lattice._replace(cells=used) if problem.series is None else lattice  # other series may need the others
    route = run.route._replace(lattice=lattice, strain=tuple(run.strain.amax(0).tolist()))
    return run._replace(
        route=route, size=len(used) - SINKS, work=work, beside=max(controller.beside(), grown.chain.beside)
    )


def follow(problem: Problem, route: Route, tick: Tick, growing: bool = False) -> Run:
    """With `growing`, pinned cells are added where these inputs need them; that changes a result by next to nothing."""
    lattice = route.lattice
    carried = problem.unshared if lattice is None else _leading(problem, lattice)
    state, taken = first_state(carried), []
    for step in route.steps:
        taken.append(take(carried, state, step))
        state = taken[-1].state
        tick(step.span[1])
    if lattice is None:
        return _gathered(problem, route, taken, state)
    handed = next(one.handed for one in taken if one.handed is not None)
    march = _marched(problem, lattice, route.level, handed, tick, max(2**17, 4 * len(lattice.cells)) * growing)
    route = route._replace(lattice=march.cells.lattice)
    if growing and problem.want is Want.SMOOTHED:
        return follow(problem, route, tick)
    return _gathered(problem, route, taken, state, march)


def _route(controller: Controller, lattice: Lattice | None) -> Route:
    return Route(controller.level, [one.step for one in controller.taken], lattice, controller.unresolved())


def _marched(problem: Problem, lattice: Lattice, level: Level, state: State, tick: Tick, most: int = 0) -> March:
    march = (Evolving if problem.series is None else Filtering)(problem, lattice, level, state, most)
    march.run(tick)
    return march


def _leading(problem: Problem, lattice: Lattice) -> Problem:
    """What carried cells solve before pinned ones: the series need their own cells only if they have begun."""
    if problem.knots is not None:
        return problem.led(lattice.span).unshared
    begun = problem.times[0] == problem.t0 or problem.want is Want.SMOOTHED
    return problem.unshared if begun or problem.series is None else problem.first_series


def _lead_in(problem: Problem, controller: Controller, lattice: Lattice) -> tuple[State, Lattice]:
    """Carry the start until the lattice can read it. Returns those kernels, and the lattice with their stencil."""
    controller.begin()
    if problem.want is Want.PASSAGE:
        require_defined(problem, problem.t0, problem.centre.detach())
    start = _in_spacings(controller.kernels, lattice)
    lead = problem.timed or not _resolved(start, controller.level)
    first = schedule(problem, lattice.span if problem.knots is None else 1.0, lead)[0]
    end = problem.times[first.row] if first.steps == 0 else first.begin
    state = controller.pin(end, lattice.substeps, bool(diagonal(start.covariance).max() < 0.1))
    if state.broken.max() > TOLERATED:
        raise Unsuited
    kernels = _in_spacings((state.uncut or [state.moved])[0].kernels.detach(), lattice)
    depth, most = controller.level.depth(kernels.dim) + 10 * (kernels.dim == 1), 2**24 / kernels.log_weight.numel()
    entry = stencil_for(kernels.covariance[kernels.log_weight > -depth], depth, min(2**17, most))
    if problem.series is None and not problem.timed:  # the times that come too early for a span of pinned cells
        early = first.row - 1 if first.steps else max((first.row, *first.later))
        early = max(early, _last_rippled(problem, start, lattice.span, controller.level))
        controller.run(problem.times[early] if early >= 0 else controller.time)
    return state, lattice._replace(lead=lead, entry=entry, signed=problem.knots is not None)


def _last_rippled(problem: Problem, start: Kernels, span: float, level: Level) -> int:
    """The last row at which a density ripples with the lattice, because its whole `start` is narrower; or −1.

    Shorter spans would not help, since the lattice shrinks with them. A line's lattice is fine enough in any case.
    """
    if problem.want is not Want.DENSITIES or start.dim == 1 or problem.dynamics.discrete:
        return -1
    if _resolved(start.as_one(), level):
        return -1
    return bisect_right(problem.times, problem.t0 + _RIPPLING * span) - 1


def _in_spacings(kernels: Kernels, lattice: Lattice) -> Kernels:
    whitener = lattice.frame.whitener.repeat_interleave(len(kernels.mean) // len(lattice.frame.root), 0).unsqueeze(1)
    mean = (kernels.mean.unsqueeze(-2) @ whitener.mT).squeeze(-2)
    return Kernels(kernels.log_weight, mean, whitener @ kernels.covariance @ whitener.mT)


def _resolved(kernels: Kernels, level: Level) -> bool:
    """Whether the lattice can read kernels as they are."""
    sharp = ~(diagonal(precision(kernels.covariance)).amax(-1) * resolving_variance(level.error / 30, kernels.dim) < 1)
    return float((kernels.log_weight.exp() * sharp).sum(-1).max()) < level.error / 100


def _gathered(problem: Problem, route: Route, taken: list[Taken], state: State, march: March | None = None) -> Run:
    """Join the results of the carried steps, which ended in `state`, with those of pinned cells."""
    kernels = {row: shown for one in taken for row, shown in one.kernels.items()}
    values = {row: value for one in taken for row, value in one.values.items()}
    fluxes = {t: flux for one in taken for t, flux in (one.fluxes or {}).items()}
    state = next((one.handed._replace(lost=one.handed.lost + state.lost) for one in taken if one.handed), state)
    lost, broken, undefined, surprise, unseen = (
        part.repeat_interleave(problem.elements // len(part))
        for part in (state.lost, state.broken, state.undefined, state.surprise, 0.1 * state.misfit.sqrt())
    )
    size, last, strain = max((one.state.moved.kernels.size for one in taken), default=1), state.moved.kernels, None
    if march is not None and route.lattice is not None:
        (shown, dropped), losses = march.results(route.lattice.shown), march.losses()
        kernels, values, fluxes = shown | kernels, values | march.values, fluxes | march.fluxes
        lost, broken, unseen = lost + losses.leaked + dropped, broken + losses.broken, unseen + losses.misfit / 2
        surprise, strain = torch.maximum(surprise, losses.surprise), march.chain.strain.flatten(0, 1)[:, 1:]
        size = len(march.cells) - SINKS
        if problem.want is Want.SMOOTHED and problem.times[0] == problem.t0:
            last = march.cells.mixture(march.first, route.lattice.shown)
    if problem.series is not None and problem.want is not Want.LIKELIHOOD:
        rows = smoothed(problem, taken, last) if problem.want is Want.SMOOTHED else filtered(taken)
        kernels |= displayed(problem, {row: own for row, own in rows.items() if problem.shows(row)}, route.level.error)
    wanted = [kernels[row] for row in range(len(problem.times)) if problem.shows(row)]
    return Run(
        stack(wanted, 1) if wanted else None,
        torch.stack([values[row] for row in sorted(values)], -1) if values else None,
        Curve.through([t - problem.t0 for t in fluxes], torch.stack([*fluxes.values()], 1)) if problem.timed else None,
        lost,
        broken,
        undefined,
        unseen + route.neglected,
        surprise,
        route,
        route.level.error,
        size,
        march or last,
        strain,
    )


def displayed(problem: Problem, rows: dict[int, Kernels], error: float) -> dict[int, Kernels]:
    """What is reported of a filter's kernels. A plan does not know `output`, so these windows are chosen each time."""
    problem = problem.unshared
    if problem.shows_state or vmapped():
        return {row: show(problem, problem.times[row], kernels) for row, kernels in rows.items()}
    controller = Controller(problem, Level(min(error, _SHOWN.error), _SHOWN.kernels), lambda t: None)
    return {row: controller.display(row, kernels) for row, kernels in rows.items()}


def passage_scale(values: Tensor) -> Tensor:
    """What the errors of a passage are relative to: each value, but at least a hundredth of the last, and 1e-9."""
    values = values.detach()
    return torch.maximum(values, 0.01 * values[..., -1:]).clamp(min=1e-9)
