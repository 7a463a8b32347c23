"""Drawing whole series from a state-space model."""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, factor, quick_factor
from torchmeso._methods.base import divergence
from torchmeso._systems.dynamics import Dynamics, count_steps
from torchmeso._systems.runge_kutta import MERSON
from torchmeso._transport.carried import internal
from torchmeso._transport.probes import standard
from torchmeso._transport.problem import Problem

_STEP_ERROR = 0.005  # in deviations, over a gap
_LEAST_NOISY_STEPS = 16  # in a gap, if the noise depends on the state: Gaussian kicks then have order one only
_MOST_STEPS = 2**13
_BETWEEN_CHECKS = 32  # steps
_LEAST_CHECKED, _CHECKED = 16, 512  # paths of each system


@torch.no_grad()
def simulate(problem: Problem) -> Tensor:
    """A draw in place of each series, `(B, N, T, m)`, from the global random state."""
    assert problem.series is not None
    dynamics, like = problem.dynamics, problem.series.y
    shape = (problem.systems, problem.copies, problem.start.dim)
    points = internal(problem, torch.randn(shape, dtype=like.dtype, device=like.device))
    rows, step, unchecked = [], problem.dt or math.inf, 1
    for t, end in problem.gaps:
        span = end - t
        for stop in [*(jump for jump in dynamics.breakpoints if t < jump < end), end]:
            while t < stop:
                steps = _count(problem, points[:, :_CHECKED], t, stop, span, 1.3 * step)
                step, begin = (stop - t) / steps, t
                for i in range(1, min(steps, unchecked) + 1):
                    later = stop if i == steps else begin + i * step
                    points, t = _step(dynamics, points, t, later), later
                unchecked = min(2 * unchecked, _BETWEEN_CHECKS)  # paths from a narrow start have yet to spread
                broken = ~points.isfinite().all(-1)
                if broken.any():
                    raise divergence(t, float(broken.sum(-1).max()) / broken.shape[-1])
        rows.append(_observe(problem, end, points))
    return torch.stack(rows, -2)


def _count(problem: Problem, points: Tensor, t: float, stop: float, span: float, guess: float) -> int:
    dynamics = problem.dynamics
    if dynamics.discrete:
        return 1
    points = points.repeat(1, math.ceil(_LEAST_CHECKED / points.shape[1]), 1)
    noise = dynamics.noise(t, points)
    count = count_steps(stop - t, min(guess, problem.dt or span, span / _LEAST_NOISY_STEPS if noise.ndim > 2 else span))
    kicks = diagonal(noise).sqrt().expand_as(points)
    while count < _MOST_STEPS and not _error(dynamics, points, kicks, t, (stop - t) / count, span) <= _STEP_ERROR:
        count *= 2
    return count


def _error(dynamics: Dynamics, points: Tensor, kicks: Tensor, t: float, h: float, span: float) -> float:
    """Of the steps over a span: Runge and Kutta's, and that of taking noise and drift in turn, (h × rate)² / 12."""
    jolt, dim = kicks * h**0.5 * standard(points.shape[1], points.shape[2], points), dynamics.dim
    end, (jolted, error) = dynamics.flow(points, t, t + h)[0], dynamics.flow(points + jolt, t, t + h, MERSON)
    assert error is not None
    response = jolted - end - jolt
    spread = (kicks * span**0.5 + response.abs() * (span / h) ** 1.5)[..., :dim]
    scale = spread + (0.01 * (end - points)[..., :dim].abs() * (span / h)).amax(1, keepdim=True) + 1e-150
    split = (response / (kicks * h**0.5 + 1e-150) * (kicks > 0)).square().amax(-1) / 12
    return float(((error.abs() / scale).amax(-1) * span / h + split).mean(-1).max())


def _step(dynamics: Dynamics, points: Tensor, t0: float, t1: float) -> Tensor:
    if dynamics.discrete:
        return _kicked(*dynamics.transition(t0, points))
    half, (first, last) = (t1 - t0) / 2, dynamics.within(t0, t1)
    points = dynamics.flow(_kicked(points, dynamics.noise(first, points) * half), t0, t1)[0]
    return _kicked(points, dynamics.noise(last, points) * half)


def _kicked(points: Tensor, covariance: Tensor) -> Tensor:
    return points + (quick_factor(covariance) * torch.randn_like(points).unsqueeze(-2)).sum(-1)


def _observe(problem: Problem, t: float, points: Tensor) -> Tensor:
    assert problem.series is not None
    law, noise = problem.predict(t, points), problem.series.noise
    shape = (problem.systems, problem.copies, -1)
    if not isinstance(law, Tensor):
        return law.sample().reshape(shape).to(points.dtype)
    assert noise is not None
    mean = law.reshape(shape).to(points.dtype)
    return mean + (factor(noise[:, :1] if noise.stride(1) == 0 else noise) * torch.randn_like(mean).unsqueeze(-2)).sum(
        -1
    )
