"""From runs to mixtures: an emulator for each output time, a plan for each emulator, and the error of it all."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, pad
from torchmeso._methods.emulate.aims import Aims
from torchmeso._methods.emulate.cloud import plan_runs
from torchmeso._methods.emulate.condense import Frame
from torchmeso._methods.emulate.distance import NO_GAP, Gap
from torchmeso._methods.emulate.emulators import Data, Emulator, column_scores, finalists
from torchmeso._methods.emulate.emulators.base import EXACT, Function, nearest
from torchmeso._methods.emulate.emulators.polynomial import Polynomial
from torchmeso._methods.emulate.histogram import Histogram
from torchmeso._methods.emulate.mixture import Source, best_mixture, singular_times
from torchmeso._methods.emulate.sequence import weights
from torchmeso._methods.emulate.surrogate import Surrogate
from torchmeso._methods.emulate.views import Scaling, input_rounding, source, views
from torchmeso.laws._base import Law

_SEARCH_COLUMNS = 48  # outputs on which the emulators' settings are chosen
_PROBE_TIMES = 6  # on which a mixture is planned
_PROBE_COLUMNS = 24
_SWITCH = 0.5  # a time leaves the emulator that suits most times only for one this much better
_BANDS = (1e-6, 0.015)  # of misses: times that are barely bent, and those where no emulator at all begins to compete
_USELESS = 0.3  # an emulator that misses by this share of the spread explains too little to try
_TRUSTED = 1e-7  # an emulator this exact has found the formula, and is believed beyond the runs
_NOISY = 2e-3  # in many dimensions, a miss above this is variance that the emulator lacks
_WILD = 3.0  # spreads; a larger residual is an extrapolation, not noise
_BIAS = 2.5  # L1 error for each unit of the residual's variance
_CHANCE = 3.0  # and for each standard error of its mean
_PLAINLY = 5.0  # times 1/√n: a misfit that a histogram of n runs does not show by chance
_HANDICAP = 3.0  # on the score of pieces, whose seams a density feels more than a smooth error
_CLOSE = 3.0  # pieces that score within this factor of the best may give the better density
_SURE = 3e-3  # a doubt that needs no second opinion
_BULK = (0.1, 0.9)
_OUTPUT_ULPS = 8
_MOST_ROUNDING = 1e-4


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


class _Candidate(NamedTuple):
    view: int
    emulator: Emulator
    misses: Tensor  # (T,), the worst column's score at each time


class Analysis:
    """Everything that follows from the runs `y (n, T, d)` at the points `z (n, dim)` of the sequence."""

    def __init__(self, law: Law, z: Tensor, y: Tensor, aims: Aims) -> None:
        self.law, self.z, self.aims, self.weight = law, z, aims, weights(z)
        self.scaling = Scaling.of(y, self.weight)
        self.y = self.scaling.apply(y)
        self.views = views(law, z, self.weight)
        self.x = [view.of_normals(z) for view in self.views]
        self.every = torch.arange(y.shape[1], device=y.device)
        self.rounding = min(_MOST_ROUNDING, max(EXACT, self._output_rounding(y), input_rounding(law, z, self.weight)))
        with torch.no_grad():
            self.candidates, self.choice = self._assign()

    @property
    def miss(self) -> float:
        """The cross-validated error at the worst time, as a share of the spread."""
        return float(torch.stack([c.misses for c in self.candidates]).amin(0).max())

    @functools.cached_property
    def parts(self) -> list[Part]:
        """One for each emulator, or several if it suits some of its times much better than others."""
        misses = torch.stack([candidate.misses for candidate in self.candidates])[self.choice, self.every]
        bands = len(_BANDS) + 1
        group = bands * self.choice + torch.bucketize(misses, misses.new_tensor(_BANDS)) * (self.choice >= 0)
        with torch.no_grad():
            return [self._part(int(index) // bands, self.every[group == index]) for index in group.unique()]

    def kernels(self) -> Kernels:
        """The result `(T, K, ...)`, in the outputs' own units and with gradients."""
        built = [part.build() for part in self.parts]
        size = max(kernels.size for kernels in built)
        whole = built[0]
        if len(built) > 1:
            order = torch.cat([part.times for part in self.parts]).argsort()
            whole = Kernels(*(torch.cat(all_) for all_ in zip(*(pad(k, size) for k in built), strict=True))).take(order)
        return rescaled(whole, self.scaling)

    def _output_rounding(self, y: Tensor) -> float:
        """The rounding of a typical output, as a share of its spread. Its dtype shows in its digits."""
        y = y.detach()
        single = bool((y.float() == y).all()) and len(y[:, -1].unique()) > len(y) // 2
        size = 1 + self.scaling.centre.abs() / self.scaling.scale
        return _OUTPUT_ULPS * torch.finfo(torch.float32 if single else y.dtype).eps * float(size.median())

    def _data(self, view: int, times: Tensor, columns: Tensor | slice = slice(None)) -> Data:
        y = self.y if len(times) == len(self.every) else self.y[:, times]
        zero = (-self.scaling.centre / self.scaling.scale)[times].flatten()
        return Data(self.x[view], y.flatten(1)[:, columns], self.weight, self.rounding, zero[columns])

    def _candidate(self, view: int, emulator: Emulator) -> _Candidate:
        if emulator.residual.shape[-1] < self.y[0].numel():
            emulator = emulator.model.fit(self._data(view, self.every))
        misses = column_scores(emulator.residual, self.weight).view(self.y.shape[1:]).amax(-1)
        return _Candidate(view, emulator, misses.clamp(min=self.rounding))

    def _assign(self) -> tuple[list[_Candidate], Tensor]:
        """The candidates, and each time's index among them; −1 for no emulator."""
        affine = max(
            (
                self._candidate(view, Polynomial.affine(self.x[view].shape[-1]).fit(self._data(view, self.every)))
                for view in sorted({0, len(self.views) - 1})
            ),
            key=lambda candidate: int((candidate.misses <= self.rounding).sum()),
        )
        bent = self.every[affine.misses > self.rounding]
        if not len(bent):
            return [affine], torch.zeros_like(self.every)
        rivals = self._rivals(bent)
        misses = torch.stack([rival.misses * _handicap(rival.emulator) for rival in rivals])
        favourite = misses[:, bent].clamp(max=_USELESS).log().mean(-1).argmin()
        least, best = misses.min(0)
        choice = 1 + torch.where(least < _SWITCH * misses[favourite], best, favourite)
        useless = torch.stack([rival.misses for rival in rivals]).amin(0) > _USELESS
        choice = choice.masked_fill(useless, -1).masked_fill(affine.misses <= self.rounding, 0)
        return [affine, *rivals], choice

    def _rivals(self, bent: Tensor) -> list[_Candidate]:
        """The finalists that do best on some of the searched outputs, fitted to all."""
        d = self.y.shape[-1]
        times = _evenly(bent, max(3, min(16, _SEARCH_COLUMNS // d)))
        columns = _evenly(torch.arange(len(times) * d, device=bent.device), 2 * _SEARCH_COLUMNS)
        found = finalists([self._data(view, times, columns) for view in range(len(self.views))])
        scores = torch.stack([column_scores(emulator.residual, self.weight) for _, emulator in found])
        scores = scores.clamp(min=self.rounding)
        kept = (scores * scores.new_tensor([_handicap(emulator) for _, emulator in found])[:, None]).argmin(0).tolist()
        overall = scores.sqrt().mean(-1).square().tolist()
        for smooth in (True, False):  # each kind may be asked for a second opinion
            kind = [i for i, (_, emulator) in enumerate(found) if emulator.smooth == smooth]
            kept += [
                i for i in sorted(kind, key=overall.__getitem__)[:1] if smooth or overall[i] < _CLOSE * min(overall)
            ]
        return [self._candidate(*found[i]) for i in sorted(set(kept))]

    def _part(self, index: int, times: Tensor) -> Part:
        """The chosen emulator's mixtures, unless it is in doubt and the other kind or none at all does better."""
        candidate = self.candidates[index]
        probes = _probes(times, candidate.misses, self.y.shape[-1])
        if index < 0:
            return self._without_emulator(times, probes)
        part = self._emulated(candidate, times, probes)
        others = [other for other in self.candidates[1:] if other.emulator.smooth != candidate.emulator.smooth]
        if others and part.doubt.error > max(part.coarseness.error, _SURE):
            other = min(others, key=lambda other: float(other.misses[times].max()))
            if other.misses[times].max() < _HANDICAP * _CLOSE * candidate.misses[times].max():
                part = min(part, self._emulated(other, times, probes), key=_merit)
        if part.doubt.error**2 * len(self.z) < 1:  # no estimate from the runs alone can be that good
            return part
        return min(part, self._without_emulator(times, probes), key=_merit)

    def _emulated(self, candidate: _Candidate, times: Tensor, probes: Tensor) -> Part:
        trial = self._source(candidate, probes, *self._fitted(candidate, probes))
        miss = float(candidate.misses[times].max())
        singular = singular_times((trial.parts or trial.whole)(), 10 * self.rounding)
        mixture = best_mixture(trial, self.aims.goal(self.y.shape[1:], len(times), singular, miss))

        def build() -> Kernels:
            if len(probes) == len(times) and not self._tracked:
                return mixture.plan.kernels
            data, emulator = self._fitted(candidate, times)
            kernels = mixture.build(self._source(candidate, times, data, emulator))
            return _with_misfit_gradient(kernels, data, emulator) if self._tracked else kernels

        doubt = (
            mixture.plan.doubt() + self._bias(candidate, probes, mixture.plan.kernels)
            if miss > self.rounding
            else NO_GAP
        )
        return Part(times, build, mixture.plan.coarseness, doubt, mixture.plan.lost)

    def _bias(self, candidate: _Candidate, times: Tensor, kernels: Kernels) -> Gap:
        """What shifting kernels does not show: values put into a jump's gap, and misses that few runs leave alike."""
        residual = candidate.emulator.residual.view(self.y.shape)[:, times].flatten(1).clamp(-_WILD, _WILD)
        variance = float((self.weight @ residual.square()).max())
        error = min(1.0, max(_BIAS * variance * candidate.emulator.smooth, _CHANCE * (variance / len(self.z)) ** 0.5))
        if error > _SURE:  # the last word is the runs' own, where they plainly disagree
            misfit = Histogram(self.y[:, times].transpose(0, 1), self.weight).misfit(kernels)
            error = max(error, min(2.0, misfit) * (misfit**2 * len(self.z) > _PLAINLY**2))
        return Gap(error, error)

    def _noise(self, candidate: _Candidate, times: Tensor) -> Tensor | None:
        """The covariance `(T, d, d)` that an emulator lacks. In few dimensions it overshoots as much as it smooths."""
        if candidate.misses[times].max() < _NOISY or self.law.dim <= 3 or not candidate.emulator.smooth:
            return None
        residual = candidate.emulator.residual.view(self.y.shape)[:, times].clamp(-_WILD, _WILD).transpose(0, 1)
        return residual.mT @ (self.weight[:, None] * residual)

    @property
    def _tracked(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.y, *self.x))

    def _without_emulator(self, times: Tensor, probes: Tensor) -> Part:
        def runs(times: Tensor) -> Surrogate:
            y = self.y[:, times, None]
            return Surrogate(lambda _: y, self.law.dim, (len(times), 1, y.shape[-1]), y.new_zeros(1))

        thin = Frame.of(self.y[:, probes].transpose(0, 1), self.weight).root[..., -1].norm(dim=-1) <= self.rounding
        singular = thin | (self.y.shape[-1] > self.law.dim)
        plan = plan_runs(runs(probes), self.z, self.aims.goal(self.y.shape[1:], len(times), singular, 0.0))
        return Part(times, lambda: plan.build(runs(times)), NO_GAP, plan.coarseness)

    def _fitted(self, candidate: _Candidate, times: Tensor) -> tuple[Data, Emulator]:
        data = self._data(candidate.view, times)
        refit = len(times) < len(self.every) or self._tracked
        return data, candidate.emulator.model.fit(data) if refit else candidate.emulator

    def _source(self, candidate: _Candidate, times: Tensor, data: Data, emulator: Emulator) -> Source:
        miss, shape = float(candidate.misses[times].max()), (len(times), self.y.shape[-1])
        trusted = miss < max(_TRUSTED, 3 * self.rounding)
        predict = emulator.predict if trusted else _tamed(emulator.predict, data)
        errors = _nearest_miss(emulator, data.x) if emulator.smooth else _change_from_half(emulator, data)
        view, noise = self.views[candidate.view], self._noise(candidate, times)
        return source(
            view, predict, shape, self.z, smooth=emulator.smooth, noise=noise, miss=errors, cost=emulator.cost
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


def _handicap(emulator: Emulator) -> float:
    return 1.0 if emulator.smooth else _HANDICAP


def _merit(part: Part) -> float:
    return part.gap.merit


def rescaled(kernels: Kernels, scaling: Scaling) -> Kernels:
    """Kernels `(T, K, ...)` of standardised outputs, in the outputs' own units."""
    centre, scale = (part.unsqueeze(-2) for part in scaling)
    covariance = kernels.covariance * (scale[..., :, None] * scale[..., None, :])
    return Kernels(kernels.log_weight, centre + scale * kernels.mean, covariance)


def _evenly(items: Tensor, count: int) -> Tensor:
    """At most `count` of the items, evenly spaced and ending on the last."""
    if len(items) <= count:
        return items
    return items[(torch.arange(1, count + 1, device=items.device) * len(items)) // count - 1]


def _probes(times: Tensor, misses: Tensor, d: int) -> Tensor:
    """A few of the times: the hardest to emulate among them."""
    count = max(2, min(_PROBE_TIMES, _PROBE_COLUMNS // d))
    if len(times) <= count:
        return times
    return torch.cat([_evenly(times, count - 1), times[misses[times].argmax()][None]]).unique()


def _nearest_miss(emulator: Emulator, sites: Tensor) -> Function:
    def seen(x: Tensor) -> Tensor:
        return x if emulator.frame is None else x @ emulator.frame

    return lambda x: emulator.residual[nearest(seen(x), seen(sites))]


def _change_from_half(emulator: Emulator, data: Data) -> Function:
    """For pieces, whose misses are no small shifts: how predictions change when half of the runs are left out."""
    rough = functools.cache(lambda: emulator.model.fit(data.head(len(data.x) // 2)))
    return lambda x: rough().predict(x) - emulator.predict(x)


def _tamed(predict: Function, data: Data) -> Function:
    """Past the runs' range, and a margin in proportion to their own tails, predictions grow only like a logarithm."""
    ordered, order = data.y.detach().T.sort(-1)
    inner = torch.searchsorted(data.weight[order].cumsum(-1), ordered.new_tensor(_BULK).repeat(len(order), 1))
    ends, bulk = ordered[:, [0, -1]], ordered.gather(-1, inner.clamp(max=len(data.y) - 1))
    margin = (2 * (ends - bulk).abs() + 0.05 * ends.diff() + EXACT).T
    low, high = ends[:, 0] - margin[0], ends[:, 1] + margin[1]

    def tamed(x: Tensor) -> Tensor:
        values = predict(x)
        rows, columns = ((values < low) | (values > high)).nonzero(as_tuple=True)
        wild = values[rows, columns]
        edge = wild.detach().clamp(low[columns], high[columns])
        unit = torch.where(wild > edge, margin[1, columns], -margin[0, columns])
        return values.index_put((rows, columns), edge + unit * ((wild - edge) / unit).log1p()) if len(rows) else values

    return tamed
