"""From runs to emulators: one for each output time, in the coordinates that suit it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulators import Data, Emulator, column_scores, finalists
from torchmeso._emulate.emulators.base import EXACT, Function
from torchmeso._emulate.emulators.polynomial import Polynomial
from torchmeso._emulate.views import Scaling, View, input_rounding

SEARCH_COLUMNS = 48  # outputs on which the emulators' settings are chosen
USELESS = 0.3  # an emulator that misses by this share of the spread explains too little to make a density
SEAMS = 3.0  # on the score of pieces, whose seams a density feels more than a smooth error
CLOSE = 3.0  # pieces that score within this factor of the best may give the better density
_SWITCH = 0.5  # a time leaves the emulator that suits most times only for one this much better
_TRUSTED = 1e-7  # an emulator this exact has found the formula, and is believed beyond the runs
_BULK = (0.1, 0.9)
_OUTPUT_ULPS = 8
_ARITHMETIC = 1e-13  # of a value: what a solver's or a factorisation's few hundred operations leave in float64
_MOST_ROUNDING = 1e-4


class Candidate(NamedTuple):
    view: int
    emulator: Emulator
    misses: Tensor  # (T,), the worst column's score at each time


class Emulation:
    """Emulators of the runs `y (n, T, d)` at the points `z (n, dim)`, which stand for the probabilities `weight`.

    Attributes:
        y: the runs `given`, standardised by `scaling`.
        candidates: the affine emulator, and then the others that suit some time.
        choice: `(T,)`, each time's index among them.
    """

    def __init__(self, views: list[View], z: Tensor, y: Tensor, weight: Tensor, ample: float) -> None:
        """No emulator is sought that misses by less than `ample`."""
        self.views, self.z, self.given, self.weight, self._ample = views, z, y, weight, ample
        self.scaling = Scaling.of(y, weight)
        self.y = self.scaling.apply(y)
        self.x = [view.of_normals(z) for view in views]
        self.every = torch.arange(y.shape[1], device=y.device)
        own = self._output_rounding(y)
        self.rounding = min(_MOST_ROUNDING, max(EXACT, float(own.median()), input_rounding(views[0].law, z, weight)))
        own = own.maximum(_ARITHMETIC * self.scaling.centre.abs() / self.scaling.scale)
        if (own > self.rounding).any():
            self.y = self.y - self._plain_rounding(own)
        with torch.no_grad():
            self.candidates, self.choice = self._assign()

    @property
    def misses(self) -> Tensor:
        """`(candidates, T)`: the cross-validated errors, as shares of the spread."""
        return torch.stack([candidate.misses for candidate in self.candidates])

    @property
    def tracked(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.y, *self.x))

    def fitted(self, candidate: Candidate, times: Tensor) -> tuple[Data, Emulator]:
        """The candidate for these times alone, with gradients if the runs have any."""
        data = self._data(candidate.view, times)
        refit = len(times) < len(self.every) or self.tracked
        return data, candidate.emulator.model.fit(data) if refit else candidate.emulator

    def predictor(self, candidate: Candidate, times: Tensor, data: Data, emulator: Emulator) -> Function:
        """The predictions of what `fitted` gave, safe to use beyond the runs."""
        trusted = float(candidate.misses[times].max()) < max(_TRUSTED, 3 * self.rounding)
        return emulator.predict if trusted else _tamed(emulator.predict, data)

    def _output_rounding(self, y: Tensor) -> Tensor:
        """The rounding `(T, d)` of each output, as a share of its spread. Its dtype shows in its digits."""
        y = y.detach()
        single = bool((y.float() == y).all()) and len(y[:, -1].unique()) > len(y) // 2
        size = 1 + self.scaling.centre.abs() / self.scaling.scale
        return _OUTPUT_ULPS * torch.finfo(torch.float32 if single else y.dtype).eps * size

    def _plain_rounding(self, own: Tensor) -> Tensor:
        """What a plane leaves of the outputs, where that is only their `own` rounding.

        A spread of a few units in the last place makes a staircase, which would pass for a feature of the model.
        """
        data = self._data(0, self.every).detach()
        rest = (data.y - Polynomial.affine(data.x.shape[-1]).fit(data).predict(data.x)).view(self.y.shape)
        return rest * (rest.abs() <= own).all(0)

    def _data(self, view: int, times: Tensor, columns: Tensor | slice = slice(None)) -> Data:
        y = self.y if len(times) == len(self.every) else self.y[:, times]
        zero = (-self.scaling.centre / self.scaling.scale)[times].flatten()
        return Data(self.x[view], y.flatten(1)[:, columns], self.weight, self.rounding, zero[columns])

    def _candidate(self, view: int, emulator: Emulator) -> Candidate:
        if emulator.residual.shape[-1] < self.y[0].numel():
            emulator = emulator.model.fit(self._data(view, self.every))
        misses = column_scores(emulator.residual, self.weight).view(self.y.shape[1:]).amax(-1)
        return Candidate(view, emulator, misses.clamp(min=self.rounding))

    def _assign(self) -> tuple[list[Candidate], Tensor]:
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
        others = self._finalists(bent)
        misses = torch.stack([other.misses * _seams(other.emulator) for other in others])
        favourite = misses[:, bent].clamp(max=USELESS).log().mean(-1).argmin()
        least, best = misses.min(0)
        choice = 1 + torch.where(least < _SWITCH * misses[favourite], best, favourite)
        return [affine, *others], choice.masked_fill(affine.misses <= self.rounding, 0)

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
        for smooth in (True, False):  # each kind may be asked for a second opinion
            kind = [i for i, (_, emulator) in enumerate(found) if emulator.smooth == smooth]
            kept += [
                i for i in sorted(kind, key=overall.__getitem__)[:1] if smooth or overall[i] < CLOSE * min(overall)
            ]
        return [self._candidate(*found[i]) for i in sorted(set(kept))]


def evenly(items: Tensor, count: int) -> Tensor:
    """At most `count` of the items, evenly spaced and ending on the last."""
    if len(items) <= count:
        return items
    return items[(torch.arange(1, count + 1, device=items.device) * len(items)) // count - 1]


def _seams(emulator: Emulator) -> float:
    return 1.0 if emulator.smooth else SEAMS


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
