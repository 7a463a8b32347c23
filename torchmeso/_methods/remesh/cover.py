"""Which windows a mixture needs, and which kernels lie near which of them.

Kernels are sorted into tiles of the lattice, and a tile meets only the windows in a box around it, so the cost is
linear in the kernels. These choices are discrete, and carry no gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._methods.remesh.windows import ALL_PAIRS, Block, Footprints, monomials

_TILE_SIDES = {1: 128, 2: 14, 3: 6, 4: 4}  # in cells, by rank: about two hundred kernels to a tile
_ONE_TILE_PAIRS = 400_000  # below this many pairs, tiles cost more than they save
_MOST_PAIRS = 100_000_000
_MOST_CELLS = 2.0**60  # in the bounding box, whose cells are numbered in int64
_LEAST_REACH = 3.0  # in deviations of a footprint
_MOST_REACH = 7.5
_MARGIN = 5.0  # in log-weight: several kernels together can fill a window that none fills alone
_SURVEY_FLOOR = -70.0  # of an exponent in float32


class Cover(NamedTuple):
    cells: Tensor  # (J, r) lattice points
    order: Tensor | None  # of the kernels, for the blocks to hold; None if it stays
    blocks: list[Block]
    needed: int  # windows above the threshold, of which `cells` are the heaviest
    beyond: float  # the share of the weight under all other windows
    pairs: int


def cover(log_weight: Tensor, prints: Footprints, threshold: float, most: int) -> Cover | None:
    """At most `most` windows that each hold over `threshold` of the weight; None if there are far too many to list."""
    prints = Footprints(*(part.detach() for part in prints))
    log_weight = log_weight.detach().log_softmax(0)
    centre, rank = prints.centre, prints.centre.shape[-1]
    log_peak = log_weight - 0.5 * (torch.linalg.det(prints.spread).log() + rank * math.log(2 * math.pi))
    reach = (2 * (log_peak + _MARGIN - math.log(threshold))).clamp(_LEAST_REACH**2, _MOST_REACH**2)
    radius = (reach.unsqueeze(-1) * prints.spread.diagonal(dim1=-2, dim2=-1)).sqrt()
    low, high = (centre - radius).ceil(), (centre + radius).floor()
    box = torch.stack([low.amin(0), high.amax(0)]).tolist()
    volume = _volume(box)
    if not volume < _MOST_CELLS:
        return None
    exponents = prints.exponents()
    exponents[:, 0] += log_peak
    if volume * len(centre) <= _ONE_TILE_PAIRS:
        cells = _cells(box, centre)
        keep, needed, beyond = _heaviest(_masses(exponents, cells), threshold, most)
        return Cover(cells[keep], None, list(ALL_PAIRS), needed, beyond, len(centre) * len(keep))

    strides = centre.new_tensor([_volume([side[i + 1 :] for side in box]) for i in range(rank)]).long()
    corner = centre.new_tensor(box[0])
    order, runs, boxes = _tiles(centre - corner, strides, low, high)
    if sum((run.stop - run.start) * _volume(local) for run, local in zip(runs, boxes, strict=True)) > _MOST_PAIRS:
        return None
    exponents, near = exponents[order], [_cells(local, centre) for local in boxes]
    masses = torch.cat([_masses(exponents[run], cells) for run, cells in zip(runs, near, strict=True)])
    listed = torch.cat(near)
    numbers, place = ((listed - corner).long() * strides).sum(-1).unique(return_inverse=True)
    keep, needed, beyond = _heaviest(masses.new_zeros(len(numbers)).index_add_(0, place, masses), threshold, most)
    cells = listed.new_empty(len(numbers), rank).index_copy_(0, place, listed)[keep]
    window = torch.full_like(numbers, -1).index_copy_(0, keep, torch.arange(len(keep), device=keep.device))
    slots = window[place].split([len(local) for local in near])
    blocks: list[Block] = []
    for run, slot in zip(runs, slots, strict=True):
        found = slot[slot >= 0]
        blocks.append(
            (run, found if len(found) else (cells - centre[order[run.start]]).square().sum(-1).argmin()[None])
        )
    pairs = sum((run.stop - run.start) * len(cells if found is None else found) for run, found in blocks)
    return Cover(cells, order, blocks, needed, beyond, pairs)


def _tiles(
    position: Tensor, strides: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, list[slice], list[list[list[float]]]]:
    """The order that sorts the kernels by tile, and each tile's run of kernels and its box of cells."""
    number = ((position / _TILE_SIDES.get(len(strides), 3)).long() * strides).sum(-1)
    _, tile, counts = number.unique(return_inverse=True, return_counts=True)
    index, blank = tile.unsqueeze(-1).expand_as(low), low.new_empty(len(counts), len(strides))
    lows = blank.scatter_reduce(0, index, low, "amin", include_self=False)
    highs = blank.scatter_reduce(0, index, high, "amax", include_self=False)
    ends = counts.cumsum(0).tolist()
    runs = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    return tile.argsort(stable=True), runs, torch.stack([lows, highs], 1).tolist()


def _volume(box: list[list[float]]) -> float:
    return math.prod(high - low + 1 for low, high in zip(*box, strict=True))


def _cells(box: list[list[float]], like: Tensor) -> Tensor:
    axes = [torch.arange(low, high + 1, dtype=like.dtype, device=like.device) for low, high in zip(*box, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _masses(exponents: Tensor, cells: Tensor) -> Tensor:
    """Only for choosing, so the exponential is taken in float32."""
    return (exponents @ monomials(cells).mT).float().clamp_(min=_SURVEY_FLOOR).exp_().sum(0)


def _heaviest(masses: Tensor, threshold: float, most: int) -> tuple[Tensor, int, float]:
    keep = (masses >= masses.max().clamp(max=threshold)).nonzero()[:, 0]
    needed = len(keep)
    if needed > most:
        keep = masses.topk(most).indices.sort().values
    return keep, needed, float(masses.index_fill(0, keep, 0.0).sum())
