"""What the verbs share: planning or following a plan, and judging how well that went."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import Budget
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso._transport.divergence import require_finite_paths, runaway_error
from torchmeso._transport.observation import TOLERATED
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import Solution, density_gap, replay, solve
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.runs import Route
from torchmeso._transport.windows import Frame
from torchmeso.errors import AccuracyWarning

_WORKABLE = (16, 120, 400, 1200)  # by coordinates: with fewer kernels it is better to solve with these, and reduce
_HOPELESS = 0.1  # share of the probability that a plan's steps may fail to carry before it counts as diverging


def flat_problem(noisy: NoisyProblem, want: Want) -> Problem:
    index = noisy.initial.indices().flatten()
    flat = replace(noisy, initial=noisy.initial.select(index), params=noisy.params and noisy.params.select(index))
    times = noisy.times.tolist()
    return Problem(flat.dynamics(), flat.initial, times[0], times, want, noisy.dt, noisy.output)


def plan_of(problem: Problem, solution: Solution, verb: str, batch: torch.Size, systems: torch.Size) -> Plan:
    times, size = [problem.t0, *problem.times], problem.dynamics.size
    return Plan(batch, float(solution.error.max()), times, size, verb, tuple(systems), solution.ratio, solution.routes)


def owners(plan: Plan, systems: torch.Size, device: torch.device) -> Tensor:
    """For each of the `systems`, in their flat order, the plan's own whose frame it takes."""
    index = torch.arange(torch.Size(plan._systems).numel(), device=device).reshape(plan._systems)
    return index.expand(torch.broadcast_shapes(plan._systems, systems)).flatten()


def as_planned(
    problem: Problem, plan: Plan, owner: Tensor, budget: Budget, aim: float, progress: bool | None
) -> tuple[Solution, Tensor]:
    """The solution, and `(E,)` where the plan no longer fits. Raises `Runaway` where it fails altogether."""
    try:
        solution = replay(problem, tuple(_for(route, owner) for route in plan._routes), plan._ratio, progress)
    except Unsuited:  # a function raised at one of the cells: planning anew finds out whether that matters
        problem.dynamics.fields.checking = True
        solution = solve(problem, budget, aim, progress)
        return solution, torch.ones_like(solution.error, dtype=torch.bool)
    broken = solution.run.broken
    if not vmapped() and not broken.max() <= _HOPELESS:
        raise Runaway(~(broken <= _HOPELESS), problem.times[-1], float(broken.nan_to_num(1.0).max()))
    return solution, ~(solution.error <= max(aim, 1.25 * plan.error)) | (broken > TOLERATED)


def _for(route: Route, owner: Tensor) -> Route:
    if route.lattice is None:
        return route
    frame = Frame(*(part[owner.to(part.device)] for part in route.lattice.frame))
    return route._replace(lattice=route.lattice._replace(frame=frame))


def warn_of_misfit(stacklevel: int) -> None:
    """The text holds no figures, so that Python shows it once in a chain, and not at every proposal."""
    message = (
        "The plan no longer fits these parameters, so the result may miss its tolerance or not be smooth. That is "
        "harmless in a sampler's warm-up; otherwise make a new plan near them, or with a smaller tolerance."
    )
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)


def require_plan() -> None:
    if vmapped():
        raise ValueError(
            "Under torch.vmap nothing can be chosen from the values, so a plan is needed: make one outside, and pass "
            "it as `method`. Or give the inputs a batch axis, which needs no plan."
        )


def spoiled(values: Tensor, misfit: Tensor) -> Tensor:
    """Under `vmap` nothing can warn, so the elements that the plan no longer fits are NaN."""
    return values.masked_fill(misfit.reshape(-1, *[1] * (values.ndim - 1)), torch.nan) if vmapped() else values


def report_of(problem: Problem, solution: Solution, kernels: int, aim: float | None) -> Report:
    if vmapped():
        return Report(problem.dynamics.runs, kernels)
    error, lost = torch.stack([solution.error.max(), (solution.run.lost + solution.run.broken).max()]).tolist()
    return Report(problem.dynamics.runs, kernels, error, lost, aim is None or error <= aim)


def transport(
    noisy: NoisyProblem, want: Want, budget: Budget, plan: Plan | None, progress: bool | None
) -> tuple[Solution, Report, Plan]:
    """Solve a problem without observations. The solution's batch is flat."""
    problem, batch, aim = flat_problem(noisy, want), noisy.initial.batch_shape, budget.aim
    verb, cap = "first_passage" if want is Want.PASSAGE else "propagate", budget.kernels
    if cap is not None and want is Want.DENSITIES:
        budget = replace(budget, kernels=max(cap, _WORKABLE[min(problem.dynamics.size, len(_WORKABLE)) - 1]))
    misfit = None
    try:
        if plan is None:
            require_plan()
            solution = solve(problem, budget, aim, progress)
        else:
            plan._check(verb, [problem.t0, *problem.times], problem.dynamics.size)
            plan._check_batch(batch)
            aim = max(aim or 0.0, plan.error)
            solution, misfit = as_planned(problem, plan, owners(plan, batch, noisy.times.device), budget, aim, progress)
    except Runaway as runaway:
        if plan is None and want is not Want.PASSAGE:
            require_finite_paths(problem)
        raise runaway_error(runaway, plan is not None) from None
    made = plan or plan_of(problem, solution, verb, batch, batch)
    run, kernels = solution.run, solution.run.kernels
    if kernels is not None and cap is not None and kernels.size > cap:
        kernels = reduce(kernels, cap)
        solution = solution._replace(error=(solution.error + density_gap(run.kernels, kernels)).clamp(max=2.0))  # type: ignore[arg-type]
    if misfit is not None:
        if not vmapped() and misfit.any():
            warn_of_misfit(3)
        kernels = kernels and Kernels(spoiled(kernels.log_weight, misfit), *kernels[1:])
        run = run._replace(values=None if run.values is None else spoiled(run.values, misfit))
    solution = solution._replace(run=run._replace(kernels=kernels))
    size = min(run.size, cap or run.size) if kernels is None else kernels.size
    return solution, report_of(problem, solution, size, aim if plan is None else 1.25 * (aim or 0.0)), made
