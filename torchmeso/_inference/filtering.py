"""Solving a batch of series: exactly if the model is linear or has one path, and otherwise by the transport engine."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import transformed, vmapped
from torchmeso._classic import Classic
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference import cubature, known
from torchmeso._linear import exact
from torchmeso._methods.base import Budget
from torchmeso._systems.clock import real_time
from torchmeso._transport.divergence import runaway_error
from torchmeso._transport.observation import TOLERATED, ImpossibleObservation, hide, undefined_observation
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import Solution
from torchmeso._transport.problem import Problem, Runaway, Unsuited
from torchmeso._transport.verbs import solved, spoiled
from torchmeso.errors import DivergenceError


class Filtered(NamedTuple):
    """Tensors have a row for each of `elements`, the flat indices of the series that did not fail."""

    elements: Tensor
    log_likelihood: Tensor
    kernels: Kernels | None
    solution: Solution | None  # None without the engine
    misfit: Tensor  # where a plan no longer fits
    failure: ValueError | None = None  # why the other series have no result


class Means(NamedTuple):
    """How the user wants it solved."""

    budget: Budget
    aim: float
    plan: Plan | None = None
    classic: Classic | None = None
    planning: bool = False  # for a plan, which must serve under `torch.func`, where torchdiffeq cannot

    def may_be_exact(self, problem: Problem) -> bool:
        """Whether to try the Kalman recursion. The cubature filter is that recursion, for a linear model."""
        if self.classic is None:
            return self.plan is None or not self.plan._routes
        return (start := problem.initial.gaussian) is not None and start.size == 1


def filtered(problem: Problem, means: Means, owner: Tensor | None) -> Filtered:
    """A series that fails is taken out and the others are solved again, so that it cannot harm their gradients."""
    elements = torch.arange(problem.systems * problem.copies, device=problem.initial.home)
    try:
        result = _filtered(problem, elements, means, owner)
        if vmapped():
            return result
        failed, failure = result.log_likelihood.isneginf(), ImpossibleObservation()
        if not failed.any():
            return result
    except Runaway as runaway:
        failed = runaway.elements.repeat_interleave(len(elements) // len(runaway.elements))
        failure = named_runaway(problem, runaway, means.plan is not None)  # type: ignore[assignment]
    if failed.all():
        return Filtered(elements[:0], problem.initial.zeros(0), None, None, failed[:0], failure)
    failed, kept = failed.reshape(problem.systems, -1), elements[~failed]
    if (failed == failed[:, :1]).all():
        index = (~failed[:, 0]).nonzero()[:, 0]
        rest = filtered(problem.select(index), means, None if owner is None else owner[index])
    else:
        owner = None if owner is None else owner[kept // problem.copies]
        rest = filtered(problem.unshared.select(kept), means, owner)
    return rest._replace(elements=kept[rest.elements], failure=failure)


def named_runaway(problem: Problem, runaway: Runaway, planned: bool) -> DivergenceError:
    """In real time, also on a clock."""
    if problem.knots is not None:
        runaway.time = real_time(problem.knots.flatten(0, 1)[runaway.elements][0], runaway.time)
    return runaway_error(runaway, planned)


def checked(solution: Solution) -> Solution:
    if not vmapped() and solution.run.undefined.max() > TOLERATED:
        raise undefined_observation(float(solution.run.undefined.max()))
    return solution


def _filtered(problem: Problem, elements: Tensor, means: Means, owner: Tensor | None) -> Filtered:
    (budget, aim, plan, classic, planning), fitting = means, torch.zeros_like(elements, dtype=torch.bool)
    if means.may_be_exact(problem):
        with contextlib.suppress(Unsuited):
            return Filtered(elements, *exact.filtered(problem, aim), None, fitting)
    if not vmapped() and (excess := _overdetermined(problem)).any():
        return Filtered(
            elements, problem.initial.zeros(len(elements)).masked_fill(excess, -math.inf), None, None, fitting
        )
    stiff = getattr(problem.dynamics.fields.system, "solver", None) == "stiff"
    if known.is_known(problem) and not vmapped() and (stiff or not (planning or transformed())):
        return Filtered(elements, *known.filtered(problem), None, fitting)
    if classic is not None:
        return Filtered(elements, *cubature.filtered(problem, classic), None, fitting)
    solution, misfit = solved(problem, plan, owner, budget, aim, None)
    run = checked(solution).run
    assert run.values is not None
    misfit = misfit | (run.undefined > TOLERATED)
    kernels = run.kernels and run.kernels._replace(log_weight=spoiled(run.kernels.log_weight, misfit))
    return Filtered(elements, spoiled(run.values.sum(-1), misfit), kernels, solution, misfit)


def _overdetermined(problem: Problem) -> Tensor:
    """`(E,)`: where a system without noise is seen exactly in more numbers than its start and parameters leave open.

    That is refused, unless it may come from a sampler's proposal in which a variance has underflowed.
    """
    assert problem.series is not None
    (_, y, noise), own = problem.series, problem.dynamics.fields.constant_noise
    if noise is None or own is None or problem.dynamics.jumps or own.any() or diagonal(factor(noise.detach())).all():
        return y.new_zeros((), dtype=torch.bool)
    exact_ones = diagonal(factor(hide(noise.detach().unsqueeze(2), ~y.isnan()))) == 0
    excess = exact_ones.sum((2, 3)).flatten() > problem.start.dim
    if excess.any() and not (noise.requires_grad or own.requires_grad):
        raise exact.NoDensity
    return excess
