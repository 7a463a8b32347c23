"""From emulators to the mixtures of all times, and their error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.aims import Aims
from torchmeso._emulate.emulation import SEAMS, USELESS, Candidate, Emulation, evenly
from torchmeso._emulate.mixtures.base import Goal
from torchmeso._emulate.mixtures.cloud import fit_runs
from torchmeso._emulate.mixtures.distance import ATOM_WIDTH, Distance, resolution
from torchmeso._emulate.mixtures.histogram import Histogram
from torchmeso._emulate.mixtures.selection import best_mixture
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._emulate.mixtures.windows import PrincipalAxes
from torchmeso._emulate.views import View
from torchmeso._gaussian.kernels import Kernels, join
from torchmeso._methods.base import Outcome
from torchmeso._report import Report

_JUDGED_TIMES = 6  # on which a mixture is chosen
_JUDGED_COLUMNS = 24  # or fewer times, if they hold more outputs than this
_WILD = 3.0  # spreads; a larger residual is an extrapolation, not noise
_BIAS = 2.5  # L1 error for each unit of the residual's variance
_CHANCE = 3.0  # and for each standard error of its mean
_SIGNIFICANT = 5.0  # times 1/√n: a misfit that a histogram of n runs does not show by chance
_SURE = 3e-3  # an emulator's error that needs no further check


class TimeGroup(NamedTuple):
    """The mixtures of the times that share an emulator, or have none."""

    times: Tensor
    build: Callable[[], Kernels]
    from_kernels: Distance  # the error that more kernels would mend
    from_runs: Distance  # and that more runs would
    lost: float = 0.0

    @property
    def distance(self) -> Distance:
        return self.from_kernels + self.from_runs


class DensityEstimate:
    """The mixtures of an emulation. Its times may be those of several `members` of a batch, one after the other."""

    def __init__(self, emulation: Emulation, aims: Aims, members: int) -> None:
        self.emulation, self._aims, self._members = emulation, aims, members
        self._z, self._y, self._weight = emulation.z, emulation.y, emulation.weight

    @functools.cached_property
    def groups(self) -> list[TimeGroup]:
        emulation = self.emulation
        group = emulation.choice.masked_fill((emulation.scores[1:] > USELESS).all(0) & (emulation.choice > 0), -1)
        with torch.no_grad():
            return [self._group(int(index), emulation.times[group == index]) for index in group.unique()]

    def outcome(self) -> Outcome:
        """The result `(T, K, ...)`, in the outputs' own units and with gradients."""
        groups, emulation = self.groups, self.emulation
        kernels = emulation.scaling.restore(in_order([g.times for g in groups], [g.build() for g in groups]))
        error = min(2.0, math.hypot(max(group.distance.error for group in groups), float(emulation.unseen.max())))
        lost = max(group.lost for group in groups)
        return Outcome(kernels, Report(self._members * len(self._z), kernels.size, error, lost, self._aims.met(error)))

    def _group(self, index: int, times: Tensor) -> TimeGroup:
        """The chosen emulator's mixtures, unless it is in doubt and the other kind or none at all does better."""
        candidates = self.emulation.candidates
        candidate = candidates[index]
        judged = self._judged(times, candidate.scores)
        if index < 0:
            return self._without_emulator(times, judged)
        group = self._emulated(candidate, times, judged)
        others = [other for other in candidates[1:] if other.emulator.smooth != candidate.emulator.smooth]
        if others and group.from_runs.error > max(group.from_kernels.error, _SURE):
            other = min(others, key=lambda other: other.worst(times))
            if other.worst(times) < SEAMS**2 * candidate.worst(times):
                group = _better(group, self._emulated(other, times, judged))
        if group.from_runs.error**2 * len(self._z) < 1:  # no estimate from the runs alone can be that good
            return group
        return _better(group, self._without_emulator(times, judged))

    def _judged(self, times: Tensor, scores: Tensor) -> Tensor:
        """A few of the times, the hardest to emulate among them; and the last of each member, which are not alike."""
        count = max(2, min(_JUDGED_TIMES, _JUDGED_COLUMNS // self._y.shape[-1]))
        if len(times) <= count:
            return times
        member = times // (self._y.shape[1] // self._members)
        last = times[member.diff(append=member[-1:] + 1) > 0]
        return torch.cat([evenly(times, count - 1), times[scores[times].argmax()][None], last]).unique()

    def _goal(self, times: Tensor, judged: Tensor, singular: Tensor, score: float) -> Goal:
        width = resolution(self.emulation.given[:, judged])
        return self._aims.goal(self._y.shape[1:], len(times), singular, score, width)

    def _emulated(self, candidate: Candidate, times: Tensor, judged: Tensor) -> TimeGroup:
        emulation, score = self.emulation, candidate.worst(times)
        trial = emulation.surrogate(candidate, judged)
        fit = best_mixture(trial, self._goal(times, judged, trial.split.singular(10 * emulation.rounding), score))

        def build() -> Kernels:
            if len(judged) == len(times) and not emulation.tracked:
                return fit.kernels
            surrogate = emulation.surrogate(candidate, times)
            if not emulation.tracked:
                return fit.build(surrogate)
            y = self._y[:, times]
            misfit = y - surrogate.predict(emulation.x[candidate.view]).view_as(y)
            return _with_misfit_gradient(fit.build(surrogate), y, misfit, self._weight)

        from_runs = Distance.of(0.0)
        if score > emulation.rounding:
            from_runs = fit.perturbation() + self._bias(candidate, judged, fit.kernels)
        return TimeGroup(times, build, fit.distance, from_runs, fit.lost)

    def _bias(self, candidate: Candidate, times: Tensor, kernels: Kernels) -> Distance:
        """What shifting kernels does not show: values put into a jump's gap, and errors that few runs leave alike."""
        residual = candidate.emulator.residual.view(self._y.shape)[:, times].flatten(1).clamp(-_WILD, _WILD)
        variance, runs = float((self._weight @ residual.square()).max()), len(self._z)
        error = min(1.0, max(_BIAS * variance * candidate.emulator.smooth, _CHANCE * (variance / runs) ** 0.5))
        if max(error, variance**0.5) > _SURE:  # the last word is the runs' own, where they plainly disagree
            misfit = Histogram(self._y[:, times].transpose(0, 1), self._weight, ATOM_WIDTH).misfit(kernels)
            error = max(error, min(2.0, misfit) * (misfit**2 * runs > _SIGNIFICANT**2))
        return Distance.of(error)

    def _without_emulator(self, times: Tensor, judged: Tensor) -> TimeGroup:
        view, d = View(self.emulation.views[0].law, None), self._y.shape[-1]

        def runs(times: Tensor) -> Surrogate:
            return Surrogate(view, lambda _: self._y[:, times], len(times), d, self._z)

        thinnest = PrincipalAxes.of(self._y[:, judged].transpose(0, 1), self._weight).root[..., -1].norm(dim=-1)
        goal = self._goal(times, judged, (thinnest <= self.emulation.rounding) | (d > self._z.shape[-1]), 0.0)
        fit = fit_runs(runs(judged), self._z, self._weight, goal)
        return TimeGroup(times, lambda: fit.build(runs(times)), Distance.of(0.0), fit.distance)


def in_order(places: Sequence[Tensor], mixtures: Sequence[Kernels]) -> Kernels:
    """One padded batch from several, whose elements are to stand at `places`."""
    if len(mixtures) == 1:
        return mixtures[0]
    whole = join(mixtures)
    return whole.take(torch.cat(list(places)).argsort().to(whole.mean.device))


def _better(first: TimeGroup, second: TimeGroup) -> TimeGroup:
    return min(first, second, key=lambda group: group.distance.loss)


def _with_misfit_gradient(kernels: Kernels, y: Tensor, misfit: Tensor, weight: Tensor) -> Kernels:
    """The same kernels, whose moments also follow changes in what the emulator leaves of the runs `y (n, T, d)`.

    A model that is affine at this value of a parameter may bend at the next. The runs estimate that share directly.
    """
    change, y = weight[:, None] * (misfit - misfit.detach()).transpose(0, 1), y.detach().transpose(0, 1)
    cross = change.mT @ (y - weight[None] @ y)
    mean, covariance = kernels.mean + change.sum(1, keepdim=True), kernels.covariance + (cross + cross.mT)[:, None]
    return Kernels(kernels.log_weight, mean, covariance)
