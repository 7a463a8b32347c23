"""What the verbs share: planning or following a plan, and judging how well that went."""

import contextlib

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._methods.base import Budget
from torchmeso._report import Report
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.estimate import Solution
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import solve
from torchmeso._transport.problem import Problem, Runaway, Unsuited
from torchmeso._transport.replay import replay
from torchmeso._transport.runs import Route
from torchmeso._transport.step.observation import TOLERATED
from torchmeso._warning import warn

PLAN_SLACK = 1.25  # a plan still fits while its error is within this factor of what it was
_HOPELESS = 0.1  # share of the probability that a plan's steps may fail to carry before it counts as diverging


def plan_of(problem: Problem, solution: Solution, verb: str, batch: torch.Size, systems: torch.Size) -> Plan:
    times, size = [problem.t0, *problem.times], problem.dynamics.size
    error, breakpoints = float(solution.error.max()), tuple(problem.dynamics.breakpoints)
    return Plan(batch, error, times, size, verb, tuple(systems), solution.ratio, solution.routes, None, breakpoints)


def solved(
    problem: Problem, plan: Plan | None, owner: Tensor | None, budget: Budget, aim: float | None, progress: bool | None
) -> tuple[Solution, Tensor]:
    """The solution, and `(E,)` where a plan no longer fits. Raises `Runaway` where it fails altogether."""
    if plan is not None and owner is not None and plan._routes:
        if vmapped():
            problem.dynamics.breakpoints = sorted({*problem.dynamics.breakpoints, *plan._breakpoints})
        # `Unsuited`: a function raised at one of the cells. Planning anew finds out whether that matters.
        with contextlib.suppress(Unsuited):
            solution = replay(
                problem, tuple(_for(route, owner) for route in plan._routes), plan._ratio, plan.error, progress
            )
            broken = solution.run.broken
            if not vmapped() and not broken.max() <= _HOPELESS:
                raise Runaway(~(broken <= _HOPELESS), problem.times[-1], float(broken.nan_to_num(1.0).max()))
            return solution, ~(solution.error <= max(aim or 0.0, PLAN_SLACK * plan.error)) | (broken > TOLERATED)
        problem.dynamics.fields.checking = True
    require_plan()
    solution = solve(problem, budget, aim or budget.aim, progress)
    return solution, torch.full_like(solution.error, plan is not None, dtype=torch.bool)


def _for(route: Route, owner: Tensor) -> Route:
    if route.lattice is None:
        return route
    frame = Whitening(*(part[owner.to(part.device)] for part in route.lattice.frame))
    return route._replace(lattice=route.lattice._replace(frame=frame))


def warn_of_misfit() -> None:
    """The text holds no figures, so that Python shows it once in a chain, and not at every proposal."""
    message = (
        "The plan no longer fits these parameters, so the result may miss its tolerance or not be smooth. That is "
        "harmless in a sampler's warm-up; otherwise make a new plan near them, or with a smaller tolerance."
    )
    warn(message)


def require_plan() -> None:
    if vmapped():
        raise ValueError(
            "Under torch.vmap nothing can be chosen from the values, so a plan is needed: make one outside, and pass "
            "it as `method`. Or give the inputs a batch axis, which needs no plan; a forecast has only that way."
        )


def spoiled(values: Tensor, misfit: Tensor) -> Tensor:
    """Under `vmap` nothing can warn, so the elements that the plan no longer fits are NaN."""
    return values.masked_fill(misfit.reshape(-1, *[1] * (values.ndim - 1)), torch.nan) if vmapped() else values


def report_of(problem: Problem, solution: Solution, kernels: int, aim: float | None) -> Report:
    if vmapped():
        return Report(problem.dynamics.runs, kernels)
    error, lost = torch.stack([solution.error.max(), (solution.run.lost + solution.run.broken).max()]).tolist()
    return Report(problem.dynamics.runs, kernels, error, lost, aim is None or error <= aim)
