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
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import density_gap
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.reach import beyond_lattices, hopeless
from torchmeso._transport.relevance import narrowed, relevant
from torchmeso._transport.sampled import sample
from torchmeso._transport.verbs import plan_of, report_of, require_plan, solved, spoiled, warn_of_misfit
from torchmeso.errors import DivergenceError, LimitError

_WORKABLE = (16, 120, 400, 1200)  # by coordinates: with fewer kernels it is better to solve with these, and reduce


class Carried(NamedTuple):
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
) -> Carried:
    """`knots` are as in `Problem`. With `may_sample`, paths answer where no lattice fits."""
    problem, batch, aim, cap = flat_problem(noisy, want, knots), noisy.initial.batch_shape, budget.aim, budget.kernels
    verb = "first_passage" if want is Want.PASSAGE else "propagate" if knots is None else "propagate with own times"
    size = problem.dynamics.size
    problem.require_few_coordinates()
    if isinstance(method, Paths):
        return Carried(*sample(problem.unshared, budget, method.n, progress), None)
    plan, free = method, may_sample and method is None and cap is None
    if plan is not None:
        plan._check(verb, [problem.t0, *problem.times], size)
        plan._check_batch(batch)
        aim = max(aim or 0.0, plan.error)
    if plan is None or not plan._routes:
        with contextlib.suppress(Unsuited):
            linear = exact.densities(problem)
            if linear.size <= (cap or linear.size):
                made = Plan(batch, 0.0, [problem.t0, *problem.times], size, verb)
                report = Report(problem.dynamics.runs, linear.size, 0.0)
                return Carried(linear, None, noisy.times.new_zeros(problem.systems), report, made)
    if plan is None:
        require_plan()
    kept = relevant(problem) if plan is None else plan._kept
    if kept is not None:
        problem = flat_problem(narrowed(noisy, kept), want, knots)
    if free and beyond_lattices(problem.unshared, budget):
        return Carried(*sample(problem.unshared, budget, None, progress), None)
    if cap is not None and want is Want.DENSITIES:
        budget = replace(budget, kernels=max(cap, _WORKABLE[min(problem.dynamics.size, len(_WORKABLE)) - 1]))
    owner = None if plan is None else plan._owners(batch, noisy.times.device)
    try:
        solution, misfit = solved(problem, plan, owner, budget, aim, progress)
    except Runaway as runaway:
        if plan is None and want is not Want.PASSAGE:
            require_finite_paths(problem.unshared)
        raise runaway_error(runaway, plan is not None) from None
    if free and budget.runs is None and hopeless(problem, budget, float(solution.error.max())):
        with contextlib.suppress(LimitError, DivergenceError):  # too stiff for paths: the lattice's answer warns
            sampled = Carried(*sample(problem.unshared, budget, None, progress), None)
            if sampled.error.max() < solution.error.max():
                return sampled
    made = plan or replace(plan_of(problem, solution, verb, batch, batch), _size=size, _kept=kept)
    kernels, values = solution.run.kernels, solution.run.values
    if kernels is not None and cap is not None and kernels.size > cap:
        whole, kernels = kernels, reduce(kernels, cap)
        solution = solution._replace(error=(solution.error + density_gap(whole, kernels)).clamp(max=2.0))
    if plan is not None:
        if not vmapped() and misfit.any():
            warn_of_misfit(3)
        kernels = kernels and Kernels(spoiled(kernels.log_weight, misfit), *kernels[1:])
        values, aim = None if values is None else spoiled(values, misfit), 1.25 * (aim or 0.0)
    count = min(solution.run.size, cap or solution.run.size) if kernels is None else kernels.size
    return Carried(kernels, values, solution.error, report_of(problem, solution, count, aim), made)
