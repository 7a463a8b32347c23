"""A Gaussian mixture over the regions where failure is possible, to draw weighted points from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.density import LOG_2PI, log_density
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels, merge
from torchmeso._reliability.runs import Runs
from torchmeso.points import cube
from torchmeso.points._kmeans import nearest

REPLICATES = 16  # independent shifts of one Sobol set, whose scatter is the error of a pool
WIDE_SCALES = (1.0, 1.7, 2.6)  # of the centred kernels, which cover what the emulator may have missed
_WIDE_SHARE = 0.12
_UNIT_SHARE = 0.25  # goes to round twins of unit variance or more, which keep the weights bounded beyond a thin kernel
_LEADS_SHARE = 0.1
_POINTS_PER_KERNEL = 24
_MOST_KERNELS = 48
_THINNEST = 1e-4  # variance, for a cluster of one point
_EVEN_RANK = 16  # directions in which the modes weigh as much as the clusters, whose fit gets worse with each one
_LLOYD_STEPS, _RESAMPLED = 4, 2048  # and the points that they are taken on: some forty for each kernel


class Proposal(NamedTuple):
    """Kernels in the coordinates z @ basis. Across the basis each is centred and round, with its own deviation."""

    basis: Tensor  # (d, r), orthonormal
    kernels: Kernels  # in r dimensions
    across: Tensor  # (K,)

    def draw(self, count: int, runs: Runs) -> tuple[Tensor, Tensor]:
        """Points `(count, d)` in `REPLICATES` equal blocks, and log-weights `(count,)` that make them N(0, I)."""
        (dim, rank), like = self.basis.shape, self.basis
        sobol = cube(count // REPLICATES, 1 + rank, "sobol", dtype=like.dtype, device=like.device)
        unit = ((sobol + runs.tensor(runs.random.random((REPLICATES, 1, 1 + rank)))) % 1).flatten(0, 1)
        log_weight, mean, covariance = self.kernels.normalised()
        which = torch.searchsorted(log_weight.exp().cumsum(0)[:-1], unit[:, 0].contiguous())
        noise, root = torch.special.ndtri(unit[:, 1:].clamp(min=1e-15)), factor(covariance)
        order = which.argsort()  # by kernel, since a factor for each point would not fit in memory
        groups = noise[order].split(which.bincount(minlength=len(mean)).tolist())
        offsets = torch.cat([group @ lower.T for group, lower in zip(groups, root, strict=True)])
        x = mean[which] + offsets[order.argsort()]
        z, radius = x @ self.basis.T, x.new_zeros(len(x))
        if dim > rank:
            rest = runs.normal(len(x), dim) * self.across[which, None]
            rest -= (rest @ self.basis) @ self.basis.T
            z, radius = z + rest, rest.square().sum(-1)
        terms = []
        for deviation in self.across.unique():
            own = self.across == deviation
            inside = log_density(x[None], log_weight[None, own], mean[None, own], root[None, own])[0]
            terms.append(inside - radius / (2 * deviation**2) - (dim - rank) * deviation.log())
        log_normal = -(x.square().sum(-1) + radius + rank * LOG_2PI) / 2
        return z, log_normal - torch.stack(terms).logsumexp(0) - math.log(len(z))


def fit_proposal(basis: Tensor, z: Tensor, weights: Tensor, leads: Tensor, modes: Tensor, runs: Runs) -> Proposal:
    """Cover the weighted points `z`. Unit kernels sit on the `modes` and, with a little weight, on the `leads`."""
    (dim, rank), weights = basis.shape, weights / weights.sum()
    x, effective = z @ basis, float(1 / weights.square().sum())
    across = 1.0
    if dim > rank:
        spread = float(weights @ (z.square().sum(-1) - x.square().sum(-1))) / (dim - rank)
        across = math.sqrt(1 + (spread - 1) * effective / (effective + 2))
    count = int(min(_MOST_KERNELS, max(1, effective / (_POINTS_PER_KERNEL + rank)), 12 * rank))
    log_weight, mean, covariance = _clusters(x, weights, count, runs)
    identity = torch.eye(rank, dtype=z.dtype, device=z.device)
    # A covariance counts for as much as its points can support; behind a cluster's stands the mean of them all.
    pooled = (log_weight.exp()[:, None, None] * covariance).sum(0)
    isotropic = pooled.diagonal().mean().clamp(min=1.0) * identity
    pooled = _shrink(pooled, effective, isotropic)
    fitted = (1 + 1 / rank) * _shrink(covariance, effective * log_weight.exp()[:, None, None], pooled)
    # Flatter weights: the error hardly grows, and a small region that was undercounted still gets points.
    share, wide = (0.8 * log_weight).softmax(0) * (1 - _WIDE_SHARE), z.new_tensor(WIDE_SCALES)

    def part(weight: Tensor | float, mean: Tensor, covariance: Tensor, across: Tensor | float) -> tuple[Tensor, ...]:
        """A `weight` that is one number is shared evenly."""
        ones = mean.new_ones(len(mean))
        weight = weight if isinstance(weight, Tensor) else weight * ones / len(mean)
        return weight.log(), mean, covariance.expand(len(mean), rank, rank), across * ones

    parts = (
        part(share * (1 - _UNIT_SHARE), mean, fitted + _THINNEST * identity, across),
        part(share * _UNIT_SHARE, mean, isotropic, max(across, 1.0)),
        part(_LEADS_SHARE, leads @ basis, identity, 1.0),
        part(rank / _EVEN_RANK, modes @ basis, identity, 1.0),
        part(_WIDE_SHARE, z.new_zeros(len(wide), rank), wide[:, None, None] ** 2 * identity, wide),
    )
    *kernels, deviations = (torch.cat(column) for column in zip(*parts, strict=True))
    return Proposal(basis, Kernels(*kernels), deviations)


def _shrink(covariance: Tensor, points: Tensor | float, prior: Tensor) -> Tensor:
    entries = len(prior) * (len(prior) + 1) / 2
    return prior + (covariance - prior) * points / (points + entries + 1)


def _clusters(x: Tensor, weights: Tensor, count: int, runs: Runs) -> Kernels:
    """A few steps of k-means in z's own metric, where every direction has the same meaning."""
    # Seeds by the root of the weight also fall into the regions that hold little of it.
    centres = x[runs.systematic(count * weights.sqrt() / weights.sqrt().sum())]
    x = x[runs.systematic(_RESAMPLED * weights)]
    for _ in range(_LLOYD_STEPS):
        used, labels = nearest(x, centres).unique(return_inverse=True)
        centres = x.new_zeros(len(used), x.shape[1]).index_add(0, labels, x) / labels.bincount()[:, None]
    points = Kernels(x.new_zeros(len(x)), x, x.new_zeros(1, 1, 1))
    return merge(points, labels, len(used)).normalised()
