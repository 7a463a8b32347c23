"""Fewer kernels for nearly the same density, with exactly the same mean and covariance.

The kernels are sorted into cells (`partition`), shared out among the cells nearby (`sharing`), and merged by their
moments. Those choices are made in whitened coordinates and without gradients; the result is differentiable with
them held fixed. Shapes: B mixtures, K kernels, d dimensions, r coordinates that the choices see.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import BLOCK, blocks
from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import factor, gram
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.partition import Partition, attention
from torchmeso._mixture.sharing import Shares, Windows

SWEEPS = 10  # of EM; the error hardly falls after that
MAX_COORDINATES = 6  # the choices look at so many directions: those in which the means differ most
FINE = (8, 12, 8)  # kernels a cell that are shared out, in one, two and more coordinates; any more are merged first
LEAST_LOG_WEIGHT = -600.0  # lighter kernels would underflow in the sums


def reduce(kernels: Kernels, count: int, *, sweeps: int = SWEEPS) -> Kernels:
    """At most `count` kernels for each mixture of the batch, with the same total weight. Some may be padding.

    Fewer `sweeps` save time: with none the error is two or three times larger.
    """
    if kernels.size <= count:
        return kernels
    batch_shape = kernels.log_weight.shape[:-1]
    total = kernels.log_weight.logsumexp(-1, keepdim=True)
    log_weight = kernels.log_weight - total
    log_weight = log_weight.masked_fill(log_weight < LEAST_LOG_WEIGHT, -math.inf)
    flat = kernels._replace(log_weight=log_weight).reshape((math.prod(batch_shape),))
    step = max(1, BLOCK // (max(kernels.size, 32 * count) * kernels.dim**2))
    parts = [_reduce(Kernels(*some), count, sweeps) for some in zip(*(part.split(step) for part in flat), strict=True)]
    reduced = Kernels(*map(torch.cat, zip(*parts, strict=True))).reshape(batch_shape)
    return reduced._replace(log_weight=reduced.log_weight + total)


def _reduce(kernels: Kernels, count: int, sweeps: int) -> Kernels:
    if count == 1:
        return _merge(kernels, torch.zeros_like(kernels.log_weight, dtype=torch.long), 1)
    centre, view = _view(kernels.detach())
    seen = _seen(kernels, centre, view)
    axes = kernels.mean.detach() if seen.dim == kernels.dim else seen.mean
    partition = Partition(seen, attention(seen.log_weight.exp(), axes))
    home = partition.refine(count, count)
    scatter = _merge(seen._replace(covariance=torch.zeros_like(seen.covariance)), home, count).covariance
    windows = Windows(_merge(seen, home, count), scatter)
    if windows.smooth.all():
        return _merge(kernels, home, count)
    size = count * FINE[min(seen.dim, len(FINE)) - 1]
    if kernels.size > size:
        cell = partition.refine(size, 3 * size // 4)
        kernels, home = _merge(kernels, cell, size), home.new_zeros(len(home), size).scatter_(1, cell, home)
        seen = _seen(kernels, centre, view)
    return _gather(kernels, windows.share(seen, home, sweeps), _leaders(kernels, home, count))


def _view(kernels: Kernels) -> tuple[Tensor, Tensor]:
    """A centre `(B, d)` and a projection `(B, r, d)` under which each mixture is white, or has no variance."""
    centre, covariance = kernels.moments()
    view = inverse_within_span(factor(covariance))
    if kernels.dim > MAX_COORDINATES:
        offsets = view @ ((kernels.mean - centre[:, None]) * (0.5 * kernels.log_weight).exp()[..., None]).mT
        view = torch.linalg.eigh(gram(offsets)).eigenvectors[..., -MAX_COORDINATES:].mT @ view
    return centre, view


def _seen(kernels: Kernels, centre: Tensor, view: Tensor) -> Kernels:
    log_weight, mean, covariance = kernels.detach()
    covariance = torch.einsum("bri,bkij,bsj->bkrs", view, covariance, view)
    return Kernels(log_weight, (mean - centre[:, None]) @ view.mT, covariance)


def _leaders(kernels: Kernels, cell: Tensor, count: int) -> Tensor:
    """The mean of each cell's heaviest kernel. Measured from it, a fixed coordinate sums to exactly nothing."""
    log_weight, mean, _ = kernels.detach()
    heaviest = torch.full_like(log_weight[:, :count], -math.inf).scatter_reduce_(1, cell, log_weight, "amax")
    slot = torch.arange(kernels.size, device=cell.device) * (log_weight == heaviest.gather(1, cell))
    return _pick(mean, torch.zeros_like(cell[:, :count]).scatter_reduce_(1, cell, slot, "amax"))


def _merge(kernels: Kernels, cell: Tensor, count: int) -> Kernels:
    """Merge the kernels of each cell by their moments. An empty cell becomes padding."""
    whole = Shares(cell[..., None], torch.ones_like(kernels.log_weight[..., None]))
    return _gather(kernels, whole, _leaders(kernels, cell, count))


def _gather(kernels: Kernels, shares: Shares, anchor: Tensor) -> Kernels:
    """Merge the shares that each cell was given, through sums of (1, x, x x') with x measured from its `anchor`."""
    batch, count, dim = anchor.shape
    weight = kernels.log_weight.exp()[..., None] * shares.share
    sums = [anchor.new_zeros(batch, count, width) for width in (1, dim, dim * dim)]
    for _, some in blocks(1, kernels.size, batch * weight.shape[-1] * dim * dim // 4):
        cell, part = shares.cell[:, some].flatten(1), weight[:, some, :, None]
        offset = kernels.mean[:, some, None] - _pick(anchor, cell).unflatten(1, part.shape[1:3])
        second = torch.addcmul(kernels.covariance[:, some, None], offset[..., :, None], offset[..., None, :])
        terms = (term.flatten(1, 2) for term in (part, part * offset, part * second.flatten(-2)))
        sums = [old.scatter_add(1, cell[..., None].expand_as(new), new) for old, new in zip(sums, terms, strict=True)]
    empty = sums[0] < math.exp(LEAST_LOG_WEIGHT - 1.0)
    mass = sums[0].masked_fill(empty, 1.0)
    shift, second = sums[1] / mass, (sums[2] / mass).unflatten(-1, (dim, dim))
    # A cell that was given one atom, and none of its anchor, has a variance of rounding, with either sign.
    covariance = second - shift[..., :, None] * shift[..., None, :]
    covariance = covariance + torch.diag_embed(4 * dim * torch.finfo(shift.dtype).eps * shift.detach().square())
    return Kernels(mass.log().masked_fill(empty, -math.inf)[..., 0], anchor + shift, covariance)


def _pick(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(1, index[..., None].expand(-1, -1, table.shape[-1]))
