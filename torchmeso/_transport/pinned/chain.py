"""The Markov chain on pinned cells: probability enters it, and products with the cells' matrices carry it on.

Weights are `(B, K, N)`: systems, cells, and the series that share a system's matrix. On given cells nothing is read
back from the device. A `growing` chain adds cells where probability would leak, and checks that its steps are stable.
"""

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport import work
from torchmeso._transport.carried.steps import State
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.pinned.cells import FAILED, LEAKED, SINKS, Cells
from torchmeso._transport.pinned.shares import shares
from torchmeso._transport.pinned.transfer import Transfer
from torchmeso._transport.problem import Level, Refit, Want
from torchmeso._transport.step.lattice import TINY
from torchmeso._transport.step.readout import beside_walls

_WARM_UP = 256  # products before a solve: they find cells for less, and show whether the weights have stopped turning
_STEPS_A_FLOOR = 100  # products over which leaks at the floor may add up


class Chain:
    def __init__(self, cells: Cells, level: Level, steps: int, growing: bool) -> None:
        self.cells, self.level, self.growing = cells, level, growing
        self.floor = level.floor(cells.problem.dynamics.size)
        self.leak = 10 * self.floor * min(1.0, _STEPS_A_FLOOR / max(steps, 1))
        self.strains: list[Tensor] = []
        self.beside = 0.0  # the most probability that has been beside a wall
        self._peaks: Tensor | None = None  # (1, K, 1): the most weight that each cell has had
        self._skipped = False  # whether a power has passed over some of the weights

    def enter(self, state: State) -> tuple[Tensor, Tensor]:
        """The weights that carried cells give, and the misfit `(B, N or 1)` of their shares."""
        cells, problem, stencil = self.cells, self.cells.problem, self.cells.lattice.entry
        assert stencil is not None
        moved, cut = state.uncut or (state.moved, None)
        copies = len(state.failed) // problem.systems
        frame = Whitening(*(part.repeat_interleave(copies, 0) for part in cells.lattice.frame))
        sent = shares(moved, cut, frame, stencil, problem.dynamics.fields.chart)
        weight, failed = state.moved.kernels.log_weight.exp() * (1 - state.failed).unsqueeze(-1), state.failed
        if cut is not None:  # the lattice's points see a slightly different chance of passage
            chance = cut.moments()[0]
            extra = weight * (sent.exit - chance) / (1 - chance).clamp(min=TINY)
            weight, failed = weight - extra, failed + extra.sum(-1)
        while True:
            transfer = Transfer(sent.share, cells.targets(sent.anchor, stencil), len(cells), 1)
            masses = transfer.forward(weight.unsqueeze(-1))[..., 0]
            if not self.growing or masses[:, LEAKED].max() <= self.leak:
                break
            cells.grow(sent.share, sent.anchor, stencil, weight, self.leak / 1000)
        masses = masses + failed.unsqueeze(-1) * (torch.arange(len(cells), device=masses.device) == FAILED)
        masses = masses.reshape(problem.systems, copies, -1).mT.expand(-1, -1, problem.copies)
        return masses, (weight.detach() * sent.misfit).sum(-1).reshape(problem.systems, -1)

    def forward(self, weight: Tensor, kind: int, count: int) -> Tensor:
        """The weights after `count` spans of a kind."""
        cells, problem, uses = self.cells, self.cells.problem, self._uses(kind, count)
        warm_up = _WARM_UP * (self.growing and problem.want is not Want.SMOOTHED and problem.dynamics.size > 1)
        while count:
            transfer, weight = cells.transfer(kind), cells.padded(weight)
            warming = warm_up > 0 and count > min(transfer.settling, 8 * _WARM_UP) and not self._skipped
            stride, spent = 1 if warming else transfer.stride(count, uses), transfer.work
            after = transfer.forward(weight, stride)
            cells.work += transfer.work - spent + work.CALL + work.of_product(transfer.share.numel(), problem.copies)
            self._skipped, warm_up = self._skipped or stride > 1, warm_up - warming
            if self.growing and self._grew(weight, after, kind, stride):
                continue
            if warming and not warm_up and (after - weight).detach().abs().sum(1).max() < self.level.error / 100:
                cells.settle(4 * _WARM_UP)
            weight, count = after, count - stride
        return weight

    def backward(self, message: Tensor, kind: int, count: int) -> Tensor:
        """The transpose of `forward`."""
        transfer, uses = self.cells.transfer(kind), self._uses(kind, count)
        while count:
            stride = transfer.stride(count, uses)
            message, count = transfer.backward(message, stride), count - stride
        return message

    def _uses(self, kind: int, count: int) -> int:
        """About how often a power `count` of the matrix will be asked for."""
        return max(1, self.cells.uses[kind] // (count * (1 + self.cells.problem.copies) // 2 or 1))

    def _grew(self, before: Tensor, after: Tensor, kind: int, stride: int) -> bool:
        """Add cells if too much has leaked, so that the product must be made again."""
        cells = self.cells
        leaked, _, broken = (after[:, :SINKS] - before[:, :SINKS]).detach().amax((0, 2)).tolist()
        if not broken <= 100 * self.floor:
            raise Refit
        most = self.level.error / 10 if stride > cells.transfer(kind).settling else max(self.leak, self.floor)
        if leaked > min(self.leak * stride, most):
            made = cells.columns(kind)
            source = made.spread(before if stride == 1 else torch.maximum(before, after)).amax(-1) * (1 - made.exit)
            cells.grow(made.share, made.anchor, cells.lattice.stencil, source, self.leak / 1000 / cells.problem.copies)
            return True
        if not self._skipped:
            peaks = before.detach().amax((0, 2), keepdim=True)
            self._peaks = peaks if self._peaks is None else torch.maximum(peaks, cells.padded(self._peaks))
        return False

    def used(self) -> Tensor:
        """The lattice's cells, without those that are known to have stayed empty."""
        points = self.cells.lattice.cells
        if self._peaks is None or self._skipped:
            return points
        used = self.cells.padded(self._peaks)[0, :, 0] > self.leak / 300
        used[:SINKS] = True
        return points[used]

    def gauge(self, weight: Tensor, kind: int) -> None:
        """Note the strain of the cells that hold the weights."""
        made, problem = self.cells.columns(kind), self.cells.problem
        weight = made.spread(self.cells.padded(weight)).detach()
        self.strains.append(weight.mT @ made.strain)
        if self.growing and problem.walled:
            near = beside_walls(problem.dynamics, Kernels(made.odds, made.mean, made.covariance)) * (1 - made.exit)
            self.beside = max(self.beside, float((weight * near.detach().unsqueeze(-1)).sum(1).max()))

    @property
    def strain(self) -> Tensor:
        """`(B, N, 4)`: the cells' own, averaged over the density and the time."""
        problem = self.cells.problem
        return (
            torch.stack(self.strains).mean(0)
            if self.strains
            else problem.initial.zeros(problem.systems, problem.copies, 4)
        )
