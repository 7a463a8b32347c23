"""Mixtures made where the outputs are: from many points of a surrogate, or from the runs with no emulator at all.

The cost does not grow with the number of bent directions, and a jump does no harm; it does grow with the outputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.mixtures.base import WORK, Goal, MixtureFit, best_fit
from torchmeso._emulate.mixtures.distance import Distance
from torchmeso._emulate.mixtures.histogram import Histogram
from torchmeso._emulate.mixtures.surrogate import POINTS, Surrogate
from torchmeso._emulate.mixtures.windows import EM_STEPS, WINDOW_AXES, Cloud, PrincipalAxes
from torchmeso._emulate.sequence import spread, weights
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.kernels import Kernels, join

_POINTS = (POINTS, 2**17, 2**19)  # each is tried if the one before misses the goal; the last only for scalars
_LEAST_POINTS = 2**12  # however dear they are
_NUMBERS = 2**24  # in the points of all times
_EM_WORK = 2**20  # points × windows of one step, over all times; up to eight times as much for many times
_RANKED_SIZES = (6, 10, 16, 24, 40, 64, 128)  # the last is the most for any cloud
_FOR_TAILS = 24  # windows: their reach is then full, and their width a third of a score
_BINS = (256, 1024)  # for scalars: at least, with many times, and at most
_PATIENCE = 2  # sizes without gain
_SHARE_OF_DISTANCE = 0.75  # the halves differ by twice the noise of the whole, but by only its bias
_ERROR_PER_ROOT_NAT = 0.4  # a mixture that is less likely than another by δ nats is off by at least about this × √δ
_WORTH_THE_LARGEST = 6e-3  # an error below this does not pay for the largest cloud
_STALLED = 0.8  # a larger cloud that leaves this share of the error and bears no more windows had points enough
_MANY = 40  # windows by rank; a cloud that needs more has features that splitting may find sooner
_GAIN = 3.0  # the most that the next larger cloud can take off the error


def fit_cloud(surrogate: Surrogate, goal: Goal, to_beat: float) -> MixtureFit:
    """Ever larger clouds, while they miss the goal and could still beat another way's error."""
    most = min(_NUMBERS // max(goal.times * surrogate.outputs, surrogate.dim), WORK // surrogate.cost)
    if surrogate.outputs > 1:
        most = min(most, _POINTS[1] // (2 * goal.times))
    counts = sorted({min(count, 1 << (max(most, _LEAST_POINTS).bit_length() - 1)) for count in _POINTS})
    search = _WindowSearch(surrogate, *_points(surrogate, counts[0]), goal)
    fit = search.fit()
    for count in counts[1:]:
        error, before, largest = fit.distance.error, search.best, count == _POINTS[-1]
        short_of_kernels = largest and before.size >= _RANKED_SIZES[-1]
        if short_of_kernels or not max(goal.error, _WORTH_THE_LARGEST * largest) < error < _GAIN * to_beat:
            break
        search = _WindowSearch(surrogate, *_points(surrogate, count), goal, before)
        fit = best_fit(search.fit(), fit)
        if fit.distance.error > _STALLED * error and not before.size < search.best.size <= _MANY:
            break
    return fit


def fit_runs(runs: Surrogate, z: Tensor, weight: Tensor, goal: Goal) -> MixtureFit:
    """No emulator: `runs` only gives the model's own outputs at z."""
    fit = _WindowSearch(runs, z, weight, goal._replace(tails=False)).fit()
    # Halves of very few runs can agree by chance; no density from n draws is much better than 1/√n.
    return fit._replace(distance=fit.distance + Distance.of((0.5 * min(runs.outputs, WINDOW_AXES) / len(z)) ** 0.5))


def _points(surrogate: Surrogate, count: int) -> tuple[Tensor, Tensor]:
    """Weighted points of N(0, I). For a scalar the sequence's extra width goes where it changes, and has its tails.

    With C the mean square of the unit slopes, whose trace is one, the points get the spread I + C. If one direction
    has most of it, that gets the sequence's first coordinate, which is the most even.
    """
    u, dim = surrogate.points(count), surrogate.dim
    if surrogate.outputs > 1 or dim == 1:
        return u, weights(u)
    unit = torch.nn.functional.normalize(surrogate.slopes.flatten(0, -2), dim=-1)
    shares, axes = (part.flip(-1) for part in torch.linalg.eigh(unit.T @ unit / len(unit)))
    plain = u / spread(u.shape[-1])
    axes = axes * axes.sum(0).sign().add(0.5).sign()  # of either sign otherwise, by the rounding
    along = plain[:, :dim] if shares[0] > 0.5 else plain[:, :dim] @ axes
    wide = torch.cat([along * (1 + shares) @ axes.T, plain[:, dim:]], -1)
    return wide, ((plain.square() - wide.square()).sum(-1) / 2).softmax(0)


class _WindowTrial(NamedTuple):
    """Windows that were made on one half of the points."""

    ranked: bool  # whether by rank, or else by splitting and EM
    windows: Kernels
    distance: Distance  # from twice as many on the other half
    misfit: float  # to the histogram
    log_likelihood: float  # of the other half; 0 for scalars, of which the histogram says enough

    @property
    def size(self) -> int:
        return self.windows.size

    def remade(self, cloud: Cloud) -> Kernels:
        """As many windows for another cloud, made in the same way."""
        return cloud.by_rank(self.size) if self.ranked else list(cloud.doublings(self.size))[-1]


class _WindowSearch:
    """Finds the windows on which two halves of the points agree best, one of them with twice as many.

    Two small mixtures can agree in missing the same thing. Then a histogram shows it, or a larger one is more likely.
    """

    def __init__(
        self, surrogate: Surrogate, u: Tensor, weight: Tensor, goal: Goal, before: _WindowTrial | None = None
    ) -> None:
        """`before` did best on a smaller cloud. More points bear more kernels."""
        self._surrogate, self._u, self._weight, self._goal = surrogate, u, weight, goal
        self._y = y = surrogate.draws(u)
        self._axes, self._bins = PrincipalAxes.of(y, weight), max(_BINS[0], min(_BINS[1], BLOCK // goal.times))
        halves = zip(y.chunk(2, 1), weight.chunk(2), strict=True)
        self._halves = [Cloud(*half, self._axes, self._bins) for half in halves]
        self._histogram, self._trials = Histogram(y, weight, goal.resolution), list[_WindowTrial]()
        most = self._most_windows()
        if surrogate.outputs == 1 and (before is None or before.ranked):
            self._follow(self._ranked(before.size if before else _FOR_TAILS if goal.tails else 1, most))
            few = len(weight) < _POINTS[0] and goal.times <= len(y)
            if before or self._met or not (few or self.best.size >= min(most, _MANY)):
                return
        self._follow(self._split(before.size if before else 1, most))

    @property
    def best(self) -> _WindowTrial:
        return min(self._trials, key=lambda trial: self._distance(trial).loss)

    def fit(self) -> MixtureFit:
        """The best windows, on all of the points."""
        surrogate, u, weight, best = self._surrogate, self._u, self._weight, self.best

        def refit(y: Tensor) -> Kernels:
            cloud = Cloud(y, weight, self._axes, self._bins)
            return cloud.kernels(best.remade(cloud) if best.ranked else cloud.settled(best.windows, EM_STEPS // 2))

        def anew(y: Tensor) -> Kernels:
            cloud = Cloud(y, weight, PrincipalAxes.of(y, weight), self._bins)
            return cloud.kernels(best.remade(cloud))

        def carry(other: Surrogate) -> Kernels:
            y = other.draws(u)
            if other.times == surrogate.times:
                return refit(y)
            parts = map(anew, y.split(max(1, 16 * BLOCK // (y[0].numel() * (other.outputs + 2)))))
            return join(list(parts))

        def perturbation() -> Distance:
            shift = surrogate.evaluate(u[:, : surrogate.dim], surrogate.residual)[:, :, 0].transpose(0, 1)
            return self._goal.distance(kernels, refit(self._y + shift)).times(1.3)

        kernels = refit(self._y)
        return MixtureFit(surrogate, carry, kernels, self._distance(best), perturbation)

    @property
    def _met(self) -> bool:
        return self._distance(self.best).error <= self._goal.error

    def _most_windows(self) -> int:
        (_, points, d), times = self._y.shape, self._goal.times
        rows = min(points, self._bins) // 2 if d == 1 else points
        affordable = int(_EM_WORK * min(times**0.5, 8) / (rows * times))
        return min(self._goal.kernels, _RANKED_SIZES[-1], max(4, affordable), max(1, points // (8 * (d + 1))))

    def _ranked(self, least: int, most: int) -> Iterator[_WindowTrial]:
        for size in sorted({min(max(size, least), most) for size in _RANKED_SIZES}):
            yield self._trial(True, self._halves[0].by_rank(size), self._halves[1].by_rank(2 * size))

    def _split(self, least: int, most: int) -> Iterator[_WindowTrial]:
        finer = self._halves[1].doublings(2 * most)
        next(finer)
        for windows, other in zip(self._halves[0].doublings(most), finer, strict=True):
            if windows.size >= min(least, most):
                yield self._trial(False, windows, other)

    def _trial(self, ranked: bool, windows: Kernels, finer: Kernels) -> _WindowTrial:
        kernels = self._halves[0].kernels(windows)
        seen = self._goal.distance(kernels, self._halves[1].kernels(finer)).times(_SHARE_OF_DISTANCE)
        held_out = float(self._halves[1].log_likelihood(windows).mean()) if kernels.dim > 1 else 0.0
        return _WindowTrial(ranked, windows, seen, self._histogram.misfit(kernels), held_out)

    def _distance(self, trial: _WindowTrial) -> Distance:
        shortfall = max(other.log_likelihood for other in self._trials) - trial.log_likelihood
        seen = trial.distance.at_least(trial.misfit)
        return seen._replace(error=min(2.0, max(seen.error, _ERROR_PER_ROOT_NAT * shortfall**0.5)))

    def _follow(self, trials: Iterator[_WindowTrial]) -> None:
        """Take growing sizes, for as long as they gain."""
        start = len(self._trials)
        for trial in trials:
            self._trials.append(trial)
            losses = [self._distance(other).loss for other in self._trials[start:]]
            stalled = min(losses[-_PATIENCE:]) > min(losses) and trial.misfit < trial.distance.error
            if trial.size >= 8 and (stalled or self._met):
                break
