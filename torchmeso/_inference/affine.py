"""Recognising a linear Gaussian model from its functions' values, and reading off its matrices."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.problem import Problem, Unsuited, probing

_SLACK = 32.0  # in eps of the terms that make a value: what rounding may leave of a straight line
_WIDE = 16.0  # slopes are read over this many times the state's size, so that rounding does not harm them
_MOST_KERNELS = 256
_EXACT_START = 1e-18  # relative misfit below which the initial law counts as its kernels

Function = Callable[[float, Tensor], tuple[Tensor, Tensor]]  # points (n, d) to a mean (n, k) and its noise (..., k, k)


class Affine(NamedTuple):
    """x ↦ N(matrix x + offset, noise), with a leading axis of times."""

    matrix: Tensor  # (T, k, d)
    offset: Tensor  # (T, k)
    noise: Tensor  # (T, k, k)


class LinearModel(NamedTuple):
    start: Kernels
    system: Affine  # as read: a Map's step, or a drift and its noise per unit of time
    transition: Affine  # over each gap that is not empty
    observation: Affine


def read(problem: Problem) -> LinearModel:
    """The model's matrices, if its functions are affine on a set of probes. `confirm` must follow the filter."""
    dynamics, gaps = problem.dynamics, [gap for gap in problem.gaps if gap[1] > gap[0]]
    gaussian = problem.initial.gaussian
    if gaussian is not None and gaussian.size > _MOST_KERNELS:
        raise Unsuited
    start, _, misfit = problem.start(math.inf, observed=False)
    if misfit > _EXACT_START:
        raise Unsuited
    mean, covariance = start.detach().moments()
    spread = covariance.diagonal().sqrt()
    near = mean + _pattern(mean) * torch.where(spread > 0, spread, 0.1 * mean.abs())
    with probing():
        _require_affine(_observer(problem), problem.times[0], near, problem)
        if gaps:
            _require_affine(_mover(problem), gaps[0][0], near, problem)
            if not (dynamics.discrete or problem.steady_system):
                raise Unsuited
        size = _WIDE * (spread + mean.abs())
        wide = mean + _pattern(mean) * torch.where(size > 0, size, size.max().clamp(min=1.0))
        system = _read(_mover(problem), _move_times(problem), wide, problem)
        observation = _read(_observer(problem), _observe_times(problem), wide, problem)
    transition = system if dynamics.discrete else _integrate(system, [end - begin for begin, end in gaps])
    return LinearModel(start, system, _repeat(transition, len(gaps)), _repeat(observation, len(problem.times)))


def confirm(problem: Problem, model: LinearModel, predicted: Kernels, filtered: Kernels) -> None:
    """Require the functions to be the same affine ones around the filter's `(T, K, ...)` kernels."""
    skipped = int(problem.t0 == problem.times[0])
    with torch.no_grad():
        before = torch.cat([_probes(model.start).unsqueeze(0), _probes(filtered)])[skipped:-1]
        with probing():
            for function, times, affine, points in (
                (_mover(problem), _move_times(problem), model.system, before),
                (_observer(problem), _observe_times(problem), model.observation, _probes(predicted)),
            ):
                if len(points):
                    points = points.flatten(0, 1).unsqueeze(0) if len(times) == 1 else points
                    values, noise = _evaluate(function, times, points.unbind())
                    _require_fit(Affine(*(part[: len(times)] for part in affine)), points, values, noise, problem)


def _move_times(problem: Problem) -> list[float]:
    times = [begin for begin, end in problem.gaps if end > begin]
    return [problem.t0] if not times or problem.steady_system else times


def _observe_times(problem: Problem) -> list[float]:
    return problem.times[:1] if problem.steady_observation else problem.times


def _mover(problem: Problem) -> Function:
    dynamics = problem.dynamics
    return dynamics.transition if dynamics.discrete else lambda t, x: (dynamics.drift(t, x), dynamics.noise(t, x))


def _observer(problem: Problem) -> Function:
    def observe(t: float, points: Tensor) -> tuple[Tensor, Tensor]:
        law = problem.predict(t, points)
        if isinstance(law, Tensor):
            assert problem.noise is not None
            return law.to(points.dtype), problem.noise
        while isinstance(law, Independent):
            law = law.base_dist
        if not isinstance(law, Normal | MultivariateNormal):
            raise Unsuited
        shape = (len(points), -1)
        noise = torch.diag_embed(law.variance.reshape(shape)) if isinstance(law, Normal) else law.covariance_matrix
        return law.loc.reshape(shape).to(points.dtype), noise.to(points.dtype)

    return observe


@functools.lru_cache(maxsize=16)
def _pattern_of(dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        axes = torch.eye(dim, dtype=dtype, device=device)
        phase = torch.arange(1, 6 * dim + 1, dtype=dtype, device=device).square().reshape(6, dim)
        reach = torch.tensor([0.3, 1.0, 1.5, 2.0, 3.0, 4.0], dtype=dtype, device=device)
        return torch.cat([axes, -axes, reach.unsqueeze(-1) * phase.sin()])


def _pattern(like: Tensor) -> Tensor:
    """Two points on each axis, which give the slopes, and six in general position, which test them."""
    return _pattern_of(like.shape[-1], like.dtype, like.device)


def _probes(kernels: Kernels) -> Tensor:
    """`(..., K × 6, d)` points around kernels."""
    pattern = _pattern(kernels.mean)[-6:]
    return (kernels.mean.unsqueeze(-2) + pattern @ quick_factor(kernels.covariance).mT).flatten(-3, -2)


def _evaluate(function: Function, times: list[float], points: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """Values `(T, n, k)` and noise `(T, n or 1, k, k)`."""
    values, noise = zip(*(function(t, rows) for t, rows in zip(times, points, strict=True)), strict=True)
    stacked = torch.stack(torch.broadcast_tensors(*noise))
    return torch.stack(values), stacked.unsqueeze(1) if stacked.ndim == 3 else stacked


def _require_affine(function: Function, t: float, points: Tensor, problem: Problem) -> None:
    with torch.no_grad():
        _read(function, [t], points, problem)


def _read(function: Function, times: list[float], points: Tensor, problem: Problem) -> Affine:
    points, dim = points.to(problem.dynamics.dtype).to(points.dtype), points.shape[-1]  # as the functions will see them
    values, noise = _evaluate(function, times, (points,) * len(times))
    length = (points[:dim] - points[dim : 2 * dim]).diagonal()
    matrix = (values[:, :dim] - values[:, dim : 2 * dim]).mT / torch.where(length > 0, length, 1.0)
    offset = values[:, : 2 * dim].mean(1) - matrix @ points[: 2 * dim].mean(0)
    affine = Affine(matrix, offset, noise[:, 0])
    _require_fit(affine, points, values, noise, problem)
    return affine


def _require_fit(affine: Affine, points: Tensor, values: Tensor, noise: Tensor, problem: Problem) -> None:
    slack = _SLACK * torch.finfo(problem.dynamics.dtype).eps
    rest = values - points @ affine.matrix.mT - affine.offset.unsqueeze(-2)
    drift = noise - affine.noise.unsqueeze(1)
    with torch.no_grad():
        size = _WIDE**2 * (
            points.abs().amax(-2, keepdim=True) @ affine.matrix.abs().mT + affine.offset.abs().unsqueeze(-2)
        )
        size = size if problem.dynamics.dtype == torch.float64 else size / _WIDE
        deviation = affine.noise.diagonal(dim1=-2, dim2=-1).sqrt()[:, None, :, None]
        if not ((rest.abs() <= slack * size).all() and (drift.abs() <= slack * deviation * deviation.mT).all()):
            raise Unsuited
    if _stays_zero(rest, values, slack) and _stays_zero(drift, noise, slack):
        return
    raise Unsuited


def _stays_zero(rest: Tensor, values: Tensor, slack: float) -> bool:
    """Whether a vanishing residual has no gradient either. x + b x³ is a line at b = 0, but its slope in b is not."""
    if not values.requires_grad or values.shape[1] == 1:
        return True
    leaves = _leaves(values)
    mix = 2 + torch.arange(rest.numel(), dtype=rest.dtype, device=rest.device).square().sin().reshape(rest.shape)
    slopes, scales = (
        torch.autograd.grad((part * mix).sum(), leaves, retain_graph=True, materialize_grads=True)
        for part in (rest, values * (1 + mix))
    )
    return all(slope.abs().max() <= slack**0.5 * scale.abs().max() for slope, scale in zip(slopes, scales, strict=True))


def _leaves(tensor: Tensor) -> list[Tensor]:
    """The tensors that gradients of `tensor` end in."""
    seen, waiting = {tensor.grad_fn}, [tensor.grad_fn]
    while waiting:
        node = waiting.pop()
        fresh = {parent for parent, _ in (node.next_functions if node else ()) if parent is not None} - seen
        seen |= fresh
        waiting.extend(fresh)
    return [node.variable for node in seen if node is not None and hasattr(node, "variable") and node.variable.numel()]


def _repeat(affine: Affine, count: int) -> Affine:
    return Affine(*(part.expand(count, *part.shape[1:]) if len(part) == 1 else part for part in affine))


def _integrate(rates: Affine, spans: list[float]) -> Affine:
    """A linear SDE's exact transitions, by Van Loan's exponential over a short time and then by doubling."""
    dim = rates.offset.shape[-1]
    lengths, which = rates.offset.new_tensor(spans or [0.0]).unique(return_inverse=True)
    drift = torch.nn.functional.pad(torch.cat([rates.matrix[0], rates.offset.mT], -1), (0, 0, 0, 1))  # on (x, 1)
    noise = torch.nn.functional.pad(rates.noise[0], (0, 1, 0, 1))
    unit = noise.detach().abs().max().clamp(min=torch.finfo(noise.dtype).tiny ** 0.25)
    rate = float(rates.matrix.detach().abs().sum(-1).max() * lengths[-1])
    doublings = max(0, math.ceil(math.log2(rate))) if rate > 0 else 0
    block = torch.cat([torch.cat([drift, noise / unit], -1), torch.cat([torch.zeros_like(drift), -drift.mT], -1)])
    matrix, right = torch.linalg.matrix_exp(block * (lengths / 2**doublings)[:, None, None])[:, : dim + 1].chunk(2, -1)
    noise = right @ matrix.mT * unit
    for _ in range(doublings):
        matrix, noise = matrix @ matrix, matrix @ noise @ matrix.mT + noise
    noise = (noise + noise.mT) / 2
    return Affine(matrix[which, :dim, :dim], matrix[which, :dim, dim], noise[which, :dim, :dim])
