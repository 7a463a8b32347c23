"""Fewer kernels for nearly the same density, with exactly the same mean and covariance.

The kernels are sorted into cells (`partition`), shared out among the cells nearby (`sharing`), and merged by their
moments. Those choices are made in white coordinates and without gradients; the result is differentiable with them
held fixed. Shapes: B mixtures, K kernels, d dimensions, r coordinates that the choices see, S cells near each kernel.
"""

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks, chunks
from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import factor, gram, quick_factor
from torchmeso._gaussian.kernels import Kernels, join, merge
from torchmeso._mixture.partition import partition, tail_weights
from torchmeso._mixture.sharing import Windows

_MAX_COORDINATES = 6  # the choices look at so many directions: those in which the means differ most
_FINE = (8, 12, 8)  # kernels a cell that are shared out, in one, two and more coordinates; any more are merged first


def reduce(kernels: Kernels, count: int) -> Kernels:
    """At most `count` kernels for each mixture of the batch, with the same total weight. Some may be padding."""
    if kernels.size <= count:
        return kernels
    batch_shape = kernels.log_weight.shape[:-1]
    cost = 4 * max(kernels.size, 32 * count) * kernels.dim**2  # a few tables of all kernels, or of the shares
    parts = [_reduce(Kernels(*some), count) for some in chunks(cost, *kernels.reshape([batch_shape.numel()]))]
    return join(parts, 0).reshape(batch_shape)


def _reduce(kernels: Kernels, count: int) -> Kernels:
    home = torch.zeros_like(kernels.log_weight, dtype=torch.long)
    if count == 1:
        return merge(kernels, home, 1)
    white = _whitened(kernels.detach().normalised())
    weight = tail_weights(white.log_weight.exp(), kernels.mean.detach() if white.dim == kernels.dim else white.mean)
    home = partition(white, weight, home, count, count)
    windows = Windows(white, home, count)
    if windows.smooth.all():
        return merge(kernels, home, count)
    size = count * _FINE[min(white.dim, len(_FINE)) - 1]
    if kernels.size > size:
        cell = partition(white, weight, home, 3 * size // 4, size)
        kernels, white = merge(kernels, cell, size), merge(white, cell, size)
        home = home.new_zeros(len(home), size).scatter_(1, cell, home)
    return _merge_shares(kernels, *windows.share(white, home), count)


def _whitened(kernels: Kernels) -> Kernels:
    """The kernels in r coordinates in which each mixture is white, or has no variance."""
    log_weight, mean, covariance = kernels
    centre, whole = kernels.moments()
    offset, view = mean - centre[:, None], inverse_within_span(factor(whole))
    if kernels.dim > _MAX_COORDINATES:
        scatter = gram(view @ (offset * (0.5 * log_weight).exp()[..., None]).mT)
        view = torch.linalg.eigh(scatter).eigenvectors[..., -_MAX_COORDINATES:].mT @ view
    # Across a plane that holds the mixture, the view magnifies the covariances' rounding. Their lifted roots cover it.
    root = torch.einsum("bri,bkij->bkrj", view, quick_factor(covariance).nan_to_num(0.0))
    return Kernels(log_weight, offset @ view.mT, gram(root))


def _merge_shares(kernels: Kernels, cell: Tensor, share: Tensor, count: int) -> Kernels:
    """Merge the shares `(B, K, S)` that go to each `cell`. Each is a copy of its kernel, so few are made at a time."""
    merged = Kernels(*(part[:, :0] for part in kernels))
    for _, some in blocks(1, cell.shape[-1], kernels.covariance.numel()):
        copies = [kernels._replace(log_weight=kernels.log_weight + part) for part in share[..., some].log().unbind(-1)]
        own = torch.arange(merged.size, device=cell.device).expand(len(cell), -1)
        merged = merge(join([*copies, merged], 1), torch.cat([cell[..., some].mT.flatten(1), own], 1), count)
    return merged
