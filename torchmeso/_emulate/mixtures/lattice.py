"""Choosing a grid: narrow kernels where the surrogate bends, wide ones elsewhere, and as few as will do."""

import functools

import numpy as np

from torchmeso._emulate.mixtures.base import Goal, MixtureFit
from torchmeso._emulate.mixtures.curvature import Curvature
from torchmeso._emulate.mixtures.distance import ATOM_WIDTH, Distance
from torchmeso._emulate.mixtures.grid import GridChoice, HermiteGrid, refinements
from torchmeso._emulate.mixtures.histogram import Histogram
from torchmeso._emulate.mixtures.layout import (
    CHEAP_KERNELS,
    COARSER,
    FEW_KERNELS,
    SHARE_OF_DISTANCE,
    most_kernels,
    unsplit,
)
from torchmeso._emulate.mixtures.surrogate import POINTS, STRAIGHT, Surrogate
from torchmeso._emulate.sequence import weights
from torchmeso._gaussian.kernels import Kernels

# A skew that is left out costs He₃(4) / E|He₃| = 34 times as much of the density four deviations out as it does in L1.
TAIL_RATIO = 34.0
_SIGNIFICANT = 3.0  # times the noise of a histogram: a misfit that it does not show by chance


class GridSearch:
    """The grids that the cap allows for a surrogate, from coarse to fine."""

    def __init__(self, surrogate: Surrogate, bends: Curvature, goal: Goal) -> None:
        self._surrogate, self._bends, self._goal = surrogate, bends, goal
        most = most_kernels(surrogate, goal)
        self._all: list[GridChoice] = []  # a few are past the cap, to judge the others by
        for step in refinements(bends, most):
            self._all.append(step)
            if step.size > max(most, CHEAP_KERNELS) or self._all[0].predicted < STRAIGHT:
                break
        self._allowed = [step for step in self._all if step.size <= most]

    @property
    def least_error(self) -> float:
        """The error predicted for the finest."""
        return self._allowed[-1].predicted

    def fit(self) -> MixtureFit:
        """The coarsest that meets the goal, or else the finest."""
        goal, steps = self._goal, self._allowed
        if steps[0].predicted < STRAIGHT:
            return unsplit(self._surrogate, goal, steps[0].predicted)
        wanted = min(goal.error, steps[0].predicted / 4)
        if goal.tails:
            affordable = steps[sum(step.size <= CHEAP_KERNELS for step in steps) - 1]
            wanted = min(wanted, max(goal.error / TAIL_RATIO, affordable.predicted))
        for step in steps[:-1]:
            if step.predicted <= wanted:
                fit = self._judged(step)
                if fit.distance.error <= goal.error:
                    return fit
                wanted = step.predicted * min(0.4, 0.7 * goal.error / fit.distance.error) ** 1.3
        return self._judged(steps[-1])

    def _judged(self, step: GridChoice) -> MixtureFit:
        """Measure a grid against others. An axis that all of them leave whole adds what its curvature predicts."""
        layout = step.grid.layout(self._bends.axes)
        kernels = layout.carry(self._surrogate)
        if finer := self._much_finer(step):
            seen = self._goal.distance(kernels, self._carry(finer.grid)).times(4 / 3)  # it has a quarter of the error
        else:
            seen = self._extrapolated(step.grid, kernels)
        # Grids that are all wider than a ripple agree in missing it, and points do not.
        seen = seen.at_least(self._histogram.misfit(kernels, _SIGNIFICANT))
        unseen = self._bends.error(1.0 * (np.array((finer or step).grid.orders) == 1)) + 2 * layout.lost
        return layout.fit(self._surrogate, self._goal, kernels, seen + Distance(unseen, unseen / 2))

    def _much_finer(self, step: GridChoice) -> GridChoice | None:
        """A grid that can stand for the truth, if that is cheap."""
        size = max(FEW_KERNELS, 8 * step.size)
        finer = next((other for other in self._all if other.size >= size), self._all[-1])
        cheap = finer.size * self._surrogate.components <= 2 * CHEAP_KERNELS
        return finer if cheap and finer.predicted < step.predicted / 4 else None

    def _extrapolated(self, grid: HermiteGrid, kernels: Kernels) -> Distance:
        """Richardson's estimate. The order is measured: it is four where all is smooth, and less at a fold or kink."""
        coarse, coarser = self._carry(grid.coarser(COARSER)), self._carry(grid.coarser(COARSER**2))
        near, far = self._goal.distance(kernels, coarse), self._goal.distance(coarse, coarser)
        growth = far.error / max(near.error, STRAIGHT**2) - 1
        return near.times(min(max(1.2 / max(growth, STRAIGHT), SHARE_OF_DISTANCE), 1.3))

    @functools.cached_property
    def _histogram(self) -> Histogram:
        surrogate = self._surrogate
        count = max(POINTS // min(surrogate.times, 8) // surrogate.components, FEW_KERNELS)
        u = surrogate.points(1 << count.bit_length() - 1)
        return Histogram(surrogate.draws(u), (weights(u)[:, None] * surrogate.log_share.exp()).flatten(), ATOM_WIDTH)

    def _carry(self, grid: HermiteGrid) -> Kernels:
        return grid.layout(self._bends.axes).carry(self._surrogate)
