"""The cubature Kalman filter: one Gaussian for each series, the whole batch at once, and no estimate of its error.

Between two times the noise is added in Simpson's shares, 1 : 4 : 1, around pairs of Runge-Kutta steps.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._autodiff import anywhere, vmapped
from torchmeso._classic import Classic
from torchmeso._classic.step import average, diffuse
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, quick_factor
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._inference.paths import Trail, sample_backwards
from torchmeso._linear.affine import observer
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.runge_kutta import MERSON, RK4
from torchmeso._transport.carried.smoothing import pull_back
from torchmeso._transport.carried.steps import first_state, internal, observation, show
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.step.move import Moved, push
from torchmeso._transport.step.observation import hidden_density, hide, undefined_observation
from torchmeso._transport.step.tilting import tilt

_STEP_ERROR = 0.01  # in deviations, over a gap: a tenth of a percent of a nat, far under the filter's own error
_MOST_PAIRS = 2**9  # of steps in a gap
_PASSES = 4  # of Newton's method, for a likelihood that is not Gaussian


def filtered(problem: Problem, method: Classic) -> tuple[Tensor, Kernels | None, Callable[[int], Tensor]]:
    """The log-likelihoods, the kernels if they are wanted, and a function that draws paths."""
    problem, dtype = problem.unshared, problem.dynamics.dtype
    total, rows, trails = CubatureFilter(problem, method).run()
    draw = functools.partial(sample_backwards, rows[-1], [[trail] for trail in trails[1:]], dtype)
    if problem.want is Want.LIKELIHOOD:
        return total, None, draw
    if problem.want is Want.SMOOTHED:
        for row in reversed(range(1, len(rows))):
            rows[row - 1] = pull_back(*trails[row], rows[row], dtype)
    return total, stack([show(problem, t, rows[i]) for i, t in enumerate(problem.times) if problem.shows(i)], 1), draw


class CubatureFilter:
    """Kernels are `(B, 1, ...)`, and `problem` has a system for each series."""

    def __init__(self, problem: Problem, method: Classic) -> None:
        for name in ("reflect", "angles", "jumps"):
            if getattr(problem.dynamics.fields.system, name, None):
                raise ValueError(f"The cubature filter has no `{name}`. Leave `method` out.")
        self.problem, state = problem, first_state(problem)
        kernels = push(state.moved.kernels, lambda z: internal(problem, z))[0] if state.latent else state.moved.kernels
        self.start, self.state = kernels.as_one(), state._replace(latent=False)
        self.rule = cubature.rule(method.rule, problem.dynamics.size, kernels.mean)
        self.step = math.inf  # the length of a pair of steps that is tried first

    def run(self) -> tuple[Tensor, list[Kernels], list[Trail]]:
        """The log-likelihoods, the kernels at each time, and the moves that led there."""
        problem, kernels, total, rows, trails = self.problem, self.start, 0 * self.start.mean.sum((1, 2)), [], []
        slope = identity(kernels.dim, total) if problem.want is Want.SMOOTHED else None
        # On a clock `dt` is that of the longest gap of all, and a row of shorter gaps needs fewer steps.
        lengths = [1.0] * len(problem.times) if problem.knots is None else problem.knots.diff().amax((0, 1)).tolist()
        for row, (begin, end) in enumerate(problem.gaps):
            if problem.dt is not None:
                self.step = 2 * problem.dt * max(lengths) / lengths[row] if lengths[row] else math.inf
            moved = Moved(kernels, slope=slope)
            for piece in problem.dynamics.pieces(begin, end) if end > begin else ():
                moved = self._predict(moved, *piece)
            trails.append((kernels, moved))
            kernels = moved.kernels
            if row < len(problem.seen) and problem.seen[row]:
                evidence, kernels = self._update(kernels, row)
                total = total + evidence
            rows.append(kernels)
        return total, rows, trails

    def _predict(self, start: Moved, begin: float, end: float) -> Moved:
        """Without `dt`, the steps are halved until Merson's estimate of their error is small."""
        span = end - begin
        count = count_steps(span, min(self.step, span))
        while True:
            moved, error = self._steps(start, begin, end, count)
            failed = ~(moved.kernels.mean + diagonal(moved.kernels.covariance)).isfinite().flatten(1).all(-1)
            if error is None:
                break
            excess = _excess(error, start.kernels, moved.kernels)
            failed = failed | ~(excess <= 1)
            if count >= _MOST_PAIRS or not anywhere(failed):
                self.step = span / count * (1 if anywhere(excess > 2**-5) else 2)  # the error is of order five
                break
            count *= 2
        if not vmapped() and failed.any():
            raise Runaway(failed, end, 1.0)
        return moved

    def _steps(self, moved: Moved, begin: float, end: float, count: int) -> tuple[Moved, Tensor | None]:
        """So many pairs of steps, and their error if it is estimated."""
        dynamics, rule, (kernels, slope) = self.problem.dynamics, self.rule, (moved.kernels, moved.slope)
        if dynamics.discrete:
            root = quick_factor(kernels.covariance)
            ends, noise = dynamics.transition(begin, cubature.place(rule, kernels.mean, root))
            kernels, slope = self._recombined(root, ends, slope)
            return Moved(kernels._replace(covariance=kernels.covariance + average(rule, noise)), slope=slope), None
        (first, last), h, total = dynamics.within(begin, end), (end - begin) / (2 * count), None
        kernels = diffuse(dynamics, kernels, first, h / 3, rule)
        for i in range(1, 2 * count + 1):
            root, t = quick_factor(kernels.covariance), end if i == 2 * count else begin + i * h
            nodes = cubature.place(rule, kernels.mean, root)
            ends, error = dynamics.flow(nodes, begin + (i - 1) * h, t, RK4 if self.problem.dt else MERSON)
            kernels, slope = self._recombined(root, ends, slope)
            kernels = diffuse(dynamics, kernels, min(t, last), h / 3 * (4 if i % 2 else 1 if t == end else 2), rule)
            if error is not None:
                total = error.detach().abs().amax(-2) + (0.0 if total is None else total)
        return Moved(kernels, slope=slope), total

    def _recombined(self, root: Tensor, ends: Tensor, slope: Tensor | None) -> tuple[Kernels, Tensor | None]:
        """The Gaussian of the nodes' `ends`, and for the smoother its regression on the gap's start."""
        mean, deviations = cubature.deviations(self.rule, ends)
        if slope is not None:
            standard = self.rule.nodes * self.rule.weights.sqrt().unsqueeze(-1)
            slope = deviations @ standard @ invert_root(root) @ slope
        return Kernels(self.start.log_weight, mean, gram(deviations)), slope

    def _update(self, prior: Kernels, row: int) -> tuple[Tensor, Kernels]:
        """A Gaussian observation takes the textbook's update, with its noise averaged over the nodes."""
        problem, rule, seen = self.problem, self.rule, observation(self.problem, self.state, row)
        nodes = cubature.place(rule, prior.mean, quick_factor(prior.covariance))
        try:
            values, noise = observer(problem)(problem.times[row], nodes[:, 0])
        except Unsuited:
            evidence, mean, covariance = tilt(prior, seen, False, _PASSES)[0][:3]
            undefined = evidence.isnan()
        else:
            present = ~seen.value.isnan().unsqueeze(1)
            noise = average(rule, noise.unsqueeze(1)) if seen.noise is None else seen.noise.unsqueeze(1)
            level, deviations = cubature.deviations(rule, torch.where(present, values, 0.0).unsqueeze(1))
            update = conditional(cubature.deviations(rule, nodes)[1], deviations, hide(noise, present))
            residual = seen.value.unsqueeze(1).nan_to_num(0.0) - level
            evidence = update.log_density(residual) - hidden_density(present, residual)
            mean, covariance, undefined = prior.mean + update.shift(residual), update.covariance, level.isnan()
        if not vmapped() and undefined.any():
            raise undefined_observation(1.0)
        possible = evidence.isfinite()
        mean = torch.where(possible.unsqueeze(-1), mean, prior.mean)
        covariance = torch.where(possible[..., None, None], covariance, prior.covariance)
        return evidence.masked_fill(~possible, -math.inf)[:, 0], Kernels(prior.log_weight, mean, covariance)


@torch.no_grad()
def _excess(error: Tensor, start: Kernels, end: Kernels) -> Tensor:
    """`(B,)`: the steps' error over what is allowed, by the kernel's width and, if it has none, its travel."""
    scale = diagonal(end.covariance).sqrt() + _STEP_ERROR * (end.mean - start.mean).abs()
    return (error / (_STEP_ERROR * scale[..., : error.shape[-1]] + 1e-150)).flatten(1).amax(-1)
