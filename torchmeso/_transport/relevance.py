"""Leaving out the coordinates that an output or a limit does not depend on, not even through the system."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._mixture.even import standard
from torchmeso._systems.definitions import SDE, Map
from torchmeso._systems.support import bounds_of
from torchmeso._transport.problem import Problem
from torchmeso.laws._base import Law

_SCALES, _PROBES = (0.1, 1.0, 10.0, 1e3), 8  # a coupling may set in only far from the start


@torch.no_grad()
def relevant(problem: Problem) -> tuple[int, ...] | None:
    """The coordinates that matter, or None if all may."""
    dynamics, centre, dim = problem.dynamics, problem.centre.detach(), problem.dynamics.dim
    extras = (getattr(dynamics.fields.system, name, None) for name in ("reflect", "angles", "jumps"))
    if problem.output is None or dim == 1 or any(extras):
        return None
    scales = centre.new_tensor(_SCALES).repeat_interleave(_PROBES).unsqueeze(-1)
    x = centre + scales * (1 + centre.abs()) * standard(len(scales), dynamics.size, centre)
    swapped = torch.eye(dim + 1, dynamics.size, dtype=torch.bool, device=x.device)
    swapped[dim] = False
    points = torch.where(swapped[:, None], x.roll(_PROBES + 1, 1)[:, None], x[:, None])  # (B, dim + 1, n, d)
    slack = 64 * torch.finfo(dynamics.dtype).eps

    def reads(values: Tensor) -> Tensor:  # (dim, columns)
        return ~values[:, :dim].isclose(values[:, dim:], slack, 0.0, equal_nan=True).all(2).all(0)

    kept, feeds = swapped[dim, :dim].clone(), swapped[:dim, :dim].clone()
    pairs = kept[:, None, None].clone()  # which coordinates each entry of the noise reads
    for t in problem.times[:1] if problem.steady_system and problem.steady_weighing else problem.looks:
        try:
            kept |= reads(problem.shown(t, points)).any(-1)
            step, noise = dynamics.coefficients(min(t, problem.times[-2:][0]) if dynamics.discrete else t, points)
        except (ValueError, AssertionError):  # a function need not be defined so far out
            return None
        feeds |= reads(step)[:, :dim]
        if noise.ndim > 2:
            pairs = pairs | reads(noise[..., :dim, :dim].flatten(-2)).unflatten(-1, (dim, dim))
        for _ in range(dim):
            kept |= (feeds & kept).any(-1) | (pairs & kept & kept[:, None]).any((1, 2))
        if kept.all():
            return None
    return tuple(kept.nonzero()[:, 0].tolist()) or None


def narrowed(noisy: NoisyProblem, kept: tuple[int, ...]) -> NoisyProblem:
    """The problem in the `kept` coordinates. Its functions see the others at a typical start."""
    system, law, index = copy.copy(noisy.system), noisy.initial.element(0), noisy.times.new_tensor(kept).long()
    rest = law.transform(law.zeros(1, law.dim)).detach()

    def part(function: Any, axes: int) -> Any:
        def pick(value: Tensor, first: int) -> Tensor:
            value = value[:1] if first and axes == 2 and value.stride(0) == 0 else value
            for axis in range(first, first + axes):
                value = value.index_select(axis, index.to(value.device))
            return value

        def call(t: Tensor, x: Tensor, *extra: Any) -> Tensor:
            value = function(t, rest.to(x).expand(len(x), -1).index_copy(1, index, x), *extra)
            return pick(value, value.ndim - 2 if axes == 2 else 1)

        return call if callable(function) else pick(function, 0)

    if isinstance(system, SDE):
        system.drift, system.diffusion = part(system.drift, 1), part(system.diffusion, 1)
    else:
        assert isinstance(system, Map)
        system.step, system.noise_covariance = part(system.step, 1), part(system.noise_covariance, 2)
    if system.support is not None:
        ends = (end.expand(law.size)[list(kept)] for end in bounds_of(system.support))
        system.support = constraints.interval(*ends)
    output: Callable[..., Tensor] = part(noisy.output, 0)
    return replace(noisy, system=system, initial=_Columns(noisy.initial, index), output=output)


class _Columns(Law):
    def __init__(self, law: Law, index: Tensor) -> None:
        self.law, self.index, self.event_shape = law, index, (len(index),)
        self.batch_shape, self.dtype, self.device, self.smooth = law.batch_shape, law.dtype, law.device, law.smooth
        # The standard normals of independent columns go with them.
        self.own = [i for i, column in enumerate(law.random) if column in index] if law.independent else range(law.dim)
        self.dim = len(self.own)

    def transform(self, z: Tensor) -> Tensor:
        whole = z.new_zeros(*z.shape[:-1], self.law.dim).index_copy(-1, self.index.new_tensor(self.own), z)
        return self.law.transform(whole).index_select(-1, self.index)

    def _take(self, index: Tensor) -> Law:
        return _Columns(self.law.select(index), self.index)

    @property
    def gaussian(self) -> Kernels | None:
        kernels = self.law.gaussian
        return kernels and kernels.marginal(self.index)
