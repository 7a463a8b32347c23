"""The deposit into carried cells: splitting and merging in one move, under Gaussian windows on a lattice.

The windows N(y; g, τ²) at the integer points g of y = projection (x − origin) sum to one. A kernel times a window is a
Gaussian piece, as in a Kalman update, and all pieces under one window are merged by their moments. Each kernel's
pieces are centred and sized by the windows that are really there, so its weight, mean and covariance are kept whatever
those are. The lattice follows each density's mean and covariance, and the heaviest of its windows are kept.

Shapes: B mixtures, K kernels, J cells, S neighbours, d coordinates, r directions with windows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import checkpointed
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.density import exponents, from_monomials, triangle
from torchmeso._gaussian.factor import diagonal, identity, invert_root, precision, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.step.lattice import FAINTEST, TINY, Box, Stencil, terms
from torchmeso._transport.step.move import Moved, transform_skew

_SLIVER = 0.02  # in squared spacings: a variance that the lattice cannot tell from none
_ALL_PAIRS = 3  # with fewer cells than this many stencils, or pairs that fit the cache, dense products are faster
_LARGEST_SKEW_SHIFT = 0.5  # of a covariance: the skew's correction fades out here, so the covariance stays valid


class Whitening(NamedTuple):
    """White coordinates for each density of a batch: x = origin + root u."""

    origin: Tensor  # (B, d)
    root: Tensor  # (B, d, d)
    whitener: Tensor

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> "Whitening":
        """A direction that is thinner than the rounding in the user's `dtype` is given that width."""
        eps = torch.finfo(dtype).eps
        lift = eps**0.7 * diagonal(covariance) + (64 * eps * mean).square() + torch.finfo(mean.dtype).tiny ** 0.2
        root = quick_factor(covariance + torch.diag_embed(lift.detach()))
        return cls(mean, root, invert_root(root))


class Mesh(NamedTuple):
    """The discrete choices of one deposit. With no directions, all kernels are merged into one."""

    shape: Tensor  # (r, d): from a frame's white coordinates to the lattice's
    width: float = 0.0  # τ², in squared spacings
    stencil: Stencil | None = None
    box: Box = Box((), ())  # of the windows
    size: int = 1  # windows that are kept


class Footprints(NamedTuple):
    """Each kernel's weight over the lattice is N(g; centre, own + τ²)."""

    projection: Tensor  # (B, r, d)
    centre: Tensor  # (B, K, r)
    cross: Tensor  # (B, K, d, r): the covariance of x and y
    own: Tensor  # (B, K, r, r)
    whitener: Tensor  # the inverse root of own + τ²

    @classmethod
    def of(cls, kernels: Kernels, frame: Whitening, shape: Tensor, width: float) -> "Footprints":
        projection = shape @ frame.whitener
        cross = (kernels.covariance.flatten(1, 2) @ projection.mT).unflatten(1, (kernels.size, -1))
        own = (cross.mT.flatten(1, 2) @ projection.mT).unflatten(1, (kernels.size, -1))
        whitener = invert_root(quick_factor(own + width * identity(len(shape), own)))
        return cls(projection, (kernels.mean - frame.origin.unsqueeze(1)) @ projection.mT, cross, own, whitener)


class _Near(NamedTuple):
    """Which of `size` cells each point of each kernel's stencil is; −1 for a window that was not kept."""

    slots: Tensor  # (B, K, S)
    size: int

    def summed(self, share: Tensor, table: Tensor, monomials: Tensor) -> Tensor:
        """`(B, J, columns)`: the pieces under each window, a cache-sized block of kernels at a time."""
        table, width = table.movedim(-1, 1), share.shape[-1]  # columns first is faster
        sums = share.new_zeros(*table.shape[:2], self.size)
        block = max(BLOCK // (width * table.shape[:2].numel()), 1 + 4 * self.size // width)
        for own, shares, slots in zip(*(x.split(block, -2) for x in (table, share, self.slots)), strict=True):
            pieces = (own @ monomials.mT * shares.unsqueeze(1)).flatten(2)
            sums = sums.scatter_add(2, slots.clamp(min=0).flatten(1).unsqueeze(1).expand_as(pieces), pieces)
        return sums.mT


@torch.no_grad()
def occupancy(log_weight: Tensor, prints: Footprints, stencil: Stencil, box: Box) -> tuple[Tensor, Tensor]:
    """The probability `(B, volume)` under each window of the box, and the numbers `(B, K, S)` of each kernel's."""
    centre = prints.centre.nan_to_num(0.0)
    anchor = box.widened([-r for r in stencil.radius]).clamp(centre.round())
    table = exponents(centre - anchor, prints.whitener.nan_to_num(1.0))
    table = table + pad(log_weight.clamp(min=2 * FAINTEST).unsqueeze(-1), (0, table.shape[-1] - 1))
    mass = (table @ terms(stencil.offsets).mT).clamp_min_(FAINTEST).exp_()
    numbers = box.number(anchor).unsqueeze(-1) + box.steps(stencil.offsets)
    return mass.new_zeros(len(mass), box.volume).scatter_add(1, numbers.flatten(1), mass.flatten(1)), numbers


def deposit(moved: Moved, frame: Whitening, mesh: Mesh) -> tuple[Kernels, Tensor]:
    """One kernel for each cell, from normalised kernels; and the probability `(B,)` that no kept window is near."""
    kernels = moved.kernels
    if mesh.stencil is None:
        whole = kernels.as_one()
        return whole, 0 * whole.mean[:, 0, 0].detach()
    prints = Footprints.of(kernels, frame, mesh.shape, mesh.width)
    mass, numbers = occupancy(kernels.log_weight, prints, mesh.stencil, mesh.box)
    kept = mass.topk(mesh.size, sorted=False).indices.sort().values
    place = torch.arange(mesh.size, device=kept.device).expand_as(kept)
    slots = torch.full_like(mass, -1, dtype=torch.long).scatter(1, kept, place).gather(1, numbers.flatten(1))
    slots = slots.view_as(numbers)
    reached = (slots >= 0).any(-1)
    lost = (kernels.log_weight.detach().exp() * ~reached).sum(-1)
    stored = slots.numel() * prints.centre.requires_grad
    if mesh.size <= _ALL_PAIRS * numbers.shape[-1] or mesh.size * kernels.size <= BLOCK:
        return checkpointed(
            _merge, stored, moved, frame.origin, prints, mesh.box.point(kept, mass), None, reached
        ), lost
    # Each kernel meets only its stencil, whose points are the same for all when they are counted from its anchor.
    offsets = mesh.stencil.offsets
    prints = prints._replace(centre=prints.centre - mesh.box.point(numbers[..., 0], mass) + offsets[0])
    near = _Near(slots, mesh.size)
    return checkpointed(_merge, stored, moved, frame.origin, prints, offsets, near, reached), lost


def _merge(
    moved: Moved, origin: Tensor, prints: Footprints, points: Tensor, near: _Near | None, reached: Tensor
) -> Kernels:
    """A piece's moments are polynomials in g, so all pairs take three matrix products.

    `points` are those of the cells `(B, J, r)`, or with `near` those of the stencil `(S, r)`.
    """
    kernels, rank, monomials = moved.kernels, points.shape[-1], terms(points)
    logits = exponents(prints.centre, prints.whitener) @ monomials.mT
    logits = logits if near is None else logits.masked_fill(near.slots < 0, -1e30)
    share = (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=FAINTEST / 2).exp_()
    seen = share @ monomials
    weight = (kernels.log_weight.clamp(min=FAINTEST).exp() * reached + TINY) / seen[..., 0]
    table = _pieces(moved, origin, prints, *from_monomials(seen / seen[..., :1], rank)) * weight[..., None, None]
    if near is None:
        sums = (monomials.unsqueeze(-2) @ (share.mT @ table.flatten(-2)).unflatten(-1, table.shape[-2:])).squeeze(-2)
    else:
        sums = near.summed(share, table, monomials)
    mass = sums[..., :1] + math.exp(2 * FAINTEST)
    averages, count = sums / mass, (kernels.dim + 1) * (kernels.dim + 2) // 2
    mean, covariance = from_monomials(averages[..., :count], kernels.dim)
    rounding = 16 * kernels.dim * torch.finfo(mean.dtype).eps  # what subtracting the squared mean may cost
    covariance = covariance + torch.diag_embed(rounding * (mean.square() + diagonal(covariance)).detach())
    if moved.skew is not None:
        covariance = _widened(covariance, prints.projection, averages[..., count:].unflatten(-1, (rank, rank)))
    return Kernels(mass[..., 0].log().log_softmax(-1), mean + origin.unsqueeze(1), covariance)


def _pieces(moved: Moved, origin: Tensor, prints: Footprints, middle: Tensor, scatter: Tensor) -> Tensor:
    """`(B, K, F, columns)`: how each monomial of x, and then the change of y's covariance, depends on those of g.

    `middle` and `scatter` are the moments of g under each kernel's shares.
    """
    kernels, rank = moved.kernels, middle.shape[-1]
    sliver = _SLIVER * identity(rank, middle)
    gain = prints.cross @ (prints.whitener.mT @ invert_root(quick_factor(scatter + sliver)))
    offset = kernels.mean - origin.unsqueeze(1) - (gain * middle.unsqueeze(-2)).sum(-1)
    first = pad(middle.new_ones(*middle.shape[:-1], 1, 1), (0, rank))
    affine = torch.cat([first, torch.cat([offset.unsqueeze(-1), gain], -1)], -2).mT  # from (1, g) to (1, x)
    (i, j), (a, b) = triangle(rank + 1, middle.device), triangle(kernels.dim + 1, middle.device)
    pairs = (affine[..., a].unsqueeze(-2) * affine[..., b].unsqueeze(-3)).flatten(-3, -2)
    rest = pad(kernels.covariance - gain @ scatter @ gain.mT, (1, 0, 1, 0))[..., None, a, b]
    eye = identity((rank + 1) ** 2 + 1, middle)
    fold = torch.maximum(eye[i * (rank + 1) + j], eye[j * (rank + 1) + i]) + eye[-1] * (j + i == 0).unsqueeze(-1)
    table = fold @ torch.cat([pairs, rest], -2)
    if moved.skew is None:
        return table
    # The pieces' variances slope across the kernel, so that together they have its skew.
    to_lattice = prints.projection if moved.axes is None else prints.projection @ moved.axes
    skew = transform_skew(moved.skew, to_lattice.unsqueeze(1)).flatten(-2)
    slope = precision(prints.own + sliver) @ skew / 3  # (B, K, r, r²)
    slope = torch.cat([-middle.unsqueeze(-2) @ slope, slope], -2)
    return torch.cat([table, slope.index_select(-2, i) * (j == 0).unsqueeze(-1)], -1)


def _widened(covariance: Tensor, projection: Tensor, shift: Tensor) -> Tensor:
    """Change y's covariance by `shift`, and leave the law of x given y alone."""
    cross = covariance @ projection.mT.unsqueeze(1)
    spread = projection.unsqueeze(1) @ cross
    whitener = invert_root(quick_factor(spread + 1e-8 * identity(spread.shape[-1], spread)))
    relative, along = whitener @ shift @ whitener.mT, cross @ whitener.mT
    size = relative.square().sum((-2, -1), keepdim=True) / _LARGEST_SKEW_SHIFT**2
    change = along @ (relative * (1 + size.square()) ** -0.25) @ along.mT
    return covariance + (change + change.mT) / 2


def from_masses(masses: Tensor, offsets: Tensor, width: float) -> Kernels:
    """Kernels in lattice units from each window's centre, from the point masses `(..., S)` at `offsets` around it."""
    window = (-offsets.square().sum(-1) / (2 * width)).softmax(0)
    sums = masses @ (terms(offsets) * window.unsqueeze(-1)) + math.exp(2 * FAINTEST) * (window @ terms(offsets))
    mean, covariance = from_monomials(sums / sums[..., :1], offsets.shape[-1])
    # Far down a tail one point outweighs its neighbours, and its kernel would be a spike.
    least = width / 3 * (-(diagonal(covariance) * 4 / width).square()).exp() + 1e-6
    return Kernels(sums[..., 0].log().log_softmax(-1), mean, covariance + torch.diag_embed(least))
