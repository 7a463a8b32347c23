"""A run on pinned cells: weights on a fixed lattice, a matrix for each kind of span, and a likelihood at each time.

Weights are `(B, K, N)`: systems, cells, and the series that share a system's matrix. When the lattice is given, nothing
is read back from the device; `growing`, the run adds cells and checks that the lattice suits it.
"""

import functools
import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from torchmeso._autodiff import checkpointed
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.carried import State, show
from torchmeso._transport.cells import BROKEN, FAILED, LEAKED, SINKS, Cells, Lattice
from torchmeso._transport.flux import fluxes
from torchmeso._transport.lattice import FAINTEST, Stencil, resolving_variance
from torchmeso._transport.move import Span
from torchmeso._transport.observation import log_likelihood
from torchmeso._transport.problem import DEEPEST, Level, Problem, Refit, Unsuited, Want
from torchmeso._transport.readout import beside_walls
from torchmeso._transport.schedule import Gap, distinct, schedule, stretches
from torchmeso._transport.smoothing import heaviest
from torchmeso._transport.transfer import Shares, Transfer, shares
from torchmeso._transport.windows import Frame, from_masses

_TINY = math.exp(FAINTEST)
_TABLE = 2**20  # likelihoods that are made for all times at once
_WINDOW = 0.45  # in squared spacings: the variance of the windows that turn masses into kernels
_SCOUTING = 256  # products before a solve
_STEPS_A_FLOOR = 100  # products over which leaks at the floor may add up


def gaps_of(problem: Problem, span: float, lead: bool) -> list[Gap]:
    first, *rest = schedule(problem, span)
    return [first._replace(begin=first.begin + first.span, steps=first.steps - 1) if lead else first, *rest]


class March:
    def __init__(
        self, problem: Problem, lattice: Lattice, level: Level, growing: bool, most: int, tick: Callable[[float], None]
    ) -> None:
        self.problem, self.level, self.growing, self.tick = problem, level, growing, tick
        self.cells = Cells(problem.even, lattice, *self._lay_out(lattice.span, lattice.lead, lattice.hold), most)
        steps = sum(gap.steps for gap in self.gaps)
        self.floor = math.exp(-level.depth(problem.dynamics.size))
        self.leak = 10 * self.floor * min(1.0, _STEPS_A_FLOOR / max(steps, 1))
        self.ripple = level.error / (30 if problem.dynamics.size > 1 else 1e4)  # of a likelihood's sum over the cells
        self.kernels: dict[int, Kernels] = {}
        self.masses: dict[int, Tensor] = {}
        self.values: dict[int, Tensor] = {}
        self.fluxes: dict[float, Tensor] = {}
        self._flux: tuple[int, Tensor] | None = None  # of each cell, over a kind of span
        self.trail: list[Callable[[Tensor, bool], Tensor] | int] = []  # products and rows, for the smoother
        self.sinks: list[Tensor] = []  # before each observation
        self.evidences: list[Tensor] = []  # relative to the most that any cell gives
        self.rarities: list[Tensor] = []  # the weight that the likeliest cell had before the observation
        self.imbalances: list[Tensor] = []
        self.strains: list[Tensor] = []
        self.usage: Tensor | None = None  # (K,): the most weight that each cell has had
        self.squared, self.beside = False, 0.0
        self._signs = lattice.cells.new_zeros(0)
        self._table: tuple[int, Tensor, Tensor] | None = None

    def _lay_out(self, span: float, lead: bool, hold: int) -> tuple[list[Span], list[int]]:
        """Choose the gaps. Returns the spans that need a matrix, and each one's products with vectors."""
        problem, self.place = self.problem, 0
        self.gaps = gaps_of(problem, span, lead)
        self.repeats, spans, uses = [], [], []  # of each gap's matrices
        for gap in self.gaps:
            ends = stretches(problem, gap, hold)
            self.repeats.append([end - begin for begin, end in pairwise([0, *ends])])
            spans += [gap.part((begin + end - 1) / 2) for begin, end in pairwise([0, *ends])]
            spans += [(gap.part(gap.steps - 1)[0], problem.times[row]) for row in gap.later if ends]
            uses += self.repeats[-1] + [0] * len(gap.later) * bool(ends)
        spans, self.order = distinct(problem, spans)
        self.last_use = {kind: place for place, kind in enumerate(self.order)}
        counts = [0] * len(spans)
        for kind, count in zip(self.order, uses, strict=True):
            counts[kind] += count * problem.copies
        return spans, counts

    def run(self, state: State) -> None:
        """From the carried cells at the first gap's beginning."""
        self.weight = self.first = self._enter(state)
        for gap, repeats in zip(self.gaps, self.repeats, strict=True):
            if repeats:
                self._cross(gap, repeats)
            if self.problem.series is not None:
                self._observe(gap.row)
            self.tick(gap.part(gap.steps)[0])
        self.sinks.append(self.weight[:, :SINKS].detach())

    def _enter(self, state: State) -> Tensor:
        problem, cells = self.problem, self.cells
        (moved, cut), entry = state.uncut or (state.moved, None), cells.lattice.entry
        assert entry is not None
        copies = len(state.failed) // problem.systems
        frame = Frame(*(part.repeat_interleave(copies, 0) for part in cells.lattice.frame))
        sent = shares(moved, cut, frame, entry, problem.dynamics.fields.chart)
        weight = state.moved.kernels.log_weight.exp() * (1 - state.failed).unsqueeze(-1)
        failed = state.failed
        if cut is not None:
            chance = cut.moments()[0]
            extra = weight * (sent.exit - chance) / (1 - chance).clamp(min=_TINY)
            weight, failed = weight - extra, failed + extra.sum(-1)
        self.entry_misfit = (weight.detach() * sent.misfit).sum(-1).reshape(problem.systems, -1)
        while True:
            masses = Transfer(sent.share, cells.targets(sent.anchor, entry), len(cells), 1).forward(
                weight.unsqueeze(-1)
            )
            if not self.growing or masses[:, LEAKED].max() <= self.leak:
                break
            cells.grow(sent, entry, weight, self.leak / 1000)
        masses = masses + failed[:, None, None] * (torch.arange(len(cells), device=masses.device) == FAILED).unsqueeze(
            -1
        )
        return masses.reshape(problem.systems, copies, -1).mT.expand(-1, -1, problem.copies)

    def _cross(self, gap: Gap, repeats: list[int]) -> None:
        problem, cells, first, parts = self.problem, self.cells, self.place, len(repeats)
        self.place += parts + len(gap.later)
        kinds = self.order[first : self.place]
        reads = problem.series is None
        for i, kind in enumerate(kinds[:parts]):
            last = reads and i == parts - 1
            self._advance(kind, repeats[i] - last)
            if last:
                for row, other in zip((gap.row, *gap.later), kinds[i:], strict=True):
                    self._read(row, other)
                if problem.timed:
                    self._read_flux(gap.part(gap.steps - 1), kind)
                self._advance(kind, 1)
            if i == parts - 1 and (self.usage is None or len(self.strains) < 8 or reads or problem.walled):
                self._gauge(kind)
            if self.last_use[kind] <= first + i:
                cells.forget(kind)
        for place, kind in enumerate(kinds[parts:], first + parts):
            if self.last_use[kind] == place:
                cells.forget(kind)

    def _gauge(self, kind: int) -> None:
        made = self.cells.columns(kind)
        weight = made.spread(self.cells.padded(self.weight)).detach()
        self.strains.append(weight.mT @ made.strain)
        if self.growing and self.problem.walled:
            near = beside_walls(self.problem.dynamics, Kernels(made.odds, made.mean, made.covariance)) * (1 - made.exit)
            self.beside = max(self.beside, float((weight * near.detach().unsqueeze(-1)).sum(1).max()))

    @property
    def strain(self) -> Tensor:
        """`(B, N, 4)`: the cells' own, averaged over the density and the time."""
        return torch.stack(self.strains).mean(0) if self.strains else self.weight.new_zeros(*self.weight.shape[::2], 4)

    def _advance(self, kind: int, count: int) -> None:
        cells, uses = self.cells, max(1, self.cells.uses[kind] // (count * (1 + self.problem.copies) // 2 or 1))
        scouting = _SCOUTING * (
            self.growing and self.problem.want is not Want.SMOOTHED and self.problem.dynamics.size > 1
        )
        while count:
            transfer = cells.transfer(kind)
            stride, before, squarings = transfer.stride(count, uses), cells.padded(self.weight), transfer.squarings
            # Products find cells for less than solves do, and show whether a solve may take over sooner.
            scouts = scouting > 0 and count > min(transfer.settling, 8 * _SCOUTING) and not self.squared
            stride, scouting = (1, scouting - 1) if scouts else (stride, scouting)
            after = transfer.forward(before, stride)
            self.squared |= stride > 1
            cells.work += (transfer.squarings - squarings) * transfer.squaring
            cells.work += 3e4 + 1.5 * transfer.share.numel() * (1 + self.problem.copies / 6)
            if self.growing:
                leaked, _, broken = (after[:, :SINKS] - before[:, :SINKS]).detach().amax((0, 2)).tolist()
                if not broken <= 100 * self.floor:
                    raise Refit
                if leaked > min(
                    self.leak * stride,
                    self.level.error / 10 if stride > transfer.settling else max(self.leak, self.floor),
                ):
                    made = cells.columns(kind)
                    source = made.spread(before if stride == 1 else torch.maximum(before, after)).amax(-1)
                    cells.grow(
                        Shares(*made[6:]),
                        cells.lattice.stencil,
                        source * (1 - made.exit),
                        self.leak / 1000 / self.problem.copies,
                    )
                    continue
                self._use(before)
                if scouts and not scouting and (after - before).detach().abs().sum(1).max() < self.level.error / 100:
                    cells.settle(4 * _SCOUTING)
            if self.problem.want is Want.SMOOTHED:
                self.trail.append(functools.partial(transfer.applied, stride))
            self.weight, count = after, count - stride

    def _use(self, weight: Tensor) -> None:
        if not self.squared:
            peak = weight.detach().amax((0, 2))
            self.usage = (
                peak
                if self.usage is None
                else torch.maximum(peak, self.cells.padded(self.usage[None, :, None])[0, :, 0])
            )

    def _read(self, row: int, kind: int) -> None:
        """The kernels of one more span, with the weights before it, are the density after it."""
        made, sinks = self.cells.columns(kind), SINKS * self.cells.rows
        weight = made.spread(self.cells.padded(self.weight))[..., 0]
        if self.problem.want is Want.PASSAGE:
            self.values[row] = (weight * made.chance * (made.sink == FAILED)).sum(-1)
        else:
            log_weight = (weight * (1 - made.exit)).clamp(min=_TINY).log()
            self.kernels[row] = Kernels(log_weight[:, sinks:], made.mean[:, sinks:], made.covariance[:, sinks:])

    def _read_flux(self, span: Span, kind: int) -> None:
        weight, points = self.weight[:, SINKS:], self.cells.points[:, SINKS : self.weight.shape[1]]
        if self._flux is None or self._flux[0] != kind or self._flux[1].shape[1] != points.shape[1]:
            kernels = Kernels(0 * points[..., 0], points, points.new_zeros(*points.shape, points.shape[-1]))
            self._flux = kind, fluxes(self.problem, kernels, [span], self.cells.lattice.substeps)[:, 0]
        self.fluxes[span[1]] = (weight.mT @ self._flux[1])[:, 0]

    def _observe(self, row: int) -> None:
        weight = self.cells.padded(self.weight)
        if row < len(self.problem.seen):
            before = weight.detach()
            self.sinks.append(before[:, :SINKS].clone())
            weight, top = checkpointed(
                self._weigh,
                weight.numel() // 8 * (weight.requires_grad and not self._tabled),
                weight,
                self.cells.points,
                row,
            )
            # Only the last total needs a gradient, since the scales cancel; that halves what is kept for it.
            evidence = weight.sum(1, keepdim=True)
            evidence = evidence if row + 1 == len(self.problem.seen) else evidence.detach()
            weight = weight * evidence.reciprocal()
            self.evidences.append(evidence[:, 0])
            self.rarities.append(before.gather(1, weight.argmax(1, keepdim=True))[:, 0])
            self.values[row] = top
            self._balance(weight.detach())
            if self.growing:
                self._check_resolution(row)
        self.weight = weight
        if self.problem.want is Want.SMOOTHED:
            self.trail.append(row)
        elif self.problem.shows(row):
            self.masses[row] = weight

    @property
    def _tabled(self) -> bool:
        return self.problem.steady_weighing and self.weight.numel() * len(self.problem.seen) <= _TABLE

    def _weigh(self, weight: Tensor, points: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """The weights times the likelihood over its largest value, and the log of that `(B, N)`."""
        if not self._tabled:
            likelihood, top = self._likelihoods(points, slice(row, row + 1))
            return weight * likelihood[0], top[0]
        if self._table is None or self._table[0] != points.shape[1]:
            self._table = (points.shape[1], *(part.unbind() for part in self._likelihoods(points, slice(None))))  # type: ignore[assignment]
        assert self._table is not None
        return weight * self._table[1][row], self._table[2][row]

    def _likelihoods(self, points: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        problem, fields = self.problem, self.problem.dynamics.fields
        assert problem.series is not None
        y, noise = problem.series.y[:, :, rows].permute(2, 1, 0, 3), problem.series.noise
        noise = None if noise is None else noise.transpose(0, 1).repeat(len(y), 1, 1, 1)
        try:
            prediction = problem.predict(problem.times[rows][0], points)
            terms = log_likelihood(prediction, y.flatten(0, 1), noise, problem.dynamics.dtype, fields.checking)
        except ValueError as error:  # perhaps at a cell where `observe` need not be defined; carried cells will tell
            raise Unsuited from error
        terms = terms.unflatten(0, y.shape[:2]).permute(0, 2, 3, 1).contiguous()
        top = terms.detach().amax(2, keepdim=True)
        real = (torch.arange(points.shape[1], device=points.device) >= SINKS).unsqueeze(-1)
        return (terms - top).clamp(min=FAINTEST).exp() * real, top[:, :, 0]

    def _balance(self, weight: Tensor) -> None:
        """The weights on even and odd points differ by exp(−π²σ²/2) if the density's deviation is σ spacings."""
        cells = self.cells.lattice.cells
        if self._signs.shape[-1] != len(cells):
            self._signs = (1 - 2 * cells.remainder(2)).mT
            chart, folds = self.problem.dynamics.fields.chart, self.cells.lattice.folds
            if (
                chart is not None and chart.roots and folds is not None
            ):  # no lattice resolves the density at such a wall
                far = torch.minimum(cells, (cells.new_tensor(folds.turns) / 2 - cells).abs())[:, chart.roots]
                self._signs = self._signs * (1 - (-(far / 4).square()).exp()).prod(-1)
        self.imbalances.append(self._signs @ weight)

    def _check_resolution(self, row: int) -> None:
        count = len(self.imbalances)
        if count & (count - 1) and row + 1 < len(self.problem.seen):
            return
        imbalance = (torch.stack(self.imbalances) ** 4).mean(0).amax((0, 2)) ** 0.25
        surprise = float(self._surprise().max())
        if not imbalance.isfinite().all() or (surprise > DEEPEST and self.level.deeper >= DEEPEST):
            raise Unsuited
        variance = -2 * imbalance.clamp(1e-30, 0.9).log() / math.pi**2
        needed = resolving_variance(self.ripple, self.problem.dynamics.size)
        # An answer at the end of the tails looks sharp because it is cut off; deeper tails come first.
        if variance.min() < needed and surprise < -math.log(self.floor / self.level.error) - 2:
            raise Refit((1.3 * needed / variance).sqrt().clamp(min=1.0))

    def _surprise(self) -> Tensor:
        evidence, rarity = torch.stack(self.evidences).detach(), torch.stack(self.rarities)
        return -torch.maximum(evidence, rarity * (evidence > 1e6 * _TINY)).amin(0).log()

    def increments(self) -> dict[int, Tensor]:
        """log p(y[i] | y[:i]) as `(B × N,)`, or the probability of passage."""
        if not self.evidences:
            return self.values
        terms = torch.stack(self.evidences).log() + torch.stack(list(self.values.values()))
        return dict(zip(self.values, terms.flatten(1).unbind(), strict=True))

    def smooth(self) -> Tensor:
        """Fill `masses` given all of y by the transposed steps, and return those at the beginning."""
        filtered, weight = {}, self.first
        for entry in self.trail:
            weight = self._weighed(weight, entry) if isinstance(entry, int) else entry(weight, False)
            if isinstance(entry, int):
                filtered[entry] = weight
        message = torch.ones_like(weight)
        for entry in reversed(self.trail):
            if isinstance(entry, int):
                self.masses[entry] = filtered[entry] * message
                message = self._weighed(message, entry)
            else:
                message = entry(message, True)
        return self.first * message

    def _weighed(self, weight: Tensor, row: int) -> Tensor:
        weight = self._weigh(weight, self.cells.points, row)[0]
        return weight / weight.detach().sum(1, keepdim=True)

    def mixture(self, masses: Tensor, count: int) -> Kernels:
        """`(B × N, ...)` from the cells' weights, merged under the windows around the heaviest `count` of them."""
        cells, frame = self.cells, self.cells.lattice.frame
        masses = cells.padded(masses).mT
        masses = (
            masses * (torch.arange(len(cells), device=masses.device) >= SINKS) / masses.detach().amax(-1, keepdim=True)
        )
        centres = cells.lattice.cells[
            masses[..., SINKS:].topk(min(count, len(cells) - SINKS)).indices.sort().values + SINKS
        ]
        folds = cells.lattice.folds
        masses = masses if folds is None else masses / folds.halves(cells.lattice.cells)
        stencil = Stencil.within([min(3.2, margin) for margin in cells.margin], centres)
        near = masses.gather(-1, cells.targets(centres, stencil).flatten(2)).unflatten(2, (centres.shape[2], -1))
        log_weight, mean, covariance = from_masses(near, stencil.offsets, _WINDOW)
        log_weight = log_weight if folds is None else (log_weight + folds.halves(centres).log()).log_softmax(-1)
        root = frame.root.unsqueeze(1)
        mean, root = frame.origin[:, None, None] + (centres + mean) @ root.mT, root.unsqueeze(1)
        return Kernels(*(part.flatten(0, 1) for part in (log_weight, mean, root @ covariance @ root.mT)))

    def needed(self) -> int:
        """The kernels that the fullest result needs."""
        weights = [k.log_weight.detach().exp() for k in self.kernels.values()]
        weights += [2 * (w / w.sum(1, keepdim=True)).detach().mT for w in self.masses.values()]
        most = max((int((weight > self.floor / 100).sum(-1).max()) for weight in weights), default=len(self.cells))
        return most if self.kernels else 2 * most + 32

    def results(self, count: int) -> tuple[dict[int, Kernels], Tensor]:
        """What is reported at each row, in `count` kernels, and the most probability that this leaves out."""
        problem, shown, dropped = self.problem, {}, [0 * self.entry_misfit.expand(-1, self.problem.copies).flatten()]
        for row, kernels in self.kernels.items():
            kept = heaviest(kernels.normalised(), count)
            dropped.append(-kept.log_weight.detach().logsumexp(-1).expm1())
            shown[row] = show(problem, problem.times[row], kept.normalised())
        for row, masses in self.masses.items():
            shown[row] = show(problem.unshared, problem.times[row], self.mixture(masses, count))
        return shown, torch.stack(dropped).amax(0)

    def losses(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What has leaked, what has broken, the shares' misfit, and the observations' surprise, each `(B × N,)`."""
        sinks = torch.stack(self.sinks)
        misfit = self.entry_misfit + self.strain[..., 0]
        if not self.evidences:
            leaked, surprise = sinks[0, :, LEAKED], 0 * misfit
        else:  # what left might have been the likeliest of all
            evidence = torch.stack(self.evidences).detach()
            leaked, surprise = (sinks[:-1, :, LEAKED] / evidence).sum(0) + sinks[-1, :, LEAKED], self._surprise()
            # A sum over the cells ripples by twice the fourth power of the imbalance, at random for each observation.
            ripples = 2 * torch.stack(self.imbalances).pow(4).sum(2).norm(dim=0)
            misfit = misfit + 2 * ripples.clamp(min=self.ripple)
        return leaked.flatten(), sinks[:, :, BROKEN].amax(0).flatten(), misfit.flatten(), surprise.flatten()
