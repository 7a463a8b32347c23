"""Whole paths of the state given a series, by sampling backwards through a filter's moves."""

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import log_terms, whiteners
from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.carried.smoothing import backward_step
from torchmeso._transport.carried.steps import Kind, first_state, take
from torchmeso._transport.estimate import Solution
from torchmeso._transport.problem import Problem
from torchmeso._transport.step.move import Moved

Trail = tuple[Kernels, Moved]  # one move's two ends


def paths_of_cells(problem: Problem, solution: Solution, count: int) -> Tensor:
    """The engine's run is repeated, since it keeps none of its moves."""
    problem = problem.unshared
    state = first_state(problem)
    gaps: list[list[Trail]] = [[]]
    for step in solution.routes[-1].steps:
        taken = take(problem, state, step)
        state = taken.state
        if taken.trail is not None:
            gaps[-1].append(taken.trail)
        if step.kind is Kind.OBSERVE:
            gaps.append([])
    return sample_backwards(state.moved.kernels, gaps[1:-1], problem.dynamics.dtype, count)


def sample_backwards(last: Kernels, gaps: list[list[Trail]], dtype: torch.dtype, count: int) -> Tensor:
    """`(E, T, count, size)`, from the filter's `last` kernels and its moves in each gap between two times."""
    index = last.log_weight.softmax(-1).multinomial(count, True)
    x = _kicked(_at(last.mean, index), _at(last.covariance, index))
    points = [x]
    for moves in reversed(gaps):
        for start, moved in reversed(moves):
            x = _earlier(start, moved, x, dtype)
        points.append(x)
    return torch.stack(points[::-1], 1)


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
