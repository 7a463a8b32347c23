"""A check of a mixture against points, which does not depend on how the mixture was made."""

import torch
from torch import Tensor

from torchmeso._emulate.mixtures.distance import SPIKE_WIDTH, marginals, some_columns
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import SQRT_HALF

_MOST_BINS = 256  # of equal counts
_POINTS_PER_BIN = 16  # at least
_FEW_BINS = 8  # whose noise can be small by chance
_EDGE_POINTS = 2**13  # enough to place the edges
_FLAT = 6.0  # erf is one to rounding from here on
_UNRESOLVED = 1.25  # bins hide what changes sign inside them


class Histogram:
    """The marginal distribution functions of two halves of weighted points `(T, N, d)`, at shared quantiles."""

    def __init__(self, y: Tensor, weight: Tensor, resolution: float) -> None:
        time, column = some_columns(len(y), y.shape[-1], y.device)
        values = y[time, :, column]
        bins = min(_MOST_BINS, 1 << max(1, (len(weight) // _POINTS_PER_BIN).bit_length() - 1))
        ordered = values[:, :_EDGE_POINTS].sort(-1).values
        self._edges = ordered[:, torch.arange(1, bins, device=y.device) * ordered.shape[-1] // bins] + 4 * resolution
        index = torch.searchsorted(self._edges, values.contiguous())
        first, second = (
            values.new_zeros(len(values), bins).scatter_add(-1, where, (share / share.sum()).expand_as(where))
            for where, share in zip(index.chunk(2, -1), weight.chunk(2), strict=True)
        )
        self._mass, self._noise = (first + second) / 2, (first - second) / 2

    def misfit(self, kernels: Kernels, significance: float = 0.0) -> float:
        """The worst marginal's L1 distance over bins, less the points' own noise, at the bin size that shows most.

        A distance under `significance` times the noise counts as none.
        """
        log_weight, mean, variance = marginals(kernels)
        scores = (self._edges[..., None] - mean.mT) / variance[..., 0].mT.clamp(min=SPIKE_WIDTH**4).sqrt()
        # No tail is needed here, and erf is several times faster without one.
        below = (1 + (scores * SQRT_HALF).clamp(-_FLAT, _FLAT).erf() @ log_weight.softmax(-1)[..., None])[..., 0] / 2
        excess = below.diff(prepend=torch.zeros_like(below[:, :1]), append=torch.ones_like(below[:, :1])) - self._mass
        both, squares = torch.stack([excess, self._noise]), list[Tensor]()
        while both.shape[-1] > (_FEW_BINS if significance else 1) or not squares:
            seen, noise = both.abs().sum(-1).square()
            # Twice the noise: a mixture that was fitted to one half has that half's in it.
            squares.append((seen - 2 * noise) * (seen > significance**2 * noise))
            both = both.unflatten(-1, (-1, 2)).sum(-1)
        return _UNRESOLVED * float(torch.stack(squares).max().clamp(min=0).sqrt())
