"""A Gaussian mixture for draws, with the number of kernels that they can resolve."""

import math

import torch
from torch import Tensor

from torchmeso._fit import MixtureEM
from torchmeso._gaussian.frame import Frame
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture import to_kernels
from torchmeso.points import kmeans

_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_PATIENCE = 2  # counts in a row that do not pay, before the search ends
_MOST_DRAWS = 50_000  # more add less than 0.005 in Kolmogorov-Smirnov distance, and only cost time
_ITERATIONS = 200
_TOL = 1e-5  # nats a draw


def fit_white(x: Tensor, weight: Tensor) -> Kernels:
    """Kernels for weighted draws (M, q) of mean zero and unit covariance, with exactly those moments.

    Full EM fits ever more kernels, and the Hannan-Quinn criterion chooses among the fits.
    """
    dim = x.shape[-1]
    best = Kernels(x.new_zeros(1), x.new_zeros(1, dim), torch.eye(dim, dtype=x.dtype, device=x.device)[None])
    if not dim:
        return best
    x, weight = _distinct(x, weight)
    draws = float(1 / weight.square().sum())  # effective: repeats, as from a rejected proposal, count once
    cost = (1 + dim + dim * (dim + 1) / 2) / draws  # a kernel's parameters, per draw
    penalty = cost * max(math.log(math.log(draws + math.e)), 1.0)
    record, misses = -dim / 2 * math.log(2 * math.pi * math.e) - penalty, 0
    for count in _COUNTS:
        if misses == _PATIENCE or 5 * count * cost > 1:  # a fit needs several draws for each parameter
            break
        start = kmeans(x, count, weight, max_iter=20)
        em = MixtureEM(
            start.centres, weights=start.weights, learn=("covariance", "weights", "loc"), max_iter=_ITERATIONS, tol=_TOL
        )
        mixture = em(x, weight)
        kernels = to_kernels(mixture)
        score = float(weight @ mixture.log_prob(x)) - count * penalty
        # A kernel on fewer draws than it has parameters is a spike, whose likelihood means nothing.
        if score > record and float(kernels.log_weight.min().exp()) > cost:
            best, record, misses = kernels, score, 0
        else:
            misses += 1
    return Frame(*best.moments()).whiten_kernels(best)


def _distinct(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each distinct draw that has weight once, and not too many of them."""
    if len(x) > _MOST_DRAWS:
        generator = torch.Generator("cpu").manual_seed(0)  # an even stride could fall in step with interleaved chains
        jitter = torch.rand(_MOST_DRAWS, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
        levels = (torch.arange(_MOST_DRAWS, device=x.device) + jitter) / _MOST_DRAWS
        x = x[torch.searchsorted(weight.cumsum(0), levels).clamp(max=len(x) - 1)]
        weight = torch.full_like(levels, 1 / _MOST_DRAWS)
    rows, owner = x[weight > 0].unique(dim=0, return_inverse=True)
    return rows, weight.new_zeros(len(rows)).index_add(0, owner, weight[weight > 0])
