"""Rauch, Tung and Striebel's backward pass: the laws of the states given all of y, and whole paths."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, in_any
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._linear.covariance import SplitCovariance, at_once, kept_digits, one_by_one
from torchmeso._linear.kalman import KalmanPass, LinearModel, as_kernels

_AMPLIFIED = 2 / 3  # a backward step enlarges rounding by the ratio of two variances, which is held under eps⁻²ᐟ³


class _BackwardStep(NamedTuple):
    """Given the next state x, this one is N(filtered + gain (x − predicted), left). Vectors are columns."""

    filtered: Tensor
    gain: Tensor
    predicted: Tensor
    left: Tensor
    smoothed: SplitCovariance


def smooth(model: LinearModel, run: KalmanPass) -> Kernels:
    """The kernels given all of y, `(B, T, K, ...)`."""
    means, covariances = [run.filtered.mean[:, -1].unsqueeze(-1)], [run.covariance.at(-1)]
    for step in _backward(model, run):
        means.append(step.filtered + step.gain @ (means[-1] - step.predicted))
        covariances.append(step.smoothed)
    roots, rests, _ = zip(*covariances[::-1], strict=True)
    covariance = SplitCovariance(torch.stack(roots), torch.stack(rests), run.covariance.rounding)
    return as_kernels(run.filtered.log_weight[:, -1].expand(len(means), -1, -1), torch.stack(means[::-1]), covariance)


def draw_paths(model: LinearModel, run: KalmanPass, count: int) -> Tensor:
    """`(B, T, count, d)` given all of y. Each path stays with one kernel of the start."""
    mean, last = run.filtered.mean[:, -1].unsqueeze(-1), run.covariance.at(-1)
    series = torch.arange(len(mean), device=mean.device).unsqueeze(-1)
    kernel = run.filtered.log_weight[:, -1].exp().multinomial(count, True)

    def chosen(part: Tensor) -> Tensor:
        return part.expand(len(mean), *part.shape[1:])[series, kernel]

    def kick(root: Tensor) -> Tensor:
        return chosen(root) @ mean.new_empty(len(mean), count, root.shape[-1], 1).normal_()

    points = [chosen(mean) + kick(last.root) + kick(factor(last._replace(root=0 * last.root).whole))]
    for filtered, gain, predicted, left, _ in _backward(model, run):
        points.append(chosen(filtered) + chosen(gain) @ (points[-1] - chosen(predicted)) + kick(factor(left)))
    return torch.stack(points[::-1], 1).squeeze(-1)


def _backward(model: LinearModel, run: KalmanPass) -> Iterator[_BackwardStep]:
    """From the last time but one to the first.

    A direction in which the next state is far narrower than its smoothed variances tells nothing that rounding spares.
    """
    count, least = run.increments.shape[-1] - 1, torch.finfo(run.increments.dtype).eps ** _AMPLIFIED
    if not count:
        return
    matrix, _, noise = (part[-count:] for part in model.transition.for_kernels())
    filtered, smoothed = run.covariance.at(slice(-1)), run.covariance.at(-1)._replace(rounding=None)
    steps, doubtful = at_once(filtered, matrix, noise), [False] * count
    if anywhere(~kept_digits(filtered, steps, matrix)):
        most = least * diagonal(filtered.mapped(matrix, noise).whole).detach().unsqueeze(-1)
        steps = one_by_one(filtered, matrix, noise, most)
        doubtful = in_any(((steps.variance > 0) & (steps.variance <= most)).flatten(1).any(1)).tolist()
    means, predicted = (kernels.mean.unsqueeze(-1).unbind(1) for kernels in (run.filtered, run.predicted))
    gains, lefts = steps.gain.unbind(), steps.posterior.whole.unbind()
    for i in reversed(range(count)):
        gain, left = gains[i], lefts[i]
        if doubtful[i]:
            floor = least * (diagonal(smoothed.rest).abs() + least * smoothed.root.square().sum(-1)).detach()
            step = one_by_one(filtered.at(i), matrix[i], noise[i], floor.unsqueeze(-1))
            gain, left = step.gain, step.posterior.whole
        smoothed = smoothed.mapped(gain, left)
        yield _BackwardStep(means[i], gain, predicted[i + 1], left, smoothed)
