"""From the engine's density of a passage time to its probabilities, and its average over random parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._report import Report
from torchmeso._transport.estimate import Solution
from torchmeso._transport.plan import Plan
from torchmeso._transport.step.flux import Curve, log_gap
from torchmeso._transport.step.lattice import Stencil
from torchmeso.laws._gaussian import fixed

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
NEGLIGIBLE = 1e-5  # a probability of passage after the end that no member need know the time of
_TINY = 1e-100  # stands for zero under a logarithm or a division
_REACH, _SPACING = 5.2, 0.4  # of the trapezoid rule in the standard normals of random parameters


class Incidence(NamedTuple):
    """The batch is flat."""

    curve: Curve
    scale: Tensor  # (B, 1, 1): added to the curve, so that it sums to the probability of passage
    survival: Tensor  # (B,): at the curve's last time
    misfit: Tensor
    report: Report
    plan: Plan
    settled: bool = False  # whether all that comes after the end is negligible or an exponential decay

    @classmethod
    def of(cls, curve: Curve, passed: Tensor, steady: bool, misfit: Tensor, report: Report, plan: Plan) -> "Incidence":
        """With the curve scaled to the probability `passed`. Only a `steady` system keeps up a decay."""
        found = cls(curve, 0 * passed[:, None, None], 1 - passed, misfit, report, plan)
        scale = (passed.clamp(min=_TINY) / found.pieces().sum((1, 2)).clamp(min=_TINY)).log()
        found = found._replace(scale=scale[:, None, None])
        with torch.no_grad():
            tail = (found.last / curve.decay).nan_to_num(0.0).clamp(min=0).sum(-1)
            rising = ((curve.decay <= 0) & (found.last * found.end > _TINY)).any(-1)
            decayed = ((tail - found.survival).abs() < 0.005 * found.survival) | ((tail < NEGLIGIBLE / 10) & ~rising)
            return found._replace(settled=not anywhere(~((found.survival < NEGLIGIBLE) | (decayed & steady))))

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
        t = (low.unsqueeze(-1) + half * (1 + low.new_tensor(_NODES))).clamp(min=_TINY * self.end)
        density = _exp(self.log_density(t.flatten(1))).unflatten(1, t.shape[1:])
        return ((half * low.new_tensor(_WEIGHTS) * t**power).unsqueeze(-2) @ density).squeeze(-2)

    def pieces(self, power: int = 0) -> Tensor:
        return self.integral(self.edges[None, :-1], self.edges[None, 1:], power)

    @property
    def last(self) -> Tensor:
        """`(B, k)`: the density at the end."""
        return _exp(self.log_density(self.end.reshape(1, 1))[:, 0])

    @property
    def rate(self) -> Tensor:
        """`(B, k)`: of the exponential tail, which can hold no more than what has survived."""
        return torch.maximum(self.curve.decay, (self.last.sum(-1) / self.survival.clamp(min=_TINY))[:, None])

    @property
    def tail(self) -> Tensor:
        """`(B, k)`: the probability of passage after the end."""
        return self.last / self.rate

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


def _exp(log_density: Tensor) -> Tensor:
    """Never zero, so that its logarithm and its ratios have gradients."""
    return log_density.clamp(min=-600).exp()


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
    flux = _exp(run.curve.log_density(run.curve.times[None])).unflatten(0, (-1, len(z)))
    weight, half = level.softmax(0), level.masked_fill((z / _SPACING).round().sum(-1) % 2 == 1, -math.inf).softmax(0)
    curve, coarser = (Curve.through(run.curve.times.tolist(), flux.movedim(1, -1) @ w) for w in (weight, half))
    error = solution.error.reshape(-1, len(z)) @ weight + log_gap(curve, coarser).clamp(max=1.0) ** 2
    return weight @ run.values.unflatten(0, (-1, len(z))), curve, error
