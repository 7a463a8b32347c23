"""The deposit into pinned cells: each kernel is read off at the lattice points around it, which makes a matrix.

Shapes: B systems, K sources, S neighbours, J cells, N series, d coordinates.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from torchmeso._autodiff import transformed
from torchmeso._gaussian.density import from_monomials
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, precision, quick_factor
from torchmeso._systems.support import Chart
from torchmeso._transport.lattice import FAINTEST, Stencil, exponents, terms
from torchmeso._transport.move import Moved, transform_skew
from torchmeso._transport.walls import FAR, Cut
from torchmeso._transport.windows import Frame

_POINT = 1e-4  # in squared spacings: the variance that stands for none
_RESOLVED = 0.3  # in squared spacings: a wider Gaussian keeps its variance when it is sampled
_SIGNED = 0.35  # and the least that one with signed shares is widened to
_DENSE = (300, 6)  # up to this many cells, or this many stencils, a dense product is the fastest
_MOST_SQUARED, _CALL = 2**12, 3e4  # cells; and the nanoseconds that any product costs
_MOST_SOLVED = 12_000  # cells: the factors then take a gigabyte
_GAMMA, _IMPLICIT_STEPS = 1 - 0.5**0.5, 16  # Alexander's method of order two; with these, a slow decay errs by 2e-4
_COMPRESSED = 60  # products with vectors from which it pays to sort the entries by row, once a fifth are done


class Shares(NamedTuple):
    share: Tensor  # (B, K, S), which sum to one
    anchor: Tensor  # (B, K, d): the point that the stencil is around
    misfit: Tensor  # (B, K): how far the Gaussian's sum over the stencil is from one, by aliasing or by being cut off
    exit: Tensor  # (B, K): the chance of passage, as the points see it


def shares(
    moved: Moved, cut: Cut | None, frame: Frame, stencil: Stencil, chart: Chart | None, signed: bool = False
) -> Shares:
    """Each kernel's Gaussian, tilted by its skew, times the chance of surviving a `cut`, and with exactly its mean.

    On a line, a density that vanishes at a wall is only sampled. Its sum is then off, but its products with later
    chances of survival are even about the wall, and their sums are right.

    With `signed`, a kernel that is too narrow for the lattice is widened, and negative shares take that back.
    """
    _, mean, covariance = moved.kernels
    dim, whitener = mean.shape[-1], frame.whitener.unsqueeze(1)
    spread = whitener @ covariance @ whitener.mT + _POINT**2 * identity(dim, mean)
    narrow, variance = None, diagonal(spread)
    if chart is not None and chart.roots:
        # On a wall with little drift a kernel is narrower than the lattice. Two neighbours must carry its variance.
        narrow = chart.rooted(variance < _RESOLVED, variance < 0)
        odds = variance.clamp(max=_RESOLVED) / (2 - 2 * variance.clamp(max=_RESOLVED))
        spread = spread + torch.diag_embed(narrow * (-0.5 / odds.log() - variance))
    if signed:
        added = (_SIGNED - 1 / diagonal(precision(spread + _POINT * identity(dim, mean))).sum(-1)).clamp(min=0)
        spread = spread + added[..., None, None] * identity(dim, mean)
    centre = target = (mean - frame.origin.unsqueeze(1)) @ frame.whitener.mT
    if cut is not None:
        normal, sampled = cut.normal @ frame.root, (cut.rate.isfinite() & (dim == 1)).unsqueeze(-1)
        chance, shift, *_ = cut.moments()
        target = centre + shift.unsqueeze(-1) * (spread * normal.unsqueeze(-2)).sum(-1) * ~sampled
    anchor = target.detach().round()
    centre, target, own = centre - anchor, target - anchor, invert_root(quick_factor(spread))
    table = terms(stencil.offsets)
    line = pad(stencil.offsets, (1, 0), value=1.0)
    logits = exponents(centre, own) @ table.mT
    top = logits.detach().amax(-1, keepdim=True)
    share = (logits - top).clamp(min=FAINTEST).exp()
    misfit = (share.detach().sum(-1) * top.squeeze(-1).exp() - 1).abs().clamp(max=1.0)
    misfit = misfit if narrow is None else misfit * ~narrow.any(-1)
    if moved.skew is not None:
        # Edgeworth's factor is 1 + a, with a cubic. Twice the logistic of 2a is the same to second order, and positive.
        inverse = gram(own.mT) @ whitener
        affine = torch.cat([-centre.unsqueeze(-2) @ inverse, inverse], -2)
        trace = (moved.skew.flatten(-2) * (whitener.mT @ inverse).flatten(-2).unsqueeze(-2)).sum(-1)
        cubes = (line[:, :, None, None] * line[:, None, :, None] * line[:, None, None, :]).flatten(1)
        cubic = torch.cat([transform_skew(moved.skew, affine).flatten(-3), (affine * trace.unsqueeze(-2)).sum(-1)], -1)
        share = share * (cubic @ torch.cat([cubes / 3, -line], -1).mT).clamp(min=FAINTEST / 10).sigmoid()
    if cut is not None:
        level = cut.clearance.clamp(-10, 100).unsqueeze(-1) - (normal * centre).sum(-1, keepdim=True)
        clearance = (torch.cat([level, normal], -1) @ line.mT).clamp(min=0)
        touching = (-cut.rate.clamp(1e-3, 1e3).unsqueeze(-1) * clearance).clamp(min=FAINTEST / 2).exp()
        share = share * (1 - touching * ~sampled + 1e-20)
    sums = share @ table
    middle, scatter = from_monomials(sums / sums[..., :1], dim)
    slope = 2 * (precision(scatter + _POINT * identity(dim, mean)) * (target - middle).unsqueeze(-2)).sum(-1)
    slope = torch.cat([-(slope * middle).sum(-1, keepdim=True), slope], -1)
    share = share * (slope @ line.mT).clamp(min=FAINTEST / 10).sigmoid()
    for i in () if chart is None or cut else chart.roots:  # the distance from such a wall is u², so keep its mean too
        square = (stencil.offsets[:, i] - target[..., i, None]).square()
        total, first, second = ((share * square**n).sum(-1, keepdim=True) for n in range(3))
        first, wanted = first / total, variance[..., i, None]
        slope = 2 * (wanted - first) / (second / total - first.square() + _POINT)
        share = share * (slope * (square - first)).clamp(min=FAINTEST / 10).sigmoid()
    if cut is None:
        chance = torch.zeros_like(misfit)
    else:
        misfit = misfit * (cut.clearance > 0)
        if dim == 1:
            # Euler and Maclaurin: over points θ + j, the sum of b² falls short by B₃(θ) / 3. The second adds that.
            theta = clearance / normal.abs().clamp(min=1e-30) - 1
            short = theta * (theta - 0.5) * (theta - 1) / (3 * (1 + theta).square().clamp(min=1))
            touching = touching - (1 - touching) * short * ((theta > 0) & (theta < 1))
            seen = (share * touching).sum(-1) / share.sum(-1) * (cut.clearance < FAR)
            chance = torch.where(sampled[..., 0] & (chance < 1), seen, chance)
            share = share * (1 - touching * sampled + 1e-20)
    share = (share / share.sum(-1, keepdim=True)).clamp(min=1e-143)
    if signed:  # one less half the added variance times the Laplacian
        inverse = gram(own.mT)
        laplacian = ((stencil.offsets - target.unsqueeze(-2)) @ inverse).square().sum(-1)
        share = share * (1 - added.unsqueeze(-1) / 2 * (laplacian - (share * laplacian).sum(-1, keepdim=True)))
    return Shares(share, anchor, misfit, chance)


class Transfer:
    """The matrix `(B, J, K)` whose k-th column holds `share[k]` in the rows `target[k]`; for `uses` vectors.

    Past `settling` products, noise has mixed every phase, so that only modes which decay without turning are left.
    """

    def __init__(self, share: Tensor, target: Tensor, size: int, uses: int, settling: float = math.inf) -> None:
        self.share, self.target, self.size = share, target, size
        self.settling = settling if size <= _MOST_SOLVED else math.inf
        self._factors: dict[float, tuple[Tensor, Tensor]] = {}
        self._powers: dict[int, Tensor] = {}
        self._sorted: _Sorted | None = None
        self._done, self._uses, self.squarings = 0, uses, 0
        if size <= max(_DENSE[0], _DENSE[1] * share.shape[-1]):
            self._powers[1] = share.new_zeros(*share.shape[:2], size).scatter_add(2, target, share).mT

    def stride(self, count: int, uses: int) -> int:
        """The power with which `count` products, made `uses` times, cost least. Costs are in nanoseconds."""
        if count > self.settling:
            return count
        if count == 1 or self.size > _MOST_SQUARED:
            return 1
        if count in self._powers:
            return count
        dense = _CALL + len(self.share) * self.size**2
        costs = {1: uses * count * (dense if 1 in self._powers else _CALL + 2 * self.share.numel())}
        for power in (count, *(2**i for i in range(1, count.bit_length()))):
            squarings = 0 if power in self._powers else power.bit_length() + power.bit_count() - 2
            costs[power] = squarings * self.squaring + uses * (count // power + (count % power).bit_count()) * dense
        return min(costs, key=costs.__getitem__)

    @property
    def squaring(self) -> float:
        return _CALL + len(self.share) * self.size**3 / 16

    def matrix(self, count: int) -> Tensor:
        if 1 not in self._powers:
            self._powers[1] = (
                self.share.new_zeros(*self.share.shape[:2], self.size).scatter_add(2, self.target, self.share).mT
            )
        if count not in self._powers:
            half = self.matrix(count // 2)
            self.squarings += 1 + count % 2
            power = hardshrink(half @ half, 1e-143)
            self._powers[count] = hardshrink(power @ self._powers[1], 1e-143) if count % 2 else power
        return self._powers[count]

    def forward(self, weight: Tensor, count: int = 1) -> Tensor:
        """`count` products with weights `(B, K, N)`."""
        if count > self.settling:
            return self._settled(weight, count, False)
        if count > 1 or 1 in self._powers:
            return torch.bmm(self.matrix(count), weight)
        self._done += weight.shape[-1]
        if (
            self._sorted is None
            and min(self._done * 5 * weight.shape[-1], self._uses) >= _COMPRESSED
            and not transformed()
        ):
            self._sorted = _Sorted(self.share.detach(), self.target, self.size)
        if self._sorted is None:
            return _scattered(self.share, self.target, weight, self.size)
        if torch.is_grad_enabled() and (weight.requires_grad or self.share.requires_grad):
            return _Product.apply(self.share, weight, self._sorted)
        return self._sorted.times(weight)

    def backward(self, message: Tensor, count: int = 1) -> Tensor:
        """The same with the transpose."""
        if count > self.settling:
            return self._settled(message, count, True)
        if count > 1 or 1 in self._powers:
            return torch.bmm(self.matrix(count).mT, message)
        if self._sorted is not None and not (message.requires_grad or self.share.requires_grad):
            return self._sorted.times(message, transposed=True)
        return (self.share.unsqueeze(-2) @ _gathered(message, self.target)).squeeze(-2)

    def applied(self, count: int, weight: Tensor, transposed: bool) -> Tensor:
        return self.backward(weight, count) if transposed else self.forward(weight, count)

    def _settled(self, weight: Tensor, count: int, transposed: bool) -> Tensor:
        """exp(count (matrix − I)) by a few L-stable implicit steps, which share one factorisation."""
        length = _GAMMA * float(f"{count:.5g}") / _IMPLICIT_STEPS
        if length not in self._factors:
            matrix = self.share.new_zeros(*self.share.shape[:2], self.size).scatter_add(
                2, self.target, -length * self.share
            )
            matrix.diagonal(dim1=1, dim2=2).add_(1 + length)
            self._factors[length] = torch.linalg.lu_factor_ex(matrix.mT)[:2]
            self.squarings += 1
        for _ in range(_IMPLICIT_STEPS):
            stage = torch.linalg.lu_solve(*self._factors[length], weight, adjoint=transposed)
            stage = weight.lerp(stage, (1 - _GAMMA) / _GAMMA)
            weight = torch.linalg.lu_solve(*self._factors[length], stage, adjoint=transposed)
        return weight.clamp(min=0)


def _scattered(share: Tensor, target: Tensor, weight: Tensor, size: int) -> Tensor:
    flux = (share.unsqueeze(1) * weight.mT.unsqueeze(-1)).flatten(2)
    return flux.new_zeros(*flux.shape[:2], size).scatter_add(2, target.flatten(1).unsqueeze(1).expand_as(flux), flux).mT


def _gathered(message: Tensor, target: Tensor) -> Tensor:
    index = target.flatten(1).unsqueeze(-1).expand(-1, -1, message.shape[-1])
    return message.gather(1, index).unflatten(1, target.shape[1:])


class _Sorted:
    """The batch as one compressed matrix, and as its transpose."""

    def __init__(self, share: Tensor, target: Tensor, size: int) -> None:
        (batch, sources, width), self.target = share.shape, target
        rows = (target + size * torch.arange(batch, device=target.device)[:, None, None]).flatten().int()
        order = rows.argsort(stable=True)
        starts = pad(
            torch.zeros(batch * size, dtype=torch.int32, device=rows.device)
            .index_add(0, rows, torch.ones_like(rows))
            .cumsum(0),
            (1, 0),
        )
        regular = torch.arange(0, len(rows) + 1, width, dtype=torch.int32, device=rows.device)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls the layout a beta, once
            shape, values = (batch * size, batch * sources), share.flatten()
            self.matrix = torch.sparse_csr_tensor(
                starts.int(), order.int() // width, values[order], shape, device=rows.device, check_invariants=False
            )
            self.transpose = torch.sparse_csr_tensor(
                regular, rows, values, shape[::-1], device=rows.device, check_invariants=False
            )

    def times(self, weight: Tensor, transposed: bool = False) -> Tensor:
        matrix, flat = self.transpose if transposed else self.matrix, weight.flatten(0, 1)
        product = torch.mv(matrix, flat[:, 0]) if flat.shape[1] == 1 else matrix @ flat.contiguous()
        return product.reshape(len(weight), -1, weight.shape[-1])


class _Product(torch.autograd.Function):
    """torch's own gradient of a sparse product is dense."""

    @staticmethod
    def forward(ctx: Any, share: Tensor, weight: Tensor, matrix: _Sorted) -> Tensor:
        ctx.save_for_backward(share, weight)
        ctx.matrix = matrix
        return matrix.times(weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        (share, weight), matrix = ctx.saved_tensors, ctx.matrix
        if torch.is_grad_enabled():  # for second derivatives
            near = _gathered(grad, matrix.target)
            return (near * weight.unsqueeze(-2)).sum(-1), (near * share.unsqueeze(-1)).sum(-2), None
        entries = None
        if ctx.needs_input_grad[0]:
            left, right = weight.flatten(0, 1).contiguous(), grad.flatten(0, 1).contiguous()
            entries = torch.sparse.sampled_addmm(matrix.transpose, left, right.mT, beta=0.0).values().view_as(share)
        return entries, matrix.times(grad, transposed=True), None
