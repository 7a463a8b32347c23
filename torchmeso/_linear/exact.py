"""The exact answers to a problem. Each raises `Unsuited` if the problem is not linear and Gaussian."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._linear import affine, kalman, smoother
from torchmeso._linear.covariance import SplitCovariance
from torchmeso._transport.carried.steps import show
from torchmeso._transport.problem import Problem, Series, Unsuited, Want
from torchmeso._transport.runs import displayed

_LOOKS = 16  # times between the wanted ones, at which a system must still be the same affine one


class NoDensity(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "y has no density: it holds an exact observation of something that the start, or earlier exact "
            "observations, have already fixed. Give the observation or the system some noise, or mark it with NaN."
        )


def confirmed_pass(
    problem: Problem, model: kalman.LinearModel, each: kalman.LinearModel, start: SplitCovariance | None = None
) -> kalman.KalmanPass:
    """Filter with the `model` as it was read, which `each` has for each series."""
    assert problem.series is not None
    y = problem.series.y.flatten(0, 1)
    run = kalman.kalman(each, pad(y, (0, 0, 0, len(problem.times) - y.shape[1]), value=math.nan), start)
    affine.confirm(problem, model, run)
    if not anywhere(run.fixed):
        return run
    # To see exactly what is fixed is impossible, or else has no finite density.
    if anywhere(run.fixed & run.agrees):
        raise NoDensity
    if anywhere(run.fixed != run.fixed[:, :1]):  # only some kernels of the start
        raise Unsuited
    return run._replace(increments=run.increments.masked_fill(run.fixed[:, :1], -math.inf))


def filtered(problem: Problem, aim: float) -> tuple[Tensor, Kernels | None, Callable[[int], Tensor]]:
    """The log-likelihoods, the kernels if they are wanted, and a function that draws paths."""
    model = affine.read(problem)
    each = affine.for_each_series(model, problem)
    run = confirmed_pass(problem, model, each)
    total, draw = run.increments.sum(-1), functools.partial(smoother.draw_paths, each, run)
    if problem.want is Want.LIKELIHOOD:
        return total, None, draw
    kernels = smoother.smooth(each, run) if problem.want is Want.SMOOTHED else run.filtered
    kernels = Kernels(*(part[:, problem.hidden :] for part in kernels))
    if problem.shows_state:
        return total, show(problem, problem.t0, kernels), draw
    rows = {problem.hidden + i: Kernels(*(part[:, i] for part in kernels)) for i in range(kernels.mean.shape[1])}
    return total, stack(list(displayed(problem, rows, aim).values()), 1), draw


def densities(problem: Problem) -> Kernels:
    """The state's law at each time, which is the filter's when nothing is seen."""
    if not problem.shows_state or problem.want is not Want.DENSITIES or not problem.horizon:
        raise Unsuited
    if problem.knots is None:
        shares = [] if problem.dynamics.discrete else [(i / _LOOKS) ** 2 for i in range(1, _LOOKS)]
        times = sorted({*problem.times, *(problem.t0 + share * problem.horizon for share in shares)})
        knots = None
    else:  # each gap in equal parts
        count, parts = len(problem.times) - 1, 1 if problem.dynamics.discrete else math.ceil(_LOOKS / problem.horizon)
        times = [i / parts for i in range(count * parts + 1)]
        knots = interpolate(problem.knots[..., 1:], len(times), mode="linear", align_corners=True)
        knots = torch.cat([knots[..., :1], knots], -1)
    y = problem.initial.zeros(problem.systems, 1, len(times), 1)
    unseen = Series(lambda t, x, *_: 0 * x[:, :1], y + math.nan, y[:, :, :1] + 1)
    kernels = filtered(replace(problem, times=times, series=unseen, knots=knots), 0.0)[1]
    assert kernels is not None
    place = {t: row for row, t in enumerate(times)}
    return Kernels(*(part[:, [place[t] for t in problem.times]] for part in kernels))
