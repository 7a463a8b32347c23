"""The pinned cells of a run, and the matrices between them.

The first three weights are not cells. They gather what leaves the cells, what reaches a limit, and what starts from a
point where the step is unstable. While a run is planned, cells are added as probability reaches them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import checkpointed
from torchmeso._gaussian.factor import diagonal, gram, identity, precision
from torchmeso._gaussian.kernels import Kernels, point_masses, repeated
from torchmeso._transport import work
from torchmeso._transport.carried.windows import Whitening, from_masses
from torchmeso._transport.pinned.shares import shares
from torchmeso._transport.pinned.transfer import Transfer
from torchmeso._transport.problem import Problem, Refit, Unsuited, Want
from torchmeso._transport.step.lattice import MOST_BOX, Box, Folds, Stencil
from torchmeso._transport.step.move import (
    Moved,
    Span,
    finite,
    move,
    transform_skew,
    transitions,
    unstable,
)
from torchmeso._transport.step.passage import cut_between

LEAKED, FAILED, BROKEN, SINKS = 0, 1, 2, 3
_CHUNK = 2**19  # entries of the matrices that are made together, where there are many
_WINDOW = 0.45  # in squared spacings: the variance of the windows that turn masses into kernels


class Lattice(NamedTuple):
    """The discrete choices of pinned cells. Only the frame has a batch axis."""

    frame: Whitening  # a cell is at origin + root · its integer point
    span: float
    substeps: int
    stencil: Stencil
    cells: Tensor  # (K, d) integer points, after `SINKS` copies of one of them
    hold: int = 1  # spans that share a matrix although the system reads t
    lead: bool = False  # whether carried cells take the first span, because the start is finer than the lattice
    entry: Stencil | None = None  # for the kernels that arrive from carried cells
    shown: int = 0  # kernels in each result
    folds: Folds | None = None
    settling: float = math.inf  # products after which the weights were seen to have stopped turning
    signed: bool = False  # whether spans that are too short for the lattice must be served too


class Columns(NamedTuple):
    """What becomes of each cell over one span, `(B, K, ...)`. With jumps, each cell has several rows in turn."""

    odds: Tensor  # of the row, given its cell
    mean: Tensor
    covariance: Tensor
    chance: Tensor  # of going to a sink
    sink: Tensor
    strain: Tensor  # (B, K, 4): the misfit, and the squares of the kernel's way, width and skew, in spacings
    share: Tensor  # of the rest; this and what follows are as in `Shares`
    anchor: Tensor
    exit: Tensor

    def spread(self, weight: Tensor) -> Tensor:
        """The rows' weights, from the cells' `(B, K, N)`."""
        rows = self.odds.shape[1] // weight.shape[1]
        return weight if rows == 1 else weight.repeat_interleave(rows, 1) * self.odds.unsqueeze(-1)


class Cells:
    """`spans` are the distinct ones, in the order of first use; `uses` counts each one's products with vectors."""

    def __init__(self, problem: Problem, lattice: Lattice, spans: list[Span], uses: list[int], most: int) -> None:
        self.problem, self.lattice, self.spans, self.uses, self.most = problem, lattice, spans, uses, most
        self.work, self.rows = 0.0, problem.jumps.size if problem.jumps else 1
        self._columns: dict[int, Columns] = {}
        self._transfers: dict[int, Transfer] = {}
        self._number(lattice.cells)

    def __len__(self) -> int:
        return len(self.lattice.cells)

    def _number(self, cells: Tensor) -> None:
        self.lattice = lattice = self.lattice._replace(cells=cells)
        radius = (
            lattice.stencil.radius if lattice.entry is None else map(max, lattice.stencil.radius, lattice.entry.radius)
        )
        self.margin = [r + 1 for r in radius]
        occupied, folds = Box.around(cells.amin(0), cells.amax(0)), lattice.folds
        self.inner = (occupied if folds is None else folds.around(occupied)).widened(self.margin)
        self.box = self.inner.widened(self.margin)
        if self.box.volume > MOST_BOX or len(cells) > self.most:
            raise Unsuited
        place = torch.arange(SINKS, len(cells), device=cells.device)
        self.slots = place.new_full((self.box.volume,), LEAKED).scatter(0, self.box.number(cells[SINKS:]), place)
        if folds is not None:
            images = folds.folded(self.box.point(torch.arange(self.box.volume, device=cells.device), cells))
            self.slots = self.slots[self.box.number(self.box.clamp(images))]
        self.points = lattice.frame.origin.unsqueeze(1) + cells @ lattice.frame.root.mT
        self._transfers.clear()

    def targets(self, anchor: Tensor, stencil: Stencil) -> Tensor:
        """`(..., S)`: the weights that the points around each anchor are."""
        anchor = anchor if self.lattice.folds is None else self.lattice.folds.wrapped(anchor)
        return self.slots[self.box.number(self.inner.clamp(anchor)).unsqueeze(-1) + self.box.steps(stencil.offsets)]

    def columns(self, i: int) -> Columns:
        """Those of the i-th distinct span. The spans that follow it are made at the same time."""
        have = self._made(i)
        if have < len(self):
            entries = self.problem.systems * self.rows * (len(self) - have) * len(self.lattice.stencil.offsets)
            last = i + 1
            while last < min(len(self.spans), i + _CHUNK // entries) and self._made(last) == have:
                last += 1
            several = len(self.spans) > 2 and self.problem.has_gradients
            made = checkpointed(
                self._make, several * entries * (last - i) // 4, self.points[:, have:], have, self.spans[i:last]
            )
            each = 10 * work.CALL * self.lattice.substeps + work.of_matrix(entries, self.points[:, have:].numel())
            self.work += 2e6 + (last - i) * each
            for j, part in enumerate(zip(*(field.chunk(last - i, 1) for field in made), strict=True), i):
                joined = (torch.cat(pair, 1) for pair in zip(self._columns[j], part, strict=True)) if have else part
                self._columns[j] = Columns(*joined)
        return self._columns[i]

    def _made(self, i: int) -> int:
        return self._columns[i].exit.shape[1] // self.rows if i in self._columns else 0

    def forget(self, i: int) -> None:
        self._columns.pop(i, None)
        self._transfers.pop(i, None)

    def _make(self, points: Tensor, first: int, spans: list[Span]) -> Columns:
        problem, (frame, _, substeps, stencil, *_) = self.problem, self.lattice
        dynamics, parts = problem.dynamics, len(spans)
        longest = max(spans, key=lambda span: span[1] - span[0])
        wild = unstable(dynamics, points, longest, substeps, frame.root.norm(dim=-1).unsqueeze(1))
        points = torch.where(wild.unsqueeze(-1), frame.origin.unsqueeze(1), points).repeat(1, parts, 1)
        before = point_masses(points)
        if dynamics.discrete:  # points need no nodes
            ends, noises = transitions(dynamics, points, spans)
            noise = torch.cat([part.expand(*ends[0].shape, -1) for part in noises], 1)
            moved = Moved(Kernels(before.log_weight, torch.cat(ends, 1), noise))
        else:
            moved = move(dynamics, before, spans, substeps, jumps=problem.jumps, pinned=True)
            before, wild = repeated(before, self.rows), wild.repeat_interleave(self.rows, 1)
        moved, gone = finite(moved, before._replace(covariance=gram(frame.root).unsqueeze(1)))
        cut = cut_between(problem, before, moved, spans) if problem.want is Want.PASSAGE else None
        index = (first + torch.arange(wild.shape[1], device=wild.device) // self.rows).repeat(parts)
        gone = gone | wild.repeat(1, parts)
        sink = torch.where(index < SINKS, index, torch.where(gone, BROKEN, FAILED))
        share, anchor, misfit, seen = shares(moved, cut, frame, stencil, dynamics.fields.chart, self.lattice.signed)
        chance, seen = (p.masked_fill(gone | (index < SINKS), 1.0) for p in (cut.moments()[0] if cut else seen, seen))
        odds, mean, covariance = moved.kernels
        strain = _strain(before, moved, misfit, frame) * (1 - chance.detach()).unsqueeze(-1)
        return Columns(odds.exp(), mean, covariance, chance, sink, strain, share, anchor, seen)

    def transfer(self, i: int) -> Transfer:
        if i not in self._transfers:
            made = self.columns(i)
            share = torch.cat([made.exit.unsqueeze(-1), made.share * (1 - made.exit).unsqueeze(-1)], -1)
            target = torch.cat([made.sink.unsqueeze(-1), self.targets(made.anchor, self.lattice.stencil)], -1)
            if self.rows > 1:
                share, target = (
                    part.reshape(len(part), len(self), -1) for part in (share * made.odds[..., None], target)
                )
            # Noise mixes a line of cells in the square of its length, and a ring in a plane is at least eight wide.
            settling = max(len(self) ** 2 / (64 if len(self.lattice.stencil.radius) > 1 else 0.25), 1e3)
            self._transfers[i] = Transfer(share, target, len(self), self.uses[i], min(settling, self.lattice.settling))
        return self._transfers[i]

    @torch.no_grad()
    def grow(self, share: Tensor, anchor: Tensor, stencil: Stencil, weight: Tensor, floor: float) -> None:
        """Add the points that kernels with `weight` `(B, K)` would send more than `floor` to, or the most."""
        held = (weight.amax(0) > floor / 1000).nonzero()[:, 0]  # in a filter, most cells are empty at any one time
        share, anchor, weight = share[:, held], anchor[:, held], weight[:, held]
        flux = share * weight.unsqueeze(-1) * (self.targets(anchor, stencil) == LEAKED)
        system, source, neighbour = (flux >= min(floor, float(flux.max()) / 100)).nonzero(as_tuple=True)
        self._add(anchor[system, source] + stencil.offsets[neighbour])

    def _add(self, points: Tensor) -> None:
        old, folds = self.lattice.cells, self.lattice.folds
        points = points if folds is None else folds.folded(points)
        box = Box.around(torch.minimum(points.amin(0), old.amin(0)), torch.maximum(points.amax(0), old.amax(0)))
        if box.volume > max(MOST_BOX // 16, 16 * self.box.volume):  # a step has thrown some kernel far off
            raise Refit
        if old.shape[1] == 1:  # a line has no gaps, and grows in proportion
            more = (box.volume // 4) * torch.cat([points.amin(0) < old.amin(0), points.amax(0) > old.amax(0)])
            box = Box.around(old.new_tensor(box.low) - more[0], old.new_tensor(box.high) + more[1])
        wanted = torch.full((box.volume,), old.shape[1] == 1, device=old.device)
        wanted[box.number(points)] = True
        wanted[box.number(old[SINKS:])] = False
        new = _unfolded(box.point(wanted.nonzero()[:, 0], old), folds)
        if not len(new):
            raise Unsuited
        self._number(torch.cat([old, new]))

    def settle(self, products: int) -> None:
        self.lattice = self.lattice._replace(settling=products)
        self._transfers.clear()

    def padded(self, weight: Tensor) -> Tensor:
        """Weights `(B, K, N)` from before the last cells were added."""
        return weight if weight.shape[1] == len(self) else pad(weight, (0, 0, 0, len(self) - weight.shape[1]))

    def mixture(self, weight: Tensor, count: int) -> Kernels:
        """`(B × N, ...)` from weights `(B, K, N)`, merged under the windows around the heaviest `count` cells."""
        cells, frame, folds = self.lattice.cells, self.lattice.frame, self.lattice.folds
        masses = self.padded(weight).mT
        masses = masses * (torch.arange(len(cells), device=cells.device) >= SINKS) / masses.detach().amax(-1, True)
        centres = cells[masses[..., SINKS:].topk(min(count, len(cells) - SINKS)).indices.sort().values + SINKS]
        masses = masses if folds is None else masses / folds.halves(cells)
        stencil = Stencil.within([min(3.2, margin) for margin in self.margin], centres)
        near = masses.gather(-1, self.targets(centres, stencil).flatten(2)).unflatten(2, (centres.shape[2], -1))
        log_weight, mean, covariance = from_masses(near, stencil.offsets, _WINDOW)
        log_weight = log_weight if folds is None else (log_weight + folds.halves(centres).log()).log_softmax(-1)
        root = frame.root.unsqueeze(1)
        mean, root = frame.origin[:, None, None] + (centres + mean) @ root.mT, root.unsqueeze(1)
        return Kernels(*(part.flatten(0, 1) for part in (log_weight, mean, root @ covariance @ root.mT)))


@torch.no_grad()
def _strain(before: Kernels, moved: Moved, misfit: Tensor, frame: Whitening) -> Tensor:
    """A Gaussian whose sum over the lattice is off by a has its variance off by 2a log(2/a). That changes sign with its
    place between the points, so it adds up over the spans only where kernels hardly move.
    """
    whitener = frame.whitener.unsqueeze(1)
    way, width = (moved.kernels.mean - before.mean) @ frame.whitener.mT, moved.kernels.covariance * gram(whitener.mT)
    skew = 0 * way if moved.skew is None else transform_skew(moved.skew, whitener).flatten(2)
    way = way.square().sum(-1)
    misfit = misfit - torch.xlogy(misfit, misfit / 2) * (-2 * math.pi**2 * way).exp()
    return torch.stack([misfit, way, width.sum((-2, -1)), skew.square().sum(-1)], -1)


def _unfolded(points: Tensor, folds: Folds | None) -> Tensor:
    """Those of the points that hold cells of their own."""
    return points if folds is None else points[(folds.folded(points) == points).all(-1)]


def seeds(frame: Whitening, points: Tensor, stencil: Stencil, folds: Folds | None, earlier: Lattice | None) -> Tensor:
    """The first cells: within a stencil of any of the `points` `(B, n, d)`, and where `earlier` had some."""
    points = ((points - frame.origin.unsqueeze(1)) @ frame.whitener.mT).flatten(0, 1).round()
    box = Box.around(points.amin(0), points.amax(0)).widened(stencil.radius)
    if earlier is not None:
        matrix, shift = (
            frame.whitener @ earlier.frame.root,
            (earlier.frame.origin - frame.origin).unsqueeze(1) @ frame.whitener.mT,
        )
        known, slack = (earlier.cells @ matrix.mT + shift).flatten(0, 1), matrix.abs().sum(-1).amax(0) / 2
        low, high = known.new_tensor(box)
        box = Box.around(torch.minimum(low, known.amin(0) - slack), torch.maximum(high, known.amax(0) + slack))
    if box.volume > MOST_BOX:
        raise Unsuited
    wanted = torch.full((box.volume,), points.shape[1] == 1, device=points.device)
    wanted[box.number(points).unique().unsqueeze(-1) + box.steps(stencil.offsets)] = True
    if earlier is not None and points.shape[1] > 1:
        old = Box.around(earlier.cells.amin(0) - 1, earlier.cells.amax(0) + 1)
        had = wanted.new_zeros(old.volume).index_fill(0, old.number(earlier.cells), True)
        everywhere = box.point(torch.arange(box.volume, device=points.device), points)
        wanted |= had[old.number(old.clamp(((everywhere - shift[0]) @ matrix[0].inverse().mT).round()))]
    cells = _unfolded(box.point(wanted.nonzero()[:, 0], points), folds)
    return torch.cat([cells[len(cells) // 2].expand(SINKS, -1), cells])


def stencil_for(covariance: Tensor, depth: float, most: float) -> Stencil:
    """The neighbours of its nearest point that a kernel reaches, for covariances `(n, d, d)` in lattice units."""
    dim = covariance.shape[-1]
    covariance = covariance[diagonal(covariance).sum(-1).topk(min(len(covariance), 256)).indices]
    covariance = covariance + identity(dim, covariance) / 12  # the variance of rounding to that point
    radius = (2 * depth * diagonal(covariance).amax(0)).sqrt().tolist()
    if not math.prod(2 * length for length in radius) < most:
        raise Unsuited
    box = Box((0,) * dim, (0,) * dim).widened([math.ceil(length) for length in radius])
    points = box.point(torch.arange(box.volume, device=covariance.device), covariance)
    squares = (points.unsqueeze(-1) * points.unsqueeze(-2)).flatten(1) @ precision(covariance).flatten(1).mT
    return Stencil(points[(squares.amin(-1) <= 2 * depth) | (points.abs().amax(-1) <= 1)], box.high)
