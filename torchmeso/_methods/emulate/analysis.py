"""From runs to mixtures: an emulator for each output time, a plan for each emulator, and the error of it all."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, pad
from torchmeso._methods.emulate.aims import Aims
from torchmeso._methods.emulate.cloud import plan_runs
from torchmeso._methods.emulate.distance import NO_GAP, Gap
from torchmeso._methods.emulate.emulators import Data, Emulator, column_scores, finalists
from torchmeso._methods.emulate.emulators.base import EXACT, Function, nearest
from torchmeso._methods.emulate.emulators.polynomial import Polynomial
from torchmeso._methods.emulate.mixture import Source, best_mixture, singular_times
from torchmeso._methods.emulate.plan import Goal
from torchmeso._methods.emulate.sequence import weights
from torchmeso._methods.emulate.surrogate import Surrogate
from torchmeso._methods.emulate.views import Scaling, input_rounding, source, views
from torchmeso.laws._base import Law

_SEARCH_COLUMNS = 48  # outputs on which the emulators' settings are chosen
_PROBE_TIMES = 6  # on which a mixture is planned
_PROBE_COLUMNS = 24
_SWITCH = 0.5  # a time leaves the emulator that suits most times only for one this much better
_USELESS = 0.4  # an emulator that misses by this share of the spread explains too little to try
_TRUSTED = 1e-7  # an emulator this exact has found the formula, and is believed beyond the runs
_NOISY = 2e-3  # in many dimensions, a miss above this is variance that the emulator lacks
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
        self.x = [view(z) for view in self.views]
        self.every = torch.arange(y.shape[1], device=y.device)
        self.rounding = min(_MOST_ROUNDING, max(EXACT, self._output_rounding(y), input_rounding(law, z, self.weight)))
        with torch.no_grad():
            self.candidates, self.choice = self._assign()

    @property
    def miss(self) -> float:
        """The cross-validated error at the worst time, as a share of the spread."""
        return float(torch.stack([c.misses for c in self.candidates]).amin(0).max())

    @cached_property
    def parts(self) -> list[Part]:
        with torch.no_grad():
            return [self._part(int(index), self.every[self.choice == index]) for index in self.choice.unique()]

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

    def _data(self, view: int, times: Tensor) -> Data:
        y = self.y if len(times) == len(self.every) else self.y[:, times]
        return Data(self.x[view], y.flatten(1), self.weight, self.rounding)

    def _candidate(self, view: int, emulator: Emulator) -> _Candidate:
        if emulator.residual.shape[-1] < self.y[0].numel():
            emulator = emulator.model.fit(self._data(view, self.every))
        misses = column_scores(emulator.residual, self.weight).view(self.y.shape[1:]).amax(-1)
        return _Candidate(view, emulator, misses.clamp(min=self.rounding))

    def _assign(self) -> tuple[list[_Candidate], Tensor]:
        """The candidates, and each time's index among them; −1 for no emulator."""
        affine = self._candidate(0, Polynomial.affine(self.x[0].shape[-1]).fit(self._data(0, self.every)))
        bent = self.every[affine.misses > self.rounding]
        if not len(bent):
            return [affine], torch.zeros_like(self.every)
        rivals = self._rivals(bent)
        misses = torch.stack([rival.misses for rival in rivals])
        favourite = misses[:, bent].clamp(max=_USELESS).log().mean(-1).argmin()
        least, best = misses.min(0)
        choice = 1 + torch.where(least < _SWITCH * misses[favourite], best, favourite)
        choice = choice.masked_fill(least > _USELESS, -1).masked_fill(affine.misses <= self.rounding, 0)
        return [affine, *rivals], choice

    def _rivals(self, bent: Tensor) -> list[_Candidate]:
        """The finalists that do best on some of the searched outputs, fitted to all."""
        d = self.y.shape[-1]
        times = _evenly(bent, max(3, min(16, _SEARCH_COLUMNS // d)))
        columns = _evenly(torch.arange(len(times) * d, device=bent.device), 2 * _SEARCH_COLUMNS)
        datasets = [self._data(view, times) for view in range(len(self.views))]
        found = finalists([data._replace(y=data.y[:, columns]) for data in datasets])
        scores = torch.stack([column_scores(emulator.residual, self.weight) for _, emulator in found])
        scores = scores.clamp(min=self.rounding)
        handicap = scores.new_tensor([1.0 if emulator.smooth else 1 / _SWITCH**0.5 for _, emulator in found])
        return [self._candidate(*found[i]) for i in (scores * handicap[:, None]).argmin(0).unique().tolist()]

    def _part(self, index: int, times: Tensor) -> Part:
        candidate = self.candidates[index]
        probes = _probes(times, candidate.misses, self.y.shape[-1])
        if index < 0:
            return self._without_emulator(times, probes)
        trial = self._source(candidate, probes)
        miss = float(candidate.misses[times].max())
        singular = singular_times((trial.parts or trial.whole)(), 10 * self.rounding)
        mixture = best_mixture(trial, self.aims.goal(self.y.shape[1:], len(times), singular, miss))

        def build() -> Kernels:
            if len(probes) == len(times) and not self._tracked:
                return mixture.plan.kernels
            return mixture.build(self._source(candidate, times))

        doubt = mixture.plan.doubt() if miss > self.rounding else NO_GAP
        part = Part(times, build, mixture.plan.coarseness, doubt, mixture.plan.lost)
        if doubt.error**2 * len(self.z) < 1:  # no estimate from the runs alone can be that good
            return part
        return min(part, self._without_emulator(times, probes, singular), key=lambda part: part.gap.merit)

    @property
    def _tracked(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.y, *self.x))

    def _without_emulator(self, times: Tensor, probes: Tensor, singular: Tensor | None = None) -> Part:
        def runs(times: Tensor) -> Surrogate:
            y = self.y[:, times, None]
            return Surrogate(lambda _: y, self.law.dim, (len(times), 1, y.shape[-1]), y.new_zeros(1))

        if singular is None:
            singular = torch.full_like(probes, self.y.shape[-1] > self.law.dim, dtype=torch.bool)
        plan = plan_runs(runs(probes), self.z, self.aims.goal(self.y.shape[1:], len(times), singular, 0.0))
        return Part(times, lambda: plan.build(runs(times)), NO_GAP, plan.coarseness)

    def _source(self, candidate: _Candidate, times: Tensor) -> Source:
        data, emulator = self._data(candidate.view, times), candidate.emulator
        if len(times) < len(self.every) or self._tracked:
            emulator = emulator.model.fit(data)
        miss, shape = float(candidate.misses[times].max()), (len(times), self.y.shape[-1])
        noise = None
        if miss > _NOISY and data.x.shape[-1] > 3 and emulator.smooth:
            residual = emulator.residual.unflatten(1, shape).clamp(-3, 3).transpose(0, 1)
            noise = residual.mT @ (self.weight[:, None] * residual)
        predict = emulator.predict if miss < max(_TRUSTED, 3 * self.rounding) else _tamed(emulator.predict, data.y)
        view, errors = self.views[candidate.view], _nearest_miss(emulator, data.x)
        return source(view, predict, shape, self.z, smooth=emulator.smooth, noise=noise, miss=errors)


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


def _tamed(predict: Function, y: Tensor) -> Function:
    """Let predictions grow only like a logarithm once they are further outside the runs' range than it is wide."""
    low, high = y.detach().aminmax(dim=0)
    middle, reach = (low + high) / 2, 1.5 * (high - low) + EXACT

    def tamed(x: Tensor) -> Tensor:
        values = predict(x)
        if ((values.detach().amax(0) <= middle + reach) & (values.detach().amin(0) >= middle - reach)).all():
            return values
        ratio = ((values - middle) / reach).abs().clamp(min=1.0)
        return middle + (values - middle) * (1 + ratio.log()) / ratio

    return tamed
