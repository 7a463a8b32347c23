"""Fewer kernels for nearly the same density, with exactly the same mean and covariance.

The kernels are sorted into cells (`partition`), shared out among the cells nearby (`sharing`), and merged by their
moments. Those choices are made in whitened coordinates and without gradients; the result is differentiable with
them held fixed.
"""

import math

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import BLOCK, blocks
from torchmeso._gaussian.density import triangle
from torchmeso._gaussian.factor import factor, gram
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.partition import Partition, attention
from torchmeso._mixture.sharing import Shares, share

SWEEPS = 24
MAX_COORDINATES = 6  # the choices look at so many directions: those in which the means differ most
FINE = (4, 8, 8)  # kernels a cell that are shared out, in one, two and more coordinates; any more are merged first
NODES = (12, 64, 96)  # nodes a cell to aim for
LEAST_LOG_WEIGHT = -600.0  # lighter kernels would underflow in the sums
NODE_SHARE = 1.0 - 1e-6  # of a kernel's variance; the rest stays with every piece, and covers rounding


def reduce(kernels: Kernels, count: int, *, sweeps: int = SWEEPS) -> Kernels:
    """At most `count` kernels for each mixture of the batch, with the same total weight. Some may be padding.

    `sweeps` of EM buy accuracy for time.
    """
    if kernels.size <= count:
        return kernels
    batch_shape = kernels.log_weight.shape[:-1]
    total = kernels.log_weight.logsumexp(-1, keepdim=True)
    flat = kernels._replace(log_weight=kernels.log_weight - total).reshape((math.prod(batch_shape),))
    step = max(1, BLOCK // (max(kernels.size, 16 * count) * kernels.dim**2))
    parts = [_reduce(Kernels(*some), count, sweeps) for some in zip(*(part.split(step) for part in flat), strict=True)]
    reduced = Kernels(*map(torch.cat, zip(*parts, strict=True))).reshape(batch_shape)
    return reduced._replace(log_weight=reduced.log_weight + total)


def _reduce(kernels: Kernels, count: int, sweeps: int) -> Kernels:
    kernels = kernels._replace(log_weight=kernels.log_weight.masked_fill(kernels.log_weight < LEAST_LOG_WEIGHT, -math.inf))
    with torch.no_grad():
        centre, view = _view(kernels)
        seen = _seen(kernels, centre, view)
        kind = min(seen.dim, len(FINE)) - 1
        partition = Partition(seen, attention(kernels.log_weight.exp(), kernels.mean if seen.dim == kernels.dim else seen.mean))
        home = partition.refine(count, count)
    if count == 1 or sweeps < 0:
        return _merge(kernels, home, count)
    size = FINE[kind] * count
    with torch.no_grad():
        scatter = _merge(seen._replace(covariance=torch.zeros_like(seen.covariance)), home, count).covariance
        cells = _merge(seen, home, count)
    if kernels.size > size:
        with torch.no_grad():
            cell = partition.refine(size, 3 * size // 4)
        kernels = _merge(kernels, cell, size)
        home = home.new_zeros(len(home), size).scatter_(1, cell, home)
    with torch.no_grad():
        shares = share(_seen(kernels, centre, view), home, cells, scatter, sweeps)
        anchor = _merge(kernels, home, count).mean
    return _gather(kernels, shares, anchor)


def _view(kernels: Kernels) -> tuple[Tensor, Tensor]:
    """A centre `(B, d)` and a projection `(B, r, d)` under which each mixture is white, or has no variance."""
    centre, covariance = kernels.moments()
    root = factor(covariance)
    eye = torch.eye(kernels.dim, dtype=root.dtype, device=root.device)
    null = root.diagonal(dim1=-2, dim2=-1)[..., None] == 0
    view = torch.linalg.solve_triangular(root + eye * null, eye, upper=False) * ~null
    if kernels.dim > MAX_COORDINATES:
        offsets = view @ ((kernels.mean - centre[:, None]) * (0.5 * kernels.log_weight).exp()[..., None]).mT
        view = torch.linalg.eigh(gram(offsets)).eigenvectors[..., -MAX_COORDINATES:].mT @ view
    return centre, view


def _seen(kernels: Kernels, centre: Tensor, view: Tensor) -> Kernels:
    covariance = torch.einsum("bri,bkij,bsj->bkrs", view, kernels.covariance, view)
    return Kernels(kernels.log_weight, (kernels.mean - centre[:, None]) @ view.mT, covariance)


def _merge(kernels: Kernels, cell: Tensor, count: int) -> Kernels:
    """Merge the kernels of each cell by their moments. An empty cell becomes padding."""
    weight = kernels.log_weight.exp()
    heaviest = torch.zeros_like(weight[:, :count]).scatter_reduce_(1, cell, weight.detach(), "amax")
    slot = torch.arange(kernels.size, device=cell.device) * (weight == heaviest.gather(1, cell))
    leader = torch.zeros_like(cell[:, :count]).scatter_reduce_(1, cell, slot, "amax")
    anchor = kernels.mean.detach().take_along_dim(leader[..., None], 1)
    offset = kernels.mean - anchor.take_along_dim(cell[..., None], 1)
    second = kernels.covariance + offset[..., :, None] * offset[..., None, :]
    terms = torch.cat([torch.ones_like(offset[..., :1]), offset, second.flatten(-2)], -1) * weight[..., None]
    return _from_sums(_accumulate(terms, cell, count), anchor)


def _gather(kernels: Kernels, shares: Shares, anchor: Tensor) -> Kernels:
    """Merge the shares that each cell was given."""
    batch, count, dim = anchor.shape
    weight = kernels.log_weight.exp()[..., None] * shares.share
    sums = anchor.new_zeros(batch, count, 1 + dim + dim * dim)
    for _, some in blocks(1, kernels.size, batch * shares.cell.shape[-1] * dim * dim // 4):
        cell = shares.cell[:, some]
        offset = kernels.mean[:, some, None] - anchor.take_along_dim(cell.flatten(1)[..., None], 1).view(*cell.shape, dim)
        second = kernels.covariance[:, some, None] + offset[..., :, None] * offset[..., None, :]
        terms = torch.cat([torch.ones_like(offset[..., :1]), offset, second.flatten(-2)], -1) * weight[:, some, :, None]
        sums = sums + _accumulate(terms.flatten(1, 2), cell.flatten(1), count)
    return _from_sums(sums, anchor)


def _accumulate(terms: Tensor, cell: Tensor, count: int) -> Tensor:
    return terms.new_zeros(len(terms), count, terms.shape[-1]).scatter_add(1, cell[..., None].expand_as(terms), terms)


def _from_sums(sums: Tensor, anchor: Tensor) -> Kernels:
    """Kernels from weighted sums of (1, x, x x'), with x measured from `anchor`."""
    dim = anchor.shape[-1]
    empty = sums[..., 0] < math.exp(LEAST_LOG_WEIGHT - 1.0)
    mass = sums[..., 0].masked_fill(empty, 1.0)
    shift, second = (sums[..., 1:] / mass[..., None]).split([dim, dim * dim], -1)
    covariance = second.unflatten(-1, (dim, dim)) - shift[..., :, None] * shift[..., None, :]
    return Kernels(mass.log().masked_fill(empty, -math.inf), anchor + shift, 0.5 * (covariance + covariance.mT))
