"""Kernels on a product of Gauss-Hermite rules, and the order in which its axes are best refined."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchmeso._emulate.mixtures.curvature import Curvature
from torchmeso._emulate.mixtures.layout import Layout

_HERMITE_UP_TO = 16  # nodes; past this an even grid is as exact, and is made at no cost
_GROWTH = 1.2  # of an axis's order from one grid to the next
_MOST_ORDER = 4 * 10**6  # ten thousand nodes on one axis
_RIPPLE = (1e-7, 6e-3)  # the least and the most
_RIPPLE_SHARE = 0.015  # of the predicted error, which neighbouring kernels in part cancel
_TAIL, _TAIL_OF_SEVERAL = 1e-10, 1e-6  # the least probability left outside a grid of one fine axis, and of more


class HermiteGrid(NamedTuple):
    """A product of Gauss-Hermite rules, cut to a ball."""

    orders: tuple[int, ...]  # of each axis's rule; 1 leaves the axis whole
    ripple: float  # the L1 error that each axis may leave in the input
    tail: float  # the probability outside the ball

    def variances(self) -> np.ndarray:
        """h² on each axis. A rule of n nodes leaves a ripple of (4/π) exp(−2 n h²); tanh extends that to small n."""
        orders = np.array(self.orders)
        return np.where(orders > 1, np.tanh(math.log(4 / math.pi / self.ripple) / (2 * orders)), 1.0)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes `(K, dim)` for N(0, I), and their weights."""
        reach = special.chdtri(max(sum(order > 1 for order in self.orders), 1), self.tail)
        nodes, weight = np.zeros((1, 0)), np.ones(1)
        for order in self.orders:
            line, share = _line(order)
            old, new = np.nonzero(np.square(nodes).sum(-1)[:, None] + np.square(line) <= reach)
            nodes, weight = np.column_stack([nodes[old], line[new]]), weight[old] * share[new]
        return nodes, weight

    def coarser(self, ratio: float) -> "HermiteGrid":
        """With kernels about `ratio` times as wide."""
        return self._replace(orders=tuple(max(1, int(order / ratio**2)) for order in self.orders))

    def layout(self, axes: Tensor) -> Layout:
        nodes, weight = self.nodes()
        lost, weight, variances = max(0.0, 1 - float(weight.sum())), weight / weight.sum(), self.variances()
        second = weight @ np.square(nodes)  # short of one by what the ball cut off
        centres = nodes * np.sqrt((1 - variances) / np.where(second > 0, second, 1.0))
        widths = axes.new_tensor(np.sqrt(np.where(second > 0, variances, 1.0)))
        return Layout(axes.new_tensor(centres) @ axes.T, axes.new_tensor(np.log(weight)), axes * widths, lost)


@functools.lru_cache(maxsize=256)
def _line(order: int) -> tuple[np.ndarray, np.ndarray]:
    if order <= _HERMITE_UP_TO:
        nodes, weight = special.roots_hermitenorm(order)
    else:
        spacing = math.pi / math.sqrt(order)  # that of the Gauss-Hermite nodes near zero
        half = math.ceil(8 / spacing)
        nodes = spacing * np.arange(-half, half + 1)
        weight = np.exp(-np.square(nodes) / 2)
    return nodes, weight / weight.sum()


class GridChoice(NamedTuple):
    grid: HermiteGrid
    size: int
    predicted: float  # error


def refinements(bends: Curvature, most: int) -> Iterator[GridChoice]:
    """Ever finer grids, with tails that suit `most` kernels."""
    grid = HermiteGrid((1,) * len(bends.axes), _RIPPLE[1], _TAIL)
    while True:
        predicted = bends.error(grid.variances())
        yield GridChoice(grid, len(grid.nodes()[1]), predicted)
        if max(grid.orders) > _MOST_ORDER:
            return
        grid = _refined(grid._replace(ripple=min(max(predicted * _RIPPLE_SHARE, _RIPPLE[0]), _RIPPLE[1])), bends)
        grid = grid._replace(tail=_tail(grid, most))


def _refined(grid: HermiteGrid, bends: Curvature) -> HermiteGrid:
    """One step finer along the axis that gains most for the kernels it adds."""
    steps = [(axis, order) for axis, now in enumerate(grid.orders) for order in _next_orders(now)]
    grids = [grid._replace(orders=(*grid.orders[:axis], order, *grid.orders[axis + 1 :])) for axis, order in steps]
    gain = bends.loss(grid.variances()) - bends.loss(np.array([finer.variances() for finer in grids]))
    price = np.array([math.log(_length(order) / _length(grid.orders[axis])) for axis, order in steps])
    axes = [axis for axis, _ in steps]
    return grids[axes.index(axes[np.argmax(gain / price)])]


def _next_orders(order: int) -> list[int]:
    """A whole axis gains little from its second node, so its gain is also judged with several."""
    return [max(order + 1, int(_GROWTH * order)), *([4 * order, 12 * order] if order < 8 else [])]


def _length(order: int) -> float:
    """About how many of an axis's nodes lie in the ball."""
    return min(order, 3 * math.sqrt(order))


def _tail(grid: HermiteGrid, most: int) -> float:
    """Tails are cheap along one axis, and hold most of the kernels along several."""
    main = sum(order * 4 > max(grid.orders) for order in grid.orders)
    return min(grid.ripple / 3, max(_TAIL if main == 1 else _TAIL_OF_SEVERAL, 2 * most ** (-4 / main)))
