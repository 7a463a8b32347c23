"""N(0, I) as a sum of narrower Gaussians, and the mixture that a surrogate makes of them.

Along each axis N(0, 1) = N(0, 1 − h²) ∗ N(0, h²): kernels of width h sit on a quadrature rule for the first factor.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso import _cubature, points
from torchmeso._emulate.mixtures.base import WORK, Goal, MixtureFit
from torchmeso._emulate.mixtures.distance import Distance
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.factor import identity
from torchmeso._gaussian.kernels import Kernels

NODES = 2**17  # evaluations of a surrogate that one layout should take
FEW_KERNELS = 128  # up to here a layout with eight times as many is cheap
CHEAP_KERNELS = 8 * FEW_KERNELS  # affordable whatever an evaluation costs, and for the tails' sake alone
COARSER = 1.3  # the widths of the layout against which another is judged
SHARE_OF_DISTANCE = 0.7  # that one lies 1.9 errors away where those fall like h⁴, and less at a fold
_NODES_WHEN_FEW = 2**14  # a few wide kernels get a finer rule, up to this many nodes in all
_MOST_ORDER = 24  # of that rule along an axis
_SHARE_OF_RESIDUAL = 0.6  # a run that is left out leaves a wider hole than the design has


class Layout(NamedTuple):
    """Kernels N(centre, root rootᵀ) that sum to about N(0, I)."""

    centres: Tensor  # (K, dim)
    log_weight: Tensor  # (K,)
    root: Tensor  # (dim, dim)
    lost: float = 0.0

    def carry(self, surrogate: Surrogate) -> Kernels:
        """The kernels `(T, C·K, ...)` with the moments of each kernel's image."""
        rule = _rule(surrogate.dim, len(self.centres) * surrogate.components, self.root)

        def moments(centres: Tensor) -> tuple[Tensor, Tensor]:
            nodes = _cubature.place(rule, centres, self.root)
            values = surrogate.evaluate(nodes.flatten(0, 1)).unflatten(0, nodes.shape[:2])  # (K, N, T, C, d)
            return _cubature.moments(rule, values.permute(2, 3, 0, 1, 4))

        width = max(surrogate.times * surrogate.components * surrogate.outputs, surrogate.dim)
        parts = map(moments, self.centres.split(max(1, 16 * BLOCK // (len(rule.weights) * width))))
        mean, covariance = (torch.cat(part, 2).flatten(1, 2) for part in zip(*parts, strict=True))
        # A spike narrower than the rounding of its place still has a density; a constant is at zero, and stays one.
        covariance = covariance + torch.diag_embed((torch.finfo(mean.dtype).eps * mean.detach()).square())
        log_weight = (surrogate.log_share[:, None] + self.log_weight).flatten()
        return Kernels(log_weight.expand(mean.shape[:2]), mean, covariance + surrogate.noise[:, None])

    def fit(self, surrogate: Surrogate, goal: Goal, kernels: Kernels, distance: Distance) -> MixtureFit:
        """`kernels` are what `carry` gave."""

        def perturbed(seed: int) -> Distance:
            """Move each kernel by the emulator's error at some point of it."""
            u = self.centres
            z = points.normal(len(u), surrogate.dim, "random", seed=seed, dtype=u.dtype, device=u.device)
            shift = surrogate.evaluate(u + z @ self.root.T, surrogate.residual)
            return goal.distance(kernels, kernels._replace(mean=kernels.mean + shift.permute(1, 2, 0, 3).flatten(1, 2)))

        def perturbation() -> Distance:
            if kernels.size > FEW_KERNELS:
                return perturbed(0).times(_SHARE_OF_RESIDUAL)
            tries = [perturbed(seed) for seed in range(4)]  # a few kernels meet too few runs in one
            return Distance(*np.mean(tries, 0).tolist()).times(1.5)

        return MixtureFit(surrogate, self.carry, kernels, distance, perturbation, self.lost)


def unsplit(surrogate: Surrogate, goal: Goal, error: float) -> MixtureFit:
    """One kernel for each component, which is known to leave this `error`."""
    like, dim = surrogate.like, surrogate.dim
    layout = Layout(like.new_zeros(1, dim), like.new_zeros(1), identity(dim, like))
    return layout.fit(surrogate, goal, layout.carry(surrogate), Distance.of(error))


def most_kernels(surrogate: Surrogate, goal: Goal) -> int:
    """For each component."""
    affordable = max(CHEAP_KERNELS, WORK // (least_nodes(surrogate.dim) * surrogate.cost))
    return max(1, min(goal.kernels, affordable) // surrogate.components)


def least_nodes(dim: int) -> int:
    return 3**dim if dim <= 3 else max(32, 4 * dim)


def mirrored(half: Tensor, weight: Tensor) -> Tensor:
    """The points and their opposites, whitened so that their covariance is exactly I."""
    root = torch.linalg.cholesky(half.T @ (weight[:, None] * half))
    white = torch.linalg.solve_triangular(root.T, half, upper=True, left=False)
    return torch.cat([white, -white])


def _rule(dim: int, kernels: int, like: Tensor) -> _cubature.Rule:
    """Gauss-Hermite where affordable. Otherwise mirrored Sobol points, which unlike points on axes see cross terms."""
    if dim == 0:
        return _cubature.rule("cubature3", 0, like)
    count = max(least_nodes(dim), _NODES_WHEN_FEW // kernels)
    if 3**dim <= max(count, NODES // kernels):
        return _cubature.gauss_hermite(min(_MOST_ORDER, max(3, int(count ** (1 / dim)))), dim, like)
    half = points.normal(count // 2, dim, "sobol", dtype=like.dtype, device=like.device)
    weight = half.new_full((len(half),), 1 / len(half))
    return _cubature.Rule(mirrored(half, weight), weight.repeat(2) / 2)
