"""The filter for any model: a Gaussian sum, remeshed between observations and refined at them.

A scouting run chooses the legs. The run that counts repeats them with half the step and narrower windows, and the
difference between the two estimates its error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.legs import Leg, Scout, Windows, advance, misfit, regrid, skew_after, windows_for
from torchmeso._inference.problem import Pass, Problem, Want, disagreement
from torchmeso._inference.refinement import assimilate
from torchmeso._inference.smoothing import pull_back
from torchmeso._inference.survey import frame, survey
from torchmeso.errors import DivergenceError

DEFAULT_CAP = 2000
_LEVELS = 4
_LOCAL_PER_NAT = 1.8  # the scout's error for a gap, in tol / √T: the gaps' errors mostly cancel
_SMOOTHER_MARGIN = 0.25  # later data also shape the law within a kernel, where the backward step keeps two moments
_LOOSEST = 0.05
_MISFIT_PER_ERROR = 0.4
_NEGLECT = 0.2  # nats of error for each unit of score that has no windows
_UNFITTED = 0.1  # nats of error for each unit of root misfit that the updates leave, which both runs may share
_FAINTEST = (1e-7, 1e-22)  # share of the lightest window: as a rule, and when an observation lies far out
_FAR = 4.0  # deviations of the prediction past which an update depends on its lightest windows
_ROUGH, _ROUGH_CAP, _ROUGH_STEPS = 0.3, 60, 32  # a rough run's error for a gap, its kernels, and its steps for a gap
_STEPS_A_GAP, _STEPS_IN_ALL = 256, 2**13  # the scout may take whichever is more, so a stiff system cannot hang it
_SPOT_CHECKS = 4  # legs that a replay surveys again
_LEEWAY = 2.0  # factor by which those may get harder unremarked: so few legs are a noisy measure

Trail = list[tuple[Kernels, Leg]]
Crossing = Callable[[int, Kernels], tuple[Trail, Kernels, float]]


class Route(NamedTuple):
    """The choices of this filter, and what was known when they were made."""

    legs: list[list[tuple[Leg, Windows]]]  # for each gap
    allowed: float
    faintest: float
    cap: int
    error: float = 0.0
    hardness: float = 0.0


class _Run(NamedTuple):
    result: Pass
    furthest: float  # the largest move of an update, in deviations of its prediction
    unresolved: bool


def choose(problem: Problem, want: Want, aim: float) -> tuple[Pass, Route]:
    """Scout and refine until the two runs agree, or until the cap on kernels stops them from improving."""
    allowed = min(_LOOSEST, _LOCAL_PER_NAT * aim / math.sqrt(len(problem.times)))
    allowed *= _SMOOTHER_MARGIN if want is Want.SMOOTHED else 1.0
    faintest, best = _FAINTEST[0], None
    for level in range(_LEVELS):
        coarse, legs = _scout(problem, want, allowed, faintest)
        if coarse.furthest > _FAR and faintest != _FAINTEST[1]:
            faintest = _FAINTEST[1]
            coarse, legs = _scout(problem, want, allowed, faintest)
        route = _refined(problem, legs, allowed, faintest)
        try:
            fine, hardness = _follow(problem, want, route)
        except DivergenceError:
            if level:
                raise
            allowed /= 4
            continue
        neglected = _NEGLECT * math.hypot(*(max((w.neglected for _, w in gap), default=0.0) for gap in route.legs))
        error = math.hypot(disagreement(coarse.result, fine.result), neglected, fine.result.error)
        error = max(error, _out_of_reach(fine, faintest))
        stalled = best is not None and error > 0.6 * best[0].error
        if best is None or error < 2 * best[0].error:
            best = fine.result._replace(error=error), route._replace(error=error, hardness=hardness)
        if error <= aim or (stalled and level > 1) or _capped(route, neglected, error) or fine.furthest > 3 * _FAR:
            break
        allowed /= min(16.0, max(3.0, 2 * error / aim))
    assert best is not None
    return best


def rough(problem: Problem, want: Want) -> Pass:
    """A single coarse run at a bounded cost. A system too stiff for its steps counts as diverging."""
    scout = Scout(
        problem.dynamics, _ROUGH, problem.dt, _FAINTEST[0], min(problem.cap or _ROUGH_CAP, _ROUGH_CAP), _ROUGH_STEPS
    )
    with torch.no_grad():
        _run(problem, Want.LIKELIHOOD, lambda i, kernels: scout.cross(kernels, *problem.gaps[i]), _ROUGH)
    legs = [[(leg, windows_for(leg, _ROUGH, 1.0, scout.cap)) for leg in gap] for gap in scout.legs]
    route = Route([[]] * (len(problem.gaps) - len(legs)) + legs, _ROUGH, scout.faintest, scout.cap)
    return _follow(problem, want, route)[0].result._replace(error=math.inf)


def replay(problem: Problem, want: Want, route: Route, aim: float) -> Pass:
    """Follow frozen choices. The error is the route's own, times how much harder a few of its legs have become."""
    run, hardness = _follow(problem, want, route)
    harder = hardness / route.hardness
    error = max(route.error, max(route.error, aim / 4) * harder / _LEEWAY, _out_of_reach(run, route.faintest))
    return run.result._replace(error=error if math.isfinite(harder) else math.inf)


def _hardness(problem: Problem, i: int, kernels: Kernels, leg: Leg, windows: Windows) -> float:
    """The error that a survey expects of the first leg of gap i."""
    (first, second), (begin, end) = leg.knots(problem.dynamics)[:2], problem.gaps[i]
    with torch.no_grad():
        found = survey(problem.dynamics, kernels.detach(), first, second - first, end - begin)
    return math.hypot(misfit(leg, windows, found.need), found.step_error)


def _out_of_reach(run: _Run, faintest: float) -> float:
    """The error of an update that lands beyond the last windows, where only the outer kernels' tails reach."""
    beyond = run.furthest - math.sqrt(-2 * math.log(faintest)) + 0.5
    return math.inf if run.unresolved else 0.1 * max(beyond, 0.0) ** 2


def _capped(route: Route, neglected: float, error: float) -> bool:
    """Whether most of the error is due to windows that the cap left out."""
    worst = max((windows.neglected for gap in route.legs for _, windows in gap), default=0.0)
    return neglected > 0.7 * error and worst > 4 * route.allowed


def _scout(problem: Problem, want: Want, allowed: float, faintest: float) -> tuple[_Run, list[list[Leg]]]:
    # Half the cap, so that the run that counts has room to be finer.
    cap, most = max(1, (problem.cap or DEFAULT_CAP) // 2), max(_STEPS_A_GAP, _STEPS_IN_ALL // len(problem.gaps))
    scout = Scout(problem.dynamics, allowed, problem.dt and 2 * problem.dt, faintest, cap, most)
    with torch.no_grad():
        run = _run(problem, want, lambda i, kernels: scout.cross(kernels, *problem.gaps[i]), allowed)
    return run, [[]] * (len(problem.gaps) - len(scout.legs)) + scout.legs


def _refined(problem: Problem, legs: list[list[Leg]], allowed: float, faintest: float) -> Route:
    cap = problem.cap or DEFAULT_CAP

    def finer(leg: Leg) -> list[tuple[Leg, Windows]]:
        windowed = bool(windows_for(leg, allowed / 4, 0.6, cap).widths)
        parts = [leg] if problem.dynamics.discrete else leg.halved(windowed)
        return [(part, windows_for(part, allowed / 4, 0.6, cap)) for part in parts]

    return Route([[part for leg in gap for part in finer(leg)] for gap in legs], allowed / 4, faintest, cap)


def _follow(problem: Problem, want: Want, route: Route) -> tuple[_Run, float]:
    """Run along a route; also say how hard a few of its legs were."""
    crossed = [i for i, gap in enumerate(route.legs) if gap]
    every = max(1, math.ceil(len(crossed) / _SPOT_CHECKS))
    checked, hardness = set(crossed[every // 2 :: every]), [route.allowed]

    def cross(i: int, kernels: Kernels) -> tuple[Trail, Kernels, float]:
        if i in checked:
            hardness.append(_hardness(problem, i, kernels, *route.legs[i][0]))
        trail, lost, skew = [], 0.0, None
        for leg, windows in route.legs[i]:
            kernels = regrid(kernels, skew, leg, windows, route.faintest, route.cap)
            start, kernels, more = advance(problem.dynamics, kernels, leg.knots(problem.dynamics))
            trail.append((start, leg))
            lost += more
            skew = skew_after(problem.dynamics, start, kernels, leg, windows)
        if skew is not None:
            kernels = regrid(kernels, skew, leg, windows, route.faintest, route.cap)
        return trail, kernels, lost

    return _run(problem, want, cross, route.allowed), math.hypot(*hardness)


def _run(problem: Problem, want: Want, cross: Crossing, allowed: float) -> _Run:
    target = _MISFIT_PER_ERROR * allowed
    kernels, increments, start_misfit = problem.start(target / 4)
    filtered, trails = [kernels] * len(increments), []
    lost, furthest, unresolved, unfitted = 0.0, 0.0, False, 0.0
    for i in range(len(increments), len(problem.times)):
        trail, kernels, more = cross(i, kernels)
        lost += more
        if problem.seen[i]:
            updated = assimilate(kernels, problem.observation(i), target)
            unfitted += updated.misfit
            if trail[-1][0].size > 1:
                furthest = max(furthest, _distance(kernels, updated.kernels))
            kernels, lost, unresolved = updated.kernels, lost + updated.lost, unresolved or not updated.resolved
        increments.append(updated.log_evidence if problem.seen[i] else problem.y.new_zeros(()))
        if want is Want.FILTERED:
            filtered.append(kernels)
        if want is Want.SMOOTHED:
            trails.append(trail)
    marginals = filtered if want is Want.FILTERED else []
    if want is Want.SMOOTHED:
        marginals = [kernels]
        for trail in reversed(trails):
            for start, leg in reversed(trail):
                kernels = pull_back(problem.dynamics, start, leg.knots(problem.dynamics), kernels)
            marginals.append(kernels)
        marginals = marginals[: len(problem.times)][::-1]
    error = start_misfit + lost + _UNFITTED * math.sqrt(unfitted)
    return _Run(Pass(torch.stack(increments), marginals, lost, error), furthest, unresolved)


def _distance(before: Kernels, after: Kernels) -> float:
    """How deep in the prediction's tail the update lands: the normal deviate with the weight of the kernels there."""
    before, after = before.detach(), after.detach()
    _, root = frame(before, before.covariance.new_zeros(()))
    likeliest = after.mean[after.log_weight.argmax()]
    gap = torch.linalg.solve_triangular(root, (before.mean - likeliest).mT, upper=False).square().sum(0)
    depth = before.log_weight.max() - (before.log_weight - 4 * gap).max()
    return math.sqrt(2 * max(float(depth), 0.0))
