"""Pinned cells for series with their own times, which still share their matrices.

A gap is some whole spans and a rest. Over the rest, the weights are the polynomial through those after each
quarter of a span.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._transport.move import Span
from torchmeso._transport.pinned import March
from torchmeso._transport.problem import Want
from torchmeso._transport.schedule import Gap

_PARTS = 4
_LEAST = 0.01  # of the weights after a whole span or none; far down a tail the polynomial may be negative
Product = Callable[[Tensor, int, int], Tensor]  # of weights, with a kind of matrix, so many times


class UnevenMarch(March):
    """The matrix of the kind i is that of `_PARTS` − i parts, so the first is a whole span's."""

    def _lay_out(self, span: float, lead: bool, hold: int) -> tuple[list[Span], list[int]]:
        problem = self.problem
        assert problem.knots is not None
        spans, first = problem.knots.diff() / span, int(problem.times[0] == problem.t0)  # (B, N, T)
        spans = spans - lead * spans.clamp(max=1.0) * (torch.arange(spans.shape[-1], device=spans.device) == first)
        whole = spans.floor().long()
        bits = 2 ** torch.arange(int(whole.max()).bit_length(), device=spans.device)
        self.powers = whole.unsqueeze(-1) & bits > 0
        # Lagrange's weights, for the kinds in their order and then for no span at all.
        nodes = 1 - torch.arange(_PARTS + 1, dtype=spans.dtype, device=spans.device) / _PARTS
        powers = torch.arange(_PARTS + 1, device=spans.device)
        self.shares = (spans - whole).unsqueeze(-1) ** powers @ torch.linalg.inv(nodes.unsqueeze(-1) ** powers)
        # Read once: which series take each power of two in each gap.
        self.taking = self.powers.any(0).permute(1, 2, 0).cpu()
        most = whole.amax((0, 1)).tolist()
        self.gaps = [Gap(t - 1, 1.0, 2 + most[row], row) for row, t in enumerate(problem.times) if row >= first]
        self.repeats, uses = [[1]] * len(self.gaps), problem.copies * len(self.gaps)
        kinds = [(0.0, span * (1 - i / _PARTS)) for i in range(_PARTS)]
        return kinds, [problem.copies * sum(most) + uses] + [uses] * (_PARTS - 1)

    def _cross(self, gap: Gap, repeats: list[int]) -> None:
        def advanced(weight: Tensor, kind: int, count: int) -> Tensor:
            self.weight = weight
            self._advance(kind, count)
            return self.weight

        kept = len(self.trail)
        self.weight = self._over(gap.row, advanced, self.weight)
        if self.problem.want is Want.SMOOTHED:
            self.trail[kept:] = [functools.partial(self._again, gap.row)]
        if len(self.strains) < 8:
            self._gauge(0)

    def _again(self, row: int, weight: Tensor, transposed: bool) -> Tensor:
        def advanced(weight: Tensor, kind: int, count: int) -> Tensor:
            transfer = self.cells.transfer(kind)
            stride = transfer.stride(count, len(self.gaps))  # a power of two, like `count`
            for _ in range(count // stride):
                weight = transfer.applied(stride, weight, transposed)
            return weight

        return self._over(row, advanced, weight)

    def _over(self, row: int, advanced: Product, weight: Tensor) -> Tensor:
        padded = self.cells.padded  # cells may be added at any product
        for bit, taking in enumerate(self.taking[row]):
            index = taking.nonzero()[:, 0].to(weight.device)
            if len(index):
                before = weight.index_select(2, index)
                after, moving = advanced(before, 0, 1 << bit), self.powers[:, None, index, row, bit]
                weight = padded(weight).index_copy(2, index, torch.where(moving, after, padded(before)))
        nodes = [advanced(weight, kind, 1) for kind in range(_PARTS)]
        nodes, shares = [padded(node) for node in (*nodes, weight)], self.shares[:, None, :, row].unbind(-1)
        total = nodes[0] * shares[0]
        for node, share in zip(nodes[1:], shares[1:], strict=True):
            total = total.addcmul(node, share)
        with torch.no_grad():
            lift = (_LEAST * torch.minimum(nodes[0], nodes[-1]).clamp(min=0) - total).clamp(min=0)
        return total + lift
