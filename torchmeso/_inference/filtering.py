"""Solving a batch of series: exactly if the model is linear, and otherwise by the transport engine."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear import exact
from torchmeso._methods.base import Budget
from torchmeso._systems.clock import real_time
from torchmeso._transport.divergence import runaway_error
from torchmeso._transport.observation import TOLERATED, ImpossibleObservation, undefined_observation
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import Solution
from torchmeso._transport.problem import Problem, Runaway, Unsuited
from torchmeso._transport.verbs import solved, spoiled


class Filtered(NamedTuple):
    """Tensors have a row for each of `elements`, the flat indices of the series that did not fail."""

    elements: Tensor
    log_likelihood: Tensor
    kernels: Kernels | None
    solution: Solution | None  # None: exact
    misfit: Tensor  # where a plan no longer fits
    failure: ValueError | None = None  # why the other series have no result


def filtered(problem: Problem, budget: Budget, aim: float, plan: Plan | None, owner: Tensor | None) -> Filtered:
    """A series that fails is taken out and the others are solved again, so that it cannot harm their gradients."""
    elements = torch.arange(problem.systems * problem.copies, device=problem.initial.home)
    try:
        result = _filtered(problem, elements, budget, aim, plan, owner)
        if vmapped():
            return result
        failed, failure = result.log_likelihood.isneginf(), ImpossibleObservation()
        if not failed.any():
            return result
    except Runaway as runaway:
        failed = runaway.elements.repeat_interleave(len(elements) // len(runaway.elements))
        if problem.knots is not None:
            runaway.time = real_time(problem.knots.flatten(0, 1)[failed][0], runaway.time)
        failure = runaway_error(runaway, plan is not None)  # type: ignore[assignment]
    if failed.all():
        return Filtered(elements[:0], problem.initial.zeros(0), None, None, failed[:0], failure)
    failed, kept = failed.reshape(problem.systems, -1), elements[~failed]
    if (failed == failed[:, :1]).all():
        index = (~failed[:, 0]).nonzero()[:, 0]
        rest = filtered(problem.select(index), budget, aim, plan, None if owner is None else owner[index])
    else:
        owner = None if owner is None else owner[kept // problem.copies]
        rest = filtered(problem.unshared.select(kept), budget, aim, plan, owner)
    return rest._replace(elements=kept[rest.elements], failure=failure)


def _filtered(
    problem: Problem, elements: Tensor, budget: Budget, aim: float, plan: Plan | None, owner: Tensor | None
) -> Filtered:
    if plan is None or not plan._routes:
        with contextlib.suppress(Unsuited):
            return Filtered(elements, *exact.filtered(problem, aim), None, torch.zeros_like(elements, dtype=torch.bool))
    solution, misfit = solved(problem, plan, owner, budget, aim, None)
    run = solution.run
    if not vmapped() and run.undefined.max() > TOLERATED:
        raise undefined_observation(float(run.undefined.max()))
    assert run.values is not None
    misfit = misfit | (run.undefined > TOLERATED)
    kernels = run.kernels and run.kernels._replace(log_weight=spoiled(run.kernels.log_weight, misfit))
    return Filtered(elements, spoiled(run.values.sum(-1), misfit), kernels, solution, misfit)
