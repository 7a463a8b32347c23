"""The density of the passage time through each of a limit's columns.

At a few times it is the slope of the kernels' chance of passage in the length of their last span. Between those times
t (log f + 1.5 log t) is interpolated, which is a parabola for a constant drift and nearly one in an exponential tail.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._gaussian.factor import identity
from torchmeso._gaussian.kernels import Kernels, repeated
from torchmeso._transport.problem import Problem
from torchmeso._transport.step.move import Basis, Span, finite, move
from torchmeso._transport.step.passage import cut_between

# In spans: the times that one move from the start serves.
EARLY = (1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0, 1.5, 2.0, 3.0)
_NUDGE = 1e-3  # of a span, for the slope
_FAINT = 1e-13  # of the largest t f: the cells' tails do not reach an earlier density
_LEAST = 1e-120
_JUDGED = 1e-4  # of the peak: the density whose logarithm the error is about


def fluxes(problem: Problem, kernels: Kernels, spans: list[Span], substeps: int, basis: Basis | None = None) -> Tensor:
    """`(B, spans, K, k)`: the density of passage at the end of each span, for each kernel at its start."""
    nudged = [(a, b + sign * _NUDGE * (b - a)) for sign in (-1, 1) for a, b in spans]
    before = Kernels(*(torch.cat([part] * len(nudged), 1) for part in kernels))
    before = before._replace(log_weight=0 * before.log_weight.detach())
    moved = move(problem.dynamics, before, nudged, substeps, basis, jumps=problem.jumps)
    before = repeated(before, moved.kernels.size // before.size)
    moved, gone = finite(moved, before)
    odds = moved.kernels.log_weight.exp() * ~gone
    cuts = [cut_between(wall, before, moved, nudged) for wall in problem.columns]
    chance, normal = torch.stack([cut.moments()[0] for cut in cuts], -1), torch.stack([cut.normal for cut in cuts], -2)
    # A path that has reached another wall does not count. Walls that face each other exclude that.
    overlap = (1 + normal @ moved.kernels.covariance @ normal.mT).clamp(0, 1) * (1 - identity(len(cuts), chance))
    free = (1 - overlap * chance.unsqueeze(-2)).prod(-1).chunk(2, 1)[0]
    early, late = (chance * odds.unsqueeze(-1)).chunk(2, 1)
    lengths = chance.new_tensor([2 * _NUDGE * (b - a) for a, b in spans])[:, None, None]
    return ((late - early) * free).unflatten(1, (len(spans), kernels.size, -1)).sum(3) / lengths


class Curve(NamedTuple):
    """Cubic pieces of t (log f + 1.5 log t), with t the time since the start."""

    times: Tensor  # (T,)
    values: Tensor  # (E, T, k)
    slopes: Tensor

    @classmethod
    def through(cls, times: list[float], flux: Tensor) -> "Curve":
        """Before the first density that can be trusted, and after the last, it goes on in a line."""
        t, row = flux.new_tensor(times).unsqueeze(-1), torch.arange(len(times), device=flux.device).unsqueeze(-1)
        size = (flux * t).detach()
        faint = _FAINT * size.amax(1, keepdim=True) + _LEAST
        first = (size > faint).long().argmax(1, keepdim=True).clamp(max=len(times) - 2)
        last = torch.maximum(((size > _LEAST) * row).amax(1, keepdim=True), first + 1)
        least = torch.where(size.flip(1).cummax(1).values.flip(1) > 1e3 * faint, faint / 1e3, _LEAST)
        log = (torch.maximum(flux * t, least) / t).log()

        def line(values: Tensor, near: Tensor, far: Tensor) -> Tensor:
            return values.gather(1, near).lerp(values.gather(1, far), (t - t[near, 0]) / (t[far, 0] - t[near, 0]))

        log = torch.where(row > last, torch.minimum(line(log, last, last - 1), log.gather(1, last)), log)
        values = t * (log + 1.5 * t.log())
        values = torch.where(
            row < first, torch.minimum(line(values, first, first + 1), t * (log + 1.5 * t.log())), values
        )
        return cls(t[:, 0], values, flux.new_tensor(_differences(np.array(times))) @ values)

    def log_density(self, t: Tensor) -> Tensor:
        """`(E, N, k)` at positive times `(E or 1, N)`. Past the last time, the tail is exponential."""
        end, inside = self.times[-1], torch.minimum(t, self.times[-1]).expand(len(self.values), -1)
        piece = (torch.searchsorted(self.times, inside.detach().contiguous()) - 1).clamp(0, len(self.times) - 2)
        left, width = self.times[piece], self.times.diff()[piece]
        s, index = ((inside - left) / width).unsqueeze(-1), piece.unsqueeze(-1)
        a, b = (self.values.take_along_dim(index + i, 1) for i in (0, 1))
        c, d = (self.slopes.take_along_dim(index + i, 1) * width.unsqueeze(-1) for i in (0, 1))
        cubic = a + s * (c + s * (3 * (b - a) - 2 * c - d + s * (2 * (a - b) + c + d)))
        inside = inside.unsqueeze(-1)
        # Towards t = 0 the density grows at most like 1 / √t, which is what a start beside the wall gives.
        early = inside / self.times[0]
        log = torch.where(s < 0, torch.minimum(cubic, a * early + inside * early.log()), cubic)
        return log / inside - 1.5 * inside.log() - self.decay.unsqueeze(1) * (t - end).clamp(min=0).unsqueeze(-1)

    @property
    def decay(self) -> Tensor:
        """`(E, k)`: −d log f / dt at the last time."""
        t = self.times[-2:].unsqueeze(-1)
        return (-(self.values[:, -2:] / t - 1.5 * t.log()).diff(dim=1) / t.diff(dim=0))[:, 0]


def _differences(times: np.ndarray) -> np.ndarray:
    """The matrix that gives the slope at each time, from the quartic through the five nearest."""
    count = min(5, len(times))
    near = np.clip(np.arange(len(times)) - count // 2, 0, len(times) - count)[:, None] + np.arange(count)
    offsets = times[near] - times[:, None]
    scale = np.abs(offsets).max(1, keepdims=True)
    matrix = np.zeros((len(times), len(times)))
    np.put_along_axis(matrix, near, np.linalg.inv((offsets / scale)[..., None] ** np.arange(count))[:, 1] / scale, 1)
    return matrix


@torch.no_grad()
def log_gap(fine: Curve, coarse: Curve, shared: float = 0.0) -> Tensor:
    """`(E,)`: the largest difference in nats, at and between the finer curve's times.

    At the earliest times both curves come from one move, and share its error. That grows like 1 / t, so a difference
    up to the time `shared`, where the coarser has made two, is carried back to the first time that is judged.
    """
    t = torch.cat([fine.times, (fine.times[1:] + fine.times[:-1]) / 2]).unsqueeze(0)
    first, second = fine.log_density(t), coarse.log_density(t)
    peak = first.amax((1, 2), keepdim=True)
    judged = (first > peak + math.log(_JUDGED)) & (peak + fine.times[-1].log() > math.log(_FAINT))
    t = t.unsqueeze(-1)
    growth = torch.where(t <= shared, t / torch.where(judged, t, math.inf).amin(1, keepdim=True), 1.0)
    return ((first - second).abs() * judged * growth).nan_to_num(1.0).amax((1, 2))
