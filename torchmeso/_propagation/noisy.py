"""A system with noise and no observations: exactly if it is linear, and otherwise on a lattice or by paths."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear import exact
from torchmeso._methods.base import Budget
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._methods.paths import Paths
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso._transport.divergence import require_finite_paths, runaway_error
from torchmeso._transport.estimate import Solution, density_gap
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.reach import beyond_lattices, hopeless
from torchmeso._transport.relevance import narrowed, relevant
from torchmeso._transport.sampled.sampler import sample
from torchmeso._transport.verbs import PLAN_SLACK, plan_of, report_of, require_plan, solved, spoiled, warn_of_misfit
from torchmeso.errors import DivergenceError, LimitError

_WORKABLE = (16, 120, 400, 1200)  # by coordinates: with fewer kernels it is better to solve with these, and reduce


class Transported(NamedTuple):
    """The batch is flat."""

    kernels: Kernels | None  # (B, T, K, ...)
    values: Tensor | None  # (B, T): the probability of passage
    error: Tensor  # (B,)
    report: Report
    plan: Plan | None


def flat_problem(noisy: NoisyProblem, want: Want, knots: Tensor | None = None) -> Problem:
    index = noisy.initial.indices().flatten()
    flat = replace(noisy, initial=noisy.initial.select(index), params=noisy.params and noisy.params.select(index))
    times = noisy.times.tolist()
    return Problem.of(flat.dynamics(), flat.initial, times[0], times, want, noisy.dt, noisy.output, knots=knots)


def transport(
    noisy: NoisyProblem,
    want: Want,
    budget: Budget,
    method: Paths | Plan | None,
    progress: bool | None,
    knots: Tensor | None = None,
    may_sample: bool = True,
) -> Transported:
    """`knots` are as in `Problem`. With `may_sample`, paths answer where no lattice fits."""
    problem, batch, cap = flat_problem(noisy, want, knots), noisy.initial.batch_shape, budget.kernels
    problem.require_few_coordinates()
    if isinstance(method, Paths):
        return _sampled(problem, budget, method.n, progress)
    verb = "first_passage" if want is Want.PASSAGE else "propagate" if knots is None else "propagate with own times"
    plan, times, size = method, [problem.t0, *problem.times], problem.dynamics.size
    if plan is not None:
        plan._check(verb, times, size)
        plan._check_batch(batch)
    if plan is None or not plan._routes:
        with contextlib.suppress(Unsuited):
            linear = exact.densities(problem)
            if linear.size <= (cap or linear.size):
                report, error = Report(problem.dynamics.runs, linear.size, 0.0), noisy.times.new_zeros(problem.systems)
                return Transported(linear, None, error, report, Plan(batch, 0.0, times, size, verb))
    if plan is None:
        require_plan()
    kept = relevant(problem) if plan is None else plan._kept
    if kept is not None:
        problem = flat_problem(narrowed(noisy, kept), want, knots)
    if plan is not None:
        return _replayed(problem, plan, plan._owners(batch, noisy.times.device), budget, progress)
    may_sample = may_sample and cap is None
    if may_sample and beyond_lattices(problem.unshared, budget):
        return _sampled(problem, budget, None, progress)
    solution, _ = _on_cells(problem, None, None, budget, budget.aim, progress)
    if may_sample and budget.runs is None and hopeless(problem, budget, float(solution.error.max())):
        with contextlib.suppress(LimitError, DivergenceError):  # too stiff for paths: the lattice's answer warns
            sampled = _sampled(problem, budget, None, progress)
            if sampled.error.max() < solution.error.max():
                return sampled
    made = replace(plan_of(problem, solution, verb, batch, batch), _size=size, _kept=kept)
    return _within(cap, problem, solution, budget.aim, made)


def _sampled(problem: Problem, budget: Budget, count: int | None, progress: bool | None) -> Transported:
    return Transported(*sample(problem.unshared, budget, count, progress), None)


def _replayed(problem: Problem, plan: Plan, owner: Tensor, budget: Budget, progress: bool | None) -> Transported:
    aim = max(budget.aim or 0.0, plan.error)
    solution, misfit = _on_cells(problem, plan, owner, budget, aim, progress)
    if not vmapped() and misfit.any():
        warn_of_misfit()
    kernels, values, error, report, _ = _within(budget.kernels, problem, solution, PLAN_SLACK * aim, plan)
    kernels = kernels and kernels._replace(log_weight=spoiled(kernels.log_weight, misfit))
    return Transported(kernels, None if values is None else spoiled(values, misfit), error, report, plan)


def _on_cells(
    problem: Problem, plan: Plan | None, owner: Tensor | None, budget: Budget, aim: float | None, progress: bool | None
) -> tuple[Solution, Tensor]:
    if budget.kernels is not None and problem.want is Want.DENSITIES:
        workable = _WORKABLE[min(problem.dynamics.size, len(_WORKABLE)) - 1]
        budget = replace(budget, kernels=max(budget.kernels, workable))
    try:
        return solved(problem, plan, owner, budget, aim, progress)
    except Runaway as runaway:
        if plan is None and problem.want is not Want.PASSAGE:
            require_finite_paths(problem.unshared)
        raise runaway_error(runaway, plan is not None) from None


def _within(cap: int | None, problem: Problem, solution: Solution, aim: float | None, plan: Plan) -> Transported:
    """The solution with at most `cap` kernels. Its error includes that of reducing them."""
    kernels = solution.run.kernels
    if kernels is not None and cap is not None and kernels.size > cap:
        whole, kernels = kernels, reduce(kernels, cap)
        solution = solution._replace(error=(solution.error + density_gap(whole, kernels)).clamp(max=2.0))
    count = min(solution.run.size, cap or solution.run.size) if kernels is None else kernels.size
    return Transported(kernels, solution.run.values, solution.error, report_of(problem, solution, count, aim), plan)
