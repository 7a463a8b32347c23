"""Many inputs, of which a few combinations bend: y = B x + g(Aᵀ x), with A found from the runs.

A polynomial stands in for g while Gauss-Newton steps turn A (variable projection). Any emulator can then serve as g.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Emulator, Function, Model, TrainingSet, jacobian
from torchmeso._emulate.emulators.polynomial import basis, terms_of_degree
from torchmeso._emulate.emulators.regression import regress

_SEARCH_DEGREE = {1: 7, 2: 5, 3: 4, 4: 3, 5: 3}  # by the number of directions
_MOST_COLUMNS = 4  # principal components of the outputs that steer the search
_WORTHWHILE = 0.7  # one more direction must leave no more than this share of the squared misfit
_STEPS = 15  # at most: of Gauss-Newton, and of conjugate gradients within each
_SETTLED = 0.98  # a step that leaves more than this share of the squared misfit is the last


@dataclass(frozen=True, eq=False)
class Ridge:
    """An emulator of a few orthonormal combinations of the inputs, plus a linear function of the rest."""

    directions: Tensor  # (q, r)
    inner: Model
    optimism: float = 1.0

    def fit(self, data: TrainingSet) -> Emulator:
        slope, bent = split(self.directions, data)
        inner = self.inner.fit(bent)
        runs, (inputs, rank) = len(data.x), self.directions.shape
        factor = self.optimism * runs / max(runs - inputs + rank, 1)  # B was fitted to every run

        def predict(x: Tensor) -> Tensor:
            return inner.predict(x @ self.directions) + x @ slope

        return Emulator(self, predict, factor * inner.residual, inner.cost + inputs, inner.smooth, self.directions)


def split(directions: Tensor, data: TrainingSet) -> tuple[Tensor, TrainingSet]:
    """The slope `(q, m)` across the directions, and what is left as a function of the position along them."""
    rank = directions.shape[-1]
    across = torch.linalg.qr(directions, mode="complete").Q[:, rank:]
    along = data._replace(x=data.x @ directions)
    curve = torch.cat([torch.ones_like(along.x[:, :1]), along.x, _curves(along)(along.x)], -1)
    slope = across @ regress(torch.cat([data.x @ across, curve], -1), data)[0][: across.shape[-1]]
    return slope, along._replace(y=data.y - data.x @ slope)


def _curves(along: TrainingSet) -> Function:
    """Curved polynomials of the position along the directions, with about five runs or more to each."""
    runs, rank = along.x.shape
    most = max(2, int((runs / 5) ** (1 / rank)))
    return basis(along, terms_of_degree(rank, range(2, min(_SEARCH_DEGREE[rank], most) + 1)))


class _RidgeFit(NamedTuple):
    directions: Tensor  # (q, r)
    q: Tensor  # (n, P): the curved terms, orthonormal and orthogonal to the linear ones
    curve: Function  # the fitted g
    misfit: Tensor  # (n, m)
    loss: float


class _VariableProjection:
    """The runs with their linear part taken out."""

    def __init__(self, data: TrainingSet) -> None:
        self.data, self.scale = data, data.row_scale
        self.linear = torch.linalg.qr(self.scale * torch.cat([torch.ones_like(data.x[:, :1]), data.x], -1)).Q
        left, values, right = torch.linalg.svd(self.bend(self.scale * data.y), full_matrices=False)
        self.target = (left * values)[:, :_MOST_COLUMNS]
        slopes = data.x.T @ (self.scale.square() * data.y @ right[:_MOST_COLUMNS].T - self.scale * self.target)
        self.slopes = torch.linalg.svd(slopes, full_matrices=False).U[:, :2]

    def bend(self, columns: Tensor) -> Tensor:
        return columns - self.linear @ (self.linear.T @ columns)

    def trial(self, directions: Tensor) -> _RidgeFit:
        directions = torch.linalg.qr(directions).Q
        along = self.data._replace(x=self.data.x @ directions)
        values = _curves(along)
        q, r = torch.linalg.qr(self.bend(self.scale * values(along.x)))
        part = q.T @ self.target
        coefficients, misfit = torch.linalg.solve_triangular(r, part, upper=True), self.target - q @ part
        return _RidgeFit(directions, q, lambda u: values(u) @ coefficients, misfit, float(misfit.square().sum()))

    def widen(self, directions: Tensor, misfit: Tensor) -> _RidgeFit:
        """Add the best of a few guesses: the misfit's principal Hessian directions, and the slopes of the outputs."""
        x = self.data.x
        hessians = torch.stack([x.T @ (self.scale * column[:, None] * x) for column in misfit.T])
        hessians = hessians - directions @ (directions.T @ hessians)
        guesses = torch.cat([torch.linalg.eigh((hessians @ hessians.mT).sum(0)).eigenvectors[:, -2:], self.slopes], -1)
        trials = [self.trial(torch.cat([directions, guess[:, None]], -1)) for guess in guesses.T]
        return min(trials, key=lambda trial: trial.loss)

    def descend(self, trial: _RidgeFit) -> _RidgeFit:
        for _ in range(_STEPS):
            step = self._step(trial)
            if not step.isfinite().all():
                break
            tries = (self.trial(trial.directions + length * step) for length in (1.0, 0.3))
            previous, trial = trial, next((tried for tried in tries if tried.loss < trial.loss), trial)
            if trial.loss > _SETTLED * previous.loss or self.solved(trial):
                break
        return trial

    def solved(self, trial: _RidgeFit) -> bool:
        return trial.loss < len(self.target) * self.data.floor**2

    def _step(self, trial: _RidgeFit) -> Tensor:
        """The Gauss-Newton step `(q, r)`, by conjugate gradients so that no matrix of size q·r is formed."""
        x, directions = self.data.x, trial.directions
        slopes = self.scale[..., None] * jacobian(trial.curve, x @ directions)  # (n, r, m)
        x = x - x @ directions @ directions.T
        # With x independent of the slopes the normal matrix would be this one, repeated for each input.
        inverse = torch.linalg.pinv(torch.einsum("nim,njm->ij", slopes, slopes), hermitian=True)

        def back(misfit: Tensor) -> Tensor:
            return x.T @ (slopes * misfit[:, None]).sum(-1)

        def normal(step: Tensor) -> Tensor:
            change = self.bend(((x @ step)[..., None] * slopes).sum(1))
            return back(change - trial.q @ (trial.q.T @ change))

        step, rest = torch.zeros_like(directions), back(trial.misfit)
        heading = rest @ inverse
        size = (rest * heading).sum()
        for _ in range(min(_STEPS, (len(directions) - directions.shape[-1]) * directions.shape[-1])):
            image = normal(heading)
            length = size / (heading * image).sum()
            step, rest = step + length * heading, rest - length * image
            previous, size = size, (rest * (rest @ inverse)).sum()
            heading = rest @ inverse + size / previous * heading
        return step


def search_directions(data: TrainingSet) -> Tensor | None:
    """The few directions `(q, r)` along which the runs bend; None if no such set explains much of the bending."""
    runs, inputs = data.x.shape
    problem = _VariableProjection(data)
    directions, misfit = data.x.new_zeros(inputs, 0), problem.target
    best, least = None, float(misfit.square().sum())
    for rank in range(1, min(len(_SEARCH_DEGREE), inputs - 1) + 1):
        free = runs - inputs * (rank + 1)
        if 3 * free < runs or free < 10 * rank:
            break
        trial = problem.descend(problem.widen(directions, misfit))
        directions, misfit, loss = trial.directions, trial.misfit, trial.loss * ((runs - inputs) / free) ** 2
        if loss < _WORTHWHILE * least:
            best, least = trial, loss
        elif rank > (best.directions.shape[-1] if best else 1):
            break
        if problem.solved(trial):
            break
    return best and best.directions
