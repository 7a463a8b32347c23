"""Representative points by clustering."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._checks import check_count, working_dtype
from torchmeso._gaussian.blocks import BLOCK

_GROWTH = 0.2  # seeds drawn together, as a share of those there are: more would fall into the same gaps
_SETTLED = 1e-4  # the relative fall in the squared error below which the centres have stopped
_BALANCING_ROUNDS = 100
_PRICE_STEP = 1.0  # in a cluster's variance along an axis; several times more, and neighbours oscillate


class Clusters(NamedTuple):
    """What `kmeans` returns.

    Attributes:
        centres: The clusters' means, `(K, q)`.
        labels: Each point's cluster, `(M,)`.
        weights: Each cluster's share of the weight, `(K,)`.

    Example:
        >>> import torch, torchmeso as tm
        >>> centres, labels, weights = tm.points.kmeans(torch.tensor([[0.0], [1.0], [2.0], [9.0]]), 2)
        >>> centres[labels].flatten(), weights[labels]
        (tensor([1., 1., 1., 9.]), tensor([0.7500, 0.7500, 0.7500, 0.2500]))
    """

    centres: Tensor
    labels: Tensor
    weights: Tensor


def kmeans(x: Tensor, count: int, weights: Tensor | None = None, *, max_iter: int = 100, seed: int = 0) -> Clusters:
    """Cluster points by Lloyd's iteration.

    Distances are in standard deviations of each column, so the clusters do not depend on units.

    Args:
        x: The points, `(M, q)`.
        count: The number of clusters: at most that of the distinct points.
        weights: `(M,)`, not negative; equal by default.
        max_iter: The most iterations; 100 by default.
        seed: Picks the starting centres; 0 by default.

    Returns:
        The `Clusters`. Their centres are differentiable in `x`.

    Example:
        >>> import torch, torchmeso as tm
        >>> x = torch.tensor([[0.0], [2.0], [10.0], [14.0]])
        >>> sorted(tm.points.kmeans(x, 2).centres.flatten().tolist())
        [1.0, 12.0]
    """
    count, max_iter = check_count(count, "count"), check_count(max_iter, "max_iter")
    wide, weights = weighted_points(x, weights, "x")
    with torch.no_grad():
        white = _standardised(wide, weights)
        labels = _lloyd(white, weights, _seeds(white, weights, count, seed), max_iter)
    centres, shares = _means(wide, weights, labels, count)
    return Clusters(centres.to(x.dtype), labels, shares.to(x.dtype))


def weighted_points(x: Tensor, weights: Tensor | None, name: str) -> tuple[Tensor, Tensor]:
    """Checked points (M, q) and weights (M,) that sum to one, in the working dtype."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor, but got {getattr(x, 'dtype', type(x).__name__)}.")
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"{name} must hold points in rows, with shape (M, q), but has shape {tuple(x.shape)}.")
    if not x.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values: remove those rows.")
    x = x.to(working_dtype(x.device))
    weights = x.new_ones(len(x)) if weights is None else torch.as_tensor(weights, dtype=x.dtype, device=x.device)
    if weights.shape != x.shape[:1]:
        raise ValueError(f"weights must have shape ({len(x)},), one for each point, but has {tuple(weights.shape)}.")
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
        raise ValueError("weights must be finite, not negative and not all zero. For log-weights, pass their softmax.")
    return x, weights / weights.sum()


def _standardised(x: Tensor, weights: Tensor) -> Tensor:
    """Points with each column's mean removed and its standard deviation made one."""
    centred = x - x[0]  # a constant column is then exactly zero
    centred = centred - weights @ centred
    scale = (weights @ centred.square()).sqrt()
    return centred / torch.where(scale > 0, scale, 1.0)


def nearest(x: Tensor, centres: Tensor, price: Tensor | float = 0.0) -> Tensor:
    """The index of each point's nearest centre, with each centre's `price` added to the squared distance.

    Points and centres should lie around the origin, where the square's expansion does not cancel.
    """
    half_square = (centres.square().sum(-1) + price) / 2
    blocks = x.split(max(BLOCK // len(centres), 1))
    return torch.cat([torch.addmm(half_square, block, centres.T, alpha=-1).min(-1).indices for block in blocks])


def balanced_labels(x: Tensor, centres: Tensor) -> Tensor:
    """Lloyd's iteration from well-spread `centres`, for clusters of equal size.

    Plain k-means puts centres far out, on few points each, so equal weights on them overstate the variance. Here a
    cluster that is too large raises the price of joining it.
    """
    weights, count = x.new_full(x.shape[:1], 1 / len(x)), len(centres)
    if x.shape[-1] == 1:  # on a line the answer is known
        return x[:, 0].argsort().argsort() * count // len(x)
    price = x.new_zeros(count)
    for _ in range(_BALANCING_ROUNDS):
        labels = _refilled(x, weights, centres, nearest(x, centres, price))
        centres, shares = _means(x, weights, labels, count)
        spread = _means(_square_distance(x, centres, labels).unsqueeze(-1), weights, labels, count)[0].squeeze(-1)
        price += _PRICE_STEP / x.shape[-1] * spread * (count * shares - 1).clamp(max=1)
    return labels


def _square_distance(x: Tensor, centres: Tensor, labels: Tensor) -> Tensor:
    return (x - centres[labels]).square().sum(-1)


def _seeds(x: Tensor, weights: Tensor, count: int, seed: int) -> Tensor:
    """Distinct starting centres, drawn in rounds with odds by the squared distance from those so far."""
    generator = torch.Generator("cpu").manual_seed(seed)
    centres, gap = x[:0], torch.full_like(weights, math.inf)
    while len(centres) < count:
        odds = weights * gap if len(centres) else weights
        available = int(odds.count_nonzero())
        if not available:
            raise ValueError(
                f"count is {count}, but x has only {len(centres)} distinct points with weight: ask for at most as many."
            )
        wait = torch.empty(len(x), dtype=x.dtype, device="cpu").exponential_(generator=generator).to(x.device)
        drawn = min(max(int(_GROWTH * len(centres)), 1), count - len(centres), available)
        new = x[(odds / wait).topk(drawn).indices].unique(dim=0)
        gap = torch.minimum(gap, _square_distance(x, new, nearest(x, new)))
        centres = torch.cat([centres, new])
    return centres


def _lloyd(x: Tensor, weights: Tensor, centres: Tensor, max_iter: int) -> Tensor:
    error = math.inf
    for _ in range(max_iter):
        labels = _refilled(x, weights, centres, nearest(x, centres))
        centres, _ = _means(x, weights, labels, len(centres))
        previous, error = error, float(weights @ _square_distance(x, centres, labels))
        if previous - error <= _SETTLED * error:
            break
    return labels


def _refilled(x: Tensor, weights: Tensor, centres: Tensor, labels: Tensor) -> Tensor:
    """Give each cluster that has lost all its points a point that another can spare, the worst served first."""
    count = len(centres)
    empty = (weights.new_zeros(count).index_add(0, labels, weights) == 0).nonzero().flatten()
    if not len(empty):
        return labels
    rows = torch.arange(len(x), device=x.device)
    keeper = labels.new_zeros(count).scatter_reduce(0, labels, rows * (weights > 0), "amax")
    spare = (weights > 0) & (rows != keeper[labels])
    worst = torch.where(spare, _square_distance(x, centres, labels), -1.0).topk(len(empty)).indices
    return labels.index_copy(0, worst, empty)


def _means(x: Tensor, weights: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    shares = weights.new_zeros(count).index_add(0, labels, weights)
    return x.new_zeros(count, x.shape[-1]).index_add(0, labels, (weights / shares[labels]).unsqueeze(-1) * x), shares
