"""The cubature Kalman filter: one Gaussian for each series, the whole batch at once, and no estimate of its error.

Between two times the noise is added in Simpson's shares, 1 : 4 : 1, around pairs of Runge-Kutta steps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._autodiff import anywhere, vmapped
from torchmeso._classic import Classic
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, quick_factor
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._linear.affine import observer
from torchmeso._systems.dynamics import average, count_steps
from torchmeso._systems.runge_kutta import MERSON, RK4
from torchmeso._transport.carried import first_state, internal, observation, show
from torchmeso._transport.move import Moved, push
from torchmeso._transport.observation import hidden_density, hide, undefined_observation
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.smoothing import pull_back
from torchmeso._transport.tilting import tilt

_STEP_ERROR = 0.01  # in deviations, over a gap: a tenth of a percent of a nat, far under the filter's own error
_MOST_PAIRS = 2**9  # of steps in a gap
_PASSES = 4  # of Newton's method, for a likelihood that is not Gaussian


class Trail(NamedTuple):
    """One move's two ends, for the smoother."""

    start: Kernels
    end: Moved


class Cubature:
    """Kernels are `(B, 1, ...)`. `problem` has a system for each series, and may be replaced by one that follows it."""

    def __init__(self, problem: Problem, method: Classic) -> None:
        for name in ("reflect", "angles", "jumps"):
            if getattr(problem.dynamics.fields.system, name, None):
                raise ValueError(f"The cubature filter has no `{name}`. Leave `method` out.")
        self.problem, self.state = problem, first_state(problem)
        kernels = self.state.moved.kernels
        if self.state.latent:
            kernels, self.state = push(kernels, lambda z: internal(problem, z))[0], self.state._replace(latent=False)
        mean, covariance = kernels.moments()
        self.kernels = Kernels(kernels.log_weight[:, :1].detach() * 0, mean.unsqueeze(1), covariance.unsqueeze(1))
        self.rule = cubature.rule(method.rule, problem.dynamics.size, mean)
        self.step = math.inf  # the length of a pair of steps that is tried first

    def run(self) -> tuple[Tensor, list[Kernels], list[Trail]]:
        """The log-likelihoods, the kernels at each time, and if they are to be smoothed, the moves that led there."""
        problem, total, rows, trails = self.problem, 0 * self.kernels.mean.sum((1, 2)), [], []
        # On a clock `dt` is that of the longest gap of all, and a row of shorter gaps needs fewer steps.
        lengths = [1.0] * len(problem.times) if problem.knots is None else problem.knots.diff().amax((0, 1)).tolist()
        for row, (begin, end) in enumerate(problem.gaps):
            if problem.dt is not None:
                self.step = 2 * problem.dt * max(lengths) / lengths[row] if lengths[row] else math.inf
            start = self.kernels
            slope = identity(start.dim, total) if problem.want is Want.SMOOTHED else None
            for piece in problem.dynamics.pieces(begin, end) if end > begin else ():
                slope = self._cross(*piece, slope)
            trails.append(Trail(start, Moved(self.kernels, slope=slope)))
            if row < len(problem.seen) and problem.seen[row]:
                total = total + self._update(row)
            rows.append(self.kernels)
        return total, rows, trails

    def _cross(self, begin: float, end: float, slope: Tensor | None) -> Tensor | None:
        """Without `dt`, the steps are halved until Merson's estimate of their error is small."""
        span = end - begin
        count = count_steps(span, min(self.step, span))
        while True:
            kernels, later, error = self._steps(begin, end, count, slope)
            excess = ~(kernels.mean + diagonal(kernels.covariance)).isfinite().flatten(1).all(-1)
            if error is None:
                break
            with torch.no_grad():
                travel = (kernels.mean - self.kernels.mean).abs()
                scale = (diagonal(kernels.covariance).sqrt() + _STEP_ERROR * travel)[..., : error.shape[-1]]
                error = (error / (_STEP_ERROR * scale + 1e-150)).flatten(1).amax(-1)
                excess = excess | ~(error <= 1)
            if count >= _MOST_PAIRS or not anywhere(excess):
                self.step = span / count * (1 if anywhere(error > 2**-5) else 2)
                break
            count *= 2
        if not vmapped() and excess.any():
            raise Runaway(excess, end, 1.0)
        self.kernels = kernels
        return later

    def _steps(
        self, begin: float, end: float, count: int, slope: Tensor | None
    ) -> tuple[Kernels, Tensor | None, Tensor | None]:
        dynamics, rule, kernels = self.problem.dynamics, self.rule, self.kernels
        if dynamics.discrete:
            root = quick_factor(kernels.covariance)
            ends, noise = dynamics.transition(begin, cubature.place(rule, kernels.mean, root))
            kernels, slope = self._recombined(root, ends, slope)
            return kernels._replace(covariance=kernels.covariance + average(rule, noise)), slope, None
        (first, last), h, total = dynamics.within(begin, end), (end - begin) / (2 * count), None
        kernels = dynamics.diffuse(kernels, first, h / 3, rule)
        for i in range(1, 2 * count + 1):
            root, t = quick_factor(kernels.covariance), end if i == 2 * count else begin + i * h
            nodes = cubature.place(rule, kernels.mean, root)
            ends, error = dynamics.flow(nodes, begin + (i - 1) * h, t, RK4 if self.problem.dt else MERSON)
            kernels, slope = self._recombined(root, ends, slope)
            kernels = dynamics.diffuse(kernels, min(t, last), h / 3 * (4 if i % 2 else 1 if t == end else 2), rule)
            if error is not None:
                total = error.detach().abs().amax(-2) + (0.0 if total is None else total)
        return kernels, slope, total

    def _recombined(self, root: Tensor, ends: Tensor, slope: Tensor | None) -> tuple[Kernels, Tensor | None]:
        mean, deviations = cubature.deviations(self.rule, ends)
        if slope is not None:
            standard = self.rule.nodes * self.rule.weights.sqrt().unsqueeze(-1)
            slope = deviations @ standard @ invert_root(root) @ slope
        return Kernels(self.kernels.log_weight, mean, gram(deviations)), slope

    def _update(self, row: int) -> Tensor:
        """A Gaussian observation takes the textbook's update, with its noise averaged over the nodes."""
        problem, (none, mean, covariance) = self.problem, self.kernels
        seen, root = observation(problem, self.state, row), quick_factor(covariance)
        nodes = cubature.place(self.rule, mean, root)
        try:
            values, noise = observer(problem)(problem.times[row], nodes[:, 0])
        except Unsuited:
            evidence, later, covariance = tilt(self.kernels, seen, False, _PASSES)[0][:3]
            undefined = evidence.isnan()
        else:
            present = ~seen.value.isnan().unsqueeze(1)
            noise = average(self.rule, noise.unsqueeze(1)) if seen.noise is None else seen.noise.unsqueeze(1)
            level, deviations = cubature.deviations(self.rule, torch.where(present, values, 0.0).unsqueeze(1))
            update = conditional(cubature.deviations(self.rule, nodes)[1], deviations, hide(noise, present))
            residual = seen.value.unsqueeze(1).nan_to_num(0.0) - level
            evidence = update.log_density(residual) - hidden_density(present, residual)
            later, covariance, undefined = mean + update.shift(residual), update.covariance, level.isnan()
        if not vmapped() and undefined.any():
            raise undefined_observation(1.0)
        possible = evidence.isfinite()
        later = torch.where(possible.unsqueeze(-1), later, mean)
        self.kernels = Kernels(none, later, torch.where(possible[..., None, None], covariance, self.kernels.covariance))
        return evidence.masked_fill(~possible, -math.inf)[:, 0]


def filtered(problem: Problem, method: Classic) -> tuple[Tensor, Kernels | None]:
    """The log-likelihoods, and the kernels if they are wanted."""
    problem = problem.unshared
    total, rows, trails = Cubature(problem, method).run()
    if problem.want is Want.LIKELIHOOD:
        return total, None
    if problem.want is Want.SMOOTHED:
        for row in reversed(range(1, len(rows))):
            rows[row - 1] = pull_back(*trails[row], rows[row], problem.dynamics.dtype)
    return total, stack([show(problem, t, rows[i]) for i, t in enumerate(problem.times) if problem.shows(i)], 1)
