"""Recognising a linear Gaussian model from its functions' values, and reading off its matrices."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._gaussian.factor import diagonal, gram, identity, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear.kalman import Affine, KalmanPass, LinearModel
from torchmeso._linear.transitions import transitions
from torchmeso._transport.carried.steps import first_state, internal
from torchmeso._transport.problem import Problem, Unsuited

_SLACK = 32.0  # in eps of the terms that make a value: what rounding may leave of a straight line
_WIDE = 16.0  # slopes are read over this many times the state's size, so that rounding does not harm them
_MOST_KERNELS = 256  # of a start: the recursion keeps them all, where the engine would merge them
_REACHES = (0.3, 1.0, 1.5, 2.0, 3.0, 4.0)  # in deviations, of the points that test a line

# From a time and points (B, n, d) to a mean (B, n, k), and its noise (B, n, k, k) or (k, k).
Function = Callable[[float, Tensor], tuple[Tensor, Tensor]]


def read(problem: Problem) -> LinearModel:
    """The matrices, if every system's functions are affine on a set of probes. `confirm` must follow the filter."""
    dynamics, gaps = problem.dynamics, [gap for gap in problem.gaps if gap[1] > gap[0]]
    if dynamics.jumps is not None or problem.walled or (gaps and not (dynamics.discrete or problem.steady_system)):
        raise Unsuited
    start = _start(problem)
    mean, covariance = (part.unsqueeze(1) for part in start.detach().moments())
    spread = diagonal(covariance).sqrt()
    with torch.no_grad():  # most models fail here, cheaply
        near = mean + _pattern(mean) * torch.where(spread > 0, spread, 0.1 * mean.abs())
        if gaps:
            _read(dynamics.coefficients, [gaps[0][0]], near, problem)
        _read(observer(problem), problem.times[:1], near, problem)
    size = _WIDE * (spread + mean.abs())
    wide = mean + _pattern(mean) * torch.where(size > 0, size, size.amax(-1, keepdim=True).clamp(min=1.0))
    system = _read(dynamics.coefficients, _move_times(problem), wide, problem)
    observation = _read(observer(problem), _observe_times(problem), wide, problem)
    transition = transitions(problem, system, [end - begin for begin, end in gaps])
    return LinearModel(start, system, _repeat(transition, len(gaps)), _repeat(observation, len(problem.times)))


def _start(problem: Problem) -> Kernels:
    if problem.start.gaussian is None and not problem.start.smooth:
        raise Unsuited
    state = first_state(problem)
    kernels = state.moved.kernels
    if kernels.size > _MOST_KERNELS:
        raise Unsuited
    if not state.latent:
        return kernels
    none = kernels.mean.new_zeros(problem.dynamics.size, problem.dynamics.size)
    matrix, offset, _ = _read(
        lambda _, z: (internal(problem, z), none), [0.0], kernels.mean + _pattern(kernels.mean), problem
    )
    return Kernels(kernels.log_weight, offset.transpose(0, 1), gram(matrix).transpose(0, 1))


def for_each_series(model: LinearModel, problem: Problem) -> LinearModel:
    """With a batch axis that is one for all series, or else one for each; and with the series' own noise."""
    assert problem.series is not None
    noise, count = problem.series.noise, problem.systems * problem.copies

    def each(part: Tensor, axis: int) -> Tensor:
        return part if part.shape[axis] in (1, count) else part.repeat_interleave(problem.copies, axis)

    start = Kernels(*(each(part, 0) for part in model.start))
    parts = [Affine(*(each(part, 1) for part in own)) for own in model[1:]]
    if noise is not None:
        noise = noise[:, 0] if problem.systems == 1 and noise.stride(1) == 0 else noise.flatten(0, 1)
        parts[-1] = parts[-1]._replace(noise=noise.expand(len(problem.times), -1, -1, -1))
    return LinearModel(start, *parts)


@torch.no_grad()
def confirm(problem: Problem, model: LinearModel, run: KalmanPass) -> None:
    """Require finite results, and the functions to be the same affine ones around the filter's kernels."""
    if anywhere(~run.increments.isfinite()):  # the general filter will name the cause
        raise Unsuited

    def around(kernels: Kernels) -> Tensor:  # (T, B, n, d)
        return _probes(kernels).unflatten(0, (problem.systems, -1)).movedim(2, 0).flatten(2, 3)

    centre = model.start.mean.abs().amax(1, keepdim=True)
    first = _probes(model.start).repeat(1, problem.copies, 1).unsqueeze(0)
    before = torch.cat([first, around(run.filtered)])[int(problem.t0 == problem.times[0]) : -1]
    for function, times, affine, points in (
        (problem.dynamics.coefficients, _move_times(problem), model.system, before),
        (observer(problem), _observe_times(problem), model.observation, around(run.predicted)),
    ):
        if len(points):
            points = points.transpose(0, 1).flatten(1, 2).unsqueeze(0) if len(times) == 1 else points
            values, noise = _evaluate(function, times, points.unbind())
            _require_fit(Affine(*(part[: len(times)] for part in affine)), points, centre, values, noise, problem)


def _move_times(problem: Problem) -> list[float]:
    times = [begin for begin, end in problem.gaps if end > begin]
    return [problem.t0] if not times or problem.steady_system else times


def _observe_times(problem: Problem) -> list[float]:
    return problem.times[:1] if problem.steady_weighing else problem.times


def observer(problem: Problem) -> Function:
    """`observe` as a mean and its noise. It raises `Unsuited` for a law that is not Gaussian."""

    def observe(t: float, points: Tensor) -> tuple[Tensor, Tensor]:
        law = problem.predict(t, points)
        if isinstance(law, Tensor):
            return law.to(points.dtype).unflatten(0, points.shape[:2]), points.new_zeros(law.shape[1], law.shape[1])
        while isinstance(law, Independent):
            law = law.base_dist
        if not isinstance(law, Normal | MultivariateNormal):
            raise Unsuited
        shape = (*points.shape[:2], -1)
        noise = torch.diag_embed(law.variance.reshape(shape)) if isinstance(law, Normal) else law.covariance_matrix
        return law.loc.reshape(shape).to(points.dtype), noise.reshape(*shape, noise.shape[-1]).to(points.dtype)

    return observe


def _pattern(like: Tensor) -> Tensor:
    """Two points on each axis and the centre, which give the line, and some in general position, which test it."""
    axes = identity(like.shape[-1], like)
    return torch.cat([axes, -axes, 0 * axes[:1], _scattered(like)])


def _scattered(like: Tensor) -> Tensor:
    phase = torch.arange(1, len(_REACHES) * like.shape[-1] + 1, dtype=like.dtype, device=like.device).square()
    return like.new_tensor(_REACHES).unsqueeze(-1) * phase.reshape(len(_REACHES), -1).sin()


def _probes(kernels: Kernels) -> Tensor:
    """Points `(..., n, d)` around kernels."""
    pattern = _scattered(kernels.mean)
    return (kernels.mean.unsqueeze(-2) + pattern @ quick_factor(kernels.covariance).mT).flatten(-3, -2)


def _evaluate(function: Function, times: list[float], points: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """Values `(T, B, n, k)` and noise `(T, B or 1, n or 1, k, k)`."""
    try:
        values, noise = zip(*(function(t, rows) for t, rows in zip(times, points, strict=True)), strict=True)
    except ValueError as error:  # a model need not be defined at a probe; the general filter meets a real fault again
        raise Unsuited from error
    stacked = torch.stack(torch.broadcast_tensors(*noise))
    return torch.stack(values), stacked[:, None, None] if stacked.ndim == 3 else stacked


def _read(function: Function, times: list[float], points: Tensor, problem: Problem) -> Affine:
    points, dim = points.to(problem.dynamics.dtype).to(points.dtype), points.shape[-1]  # as the functions will see them
    values, noise = _evaluate(function, times, (points,) * len(times))
    length = diagonal(points[:, :dim] - points[:, dim : 2 * dim]).unsqueeze(-2)
    matrix = (values[:, :, :dim] - values[:, :, dim : 2 * dim]).mT / torch.where(length > 0, length, 1.0)
    offset = values[:, :, 2 * dim] - (matrix * points[:, 2 * dim, None]).sum(-1)
    affine = Affine(matrix, offset, noise[:, :, 0].expand(-1, len(points), -1, -1))
    _require_fit(affine, points, points[:, 2 * dim, None], values, noise, problem)
    return affine


def _require_fit(
    affine: Affine, points: Tensor, centre: Tensor, values: Tensor, noise: Tensor, problem: Problem
) -> None:
    """Each point is judged by its own size, or the far ones of a wide prior would excuse a bend at the others."""
    slack = _SLACK * torch.finfo(problem.dynamics.dtype).eps
    rest = values - points @ affine.matrix.mT - affine.offset.unsqueeze(-2)
    drift = noise - affine.noise.unsqueeze(2)
    with torch.no_grad():
        size = (points.abs() + centre.abs()) @ affine.matrix.abs().mT + affine.offset.abs().unsqueeze(-2)
        size = size * (_WIDE**2 if problem.dynamics.dtype == torch.float64 else _WIDE)
        deviation = diagonal(affine.noise).sqrt()[:, :, None, :, None]
        if anywhere(~(rest.abs() <= slack * size)) or anywhere(~(drift.abs() <= slack * deviation * deviation.mT)):
            raise Unsuited
    if not (_stays_zero(rest, values, slack) and _stays_zero(drift, noise, slack)):
        raise Unsuited


def _stays_zero(rest: Tensor, values: Tensor, slack: float) -> bool:
    """Whether a vanishing residual has no gradient either. x + b x³ is a line at b = 0, but its slope in b is not."""
    if not values.requires_grad or values.shape[2] == 1 or vmapped():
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
