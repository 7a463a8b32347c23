"""Systems with noise: each step carries a kernel's nodes along the drift, and adds the noise to its covariance."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._classic.fitting import own_count, represent
from torchmeso._classic.method import Classic, kernel_count
from torchmeso._classic.rebuild import rebuild
from torchmeso._classic.step import step
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget, Outcome, divergence, undefined
from torchmeso._methods.noisy import NoisyProblem, StartLaw
from torchmeso._progress import progress_bar
from torchmeso._report import Report, combined
from torchmeso._systems.dynamics import count_steps, subdivide
from torchmeso._systems.runge_kutta import RK4
from torchmeso._warning import warn
from torchmeso.errors import DivergenceError

_CHECK_EVERY = 16  # steps between looks for divergence, each of which waits for the device
_PILOT_KERNELS = 8  # on which the step is chosen: a tenth of the usual count
_FIRST_STEPS, _MOST_PILOT_STEPS = 16, 2**14  # over the whole time: ten halvings lie between
_STEP_ERROR = 2e-4  # of the mean in deviations, and of the covariance in variances: far below the scheme's own
_MARK_ROUNDING = 1e-6  # of the time between rebuilds


def evolve(method: Classic, problem: NoisyProblem, budget: Budget, progress: bool | None) -> Outcome:
    """The kernels at every time of a problem with noise."""
    for name in ("reflect", "angles", "jumps"):
        if getattr(problem.system, name, None):
            raise ValueError(f"The published scheme has no `{name}`. Leave `method` out.")
    run = _ClassicRun(method, problem)
    dt = math.inf if run.dynamics.discrete else problem.dt
    if dt is None and problem.initial.batch_shape:
        return _one_by_one(method, problem, budget, progress)
    dt = min(dt or _choose_step(run, budget), method.rebuild_every or math.inf)
    count = kernel_count(budget, run.cost(dt), own_count(run.start), run.dynamics.runs)
    numbers = run.start.batch_shape.numel() * len(run.times) * count * run.dynamics.size**2
    require_within(numbers, MAX_ELEMENTS, "numbers in the result", "pass fewer `kernels` or times")
    with progress_bar(run.times[-1] - run.times[0], "Propagating", progress) as bar:
        history = run.history(represent(method, run.start, count), dt, method.rebuild_every, bar.update)
        shown = [run.shown(kernels, t) for kernels, t in zip(history, run.times, strict=True)]
    return Outcome(stack(shown, len(run.start.batch_shape)), Report(run.dynamics.runs, count))


def _one_by_one(method: Classic, problem: NoisyProblem, budget: Budget, progress: bool | None) -> Outcome:
    """Each element of a batch chooses its own step, so that none depends on the others."""
    batch = problem.initial.batch_shape
    parts = [evolve(method, problem.element(i), budget, progress) for i in range(batch.numel())]
    kernels = stack([part.kernels for part in parts]).reshape((*batch, len(problem.times)))
    return Outcome(kernels, combined([part.report for part in parts]))


class _ClassicRun:
    """One problem with noise, ready to be stepped from any kernels with any step."""

    def __init__(self, method: Classic, problem: NoisyProblem) -> None:
        self.method, self.output, self.dynamics = method, problem.output, problem.dynamics()
        self.start = StartLaw(problem.initial, self.dynamics)
        self.times: list[float] = problem.times.tolist()
        self.rule = cubature.rule(method.rule, self.dynamics.size, problem.times)

    def cost(self, dt: float) -> int:
        """The runs that one kernel takes."""
        spans = [t1 - t0 for t0, t1 in pairwise(self.times)]
        calls = len(spans) if self.dynamics.discrete else len(RK4.weights) * sum(count_steps(s, dt) for s in spans)
        return max(calls, 1) * len(self.rule.weights)

    def history(
        self, kernels: Kernels, dt: float, every: float | None = None, advance: Callable[[float], object] = float
    ) -> Iterator[Kernels]:
        """The kernels at each time, rebuilt after each span `every`. `advance` is told the length of each step."""
        yield kernels
        turn = 0
        for span in pairwise(self.times):
            steps = [span] if self.dynamics.discrete else subdivide(*span, dt)
            for i, (t0, t1) in enumerate(steps, 1):
                if every and (due := int((t0 - self.times[0]) / every + _MARK_ROUNDING)) > turn:
                    kernels, turn = rebuild(self.method, _finite(kernels, t0), due), due
                kernels = step(self.dynamics, kernels, t0, t1, self.rule)
                if i % _CHECK_EVERY == 0 or i == len(steps):
                    _finite(kernels, t1)
                advance(t1 - t0)
            yield kernels

    def shown(self, kernels: Kernels, t: float) -> Kernels:
        """What the user asked to see."""
        if self.output is None and self.dynamics.fields.chart is None:
            return kernels.marginal(slice(self.dynamics.dim))
        nodes = cubature.place(self.rule, kernels.mean, factor(kernels.covariance))
        values = self.dynamics.call(self.output, "output", t, nodes)
        failed = ~values.isfinite().all(-1)
        if failed.any():
            share = (kernels.log_weight.exp() * (failed.to(nodes.dtype) @ self.rule.weights)).sum(-1).max()
            raise undefined("output", t, float(share.detach()))
        return Kernels(kernels.log_weight, *cubature.moments(self.rule, values))


def _finite(kernels: Kernels, t: float) -> Kernels:
    lost = ~(kernels.mean.isfinite().all(-1) & kernels.covariance.isfinite().all(-1).all(-1))
    if lost.any():
        share = float((kernels.log_weight.detach().exp() * lost).sum(-1).max())
        raise divergence(t, share, " (too large a `dt` can do that too)")
    return kernels


@torch.no_grad()
def _choose_step(run: _ClassicRun, budget: Budget) -> float:
    """Halve the step on a few kernels until its error is small, or falls regularly enough to be extrapolated."""
    span = run.times[-1] - run.times[0]
    if not span:
        return math.inf
    count = 1 if budget.runs else min(budget.kernels or _PILOT_KERNELS, _PILOT_KERNELS)  # a cap is for the answer
    pilot = represent(Classic(), StartLaw(run.start.initial.replaced(), run.dynamics), count)
    dt = min(span / _FIRST_STEPS, max(t1 - t0 for t0, t1 in pairwise(run.times)))
    coarse, last = None, math.inf
    while True:
        kernel_count(Budget(1, budget.runs), run.cost(dt), spent=run.dynamics.runs + count * run.cost(dt))
        final = span / dt >= max(_MOST_PILOT_STEPS, 4 * len(run.times))
        try:
            fine = stack(list(run.history(pilot, dt))).moments()
        except DivergenceError:
            if final:
                raise
            fine = None
        error = math.inf if fine is None or coarse is None else _difference(coarse, fine) / 3  # order two
        if error <= _STEP_ERROR or (error < 100 * _STEP_ERROR and 3 < last / error < 6):
            return dt * min(math.sqrt(_STEP_ERROR / error), 1.0) if error else dt
        if final:
            message = f"The time step's error is still {error:.2g} at dt = {dt:.3g}. Pass a smaller `dt`."
            warn(message)
            return dt
        coarse, last, dt = fine, error, dt / 2


def _difference(coarse: tuple[Tensor, Tensor], fine: tuple[Tensor, Tensor]) -> float:
    """The largest gap between two histories of moments, in units of each coordinate's largest deviation."""
    scale = diagonal(fine[1]).amax(0).sqrt() + _STEP_ERROR * fine[0].abs().amax(0)
    scale = torch.where(scale > 0, scale, math.inf)
    gaps = (coarse[0] - fine[0]) / scale, (coarse[1] - fine[1]) / scale / scale.unsqueeze(-1)
    return max(float(gap.abs().max()) for gap in gaps)
