"""Even, fixed points of mixtures `(B, K, ...)`, on which the engines measure them."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchmeso._gaussian.density import log_density
from torchmeso._gaussian.kernels import pick
from torchmeso.points import normal

Rooted = tuple[Tensor, Tensor, Tensor]  # normalised log-weights, means, and the covariances' roots
_NATS = 1e-5  # the rounding that a ratio of densities may have: under the finest error that is aimed for


@functools.lru_cache(maxsize=32)
def _table(count: int, dim: int) -> np.ndarray:
    return np.array(normal(count, dim, "sobol", device="cpu").tolist()).reshape(count, dim)


def standard(count: int, dim: int, like: Tensor) -> Tensor:
    """`(count, dim)` of N(0, I)."""
    return torch.tensor(_table(count, dim), dtype=like.dtype, device=like.device)


def draws(log_weight: Tensor, mean: Tensor, root: Tensor, count: int) -> Tensor:
    """`(B, count, d)`."""
    levels = (torch.arange(count, dtype=mean.dtype, device=mean.device) + 0.5) / count
    cumulative = log_weight.exp().cumsum(-1)
    chosen = torch.searchsorted(cumulative, levels * cumulative[:, -1:]).clamp(max=mean.shape[1] - 1)
    root = pick(root.flatten(-2), chosen).unflatten(-1, root.shape[-2:])
    return pick(mean, chosen) + (root * standard(count, mean.shape[-1], mean).unsqueeze(-2)).sum(-1)


def shortfall(p: Rooted, q: Rooted, count: int) -> Tensor:
    """1 − q/p at points of p, `(B, count)`. The L1 distance is twice the mean of its positive part."""
    x = draws(*p, count)
    return -(log_density(x, *q, _NATS) - log_density(x, *p, _NATS)).clamp(max=1.0).expm1().nan_to_num(-1.0)
