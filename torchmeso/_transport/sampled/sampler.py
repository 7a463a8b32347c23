"""`Paths`: more paths until the noise meets the aim, and shorter steps until their bias does.

Some paths have twins that meet the same noise in steps of twice the length. So few of them show the bias.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import checkpointed, vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS
from torchmeso._methods.base import DEFAULT_TOL, Budget, divergence
from torchmeso._progress import progress_bar
from torchmeso._report import Report
from torchmeso._systems.dynamics import subdivide
from torchmeso._systems.fields import OutOfRuns
from torchmeso._systems.inspection import jumps_in_state
from torchmeso._transport import work
from torchmeso._transport.divergence import require_finite_paths
from torchmeso._transport.problem import Problem, Runaway, Want
from torchmeso._transport.sampled.densities import DensityEstimator
from torchmeso._transport.sampled.estimator import Estimator, without_gradient
from torchmeso._transport.sampled.passage import PassageEstimator
from torchmeso._transport.sampled.stepping import Stepper

_GROUP, _LEAST_GROUPS = 256, 16  # the scatter of sixteen groups is good to a fifth
_BLOCK = 2**16  # numbers in the points of one march: its arrays stay in the cache
_GRAPH = 2**22  # the same times its steps, with gradients: a backward pass holds about forty times as many
_PILOT_PATHS, _FIRST_ERROR = 64, 0.2  # the first steps need only be stable
_ASTRAY = 30.0  # times the usual travel: a path that a step has flung so far would shorten all later steps
_LEAST_SPANS = {Want.DENSITIES: 8, Want.PASSAGE: 32}  # paths are split between spans
_NUMBER = 10.0  # nanoseconds for each coordinate of a row of the drift
_FRUITLESS = 2**18  # paths without a failure, after which the search ends
_FINEST = 1e-4  # a smaller bias would take 1e8 paths to matter
_STIFF = " (or the system is too stiff for explicit steps over so long a time)"
_STABLE = 16  # times the first steps' number: what still runs away is not the steps' fault


class Sampled(NamedTuple):
    kernels: Kernels | None
    values: Tensor | None
    error: Tensor  # (B,)
    report: Report


def sample(problem: Problem, budget: Budget, count: int | None, progress: bool | None) -> Sampled:
    """With `count` paths; without, as many as the budget's aim needs."""
    if vmapped():
        raise ValueError("tm.Paths chooses from the values, which torch.vmap forbids. Give the inputs a batch axis.")
    aim = budget.aim if count is None else budget.tol
    try:
        with work.capped(problem.dynamics, budget, problem.systems), progress_bar(1.0, "Paths", progress) as bar:
            search = _Sampler(problem, budget, count)
            while not search.advance():
                bar.update(max(0.0, search.paths / search.wanted - bar.n))
    except OutOfRuns:
        raise ValueError(
            f"runs={budget.runs} is too few for paths. Each row of each call of the drift counts: four for each step "
            "of each path. Raise `runs`, or cap the cost with tm.Paths(n)."
        ) from None
    (kernels, values), worst = search.estimator.result(), float(search.error.max())
    if search.rough:
        cause = "the system jumps in the state, which a path's derivative does not see. Smooth the jump."
        kernels = kernels and Kernels(*(without_gradient(part, part, cause) for part in kernels))
        values = None if values is None else without_gradient(values, values, cause)
    size = search.paths if kernels is None else kernels.size
    report = Report(problem.dynamics.runs, size, worst, 0.0, aim is None or worst <= aim, "paths")
    return Sampled(kernels, values, search.error, report)


@torch.no_grad()
def _pilot(problem: Problem) -> tuple[list[float], bool]:
    """Times between which steps are stable, and whether the system jumps in the state."""
    stepper = Stepper(replace(problem, dt=problem.dt and 2 * problem.dt), 0)
    start = stepper.start(stepper.random("normal", _PILOT_PATHS, problem.start.dim))
    grid, stops, seen = [problem.t0], sorted({problem.t0, *problem.times}), [start]
    if not problem.dynamics.discrete and problem.horizon:
        longest = problem.horizon / _LEAST_SPANS[problem.want]
        early = [problem.t0 + (stops[1] - problem.t0) * i / 4 for i in (1, 2, 3)]  # a point spreads by powers of t
        stops = sorted({*stops, *early * (stops[1] - problem.t0 < 2 * longest)})
        stops = [problem.t0, *(b for gap in pairwise(stops) for _, b in subdivide(*gap, longest))]
    for t, x in stepper.walk(start.clone(), stops, problem.horizon, _FIRST_ERROR):
        travel = (x - start).abs().nan_to_num(math.inf, math.inf)
        usual = travel.nan_to_num(posinf=0.0).median(1, keepdim=True).values
        gone = (travel.isinf() | (travel > _ASTRAY * usual) & (usual > 0)).any(-1, keepdim=True)
        if problem.want is Want.PASSAGE:
            gone |= ~(problem.shown(t, stepper.inner(x.where(~gone, start))) > 0).all(-1, keepdim=True)
        x.copy_(x.where(~gone, start))
        grid.append(t)
        seen.append(x)
    x = stepper.inner(torch.cat(seen[:: math.ceil(len(seen) / 8)], 1))
    return grid, jumps_in_state(problem.dynamics, grid[(len(grid) - 1) // 2], x, x.roll(_PILOT_PATHS + 1, 1))


def _has_gradients(problem: Problem) -> bool:
    dynamics, x = problem.dynamics, problem.centre
    parts = [x, problem.shown(problem.t0, x)]
    if dynamics.jumps is not None:
        law = dynamics.jumps[1]
        parts += [dynamics.jump_rate(problem.t0, x), law.transform(x.new_zeros(1, law.dim))]
    return torch.is_grad_enabled() and (problem.has_gradients or any(part.requires_grad for part in parts))


class _Sampler:
    def __init__(self, problem: Problem, budget: Budget, count: int | None) -> None:
        self.problem, self.budget, self.count, self.seed = problem, budget, count, 0
        self.before = problem.dynamics.runs  # a lattice's, which has an allowance of its own
        self.capped = count is not None or budget.runs is not None
        self.aim = budget.tol or (0.0 if self.capped else DEFAULT_TOL)
        (grid, self.rough), self.graded = _pilot(problem), _has_gradients(problem)
        self.rows = len(grid) * (1 if problem.dynamics.discrete else 8)  # for the drift, of a path in the first steps
        affordable = (budget.runs or math.inf) / self.rows
        size = math.ceil(min(_GROUP, (count or math.inf) / _LEAST_GROUPS, max(affordable / 128, _LEAST_GROUPS)))
        self.estimator: Estimator = (
            PassageEstimator(problem, grid, size)
            if problem.want is Want.PASSAGE
            else DensityEstimator(problem, grid, size, self.aim, count or affordable, budget.kernels)
        )
        self.error = torch.full_like(problem.centre.detach()[:, 0, 0], math.inf)
        self._restart(1)

    def _restart(self, parts: int) -> None:
        self.estimator.parts, self.paths, self.coupled = parts, 0, not self.problem.dynamics.discrete
        self.wanted = float(_LEAST_GROUPS * self.estimator.size)

    def advance(self) -> bool:
        """One more block of paths. Returns whether that was the last."""
        estimator, problem = self.estimator, self.problem
        try:
            if not self.paths:
                estimator.reset()
            groups, self.seed = self._groups(), self.seed + 1
            estimator.add(checkpointed(estimator.march, _GRAPH * self.graded, self.seed, groups, self.coupled))
        except Runaway as runaway:
            if problem.want is Want.DENSITIES and (estimator.parts >= 4 or problem.dynamics.discrete):
                require_finite_paths(problem)
            if problem.dynamics.discrete or estimator.parts >= _STABLE:
                raise divergence(runaway.time, runaway.share, "" if problem.dynamics.discrete else _STIFF) from None
            self._restart(2 * estimator.parts)
            return False
        self.paths += groups * estimator.size
        return self._judge()

    def _groups(self) -> int:
        """In the next block. It is no larger than all before it, since the steps may yet prove too long."""
        problem, estimator = self.problem, self.estimator
        if not self.paths:
            return _LEAST_GROUPS
        numbers = min(_BLOCK, _GRAPH / (estimator.parts * len(estimator.grid)) if self.graded else math.inf)
        block = max(numbers / (problem.systems * (problem.dynamics.size + 2)), _LEAST_GROUPS * estimator.size / 4)
        return math.ceil(min(block, self.paths, self.wanted - self.paths) / estimator.size)

    def _room(self, parts: int) -> float:
        """How many more paths the caps allow."""
        problem, dynamics, estimator = self.problem, self.problem.dynamics, self.estimator
        rows = self.rows * parts * (1.5 if self.coupled or parts > estimator.parts else 1)
        if self.capped:
            return (dynamics.fields.most_runs - dynamics.runs) / problem.systems / rows - estimator.size
        row = _NUMBER * (dynamics.size + 2) * (1 if dynamics.fields.chart is None else 4)
        spent = row * (dynamics.runs - self.before) / problem.systems + self.paths * estimator.work
        return (work.allowance(self.budget) / min(problem.systems, 16) - spent) / (row * rows + estimator.work)

    def _judge(self) -> bool:
        problem, estimator = self.problem, self.estimator
        noise, misfit, shift, shift_noise = estimator.errors()
        additive = problem.dynamics.fields.constant_noise is not None and not problem.walled
        # Of order two, the bias is a third of the shift. A half also covers a kink in the drift, of order one.
        order = 2 if additive and estimator.smooth and not self.rough else 1
        bias, shift_noise = shift / order, shift_noise / order
        self.error = torch.hypot(torch.maximum(noise, misfit), torch.maximum(bias, shift_noise)).amax(-1)
        most = min(self.count or math.inf, self.paths + max(self._room(estimator.parts), 0.0))
        scatter, fit = float(noise.max()), float((misfit.square() - noise.square()).max().clamp(min=0).sqrt())
        if math.isinf(scatter):
            self.wanted = most if self.capped else min(most, _FRUITLESS)
            return self.paths >= self.wanted
        if (
            fit > max(self.aim, scatter / 2)
            and self.aim
            and not self.count
            and most > 8 * self.paths
            and estimator.sharpen()
        ):
            self._restart(estimator.parts)
            return False
        # The steps need be no better than the noise and the mixture will be.
        aim = max(self.aim, fit, scatter * math.sqrt(self.paths / most), _FINEST)
        sure = float((bias - 2.5 * shift_noise).max())
        if sure > aim / 2:
            parts = math.ceil(estimator.parts * min((2.5 * sure / aim) ** (1 / order), 4))
            needed = max(self.paths * (scatter / sure) ** 2, _LEAST_GROUPS * estimator.size)  # to do better than now
            if self._room(parts) > needed and 2 * parts * len(estimator.grid) <= MAX_STEPS:
                self._restart(parts)
                return False
        self.coupled &= bool(((bias + shift_noise > aim / 2) & (shift_noise > aim / 8)).any())
        if self.count or not self.aim:
            self.wanted = most
        elif self.error.max() <= self.aim or (
            scatter <= self.aim * (1 if fit > self.aim else 0.5) and not self.coupled
        ):
            return True  # met, or out of the reach of more paths
        else:
            self.wanted = min(most, self.paths * max(1.1 * (scatter / self.aim) ** 2, 1.2))
        return self.paths >= self.wanted
