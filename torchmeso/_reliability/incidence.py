"""From the engine's density of a passage time to its probabilities, and its average over random parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._methods.noisy import NoisyProblem
from torchmeso._report import Report
from torchmeso._transport.flux import Curve, log_gap
from torchmeso._transport.lattice import Stencil
from torchmeso._transport.plan import Plan
from torchmeso._transport.planner import Solution
from torchmeso.laws._gaussian import fixed

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
NEGLIGIBLE = 1e-5  # a probability of passage after the end that no member need know the time of
_REACH, _SPACING = 5.2, 0.4  # of the trapezoid rule in the standard normals of random parameters


class Incidence(NamedTuple):
    """The batch is flat."""

    curve: Curve
    scale: Tensor  # (B, 1, 1): added to the curve, so that it sums to the probability of passage
    survival: Tensor  # (B,): at the curve's last time
    misfit: Tensor
    report: Report
    plan: Plan

    @property
    def end(self) -> Tensor:
        return self.curve.times[-1]

    @property
    def edges(self) -> Tensor:
        return torch.cat([0 * self.curve.times[:1], self.curve.times])

    def log_density(self, t: Tensor) -> Tensor:
        return self.curve.log_density(t) + self.scale

    def integral(self, low: Tensor, high: Tensor, power: int = 0) -> Tensor:
        """`(B, N, k)`: of t to the `power` times the density, within pieces of the curve, for times `(B or 1, N)`."""
        half = (high - low).unsqueeze(-1) / 2
        t = (low.unsqueeze(-1) + half * (1 + low.new_tensor(_NODES))).clamp(min=1e-100 * self.end)
        density = self.log_density(t.flatten(1)).clamp(min=-600).exp().unflatten(1, t.shape[1:])
        return ((half * low.new_tensor(_WEIGHTS) * t**power).unsqueeze(-2) @ density).squeeze(-2)

    def pieces(self, power: int = 0) -> Tensor:
        return self.integral(self.edges[None, :-1], self.edges[None, 1:], power)

    @property
    def rate(self) -> Tensor:
        """`(B, k)`: of the exponential tail, which can hold no more than what has survived."""
        last = self.log_density(self.end.reshape(1, 1))[:, 0].clamp(min=-600).exp()
        return torch.maximum(self.curve.decay, last.sum(-1, keepdim=True) / self.survival.clamp(min=1e-100)[:, None])

    @property
    def tail(self) -> Tensor:
        """`(B, k)`: the probability of passage after the end."""
        return self.log_density(self.end.reshape(1, 1))[:, 0].clamp(min=-600).exp() / self.rate

    def around(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities `(B, N, k)` of passage by times `(B or 1, N)`, and `(B, N)` of none."""
        inside, pieces = torch.minimum(t.clamp(min=0), self.end), self.pieces()
        piece = (torch.searchsorted(self.edges, inside.detach().contiguous()) - 1).clamp(0, pieces.shape[1] - 1)
        index, part = piece.unsqueeze(-1), self.integral(self.edges[piece], inside)
        decay = self.rate.unsqueeze(1) * (t - self.end).clamp(min=0).unsqueeze(-1)
        tail = self.tail.unsqueeze(1)
        before = (pieces.cumsum(1) - pieces).take_along_dim(index, 1) + part - tail * (-decay).expm1()
        # Sums of what is still to come keep their relative accuracy where little has survived.
        after = (pieces.flip(1).cumsum(1).flip(1).take_along_dim(index, 1) - part).clamp(min=0) + tail * (-decay).exp()
        return before, after.sum(-1) + self.never.unsqueeze(-1)

    @property
    def never(self) -> Tensor:
        """`(B,)`: what has survived beyond the tail; nothing, if that is within the error."""
        rest = self.survival - self.tail.sum(-1)
        return rest * (rest > NEGLIGIBLE / 10 + 0.01 * self.survival)


def quadrature_nodes(dim: int, like: Tensor) -> Tensor:
    return Stencil.within([_REACH / _SPACING] * dim, like).offsets * _SPACING


def at_nodes(noisy: NoisyProblem, z: Tensor) -> NoisyProblem:
    """Random parameters never change, so each of their values is a system of its own, along a last batch axis."""
    law, batch = noisy.params, noisy.initial.batch_shape
    assert law is not None
    theta = law.transform(z.reshape(len(z), *[1] * len(batch), -1)).movedim(0, -2)
    params = fixed(theta, 1).replaced(layout=law.layout, dtype=law.dtype)
    return replace(
        noisy, params=params, initial=noisy.initial.select(noisy.initial.indices()[..., None].expand(*batch, len(z)))
    )


def averaged(solution: Solution, z: Tensor) -> tuple[Tensor, Curve, Tensor]:
    """The probabilities and the curve over all nodes; and the error, with the rule's own, from every other node."""
    run, level = solution.run, -z.square().sum(-1) / 2
    assert run.values is not None
    flux = run.curve.log_density(run.curve.times[None]).clamp(min=-600).exp().unflatten(0, (-1, len(z)))
    weight, half = level.softmax(0), level.masked_fill((z / _SPACING).round().sum(-1) % 2 == 1, -math.inf).softmax(0)
    curve, coarser = (Curve.through(run.curve.times.tolist(), flux.movedim(1, -1) @ w) for w in (weight, half))
    error = solution.error.reshape(-1, len(z)) @ weight + log_gap(curve, coarser).clamp(max=1.0) ** 2
    return weight @ run.values.unflatten(0, (-1, len(z))), curve, error
