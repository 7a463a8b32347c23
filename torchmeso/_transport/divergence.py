"""When kernels cannot be carried on, sampled paths tell whether the system diverges, and how much of it."""

from itertools import pairwise

import torch

from torchmeso._methods.base import divergence
from torchmeso._mixture.even import standard
from torchmeso._transport.problem import Problem, Runaway
from torchmeso._transport.sampled.stepping import Stepper
from torchmeso.errors import DivergenceError

_PATHS, _LEAST_PATHS, _STEPS = 2048, 64, 400
_BOUNDS = " (a state that must stay within bounds needs the system's `support`)"


@torch.no_grad()
def require_finite_paths(problem: Problem) -> None:
    """Raise if paths diverge. Steps that are too long for a stiff system do so too, but sooner when they are longer."""
    found = _sampled(problem, _STEPS)
    if found is not None and not problem.dynamics.discrete:
        again = _sampled(problem, 2 * _STEPS)
        same = again is not None and 0.75 < (again[0] - problem.t0) / (found[0] - problem.t0) < 1.33
        found = again if same else None
    if found is not None:
        raise divergence(found[1], found[2], _BOUNDS)


def _sampled(problem: Problem, steps: int) -> tuple[float, float, float] | None:
    """The mean time of divergence in the worst system, the last such time, and the share of its paths."""
    dynamics, like, count = problem.dynamics, problem.centre.detach(), max(_LEAST_PATHS, _PATHS // problem.systems)
    stepper = Stepper(problem, 0)
    start = x = stepper.start(standard(count, problem.start.dim, like).unsqueeze(0))
    times = [problem.t0 + problem.horizon * i / steps for i in range(steps + 1)]
    times = sorted({problem.t0, *problem.times}) if dynamics.discrete else times
    when = torch.zeros_like(x[..., 0])
    for t0, t1 in (piece for span in pairwise(times) for piece in dynamics.pieces(*span)):
        x = stepper.step(x, stepper.increment(t0, t1, count)).end
        when = when.masked_fill((when == 0) & ~x.isfinite().all(-1), t1 - problem.t0)
        x = torch.where((when > 0).unsqueeze(-1), start, x)  # the system's functions see finite rows only
    worst = when[(when > 0).sum(-1).argmax()]
    gone = worst[worst > 0] + problem.t0
    return (float(gone.mean()), float(gone.max()), len(gone) / count) if len(gone) else None


def runaway_error(runaway: Runaway, planned: bool = False) -> DivergenceError:
    """For a share that is too small for the paths to show, or that they were not asked about."""
    detail = " (or the system is too stiff for the plan's steps)" if planned else _BOUNDS
    return divergence(runaway.time, min(runaway.share, 1.0), detail)
