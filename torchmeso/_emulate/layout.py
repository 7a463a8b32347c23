"""N(0, I) as a sum of narrower Gaussians, and what a surrogate makes of them.

Along each axis N(0, 1) = N(0, 1 − h²) ∗ N(0, h²): kernels of width h sit on a quadrature rule for the first factor.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchmeso import _cubature, points
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.kernels import Kernels

NODES = 2**17  # evaluations of a surrogate that one layout should take
_NODES_WHEN_FEW = 2**14  # a few wide kernels get a finer rule, up to this many nodes in all
_MOST_ORDER = 24
_HERMITE_UP_TO = 16  # nodes; past this an even grid is as exact, and is made at no cost


class Layout(NamedTuple):
    """Kernels N(centre, root rootᵀ) that sum to about N(0, I)."""

    centres: Tensor  # (K, dim)
    log_weight: Tensor  # (K,)
    root: Tensor  # (dim, dim)
    lost: float = 0.0

    def carry(self, surrogate: Surrogate) -> Kernels:
        """The kernels `(T, C·K, ...)` with the moments of each kernel's image."""
        rule = _rule(surrogate.dim, len(self.centres) * surrogate.shape[1], self.root)
        step = max(1, 16 * BLOCK // (len(rule.weights) * max(math.prod(surrogate.shape), surrogate.dim)))
        parts = [_moments(surrogate, rule, centres, self.root) for centres in self.centres.split(step)]
        mean, covariance = (torch.cat(part, 2).flatten(1, 2) for part in zip(*parts, strict=True))
        # A spike narrower than the rounding of its place still has a density; a constant is at zero, and stays one.
        covariance = covariance + torch.diag_embed((torch.finfo(mean.dtype).eps * mean.detach()).square())
        if surrogate.noise is not None:
            covariance = covariance + surrogate.noise[:, None]
        log_weight = (surrogate.log_share[:, None] + self.log_weight).flatten()
        return Kernels(log_weight.expand(mean.shape[:2]), mean, covariance)

    def shaken(self, surrogate: Surrogate, kernels: Kernels, seed: int) -> Kernels:
        """`kernels`, each moved by the emulator's error at some point of it."""
        assert surrogate.miss is not None
        u = self.centres
        if surrogate.dim:
            u = (
                u
                + points.normal(len(u), surrogate.dim, "random", seed=seed, dtype=u.dtype, device=u.device)
                @ self.root.T
            )
        return kernels._replace(mean=kernels.mean + surrogate.miss(u).permute(1, 2, 0, 3).flatten(1, 2))


def _moments(surrogate: Surrogate, rule: _cubature.Rule, centres: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    nodes = _cubature.place(rule, centres, root)
    values = surrogate.evaluate(nodes.flatten(0, 1)).unflatten(0, nodes.shape[:2])  # (K, N, T, C, d)
    return _cubature.moments(rule, values.permute(2, 3, 0, 1, 4))


def least_nodes(dim: int) -> int:
    return 3**dim if dim <= 3 else max(32, 4 * dim)


def _rule(dim: int, kernels: int, like: Tensor) -> _cubature.Rule:
    """Gauss-Hermite where affordable. Otherwise mirrored Sobol points, which unlike points on axes see cross terms."""
    if dim == 0:
        return _cubature.rule("cubature3", 0, like)
    count = max(least_nodes(dim), _NODES_WHEN_FEW // kernels)
    if 3**dim <= max(count, NODES // kernels):
        return _cubature.gauss_hermite(min(_MOST_ORDER, max(3, int(count ** (1 / dim)))), dim, like)
    half = points.normal(count // 2, dim, "sobol", dtype=like.dtype, device=like.device)
    nodes = _mirrored(half, half.new_full((len(half),), 1 / len(half)))
    return _cubature.Rule(nodes, nodes.new_full((len(nodes),), 1 / len(nodes)))


def _mirrored(half: Tensor, weight: Tensor) -> Tensor:
    """The points and their opposites, whitened so that their covariance is exactly I."""
    root = torch.linalg.cholesky(half.T @ (weight[:, None] * half))
    white = torch.linalg.solve_triangular(root.T, half, upper=True, left=False)
    return torch.cat([white, -white])


def single(dim: int, like: Tensor) -> Layout:
    return Layout(like.new_zeros(1, dim), like.new_zeros(1), torch.eye(dim, dtype=like.dtype, device=like.device))


def scattered(axes: Tensor, widths: Tensor, count: int, seed: int) -> Layout:
    """Centres on a Sobol sequence, for more bent directions than a grid can cover."""
    half = sequence(count // 2, len(axes), axes.device, seed=seed)
    weight = weights(half)
    centres = _mirrored(half, weight) * (1 - widths.square()).sqrt()
    return Layout(centres @ axes.T, (weight / 2).log().repeat(2), axes * widths)


class Grid(NamedTuple):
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

    def coarser(self, ratio: float) -> "Grid":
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
def _line(order: int) -> Sequence[np.ndarray]:
    if order <= _HERMITE_UP_TO:
        nodes, weight = special.roots_hermitenorm(order)
    else:
        spacing = math.pi / math.sqrt(order)  # that of the Gauss-Hermite nodes near zero
        half = math.ceil(8 / spacing)
        nodes = spacing * np.arange(-half, half + 1)
        weight = np.exp(-np.square(nodes) / 2)
    return nodes, weight / weight.sum()
