"""The one estimate of the error.

A run is laid out for an error ε, and all its errors are about proportional to ε. So the distance between two runs,
over the ratio of their ε less one, estimates the error of the finer. What both runs share is added to that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.factor import diagonal
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.problem import Problem, Want
from torchmeso._transport.runs import Route, Run, passage_scale
from torchmeso._transport.step.flux import log_gap
from torchmeso._transport.step.probes import l1_distance

UNREACHED = 1e-3  # so little probability beside a wall does not slow the convergence
_FAR_OUT = 57.0  # nats: past 1e-25 the Gaussian tails of short spans decide, and two levels may share their error
_SUBSAMPLE = 8  # series that stand for a batch
_COMPARED_TIMES = 16


class Solution(NamedTuple):
    run: Run
    error: Tensor  # (E,)
    routes: tuple[Route, Route]  # of the run that checked it, and its own
    ratio: float  # of their errors


def shortfall(problem: Problem, run: Run) -> Tensor:
    """`(E,)`: by how many nats the tails stop short of where the answer lies."""
    level, surprise = run.route.level, run.surprise
    if problem.want is Want.PASSAGE and run.values is not None:
        surprise = -passage_scale(run.values)[:, 0].log() + 5 * problem.timed
    return surprise - level.reach(problem.dynamics.size)


@torch.no_grad()
def estimate(problem: Problem, coarse: Run, fine: Run, ratio: float) -> Tensor:
    """The finer run's error, `(E,)`: in L1, in nats for a series, or relative for a passage."""
    unseen = fine.unseen + 2 * fine.lost
    if problem.series is not None:
        assert fine.values is not None and coarse.values is not None
        difference = (fine.values - coarse.values).nan_to_num(0.0, 1.0, 1.0)
        gap = torch.maximum(difference.sum(-1).abs(), difference.norm(dim=-1))  # the terms may cancel by chance
        if fine.kernels is not None and coarse.kernels is not None:
            gap = torch.maximum(gap, _moment_gap(fine.kernels, coarse.kernels))
        beyond = 0.1 * shortfall(problem, fine).clamp(min=0) + tail_error(fine)
        return torch.hypot(gap / abs(ratio - 1), unseen + beyond)
    if fine.values is not None and coarse.values is not None:
        scale = passage_scale(fine.values)
        gap = ((fine.values - coarse.values).abs() / scale).amax(-1)
        if fine.curve is not None:
            shared = 2 * coarse.route.lattice.span if skewed_at_a_wall(problem) and coarse.route.lattice else 0.0
            gap = torch.maximum(gap, log_gap(fine.curve, coarse.curve, shared))
        order = 0.75 if problem.dynamics.size == 1 else 0.5  # a wall is a jump in the density unless noise crosses it
        return torch.hypot(gap / (ratio**order - 1), fine.unseen + fine.lost / scale[:, 0] + wall_bias(problem, fine))
    assert fine.kernels is not None and coarse.kernels is not None
    gap = density_gap(fine.kernels, coarse.kernels)
    # Runs that are far apart are not yet converging, and their distance is the best guess.
    return torch.hypot(gap / (1 + (ratio - 2) / (1 + (4 * gap).square())), unseen).clamp(max=2.0)


def skewed_at_a_wall(problem: Problem) -> bool:
    """Noise that depends on the state skews a span, which a wall's cut ignores: the error is first order in the span.

    The density of a passage time in one state has spans so short that other errors lead.
    """
    short = problem.timed and problem.dynamics.size == 1
    return problem.want is Want.PASSAGE and problem.dynamics.fields.constant_noise is None and not short


def wall_bias(problem: Problem, run: Run) -> Tensor:
    """Gaussians in place of a density that ends at a wall spill over it, which moves it by a hundredth of their width.

    That width falls like the fifth root of the level, too slowly for two runs to show. A rarer passage feels it more.
    """
    if problem.want is not Want.PASSAGE or run.values is None or problem.dynamics.discrete:
        return 0 * run.lost
    if run.route.lattice is not None:  # the same holds for the bridge where the noise vanishes, which it does not know
        return 0 * run.lost + 1e-3 * (problem.rooted and run.beside > UNREACHED)
    rarity = (-2 * passage_scale(run.values)[:, 0].clamp(0.01, 1.0).log()).sqrt()
    return 0.004 * run.error**0.2 * (1 + rarity) * (run.values[:, -1] > 0)


def tail_error(run: Run) -> Tensor:
    """In nats: a thousandth of how much too far out the observations lie."""
    return 1e-3 * (run.surprise - _FAR_OUT).clamp(min=0)


def density_gap(first: Kernels, second: Kernels) -> Tensor:
    """`(E,)`: the worst L1 distance over the times; of many, over a selection that is denser early."""
    count, elements = first.mean.shape[1], len(first.mean)
    rows = sorted({round((count - 1) * (i / (_COMPARED_TIMES - 1)) ** 1.5) for i in range(_COMPARED_TIMES)})
    first, second = (Kernels(*(part[:, rows].flatten(0, 1) for part in k)) for k in (first.detach(), second.detach()))
    return l1_distance(first, second).reshape(elements, -1).amax(-1)


def _moment_gap(first: Kernels, second: Kernels) -> Tensor:
    """A shift of a mean or a deviation by one deviation counts as one nat."""
    (mean, spread), (other, wider) = (
        (centre, diagonal(covariance).clamp(min=0).sqrt()) for centre, covariance in (first.moments(), second.moments())
    )
    scale = spread + wider + torch.finfo(mean.dtype).eps ** 0.25 * mean.abs()  # an exact observation has no spread
    return 2 * (((mean - other).abs() + (spread - wider).abs()) / scale).nan_to_num(0.0).flatten(1).amax(-1)


def subsample(problem: Problem, run: Run) -> tuple[Problem, Tensor | None]:
    """Of many series that share a system, those with the least likely observations stand for all in a second run."""
    many = problem.want is Want.LIKELIHOOD and problem.copies > 2 * _SUBSAMPLE
    if not many or run.route.lattice is None or vmapped():
        return problem, None
    assert run.values is not None
    index = run.values.detach().amin(-1).reshape(problem.systems, -1).topk(_SUBSAMPLE, largest=False).indices
    return problem.some_series(index), index


def compared(problem: Problem, index: Tensor | None, other: Run, run: Run, ratio: float) -> Tensor:
    """`estimate`, where the `other` run has only the series at `index`."""
    if index is None:
        return estimate(problem, other, run, ratio)
    copies = problem.copies
    flat = (index + copies * torch.arange(problem.systems, device=index.device).unsqueeze(-1)).flatten()
    own = {name: getattr(run, name)[flat] for name in ("values", "lost", "unseen", "surprise")}
    worst = estimate(problem, other, run._replace(**own), ratio).reshape(problem.systems, -1).amax(-1)
    return torch.maximum(worst.repeat_interleave(copies), estimate(problem, run, run, ratio))
