"""Choosing a layout: narrow kernels where the surrogate bends, wide ones elsewhere, and as few as will do."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchmeso._emulate.curvature import Curvature
from torchmeso._emulate.distance import ATOM_WIDTH, NO_GAP, Gap
from torchmeso._emulate.histogram import Histogram
from torchmeso._emulate.layout import NODES, Grid, Layout, least_nodes, scattered, single
from torchmeso._emulate.plan import Goal, Plan
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._gaussian.kernels import Kernels

# A skew that is left out costs He₃(4) / E|He₃| = 34 times as much of the density four deviations out as it does in L1.
TAIL_RATIO = 34.0
_STRAIGHT = 1e-6  # a predicted error below which one kernel is as good as any number
_GROWTH = 1.2  # of an axis's order from one rung to the next
_MOST_ORDER = 4 * 10**6
_RIPPLE = (1e-7, 6e-3)  # the least and the most
_TAIL, _TAIL_OF_SEVERAL = 1e-10, 1e-6  # the least probability left outside a grid of one fine axis, and of more
_RIPPLE_SHARE = 0.015  # of the predicted error, which neighbouring kernels in part cancel
_COARSER = 1.3  # the widths of the companion against which a lattice is judged
_FEW = 100  # kernels; up to here a much finer companion is affordable, and tells the error itself
_FINER = 8
_FOR_TAILS = 1024  # the most kernels that are spent on tails alone
_EVALUATION = 2**28  # nodes × the cost of each, for one layout
_CHECK_POINTS = 2**14
_PLAINLY = 3.0  # times the noise of those points: a misfit that is none of theirs
_MOST_PROBES = 512
_SHARE_OF_GAP, _MOST_SHARE_OF_GAP = 0.7, 1.3  # the gap to it is 1.9 errors where they fall like h⁴, less at a fold
_SHARE_OF_MISS = 0.6  # a run that is left out leaves a wider hole than the design has
_SCATTER_WIDTHS = (0.72, 0.55, 0.42, 0.32, 0.24, 0.18, 0.13)
_MOST_SCATTERED = 4096
_HOPELESS = 8.0  # times the error of another way, which narrower kernels will not make up


class _Rung(NamedTuple):
    grid: Grid
    size: int
    predicted: float


class _ErrorModel:
    """The error that curvature predicts for kernels with variances h² `(..., dim)`."""

    def __init__(self, bends: Curvature) -> None:
        chosen = bends.weight.argsort(descending=True, stable=True)[:_MOST_PROBES]
        self.cost, weight = bends.cost[chosen].cpu().numpy(), bends.weight[chosen].cpu().numpy()
        self.weight = weight / weight.sum()

    def local(self, variances: np.ndarray) -> np.ndarray:
        pairs = variances[..., :, None] * variances[..., None, :]
        return pairs.reshape(*variances.shape[:-1], -1) @ self.cost.reshape(len(self.cost), -1).T

    def error(self, variances: np.ndarray) -> float:
        local = self.local(variances)
        return float((local / (1 + local / 2)) @ self.weight)

    def loss(self, variances: np.ndarray) -> np.ndarray:
        """Like the error, but neither flat where that is at its ceiling nor ruled by a few probes."""
        return np.log(np.sqrt(self.local(variances)) @ self.weight + _STRAIGHT**3)


def _ladder(model: _ErrorModel, dim: int, most: int) -> Iterator[_Rung]:
    """Ever finer grids. Each refines the axis that gains most for the kernels it adds."""
    rung = _Rung(Grid((1,) * dim, _RIPPLE[1], _TAIL), 1, model.error(np.ones(dim)))
    while True:
        yield rung
        if (rung.size == 1 and rung.predicted < _STRAIGHT) or max(rung.grid.orders) > _MOST_ORDER:
            return
        ripple = min(max(rung.predicted * _RIPPLE_SHARE, _RIPPLE[0]), _RIPPLE[1])
        now = rung.grid._replace(ripple=ripple)
        # A whole axis gains little from its second node, so it is also tried with several.
        steps = [(axis, order) for axis, n in enumerate(now.orders) for order in _next_orders(n)]
        grids = [now._replace(orders=(*now.orders[:axis], order, *now.orders[axis + 1 :])) for axis, order in steps]
        gain = model.loss(now.variances()) - model.loss(np.array([grid.variances() for grid in grids]))
        price = np.array([math.log(_length(order) / _length(now.orders[axis])) for axis, order in steps])
        axis = steps[int(np.argmax(gain / price))][0]
        grid = next(grid for grid, step in zip(grids, steps, strict=True) if step[0] == axis)
        grid = grid._replace(tail=_tail(grid, most))
        rung = _Rung(grid, len(grid.nodes()[1]), model.error(grid.variances()))


def _next_orders(order: int) -> list[int]:
    return [max(order + 1, int(_GROWTH * order)), *([4 * order, 12 * order] if order < 8 else [])]


def _length(order: int) -> float:
    """About how many of an axis's nodes lie in the ball."""
    return min(order, 3 * math.sqrt(order))


def _tail(grid: Grid, most: int) -> float:
    """Tails are cheap along one axis, and hold most of the kernels along several."""
    main = sum(order * 4 > max(grid.orders) for order in grid.orders)
    return min(grid.ripple / 3, max(_TAIL if main == 1 else _TAIL_OF_SEVERAL, 2 * most ** (-4 / main)))


def plan_single(surrogate: Surrogate, goal: Goal, error: float) -> Plan:
    layout = single(surrogate.dim, surrogate.log_share)
    return _plan(layout, layout.carry(surrogate), Gap(error, error), surrogate, goal)


class Lattices:
    """The grids that the cap allows for a surrogate, from coarse to fine."""

    def __init__(self, surrogate: Surrogate, bends: Curvature, goal: Goal) -> None:
        self._surrogate, self._axes, self._goal, self._model = surrogate, bends.axes, goal, _ErrorModel(bends)
        most = _most_kernels(surrogate, goal)
        self._rungs: list[_Rung] = []
        for rung in _ladder(self._model, surrogate.dim, most):
            self._rungs.append(rung)
            if rung.size > max(most, _FINER * _FEW):
                break
        self._allowed = [rung for rung in self._rungs if rung.size <= most]

    @property
    def promise(self) -> float:
        """The error predicted for the finest."""
        return self._allowed[-1].predicted

    def plan(self) -> Plan:
        """The coarsest that meets the goal, or else the finest."""
        goal, rungs = self._goal, self._allowed
        if rungs[0].predicted < _STRAIGHT:
            return plan_single(self._surrogate, goal, rungs[0].predicted)
        wanted, index = min(goal.error, rungs[0].predicted / 4), -1
        if goal.tails:
            wanted = min(
                wanted, max(goal.error / TAIL_RATIO, rungs[sum(r.size <= _FOR_TAILS for r in rungs) - 1].predicted)
            )
        while True:
            index = next((i for i, rung in enumerate(rungs) if i > index and rung.predicted <= wanted), len(rungs) - 1)
            plan = self._judge(rungs[index])
            if plan.coarseness.error <= goal.error or index == len(rungs) - 1:
                return plan
            wanted = rungs[index].predicted * min(0.4, 0.7 * goal.error / plan.coarseness.error) ** 1.3

    def _judge(self, rung: _Rung) -> Plan:
        """Measure a grid against others. What all of them leave whole none can show, so there the model speaks."""
        layout = rung.grid.layout(self._axes)
        kernels = layout.carry(self._surrogate)
        finer = next((other for other in self._rungs if other.size >= max(_FINER * rung.size, _FEW)), self._rungs[-1])
        if finer.size * self._surrogate.shape[1] <= 2 * _FINER * _FEW and finer.predicted < rung.predicted / 4:
            seen, finest = self._goal.gap(kernels, self._carry(finer.grid)).times(1.3), finer.grid
        else:
            seen, finest = self._extrapolate(rung.grid, kernels), rung.grid
        # Grids that are all wider than a ripple agree in missing it, and points do not.
        misfit = self._histogram.misfit(kernels, _PLAINLY)
        seen = Gap(*(max(part, misfit) for part in seen))
        unseen = self._model.error(1.0 * (np.array(finest.orders) == 1)) + 2 * layout.lost
        return _plan(layout, kernels, seen + Gap(unseen, unseen / 2), self._surrogate, self._goal)

    @functools.cached_property
    def _histogram(self) -> Histogram:
        surrogate = self._surrogate
        count = max(_CHECK_POINTS // min(surrogate.shape[0], 8) // surrogate.shape[1], _FEW)
        u = sequence(1 << count.bit_length() - 1, surrogate.variables, self._axes.device, tail=_TAIL, seed=2)
        weight = (weights(u)[:, None] * surrogate.log_share.exp()).flatten()
        return Histogram(surrogate.draws(u), weight, ATOM_WIDTH)

    def _extrapolate(self, grid: Grid, kernels: Kernels) -> Gap:
        """Richardson's estimate. The order is measured: it is four where all is smooth, and less at a fold or kink."""
        coarse, coarser = self._carry(grid.coarser(_COARSER)), self._carry(grid.coarser(_COARSER**2))
        near, far = self._goal.gap(kernels, coarse), self._goal.gap(coarse, coarser)
        growth = far.error / max(near.error, _STRAIGHT**2) - 1
        return near.times(min(max(1.2 / max(growth, _STRAIGHT), _SHARE_OF_GAP), _MOST_SHARE_OF_GAP))

    def _carry(self, grid: Grid) -> Kernels:
        return grid.layout(self._axes).carry(self._surrogate)


def plan_scattered(surrogate: Surrogate, bends: Curvature | None, goal: Goal, rival: float) -> Plan | None:
    """Narrow the kernels on Sobol centres until the noise of the centres outweighs the bending."""
    dim = surrogate.dim
    count = min(_most_kernels(surrogate, goal), _MOST_SCATTERED, NODES // (least_nodes(dim) * surrogate.shape[1]))
    if count < 4 * dim:
        return None
    if bends is None:
        axes, relative = single(dim, surrogate.log_share).root, surrogate.log_share.new_ones(dim)
    else:
        cost = torch.einsum("p,pab->a", bends.weight, bends.cost.sqrt())
        axes, relative = bends.axes, (cost.max() / cost.clamp(min=_STRAIGHT)).sqrt()
    best, before = None, None
    for seed, width in enumerate(_SCATTER_WIDTHS):
        layout = scattered(axes, (width * relative).clamp(max=1.0), count, seed)
        kernels = layout.carry(surrogate)
        if before is not None:
            plan = _plan(layout, kernels, goal.gap(kernels, before).times(_SHARE_OF_GAP), surrogate, goal)
            if best is not None and plan.coarseness.merit > 0.9 * best.coarseness.merit:
                return min(best, plan, key=lambda plan: plan.coarseness.merit)
            best = plan
            if not goal.error < plan.coarseness.error < _HOPELESS * rival:
                break
        before = kernels
    return best


def _most_kernels(surrogate: Surrogate, goal: Goal) -> int:
    affordable = max(_FINER * _FEW, _EVALUATION // (least_nodes(surrogate.dim) * surrogate.cost))
    return max(1, min(goal.kernels, affordable) // surrogate.shape[1])


def _plan(layout: Layout, kernels: Kernels, coarseness: Gap, surrogate: Surrogate, goal: Goal) -> Plan:
    def doubt() -> Gap:
        if surrogate.miss is None:
            return NO_GAP
        seeds = range(1 if kernels.size > _FEW else 4)  # a few kernels meet too few runs in one try
        gaps = [goal.gap(kernels, layout.shaken(surrogate, kernels, seed)) for seed in seeds]
        return Gap(*np.mean(gaps, 0).tolist()).times(_SHARE_OF_MISS if kernels.size > _FEW else 1.5)

    return Plan(layout.carry, kernels, coarseness, doubt, layout.lost)
