"""The exact filter and smoother of linear Gaussian models, for a whole batch at once."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, in_any
from torchmeso._gaussian.conditioning import Conditional
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear.spread import Spread, Update, at_once, one_by_one
from torchmeso._transport.observation import hidden_density, hide

_CANCELLED = 1e-5  # of a variance: a smaller remainder, in an update at once, would have lost too many digits
_AMPLIFIED = 2 / 3  # a backward step enlarges rounding by the ratio of two variances, which is held under eps⁻²ᐟ³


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
    spread: Spread  # of the filter, with time first
    fixed: Tensor  # (B, K): whether something was seen exactly that had no variance left
    agrees: Tensor  # (B, K): and whether it always had the value that it was fixed at


def kalman(model: LinearModel, y: Tensor, spread: Spread | None = None) -> KalmanPass:
    """Filter the series `(B, T, m)`, each with its own model, or all with a single one. `spread` is the start's."""
    log_weight, mean, covariance = model.start
    transition, observation = _for_kernels(model.transition), _for_kernels(model.observation)
    y = y.transpose(0, 1).unsqueeze(-2)  # (T, B, 1, m)
    seen = ~y.isnan()
    innovation = torch.where(seen, y - observation.offset, 0.0)
    if anywhere(~seen):
        observation = Affine(observation.matrix * seen.unsqueeze(-1), observation.offset, hide(observation.noise, seen))
    first, spread = mean.expand(y.shape[1], -1, -1).unsqueeze(-1), spread or Spread.of(covariance)
    distinct = max(len(spread.rest), observation.noise.shape[1], observation.matrix.shape[1], transition.noise.shape[1])
    spread = _each(spread, lambda part: part.expand(distinct, -1, -1, -1))
    moves = transition._replace(offset=transition.offset.unsqueeze(-1))
    series = (*moves, observation.matrix, observation.noise, innovation.unsqueeze(-1))
    ahead, mean, residual, before, update = _recursion(first, spread._replace(rounding=None), series, at_once)
    fixed = torch.zeros_like(update.variance, dtype=torch.bool)
    if spread.rounding is not None or _cancels(before, update, observation):
        spread = spread._replace(rounding=0 * spread.rest.detach()) if spread.rounding is None else spread
        ahead, mean, residual, before, update = _recursion(first, spread, series, one_by_one)
        fixed = update.variance == 0
    whitener = update.whitener
    terms = Conditional(whitener, whitener, whitener).log_density(residual.squeeze(-1)) - hidden_density(seen, y)
    weights = log_weight + terms.cumsum(0)
    totals = weights.logsumexp(-1)
    increments = (
        terms[..., 0] if log_weight.shape[-1] == 1 else totals.diff(dim=0, prepend=torch.zeros_like(totals[:1]))
    )
    weights = weights - totals.unsqueeze(-1)
    size = whitener.abs() @ (innovation.abs() + observation.offset.abs()).unsqueeze(-1)
    apart = fixed & ((whitener @ residual).abs() > _CANCELLED * size)
    fixed, apart = (part.expand_as(residual).any((0, 3, 4)) for part in (fixed, apart))
    predicted, filtered = (_batch_first(weights, *own) for own in ((ahead, before), (mean, update.spread)))
    return KalmanPass(increments.mT, predicted, filtered, update.spread, fixed, ~apart)


def _recursion(
    mean: Tensor, spread: Spread, series: Sequence[Tensor], updated: Callable[[Spread, Tensor, Tensor], Update]
) -> tuple[Tensor, Tensor, Tensor, Spread, Update]:
    """Over time: the predicted and filtered means, the residuals, the predicted spreads, and their updates."""
    plain = mean.shape[:2] == (1, 1)  # products of plain matrices take half the time
    if plain:
        mean, spread, series = mean[0, 0], _each(spread, lambda part: part[0, 0]), [part[:, 0, 0] for part in series]
    *moves, matrices, noises, values = (part.unbind() for part in series)
    skipped, rows = [None] * (len(values) - len(moves[0])), []
    for move, matrix, noise, value in zip([*skipped, *zip(*moves, strict=True)], matrices, noises, values, strict=True):
        if move is not None:
            mean, spread = move[0] @ mean + move[1], spread.mapped(move[0], move[2])
        update, residual = updated(spread, matrix, noise), value - matrix @ mean
        later = mean + update.gain @ residual
        rows.append((mean, later, residual, *update[1:], *spread, *update.spread))
        mean, spread = later, update.spread
    columns = [None if column[0] is None else torch.stack(column) for column in zip(*rows, strict=True)]
    out: list[Any] = [part[:, None, None] if plain and part is not None else part for part in columns]
    return out[0], out[1], out[2], Spread(*out[6:9]), Update(Spread(*out[9:]), *out[3:6])


@torch.no_grad()
def _sound(before: Spread, update: Update, matrix: Tensor) -> Tensor:
    """Where an update at once has kept its digits."""
    left = diagonal(update.whitener).square().reciprocal().unsqueeze(-1)
    return (left >= _CANCELLED * update.variance) & (left * _CANCELLED > before.floor(matrix))


@torch.no_grad()
def _cancels(before: Spread, update: Update, observation: Affine) -> bool:
    """Also where an exact observation finds far less variance than an earlier one, which may all be rounding."""
    noisy = diagonal(factor(observation.noise)).unsqueeze(-1) > 0
    real = noisy | (update.variance > _CANCELLED * update.variance.cummax(0).values)
    return anywhere(~(real & _sound(before, update, observation.matrix))) or anywhere(diagonal(update.spread.rest) < 0)


def _each(spread: Spread, change: Callable[[Tensor], Tensor]) -> Spread:
    return Spread(*(None if part is None else change(part) for part in spread))  # type: ignore[arg-type]


def last_of(spread: Spread) -> Spread:
    return _each(spread, lambda part: part[-1])


def _backward(model: LinearModel, run: KalmanPass) -> Iterator[tuple[Tensor, Tensor, Spread]]:
    """Rauch, Tung and Striebel's pass, from the last time but one: the gain, what it leaves, and the smoothed spread.

    A direction in which the next state is far narrower than its smoothed variances tells nothing that rounding spares.
    """
    count, least = run.increments.shape[-1], torch.finfo(run.increments.dtype).eps ** _AMPLIFIED
    matrix, _, noise = (part[len(part) - count + 1 :] for part in _for_kernels(model.transition))
    filtered, later = _each(run.spread, lambda part: part[:-1]), last_of(run.spread)
    most = least * diagonal(filtered.mapped(matrix, noise).covariance).detach().unsqueeze(-1)
    steps, doubtful = at_once(filtered, matrix, noise), [False] * (count - 1)
    if anywhere(~_sound(filtered, steps, matrix)):
        steps = one_by_one(filtered, matrix, noise, most)
        doubtful = in_any(((steps.variance > 0) & (steps.variance <= most)).flatten(1).any(1)).tolist()
    rows = list(zip(doubtful, steps.gain.unbind(), steps.spread.covariance.unbind(), strict=True))
    later = later._replace(rounding=None)
    for i, (again, gain, rest) in reversed(list(enumerate(rows))):
        if again:
            smoothed = least * (diagonal(later.rest).abs() + least * later.root.square().sum(-1)).detach()
            step = one_by_one(_each(filtered, operator.itemgetter(i)), matrix[i], noise[i], smoothed.unsqueeze(-1))
            gain, rest = step.gain, step.spread.covariance
        later = later.mapped(gain, rest)
        yield gain, rest, later


def smooth(model: LinearModel, run: KalmanPass) -> Kernels:
    """The kernels given all of y, `(B, T, K, ...)`."""
    if run.increments.shape[-1] == 1:
        return run.filtered
    own, ahead = (kernels.mean.unsqueeze(-1).unbind(1)[::-1] for kernels in (run.filtered, run.predicted))
    means, roots, rests = [own[0]], [run.spread.root[-1]], [run.spread.rest[-1]]
    for (gain, _, spread), mean, predicted in zip(_backward(model, run), own[1:], ahead, strict=False):
        means.append(mean + gain @ (means[-1] - predicted))
        roots.append(spread.root)
        rests.append(spread.rest)
    weights = run.filtered.log_weight[:, -1].expand(len(means), -1, -1)
    spread = Spread(torch.stack(roots[::-1]), torch.stack(rests[::-1]), run.spread.rounding)
    return _batch_first(weights, torch.stack(means[::-1]), spread)


def draw_paths(model: LinearModel, run: KalmanPass, count: int) -> Tensor:
    """`(B, T, count, d)` given all of y. Each path stays with one kernel of the start."""
    batch, like = len(run.increments), run.filtered.mean
    index = (
        torch.arange(batch, device=like.device).unsqueeze(-1),
        run.filtered.log_weight[:, -1].exp().multinomial(count, True),
    )

    def chosen(part: Tensor) -> Tensor:
        return part.expand(batch, *part.shape[1:])[index]

    def kick(root: Tensor) -> Tensor:
        return chosen(root) @ torch.randn(batch, count, root.shape[-1], 1, dtype=like.dtype, device=like.device)

    own, ahead = (kernels.mean.unsqueeze(-1).unbind(1)[::-1] for kernels in (run.filtered, run.predicted))
    last = last_of(run.spread)
    points = [chosen(own[0]) + kick(last.root) + kick(factor(last._replace(root=0 * last.root).covariance))]
    for (gain, rest, _), mean, predicted in zip(_backward(model, run) if own[1:] else (), own[1:], ahead, strict=False):
        points.append(chosen(mean) + chosen(gain) @ (points[-1] - chosen(predicted)) + kick(factor(rest)))
    return torch.stack(points[::-1], 1).squeeze(-1)


def _for_kernels(affine: Affine) -> Affine:
    """As `(T, B, 1, ...)`."""
    return Affine(*(part.unsqueeze(2) for part in affine))


def _batch_first(log_weight: Tensor, column: Tensor, spread: Spread) -> Kernels:
    parts = log_weight, column.squeeze(-1), spread.covariance.expand(*log_weight.shape, -1, -1)
    return Kernels(*(part.transpose(0, 1) for part in parts))
