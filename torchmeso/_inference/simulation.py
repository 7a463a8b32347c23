"""Drawing whole series from a state-space model."""

import torch
from torch import Tensor

from torchmeso._gaussian.factor import factor
from torchmeso._methods.base import divergence
from torchmeso._transport.problem import Problem
from torchmeso._transport.sampled.stepping import Stepper

_STEP_ERROR = 0.005  # in deviations, over a gap


@torch.no_grad()
def simulate(problem: Problem) -> Tensor:
    """A draw in place of each series, `(B, N, T, m)`, from the global random state."""
    seed = int(torch.randint(2**62, (), device=problem.centre.device))
    stepper = Stepper(problem, seed, shared=False)
    points, rows = stepper.start(stepper.random("normal", problem.copies, problem.start.dim)), []
    for begin, end in problem.gaps:
        for t, points in stepper.walk(points, [begin, end], end - begin, _STEP_ERROR):  # noqa: B020
            broken = ~points.isfinite().all(-1)
            if broken.any():
                raise divergence(t, float(broken.sum(-1).max()) / broken.shape[-1])
        rows.append(_observe(problem, end, stepper.inner(points)))
    return torch.stack(rows, -2)


def _observe(problem: Problem, t: float, points: Tensor) -> Tensor:
    assert problem.series is not None
    law, noise = problem.predict(t, points), problem.series.noise
    shape = (problem.systems, problem.copies, -1)
    if not isinstance(law, Tensor):
        return law.sample().reshape(shape).to(points.dtype)
    assert noise is not None
    mean = law.reshape(shape).to(points.dtype)
    root = factor(noise[:, :1] if noise.stride(1) == 0 else noise)  # once for the series that share it
    return mean + (root * torch.randn_like(mean).unsqueeze(-2)).sum(-1)
