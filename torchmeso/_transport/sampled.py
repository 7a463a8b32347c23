"""`Paths`: more paths until the noise meets the aim, and shorter steps until their bias does.

Some paths have twins that meet the same noise in steps of twice the length. So few of them show the bias.
"""

import contextlib
import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import checkpointed, vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS
from torchmeso._methods.base import DEFAULT_TOL, Budget
from torchmeso._progress import progress_bar
from torchmeso._report import Report
from torchmeso._systems.dynamics import subdivide
from torchmeso._systems.fields import OutOfRuns
from torchmeso._systems.inspection import jumps_in_state
from torchmeso._transport.divergence import require_finite_paths, runaway_error
from torchmeso._transport.problem import Problem, Runaway, Want
from torchmeso._transport.sampled_density import Densities
from torchmeso._transport.sampled_passage import Passage
from torchmeso._transport.stepping import Stepper
from torchmeso._transport.tally import Tally, require_finite, without_gradient

_GROUP, _LEAST_GROUPS = 256, 16  # the scatter of sixteen groups is good to a fifth
_BLOCK = 2**16  # numbers in the points of one march: its arrays stay in the cache
_GRAPH = 2**22  # the same times its steps, with gradients: a backward pass holds about forty times as many
_SCOUTS, _FIRST_ERROR = 64, 0.2  # the first steps need only be stable
_LEAST_SPANS = {Want.DENSITIES: 8, Want.PASSAGE: 32}  # paths are split between spans
_WORK, _WORK_FOR_A_TOL = 2e10, 1e11  # as for a lattice, in about nanoseconds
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
    fields, aim = problem.dynamics.fields, budget.aim if count is None else budget.tol
    fields.most_runs = (budget.runs or math.inf) * problem.systems
    try:
        with progress_bar(1.0, "Paths", progress) as bar:
            search = _Search(problem, budget, count)
            while not search.advance():
                bar.update(max(0.0, search.done - bar.n))
    except OutOfRuns:
        raise ValueError(
            f"runs={budget.runs} is too few for paths. Each row of each call of the drift counts: four for each step "
            "of each path. Raise `runs`, or cap the cost with tm.Paths(n)."
        ) from None
    finally:
        fields.most_runs = math.inf  # a backward pass repeats steps
    (kernels, values), worst = search.tally.result(), float(search.error.max())
    if search.rough:
        cause = "the system jumps in the state, which a path's derivative does not see. Smooth the jump."
        kernels = kernels and Kernels(*(without_gradient(part, part, cause) for part in kernels))
        values = None if values is None else without_gradient(values, values, cause)
    size = search.paths if kernels is None else kernels.size
    report = Report(problem.dynamics.runs, size, worst, 0.0, aim is None or worst <= aim, "paths")
    return Sampled(kernels, values, search.error, report)


@torch.no_grad()
def _scout(problem: Problem) -> tuple[list[float], bool]:
    """Times between which steps are stable, and whether the system jumps in the state."""
    stepper = Stepper(replace(problem, dt=problem.dt and 2 * problem.dt), 0)
    start = stepper.start(stepper.random("normal", _SCOUTS, problem.start.dim))
    grid, stops, seen = [problem.t0], sorted({problem.t0, *problem.times}), [start]
    if not problem.dynamics.discrete and problem.horizon:
        longest = problem.horizon / _LEAST_SPANS[problem.want]
        early = [problem.t0 + (stops[1] - problem.t0) * i / 4 for i in (1, 2, 3)]  # a point spreads by powers of t
        stops = sorted({*stops, *early * (stops[1] - problem.t0 < 2 * longest)})
        stops = [problem.t0, *(b for gap in pairwise(stops) for _, b in subdivide(*gap, longest))]
    for t, x in stepper.walk(start.clone(), stops, problem.horizon, _FIRST_ERROR):
        gone = ~x.isfinite().all(-1, keepdim=True)
        if problem.want is Want.PASSAGE:
            gone |= ~(problem.shown(t, stepper.inner(x.where(~gone, start))) > 0).all(-1, keepdim=True)
        x.copy_(x.where(~gone, start))
        grid.append(t)
        seen.append(x)
    rough = False
    if torch.is_grad_enabled() or problem.has_gradients or problem.centre.requires_grad:
        x = stepper.inner(torch.cat(seen[:: math.ceil(len(seen) / 8)], 1))
        rough = jumps_in_state(problem.dynamics, grid[len(grid) // 2], x, x.roll(_SCOUTS + 1, 1))
    return grid, rough


class _Search:
    def __init__(self, problem: Problem, budget: Budget, count: int | None) -> None:
        self.problem, self.budget, self.count = problem, budget, count
        self.aim = budget.tol or (DEFAULT_TOL if count is None and budget.runs is None else 0.0)
        grid, self.rough = _scout(problem)
        self.stable = self.seed = 0
        affordable = (budget.runs or math.inf) / ((1 if problem.dynamics.discrete else 8) * len(grid))
        size = min(_GROUP, math.ceil((count or math.inf if count else 1e9) / _LEAST_GROUPS), affordable // 64)
        size, expected = max(int(size), _LEAST_GROUPS), min(count or math.inf, affordable)
        self.tally: Tally = (
            Passage(problem, grid, size)
            if problem.want is Want.PASSAGE
            else Densities(problem, grid, size, self.aim, expected, budget.kernels)
        )
        self.error = torch.full_like(problem.centre.detach()[:, 0, 0], math.inf)
        self._restart(1)

    def _restart(self, parts: int) -> None:
        self.tally.parts, self.paths, self.done = parts, 0, 0.0
        self.twinned, self.wanted = not self.problem.dynamics.discrete, 0.0

    def advance(self) -> bool:
        """One more block of paths. Returns whether that was the last."""
        tally, problem = self.tally, self.problem
        try:
            if not self.paths:
                tally.reset()
            groups, self.seed = self._groups(), self.seed + 1
            tally.add(checkpointed(self._march, _BLOCK, self.seed, groups, self.twinned))
        except Runaway as runaway:
            if problem.want is Want.DENSITIES:
                require_finite_paths(problem)
            if problem.dynamics.discrete or tally.parts >= _STABLE:
                raise runaway_error(runaway) from None
            self._restart(2 * tally.parts)
            return False
        self.paths += groups * tally.size
        return self._judge()

    def _march(self, seed: int, groups: int, twinned: bool) -> object:
        return self.tally.march(seed, groups, twinned)

    def _room(self, parts: int) -> float:
        """How many more paths the caps allow, with twins."""
        problem, dynamics = self.problem, self.problem.dynamics
        rows = (len(self.tally.grid) - 1 or 1) * (1 if dynamics.discrete else (12 if self.twinned else 8) * parts)
        if self.budget.runs is not None or self.count is not None:
            return (dynamics.fields.most_runs - dynamics.runs) / problem.systems / rows
        work = (_WORK if self.budget.tol is None else _WORK_FOR_A_TOL) / min(problem.systems, 16)
        each = 10.0 * (dynamics.size + 2) * (1 if dynamics.fields.chart is None else 4)
        return (work - each * dynamics.runs / problem.systems - self.paths * self.tally.work) / (
            each * rows + self.tally.work
        )

    def _groups(self) -> int:
        problem, tally = self.problem, self.tally
        numbers = _BLOCK
        if problem.has_gradients or problem.centre.requires_grad:
            numbers = min(numbers, _GRAPH // (2 * tally.parts * len(tally.grid)))
        block = max(numbers / (problem.systems * (problem.dynamics.size + 2)), 4 * tally.size)
        wanted = self.wanted if self.paths else _LEAST_GROUPS * tally.size
        block = min(block, self.paths or math.inf, wanted - self.paths, self._room(tally.parts) - tally.size)
        return max(1 if self.paths else _LEAST_GROUPS, math.ceil(block / tally.size))

    def _judge(self) -> bool:
        tally, dynamics, room = self.tally, self.problem.dynamics, self._room(self.tally.parts)
        noise, misfit, shift, doubt = (part.flatten(1) for part in tally.errors())
        # Of order two, the bias is a third of the shift. Half of it also covers a kink in the drift, of order one.
        second = tally.smooth and not self.rough and dynamics.fields.constant_noise is not None
        second = second and not (self.problem.walled)
        shift, doubt = (part / (2 if second else 1) for part in (shift, doubt))
        bias = torch.maximum(shift, doubt)
        self.error = torch.hypot(torch.maximum(noise, misfit), bias).amax(-1)
        most = min(self.count or math.inf, self.paths + max(room, 0.0))
        fit = float((misfit.square() - noise.square()).max().clamp(min=0).sqrt())
        noisiest, sure = float(noise.max()), float((shift - 2.5 * doubt).max())
        aim = max(self.aim, noisiest * math.sqrt(self.paths / most) if math.isfinite(noisiest) else 0.0)
        if sure > aim / 2:
            factor = math.ceil(min((2.5 * sure / aim) ** (0.5 if second else 1), 4) * tally.parts) if aim else 2 * tally.parts
            if self._room(factor) > max(self.paths, most * (noisiest / sure) ** 2 * self.paths / most) and (
                2 * factor * len(tally.grid) <= MAX_STEPS
            ):
                self._restart(factor)
                return False
        self.twinned &= bool(((shift + doubt > aim / 2) & (doubt > aim / 8)).any())
        self.wanted = most if self.count or not self.aim else min(most, 4 * self.paths)
        needed = self.paths * (noisiest / self.aim) ** 2 if self.aim and not self.count else most
        self.wanted = min(self.wanted, max(1.1 * needed, 1.2 * self.paths))
        self.done = min(1.0, self.paths / max(min(needed, most), 1))
        if self.paths >= most or room < tally.size:
            return True
        if self.count or not self.aim:
            return False
        if not math.isfinite(noisiest):
            return self.paths >= 2**18
        return float(self.error.max()) <= self.aim or noisiest <= self.aim * (1 if fit > self.aim else 0.5) and not self.twinned
