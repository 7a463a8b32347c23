"""From emulators to mixtures: a plan for each emulator, and the error of it all."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.aims import Aims
from torchmeso._emulate.cloud import plan_runs
from torchmeso._emulate.condense import Frame
from torchmeso._emulate.distance import ATOM_WIDTH, NO_GAP, Gap, resolution
from torchmeso._emulate.emulation import CLOSE, SEAMS, USELESS, Candidate, Emulation, evenly
from torchmeso._emulate.emulators import Data, Emulator
from torchmeso._emulate.emulators.base import Function, nearest
from torchmeso._emulate.histogram import Histogram
from torchmeso._emulate.mixture import Source, best_mixture, singular_times
from torchmeso._emulate.plan import Goal
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._emulate.views import Scaling, source
from torchmeso._gaussian.kernels import Kernels, pad

_PROBE_TIMES = 6  # on which a mixture is planned
_PROBE_COLUMNS = 24
_WILD = 3.0  # spreads; a larger residual is an extrapolation, not noise
_BIAS = 2.5  # L1 error for each unit of the residual's variance
_CHANCE = 3.0  # and for each standard error of its mean
_PLAINLY = 5.0  # times 1/√n: a misfit that a histogram of n runs does not show by chance
_SURE = 3e-3  # a doubt that needs no second opinion


class Part(NamedTuple):
    """The mixtures of some of the times."""

    times: Tensor
    build: Callable[[], Kernels]
    coarseness: Gap  # which more kernels would mend
    doubt: Gap  # which more runs would
    lost: float = 0.0

    @property
    def gap(self) -> Gap:
        return self.coarseness + self.doubt


class Analysis:
    """The mixtures of an emulation. Its times may be those of several `members` of a batch, one after the other."""

    def __init__(self, emulation: Emulation, aims: Aims, members: int = 1) -> None:
        self.emulation, self.aims, self._members = emulation, aims, members
        self.z, self.y, self.weight = emulation.z, emulation.y, emulation.weight

    @property
    def miss(self) -> float:
        """The cross-validated error at the worst time, as a share of the spread."""
        return float(self.emulation.misses.amin(0).max())

    @functools.cached_property
    def parts(self) -> list[Part]:
        """One for each emulator, and one for the times that none of them follows."""
        emulation = self.emulation
        group = emulation.choice.masked_fill((emulation.misses[1:] > USELESS).all(0) & (emulation.choice > 0), -1)
        with torch.no_grad():
            return [self._part(int(index), emulation.every[group == index]) for index in group.unique()]

    def kernels(self) -> Kernels:
        """The result `(T, K, ...)`, in the outputs' own units and with gradients."""
        built = [part.build() for part in self.parts]
        size = max(kernels.size for kernels in built)
        whole = built[0]
        if len(built) > 1:
            order = torch.cat([part.times for part in self.parts]).argsort()
            whole = Kernels(*(torch.cat(all_) for all_ in zip(*(pad(k, size) for k in built), strict=True))).take(order)
        return rescaled(whole, self.emulation.scaling)

    def _part(self, index: int, times: Tensor) -> Part:
        """The chosen emulator's mixtures, unless it is in doubt and the other kind or none at all does better."""
        candidates = self.emulation.candidates
        candidate = candidates[index]
        probes = self._probes(times, candidate.misses)
        if index < 0:
            return self._without_emulator(times, probes)
        part = self._emulated(candidate, times, probes)
        others = [other for other in candidates[1:] if other.emulator.smooth != candidate.emulator.smooth]
        if others and part.doubt.error > max(part.coarseness.error, _SURE):
            other = min(others, key=lambda other: float(other.misses[times].max()))
            if other.misses[times].max() < SEAMS * CLOSE * candidate.misses[times].max():
                part = min(part, self._emulated(other, times, probes), key=_merit)
        if part.doubt.error**2 * len(self.z) < 1:  # no estimate from the runs alone can be that good
            return part
        return min(part, self._without_emulator(times, probes), key=_merit)

    def _probes(self, times: Tensor, misses: Tensor) -> Tensor:
        """A few of the times, the hardest to emulate among them; and the last of each member, which are not alike."""
        count = max(2, min(_PROBE_TIMES, _PROBE_COLUMNS // self.y.shape[-1]))
        if len(times) <= count:
            return times
        member = times // (self.y.shape[1] // self._members)
        last = times[member.diff(append=member[-1:] + 1) > 0]
        return torch.cat([evenly(times, count - 1), times[misses[times].argmax()][None], last]).unique()

    def _goal(self, times: Tensor, probes: Tensor, singular: Tensor, miss: float) -> Goal:
        return self.aims.goal(self.y.shape[1:], len(times), singular, miss, resolution(self.emulation.given[:, probes]))

    def _emulated(self, candidate: Candidate, times: Tensor, probes: Tensor) -> Part:
        emulation = self.emulation
        trial = self._source(candidate, probes, *emulation.fitted(candidate, probes))
        miss = float(candidate.misses[times].max())
        singular = singular_times((trial.parts or trial.whole)(), 10 * emulation.rounding)
        mixture = best_mixture(trial, self._goal(times, probes, singular, miss))

        def build() -> Kernels:
            if len(probes) == len(times) and not emulation.tracked:
                return mixture.plan.kernels
            data, emulator = emulation.fitted(candidate, times)
            kernels = mixture.build(self._source(candidate, times, data, emulator))
            return _with_misfit_gradient(kernels, data, emulator) if emulation.tracked else kernels

        doubt = NO_GAP
        if miss > emulation.rounding:
            doubt = mixture.plan.doubt() + self._bias(candidate, probes, mixture.plan.kernels)
        return Part(times, build, mixture.plan.coarseness, doubt, mixture.plan.lost)

    def _bias(self, candidate: Candidate, times: Tensor, kernels: Kernels) -> Gap:
        """What shifting kernels does not show: values put into a jump's gap, and misses that few runs leave alike."""
        residual = candidate.emulator.residual.view(self.y.shape)[:, times].flatten(1).clamp(-_WILD, _WILD)
        variance = float((self.weight @ residual.square()).max())
        error = min(1.0, max(_BIAS * variance * candidate.emulator.smooth, _CHANCE * (variance / len(self.z)) ** 0.5))
        if max(error, variance**0.5) > _SURE:  # the last word is the runs' own, where they plainly disagree
            misfit = Histogram(self.y[:, times].transpose(0, 1), self.weight, ATOM_WIDTH).misfit(kernels)
            error = max(error, min(2.0, misfit) * (misfit**2 * len(self.z) > _PLAINLY**2))
        return Gap(error, error)

    def _without_emulator(self, times: Tensor, probes: Tensor) -> Part:
        dim, d = self.z.shape[-1], self.y.shape[-1]

        def runs(times: Tensor) -> Surrogate:
            y = self.y[:, times, None]
            return Surrogate(lambda _: y, dim, (len(times), 1, d), y.new_zeros(1))

        thinnest = Frame.of(self.y[:, probes].transpose(0, 1), self.weight).root[..., -1].norm(dim=-1)
        goal = self._goal(times, probes, (thinnest <= self.emulation.rounding) | (d > dim), 0.0)
        plan = plan_runs(runs(probes), self.z, self.weight, goal)
        return Part(times, lambda: plan.build(runs(times)), NO_GAP, plan.coarseness)

    def _source(self, candidate: Candidate, times: Tensor, data: Data, emulator: Emulator) -> Source:
        return source(
            self.emulation.views[candidate.view],
            self.emulation.predictor(candidate, times, data, emulator),
            (len(times), self.y.shape[-1]),
            self.z,
            smooth=emulator.smooth,
            miss=_nearest_miss(emulator, data.x) if emulator.smooth else _change_from_half(emulator, data),
            cost=emulator.cost,
        )


def _with_misfit_gradient(kernels: Kernels, data: Data, emulator: Emulator) -> Kernels:
    """The same kernels, whose moments also follow changes of the model that the emulator cannot take.

    A model that is affine at this value of a parameter may bend at the next. The runs estimate that share directly.
    """
    misfit = (data.y - emulator.predict(data.x)).unflatten(1, (-1, kernels.dim)).transpose(0, 1)  # (T, n, d)
    change = data.weight[:, None] * (misfit - misfit.detach())
    y = data.y.detach().unflatten(1, (-1, kernels.dim)).transpose(0, 1)
    cross = change.mT @ (y - data.weight[None] @ y)
    return Kernels(
        kernels.log_weight, kernels.mean + change.sum(1, keepdim=True), kernels.covariance + (cross + cross.mT)[:, None]
    )


def _merit(part: Part) -> float:
    return part.gap.merit


def rescaled(kernels: Kernels, scaling: Scaling) -> Kernels:
    """Kernels `(T, K, ...)` of standardised outputs, in the outputs' own units."""
    centre, scale = (part.unsqueeze(-2) for part in scaling)
    covariance = kernels.covariance * (scale[..., :, None] * scale[..., None, :])
    return Kernels(kernels.log_weight, centre + scale * kernels.mean, covariance)


def _nearest_miss(emulator: Emulator, sites: Tensor) -> Function:
    def seen(x: Tensor) -> Tensor:
        return x if emulator.frame is None else x @ emulator.frame

    return lambda x: emulator.residual[nearest(seen(x), seen(sites))]


def _change_from_half(emulator: Emulator, data: Data) -> Function:
    """For pieces, whose misses are no small shifts: how predictions change when half of the runs are left out."""
    rough = functools.cache(lambda: emulator.model.fit(data.head(len(data.x) // 2)))
    return lambda x: rough().predict(x) - emulator.predict(x)
