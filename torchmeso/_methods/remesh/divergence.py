"""When kernels cannot be carried on, sampled paths tell whether the system diverges, and how much of it."""

import math
from itertools import pairwise

import torch

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import divergence
from torchmeso._methods.remesh.march import Runaway
from torchmeso._systems.dynamics import Dynamics
from torchmeso.errors import DivergenceError

_PATHS = 2048
_LEAST_STEPS, _MOST_STEPS = 400, 4000
_HINT = " (a state that must stay within bounds needs the system's `support`)"


@torch.no_grad()
def sampled_divergence(dynamics: Dynamics, start: Kernels, times: list[float], step: float) -> DivergenceError | None:
    """The error to raise, if any of the paths diverges. `step` is one that has suited the system."""
    generator = torch.Generator(start.mean.device).manual_seed(0)

    def jolt(covariance: torch.Tensor) -> torch.Tensor:
        z = torch.randn(_PATHS, dynamics.size, 1, generator=generator, dtype=covariance.dtype, device=covariance.device)
        return (quick_factor(covariance) @ z).squeeze(-1)

    drawn = start.take(torch.multinomial(start.log_weight.softmax(0), _PATHS, replacement=True, generator=generator))
    x = drawn.mean + jolt(drawn.covariance)
    if not dynamics.discrete:
        span = times[-1] - times[0]
        count = min(max(_LEAST_STEPS, math.ceil(4 * span / (step or span))), _MOST_STEPS)
        times = [times[0] + span * i / count for i in range(count + 1)]
    gone = torch.zeros(_PATHS, dtype=torch.bool, device=x.device)
    counts = []
    for t0, t1 in pairwise(times):
        if dynamics.discrete:
            x, noise = dynamics.transition(t0, x)
        else:
            x, noise = dynamics.flow(x, t0, t1)[0], (t1 - t0) * dynamics.noise(t0, x)
        x = x + jolt(noise)
        gone |= ~x.isfinite().all(-1)
        x = torch.where(gone.unsqueeze(-1), drawn.mean, x)  # the system's functions see finite rows only
        counts.append(gone.sum())
    most, when = torch.stack(counts).max(0)
    return divergence(times[int(when) + 1], int(most) / _PATHS, _HINT) if most else None


def rare_divergence(runaway: Runaway) -> DivergenceError:
    """For a share that is too small for the paths to show."""
    return divergence(runaway.time, runaway.share, _HINT)
