"""Solving a flat batch of series by the first filter that suits: Kalman's, a known path, cubature, or the engine."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchmeso._autodiff import transformed, vmapped
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference import cubature, known
from torchmeso._inference.observed import Observed
from torchmeso._inference.paths import paths_of_cells
from torchmeso._linear import exact
from torchmeso._systems.clock import real_time
from torchmeso._transport.divergence import runaway_error
from torchmeso._transport.estimate import Solution
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Runaway, Unsuited
from torchmeso._transport.step.observation import TOLERATED, ImpossibleObservation, hide, undefined_observation
from torchmeso._transport.verbs import solved, spoiled
from torchmeso.errors import DivergenceError


class Filtered(NamedTuple):
    """If there is a `failure`, only the log-likelihoods cover all E series."""

    log_likelihood: Tensor  # (E,)
    kernels: Kernels | None = None  # (E, T, K, ...), if they are wanted
    draw: Callable[[int], Tensor] | None = None  # after smoothing, n paths (E, T, n, size) in internal coordinates
    solution: Solution | None = None  # the engine's
    misfit: Tensor | None = None  # where a plan no longer fits
    failure: ValueError | None = None  # why some log-likelihoods are −inf


def filtered(problem: Problem, observed: Observed, plan: Plan | None, owner: Tensor | None, planning: bool) -> Filtered:
    """A series that fails is taken out and the others are solved again, so that it cannot harm their gradients.

    `owner` has the plan's own system for each of the problem's. `planning` tells that a plan is being made.
    """
    failure: ValueError
    try:
        result = _by_first_filter(problem, observed, plan, owner, planning)
        if vmapped() or not (failed := result.log_likelihood.isneginf()).any():
            return result
        failure = ImpossibleObservation()
    except Runaway as runaway:
        failed = runaway.elements.repeat_interleave(problem.systems * problem.copies // len(runaway.elements))
        failure = divergence_in_real_time(problem, runaway, plan is not None)
    total = _minus_infinity(problem)
    if failed.all():
        return Filtered(total, failure=failure)
    kept, failed = (~failed).nonzero()[:, 0], failed.reshape(problem.systems, -1)
    if (failed == failed[:, :1]).all():  # whole systems fail, so the others' series can go on sharing theirs
        systems = (~failed[:, 0]).nonzero()[:, 0]
        others = problem.select(systems)
    else:
        systems, others = kept // problem.copies, problem.unshared.select(kept)
    rest = filtered(others, observed, plan, None if owner is None else owner[systems], planning)
    return rest._replace(log_likelihood=total.index_put((kept,), rest.log_likelihood), failure=failure)


def divergence_in_real_time(problem: Problem, runaway: Runaway, planned: bool) -> DivergenceError:
    if problem.knots is not None:
        runaway.time = real_time(problem.knots.flatten(0, 1)[runaway.elements][0], runaway.time)
    return runaway_error(runaway, planned)


def require_defined(solution: Solution) -> None:
    if not vmapped() and solution.run.undefined.max() > TOLERATED:
        raise undefined_observation(float(solution.run.undefined.max()))


def _by_first_filter(
    problem: Problem, observed: Observed, plan: Plan | None, owner: Tensor | None, planning: bool
) -> Filtered:
    if observed.classic is None:
        may_be_exact = plan is None or not plan._routes
    else:  # for a linear model and one Gaussian, the cubature filter is Kalman's
        may_be_exact = (start := problem.initial.gaussian) is not None and start.size == 1
    if may_be_exact:
        with contextlib.suppress(Unsuited):
            return Filtered(*exact.filtered(problem, observed.aim))
    if not vmapped() and (excess := _overdetermined(problem)).any():
        return Filtered(problem.initial.zeros(len(excess)).masked_fill(excess, -math.inf))
    # torchdiffeq's solvers cannot work under `torch.func`, where a plan must serve too.
    solvable = getattr(problem.dynamics.fields.system, "solver", None) == "stiff" or not (planning or transformed())
    if known.is_known(problem) and solvable and not vmapped():
        return Filtered(*known.filtered(problem))
    if observed.classic is not None:
        return Filtered(*cubature.filtered(problem, observed.classic))
    return _by_transport(problem, observed, plan, owner)


def _by_transport(problem: Problem, observed: Observed, plan: Plan | None, owner: Tensor | None) -> Filtered:
    solution, misfit = solved(problem, plan, owner, observed.budget, observed.aim, None)
    require_defined(solution)
    run, misfit = solution.run, misfit | (solution.run.undefined > TOLERATED)
    assert run.values is not None
    kernels = run.kernels and run.kernels._replace(log_weight=spoiled(run.kernels.log_weight, misfit))
    draw = functools.partial(paths_of_cells, problem, solution)
    return Filtered(spoiled(run.values.sum(-1), misfit), kernels, draw, solution, misfit)


def _overdetermined(problem: Problem) -> Tensor:
    """`(E,)`: where a system without noise is seen exactly in more numbers than its start and parameters leave open.

    That is refused, unless it may come from a sampler's proposal in which a variance has underflowed.
    """
    assert problem.series is not None
    (_, y, noise), own = problem.series, problem.dynamics.fields.constant_noise
    if noise is None or own is None or problem.dynamics.jumps or own.any() or diagonal(factor(noise.detach())).all():
        return y.new_zeros(()).bool()
    exact_ones = diagonal(factor(hide(noise.detach().unsqueeze(2), ~y.isnan()))) == 0
    excess = exact_ones.sum((2, 3)).flatten() > problem.start.dim
    if excess.any() and not (noise.requires_grad or own.requires_grad):
        raise exact.NoDensity
    return excess


def _minus_infinity(problem: Problem) -> Tensor:
    """−inf for each series, with a zero gradient, so that `backward` still works."""
    assert problem.series is not None
    dynamics, point, noise = problem.dynamics, problem.centre, problem.series.noise
    moved = dynamics.transition(problem.t0, point)[0] if dynamics.discrete else dynamics.drift(problem.t0, point)
    tie = moved.sum() if moved.isfinite().all() else point.sum()
    return ((tie if noise is None else tie + noise.sum()) * 0 - math.inf).repeat(problem.systems * problem.copies)
