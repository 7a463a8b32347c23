"""The products that carry pinned weights over each gap between the times: those of all series, or each one's own."""

from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from torchmeso._transport.pinned.cells import Lattice
from torchmeso._transport.pinned.chain import Chain
from torchmeso._transport.pinned.schedule import Gap, distinct, schedule, stretches
from torchmeso._transport.problem import Problem, Want

Reader = Callable[[Gap, Tensor, list[int]], None]  # of the weights before a gap's last span, with each row's kind
_PARTS = 4
_LEAST = 0.01  # of the weights after a whole span or none; far down a tail the polynomial may be negative


class SharedTimes:
    """`spans` need a matrix each, and `uses` counts each one's products with vectors. A kind is an index into them."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self.gaps, self._keeping = schedule(problem, lattice.span, lattice.lead), problem.want is Want.SMOOTHED
        parts = [list(pairwise([0, *stretches(problem, gap, lattice.hold)])) for gap in self.gaps]
        spans = []
        for gap, own in zip(self.gaps, parts, strict=True):
            spans += [gap.part((begin + end - 1) / 2) for begin, end in own]
            spans += [(gap.part(gap.steps - 1)[0], problem.times[row]) for row in gap.later if own]
        self.spans, order = distinct(problem, spans)
        self.uses, self._left, kinds = [0] * len(self.spans), Counter(order), iter(order)
        self._products: list[list[tuple[int, int]]] = []  # of each gap: kinds, and how many spans of them
        self._later: list[list[int]] = []
        for gap, own in zip(self.gaps, parts, strict=True):
            self._products.append([(next(kinds), end - begin) for begin, end in own])
            self._later.append([next(kinds) for _ in gap.later if own])
            for kind, count in self._products[-1]:
                self.uses[kind] += count * problem.copies

    def forward(self, chain: Chain, i: int, weight: Tensor, read: Reader | None = None) -> Tensor:
        if not self._products[i]:
            return weight
        *earlier, (last, left) = self._products[i]
        for kind, count in earlier:
            weight = chain.forward(weight, kind, count)
            self._release(chain, kind)
        if read is not None:
            weight, left = chain.forward(weight, last, left - 1), 1
            read(self.gaps[i], weight, [last, *self._later[i]])
        weight = chain.forward(weight, last, left)
        chain.gauge(weight, last)
        for kind in (last, *self._later[i]):
            self._release(chain, kind)
        return weight

    def backward(self, chain: Chain, i: int, message: Tensor) -> Tensor:
        for kind, count in reversed(self._products[i]):
            message = chain.backward(message, kind, count)
        return message

    def _release(self, chain: Chain, kind: int) -> None:
        self._left[kind] -= 1
        if not (self._left[kind] or self._keeping):
            chain.cells.forget(kind)


class OwnTimes:
    """A series' gap is some whole spans and a rest, so all series still share their matrices.

    Over the rest, the weights are the polynomial through those after each quarter of a span. The matrix of the kind i
    is that of `_PARTS` − i quarters.
    """

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        assert problem.knots is not None
        spans, first = problem.knots.diff() / lattice.span, int(problem.times[0] == problem.t0)  # (B, N, T)
        if lattice.lead:
            spans = spans - spans.clamp(max=1.0) * (torch.arange(spans.shape[-1], device=spans.device) == first)
        whole = spans.floor().long()
        bits = 2 ** torch.arange(int(whole.max()).bit_length(), device=spans.device)
        self._powers = whole.unsqueeze(-1) & bits > 0
        self._taking = self._powers.any(0).permute(1, 2, 0).cpu()  # read once: which series take each power of two
        # Lagrange's weights, for the kinds in their order and then for no span at all.
        nodes = 1 - torch.arange(_PARTS + 1, dtype=spans.dtype, device=spans.device) / _PARTS
        degrees = torch.arange(_PARTS + 1, device=spans.device)
        self._shares = (spans - whole).unsqueeze(-1) ** degrees @ torch.linalg.inv(nodes.unsqueeze(-1) ** degrees)
        most = whole.amax((0, 1)).tolist()
        self.gaps = [Gap(t - 1, 1.0, 2 + most[row], row) for row, t in enumerate(problem.times) if row >= first]
        self.spans = [(0.0, lattice.span * (1 - i / _PARTS)) for i in range(_PARTS)]
        self.uses = [problem.copies * (len(self.gaps) + sum(most) * (i == 0)) for i in range(_PARTS)]

    def forward(self, chain: Chain, i: int, weight: Tensor) -> Tensor:
        weight = self._over(chain, self.gaps[i].row, chain.forward, weight)
        chain.gauge(weight, 0)
        return weight

    def backward(self, chain: Chain, i: int, message: Tensor) -> Tensor:
        return self._over(chain, self.gaps[i].row, chain.backward, message)

    def _over(self, chain: Chain, row: int, product: Callable[[Tensor, int, int], Tensor], weight: Tensor) -> Tensor:
        padded = chain.cells.padded  # cells may be added at any product
        for bit, taking in enumerate(self._taking[row]):
            index = taking.nonzero()[:, 0].to(weight.device)
            if len(index):
                before = weight.index_select(2, index)
                after, moving = product(before, 0, 1 << bit), self._powers[:, None, index, row, bit]
                weight = padded(weight).index_copy(2, index, torch.where(moving, after, padded(before)))
        nodes = [product(weight, kind, 1) for kind in range(_PARTS)]
        nodes, shares = [padded(node) for node in (*nodes, weight)], self._shares[:, None, :, row].unbind(-1)
        total = nodes[0] * shares[0]
        for node, share in zip(nodes[1:], shares[1:], strict=True):
            total = total.addcmul(node, share)
        with torch.no_grad():
            lift = (_LEAST * torch.minimum(nodes[0], nodes[-1]).clamp(min=0) - total).clamp(min=0)
        return total + lift
