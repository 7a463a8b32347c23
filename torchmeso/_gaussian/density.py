"""Log-densities of many points under many kernels.

A Gaussian log-density is linear in the monomials (1, x, x x'), so all pairs are one matrix product. That expansion
cancels for narrow or distant kernels, which get the direct form instead. Shapes: B mixtures, N points, K kernels,
d dimensions, F = (d + 1)(d + 2)/2 monomials.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import recorded, transformed
from torchmeso._gaussian.blocks import BLOCK, PAIR_BLOCK, blockwise
from torchmeso._gaussian.factor import diagonal, identity, invert_root
from torchmeso._gaussian.kernels import invertible

LOG_2 = math.log(2.0)
LOG_2PI = math.log(2.0 * math.pi)
EXPANSION_ERROR = 2e-10  # the rounding error, in nats, that the expansion may add to a log-density


class Whiteners(NamedTuple):
    """Kernels ready for evaluation: log w N(x) = log_peak - |inverse_root (x - mean)|^2 / 2."""

    log_peak: Tensor  # (..., K)
    mean: Tensor  # (..., K, d)
    inverse_root: Tensor  # (..., K, d, d)

    def some(self, mask: Tensor) -> "Whiteners":
        """The kernels that ``mask (K,)`` picks from each of ``B`` mixtures, weightless ones made merely negligible."""
        negligible = -math.sqrt(torch.finfo(self.mean.dtype).max)  # keeps inf - inf and 0 * inf out of the sums
        return Whiteners(self.log_peak[:, mask].clamp_min(negligible), self.mean[:, mask], self.inverse_root[:, mask])


def whiteners(log_weight: Tensor, mean: Tensor, root: Tensor) -> Whiteners:
    """Invert the lower-triangular roots. Those of kernels without weight are not read."""
    root = invertible(log_weight, root)
    log_peak = log_weight - diagonal(root).log().sum(-1) - 0.5 * mean.shape[-1] * LOG_2PI
    return Whiteners(log_peak, mean, invert_root(root))


def inverse_within_span(root: Tensor) -> Tensor:
    """The matrix that whitens a covariance with this lower-triangular root, and sends its null directions to zero."""
    eye, null = identity(root.shape[-1], root), diagonal(root)[..., None] == 0
    return torch.linalg.solve_triangular(root + eye * null, eye, upper=False) * ~null


def log_density(x: Tensor, log_weight: Tensor, mean: Tensor, root: Tensor, nats: float = EXPANSION_ERROR) -> Tensor:
    """log sum_k w_k N(x; mean_k, root_k root_k') for ``x (B, N, d)`` and kernels ``(B, K, ...)``, as ``(B, N)``.

    It may err by ``nats``.
    """
    kernels = whiteners(log_weight, mean, root)
    if recorded():  # the faster forms are chosen by the values
        return _direct_sum(x, *kernels)
    batch, points, dim = x.shape
    count = mean.shape[-2]
    # Setting up the expansion costs about as much as evaluating a few points directly.
    if points <= 2 * dim or batch * points * count * dim <= BLOCK // 8 or transformed():
        return _direct(x, kernels)
    centre = (log_weight.exp()[..., None] * mean).sum(-2, keepdim=True).detach()
    centred = kernels._replace(mean=mean - centre)
    easy = expandable(centred, root, nats)
    if not easy.any():
        return _direct(x, kernels)
    table, ceiling = coefficients(centred.some(easy))
    value = functools.partial(_expanded_value, work_space(table))
    answer = blockwise(_expanded_sum, sum(table.shape[1:]), x - centre, table, value=value) + ceiling
    return answer if easy.all() else log_sum(torch.stack([answer, _direct(x, kernels.some(~easy))], -1))


def _direct(x: Tensor, kernels: Whiteners) -> Tensor:
    cost = kernels.mean.shape[1:].numel()
    return blockwise(_direct_sum, cost, x, *kernels, value=lambda *block: direct_terms(*block)[2])


def expandable(kernels: Whiteners, root: Tensor, nats: float = EXPANSION_ERROR) -> Tensor:
    """``(K,)``: the kernels near which the monomials' terms are small enough, in every mixture, to sum without loss.

    None when they are so few that forming the monomials would cost more than the direct form.
    """
    with torch.no_grad():
        reach = kernels.mean.abs() + root.abs().sum(-1)
        size = (kernels.inverse_root.abs() * reach[..., None, :]).sum(-1).square().sum(-1)
        size = size.masked_fill(kernels.log_peak == -math.inf, 0.0)
        easy = size.amax(0) * torch.finfo(root.dtype).eps < nats
        return easy & (2 * easy.sum() > root.shape[-1])


def monomials(x: Tensor) -> Tensor:
    """The lower triangle of (1, x)(1, x)' for ``x (..., N, d)``, as ``(..., F, N)``."""
    padded = torch.cat([torch.ones_like(x[..., :1]).mT, x.mT], -2)
    rows, columns = triangle(x.shape[-1] + 1, x.device)
    return padded.index_select(-2, rows) * padded.index_select(-2, columns)


def from_monomials(averages: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The mean and covariance that have these averages ``(..., F)`` of the monomials."""
    index = torch.arange(1, dim + 1, device=averages.device)
    row, column = torch.maximum(index, index[:, None]).flatten(), torch.minimum(index, index[:, None]).flatten()
    mean, second = averages[..., index * (index + 1) // 2], averages[..., row * (row + 1) // 2 + column]
    return mean, second.unflatten(-1, (dim, dim)) - mean[..., :, None] * mean[..., None, :]


def triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows and columns of a lower triangle, in the order of `monomials`."""
    rows, columns = torch.tril_indices(size, size, device=device)
    return rows, columns


def coefficients(kernels: Whiteners) -> tuple[Tensor, Tensor]:
    """``table (..., F, K)`` and ``ceiling (..., 1)`` such that w N(x) = exp(ceiling) 2^(monomials(x)' table).

    The ceiling is the highest peak (all must be finite), so no power overflows. Powers of two are cheaper than e's.
    """
    log_peak, mean, inverse = kernels
    ceiling = log_peak.detach().amax(-1, keepdim=True)
    return (exponents(mean, inverse, log_peak - ceiling) / LOG_2).mT, ceiling


def exponents(mean: Tensor, inverse_root: Tensor, log_peak: Tensor | None = None) -> Tensor:
    """The coefficients ``(..., F)`` of the monomials in a Gaussian's logarithm. By default it is a density."""
    dim = mean.shape[-1]
    log_peak = diagonal(inverse_root).log().sum(-1) - 0.5 * dim * LOG_2PI if log_peak is None else log_peak
    affine = torch.cat([-(inverse_root * mean.unsqueeze(-2)).sum(-1, keepdim=True), inverse_root], -1)
    rows, columns = triangle(dim + 1, mean.device)
    table = (affine.mT @ affine).flatten(-2)[..., rows * (dim + 1) + columns]
    table = table * (0.5 * (rows == columns).to(mean.dtype) - 1)
    return torch.cat([table[..., :1] + log_peak.unsqueeze(-1), table[..., 1:]], -1)


def work_space(table: Tensor) -> Tensor:
    """Room for one block of `expanded_terms`. Fresh memory for each would cost as much as its arithmetic."""
    return table.new_empty(max(PAIR_BLOCK, table.shape[-1]))


def expanded_terms(terms: Tensor, table: Tensor, space: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each kernel's part ``(B, N, K)`` of the density at `monomials` ``terms``, in a unit of each point's own.

    Also their sum and the log of the density, both ``(B, N)``. Not differentiable.
    """
    floor = _floor(table)
    shape = torch.Size((len(table), table.shape[-1], terms.shape[-1]))
    parts = torch.bmm(table.mT, terms, out=space[: shape.numel()].view(shape)).clamp_min_(floor).exp2_().mT
    total = parts.sum(-1)
    log_total = total.log()
    # The clamp is invisible unless a point is far from every kernel. Only those points pay for a maximum.
    far = (total < 2.0 ** (0.75 * floor)).nonzero(as_tuple=True)
    if len(far[0]):
        exponents = terms[0].mT[far[1]] @ table[0] if len(table) == 1 else torch.bmm(terms.mT, table)[far]
        parts[far], total[far], log_total[far] = _rescaled(exponents)
    return parts, total, log_total


def direct_terms(x: Tensor, log_peak: Tensor, mean: Tensor, inverse_root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `expanded_terms`, from the differences x - mean."""
    return _rescaled(log_terms(x, log_peak, mean, inverse_root).div_(LOG_2))


def log_terms(x: Tensor, log_peak: Tensor, mean: Tensor, inverse_root: Tensor) -> Tensor:
    """log w_k N_k(x_n) as ``(..., N, K)``, from the differences x - mean."""
    offset = x.mT.contiguous()[..., None, :, :] - mean[..., None]  # (..., K, d, N)
    white = inverse_root * offset if x.shape[-1] == 1 else inverse_root @ offset
    return torch.add(log_peak[..., None], (white * white).sum(-2), alpha=-0.5).mT


def quick_exp(exponent: Tensor) -> Tensor:
    """exp for terms that are summed with a one. Those far below rounding are raised, because underflow is slow."""
    return exponent.clamp_min(_floor(exponent) * LOG_2).exp()


def log_sum(terms: Tensor) -> Tensor:
    """logsumexp over the last axis."""
    top = terms.detach().amax(-1, keepdim=True)
    return quick_exp(terms - top.nan_to_num(neginf=0.0)).sum(-1).log() + top[..., 0]


def _floor(like: Tensor) -> float:
    """An exponent of two below which terms are dropped. Products of two such terms are not yet subnormal (slow)."""
    return 0.5 * math.log2(torch.finfo(like.dtype).tiny)


def _rescaled(exponents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    top = exponents.amax(-1, keepdim=True)
    parts = exponents.sub_(top.nan_to_num(neginf=0.0)).clamp_min_(_floor(top)).exp2_()
    total = parts.sum(-1)
    return parts, total, total.log() + LOG_2 * top[..., 0]


def _expanded_sum(x: Tensor, table: Tensor) -> Tensor:
    return log_sum(torch.bmm(monomials(x).mT, table * LOG_2))


def _expanded_value(space: Tensor, x: Tensor, table: Tensor) -> Tensor:
    return expanded_terms(monomials(x), table, space)[2]


def _direct_sum(x: Tensor, log_peak: Tensor, mean: Tensor, inverse_root: Tensor) -> Tensor:
    return log_sum(log_terms(x, log_peak, mean, inverse_root))
