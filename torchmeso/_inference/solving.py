"""Choosing among the three filters, and the plan that records the choice."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference import affine, gaussian_sum, kalman, lattice
from torchmeso._inference.gaussian_sum import Route
from torchmeso._inference.lattice import Lattice
from torchmeso._inference.observation import ImpossibleObservation
from torchmeso._inference.problem import Pass, Problem, Unsuited, Want
from torchmeso._inference.splitting import keep
from torchmeso.errors import DivergenceError

Choice = Lattice | Route | None  # None: the model is linear, and nothing is chosen


@dataclass(frozen=True, eq=False)
class Plan:
    """The grids and time steps that `StateSpaceModel.plan` chose. Pass it as `method` to keep them.

    A plan holds no gradients and no functions, so it can be pickled. It serves any series at the same times, and
    any parameters near enough to those that it was made for.

    Attributes:
        batch_shape: The batch that it was made for, which must broadcast to the batch that it is used on.
        error: The log-likelihood's estimated error where it was made, in nats.
    """

    batch_shape: torch.Size
    error: float
    _times: list[float] = field(repr=False)  # t0, then t
    _size: int = field(repr=False)  # the state's coordinates and the random parameters
    _choices: list[Choice] = field(repr=False)


class Solution(NamedTuple):
    result: Pass | DivergenceError | ImpossibleObservation
    choice: Choice
    abandoned: bool = False  # whether a planned choice could not be followed at all


def solve(problems: Sequence[Problem], want: Want, aim: float, planned: Sequence[Choice] | None) -> list[Solution]:
    """Solve each problem by the cheapest filter that suits it, or as `planned`."""
    free = [i for i in range(len(problems)) if planned is None or planned[i] is None]
    linear = _solve_linear({i: problems[i] for i in free}, want)
    solutions = []
    for i, problem in enumerate(problems):
        try:
            if i in linear:
                solutions.append(Solution(linear[i], None))
            elif planned is None:
                solutions.append(_choose(problem, want, aim))
            else:
                solutions.append(_replay(problem, want, aim, planned[i]))
        except (DivergenceError, ImpossibleObservation) as failure:
            solutions.append(Solution(failure, None))
    return solutions


def _choose(problem: Problem, want: Want, aim: float) -> Solution:
    with contextlib.suppress(Unsuited):
        return Solution(*lattice.choose(problem, want, aim))
    return Solution(*gaussian_sum.choose(problem, want, aim))


def _replay(problem: Problem, want: Want, aim: float, choice: Choice) -> Solution:
    if isinstance(choice, Route):
        return Solution(gaussian_sum.replay(problem, want, choice, aim), choice)
    if choice is None:
        return _choose(problem, want, aim)._replace(abandoned=True)
    with contextlib.suppress(Unsuited):
        return Solution(lattice.replay(problem, want, choice), choice)
    # A sampler's wild proposal must be cheap to reject, so it gets one rough run and no search for accuracy.
    return Solution(gaussian_sum.rough(problem, want), choice, abandoned=True)


def _solve_linear(problems: dict[int, Problem], want: Want) -> dict[int, Pass]:
    """The exact results of those problems that prove to be linear and Gaussian."""
    models: dict[int, affine.LinearModel] = {}
    known: dict[tuple[int, int], affine.LinearModel | None] = {}  # series that share a model have it read once
    for i, problem in problems.items():
        key = id(problem.dynamics), id(problem.noise)
        if key not in known:
            try:
                known[key] = affine.read(problem)
            except Unsuited:
                known[key] = None
        if (model := known[key]) is not None:
            models[i] = model
    if not models:
        return {}
    listed = list(models.values())
    run = kalman.kalman(listed[:1] if len(known) == 1 else listed, torch.stack([problems[i].y for i in models]))
    sound = [i for i, finite in zip(models, run.increments.isfinite().all(-1).tolist(), strict=True) if finite]
    if len(sound) < len(models):  # the general filter will name the cause
        return _solve_linear({i: problems[i] for i in sound}, want)
    shown = kalman.smooth(listed, run) if want is Want.SMOOTHED else run.filtered
    passes = {}
    for row, (i, increments) in enumerate(zip(models, run.increments.unbind(), strict=True)):
        with contextlib.suppress(Unsuited):
            affine.confirm(problems[i], models[i], run.predicted.take(row), run.filtered.take(row))
            each = zip(*(part.unbind() for part in shown.take(row)), strict=True) if want is not Want.LIKELIHOOD else ()
            passes[i] = Pass(increments, [keep(Kernels(*parts), parts[0].isfinite()) for parts in each])
    return passes
