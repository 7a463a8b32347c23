"""Adaptive quadrature of many integrals on the line at once, from panels that miss no narrow feature."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchmeso._gaussian.density import EXPANSION_ERROR

REACH = 6.5  # deviations; 1e-10 of a kernel lies further out
_SIDE = 3  # panels in that reach: a kernel alone on such panels is integrated to 1e-5 before any is halved
_NODES = 9  # of a panel, which makes its rule exact to degree 15
_HALVINGS = 24  # after which a panel is as good as a point


def integrate(
    f: Callable[[Tensor, Tensor, Tensor], Tensor], owner: Tensor, centre: Tensor, width: Tensor, tolerance: Tensor
) -> Tensor:
    """The integrals `(L, c)` of `f(owner (P,), nodes (P, n), weights (P, n)) -> (P, n, c)`, for P panels in order.

    The integral `owner[i]` has a Gaussian feature at `centre[i]`, of deviation `width[i]`. A panel is halved while its
    last two Legendre terms are over its integral's `tolerance` `(L,)`. Lobatto's nodes include the ends, and so see
    what spills over from a narrow neighbour. Gradients hold the nodes fixed.
    """
    owner, low, high = _cover(owner, centre, width)
    nodes, weights, last = (low.new_tensor(part) for part in _lobatto())
    owners, sums = [], []
    for left in reversed(range(_HALVINGS)):
        middle, half = (low + high)[:, None] / 2, (high - low)[:, None] / 2
        values = f(owner, middle + half * nodes, half * weights) * half[..., None]
        plain = values.detach()
        doubt = (last @ plain).abs().sum(1) - _NODES * EXPANSION_ERROR * plain.abs().amax(1)
        rough = (doubt.amax(-1) > tolerance[owner]) & (left > 0)
        owners.append(owner[~rough])
        sums.append((weights @ values)[~rough])
        if not rough.any():
            break
        edges = torch.stack([low, middle[:, 0], high], -1)[rough]
        owner, low, high = owner[rough].repeat_interleave(2), edges[:, :2].flatten(), edges[:, 1:].flatten()
    return low.new_zeros(len(tolerance), values.shape[-1]).index_add(0, torch.cat(owners), torch.cat(sums))


def _cover(owner: Tensor, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first panels' owners and ends. Ends lie at multiples of powers of two, so that features share them."""
    step = (width * (REACH / _SIDE)).log2().ceil().exp2()
    middle = ((centre / step).floor() + 0.5) * step  # which tells the step as well
    kept = _distinct(owner, middle)
    offsets = torch.arange(2 * _SIDE + 2, dtype=step.dtype, device=step.device) - (_SIDE + 0.5)
    edges = (middle[kept, None] + step[kept, None] * offsets).flatten()
    owner = owner[kept].repeat_interleave(len(offsets))
    kept = _distinct(owner, edges)
    low, high = kept[:-1], kept[1:]
    inside = owner[low] == owner[high]
    return owner[low[inside]], edges[low[inside]], edges[high[inside]]


def _distinct(owner: Tensor, value: Tensor) -> Tensor:
    """An index for each distinct pair, in the pairs' order."""
    order = value.argsort()
    order = order[owner[order].argsort(stable=True)]
    new = (owner[order].diff() != 0) | (value[order].diff() != 0)
    return torch.cat([order[:1], order[1:][new]])


@cache
def _lobatto() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [−1, 1], and the rows that give the interpolant's last two Legendre coefficients."""
    nodes = np.concatenate([[-1], special.roots_jacobi(_NODES - 2, 1, 1)[0], [1]])
    coefficients = np.linalg.inv(np.polynomial.legendre.legvander(nodes, _NODES - 1))
    return nodes, 2 * coefficients[0], coefficients[-2:]
