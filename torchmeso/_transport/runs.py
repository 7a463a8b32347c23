"""One run at one level: carried cells, then pinned ones where they suit. Planned as it goes, or as before."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.factor import diagonal, precision
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._transport.carried import State, Step, Taken, filtered, first_state, show, smoothed, take
from torchmeso._transport.cells import SINKS, Lattice, stencil_for
from torchmeso._transport.flux import Curve
from torchmeso._transport.lattice import resolving_variance
from torchmeso._transport.meshing import ORDER
from torchmeso._transport.observation import TOLERATED
from torchmeso._transport.pinned import March, gaps_of
from torchmeso._transport.problem import Level, Problem, Run, Unsuited, Want
from torchmeso._transport.readout import beside_walls
from torchmeso._transport.survey import Survey
from torchmeso._transport.uneven import UnevenMarch
from torchmeso._transport.walls import require_defined

Tick = Callable[[float], None]
_SHOWN = Level(0.005, 4000)  # the least accuracy, and the most kernels, of a filter's output


class Route(NamedTuple):
    """Every discrete choice of a run."""

    level: Level
    steps: list[Step]
    lattice: Lattice | None
    neglected: float  # the error along directions without windows
    strain: tuple[float, ...] = ()  # the most, where it was planned


def _leading(problem: Problem, lattice: Lattice) -> Problem:
    """What carried cells solve before pinned ones: the series need their own cells only if they have begun."""
    if problem.knots is not None:
        return problem.led(lattice.span).unshared
    begun = problem.times[0] == problem.t0 or problem.want is Want.SMOOTHED
    return problem.unshared if begun or problem.series is None else problem.first_series


def plan_carried(problem: Problem, level: Level, tick: Tick) -> Run:
    survey = Survey(problem.unshared, level, tick)
    survey.begin()
    survey.run(problem.times[-1])
    return _finish(problem, level, survey.taken, survey.state, survey=survey)


def plan_pinned(problem: Problem, level: Level, lattice: Lattice, most: int, tick: Tick) -> Run:
    survey = Survey(_leading(problem, lattice), level, tick)
    survey.begin()
    if problem.want is Want.PASSAGE:
        require_defined(problem, problem.t0, problem.centre.detach())
    start = _in_spacings(survey.kernels, lattice)
    lattice = lattice._replace(lead=problem.timed or not _resolved(start, level), signed=problem.knots is not None)
    first = gaps_of(problem, lattice.span if problem.knots is None else 1.0, lattice.lead)[0]
    end = problem.times[first.row] if first.steps == 0 else first.begin
    state = survey.pin(end, lattice.substeps, bool(diagonal(start.covariance).max() < 0.1))
    if state.broken.max() > TOLERATED:
        raise Unsuited
    kernels = _in_spacings((state.uncut or [state.moved])[0].kernels.detach(), lattice)
    depth = level.depth(kernels.dim) + 10 * (kernels.dim == 1)
    entry = stencil_for(
        kernels.covariance[kernels.log_weight > -depth], depth, min(2**17, 2**24 / kernels.log_weight.numel())
    )
    if problem.series is None and not problem.timed:  # the times that come too early for a span of pinned cells
        early = first.row - 1 if first.steps else max((first.row, *first.later))
        survey.run(problem.times[early] if early >= 0 else survey.time)
    smoothing = problem.want is Want.SMOOTHED
    marching = March if problem.knots is None else UnevenMarch
    march = marching(problem, lattice._replace(entry=entry), level, True, most, tick)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not smoothing):
        march.run(state)
    if problem.knots is not None and march.entry_misfit.max() > level.error:  # a first gap is too short for the lattice
        raise Unsuited
    if smoothing:  # its passes need the same cells throughout
        grown, march = march, marching(problem, march.cells.lattice, level, False, most, tick)
        march.run(state)
        march.cells.work, march.beside = march.cells.work + grown.cells.work, grown.beside
    return _finish(problem, level, survey.taken, survey.state, march, survey)


def follow(problem: Problem, route: Route, tick: Tick, growing: bool = False) -> Run:
    """With `growing`, pinned cells are added where these inputs need them; that changes a result by next to nothing."""
    carried = problem.unshared if route.lattice is None else _leading(problem, route.lattice)
    state, taken, march = first_state(carried), [], None
    for step in route.steps:
        taken.append(take(carried, state, step))
        state = taken[-1].state
        tick(step.span[1])
    if route.lattice is not None:
        handed = next(one.handed for one in taken if one.handed is not None)
        marching = March if problem.knots is None else UnevenMarch
        march = marching(problem, route.lattice, route.level, growing, max(2**17, 4 * len(route.lattice.cells)), tick)
        march.run(handed)
        if growing and problem.want is Want.SMOOTHED:
            return follow(problem, route._replace(lattice=march.cells.lattice), tick)
    return _finish(problem, route.level, taken, state, march, route=route)


def _in_spacings(kernels: Kernels, lattice: Lattice) -> Kernels:
    whitener = lattice.frame.whitener.repeat_interleave(len(kernels.mean) // len(lattice.frame.root), 0).unsqueeze(1)
    return kernels._replace(covariance=whitener @ kernels.covariance @ whitener.mT)


def _resolved(kernels: Kernels, level: Level) -> bool:
    """Whether the lattice can read kernels as they are."""
    sharp = ~(diagonal(precision(kernels.covariance)).amax(-1) * resolving_variance(level.error / 30, kernels.dim) < 1)
    return float((kernels.log_weight.exp() * sharp).sum(-1).max()) < level.error / 100


def _finish(
    problem: Problem,
    level: Level,
    taken: list[Taken],
    state: State,
    march: March | None = None,
    survey: Survey | None = None,
    route: Route | None = None,
) -> Run:
    """Put the results in the order of the times, and note the choices. There is a `survey` or a `route`."""
    elements = problem.systems * problem.copies
    kernels = {row: shown for one in taken for row, shown in one.kernels.items()}
    values = {row: value for one in taken for row, value in one.values.items()}
    state = next((one.handed._replace(lost=one.handed.lost + state.lost) for one in taken if one.handed), state)
    lost, broken, undefined, surprise, misfit = (
        part.repeat_interleave(elements // len(part))
        for part in state[3:8]  # type: ignore[union-attr,arg-type]
    )
    size = max(one.state.moved.kernels.size for one in taken) if taken else 1
    unseen, last, lattice, work = 0.1 * misfit.sqrt(), state.moved.kernels, None, 0.0
    if march is not None:
        first = march.smooth() if problem.want is Want.SMOOTHED else None
        lattice = march.cells.lattice
        if survey is not None:
            lattice = lattice._replace(shown=min(march.needed(), level.kernels))
        shown, dropped = march.results(lattice.shown)
        kernels, values = kernels | shown, values | march.increments()
        leaked, unstable, aliased, surprised = march.losses()
        lost, broken, surprise = lost + leaked + dropped, broken + unstable, torch.maximum(surprise, surprised)
        unseen, work, size = unseen + aliased / 2, march.cells.work, len(lattice.cells) - SINKS
        if first is not None and problem.times[0] == problem.t0:
            last = march.mixture(first, lattice.shown)
        if march.usage is not None and not march.squared:
            used = march.cells.padded(march.usage[None, :, None])[0, :, 0] > march.leak / 300
            used[:SINKS] = True
            size = int(used.sum()) - SINKS
            lattice = lattice._replace(cells=lattice.cells[used]) if problem.series is None else lattice
    if problem.series is not None and problem.want is not Want.LIKELIHOOD:
        rows = smoothed(problem, taken, last) if problem.want is Want.SMOOTHED else filtered(taken)
        kernels |= displayed(problem, {row: own for row, own in rows.items() if problem.shows(row)}, level.error)
    error, strain = level.error, None if march is None else march.strain.flatten(0, 1)[:, 1:]
    if survey is not None:
        gathered = [*survey.unseen, survey.neglected]
        neglected = max(gathered) / 4 if problem.series is None else math.hypot(*gathered) / 8
        most = () if strain is None else tuple(strain.amax(0).tolist())
        route = Route(level, [one.step for one in taken], lattice, neglected, most)
        work += survey.work
        if march is None and survey.widenings:
            error *= math.exp(ORDER * sum(map(math.log, survey.widenings)) / len(survey.widenings))
    assert route is not None
    wanted = [kernels[row] for row in range(problem.hidden, len(problem.times)) if problem.shows(row)]
    series = torch.stack([values[row] for row in sorted(values)], -1) if values else None
    route = route._replace(lattice=lattice)
    return Run(
        stack(wanted, 1) if wanted else None,
        series,
        lost,
        broken,
        undefined,
        unseen + route.neglected,
        surprise,
        route,
        error,
        size,
        work,
        _curve(problem, taken, march) if problem.timed else None,
        strain,
        _beside(problem, taken, march) if survey is not None and problem.walled else 0.0,
        march or last,
    )


def _beside(problem: Problem, taken: list[Taken], march: March | None) -> float:
    states = [one.state.moved.kernels.detach() for one in taken if not one.state.latent]
    shares = [(kernels.log_weight.exp() * beside_walls(problem.dynamics, kernels)).sum(-1).max() for kernels in states]
    return max(float(torch.stack(shares).max()) if shares else 0.0, march.beside if march else 0.0)


def _curve(problem: Problem, taken: list[Taken], march: March | None) -> Curve:
    found = {t: flux for one in taken for t, flux in (one.fluxes or {}).items()} | (march.fluxes if march else {})
    return Curve.through([t - problem.t0 for t in found], torch.stack(list(found.values()), 1))


def displayed(problem: Problem, rows: dict[int, Kernels], error: float) -> dict[int, Kernels]:
    """What is reported of a filter's kernels. A plan does not know `output`, so these windows are chosen each time."""
    problem = problem.unshared
    if problem.shows_state or vmapped():
        return {row: show(problem, problem.times[row], kernels) for row, kernels in rows.items()}
    survey = Survey(problem, Level(min(error, _SHOWN.error), _SHOWN.kernels), lambda t: None)
    return {row: survey.display(row, kernels) for row, kernels in rows.items()}


def passage_scale(values: Tensor) -> Tensor:
    """What the errors of a passage are relative to: each value, but at least a hundredth of the last, and 1e-9."""
    values = values.detach()
    return torch.maximum(values, 0.01 * values[..., -1:]).clamp(min=1e-9)
