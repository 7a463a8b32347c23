"""The exact filter of linear Gaussian models, for a whole batch at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.conditioning import Conditional
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear.covariance import CANCELLED, Correction, SplitCovariance, at_once, kept_digits, one_by_one
from torchmeso._transport.step.observation import hidden_density, hide


class Affine(NamedTuple):
    """x ↦ N(matrix x + offset, noise), with leading axes of times and of systems."""

    matrix: Tensor  # (T, B, k, d)
    offset: Tensor  # (T, B, k)
    noise: Tensor  # (T, B, k, k)

    def for_kernels(self) -> "Affine":
        """As `(T, B, 1, ...)`."""
        return Affine(*(part.unsqueeze(2) for part in self))


class LinearModel(NamedTuple):
    start: Kernels
    system: Affine  # as read: a Map's step, or a drift and its noise per unit of time
    transition: Affine  # over each gap that is not empty
    observation: Affine


class KalmanPass(NamedTuple):
    """Axes: batch, time, and the kernels of the initial mixture."""

    increments: Tensor  # (B, T): log p(y[i] | y[:i])
    predicted: Kernels
    filtered: Kernels
    covariance: SplitCovariance  # of the filter, with time first
    fixed: Tensor  # (B, K): whether something was seen exactly that had no variance left
    agrees: Tensor  # (B, K): and whether it always had the value that it was fixed at


class _KalmanStep(NamedTuple):
    """At one time, or stacked over all. Vectors are columns."""

    predicted: Tensor
    filtered: Tensor
    residual: Tensor
    prior: SplitCovariance
    correction: Correction


def kalman(model: LinearModel, y: Tensor, start: SplitCovariance | None = None) -> KalmanPass:
    """Filter the series `(B, T, m)`, each with its own model, or all with a single one."""
    transition, observation = model.transition.for_kernels(), model.observation.for_kernels()
    y = y.transpose(0, 1).unsqueeze(-2)  # (T, B, 1, m)
    seen = ~y.isnan()
    centred = torch.where(seen, y - observation.offset, 0.0).unsqueeze(-1)
    if anywhere(~seen):
        observation = Affine(observation.matrix * seen.unsqueeze(-1), observation.offset, hide(observation.noise, seen))
    start = start or SplitCovariance.of(model.start.covariance)
    steps, fixed = _accurate_steps(model.start.mean, start, transition, observation, centred)
    whitener, covariance = steps.correction.whitener, steps.correction.posterior
    terms = Conditional(whitener, whitener, whitener).log_density(steps.residual.squeeze(-1)) - hidden_density(seen, y)
    weights, increments = _reweighted(model.start.log_weight, terms)
    size = whitener.abs() @ (centred.abs() + observation.offset.abs().unsqueeze(-1))
    differs = fixed & ((whitener @ steps.residual).abs() > CANCELLED * size)
    fixed, differs = (part.expand_as(steps.residual).any((0, 3, 4)) for part in (fixed, differs))
    predicted = as_kernels(weights, steps.predicted, steps.prior)
    filtered = as_kernels(weights, steps.filtered, covariance)
    return KalmanPass(increments.mT, predicted, filtered, covariance, fixed, ~differs)


def as_kernels(log_weight: Tensor, column: Tensor, covariance: SplitCovariance) -> Kernels:
    """With the batch first, where the arguments have time first."""
    parts = log_weight, column.squeeze(-1), covariance.whole.expand(*log_weight.shape, -1, -1)
    return Kernels(*(part.transpose(0, 1) for part in parts))


def _reweighted(log_weight: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """From each kernel's log-evidence `(T, B, K)`: its weight at each time, and the mixture's log-evidence."""
    weights = log_weight + terms.cumsum(0)
    totals = weights.logsumexp(-1)
    increments = terms[..., 0] if terms.shape[-1] == 1 else totals.diff(dim=0, prepend=torch.zeros_like(totals[:1]))
    return weights - totals.unsqueeze(-1), increments


def _accurate_steps(
    mean: Tensor, start: SplitCovariance, transition: Affine, observation: Affine, centred: Tensor
) -> tuple[_KalmanStep, Tensor]:
    """By the fast correction, unless that loses digits. Also which components were seen with no variance left."""
    # Series that share their model and their missing values share their covariances too.
    distinct = max(len(start.rest), observation.noise.shape[1], observation.matrix.shape[1], transition.noise.shape[1])
    mean = mean.expand(centred.shape[1], -1, -1).unsqueeze(-1)
    start = start.each(lambda part: part.expand(distinct, -1, -1, -1))
    moves = transition._replace(offset=transition.offset.unsqueeze(-1))
    series = (*moves, observation.matrix, observation.noise, centred)
    if start.rounding is None:
        steps = _recursion(mean, start, series, at_once)
        if not _cancels(steps.prior, steps.correction, observation):
            return steps, torch.zeros_like(steps.correction.variance, dtype=torch.bool)
        start = start.with_rounding()
    steps = _recursion(mean, start, series, one_by_one)
    return steps, steps.correction.variance == 0


def _recursion(
    mean: Tensor,
    covariance: SplitCovariance,
    series: Sequence[Tensor],
    correct: Callable[[SplitCovariance, Tensor, Tensor], Correction],
) -> _KalmanStep:
    plain = mean.shape[:2] == (1, 1)  # products of plain matrices take half the time
    if plain:
        mean, covariance, series = mean[0, 0], covariance.at((0, 0)), [part[:, 0, 0] for part in series]
    *moves, matrices, noises, values = (part.unbind() for part in series)
    skipped, steps = [None] * (len(values) - len(moves[0])), []  # no move leads to a first time that is the start's
    for move, matrix, noise, value in zip([*skipped, *zip(*moves, strict=True)], matrices, noises, values, strict=True):
        if move is not None:
            mean, covariance = move[0] @ mean + move[1], covariance.mapped(move[0], move[2])
        correction, residual = correct(covariance, matrix, noise), value - matrix @ mean
        steps.append(_KalmanStep(mean, mean + correction.gain @ residual, residual, covariance, correction))
        mean, covariance = steps[-1].filtered, correction.posterior
    return _stacked(steps, plain)


def _stacked(items: Sequence[Any], plain: bool) -> Any:
    """Named tuples of tensors as one, with a new first axis; and if they are `plain`, with two more of size one."""
    if isinstance(items[0], tuple):
        return type(items[0])(*(_stacked(column, plain) for column in zip(*items, strict=True)))
    if items[0] is None:
        return None
    return torch.stack(tuple(items))[:, None, None] if plain else torch.stack(tuple(items))


@torch.no_grad()
def _cancels(prior: SplitCovariance, correction: Correction, observation: Affine) -> bool:
    """Also where an exact observation finds far less variance than an earlier one, which may all be rounding."""
    noisy = diagonal(factor(observation.noise)).unsqueeze(-1) > 0
    real = noisy | (correction.variance > CANCELLED * correction.variance.cummax(0).values)
    sound = real & kept_digits(prior, correction, observation.matrix)
    return anywhere(~sound) or anywhere(diagonal(correction.posterior.rest) < 0)
