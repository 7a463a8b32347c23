"""Where the runs go: one Sobol sequence from a normal a little wider than N(0, I), so that tails are seen early.

Every leading part of it is a good design, and a point's weight depends on that point alone.
"""

import functools

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor

from torchmeso._checks import working_dtype
from torchmeso._gaussian.tails import normal_cdf

RUN_TAIL = 1e-5  # the probability beyond the outermost run: 4.4 deviations for one input, 4.8 for two
_BY_CHANCE = 7.0  # n random points leave a tail of 7/n bare once in a thousand times
_CACHED = 2**21  # numbers in a sequence that is worth keeping


def spread(dim: int) -> float:
    """The sequence's standard deviation. Its weights then leave over 60 % of the effective runs in any dimension."""
    return 1 + 1 / max(dim, 1)


def sequence(count: int, dim: int, device: torch.device, *, tail: float = RUN_TAIL, seed: int = 0) -> Tensor:
    """The first `count` points `(count, dim)`. None lies in the outermost `tail` of N(0, I)."""
    draw = _cached if count * dim <= _CACHED else _draw
    return torch.tensor(draw(count, dim, tail, seed), dtype=working_dtype(device), device=device)


def weights(z: Tensor) -> Tensor:
    """The probabilities `(n,)` for which points of the sequence stand."""
    return (-0.5 * (1 - spread(z.shape[-1]) ** -2) * z.square().sum(-1)).softmax(0)


def tilted_weights(z: Tensor) -> Tensor:
    """The probabilities `(n,)` for points from any design, which is taken for a normal at least as wide as N(0, I)."""
    mean, deviation = z.mean(0), z.std(0).clamp(min=1.0)
    return (((z - mean) / deviation).square() - z.square()).sum(-1).div(2).softmax(0)


def unreached(z: Tensor) -> float:
    """The probability beyond the points along some axis, less what as many random points would leave."""
    tails = normal_cdf(torch.cat([z.amin(0), -z.amax(0)]))
    return float((tails - _BY_CHANCE / len(z)).clamp(min=0).sum().clamp(max=1))


def _draw(count: int, dim: int, tail: float, seed: int) -> np.ndarray:
    if dim == 0:
        return np.zeros((count, 0))
    sobol, reach = qmc.Sobol(dim, bits=52, rng=seed), special.chdtri(dim, tail)
    kept, block = np.zeros((0, dim)), 1 << max(count - 1, 1).bit_length()
    while len(kept) < count:
        z = spread(dim) * special.ndtri(sobol.random(block))
        kept, block = np.concatenate([kept, z[np.square(z).sum(-1) <= reach]]), max(block // 16, 2)
    return kept[:count]


_cached = functools.lru_cache(maxsize=16)(_draw)
