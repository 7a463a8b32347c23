"""A spline through the runs, which predicts the margins and says how far to trust them.

It is a polyharmonic spline with a polynomial trend, so it has no length scale to tune. Its power, its trend, the
metric of its distances and a monotone warp of the values are chosen by leave-one-out error.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import BLOCK

_TRENDS = ("linear", "squares", "cubes", "quadratic")
_RUNS_PER_TERM = 1.6  # fewer, and the trend alone would follow every run
_NUGGET = 1e-13  # of the kernel's typical size: keeps runs that nearly coincide from making the system singular
_NEIGHBOURS = 8  # whose leave-one-out errors make the local error
_METRIC_FLOOR = 0.02  # the least weight of a direction, against the steepest one's 1
_METRIC_STEPS = 3
_SLOPE_POINTS = 320
_EXACT = 3e-5  # a loss, which is the root of a relative error, that leaves nothing to improve
_FAR = 4.0  # in local spacings: the error grows with the distance from the runs up to here

Warp = Callable[[Tensor], Tensor]
Margins = Callable[[Tensor], Tensor]


class Form(NamedTuple):
    power: int = 3
    trend: str = "linear"
    metric: Tensor | None = None  # (d, r): distances are those of z @ metric, and of z itself at the floor's weight


class Surrogate:
    """Interpolates the columns `(n, S, k)` of runs at `z` `(n, d)`. All predictions are in warped units."""

    def __init__(self, z: Tensor, columns: Tensor, margins: Margins, form: Form) -> None:
        self.z, self.form, self._columns, self._margins = z, form, columns, margins
        self._unit = 1.0
        self._unit = math.sqrt(2 * float(self._embed(z).var(0).sum()))  # the typical distance, which becomes 1
        self._centres = self._embed(z)
        square = self._centres.square().sum(-1, True)
        # |x - c|² = (x, |x|², 1) · (-2c, 1, |c|²)
        self._expansion = torch.cat([-2 * self._centres, torch.ones_like(square), square], -1).T.contiguous()
        kernel, trend = self._kernel(self._distance_squared(z)), _trend(z, form.trend)
        kernel.fill_diagonal_(_NUGGET if form.power == 3 else -_NUGGET)
        corner = trend.new_zeros(trend.shape[1], trend.shape[1])
        system = torch.cat([torch.cat([kernel, trend], 1), torch.cat([trend.T, corner], 1)])
        self._factors = torch.linalg.lu_factor_ex(system)[:2]
        self._inverse = self._solve(torch.eye(len(z), dtype=z.dtype, device=z.device))[: len(z)]
        self.loss, self.warp = min(self._losses(), key=lambda pair: pair[0])
        self._coefficients: Tensor | None = None
        self._local: tuple[Tensor, Tensor] | None = None

    def _embed(self, z: Tensor) -> Tensor:
        z = z / self._unit
        return z if self.form.metric is None else torch.cat([z @ self.form.metric, _METRIC_FLOOR * z], -1)

    def _distance_squared(self, z: Tensor) -> Tensor:
        x = self._embed(z)
        square = x.square().sum(-1, True)
        return (torch.cat([x, square, torch.ones_like(square)], -1) @ self._expansion).clamp_(min=1e-30)

    def _kernel(self, distance_squared: Tensor) -> Tensor:
        value = distance_squared.rsqrt()  # twice as fast as sqrt
        for _ in range(self.form.power // 2 + 1):
            value *= distance_squared
        return value

    def _solve(self, values: Tensor) -> Tensor:
        padding = values.new_zeros(len(self._factors[0]) - len(values), values.shape[1])
        return torch.linalg.lu_solve(*self._factors, torch.cat([values, padding]))

    def _losses(self) -> Iterator[tuple[float, Warp]]:
        """Each warp's leave-one-out error in every run's lowest column, on one scale that is finest near the limit."""
        table = self._columns.detach().flatten(1)
        least, lowest = table.min(-1)
        used, place = lowest.unique(return_inverse=True)
        scale = float(least.abs().median()) or 1.0
        for warp, unwarp in _warps(table, scale):
            pull = (self._inverse * warp(table[:, used]).T[place]).sum(-1)
            guess = unwarp(warp(least) - pull / self._inverse.diagonal())
            miss = (guess / scale).asinh() - (least / scale).asinh()
            yield float(miss.abs().nan_to_num(10.0, 10.0).sqrt().mean()), warp

    def _columns_at(self, z: Tensor, distance_squared: Tensor, coefficients: Tensor) -> Tensor:
        radial, polynomial = coefficients[: len(self.z)], coefficients[len(self.z) :]
        values = torch.addmm(_trend(z, self.form.trend) @ polynomial, self._kernel(distance_squared), radial)
        return values.unflatten(1, self._columns.shape[1:])

    @property
    def coefficients(self) -> Tensor:
        if self._coefficients is None:
            self._coefficients = self._solve(self.warp(self._columns.detach().flatten(1)))
        return self._coefficients

    def _blocks(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split(max(256, BLOCK // (2 * len(self.z))))

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The margins `(m, T)` at `z`, and their standard errors."""
        error, spacing = self._local_errors()
        margins, errors = [], []
        for block in self._blocks(z):
            distance = self._distance_squared(block)
            gap, nearest = distance.min(-1)
            margins.append(self._margins(self._columns_at(block, distance, self.coefficients)))
            errors.append(error[nearest] * (gap.sqrt() / spacing[nearest]).clamp(0.2, _FAR)[:, None])
        return torch.cat(margins), torch.cat(errors)

    def _local_errors(self) -> tuple[Tensor, Tensor]:
        """Around each run: the leave-one-out error of the margins `(n, T)`, and the distance that it holds at."""
        if self._local is None:
            values = self.warp(self._columns.detach())
            pull = self.coefficients[: len(self.z)] / self._inverse.diagonal()[:, None]
            miss = (self._margins(values - pull.view_as(values)) - self._margins(values)).abs().nan_to_num(1.0, 1.0)
            gaps, near = self._distance_squared(self.z).topk(min(_NEIGHBOURS, len(self.z)), largest=False)
            floor = torch.finfo(values.dtype).eps * self._margins(values).abs().max().clamp(min=1.0)
            # The mean absolute value of a normal is 0.8 deviations.
            self._local = miss[near].mean(1) / 0.8 + floor, gaps[:, 1].sqrt()[near].mean(1)
        return self._local

    def differentiable(self, z: Tensor) -> Tensor:
        """The margins at `z`, with gradients for whatever the runs' values depend on."""
        coefficients = self._solve(self.warp(self._columns.flatten(1)))
        parts = (self._columns_at(block, self._distance_squared(block), coefficients) for block in self._blocks(z))
        return torch.cat([self._margins(part) for part in parts])

    def normals(self, z: Tensor) -> Tensor:
        """The unit gradient `(m, d)` of the lowest column at each of the points."""
        distance = self._distance_squared(z)
        lowest = self._columns_at(z, distance, self.coefficients).flatten(1).argmin(-1)
        radial, polynomial = self.coefficients.T[lowest].split([len(self.z), len(self.coefficients) - len(self.z)], 1)
        # The slope of r^p is p r^(p - 2) (x - centre), and zero at the centre itself.
        pull = self.form.power * radial * (self._kernel(distance) / distance).masked_fill(distance < 1e-12, 0.0)
        slope = pull.sum(-1, True) * self._embed(z) - pull @ self._centres
        if self.form.metric is not None:
            along, plain = slope.split([self.form.metric.shape[1], z.shape[1]], -1)
            slope = along @ self.form.metric.T + _METRIC_FLOOR * plain
        slope = slope / self._unit + _trend_slope(z, self.form.trend, polynomial)
        return torch.nn.functional.normalize(slope.nan_to_num(0.0), dim=-1)

    def bent(self) -> Form:
        """This form, with distances measured mostly along the directions in which the margins change."""
        nearest = self._margins(self._columns.detach())[:, -1].abs().argsort()[: max(8, 2 * len(self.z) // 3)]
        axes, share = principal(self.normals(self.z[nearest[:: 1 + len(nearest) // _SLOPE_POINTS]]))
        weight = (share / share[0].clamp(min=1e-30)).sqrt()
        return self.form._replace(metric=(axes * weight)[:, weight > _METRIC_FLOOR])


def principal(normals: Tensor) -> tuple[Tensor, Tensor]:
    """The principal directions `(d, r)` of unit vectors, and the share `(r,)` of their squares along each."""
    _, size, axes = torch.linalg.svd(normals, full_matrices=False)
    return axes.T, size.square() / size.square().sum().clamp(min=1.0)


def fit(z: Tensor, columns: Tensor, margins: Margins, start: Form, thorough: bool) -> Surrogate:
    """The best surrogate near the form `start`, changing one choice at a time: only the metric, unless `thorough`."""
    count, dim = z.shape
    best = Surrogate(z, columns, margins, start)

    def improves(form: Form) -> bool:
        nonlocal best
        candidate = Surrogate(z, columns, margins, form)
        # A new metric has seen the runs that it is judged on, so a small gain may be no gain.
        better = candidate.loss < 0.97 * best.loss
        best = candidate if better else best
        return better

    if best.loss < _EXACT:
        return best
    if thorough:
        for trend in _TRENDS:
            if trend != start.trend and _RUNS_PER_TERM * _trend(z[:1], trend).shape[1] <= count:
                improves(best.form._replace(trend=trend))
        for power in {1: (3,), 3: (1, 5), 5: (3,)}[start.power]:
            improves(best.form._replace(power=power))
        if start.metric is not None:
            improves(best.form._replace(metric=None))
    for _ in range(_METRIC_STEPS * (dim > 1)):
        if not improves(best.bent()):
            break
    return best


def _pairs(z: Tensor) -> Tensor:
    return torch.triu_indices(z.shape[1], z.shape[1], device=z.device)


def _trend(z: Tensor, kind: str) -> Tensor:
    parts = [z.new_ones(len(z), 1), z]
    if kind == "quadratic":
        first, second = _pairs(z)
        parts.append(z[:, first] * z[:, second])
    elif kind != "linear":
        parts += [z**2, z**3] if kind == "cubes" else [z**2]
    return torch.cat(parts, -1)


def _trend_slope(z: Tensor, kind: str, coefficients: Tensor) -> Tensor:
    """The gradient `(m, d)` of a trend that has its own coefficients `(m, terms)` at each point."""
    dim = z.shape[1]
    slope, higher = coefficients[:, 1 : 1 + dim], coefficients[:, 1 + dim :]
    if kind == "quadratic":
        first, second = _pairs(z)
        return slope.index_add(1, first, higher * z[:, second]).index_add(1, second, higher * z[:, first])
    for power, part in enumerate(higher.split(dim, 1) if kind != "linear" else (), 2):
        slope = slope + power * part * z ** (power - 1)
    return slope


def _warps(table: Tensor, scale: float) -> Iterator[tuple[Warp, Warp]]:
    """Rising maps that keep zero, with their inverses: for limits that grow fast on both sides or level off on one."""
    yield (lambda y: y), (lambda y: y)
    yield (lambda y: (y / scale).asinh()), (lambda y: scale * y.sinh())
    # With a capacity c and a positive demand, c - demand never passes c: then log(c / demand) is the natural scale.
    for bound in (float(table.max()), float(table.min())):
        if table.min() < 0 < table.max() or bound == float(table.max()) > 0:
            for margin in (1.02, 1.5):
                yield _logarithm(margin * bound)


def _logarithm(bound: float) -> tuple[Warp, Warp]:
    # The clamp is for runs to come, which may pass the bound.
    return (lambda y: -bound * (-y / bound).clamp(min=-1 + 1e-6).log1p()), (lambda y: -bound * (-y / bound).expm1())
