"""Multiplying the weights of pinned cells by each observation's likelihood, and judging whether the lattice saw it."""

import math

import torch
from torch import Tensor

from torchmeso._autodiff import checkpointed
from torchmeso._transport.pinned.cells import BROKEN, LEAKED, SINKS, Cells
from torchmeso._transport.problem import DEEPEST, Level, Problem, Refit, Unsuited
from torchmeso._transport.step.lattice import FAINTEST, TINY, resolving_variance
from torchmeso._transport.step.observation import log_likelihood

_TABLE = 2**20  # likelihoods that are made for all times at once


class Weighing:
    """Weights are `(B, K, N)`. Each list has an entry for each observed row."""

    def __init__(self, problem: Problem, cells: Cells, level: Level) -> None:
        self.problem, self.cells, self.level = problem, cells, level
        self.ripple = level.error / (30 if problem.dynamics.size > 1 else 1e4)  # of a likelihood's sum over the cells
        self.imbalances: list[Tensor] = []  # (B, d, N): between even and odd points
        self._sinks: list[Tensor] = []  # before the observation
        self._tops: dict[int, Tensor] = {}  # the largest log-likelihood of any cell
        self._evidences: list[Tensor] = []  # relative to that
        self._rarities: list[Tensor] = []  # the weight that the likeliest cell had before the observation
        self._signs = cells.points.new_zeros(0)
        self._table: list[tuple[Tensor, Tensor]] = []

    def observe(self, weight: Tensor, row: int) -> Tensor:
        """The normalised weights after the observation."""
        before, numbers = weight.detach(), weight.numel() // 8 * (weight.requires_grad and not self._tabled)
        weight, self._tops[row] = checkpointed(self.weighed, numbers, weight, self.cells.points, row)
        # Only the last total needs a gradient, since the scales cancel; that halves what is kept for it.
        evidence = weight.sum(1, keepdim=True)
        evidence = evidence if row + 1 == len(self.problem.seen) else evidence.detach()
        weight = weight * evidence.reciprocal()
        self._sinks.append(before[:, :SINKS].clone())
        self._evidences.append(evidence[:, 0])
        self._rarities.append(before.gather(1, weight.argmax(1, keepdim=True))[:, 0])
        self.imbalances.append(self._parities() @ weight.detach())
        return weight

    @property
    def _tabled(self) -> bool:
        problem = self.problem
        return problem.steady_weighing and problem.elements * len(self.cells) * len(problem.seen) <= _TABLE

    def weighed(self, weight: Tensor, points: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """The weights times the likelihood over its largest value, and the log of that `(B, N)`."""
        if self._tabled and not (self._table and self._table[0][0].shape[1] == points.shape[1]):
            self._table = self._likelihoods(points, slice(None))
        likelihood, top = self._table[row] if self._tabled else self._likelihoods(points, slice(row, row + 1))[0]
        return weight * likelihood, top

    def _likelihoods(self, points: Tensor, rows: slice) -> list[tuple[Tensor, Tensor]]:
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
        return list(zip((terms - top).clamp(min=FAINTEST).exp() * real, top[:, :, 0], strict=True))

    def _parities(self) -> Tensor:
        """`(d, K)`: the weights on even and odd points differ by exp(−π²σ²/2) if the deviation is σ spacings."""
        cells, folds, chart = self.cells.lattice.cells, self.cells.lattice.folds, self.problem.dynamics.fields.chart
        if self._signs.shape[-1] != len(cells):
            self._signs = (1 - 2 * cells.remainder(2)).mT
            if (
                chart is not None and chart.roots and folds is not None
            ):  # no lattice resolves the density at these walls
                far = torch.minimum(cells, (cells.new_tensor(folds.turns) / 2 - cells).abs())[:, chart.roots]
                self._signs = self._signs * (1 - (-(far / 4).square()).exp()).prod(-1)
        return self._signs

    def require_resolved(self, row: int) -> None:
        """After 1, 2, 4, ... rows and after the last, raise `Refit` if the posteriors are too sharp for the lattice."""
        count, size = len(self.imbalances), self.problem.dynamics.size
        if count & (count - 1) and row + 1 < len(self.problem.seen):
            return
        imbalance = (torch.stack(self.imbalances) ** 4).mean(0).amax((0, 2)) ** 0.25
        surprise = float(self._surprise().max())
        if not imbalance.isfinite().all() or (surprise > DEEPEST and self.level.deeper >= DEEPEST):
            raise Unsuited
        variance, needed = -2 * imbalance.clamp(1e-30, 0.9).log() / math.pi**2, resolving_variance(self.ripple, size)
        # An answer at the end of the tails looks sharp because it is cut off; deeper tails come first.
        if variance.min() < needed and surprise < self.level.reach(size):
            raise Refit((1.3 * needed / variance).sqrt().clamp(min=1.0))

    def _surprise(self) -> Tensor:
        evidence, rarity = torch.stack(self._evidences).detach(), torch.stack(self._rarities)
        return -torch.maximum(evidence, rarity * (evidence > 1e6 * TINY)).amin(0).log()

    def increments(self) -> dict[int, Tensor]:
        """log p(y[i] | y[:i]) as `(B × N,)`."""
        if not self._tops:
            return {}
        terms = torch.stack(self._evidences).log() + torch.stack(list(self._tops.values()))
        return dict(zip(self._tops, terms.flatten(1).unbind(), strict=True))

    def losses(self) -> Tensor:
        """`(4, B, N)`: what had leaked and broken before the observations, their sums' misfit, and their surprise."""
        if not self._tops:
            return self.problem.initial.zeros(4, self.problem.systems, self.problem.copies)
        sinks, evidence = torch.stack(self._sinks), torch.stack(self._evidences).detach()
        leaked = (sinks[:, :, LEAKED] / evidence).sum(0)  # what left might have been the likeliest of all
        # A sum over the cells ripples by twice the fourth power of the imbalance, at random for each observation.
        ripples = 2 * torch.stack(self.imbalances).pow(4).sum(2).norm(dim=0)
        return torch.stack([leaked, sinks[:, :, BROKEN].amax(0), 2 * ripples.clamp(min=self.ripple), self._surprise()])
