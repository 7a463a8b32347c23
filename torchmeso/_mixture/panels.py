"""Adaptive quadrature of many integrals on the line at once, from panels that miss no narrow feature."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Legendre, legendre
from torch import Tensor

from torchmeso._gaussian.density import EXPANSION_ERROR

REACH = 6.5  # deviations; 1e-10 of a kernel lies further out
_SIDE = 3  # panels in that reach: a kernel alone on such panels is integrated to 1e-5 before any is halved
_NODES = 9
_HALVINGS = 24  # after which a panel is as good as a point


class Panels(NamedTuple):
    """Intervals `(P,)`, in the order of the integrals that they belong to."""

    owner: Tensor
    low: Tensor
    high: Tensor


def cover(owner: Tensor, centre: Tensor, width: Tensor) -> Panels:
    """Panels that resolve Gaussian features of these centres and deviations.

    Each asks for edges at multiples of a power of two, so that features which overlap share them.
    """
    step = (width * (REACH / _SIDE)).log2().ceil().exp2()
    middle = ((centre / step).floor() + 0.5) * step  # which tells the step as well
    kept = _distinct(owner, middle)
    offsets = torch.arange(2 * _SIDE + 2, dtype=step.dtype, device=step.device) - (_SIDE + 0.5)
    owner, edges = (
        owner[kept].repeat_interleave(len(offsets)),
        (middle[kept, None] + step[kept, None] * offsets).ravel(),
    )
    kept = _distinct(owner, edges)
    owner, edges = owner[kept], edges[kept]
    inside = owner[1:] == owner[:-1]
    return Panels(owner[1:][inside], edges[:-1][inside], edges[1:][inside])


def integrate(f: Callable[[Tensor, Tensor, Tensor], Tensor], panels: Panels, tolerance: Tensor) -> Tensor:
    """The integrals `(L, c)` of `f(owner (P,), nodes (P, n), weights (P, n)) -> (P, n, c)`.

    A panel is halved while its last two Legendre terms are over its integral's `tolerance` `(L,)`. Lobatto's nodes
    include the ends, and so see what spills over from a narrow neighbour. Gradients hold the nodes fixed.
    """
    owner, low, high = panels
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


def _distinct(owner: Tensor, value: Tensor) -> Tensor:
    """An index for each distinct pair, in the pairs' order."""
    order = value.argsort()
    order = order[owner[order].argsort(stable=True)]
    new = (owner[order].diff() != 0) | (value[order].diff() != 0)
    return torch.cat([order[:1], order[1:][new]])


@cache
def _lobatto() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [−1, 1], and the rows that give the interpolant's last two Legendre coefficients."""
    nodes = np.concatenate([[-1], np.sort(Legendre.basis(_NODES - 1).deriv().roots().real), [1]])
    coefficients = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    return nodes, 2 * coefficients[0], coefficients[-2:]
