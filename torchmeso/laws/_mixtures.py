"""Mixtures of laws that are not Gaussian."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso.laws._base import Law, wide
from torchmeso.laws._gaussian_mixture import gaussian_mixture
from torchmeso.laws._support import Bounds, clamp_inside
from torchmeso.points._special import REACH

_TABLE = 1025  # quantiles of each component: close enough for two Newton steps to reach rounding
_SLOPE_STEP = 1e-4  # in z: a central difference is then good to 1e-8, and Newton's method needs less
_LONGEST_STEP = 0.1  # in z: the table is finer, so a longer step comes from a slope that rounding has spoilt


def mixture(logits: Tensor, components: Law, name: str) -> Law:
    """The mixture, with `logits` (*batch, K), of the laws along the last batch axis of `components`."""
    shape = torch.broadcast_shapes(logits.shape, components.batch_shape)
    log_weight, components = wide(logits).log_softmax(-1).expand(shape), components.expand(shape)
    if (parts := components.gaussian) is not None:  # (*batch, K, inner, ...)
        log_weight = (log_weight.unsqueeze(-1) + parts.log_weight).flatten(-2)
        kernels = Kernels(log_weight, parts.mean.flatten(-3, -2), parts.covariance.flatten(-4, -3))
        return gaussian_mixture(kernels, components.event_shape, components.dtype)
    if components.independent and components.size == components.dim == 1:
        require_within(
            8 * shape.numel() * shape[-1] * _TABLE,
            MAX_ELEMENTS,
            f"numbers in the table of {name}'s quantiles",
            "use fewer components, or draws from the mixture as tm.laws.Samples",
        )
        return _ScalarMixtureLaw(log_weight, components, 1)
    if log_weight.requires_grad:
        raise ValueError(
            f"{name}: a mixture of vectors that are not Gaussian has no gradient for its weights. Detach them, or "
            "pass the components as a batch and weigh the results."
        )
    return _VectorMixtureLaw(log_weight, components, components.dim + 1)


class _MixtureLaw(Law):
    _batched = ("log_weight", "components")

    def __init__(self, log_weight: Tensor, components: Law, dim: int) -> None:
        self.log_weight, self.components, self.dim = log_weight, components, dim
        self.batch_shape, self.event_shape = log_weight.shape[:-1], components.event_shape
        self.dtype, self.device = components.dtype, components.device

    def bounds(self) -> Bounds:
        lower, upper = self.components.bounds()
        return Bounds(lower.amin(-2), upper.amax(-2))

    @cached_property
    def _edges(self) -> Bounds:
        return self.components.bounds()  # there may be gaps between them


class _VectorMixtureLaw(_MixtureLaw):
    """The first coordinate of z picks the component."""

    smooth = False

    def transform(self, z: Tensor) -> Tensor:
        every = self.components.transform(z[..., None, 1:])  # (n, *batch, K, size)
        choice = (normal_cdf(z[..., :1]) > self.log_weight.exp().cumsum(-1)[..., :-1]).sum(-1)
        return every.take_along_dim(choice[..., None, None], -2).squeeze(-2)


class _ScalarMixtureLaw(_MixtureLaw):
    """A scalar mixture's own quantile: read from a table of its components' quantiles, then polished."""

    independent = True

    @cached_property
    def smooth(self) -> bool:  # type: ignore[override]
        """The map has a kink or a jump wherever one component's support ends inside another's range."""
        return all(bool((end == end[..., :1, :]).all()) for end in self.components.bounds())

    def transform(self, z: Tensor) -> Tensor:
        z = z[..., 0].clamp(-REACH, REACH)
        z = z.expand(torch.broadcast_shapes(z.shape, self.batch_shape))
        grid, table, knots, levels = self._tables
        with torch.no_grad():
            x, least, most = _interpolate(z, levels, knots)
            score = _interpolate(x.unsqueeze(-1).expand(*x.shape, table.shape[-2]), table, grid)[0]
            x, score = self._newton(z, x, score)
        return clamp_inside(self._newton(z, x.clamp(least, most), score)[0].unsqueeze(-1), self.bounds())

    def _quantiles(self, score: Tensor) -> Tensor:
        return self.components.transform(self._direction * score.unsqueeze(-1)).squeeze(-1)

    def _newton(self, z: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """One step on: T_k(score_k) = x for each component k, and sum_k w_k Phi(score_k) = Phi(z)."""
        weight, value = self.log_weight.exp(), self._quantiles(score)
        with torch.no_grad():
            slope = (self._quantiles(score + _SLOPE_STEP) - self._quantiles(score - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
            covers = (slope > 0) & slope.isfinite() & (score.abs() < REACH)
            density = torch.where(covers, weight * (-score.square() / 2).exp() / slope, 0.0) / math.sqrt(2 * math.pi)
            total = density.sum(-1)
        side = torch.where(z > 0, -1.0, 1.0)
        shortfall = side * (normal_cdf(side * z) - (weight * normal_cdf(side.unsqueeze(-1) * score)).sum(-1))
        offset = torch.where(covers, value - x.unsqueeze(-1), 0.0)
        step = (shortfall + (density * offset).sum(-1)) / torch.where(total > 0, total, math.inf)
        moved = torch.where(covers, (step.unsqueeze(-1) - offset) / slope, 0.0).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        return x + step, score + moved

    @cached_property
    def _direction(self) -> Tensor:
        return direction(self.components)

    @cached_property
    @torch.no_grad()
    def _tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Scores and the components' quantiles there (*batch, K, N); all those in order, and the mixture's scores."""
        count = self.log_weight.shape[-1]
        grid = torch.linspace(-1, 1, _TABLE, dtype=self.log_weight.dtype, device=self.home) * math.asinh(REACH)
        grid = (grid.sinh() * (1 + 1e-12)).clamp(-REACH, REACH)
        largest = torch.finfo(grid.dtype).max / 4
        table = self._quantiles(grid.reshape(-1, *(1 for _ in self.log_weight.shape))).clamp(-largest, largest)
        table = table.movedim(0, -1).cummax(-1).values
        grid, knots = grid.expand_as(table), table.flatten(-2).sort(-1).values
        score = _interpolate(knots.movedim(-1, 0).unsqueeze(-1).expand(-1, *self.batch_shape, count), table, grid)[0]
        below, above = ((self.log_weight.exp() * normal_cdf(side * score)).sum(-1) for side in (1, -1))
        levels = torch.where(below < above, torch.special.ndtri(below), -torch.special.ndtri(above))
        return grid, table, knots, levels.movedim(0, -1).cummax(-1).values


def direction(law: Law) -> Tensor:
    """For an `independent` law: (*batch, dim), +1 where a column rises with its z, and −1 where it falls."""
    z = law.zeros(2, *law.batch_shape, law.dim)
    z[0], z[1] = -1.0, 1.0
    low, high = law.transform(z).detach()[..., law.random]
    return 1 - 2 * (high < low).to(z.dtype)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At x (..., *tables), the broken lines through (*tables, N) points, held at their ends; and each piece's ends."""
    tables = knots.shape[:-1].numel()
    knots, values, rows = knots.reshape(tables, -1), values.reshape(tables, -1), x.reshape(-1, tables).T
    right = torch.searchsorted(knots.contiguous(), rows.contiguous()).clamp(1, knots.shape[-1] - 1)
    start, stop, first, last = (table.gather(-1, index) for table in (knots, values) for index in (right - 1, right))
    share = ((rows - start) / (stop - start)).nan_to_num(0.0).clamp(0, 1)
    line, first, last = (part.T.reshape(x.shape) for part in (torch.lerp(first, last, share), first, last))
    return line, first, last
