"""Integer points: the neighbours that a kernel is shared among, and the box that numbers them.

Both deposits read a Gaussian off a lattice. Its exponent is linear in the monomials of the points, so the shares of
all kernels are one matrix product.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.density import monomials

FAINTEST = -330.0  # the least exponent: products of two such numbers are not yet subnormal, which would be slow
TINY = math.exp(FAINTEST)
MOST_BOX = 2**24  # points that a box may number


class Box(NamedTuple):
    """The integer points from `low` to `high`, numbered row by row."""

    low: tuple[int, ...]
    high: tuple[int, ...]

    @classmethod
    def around(cls, low: Tensor, high: Tensor) -> "Box":
        return cls(*(tuple(map(int, end)) for end in torch.stack([low.floor(), high.ceil()]).tolist()))

    @property
    def sides(self) -> list[int]:
        return [high - low + 1 for low, high in zip(*self, strict=True)]

    @property
    def volume(self) -> int:
        return math.prod(self.sides)

    def widened(self, margin: Sequence[int]) -> "Box":
        low, high = ([end + sign * m for end, m in zip(self[i], margin, strict=True)] for i, sign in enumerate((-1, 1)))
        return Box(tuple(low), tuple(high))

    def clamp(self, points: Tensor) -> Tensor:
        return points.clamp(*points.new_tensor(self))

    def steps(self, offsets: Tensor) -> Tensor:
        """By how much `offsets` `(..., r)` change a point's number."""
        return (offsets * self._strides(offsets)).sum(-1).long()

    def number(self, points: Tensor) -> Tensor:
        return self.steps(points - points.new_tensor(self.low))

    def point(self, number: Tensor, like: Tensor) -> Tensor:
        index = number.unsqueeze(-1) // self._strides(number) % number.new_tensor(self.sides)
        return index.to(like.dtype) + like.new_tensor(self.low)

    def _strides(self, like: Tensor) -> Tensor:
        sides = self.sides
        return like.new_tensor([math.prod(sides[i + 1 :]) for i in range(len(sides))])


class Folds(NamedTuple):
    """Along each axis: the points in one turn, or zero, and whether the lattice is mirrored at its origin."""

    turns: tuple[int, ...]
    mirrors: tuple[bool, ...]

    def wrapped(self, points: Tensor) -> Tensor:
        turns = points.new_tensor(self.turns)
        return points - turns * (points / turns.clamp(min=1) - 0.5).ceil()

    def folded(self, points: Tensor) -> Tensor:
        """The points that hold the cells of these."""
        points = self.wrapped(points)
        return torch.where(points.new_tensor(self.mirrors) > 0, points.abs(), points)

    def halves(self, points: Tensor) -> Tensor:
        """`(...,)`: the share of a point's cell that is inside the walls."""
        on_wall = (points == 0) | (2 * points == points.new_tensor(self.turns))
        return (1 - on_wall * points.new_tensor(self.mirrors) / 2).prod(-1)

    def around(self, box: Box) -> Box:
        """The box, with a whole turn where there is one."""
        low, high = (
            [sign * (n // 2) if n else end for end, n in zip(ends, self.turns, strict=True)]
            for ends, sign in zip(box, (-1, 1), strict=True)
        )
        return Box(tuple(low), tuple(high))


class Stencil(NamedTuple):
    offsets: Tensor  # (S, r)
    radius: tuple[int, ...]

    @classmethod
    def within(cls, semiaxes: Sequence[float], like: Tensor) -> "Stencil":
        """The integer points of an ellipsoid along the axes."""
        radius = tuple(int(length) for length in semiaxes)
        axes = [torch.arange(-r, r + 1, dtype=like.dtype, device=like.device) for r in radius]
        points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        return cls(points[(points / like.new_tensor(semiaxes)).square().sum(-1) <= 1], radius)


def ball_volume(semiaxes: Sequence[float]) -> float:
    return math.prod(semiaxes) * math.pi ** (len(semiaxes) / 2) / math.gamma(len(semiaxes) / 2 + 1)


def resolving_variance(ripple: float, rank: int) -> float:
    """The variance, in squared spacings, of Gaussians whose sum over the lattice ripples by this much."""
    return math.log(2 * rank / min(ripple, 0.1)) / (2 * math.pi**2)


def terms(points: Tensor) -> Tensor:
    """The monomials `(..., N, F)` of points `(..., N, r)`, up to degree two."""
    return monomials(points).mT
