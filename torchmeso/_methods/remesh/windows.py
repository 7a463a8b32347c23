"""Splitting and merging in one move, under Gaussian windows on a lattice.

The windows N(y; g, τ²) at the integer points g of y = projection (x − origin) sum to one. A kernel times a window is a
Gaussian piece, as in a Kalman update, and all pieces under one window are merged by their moments.

A piece's moments are polynomials in g, so all pairs of kernels and windows take three matrix products. Each kernel's
pieces are centred and sized by the windows that are really there. The mixture's weight, mean and covariance are
therefore kept for any set of windows: probability beyond the last ones goes to those, and is not lost.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.kernels import Kernels

Block = tuple[slice, Tensor | None]  # a run of kernels, and the windows near them (None: all)
ALL_PAIRS: Sequence[Block] = ((slice(None), None),)

_FLOOR = -60.0  # the least exponent within one kernel: it keeps every window occupied, and exp out of its slow range
_ROUNDING = 16.0  # in eps of a raw second moment: what subtracting the squared mean may cost
_LARGEST_SKEW_SHIFT = 0.5  # of a covariance: the skew correction fades out here, so the covariance stays valid


class Grid(NamedTuple):
    projection: Tensor  # (r, d), in units of the spacing
    origin: Tensor  # (d,)
    width: float  # τ, in units of the spacing: 1/1.3 to 1/1.7


class Footprints(NamedTuple):
    """Each kernel's weight over the lattice is N(g; centre, spread)."""

    centre: Tensor  # (K, r)
    spread: Tensor  # (K, r, r)
    precision: Tensor  # (K, r, r)
    cross: Tensor  # (K, d, r): the covariance of x and y

    def exponents(self) -> Tensor:
        """The coefficients of `monomials(g)` in the log-weight, but for a constant."""
        rank = self.centre.shape[-1]
        row, column = _triangle(rank, self.centre.device)
        linear = (self.precision * self.centre.unsqueeze(-2)).sum(-1)
        quadratic = self.precision[:, row, column] * torch.where(row == column, -0.5, -1.0)
        return torch.cat([-0.5 * (linear * self.centre).sum(-1, keepdim=True), linear, quadratic], -1)


def footprints(kernels: Kernels, grid: Grid) -> Footprints:
    cross = kernels.covariance @ grid.projection.mT
    spread = cross.mT @ grid.projection.mT + grid.width**2 * _identity(len(grid.projection), cross)
    return Footprints((kernels.mean - grid.origin) @ grid.projection.mT, spread, inverse(spread), cross)


def monomials(cells: Tensor) -> Tensor:
    """1, then g, then the products gᵢgⱼ with i ≤ j, of cells `(J, r)`."""
    row, column = _triangle(cells.shape[-1] + 1, cells.device)
    extended = pad(cells, (1, 0), value=1.0)
    return extended[:, row] * extended[:, column]


def remesh(
    kernels: Kernels,
    grid: Grid,
    cells: Tensor,
    *,
    prints: Footprints | None = None,
    blocks: Sequence[Block] = ALL_PAIRS,
) -> Kernels:
    """One kernel for each of the lattice points `cells` `(J, r)`. Smooth in the kernels and in the grid.

    The kernels are unbatched, and their weights may have any total. `blocks` says which pairs count: all of them
    cost K·J, and those from `cover` cost O(K). `prints` are `footprints(kernels, grid)`, if those are at hand.
    """
    return remesh_skewed(kernels, None, grid, prints or footprints(kernels, grid), cells, blocks)[0]


def remesh_skewed(
    kernels: Kernels, skew: Tensor | None, grid: Grid, prints: Footprints, cells: Tensor, blocks: Sequence[Block]
) -> tuple[Kernels, Tensor]:
    """`remesh` for kernels that stand for the third cumulants `skew` `(K, r, r, r)` of y as well.

    The pieces' variances then slope across each kernel, so that together they have its skew. Also returns y's
    covariance `(J, r, r)` under each window without those slopes.
    """
    terms, exponents = monomials(cells), prints.exponents()
    near = [terms if windows is None else terms[windows] for _, windows in blocks]
    shares = [_shares(exponents[run] @ local.mT) for (run, _), local in zip(blocks, near, strict=True)]
    seen = torch.cat([share @ local for share, local in zip(shares, near, strict=True)])
    total, seen = seen[:, 0], seen / seen[:, :1]

    peak = kernels.log_weight.detach().max()
    table = _piece_table(kernels, grid, prints, seen, skew) * ((kernels.log_weight - peak).exp() / total)
    sums = table.new_zeros(len(cells), len(table))
    for (run, windows), share in zip(blocks, shares, strict=True):
        part = share.mT @ table[:, run].mT
        sums = sums + part if windows is None else sums.index_add_(0, windows, part)
    return _read_sums(sums, terms, grid, peak)


def _shares(exponents: Tensor) -> Tensor:
    """Unnormalised. The shift only matters for a kernel that lies far outside all windows."""
    return exponents.sub_(exponents.detach().amax(-1, keepdim=True)).clamp_(min=_FLOOR).exp_()


def _piece_table(kernels: Kernels, grid: Grid, prints: Footprints, seen: Tensor, skew: Tensor | None) -> Tensor:
    """Rows of coefficients over the kernels: those of each monomial in E[(1, x)(1, x)ᵀ], then the skew's."""
    (count, dim), rank, device = kernels.mean.shape, len(grid.projection), seen.device
    middle = seen[:, 1 : rank + 1]
    scatter = seen[:, _square(rank, device) + rank + 1] - middle.unsqueeze(-1) * middle.unsqueeze(-2)
    # With all windows there, scatter is the spread and this is Kalman's gain. With any others, `within` is still valid.
    gain = prints.cross @ inverse((prints.spread + scatter) / 2)
    within = kernels.covariance - gain @ scatter @ gain.mT
    base = kernels.mean - grid.origin - (gain * middle.unsqueeze(-2)).sum(-1)

    # A piece's (1, mean) is affine @ (1, g). The kernels go last, so that the gathers below copy whole rows.
    top = pad(base.new_ones(1, count), (0, 0, 0, rank))
    affine = torch.cat([top, torch.cat([base.unsqueeze(-1), gain], -1).reshape(count, -1).mT])
    ai, bj, aj, bi, half = _product_indices(dim, rank, device)
    table = (affine[ai] * affine[bj]).addcmul_(affine[aj], affine[bi]).mul_(half)
    row, column = _triangle(dim, device)
    table[dim + 1 : dim + 1 + len(row)] += within[:, row, column].mT
    if skew is None:
        return table
    own = prints.spread - grid.width**2 * _identity(rank, seen)
    lifted = own + math.sqrt(torch.finfo(own.dtype).eps) * prints.spread  # a kernel may have no width at all
    slope = skew.reshape(count, -1, rank) @ inverse(lifted) / 3  # (K, r², r)
    offset = -(slope * middle.unsqueeze(-2)).sum(-1)
    return torch.cat([table, offset.mT, slope.permute(2, 1, 0).reshape(-1, count)])


def _read_sums(sums: Tensor, terms: Tensor, grid: Grid, peak: Tensor) -> tuple[Kernels, Tensor]:
    (rank, dim), (count, degree) = grid.projection.shape, terms.shape
    split = degree * (dim + 1) * (dim + 2) // 2
    raw = (terms.unsqueeze(1) @ sums[:, :split].reshape(count, degree, -1)).squeeze(1)
    weight = raw[:, 0].clamp(min=torch.finfo(raw.dtype).tiny)
    raw = raw / weight.unsqueeze(-1)
    mean, second = raw[:, 1 : dim + 1], raw[:, _square(dim, raw.device) + dim + 1]
    second = second * (1 + _ROUNDING * dim * torch.finfo(raw.dtype).eps * _identity(dim, raw))
    covariance = second - mean.unsqueeze(-1) * mean.unsqueeze(-2)
    cross = covariance @ grid.projection.mT
    spread = cross.mT @ grid.projection.mT
    if split < sums.shape[-1]:
        shift = terms[:, None, : rank + 1] @ sums[:, split:].reshape(count, rank + 1, -1)
        covariance = covariance + _widening(cross, spread, shift.reshape(count, rank, rank) / weight[:, None, None])
    return Kernels(weight.log() + peak, mean + grid.origin, covariance), spread


def _widening(cross: Tensor, spread: Tensor, shift: Tensor) -> Tensor:
    """What changes y's covariance `spread` by `shift`, and leaves the law of x given y alone."""
    precision = inverse(spread + math.sqrt(torch.finfo(cross.dtype).eps) * _identity(spread.shape[-1], cross))
    relative = shift @ precision
    size = (relative * relative.mT).sum((-1, -2), keepdim=True) / _LARGEST_SKEW_SHIFT**2
    change = cross @ (precision @ (relative * (1 + size.square().square()) ** -0.125)) @ cross.mT
    return (change + change.mT) / 2


def inverse(matrix: Tensor) -> Tensor:
    """Of small positive definite matrices `(K, r, r)`; closed forms are many times faster than LAPACK's."""
    if matrix.shape[-1] == 1:
        return matrix.reciprocal()
    if matrix.shape[-1] > 2:
        return torch.linalg.inv_ex(matrix).inverse
    a, b, _, d = matrix.reshape(-1, 4).unbind(-1)
    minus_b = -b
    return (torch.stack([d, minus_b, minus_b, a], -1) / (a * d).addcmul(b, minus_b).unsqueeze(-1)).reshape(-1, 2, 2)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


@functools.lru_cache(maxsize=64)
def _triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):  # a cached tensor may later serve autograd
        row, column = torch.triu_indices(size, size, device=device)
        return row, column


@functools.lru_cache(maxsize=64)
def _square(size: int, device: torch.device) -> Tensor:
    """For each entry of a symmetric matrix, its place in the upper triangle."""
    row, column = _triangle(size, device)
    with torch.inference_mode(False):
        place = torch.empty(size, size, dtype=torch.long, device=device)
        place[row, column] = place[column, row] = torch.arange(len(row), device=device)
        return place


@functools.lru_cache(maxsize=64)
def _product_indices(dim: int, rank: int, device: torch.device) -> tuple[Tensor, ...]:
    """In (Mg)ₐ(Mg)ᵦ the coefficient of gᵢgⱼ is Mₐᵢ Mᵦⱼ + Mₐⱼ Mᵦᵢ, halved if i = j. These index the flat M."""
    with torch.inference_mode(False):
        a, b = (index * (rank + 1) for index in _triangle(dim + 1, device))
        i, j = (index.unsqueeze(-1) for index in _triangle(rank + 1, device))
        half = torch.where(i == j, 0.5, 1.0).expand(-1, len(a)).reshape(-1, 1)
        return (a + i).flatten(), (b + j).flatten(), (a + j).flatten(), (b + i).flatten(), half
