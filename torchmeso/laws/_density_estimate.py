"""A Gaussian mixture for draws, with the number of kernels that they can resolve."""

import math
import warnings

import torch
from torch import Tensor

from torchmeso._fit import MixtureEM
from torchmeso._gaussian.frame import Frame
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture import GaussianMixture, to_kernels
from torchmeso.errors import AccuracyWarning
from torchmeso.points import kmeans

_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_PATIENCE = 2  # counts in a row that do not pay, before the search ends
MOST_DRAWS = 30_000  # these fix a distribution function to about 0.005; more cost time in proportion
_MOST_LEVELS = 4  # a quantity with this few values is a category; with more, it is taken to have been rounded
_DRAWS_PER_PARAMETER = 5  # with fewer, a fit follows the draws' noise


def fit_white(x: Tensor, weight: Tensor) -> Kernels:
    """Kernels for weighted draws (M, q) of mean zero and unit covariance, with exactly those moments.

    Full EM fits ever more kernels, and the Hannan-Quinn criterion chooses among the fits.
    """
    dim = x.shape[-1]
    best = Kernels(x.new_zeros(1), x.new_zeros(1, dim), torch.eye(dim, dtype=x.dtype, device=x.device)[None])
    if not dim:
        return best
    x, weight = _independent(x, weight)
    draws, distinct = float(1 / weight.square().sum()), len(x.unique(dim=0))
    cost = (1 + dim + dim * (dim + 1) / 2) / draws  # a kernel's parameters, per draw
    penalty = cost * max(math.log(math.log(draws + math.e)), 1.0)
    record, misses, atoms = -dim / 2 * math.log(2 * math.pi * math.e) - penalty, 0, False
    for count in _COUNTS:
        if misses == _PATIENCE or count > distinct or _DRAWS_PER_PARAMETER * count * cost > 1:
            break
        start = kmeans(x, count, weight, max_iter=20)
        em = MixtureEM(start.centres, weights=start.weights, learn=("covariance", "weights", "loc"))
        mixture, collapsed = fit_quietly(em, x, weight)
        kernels = to_kernels(mixture)
        score = float(weight @ mixture.log_prob(x)) - count * penalty
        # A kernel on fewer draws than it has parameters, or on one rounded value, has a meaningless likelihood.
        spiky = float(kernels.log_weight.min().exp()) < cost or (collapsed and not atoms and count > _MOST_LEVELS)
        if score > record and not spiky:
            best, record, misses, atoms = kernels, score, 0, collapsed
        else:
            misses += 1
    return Frame(*best.moments()).whiten_kernels(best)


def fit_quietly(em: MixtureEM, x: Tensor, weight: Tensor | None = None) -> tuple[GaussianMixture, bool]:
    """EM on points that stand for a law, and whether a kernel collapsed, as one rightly does on an atom."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        return em(x, weight), any(warning.category is AccuracyWarning for warning in caught)


def _independent(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The draws that have weight, and not too many. A run of repeats, as from rejected proposals, becomes one."""
    if len(x) > MOST_DRAWS:
        generator = torch.Generator("cpu").manual_seed(0)  # an even stride could fall in step with interleaved chains
        jitter = torch.rand(MOST_DRAWS, generator=generator, dtype=x.dtype, device="cpu").to(x.device)
        levels = (torch.arange(MOST_DRAWS, device=x.device) + jitter) / MOST_DRAWS
        x = x[torch.searchsorted(weight.cumsum(0), levels).clamp(max=len(x) - 1)]
        weight = torch.full_like(levels, 1 / MOST_DRAWS)
    rows, owner = x[weight > 0].unique_consecutive(dim=0, return_inverse=True)
    return rows, weight.new_zeros(len(rows)).index_add(0, owner, weight[weight > 0])
