"""The exact filter and smoother of linear Gaussian models, for a whole batch at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.conditioning import Conditional, conditional
from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.observation import hidden_density, hide

_RIDGE = 1e-12  # of a predicted variance: lets the smoother condition on a direction without noise


class Affine(NamedTuple):
    """x ↦ N(matrix x + offset, noise), with leading axes of times and of systems."""

    matrix: Tensor  # (T, B, k, d)
    offset: Tensor  # (T, B, k)
    noise: Tensor  # (T, B, k, k)


class LinearModel(NamedTuple):
    start: Kernels
    system: Affine  # as read: a Map's step, or a drift and its noise per unit of time
    transition: Affine  # over each gap that is not empty
    observation: Affine


class KalmanPass(NamedTuple):
    """Axes: batch, time, and the kernels of the initial mixture."""

    increments: Tensor  # (B, T)
    predicted: Kernels
    filtered: Kernels


def kalman(model: LinearModel, y: Tensor) -> KalmanPass:
    """Filter the series `(B, T, m)`, each with its own model, or all with a single one."""
    log_weight, mean, covariance = model.start
    transition, observation = _for_kernels(model.transition), _for_kernels(model.observation)
    y = y.transpose(0, 1).unsqueeze(-2)  # (T, B, 1, m)
    seen = ~y.isnan()
    innovation = torch.where(seen, y - observation.offset, 0.0)
    gappy = anywhere(~seen)
    if gappy:
        observation = Affine(observation.matrix * seen.unsqueeze(-1), observation.offset, hide(observation.noise, seen))
    mean = mean.expand(y.shape[1], -1, -1).unsqueeze(-1)
    distinct = max(len(covariance), observation.noise.shape[1], transition.noise.shape[1])
    covariance = covariance.expand(y.shape[1] if gappy else distinct, -1, -1, -1)
    moves = transition._replace(offset=transition.offset.unsqueeze(-1))
    series = (*moves, observation.matrix, observation.noise, innovation.unsqueeze(-1))
    if mean.shape[:2] == (1, 1):  # products of plain matrices take half the time
        plain = _recursion(mean[0, 0], covariance[0, 0], [part[:, 0, 0] for part in series])
        columns = [part[:, None, None] for part in plain]
    else:
        columns = _recursion(mean, covariance, series)
    ahead, wide, mean, covariance, residual, whitener = columns
    terms = Conditional(whitener, covariance, whitener).log_density(residual.squeeze(-1)) - hidden_density(seen, y)
    weights = log_weight + terms.cumsum(0)
    totals = weights.logsumexp(-1)
    increments = (
        terms[..., 0] if log_weight.shape[-1] == 1 else totals.diff(dim=0, prepend=torch.zeros_like(totals[:1]))
    )
    weights = weights - totals.unsqueeze(-1)
    return KalmanPass(increments.mT, _batch_first(weights, ahead, wide), _batch_first(weights, mean, covariance))


def _recursion(mean: Tensor, covariance: Tensor, series: Sequence[Tensor]) -> list[Tensor]:
    """Over time: the predicted and the filtered moments, the residuals and their whiteners. Vectors are columns."""
    *moves, matrices, noises, values = (part.unbind() for part in series)
    skipped, rows = [None] * (len(values) - len(moves[0])), []
    for move, matrix, noise, value in zip([*skipped, *zip(*moves, strict=True)], matrices, noises, values, strict=True):
        if move is not None:
            mean, covariance = move[0] @ mean + move[1], move[0] @ covariance @ move[0].mT + move[2]
        root = quick_factor(covariance)
        update, residual = conditional(root, matrix @ root, noise), value - matrix @ mean
        later = mean + update.gain @ residual
        rows.append((mean, covariance, later, update.covariance, residual, update.whitener))
        mean, covariance = later, update.covariance
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def smooth(model: LinearModel, run: KalmanPass) -> Kernels:
    """Rauch, Tung and Striebel's backward pass, as `(B, T, K, ...)`."""
    count = run.increments.shape[-1]
    if count == 1:
        return run.filtered
    transition = Affine(*(part[-(count - 1) :] for part in _for_kernels(model.transition)))
    (_, mean, covariance), (_, ahead, wide) = (
        Kernels(*(part.transpose(0, 1) for part in kernels)) for kernels in (run.filtered, run.predicted)
    )
    root, limits = quick_factor(covariance[:-1]), torch.finfo(mean.dtype)
    ridge = _RIDGE * wide[1:].detach().diagonal(dim1=-2, dim2=-1) + math.sqrt(limits.tiny) / limits.eps
    backward = conditional(root, transition.matrix @ root, transition.noise + torch.diag_embed(ridge))
    means, covariances = [mean[-1]], [covariance[-1]]
    rows = (part.unbind()[::-1] for part in (backward.gain, backward.covariance, mean[:-1], ahead[1:]))
    for gain, rest, own, predicted in zip(*rows, strict=True):
        means.append(own + (gain * (means[-1] - predicted).unsqueeze(-2)).sum(-1))
        covariances.append(rest + gain @ covariances[-1] @ gain.mT)
    weights = run.filtered.log_weight[:, -1].expand(count, -1, -1)
    return _batch_first(weights, torch.stack(means[::-1]).unsqueeze(-1), torch.stack(covariances[::-1]))


def _for_kernels(affine: Affine) -> Affine:
    """As `(T, B, 1, ...)`."""
    return Affine(*(part.unsqueeze(2) for part in affine))


def _batch_first(log_weight: Tensor, column: Tensor, covariance: Tensor) -> Kernels:
    parts = log_weight, column.squeeze(-1), covariance.expand(*log_weight.shape, -1, -1)
    return Kernels(*(part.transpose(0, 1) for part in parts))
