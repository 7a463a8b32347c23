"""Choosing the windows of a deposit.

Along a direction in which a single Gaussian would err by s, kernels that keep the share G of the variance of the
density's features err by about s G^2.5. So the error that is allowed gives G, and a direction with a small s gets no
windows. The features' variance is the inverse of the Fisher information: that of one mode, where there are several.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, identity
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.carried.windows import Footprints, Mesh, Whitening, occupancy
from torchmeso._transport.problem import Level
from torchmeso._transport.step.lattice import MOST_BOX, Box, Stencil, ball_volume, resolving_variance
from torchmeso._transport.step.move import MOST_RANK
from torchmeso._transport.step.probes import excess_information

ORDER = 2.5  # of the error in G: two from the skew of a move, three from the merging
_WIDEST = 0.3  # the least precision of a window, in the density's own: a wider one would split nothing
_ALONE = 16.0  # in one direction windows cost little, so they are laid out for this much less error
_PRECEDENCE = 100.0  # leaves the windows askew by about a hundredth
_THINNEST = 1e-4  # of the density's variance: finer features are not followed
_GRAIN = 16  # a lattice's numbers are rounded to this many parts, so that nearby problems choose the same one
_MOST_PAIRS = 2**24  # of kernels and neighbours, for each mixture


class Need(NamedTuple):
    """The directions that bend, best first, for a whole batch."""

    directions: Tensor  # (d, d): white and orthonormal rows
    errors: list[float]  # s along each
    precision: Tensor  # (r, r): of the windows that they ask for, along the first r


def whitened(kernels: Kernels, frame: Whitening, blur: Tensor, rows: Tensor) -> Kernels:
    """The marginals along white `rows`, with detail that cannot matter smoothed away."""
    projection = (rows @ frame.whitener).unsqueeze(1)
    covariance = projection @ (kernels.covariance + blur.unsqueeze(1)) @ projection.mT
    mean = (kernels.mean - frame.origin.unsqueeze(1)) @ projection[:, 0].mT
    return Kernels(kernels.log_weight, mean, covariance + _THINNEST * identity(len(rows), mean))


def need(kernels: Kernels, frame: Whitening, blur: Tensor, bend: Tensor, causes: Tensor, allowed: float) -> Need:
    """`causes` is large along what the system depends on in a bent way. Windows that are askew to it leave kernels
    wide there, so it takes precedence over the directions that the bend has merely spread to.
    """
    causes = causes / diagonal(causes).sum(-1)[:, None, None].clamp(min=1e-300)
    aligned = bend + _PRECEDENCE * causes * (causes * bend).sum((-2, -1), keepdim=True)
    directions = torch.linalg.eigh(aligned.mean(0)).eigenvectors.flip(-1).mT
    errors, own = (((directions @ part) * directions).sum(-1).amax(0).clamp(min=0) for part in (bend, causes))
    # What a direction is only fed by others counts in the second order, since the cells' means carry the first.
    largest = errors.max().clamp(1e-300, 1.0)
    own = torch.minimum(largest * ((own / own.max().clamp(min=1e-300)).sqrt() - 2 / _PRECEDENCE), 1.5 * errors)
    errors, order = torch.maximum(own, errors * (errors / largest).clamp(max=1.0)).sort(descending=True, stable=True)
    directions = directions[order]
    rank = int((errors[:MOST_RANK] > allowed * (1 + _WIDEST) ** ORDER).sum())
    gain = (errors[:MOST_RANK] / allowed * (_ALONE if rank == 1 else 1)) ** (1 / ORDER) - 1
    if not rank:
        return Need(directions, errors.tolist(), bend.new_zeros(0, 0))
    information = excess_information(whitened(kernels, frame, blur, directions[:rank])) + identity(rank, bend)
    usual = information.mean(0)
    scale = (gain[:rank] * diagonal(information).amax(0) / diagonal(usual)).sqrt()
    return Need(directions, errors.tolist(), usual * scale * scale.unsqueeze(-1))


def fit(kernels: Kernels, frame: Whitening, asked: Need, level: Level, widening: float) -> tuple[Mesh, float]:
    """The mesh with the windows' variances at least `widening` times those asked for, and as many more as it takes."""
    while True:
        values, vectors = torch.linalg.eigh(asked.precision / widening)
        rows = (vectors * values.clamp(min=0).sqrt()).mT[values > _WIDEST] @ asked.directions[: len(values)]
        rank = len(rows)
        if not rank:
            return Mesh(rows), widening
        local = level._replace(error=min(level.error * widening**ORDER, max(level.error, 0.3)))
        width = round(resolving_variance(local.error / 4, rank), 2)
        mesh, excess = _cover(kernels, frame, _rounded(rows * width**0.5), width, local)
        if mesh is not None:
            return mesh, widening
        widening *= 2 ** (math.ceil(4 * math.log2(excess) * 2 / (rank + 1)) / 4)


def _rounded(rows: Tensor) -> Tensor:
    """The same windows as a triangle, which is unique, with few digits."""
    triangle = torch.linalg.qr(rows).R
    triangle = triangle * torch.where(diagonal(triangle) < 0, -1.0, 1.0).unsqueeze(-1)
    grain = triangle.norm(dim=-1, keepdim=True).log2().floor().exp2() / _GRAIN
    return (triangle / grain).round() * grain


def _cover(kernels: Kernels, frame: Whitening, shape: Tensor, width: float, level: Level) -> tuple[Mesh | None, float]:
    """The mesh, or None and by how much it is too large."""
    prints, depth = Footprints.of(kernels, frame, shape, width), level.depth(len(shape))
    weight, spread = kernels.log_weight.unsqueeze(-1), (diagonal(prints.own) + width).sqrt()
    # A kernel reaches as far as its pieces matter. The tails are reached over many steps, so less than `depth` does.
    own = (2 * (depth - 3 + (weight - weight.amax(1, keepdim=True)))).clamp(min=0).sqrt() * spread
    usual = (weight.exp() * spread).sum(1).amax(0) * math.sqrt(2 * depth)
    semiaxes = (torch.minimum(own.amax((0, 1)), 1.5 * usual) + 0.5).tolist()
    matters = weight > -depth - 3
    box = Box.around(*(sign * (sign * prints.centre).masked_fill(~matters, -math.inf).amax((0, 1)) for sign in (-1, 1)))
    volume = math.prod(1.25 * side + 2 * length for side, length in zip(box.sides, semiaxes, strict=True))
    excess = max(volume * len(weight) ** 0.5 * 8 / MOST_BOX, ball_volume(semiaxes) * kernels.size / _MOST_PAIRS)
    if (excess > 1 and max(semiaxes) > math.sqrt(2 * depth * width) + 1) or volume * len(weight) ** 0.5 * 8 > MOST_BOX:
        return None, excess
    stencil = Stencil.within(semiaxes, shape)
    box = box.widened([radius + side // 8 for radius, side in zip(stencil.radius, box.sides, strict=True)])
    count = max(1, int((occupancy(kernels.log_weight, prints, stencil, box)[0] > math.exp(-depth - 1)).sum(-1).max()))
    if count > 1.2 * level.kernels:  # up to there, dropping the lightest windows beats widening all
        return None, count / level.kernels
    return Mesh(shape, width, stencil, box, min(count, level.kernels)), 1.0
