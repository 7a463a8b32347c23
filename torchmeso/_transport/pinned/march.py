"""A run on pinned cells, from each time to the next: of a density or a passage, or of a filter."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, heaviest, point_masses
from torchmeso._transport.carried.steps import State, show
from torchmeso._transport.pinned.cells import BROKEN, FAILED, LEAKED, SINKS, Cells, Lattice
from torchmeso._transport.pinned.chain import Chain
from torchmeso._transport.pinned.schedule import Gap
from torchmeso._transport.pinned.timeline import OwnTimes, SharedTimes
from torchmeso._transport.pinned.weighing import Weighing
from torchmeso._transport.problem import Level, Problem, Tick, Want
from torchmeso._transport.step.flux import fluxes
from torchmeso._transport.step.lattice import TINY
from torchmeso._transport.step.move import Span


class Losses(NamedTuple):
    """Each is `(B × N,)`."""

    leaked: Tensor
    broken: Tensor
    misfit: Tensor  # of the shares, and of the sums over the cells
    surprise: Tensor  # of the observations


class March(ABC):
    """The weights start from the carried cells in `state`. The lattice may grow to `most` cells; zero keeps it."""

    def __init__(self, problem: Problem, lattice: Lattice, level: Level, state: State, most: int) -> None:
        self.problem = problem
        self.timeline = SharedTimes(problem, lattice) if problem.knots is None else OwnTimes(problem, lattice)
        self.cells = Cells(problem.even, lattice, self.timeline.spans, self.timeline.uses, most or len(lattice.cells))
        self.chain = Chain(self.cells, level, sum(gap.steps for gap in self.timeline.gaps), most > 0)
        self.weight, self.entry_misfit = self.chain.enter(state)
        self.first = self.weight  # given all of y, once a smoother has run
        self.values: dict[int, Tensor] = {}  # by row: the probability of passage, or log p(y[i] | y[:i])
        self.fluxes: dict[float, Tensor] = {}  # by time: the density of passage

    @abstractmethod
    def run(self, tick: Tick) -> None: ...

    @abstractmethod
    def needed(self) -> int:
        """The kernels that the fullest result needs."""

    @abstractmethod
    def results(self, count: int) -> tuple[dict[int, Kernels], Tensor | float]:
        """What is reported at each row, in `count` kernels, and the most probability that this leaves out."""

    def losses(self) -> Losses:
        sinks, misfit = self.weight.detach()[:, :SINKS], (self.entry_misfit + self.chain.strain[..., 0]).flatten()
        return Losses(sinks[:, LEAKED].flatten(), sinks[:, BROKEN].flatten(), misfit, 0 * misfit)

    def _fullest(self, weights: list[Tensor]) -> int:
        return max((int((w.detach() > self.chain.floor / 100).sum(-1).max()) for w in weights), default=len(self.cells))


class Evolving(March):
    """Without observations. The kernels of a gap's last span, with the weights before it, are the density after it."""

    timeline: SharedTimes

    def run(self, tick: Tick) -> None:
        self._kernels: dict[int, Kernels] = {}
        self._flux: dict[int, Tensor] = {}  # for the last kind of span
        for i, gap in enumerate(self.timeline.gaps):
            self.weight = self.timeline.forward(self.chain, i, self.weight, self._read)
            tick(gap.end)

    def _read(self, gap: Gap, weight: Tensor, kinds: list[int]) -> None:
        for row, kind in zip((gap.row, *gap.later), kinds, strict=True):
            made, first = self.cells.columns(kind), SINKS * self.cells.rows
            own = made.spread(self.cells.padded(weight))[..., 0]
            if self.problem.want is Want.PASSAGE:
                self.values[row] = (own * made.chance * (made.sink == FAILED)).sum(-1)
            else:
                log_weight = (own * (1 - made.exit)).clamp(min=TINY).log()
                self._kernels[row] = Kernels(*(part[:, first:] for part in (log_weight, made.mean, made.covariance)))
        if self.problem.timed:
            span = gap.part(gap.steps - 1)
            self.fluxes[span[1]] = (weight[:, SINKS:].mT @ self._cell_fluxes(kinds[0], span, weight.shape[1]))[:, 0]

    def _cell_fluxes(self, kind: int, span: Span, count: int) -> Tensor:
        """`(B, K, k)` for the cells up to `count`. Only those that are new to this kind of span are worked out."""
        known = [self._flux[kind]] if kind in self._flux else []
        points = self.cells.points[:, SINKS + sum(part.shape[1] for part in known) : count]
        if points.shape[1]:
            new = fluxes(self.problem, point_masses(points), [span], self.cells.lattice.substeps)[:, 0]
            self._flux = {kind: torch.cat([*known, new], 1)}
        return self._flux[kind]

    def needed(self) -> int:
        return self._fullest([kernels.log_weight.exp() for kernels in self._kernels.values()])

    def results(self, count: int) -> tuple[dict[int, Kernels], Tensor | float]:
        kept = {row: heaviest(kernels.normalised(), count) for row, kernels in self._kernels.items()}
        dropped = [-kernels.log_weight.detach().logsumexp(-1).expm1() for kernels in kept.values()]
        shown = {row: show(self.problem, self.problem.times[row], part.normalised()) for row, part in kept.items()}
        return shown, torch.stack(dropped).amax(0).clamp(min=0) if dropped else 0.0


class Filtering(March):
    """With observations. The smoother is the transpose of the filter's steps, and needs cells that no longer grow."""

    def run(self, tick: Tick) -> None:
        problem, chain = self.problem, self.chain
        self.weighing = Weighing(problem, self.cells, chain.level)
        self._masses: dict[int, Tensor] = {}
        for i, gap in enumerate(self.timeline.gaps):
            self.weight = self.timeline.forward(chain, i, self.weight)
            self.observe(gap.row)
            if problem.want is Want.SMOOTHED or problem.shows(gap.row):
                self._masses[gap.row] = self.weight
            tick(gap.end)
        self.values = self.weighing.increments()
        if problem.want is Want.SMOOTHED and not chain.growing:
            self.first = self.first * self._smooth()

    def observe(self, row: int) -> None:
        self.weight = self.cells.padded(self.weight)
        if row < len(self.problem.seen):  # later rows are forecasts
            self.weight = self.weighing.observe(self.weight, row)
            if self.chain.growing:
                self.weighing.require_resolved(row)

    def _smooth(self) -> Tensor:
        """Condition the masses on all of y. Returns the likelihood of y at the beginning, but for a factor."""
        message = torch.ones_like(self.weight)
        for i, gap in reversed(list(enumerate(self.timeline.gaps))):
            self._masses[gap.row] = self._masses[gap.row] * message
            message = self.weighing.weighed(message, self.cells.points, gap.row)[0]
            message = self.timeline.backward(self.chain, i, message / message.detach().sum(1, keepdim=True))
        return message

    def needed(self) -> int:
        return 2 * self._fullest([2 * (w / w.sum(1, keepdim=True)).mT for w in self._masses.values()]) + 32

    def results(self, count: int) -> tuple[dict[int, Kernels], Tensor | float]:
        problem, rows = self.problem, self._masses.items()
        return {row: show(problem.unshared, problem.times[row], self.cells.mixture(w, count)) for row, w in rows}, 0.0

    def losses(self) -> Losses:
        own, (leaked, broken, ripple, surprise) = super().losses(), self.weighing.losses().flatten(1)
        return Losses(own.leaked + leaked, torch.maximum(own.broken, broken), own.misfit + ripple, surprise)
