"""From runs to emulators: one for each output time, in the coordinates that suit it."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import AMPLE, EXACT, Emulator, Function, TrainingSet, column_scores
from torchmeso._emulate.emulators.polynomial import Polynomial
from torchmeso._emulate.emulators.selection import finalists
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._emulate.sequence import unreached, weights
from torchmeso._emulate.views import Scaling, views
from torchmeso.laws._base import Law
from torchmeso.points._kmeans import nearest

SEARCH_COLUMNS = 48  # outputs on which the emulators' settings are chosen
USELESS = 0.3  # an emulator that is off by this share of the spread explains too little to make a density
SEAMS = 3.0  # by this factor, either way, the scores of pieces and of a smooth emulator can misjudge their densities
_SWITCH = 0.5  # a time leaves the emulator that suits most times only for one this much better
_BULK = (0.1, 0.9)  # quantiles, beyond which the runs' tails begin
_ARITHMETIC = 1e-13  # of a value: what a solver's or a factorisation's few hundred operations leave in float64
_MOST_ROUNDING = 1e-4  # of the spread: a coarser staircase is taken for the model's own


class Candidate(NamedTuple):
    view: int
    emulator: Emulator
    scores: Tensor  # (T,): the worst column's cross-validated error, as a share of its spread

    def worst(self, times: Tensor) -> float:
        return float(self.scores[times].max())


class Emulation:
    """Emulators of finite runs `y (n, T, d)` at the points `z (n, dim)`.

    Attributes:
        y: the runs `given`, standardised by `scaling`.
        rounding: their precision, as a share of the spread.
        candidates: the affine emulator, and then the others that suit some time.
        scores: `(candidates, T)`, theirs.
        choice: `(T,)`, each time's index among them.
        unseen: `(T,)`, the probability that the points leave bare, where no formula is known to hold.
    """

    def __init__(self, law: Law, z: Tensor, y: Tensor, weight: Tensor | None, ample: float) -> None:
        """Points that are not the sequence's need a `weight`. No emulator is sought that scores under `ample`."""
        self.z, self.given, self.weight, self._ample = z, y, weights(z) if weight is None else weight, ample
        self.views, self.scaling = views(law, z, self.weight), Scaling.of(y, self.weight)
        self.x, self.y = [view.of_normals(z) for view in self.views], self.scaling.apply(y)
        self.times = torch.arange(y.shape[1], device=y.device)
        own = self.scaling.rounding(_precision(y.detach()))
        cast = _input_rounding(self.views[0].law, z, self.weight)
        self.rounding = min(_MOST_ROUNDING, max(EXACT, float(own.median()), cast))
        own = own.maximum(_ARITHMETIC * self.scaling.offset.abs())
        if (own > self.rounding).any():
            self.y = self.y - self._staircase(own)
        with torch.no_grad():
            self.candidates, self.choice = self._assign()
        self.scores = torch.stack([candidate.scores for candidate in self.candidates])
        self.unseen = (self.scores.amin(0) > self.rounding).to(z) * (0.0 if weight is None else unreached(z))

    @property
    def tracked(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.y, *self.x))

    def surrogate(self, candidate: Candidate, times: Tensor) -> Surrogate:
        """The candidate for these times alone: safe to use beyond the runs, and with gradients if they have any."""
        data, emulator = self._data(candidate.view, times), candidate.emulator
        if len(times) < len(self.times) or self.tracked:
            emulator = emulator.model.fit(data)
        exact = candidate.worst(times) < max(AMPLE, 3 * self.rounding)  # it has found the formula
        return Surrogate(
            self.views[candidate.view],
            emulator.predict if exact else _damped(emulator.predict, data),
            len(times),
            self.y.shape[-1],
            self.z,
            emulator.smooth,
            _nearest_residual(emulator, data) if emulator.smooth else _change_from_half(emulator, data),
            emulator.cost,
        )

    def _staircase(self, own: Tensor) -> Tensor:
        """What a plane leaves of the outputs, where that is only their `own` rounding.

        A spread of a few units in the last place makes steps, which would pass for a feature of the model.
        """
        data = self._data(0, self.times).detach()
        rest = (data.y - Polynomial.affine(data.x.shape[-1]).fit(data).predict(data.x)).view(self.y.shape)
        return rest * (rest.abs() <= own).all(0)

    def _data(self, view: int, times: Tensor, columns: Tensor | slice = slice(None)) -> TrainingSet:
        y = self.y if len(times) == len(self.times) else self.y[:, times]
        zero = -self.scaling.offset[times].flatten()
        return TrainingSet(self.x[view], y.flatten(1)[:, columns], self.weight, self.rounding, zero[columns])

    def _candidate(self, view: int, emulator: Emulator) -> Candidate:
        if emulator.residual.shape[-1] < self.y[0].numel():
            emulator = emulator.model.fit(self._data(view, self.times))
        scores = column_scores(emulator.residual, self.weight).view(self.y.shape[1:]).amax(-1)
        return Candidate(view, emulator, scores.clamp(min=self.rounding))

    def _affine(self, view: int) -> Candidate:
        return self._candidate(view, Polynomial.affine(self.x[view].shape[-1]).fit(self._data(view, self.times)))

    def _assign(self) -> tuple[list[Candidate], Tensor]:
        planes = map(self._affine, sorted({0, len(self.views) - 1}))
        affine = min(planes, key=lambda candidate: int((candidate.scores > self.rounding).sum()))
        bent = affine.scores > self.rounding
        if not bent.any():
            return [affine], torch.zeros_like(self.times)
        others = self._finalists(self.times[bent])
        scores = torch.stack([other.scores * _seams(other.emulator) for other in others])
        favourite = scores[:, bent].clamp(max=USELESS).log().mean(-1).argmin()
        least, best = scores.min(0)
        return [affine, *others], bent * (1 + torch.where(least < _SWITCH * scores[favourite], best, favourite))

    def _finalists(self, bent: Tensor) -> list[Candidate]:
        """Those that do best on some of the searched outputs, fitted to all."""
        d = self.y.shape[-1]
        times = evenly(bent, max(3, min(16, SEARCH_COLUMNS // d)))
        columns = evenly(torch.arange(len(times) * d, device=bent.device), 2 * SEARCH_COLUMNS)
        found = finalists([self._data(view, times, columns) for view in range(len(self.views))], self._ample)
        scores = torch.stack([column_scores(emulator.residual, self.weight) for _, emulator in found])
        scores = scores.clamp(min=self.rounding)
        kept = (scores * scores.new_tensor([_seams(emulator) for _, emulator in found])[:, None]).argmin(0).tolist()
        overall = scores.sqrt().mean(-1).square().tolist()
        for smooth in (True, False):  # the best of each kind, in case the other kind's density is in doubt
            kind = [i for i, (_, emulator) in enumerate(found) if emulator.smooth == smooth]
            best = min(kind, key=overall.__getitem__, default=None)
            if best is not None and (smooth or overall[best] < SEAMS * min(overall)):
                kept.append(best)
        return [self._candidate(*found[i]) for i in sorted(set(kept))]


def evenly(items: Tensor, count: int) -> Tensor:
    """At most `count` of the items, evenly spaced and ending on the last."""
    if len(items) <= count:
        return items
    return items[(torch.arange(1, count + 1, device=items.device) * len(items)) // count - 1]


def _precision(y: Tensor) -> torch.dtype:
    """The dtype in which the outputs were computed, which shows in their digits."""
    single = bool((y.float() == y).all()) and len(y[:, -1].unique()) > len(y) // 2
    return torch.float32 if single else y.dtype


def _input_rounding(law: Law, z: Tensor, weight: Tensor) -> float:
    """By what share of their spread the inputs move in the user's dtype. One cast does less harm than a model."""
    theta = law.transform(z)[:, law.random]
    return float(Scaling.of(theta, weight).rounding(law.dtype or theta.dtype).max()) / 2


def _seams(emulator: Emulator) -> float:
    return 1.0 if emulator.smooth else SEAMS


def _damped(predict: Function, data: TrainingSet) -> Function:
    """Past the runs' range, and a margin in proportion to their own tails, predictions grow only like a logarithm."""
    ordered, order = data.y.detach().T.sort(-1)
    inner = torch.searchsorted(data.weight[order].cumsum(-1), ordered.new_tensor(_BULK).repeat(len(order), 1))
    ends, bulk = ordered[:, [0, -1]], ordered.gather(-1, inner.clamp(max=len(data.y) - 1))
    margin = (2 * (ends - bulk).abs() + 0.05 * ends.diff() + EXACT).T
    low, high = ends[:, 0] - margin[0], ends[:, 1] + margin[1]

    def damped(x: Tensor) -> Tensor:
        values = predict(x)
        rows, columns = ((values < low) | (values > high)).nonzero(as_tuple=True)
        wild = values[rows, columns]
        edge = wild.detach().clamp(low[columns], high[columns])
        unit = torch.where(wild > edge, margin[1, columns], -margin[0, columns])
        return values.index_put((rows, columns), edge + unit * ((wild - edge) / unit).log1p()) if len(rows) else values

    return damped


def _nearest_residual(emulator: Emulator, data: TrainingSet) -> Function:
    def seen(x: Tensor) -> Tensor:
        return x if emulator.frame is None else x @ emulator.frame

    return lambda x: emulator.residual[nearest(seen(x), seen(data.x))]


def _change_from_half(emulator: Emulator, data: TrainingSet) -> Function:
    """For pieces, whose errors are no small shifts: how predictions change when half of the runs are left out."""
    rough = functools.cache(lambda: emulator.model.fit(data.head(len(data.x) // 2)))
    return lambda x: rough().predict(x) - emulator.predict(x)
