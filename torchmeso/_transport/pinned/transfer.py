"""The transfer matrix of pinned cells: its products with weights, its powers, and the solve for a very long time.

Shapes: B systems, K sources, S neighbours, J cells, N series.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from torchmeso._autodiff import transformed
from torchmeso._transport.step.lattice import TINY
from torchmeso._transport.work import CALL

_DENSE = (300, 6)  # up to this many cells, or this many stencils, a dense product is the fastest
_MOST_SQUARED, _MOST_SOLVED = 2**12, 12_000  # cells; the factors of the second take a gigabyte
_GAMMA, _IMPLICIT_STEPS = 1 - 0.5**0.5, 16  # Alexander's method of order two; with these, a slow decay errs by 2e-4
_COMPRESSED = 60  # products with vectors from which it pays to sort the entries by row, once a fifth are done


class Transfer:
    """The matrix `(B, J, K)` whose k-th column holds `share[k]` in the rows `target[k]`; for `uses` vectors.

    Past `settling` products, noise has mixed every phase, so that only modes which decay without turning are left.
    """

    def __init__(self, share: Tensor, target: Tensor, size: int, uses: int, settling: float = math.inf) -> None:
        self.share, self.target, self.size = share, target, size
        self.settling = settling if size <= _MOST_SOLVED else math.inf
        self._factors: dict[float, tuple[Tensor, Tensor]] = {}
        self._powers: dict[int, Tensor] = {}
        self._compressed: _Compressed | None = None
        self._done, self._uses = 0, uses
        self.work, self._squaring = 0.0, CALL + len(share) * size**3 / 16  # of its powers and factors so far; of each
        if size <= max(_DENSE[0], _DENSE[1] * share.shape[-1]):
            self._power(1)

    def stride(self, count: int, uses: int) -> int:
        """The power with which `count` products, made `uses` times, cost least."""
        if count > self.settling:
            return count
        if count == 1 or self.size > _MOST_SQUARED:
            return 1
        if count in self._powers:
            return count
        dense = CALL + len(self.share) * self.size**2
        costs = {1: uses * count * (dense if 1 in self._powers else CALL + 2 * self.share.numel())}
        for power in (count, *(2**i for i in range(1, count.bit_length()))):
            squarings = 0 if power in self._powers else power.bit_length() + power.bit_count() - 2
            costs[power] = squarings * self._squaring + uses * (count // power + (count % power).bit_count()) * dense
        return min(costs, key=costs.__getitem__)

    def _dense(self, share: Tensor) -> Tensor:
        return share.new_zeros(*share.shape[:2], self.size).scatter_add(2, self.target, share).mT

    def _power(self, count: int) -> Tensor:
        if count == 1 and count not in self._powers:
            self._powers[1] = self._dense(self.share)
        elif count not in self._powers:
            half = self._power(count // 2)
            self.work += (1 + count % 2) * self._squaring
            power = hardshrink(half @ half, TINY)
            self._powers[count] = hardshrink(power @ self._powers[1], TINY) if count % 2 else power
        return self._powers[count]

    def forward(self, weight: Tensor, count: int = 1) -> Tensor:
        """`count` products with weights `(B, K, N)`."""
        if count > self.settling:
            return self._settled(weight, count, False)
        if count > 1 or 1 in self._powers:
            return torch.bmm(self._power(count), weight)
        self._done += weight.shape[-1]
        busy = min(self._done * 5 * weight.shape[-1], self._uses) >= _COMPRESSED
        if self._compressed is None and busy and not transformed():
            self._compressed = _Compressed(self.share.detach(), self.target, self.size)
        if self._compressed is None:
            return _scattered(self.share, self.target, weight, self.size)
        if torch.is_grad_enabled() and (weight.requires_grad or self.share.requires_grad):
            return _Product.apply(self.share, weight, self._compressed)
        return self._compressed.times(weight)

    def backward(self, message: Tensor, count: int = 1) -> Tensor:
        """The same with the transpose."""
        if count > self.settling:
            return self._settled(message, count, True)
        if count > 1 or 1 in self._powers:
            return torch.bmm(self._power(count).mT, message)
        if self._compressed is not None and not (message.requires_grad or self.share.requires_grad):
            return self._compressed.times(message, transposed=True)
        return (self.share.unsqueeze(-2) @ _gathered(message, self.target)).squeeze(-2)

    def _settled(self, weight: Tensor, count: int, transposed: bool) -> Tensor:
        """exp(count (matrix − I)) by a few L-stable implicit steps, which share one factorisation."""
        length = _GAMMA * float(f"{count:.5g}") / _IMPLICIT_STEPS
        if length not in self._factors:
            matrix = self._dense(-length * self.share)
            matrix.diagonal(dim1=1, dim2=2).add_(1 + length)
            self._factors[length] = torch.linalg.lu_factor_ex(matrix)[:2]
            self.work += self._squaring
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


class _Compressed:
    """The batch as one compressed matrix, and as its transpose."""

    def __init__(self, share: Tensor, target: Tensor, size: int) -> None:
        (batch, sources, width), self.target = share.shape, target
        rows = (target + size * torch.arange(batch, device=target.device)[:, None, None]).flatten().int()
        order = rows.argsort(stable=True)
        counts = rows.new_zeros(batch * size).index_add(0, rows, torch.ones_like(rows))
        starts = pad(counts.cumsum(0), (1, 0))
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
    def forward(ctx: Any, share: Tensor, weight: Tensor, matrix: _Compressed) -> Tensor:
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
