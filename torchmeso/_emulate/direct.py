"""A batch through a cheap map of few inputs, with no emulator: one weighted lattice in z serves every element.

The model is run on the lattice. Gaussian windows share its nodes out among kernels, an axis at a time, and each
element takes the widest windows that meet the aim. Shapes: B elements, G points along an axis, N nodes in the ball.
"""

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchmeso._emulate.aims import Aims
from torchmeso._emulate.design import FREE_RUNS
from torchmeso._emulate.mixtures.distance import ROUNDING, distances
from torchmeso._emulate.sequence import RUN_TAIL
from torchmeso._emulate.views import Scaling
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.density import from_monomials, monomials
from torchmeso._gaussian.factor import diagonal
from torchmeso._gaussian.kernels import Kernels, merge
from torchmeso._methods.base import Simulator
from torchmeso._report import Report
from torchmeso.laws._base import Law

MOST_INPUTS = 2  # in three, the nodes that can be afforded leave the kernels a third as wide as the law
_OVERLAP = 0.65  # a window's width over the spacing: the ripple is then exp(−2π² 0.65²) = 2e-4
_WIDEST = 0.6  # window, in z, that still gives tails of the right size
_STEP = 1.5  # between the widths of one try and the next
_MOST_NODES = 2**14  # for an element; only scalars, whose kernels merge, can use so many
_GRADES = 128  # powers of two that the variances of standardised kernels span, at most
_FOLDED = 0.1  # of the error: a fold with less probability beyond it is not the cause
_ROWS = 2**11  # in a call of the model, whose own work space then stays in the cache


class Piece(NamedTuple):
    """The mixtures `(B, 1, K, ...)` of some elements of a batch."""

    elements: Tensor
    kernels: Kernels
    report: Report


class _BallLattice:
    """About `nodes` points, evenly spaced in the ball that holds all but `RUN_TAIL` of N(0, I)."""

    def __init__(self, dim: int, nodes: int, like: Tensor) -> None:
        self.dim, self.nodes, self.radius, self._like = dim, nodes, math.sqrt(special.chdtri(dim, RUN_TAIL)), like
        self.spacing = self.radius * (math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (0.98 * nodes)) ** (1 / dim)
        self.axis, points, self.inside = self._grid(self.spacing)
        self.z = points[self.inside]
        self.weight = (-self.z.square().sum(-1) / 2).softmax(0)

    def _grid(self, spacing: float) -> tuple[Tensor, Tensor, Tensor]:
        half = int(self.radius / spacing)
        axis = spacing * torch.arange(-half, half + 1, dtype=self._like.dtype, device=self._like.device)
        points = torch.stack(torch.meshgrid(self.dim * [axis], indexing="ij"), -1).flatten(0, -2)
        return axis, points, (points.norm(dim=-1) <= self.radius).nonzero()[:, 0]

    def count(self, spacing: float) -> int:
        return len(self._grid(spacing)[2])

    def boxed(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """From `(..., N)` to `(..., G, ..., G)`."""
        box = values.new_full((*values.shape[:-1], len(self.axis) ** self.dim), fill)
        return box.index_copy_(-1, self.inside, values).unflatten(-1, self.dim * [len(self.axis)])

    def kernels(self, terms: Tensor, d: int, spacing: float) -> Kernels:
        """From the boxed and weighted monomials `(B, F, G, ..., G)`: the moments under windows `spacing` apart."""
        centres, _, kept = self._grid(spacing)
        share = (-((self.axis[:, None] - centres) / (_OVERLAP * spacing)).square() / 2).softmax(-1)
        totals = terms @ share
        totals = (share.T @ totals).flatten(-2) if self.dim == 2 else totals
        totals = totals.index_select(-1, kept)
        mean, covariance = from_monomials((totals / totals[:, :1]).mT, d)
        lift = ROUNDING * (mean.square() + diagonal(covariance)).detach()
        kernels = Kernels(totals[:, 0].log().log_softmax(-1), mean, covariance + torch.diag_embed(lift))
        return _merged(kernels) if d < self.dim else kernels

    def roughness(self, box: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
        """The error `(B,)` from waves that the nodes cannot follow, and whether each element bends at all.

        Such a wave has a fourth difference eight times its first: this is its share of the slope.
        """
        slope, bend, wave = (self._differences(box, order) for order in (1, 2, 4))
        noise = 8 * rounding
        return ((wave - noise).clamp(min=0) / (8 * slope + noise)).amax(-1), (bend > noise).any(-1)

    def _differences(self, box: Tensor, order: int) -> Tensor:
        """The mean size `(B, d)` of the differences of a boxed output, whose corners are NaN, summed over the axes."""
        weight, total = self.boxed(self.weight), torch.zeros_like(box.flatten(2)[..., 0])
        for axis in range(-self.dim, 0):
            size = box.diff(n=order, dim=axis).abs_().nan_to_num_(0.0)
            total += size.flatten(2) @ weight.narrow(axis, order // 2, size.shape[axis]).flatten()
        return total

    def folds(self, box: Tensor) -> Tensor:
        """The probability `(B,)` beyond a fold, where the Jacobian or every slope of a scalar has changed its sign."""
        signed = torch.stack(torch.gradient(box, dim=list(range(-self.dim, 0))), 1).flatten(3)  # (B, dim, d, G^dim)
        if box.shape[1] == 2:
            signed = (signed[:, 0, 0] * signed[:, 1, 1] - signed[:, 0, 1] * signed[:, 1, 0])[:, None, None]
        sides = torch.stack([signed > 0, signed < 0], 1).to(box.dtype) @ self.boxed(self.weight).flatten()
        return sides.flatten(1).amin(-1)


def _merged(kernels: Kernels) -> Kernels:
    """Scalar kernels along a contour are nearly the same: merge those of about one width within half of it."""
    mean, variance = kernels.mean.detach()[..., 0], kernels.covariance.detach()[..., 0, 0]
    grade = variance.clamp(min=ROUNDING).log2().round()
    key, order = (grade + (2 * mean / (grade / 2).exp2()).round() * _GRADES).sort(-1)
    place = torch.empty_like(order).scatter_(-1, order, (key.diff(prepend=key[:, :1]) != 0).cumsum(-1))
    counts = place.amax(-1, keepdim=True) + 1
    first = counts.cumsum(0) - counts
    merged = merge(Kernels(*(part.flatten(0, 1) for part in kernels)), (first + place).flatten(), int(counts.sum()))
    slot = torch.arange(int(counts.max()), device=place.device)
    table = merged.take(first + slot.minimum(counts - 1))
    return table._replace(log_weight=table.log_weight.masked_fill(slot >= counts, -math.inf))


class DirectSearch:
    """Makes the mixtures of those elements of a flat batch that it can. The others are `left` for an emulator."""

    def __init__(self, law: Law, simulate: Simulator, aims: Aims) -> None:
        assert aims.budget.aim is not None
        self._law, self._simulate, self._aims, self._aim = law, simulate, aims, aims.budget.aim
        self.pieces, self.runs, self.left = list[Piece](), 0, law.indices()
        unmet, nodes, widest = self.left, FREE_RUNS, _WIDEST / _OVERLAP
        while len(unmet):
            lattice = _BallLattice(law.dim, nodes, law.zeros())
            unmet, nodes, widest = self._run(lattice, unmet, widest), 4 * nodes, lattice.spacing / _STEP

    def _run(self, lattice: _BallLattice, elements: Tensor, widest: float) -> Tensor:
        """Run the model on the lattice. Returns the elements that want more nodes, and can have them."""
        unmet = [elements[:0]]
        for some in elements.split(max(1, 2 * BLOCK // len(lattice.z))):
            theta = self._law.select(some).transform(lattice.z[:, None]).transpose(0, 1).flatten(0, 1)
            y = torch.cat([self._simulate(rows) for rows in theta.split(_ROWS)]).reshape(len(some), len(lattice.z), -1)
            self.runs += len(theta)
            if self._aims.kernels(1, y.shape[-1]) < lattice.count(_WIDEST / _OVERLAP):
                break
            sound = y.isfinite().flatten(1).all(-1)
            if sound.any():
                unmet.append(self._narrow(lattice, some[sound], y[sound], widest))
        return torch.cat(unmet)

    def _narrow(self, lattice: _BallLattice, elements: Tensor, y: Tensor, widest: float) -> Tensor:
        """Try ever narrower windows, no further apart than `widest`, on the outputs `(B, N, d)`."""
        d, cap = y.shape[-1], self._aims.kernels(1, y.shape[-1])
        last = 4 * lattice.nodes > (_MOST_NODES if d < lattice.dim else cap)
        scaling = Scaling.of(y.transpose(0, 1), lattice.weight)
        y = (y - scaling.centre[:, None]) / scaling.scale[:, None]
        box, terms = lattice.boxed(y.detach().mT, math.nan), lattice.boxed(monomials(y) * lattice.weight)
        rough, bent = lattice.roughness(box, scaling.rounding(self._law.dtype or y.dtype))
        rows, error = bent.nonzero()[:, 0], torch.zeros_like(rough)  # an emulator gives an affine one its exact kernel
        spacings = [lattice.spacing * _STEP**k for k in range(int(math.log(widest / lattice.spacing, _STEP)), -1, -1)]
        spacings = [spacing for spacing in spacings if d < lattice.dim or lattice.count(spacing) <= cap]
        for spacing in spacings:
            # At best the error falls like the fourth power of the width, so some elements need not try yet.
            error /= _STEP**4
            tried = rows if spacing == spacings[-1] else rows[error[rows] <= self._aim]
            if not len(tried):
                continue
            kernels = lattice.kernels(terms[tried], d, spacing)
            if kernels.size > cap:
                return elements[:0]
            coarser = lattice.kernels(terms.detach()[tried], d, _STEP * spacing)
            # Where it falls like the square, as at a fold, the distance is 1.25 errors; elsewhere more.
            seen = distances(kernels.detach(), coarser, singular=d > lattice.dim) / (_STEP**2 - 1)
            error[tried] = found = seen.hypot(rough[tried])
            met = found <= self._aim
            if last and spacing == spacings[-1] and d <= lattice.dim:
                # No mixture within the cap does much better at a fold, so nothing better than that is sought.
                folded = (lattice.folds(box[tried]) > _FOLDED * found) & (2 * rough[tried] < found)
                met |= found <= (found * folded).max()
            if met.any():
                own = Scaling(*(part[tried[met]] for part in scaling))
                self._keep(elements[tried[met]], own.restore(kernels.take(met)), float(found[met].max()))
            rows = rows[~torch.isin(rows, tried[met])]
        return elements[:0] if last else elements[rows]

    def _keep(self, elements: Tensor, kernels: Kernels, error: float) -> None:
        report = Report(0, kernels.size, error, RUN_TAIL, error <= self._aim)
        self.pieces.append(Piece(elements, kernels.reshape((-1, 1)), report))
        self.left = self.left[~torch.isin(self.left, elements)]
