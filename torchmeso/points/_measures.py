"""How well a point set represents a law."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._checks import check_count
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._limits import require_within
from torchmeso.points._kmeans import nearest, weighted_points
from torchmeso.points._sets import cube
from torchmeso.points._transforms import normal

_MOST_CORNERS = 2**24  # each holds a row of coordinates and a few numbers


def f_discrepancy(
    points: Tensor, cdf: Callable[[Tensor], Tensor] | None = None, *, corners: int | None = None
) -> Tensor:
    """The largest gap between the distribution function of points and a law's: the Kolmogorov-Smirnov distance.

    Args:
        points: Equally weighted points, `(K, q)`.
        cdf: The law's continuous joint distribution function, `(n, q)` to `(n,)`; it must accept infinite coordinates.
            By default the law is uniform on the unit cube, which gives the star discrepancy.
        corners: By default the answer is exact, from all (K + 1)^q boxes that the coordinates span. Give a number to
            try only that many, which gives a lower bound.

    Example:
        The midpoints of ten equal cells miss by half a cell.

        >>> import torchmeso as tm
        >>> round(tm.points.f_discrepancy(tm.points.cube(10, 1)).item(), 3)
        0.05
    """
    x, _ = weighted_points(points.detach(), None, "points")
    # The gap peaks at a corner made of the points' coordinates, with the box's far faces either in or out.
    axes = torch.cat([x.sort(0).values, torch.full_like(x[:1], math.inf)])  # (K + 1, q)
    corner, closed, opened = _all_boxes(x, axes) if corners is None else _some_boxes(x, axes, corners)
    law = corner.clamp(0, 1).prod(-1) if cdf is None else cdf(corner.to(points.dtype))
    if law.shape != closed.shape:
        raise ValueError(f"cdf must map (n, q) to (n,), but gave {tuple(law.shape)} for {tuple(corner.shape)}.")
    return torch.maximum(closed / len(x) - law, law - opened / len(x)).max().to(points.dtype)


def _all_boxes(x: Tensor, axes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    side, dim = axes.shape
    require_within(side**dim, _MOST_CORNERS, "boxes to try", "pass `corners` for a lower bound from fewer")
    counts = []
    for right in (False, True):
        first = torch.searchsorted(axes.T.contiguous(), x.T.contiguous(), right=right)  # the first corner that holds it
        inside = x.new_zeros((side,) * dim).index_put(tuple(first), x.new_ones(()), accumulate=True)
        for axis in range(dim):
            inside = inside.cumsum(axis)
        counts.append(inside.flatten())
    return torch.cartesian_prod(*axes.T).reshape(-1, dim), counts[0], counts[1]


def _some_boxes(x: Tensor, axes: Tensor, corners: int) -> tuple[Tensor, Tensor, Tensor]:
    side, dim = axes.shape
    u = cube(check_count(corners, "corners"), dim, "sobol", dtype=x.dtype, device=x.device)
    # In many dimensions only boxes that reach far along most axes hold any probability.
    corner = axes.gather(0, (u ** min(2 / dim, 1) * side).long().clamp(max=side - 1))
    blocks = corner.unsqueeze(1).split(max(BLOCK // x.numel(), 1))
    closed = torch.cat([(x <= block).all(-1).sum(-1) for block in blocks])
    opened = torch.cat([(x < block).all(-1).sum(-1) for block in blocks])
    return corner, closed.to(x.dtype), opened.to(x.dtype)


def quantisation_error(points: Tensor, samples: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean distance from draws of a law to the nearest of the points.

    Times a function's Lipschitz constant, it bounds the error of integrating it with the points and cell masses.

    Args:
        points: `(K, q)`.
        samples: The draws, `(M, q)`.
        weights: Theirs, `(M,)`; equal by default.

    Example:
        >>> import torch, torchmeso as tm
        >>> points, samples = torch.tensor([[0.0], [10.0]]), torch.tensor([[1.0], [7.0]])
        >>> tm.points.quantisation_error(points, samples)
        tensor(2.)
    """
    centres, _ = weighted_points(points, None, "points")
    x, weights = weighted_points(samples, weights, "samples")
    if x.shape[-1] != centres.shape[-1]:
        raise ValueError(
            f"points and samples must have the same columns, but have {centres.shape[-1]} and {x.shape[-1]}."
        )
    origin = x.mean(0)
    labels = nearest((x - origin).detach(), (centres - origin).detach())
    return (weights @ torch.linalg.vector_norm(x - centres[labels], dim=-1)).to(points.dtype)


def gaussian_complexity(points: Tensor, *, draws: int = 16_384) -> Tensor:
    """The Gaussian complexity of a set: `E max_k ξ·t_k / n` over its points `t_k`, for ξ ~ N(0, I).

    Args:
        points: `(K, n)`.
        draws: The number of Sobol points that stand for ξ; 16,384 by default.

    Example:
        For the points ±1 it is a normal's mean absolute value, √(2 / π).

        >>> import torch, torchmeso as tm
        >>> round(tm.points.gaussian_complexity(torch.tensor([[-1.0], [1.0]])).item(), 2)
        0.8
    """
    x, _ = weighted_points(points, None, "points")
    x = x - x.mean(0)  # a shift adds nothing to the expectation, but would add to its noise
    noise = normal(check_count(draws, "draws"), x.shape[-1], "sobol", dtype=x.dtype, device=x.device)
    widths = torch.cat([(block @ x.T).amax(-1) for block in noise.split(max(BLOCK // len(x), 1))])
    return (widths.mean() / x.shape[-1]).to(points.dtype)
