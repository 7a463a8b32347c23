"""Drawing whole series from a state-space model."""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import factor, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.legs import breakpoints
from torchmeso._inference.problem import Problem
from torchmeso._inference.survey import survey
from torchmeso._methods.base import divergence
from torchmeso._systems.dynamics import Dynamics, count_steps

_STEP_ERROR = 0.005  # in deviations, over a gap
_LEAST_NOISY_STEPS = 16  # in a gap, if the noise depends on the state: Gaussian kicks then have order one only
_MOST_STEPS = 2**13
_BETWEEN_SURVEYS = 32  # steps
_SURVEYED = 512  # paths


@torch.no_grad()
def simulate(problem: Problem, count: int) -> Tensor:
    """`count` series `(count, T, m)`, from the global random state."""
    dynamics, like = problem.dynamics, problem.y
    state = problem.initial.transform(_normal(like, count, problem.initial.dim)).to(like)
    state = state if dynamics.fields.chart is None else dynamics.fields.chart.coordinates(state)
    points = torch.cat([state, _normal(like, count, dynamics.size - dynamics.dim)], -1)
    rows, step = [], problem.dt or math.inf
    for t, end in problem.gaps:
        span = end - t
        for stop in [*(jump for jump in breakpoints(dynamics) if t < jump < end), end]:
            while t < stop:
                steps = _count(problem, points, t, stop, span, 1.3 * step)
                step, begin = (stop - t) / steps, t
                for i in range(1, min(steps, _BETWEEN_SURVEYS) + 1):
                    later = stop if i == steps else begin + i * step
                    points, t = _step(dynamics, points, t, later), later
                broken = ~points.isfinite().all(-1)
                if broken.any():
                    raise divergence(t, float(broken.sum()) / count)
        rows.append(_observe(problem, end, points))
    return torch.stack(rows, -2)


def _normal(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def _count(problem: Problem, points: Tensor, t: float, stop: float, span: float, guess: float) -> int:
    dynamics = problem.dynamics
    if dynamics.discrete:
        return 1
    varying = dynamics.noise(t, points[:1].expand(2, -1)).ndim > 2
    count = count_steps(stop - t, min(guess, problem.dt or span, span / _LEAST_NOISY_STEPS if varying else span))
    some = points[:_SURVEYED]
    cloud = Kernels(some.new_zeros(len(some)), some, some.new_zeros(*some.shape, some.shape[-1]))
    while count < _MOST_STEPS and survey(dynamics, cloud, t, (stop - t) / count, span).step_error > _STEP_ERROR:
        count *= 2
    return count


def _step(dynamics: Dynamics, points: Tensor, t0: float, t1: float) -> Tensor:
    if dynamics.discrete:
        return _kicked(*dynamics.transition(t0, points))
    half = (t1 - t0) / 2
    inset = 1e-6 * half * bool(breakpoints(dynamics))
    points = dynamics.flow(_kicked(points, dynamics.noise(t0, points) * half), t0 + inset, t1 - inset)[0]
    return _kicked(points, dynamics.noise(t1, points) * half)


def _kicked(points: Tensor, covariance: Tensor) -> Tensor:
    return points + (quick_factor(covariance) * torch.randn_like(points).unsqueeze(-2)).sum(-1)


def _observe(problem: Problem, t: float, points: Tensor) -> Tensor:
    law = problem.predict(t, points)
    if not isinstance(law, Tensor):
        return law.sample().reshape(len(points), -1).to(points.dtype)
    assert problem.noise is not None
    return law + _normal(points, *law.shape) @ factor(problem.noise).mT
