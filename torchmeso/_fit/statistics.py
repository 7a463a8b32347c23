"""EM's pass over the points. Shapes: B fits, M points, K kernels, d dimensions."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmeso._gaussian import density
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.kernels import Kernels

# The least variance, relative to a kernel's mean square, that sums of monomials give to eight digits.
RESOLUTION = 1e8


class Points(NamedTuple):
    x: Tensor  # (B, M, d), centred and of unit size
    weight: Tensor  # (B, M), summing to one


class Statistics(NamedTuple):
    """The share of the points that each kernel is responsible for."""

    log_likelihood: Tensor  # (B,), the weighted mean over the points
    members: Tensor  # (B, K): how many points, whatever their weights
    mass: Tensor  # (B, K)
    mean: Tensor  # (B, K, d)
    covariance: Tensor  # (B, K, d, d), about that mean


def statistics(points: Points, kernels: Kernels) -> Statistics:
    """One E-step, with the sums that the M-step needs. Differentiable, in bounded memory."""
    root = torch.linalg.cholesky(kernels.covariance)
    ready = density.whiteners(kernels.log_weight, kernels.mean, root)
    if torch.is_grad_enabled() and any(part.requires_grad for part in (*points, *ready)):
        return _tracked(points, ready)
    easy = density.expandable(ready, root)
    found = _quick(points, ready, easy)
    # A kernel may become so narrow in one step that its sums of monomials cancel.
    variance = found.covariance.diagonal(dim1=-2, dim2=-1)
    narrow = (variance < RESOLUTION * torch.finfo(root.dtype).eps * found.mean.square()).any(-1)
    blurred = (narrow & (found.members > kernels.dim)).any(0) & easy
    return _quick(points, ready, easy & ~blurred) if blurred.any() else found


class _Expanded:
    """Kernels that take two matrix products a block: monomials to densities, and shares to sums of monomials."""

    def __init__(self, ready: density.Whiteners) -> None:
        self.dim = ready.mean.shape[-1]
        self.table, self.ceiling = density.coefficients(ready)
        self.space = density.work_space(self.table)
        batch, width, size = self.table.shape
        self.sums, self.cost = self.table.new_zeros(batch, width + 1, size), width + size

    def evaluate(self, some: slice, x: Tensor) -> Tensor:
        """The log of these kernels' density at a block of points, which `add` then sums."""
        self.terms = density.monomials(x)
        self.parts, self.total, log_total = density.expanded_terms(self.terms, self.table[some], self.space)
        return log_total + self.ceiling[some]

    def add(self, some: slice, weight: Tensor, share: Tensor) -> None:
        share = share / self.total
        rows = torch.cat([self.terms * (weight * share)[:, None], (weight.sign() * share)[:, None]], 1)
        self.sums[some] += rows @ self.parts

    def result(self) -> tuple[Tensor, ...]:
        mass, count = self.sums[:, 0], self.sums[:, -1]
        return count, mass, *density.from_monomials(self.sums[:, :-1].mT / _positive(mass)[..., None], self.dim)


class _Direct:
    """Kernels that take the points' offsets from their means, which do not cancel."""

    def __init__(self, ready: density.Whiteners) -> None:
        batch, size, dim = ready.mean.shape
        self.ready, self.cost = ready, size * dim
        self.sums = [ready.mean.new_zeros(batch, size, *shape) for shape in ((), (), (dim,), (dim, dim))]

    def evaluate(self, some: slice, x: Tensor) -> Tensor:
        self.x = x
        self.parts, self.total, log_total = density.direct_terms(x, *(part[some] for part in self.ready))
        return log_total

    def add(self, some: slice, weight: Tensor, share: Tensor) -> None:
        shares = self.parts.mul_((share / self.total)[..., None])
        self.accumulate(some, _offset_sums(self.x, weight, shares, self.ready.mean[some]))

    def accumulate(self, some: slice, sums: Sequence[Tensor]) -> None:
        for total, part in zip(self.sums, sums, strict=True):
            total[some] += part

    def result(self) -> tuple[Tensor, ...]:
        count, mass, first, second = self.sums
        shift = first / _positive(mass)[..., None]
        covariance = second / _positive(mass)[..., None, None] - shift[..., :, None] * shift[..., None, :]
        return count.detach(), mass, self.ready.mean + shift, covariance


def _quick(points: Points, ready: density.Whiteners, easy: Tensor) -> Statistics:
    """Without gradients, and with the expansion for the `easy` kernels."""
    groups: list[_Expanded | _Direct] = [_Expanded(ready.some(easy))] if easy.any() else []
    groups += [] if easy.all() else [_Direct(ready.some(~easy))]
    score = points.x.new_zeros(len(points.x))
    for some, rows in blocks(len(score), points.x.shape[1], sum(group.cost for group in groups)):
        logs, weight = [group.evaluate(some, points.x[some, rows]) for group in groups], points.weight[some, rows]
        log_total = functools.reduce(torch.logaddexp, logs)
        for group, log in zip(groups, logs, strict=True):
            group.add(some, weight, density.quick_exp(log - log_total))
        score[some] += (weight * log_total).sum(-1)
    order = (~easy).argsort(stable=True).argsort()
    results = zip(*(group.result() for group in groups), strict=True)
    return Statistics(score, *(torch.cat(parts, 1)[:, order] for parts in results))


def _tracked(points: Points, ready: density.Whiteners) -> Statistics:
    """With gradients: each block is computed again in the backward pass."""
    group, score = _Direct(ready), points.x.new_zeros(len(points.x))
    for some, rows in blocks(len(score), points.x.shape[1], group.cost // 4):
        block = points.x[some, rows], points.weight[some, rows], *(part[some] for part in ready)
        part, *sums = checkpoint(_block_sums, *block, use_reentrant=False, preserve_rng_state=False)
        score[some] += part.detach()
        group.accumulate(some, sums)
    return Statistics(score, *group.result())


def _block_sums(x: Tensor, weight: Tensor, log_peak: Tensor, mean: Tensor, inverse_root: Tensor) -> tuple[Tensor, ...]:
    logs = density.log_terms(x, log_peak, mean, inverse_root)
    log_total = density.log_sum(logs)
    return (weight * log_total).sum(-1), *_offset_sums(x, weight, density.quick_exp(logs - log_total[..., None]), mean)


def _offset_sums(x: Tensor, weight: Tensor, shares: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    """Each kernel's count, and its weighted sums of (1, u, u u') for u = x - mean, from `shares` `(B, M, K)`."""
    offset = x.mT.contiguous()[:, None] - mean[..., None]  # (B, K, d, M)
    mass = shares.mT * weight[:, None]
    weighted = mass[:, :, None] * offset
    return (weight.sign()[:, None] @ shares)[:, 0], mass.sum(-1), weighted.sum(-1), weighted @ offset.mT


def _positive(mass: Tensor) -> Tensor:
    return mass.clamp_min(torch.finfo(mass.dtype).tiny ** 0.5)
