"""The emulator of `pushforward`, fitted to a limit: it predicts the margins, and says how far to trust them."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmeso._emulate.emulation import SEARCH_COLUMNS
from torchmeso._emulate.emulators import Emulator, TrainingSet, families
from torchmeso._emulate.emulators.base import CLEAR_GAIN, Model
from torchmeso._emulate.emulators.polynomial import Polynomial
from torchmeso._emulate.emulators.radial import Radial, metrics_along
from torchmeso._emulate.views import View, views
from torchmeso._reliability.runs import Runs
from torchmeso.points._kmeans import nearest

_TRAINING = 800  # runs in an emulator, unless the inputs need more
_AMPLE = 1e-5  # of the margins' spread: a miss that moves no probability by a thousandth
_NEIGHBOURS = 8  # whose leave-one-out errors make the local error
_NEAR, _FAR = 0.2, 4.0  # in local spacings: the error grows with the distance from the runs between these
_FLOOR = 0.02  # the least weight of a direction in a distance
_GROWTH = 1.5  # of the runs, or of the loss, after which the families are searched again
_SLOPE_STEP = 1e-4
_METRIC_STEPS = 3  # in a round; the next goes on from there


def room(dim: int) -> int:
    """The most runs in an emulator."""
    return max(_TRAINING, min(8 * dim, 1500), dim + 500)


class Warp(NamedTuple):
    """A rising map that keeps zero, and its inverse."""

    apply: Callable[[Tensor], Tensor]
    undo: Callable[[Tensor], Tensor]


class EmulatorChoice(NamedTuple):
    """What a search has chosen, and after how many runs."""

    view: View
    model: Model
    warp: int
    runs: int
    loss: float


class Margins:
    """Emulates the columns `(n, S, k)` of runs at `z (n, dim)`. All predictions are in warped units.

    The `choice` of an earlier fit is kept while it is recent and does about as well as it did.
    """

    choice: EmulatorChoice
    _emulator: Emulator
    _x: Tensor  # the runs, in the choice's view

    def __init__(self, runs: Runs, z: Tensor, columns: Tensor, choice: EmulatorChoice | None = None) -> None:
        order = runs.choice(len(z), len(z))  # any leading part is then a fair sample
        self.runs, self.columns = runs, columns[order]
        with torch.inference_mode(False), torch.no_grad():  # the normals need autograd, whatever the caller's mode
            self.z, self._table = z[order].clone(), self.columns.flatten(1).clone()
            self._least, self._lowest = self._table.min(-1)
            self._scale = float(self._least.abs().median()) or 1.0
            self._weight = 1 / (1 + (self._least / self._scale).square())
            self._warps = list(_warps(self._table, self._scale))
            if choice is None or not self._fit(choice) or (runs.used > _GROWTH * choice.runs and choice.loss > _AMPLE):
                self._fit(self._search(choice))
            for _ in range(_METRIC_STEPS):
                if not self._stretch():
                    break

    def _stretch(self) -> bool:
        """Let a spline measure distance along the normals near the limit, if it then does better there."""
        choice, emulator = self.choice, self._emulator
        if not isinstance(choice.model, Radial) or self.runs.dim == 1:
            return False
        near = self._least.abs().argsort()[: 2 * len(self.z) // 3]
        least = CLEAR_GAIN * self._loss(emulator.residual, choice.warp, self._lowest)
        for metric in metrics_along(normalize(self._slopes(self._x[near]), dim=-1), [0.5], _FLOOR**2):
            self._fit(choice._replace(model=replace(choice.model, metric=metric)))
            if (loss := self._loss(self._emulator.residual, choice.warp, self._lowest)) < least:
                self.choice = self.choice._replace(loss=loss)
                return True
        self.choice, self._emulator = choice, emulator
        return False

    def _data(self, view: View, warp: int, columns: Tensor | slice = slice(None)) -> TrainingSet:
        return TrainingSet(
            view.of_normals(self.z).clone(), self._warps[warp].apply(self._table[:, columns]), self._weight
        )

    def _fit(self, choice: EmulatorChoice) -> bool:
        data = self._data(choice.view, choice.warp)
        self.choice, self.warp, self._emulator = choice, self._warps[choice.warp].apply, choice.model.fit(data)
        self._x = data.x
        return self._loss(self._emulator.residual, choice.warp, self._lowest) <= _GROWTH**2 * max(choice.loss, _AMPLE)

    def _loss(self, residual: Tensor, warp: int, place: Tensor) -> float:
        """The typical error in each run's lowest column, at `place`, on one scale that is finest near the limit."""
        apply, undo = self._warps[warp]
        guess = undo(apply(self._least) - residual.gather(-1, place[:, None])[:, 0])
        miss = (guess / self._scale).asinh() - (self._least / self._scale).asinh()
        return float(miss.abs().nan_to_num(10.0, 10.0).sqrt().mean().square())

    def _search(self, before: EmulatorChoice | None) -> EmulatorChoice:
        """A warp by the cheapest fits, and then the family that does best near the limit."""
        law, used = self.runs.law, self._lowest.unique()
        place = torch.searchsorted(used, self._lowest)
        seen = views(law, self.z, self._weight / self._weight.sum()) if law.independent else []
        seen = [View(law, None), *(view._replace(borrowed=True) for view in seen if view.own is not None)]
        tries: list[tuple[View, Model]] = [(view, Polynomial.affine(law.dim)) for view in seen]
        tries += [(seen[0], Radial.round(self.z)), *([(before.view, before.model)] if before else [])]
        every = torch.cat([warp.apply(self._table[:, used]) for warp in self._warps], -1)
        choices = []
        for view, model in tries:
            residuals = model.fit(self._data(view, 0)._replace(y=every)).residual.split(len(used), -1)
            losses = [self._loss(residual, warp, place) for warp, residual in enumerate(residuals)]
            choices.append(EmulatorChoice(view, model, losses.index(min(losses)), self.runs.used, min(losses)))
        best = min(choices, key=lambda choice: choice.loss)
        if best.loss > _AMPLE:
            common = self._lowest.bincount().argsort(descending=True, stable=True)[: min(len(used), SEARCH_COLUMNS)]
            data = [self._data(view, best.warp, common) for view in seen]
            # Subset simulation needs a slope, which pieces lack where a limit only says pass or fail.
            for index, emulator in families(data, _AMPLE, pieces=False):
                full = emulator if len(used) == 1 else emulator.model.fit(self._data(seen[index], best.warp, used))
                loss = self._loss(full.residual, best.warp, place)
                choices.append(EmulatorChoice(seen[index], emulator.model, best.warp, self.runs.used, loss))
        return min(choices, key=lambda choice: choice.loss)

    def _of(self, table: Tensor) -> Tensor:
        return self.runs.margins(table.unflatten(1, self.columns.shape[1:]))

    def __call__(self, z: Tensor) -> Tensor:
        """The margins `(m, T)` at `z`."""
        return self._of(self._emulator.predict(self.choice.view.of_normals(z)))

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The margins `(m, T)` at `z`, and their standard errors."""
        x = self.choice.view.of_normals(z)
        (sites, error, spacing), place = self._local, self._place(x)
        run = nearest(place, sites)
        away = ((place - sites[run]).norm(dim=-1) / spacing[run]).clamp(_NEAR, _FAR)
        return self._of(self._emulator.predict(x)), error[run] * away[:, None]

    def _place(self, x: Tensor) -> Tensor:
        """Coordinates in which near points have like errors."""
        frame = self._emulator.frame
        return x if frame is None else torch.cat([x @ (frame / frame.norm(dim=0).max()), _FLOOR * x], -1)

    @functools.cached_property
    def _local(self) -> tuple[Tensor, Tensor, Tensor]:
        """The runs' places; around each, the leave-one-out error of the margins `(n, T)`, and the runs' spacing."""
        sites, values = self._place(self._x), self.warp(self._table)
        margins = self._of(values)
        miss = (self._of(values - self._emulator.residual) - margins).abs().nan_to_num(1.0, 1.0)
        gaps, near = torch.cdist(sites, sites).topk(min(_NEIGHBOURS, len(sites)), largest=False)
        eps = torch.finfo(values.dtype).eps
        error = miss[near].mean(1) / 0.8  # the mean absolute value of a normal is 0.8 deviations
        return sites, error + eps * margins.abs().max().clamp(min=1.0), gaps[:, 1][near].mean(1) + eps

    @property
    def width(self) -> int:
        """The numbers that `differentiable` keeps for each point."""
        return len(self.z) + 4 * self._table.shape[-1]

    def differentiable(self, z: Tensor) -> Tensor:
        """The margins at `z`, with gradients for whatever the runs' values depend on.

        The limit may change in ways that its formula has no terms for, so a spline takes what that leaves.
        """
        values, x = self.warp(self.columns.flatten(1)), self.choice.view.of_normals(z)
        emulator = self.choice.model.fit(TrainingSet(self._x, values, self._weight))
        rest = values - emulator.predict(self._x)
        spline = Radial.round(self.z).fit(TrainingSet(self.z, rest - rest.detach(), self._weight))
        return self._of(emulator.predict(x) + spline.predict(z))

    def _slopes(self, x: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(self._emulator.predict(x).amin(-1).sum(), x)[0].nan_to_num(0.0, 0.0, 0.0)

    def normals(self, z: Tensor) -> Tensor:
        """The unit gradient `(m, dim)` of the lowest column at each of the points."""
        view = self.choice.view
        slope = self._slopes(view.of_normals(z))
        if view.own is not None:  # each coordinate is a function of its own z
            slope = slope * (view.of_normals(z + _SLOPE_STEP) - view.of_normals(z - _SLOPE_STEP))
        return normalize(slope, dim=-1)


def _warps(table: Tensor, scale: float) -> Iterator[Warp]:
    """For limits that grow fast on both sides, or level off on one."""
    plain = Warp(lambda y: y, lambda y: y)
    yield plain
    yield Warp(lambda y: (y / scale).asinh(), lambda y: scale * y.sinh())
    # With a capacity c and a positive demand, c - demand never passes c: then log(c / demand) is the natural scale.
    low, high = float(table.min()), float(table.max())
    for bound, suits in ((high, high > 0), (low, low < 0 < high)):
        yield from (_logarithm(margin * bound) if suits else plain for margin in (1.02, 1.5))


def _logarithm(bound: float) -> Warp:
    # The clamp is for runs to come, which may pass the bound.
    return Warp(lambda y: -bound * (-y / bound).clamp(min=-1 + 1e-6).log1p(), lambda y: -bound * (-y / bound).expm1())
