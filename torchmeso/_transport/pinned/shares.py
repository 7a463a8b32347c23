"""The deposit into pinned cells: each kernel is read off at the lattice points around it.

Shapes: B systems, K kernels, S neighbours, d coordinates. Lengths are in the lattice's spacings.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.density import exponents, from_monomials
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, precision, quick_factor
from torchmeso._systems.support import Chart
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.step.lattice import FAINTEST, TINY, Stencil, terms
from torchmeso._transport.step.move import Moved, transform_skew
from torchmeso._transport.step.passage import FAR, Cut

_POINT = 1e-4  # the variance that stands for none
_RESOLVED = 0.3  # a wider Gaussian keeps its variance when it is sampled
_SIGNED = 0.35  # the least variance that a kernel with signed shares is widened to


class Shares(NamedTuple):
    share: Tensor  # (B, K, S), which sum to one
    anchor: Tensor  # (B, K, d): the point that the stencil is around
    misfit: Tensor  # (B, K): how far the Gaussian's sum over the stencil is from one, by aliasing or by being cut off
    exit: Tensor  # (B, K): the chance of passage, as the points see it


def shares(
    moved: Moved, cut: Cut | None, frame: Whitening, stencil: Stencil, chart: Chart | None, signed: bool = False
) -> Shares:
    """Each kernel's Gaussian, tilted by its skew, times the chance of surviving a `cut`, and with exactly its mean.

    On a line, a density that vanishes at a wall is only sampled. Its sum is then off, but its products with later
    chances of survival are even about the wall, and their sums are right.

    With `signed`, a kernel that is too narrow for the lattice is widened, and negative shares take that back.
    """
    _, mean, covariance = moved.kernels
    eye, whitener, offsets = identity(mean.shape[-1], mean), frame.whitener.unsqueeze(1), stencil.offsets
    spread = whitener @ covariance @ whitener.mT + _POINT**2 * eye
    narrow, variance = None, diagonal(spread)
    if chart is not None and chart.roots:
        # On a wall with little drift a kernel is narrower than the lattice. Two neighbours must carry its variance.
        narrow = chart.rooted(variance < _RESOLVED, variance < 0)
        odds = variance.clamp(max=_RESOLVED) / (2 - 2 * variance.clamp(max=_RESOLVED))
        spread = spread + torch.diag_embed(narrow * (-0.5 / odds.log() - variance))
    if signed:
        added = (_SIGNED - 1 / diagonal(precision(spread + _POINT * eye)).sum(-1)).clamp(min=0)
        spread = spread + added[..., None, None] * eye
    centre = target = (mean - frame.origin.unsqueeze(1)) @ frame.whitener.mT
    if cut is not None:
        normal, sampled = cut.normal @ frame.root, (cut.rate.isfinite() & (len(eye) == 1)).unsqueeze(-1)
        chance, shift, *_ = cut.moments()
        target = centre + shift.unsqueeze(-1) * (spread * normal.unsqueeze(-2)).sum(-1) * ~sampled
    anchor = target.detach().round()
    centre, target, own = centre - anchor, target - anchor, invert_root(quick_factor(spread))
    logits = exponents(centre, own) @ terms(offsets).mT
    top = logits.detach().amax(-1, keepdim=True)
    share = (logits - top).clamp(min=FAINTEST).exp()
    misfit = (share.detach().sum(-1) * top.squeeze(-1).exp() - 1).abs().clamp(max=1.0)
    misfit = misfit if narrow is None else misfit * ~narrow.any(-1)
    if moved.skew is not None:
        share = _tilted(share, _edgeworth(moved.skew, centre, gram(own.mT), whitener, offsets))
    if cut is None:
        share, chance = _with_mean(share, offsets, target), torch.zeros_like(misfit)
        for i in () if chart is None else chart.roots:  # the distance from such a wall is u², so keep its mean too
            share = _with_square(share, (offsets[:, i] - target[..., i, None]).square(), variance[..., i, None])
    else:
        level = cut.clearance.clamp(-10, 100).unsqueeze(-1) - (normal * centre).sum(-1, keepdim=True)
        clearance = (torch.cat([level, normal], -1) @ _affine(offsets).mT).clamp(min=0)
        touching = (-cut.rate.clamp(1e-3, 1e3).unsqueeze(-1) * clearance).clamp(min=FAINTEST / 2).exp()
        share = _with_mean(share * (1 - touching * ~sampled + 1e-20), offsets, target)
        misfit = misfit * (cut.clearance > 0)
        if len(eye) == 1:
            touching = _euler_maclaurin(touching, clearance / normal.abs().clamp(min=1e-30) - 1)
            seen = (share * touching).sum(-1) / share.sum(-1) * (cut.clearance < FAR)
            chance = torch.where(sampled[..., 0] & (chance < 1), seen, chance)
            share = share * (1 - touching * sampled + 1e-20)
    share = (share / share.sum(-1, keepdim=True)).clamp(min=TINY)
    if signed:  # one less half the added variance times the Laplacian
        laplacian = ((offsets - target.unsqueeze(-2)) @ gram(own.mT)).square().sum(-1)
        share = share * (1 - added.unsqueeze(-1) / 2 * (laplacian - (share * laplacian).sum(-1, keepdim=True)))
    return Shares(share, anchor, misfit, chance)


def _affine(offsets: Tensor) -> Tensor:
    return pad(offsets, (1, 0), value=1.0)


def _tilted(share: Tensor, twice: Tensor) -> Tensor:
    """Shares times (1 + a) / 2, given 2a. The logistic of 2a is the same to second order, and positive."""
    return share * twice.clamp(min=FAINTEST / 10).sigmoid()


def _edgeworth(skew: Tensor, centre: Tensor, precise: Tensor, whitener: Tensor, offsets: Tensor) -> Tensor:
    """Twice the cubic term of Edgeworth's series at the offsets, for kernels with the precision `precise`."""
    inverse, line = precise @ whitener, _affine(offsets)
    affine = torch.cat([-centre.unsqueeze(-2) @ inverse, inverse], -2)
    trace = (skew.flatten(-2) * (whitener.mT @ inverse).flatten(-2).unsqueeze(-2)).sum(-1)
    cubes = (line[:, :, None, None] * line[:, None, :, None] * line[:, None, None, :]).flatten(1)
    cubic = torch.cat([transform_skew(skew, affine).flatten(-3), (affine * trace.unsqueeze(-2)).sum(-1)], -1)
    return cubic @ torch.cat([cubes / 3, -line], -1).mT


def _with_mean(share: Tensor, offsets: Tensor, target: Tensor) -> Tensor:
    sums = share @ terms(offsets)
    middle, scatter = from_monomials(sums / sums[..., :1], offsets.shape[-1])
    precise = precision(scatter + _POINT * identity(offsets.shape[-1], share))
    slope = 2 * (precise * (target - middle).unsqueeze(-2)).sum(-1)
    return _tilted(share, torch.cat([-(slope * middle).sum(-1, keepdim=True), slope], -1) @ _affine(offsets).mT)


def _with_square(share: Tensor, square: Tensor, wanted: Tensor) -> Tensor:
    total, first, second = ((share * square**n).sum(-1, keepdim=True) for n in range(3))
    first = first / total
    return _tilted(share, 2 * (wanted - first) / (second / total - first.square() + _POINT) * (square - first))


def _euler_maclaurin(touching: Tensor, theta: Tensor) -> Tensor:
    """Over points θ + j from a wall, the sum of their squares falls short by B₃(θ) / 3. The second point adds that."""
    short = theta * (theta - 0.5) * (theta - 1) / (3 * (1 + theta).square().clamp(min=1))
    return touching - (1 - touching) * short * ((theta > 0) & (theta < 1))
