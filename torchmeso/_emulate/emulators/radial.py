"""Radial-basis emulators, (c² + r²)^(p/2) with a polynomial tail, in a metric learnt from their own gradients."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import (
    Emulator,
    TrainingSet,
    best_of,
    in_blocks,
    jacobian,
    optimism,
    searched_rows,
)
from torchmeso._emulate.emulators.polynomial import basis, terms_of_degree
from torchmeso._emulate.emulators.regression import regress
from torchmeso._gaussian.factor import identity

_MOST_CENTRES = 2048  # past this many runs the fit is by least squares on some of them
_WORK = 4e9  # runs × centres² of such a fit
_SEARCH_RUNS = 400  # on which the metric and the shape are chosen: some twenty fits, each of cubic cost
_RUNS_PER_TAIL_TERM = 4  # at least, or the tail gets a lower degree
_SHAPES = ((3, 0.0), (5, 0.25), (7, 0.0), (1, 1.5), (1, 3.0))  # powers and offsets, from rough to smooth
_NUGGET = 1e-10  # of a kernel's value at zero: without it, a flat one's fit is decided by rounding
_FEW_INPUTS = 2  # whose metric has too few entries to overfit
_METRIC_STEPS = 4  # at most
_LEAST_STRETCH = 1e-6  # of the metric's eigenvalues, so that no two runs come to coincide
_ORDERLY = 0.7  # of the steps between runs in no order; chance moves that ratio by a tenth
_GRADIENT_RUNS = 96  # whose slopes make the next metric
_GRADIENT_STEP = 0.02  # wide, since a flat kernel's sum has lost many digits


@dataclass(frozen=True, eq=False)
class Radial:
    """Interpolation by (offset² + r²)^(power/2), where r is the distance between rows of `x @ metric`."""

    metric: Tensor  # (q, q), of unit Frobenius norm
    power: int = 3  # odd
    offset: float = 0.0
    optimism: float = 1.0

    @staticmethod
    def round(x: Tensor) -> "Radial":
        """The cubic spline in the rows' own metric."""
        return Radial(identity(x.shape[-1], x) / math.sqrt(x.shape[-1]))

    def fit(self, data: TrainingSet) -> Emulator:
        runs, inputs = data.x.shape
        count = runs if runs <= _MOST_CENTRES else min(_MOST_CENTRES, int(math.sqrt(_WORK / runs)))
        degree = max(self.power // 2, 1)
        while degree > 1 and _RUNS_PER_TAIL_TERM * math.comb(inputs + degree, degree) > count:
            degree -= 1
        tail = basis(data, terms_of_degree(inputs, range(degree + 1)))
        centres = data.x[:count] @ self.metric
        kernel = self._kernel(data.x, centres)
        if count == runs:
            sign = (-1) ** (self.power // 2 + 1)  # in which the kernel is definite
            kernel = kernel + sign * _NUGGET * self.offset**self.power * identity(runs, kernel)
            weights, trend, residual = _interpolate(kernel, tail(data.x), data)
        else:
            coefficients, residual = regress(torch.cat([tail(data.x), kernel], -1), data)
            weights, trend = coefficients[-count:], coefficients[:-count]

        def predict(x: Tensor) -> Tensor:
            return in_blocks(lambda x: self._kernel(x, centres) @ weights + tail(x) @ trend, x, 2 * count, weights)

        return Emulator(self, predict, self.optimism * residual, 2 * count, frame=self.metric)

    def _kernel(self, x: Tensor, centres: Tensor) -> Tensor:
        x = x @ self.metric
        left = torch.cat([x, x.square().sum(-1, keepdim=True) + self.offset**2, torch.ones_like(x[:, :1])], -1)
        right = torch.cat([-2 * centres, torch.ones_like(centres[:, :1]), centres.square().sum(-1, keepdim=True)], -1)
        square = (left @ right.T).clamp_min_(torch.finfo(x.dtype).eps ** 2)
        value = square.rsqrt()  # twice as fast as sqrt
        for _ in range(self.power // 2 + 1):
            value = value * square if value.requires_grad else value.mul_(square)
        return value


def _interpolate(kernel: Tensor, tail: Tensor, data: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the bordered system. Rippa's formula gives the leave-one-out residuals from its inverse."""
    runs, terms = tail.shape
    system = torch.cat([torch.cat([kernel, tail], -1), torch.cat([tail.T, tail.new_zeros(terms, terms)], -1)])
    target = torch.cat([data.y, data.y.new_zeros(terms, data.y.shape[-1])])
    lu, pivots, _ = torch.linalg.lu_factor_ex(system.detach())
    first = torch.linalg.lu_solve(lu, pivots, target.detach())
    solution = first + torch.linalg.lu_solve(lu, pivots, target - system @ first)
    with torch.no_grad():
        unit = torch.eye(runs + terms, runs, dtype=lu.dtype, device=lu.device)
        left_out = solution[:runs] / torch.linalg.lu_solve(lu, pivots, unit).diagonal().unsqueeze(-1)
        missed = (target - system @ solution)[:runs]  # a badly conditioned system does not even meet its own runs
    return solution[:runs], solution[runs:], left_out + left_out.sign() * missed.abs()


def search_radial(data: TrainingSet) -> tuple[Emulator, TrainingSet]:
    """The best metric and shape on the first few hundred runs: that fit, and those runs."""
    inputs = data.x.shape[-1]
    rows = searched_rows(data) if inputs > _FEW_INPUTS else len(data.x)
    data = data.head(min(rows, max(_SEARCH_RUNS, 4 * inputs)))
    best = _best_shape(Radial.round(data.x).metric, data)
    start = best
    if inputs > 1 and (wavy := _across_waves(data)) is not None:
        best = best_of([best, Radial(wavy).fit(data)], data)
    for _ in range(_METRIC_STEPS if inputs > 1 else 0):
        assert isinstance(best.model, Radial)
        stretched = [replace(best.model, metric=metric).fit(data) for metric in _metrics(best, data)]
        previous, best = best, best_of([best, *stretched], data)
        if best is previous:
            break
    assert isinstance(best.model, Radial)
    return (best if best is start else _best_shape(best.model.metric, data)), data


def refine(found: Emulator, searched: TrainingSet, data: TrainingSet) -> Emulator:
    """The fit to all runs, of which those that were not searched tell its optimism."""
    model = found.model
    assert isinstance(model, Radial)
    if len(searched.x) == len(data.x):
        return found
    fit = model.fit(data)
    factor = optimism(fit.residual, data, len(searched.x))
    return fit._replace(model=replace(model, optimism=factor), residual=factor * fit.residual)


def _across_waves(data: TrainingSet) -> Tensor | None:
    """A metric that is long across waves too short for any slope to show them, if the runs have such.

    In the order of one input, or of the linear trend, what a plane leaves then changes little from run to run.
    """
    coefficients, rest = regress(torch.cat([torch.ones_like(data.x[:, :1]), data.x], -1), data)
    axes = identity(data.x.shape[-1], rest)
    directions = torch.cat([axes, torch.nn.functional.normalize(coefficients[1:], dim=0)], -1)
    rest = rest[:, rest.abs().median(0).values.argmax()]
    step, best = rest[(data.x @ directions).argsort(0)].diff(dim=0).abs().median(0).values.min(0)
    if not step < _ORDERLY * rest.diff().abs().median():
        return None
    metric = directions[:, best, None] * directions[:, best] + _LEAST_STRETCH**0.5 * axes
    return metric / metric.norm()


def _best_shape(metric: Tensor, data: TrainingSet) -> Emulator:
    return best_of((Radial(metric, power, offset).fit(data) for power, offset in _SHAPES), data)


def _metrics(emulator: Emulator, data: TrainingSet) -> list[Tensor]:
    """Metrics that stretch the directions in which the gradient changes, moderately and fully."""
    slopes = jacobian(emulator.predict, data.x[:_GRADIENT_RUNS], _GRADIENT_STEP)  # (N, q, m)
    change = (slopes - slopes.mean(0)) * data.row_scale[:_GRADIENT_RUNS, None].square()
    return metrics_along(change.mT.flatten(0, 1), (0.25, 0.5, 0.75))


def metrics_along(rows: Tensor, exponents: Iterable[float], least: float = _LEAST_STRETCH) -> list[Tensor]:
    """Powers of the second moment of `rows (N, q)`, as metrics. No direction has under `least` of that moment."""
    spread = rows.T @ rows
    if not 0 < spread.trace() < math.inf:
        return []
    values, vectors = torch.linalg.eigh(spread / spread.trace())
    stretches = [values.clamp(min=least).pow(exponent) for exponent in exponents]
    return [vectors * (stretch / stretch.norm()) for stretch in stretches]
