"""Whole paths of the state given a series: filter forwards, and then sample backwards."""

import contextlib

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import log_terms, whiteners
from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference import known
from torchmeso._inference.cubature import Cubature
from torchmeso._inference.filtering import Filtered, Means
from torchmeso._linear import exact, kalman
from torchmeso._transport.carried import Kind, first_state, take
from torchmeso._transport.move import Moved
from torchmeso._transport.problem import Problem, Unsuited
from torchmeso._transport.smoothing import backward_step


def draw_paths(problem: Problem, means: Means, result: Filtered, count: int) -> Tensor:
    """`(E, T, count, d)` in the user's coordinates, by the way that gave the smoother's `result`."""
    drawn = _internal(problem.unshared if result.solution else problem, means, result, count)
    return problem.dynamics.fields.state(drawn[..., : problem.dynamics.dim])


def _internal(problem: Problem, means: Means, result: Filtered, count: int) -> Tensor:
    dtype, points = problem.dynamics.dtype, []
    if result.solution is not None:
        state, trail = first_state(problem), []
        for step in result.solution.routes[-1].steps:
            taken = take(problem, state, step)
            state = taken.state
            trail.append((step.kind, taken.trail))
        x = _drawn(state.moved.kernels, count)
        for kind, move in reversed(trail):
            points += [x] * (kind is Kind.OBSERVE)
            x = x if move is None else _earlier(*move, x, dtype)
        return torch.stack(points[::-1], 1)
    if means.may_be_exact(problem):
        with contextlib.suppress(Unsuited):
            return kalman.draw_paths(*exact.passed(problem), count)
    if known.is_known(problem):
        return known.paths(problem.unshared).unsqueeze(2).expand(-1, -1, count, -1)
    assert means.classic is not None
    _, rows, trails = Cubature(problem.unshared, means.classic).run()
    points.append(_drawn(rows[-1], count))
    for start, end in trails[:0:-1]:
        points.append(_earlier(start, end, points[-1], dtype))
    return torch.stack(points[::-1], 1)


def _drawn(kernels: Kernels, count: int) -> Tensor:
    index = kernels.log_weight.softmax(-1).multinomial(count, True)
    return _kicked(_at(kernels.mean, index), _at(kernels.covariance, index))


def _earlier(start: Kernels, moved: Moved, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Points at a move's start, given the points `(B, n, d)` at its end: first the kernel, and then the place in it."""
    end, (root, backward) = moved.kernels, backward_step(start, moved, dtype)
    ready, index = whiteners(end.log_weight, end.mean, root), x.new_zeros(x.shape[:2], dtype=torch.long)
    for some, rows in blocks(len(x), x.shape[1], end.size * end.dim):
        cumulative = log_terms(x[some, rows], *(part[some] for part in ready)).softmax(-1).cumsum(-1)
        index[some, rows] = (cumulative[..., :-1] < torch.rand_like(cumulative[..., :1])).sum(-1)
    shift = (_at(backward.gain, index) * (x - _at(end.mean, index)).unsqueeze(-2)).sum(-1)
    return _kicked(_at(start.mean, index) + shift, _at(backward.covariance, index))


def _at(table: Tensor, index: Tensor) -> Tensor:
    return table[torch.arange(len(table), device=index.device).unsqueeze(-1), index]


def _kicked(mean: Tensor, covariance: Tensor) -> Tensor:
    return mean + (quick_factor(covariance) * torch.randn_like(mean).unsqueeze(-2)).sum(-1)
