"""Series with their own times, run together on one clock: row i of every series is at the clock's time i.

Over the gap before a row, a system that does not read t only runs faster or slower, by that gap's real length. A gap
of length zero pads a shorter series. The times of a series' signals are rows too, so no gap holds a jump.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmeso._systems.definitions import ODE, Map
from torchmeso._systems.dynamics import Dynamics
from torchmeso._systems.fields import Extra
from torchmeso._systems.signals import Signal, Track, signals_in

_GAP, _BARE = "(gap)", "(params)"  # keys that no argument's name can be


@dataclass(frozen=True)
class Clock:
    knots: Tensor  # (*batch, 1 + R): the real time of the start, and of each row
    rows: Tensor  # (*batch, T): the row of each of the series' own times; a padded one has the last
    t0: float  # the clock's start: 0 if that is the first row, and otherwise −1
    params: Any  # the user's, with each signal on the clock

    @classmethod
    def of(cls, t: Tensor, start: Tensor | None, params: Any, eps: float, discrete: bool, least: int = 0) -> "Clock":
        """For times `(*batch, T)` with NaN as padding, known to the relative `eps`. It has at `least` so many rows."""
        signals = signals_in(params)
        first = t[..., 0] if start is None else start
        batch = torch.broadcast_shapes(t.shape[:-1], first.shape, *(signal.batch_shape for signal in signals.values()))
        own = t.nan_to_num(-math.inf).cummax(-1).values.expand(*batch, -1)
        first, last = first.expand(batch).unsqueeze(-1), own[..., -1:]
        tracks = {key: Track.of(signal, torch.cat([first, own], -1), eps) for key, signal in signals.items()}
        merged = t.nan_to_num(math.inf).expand(*batch, -1)
        if tracks and not discrete:
            inner = torch.cat([track.times for track in tracks.values()], -1).sort().values.reshape(*batch, -1)
            known = own.gather(-1, torch.searchsorted(own.contiguous(), inner).clamp(max=own.shape[-1] - 1)) == inner
            spare = (inner <= first) | (inner >= last) | known | (inner.diff(prepend=first) == 0)
            merged = torch.cat([merged, inner.masked_fill(spare, math.inf)], -1)
        merged, order = merged.sort(stable=True)
        count = max(int(merged.isfinite().sum(-1).max()), least)
        merged = torch.nn.functional.pad(merged, (0, count - merged.shape[-1]), value=math.inf)
        knots = torch.cat([first, torch.where(merged.isinf(), last, merged)], -1)
        rows = order.argsort()[..., : t.shape[-1]].masked_fill(t.isnan(), 0).cummax(-1).values
        if signals:
            params = {**params, **{key: _resampled(signals[key], tracks[key], knots) for key in signals}}
        return cls(knots, rows, 0.0 if start is None else -1.0, params)

    @property
    def times(self) -> list[float]:
        return [float(row) for row in range(self.knots.shape[-1] - 1)]

    def longest_step(self, dt: float | None) -> float | None:
        """The clock's step within which no series takes one longer than `dt`."""
        return dt and dt / max(float(self.knots.detach().diff().max()), dt)


def _resampled(signal: Signal, track: Track, knots: Tensor) -> Signal:
    value = track.along(knots.reshape(-1, knots.shape[-1]))
    ticks = torch.arange(-1, knots.shape[-1] - 1, dtype=knots.dtype, device=knots.device).expand_as(knots)
    new = Signal(ticks, value.reshape(*knots.shape, *signal._event_shape), kind=signal.kind)
    new._dtype, new._device = signal._dtype, signal._device
    return new


class Paced(Dynamics):
    """`Dynamics` on the clock. `lengths` `(B, R)` are those of the gap before each row, for each system."""

    def __init__(self, dynamics: Dynamics, lengths: Tensor) -> None:
        vars(self).update(vars(dynamics))
        self.lengths = lengths
        self.breakpoints = [] if self.discrete else [float(row) for row in range(-1, lengths.shape[1])]

    def select(self, index: Tensor) -> "Paced":
        return Paced(super().select(index), self.lengths[index])

    def ignores_time(self, call: Callable[[Dynamics], Any]) -> bool:
        return False

    def _pace(self, t: float, ndim: int) -> Tensor:
        """At a row's own time, the gap after it counts."""
        return self.lengths[:, min(math.floor(t) + 1, self.lengths.shape[1] - 1)].reshape(-1, *[1] * (ndim - 1))

    def _drift(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        return (super()._drift(t, u, extra).unflatten(0, (len(self.lengths), -1)) * self._pace(t, 3)).flatten(0, 1)

    def noise(self, t: float, points: Tensor) -> Tensor:
        return (super().noise(t, points) * self._pace(t, points.ndim + 1)).expand(*points.shape, -1)

    def jump_rate(self, t: float, points: Tensor) -> Tensor:
        return super().jump_rate(t, points) * self._pace(t, points.ndim - 1)

    def transition(self, t: float, points: Tensor) -> tuple[Tensor, Tensor]:
        (mean, noise), moving = super().transition(t, points), self._pace(t, points.ndim) > 0
        return torch.where(moving, mean, points), torch.where(moving.unsqueeze(-1), noise, 0.0).expand(*mean.shape, -1)

    def flows(self, points: Tensor, spans: Sequence[tuple[float, float]], steps: int) -> None:
        return None


def unpaced(dynamics: Dynamics) -> Dynamics:
    """With the rates of real time."""
    plain = Dynamics.__new__(Dynamics)
    vars(plain).update(vars(dynamics))
    return plain


def real_time(knots: Tensor, t: float) -> float:
    """The clock's time t, for a series with the `knots` `(1 + R,)`."""
    row = min(math.floor(t) + 1, len(knots) - 2)
    return float(knots[row].lerp(knots[row + 1], t + 1 - row))


def paced_rows(system: ODE | Map, extra: Extra, lengths: Tensor) -> tuple[ODE | Map, Extra]:
    """The same for the paths of a system without noise, whose n rows have gaps of the `lengths` `(n, R)`.

    The gaps become a signal, so the solvers stop at their ends, and they follow every selection of rows.
    """
    ticks = torch.arange(-1, lengths.shape[1] - 1, dtype=lengths.dtype, device=lengths.device).repeat(len(lengths), 1)
    gaps = Track(ticks, lengths, False, lengths.dtype, torch.arange(len(lengths), device=lengths.device))
    named = {} if not extra else extra[0] if isinstance(extra[0], dict) else {_BARE: extra[0]}
    function = system.f if isinstance(system, ODE) else system.step

    def paced(t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        rest = dict(params)
        gap = rest.pop(_GAP).unsqueeze(-1)
        value = function(t, x, *([rest.get(_BARE, rest)] if rest else []))
        if not isinstance(value, Tensor) or value.shape != x.shape:
            return value  # for the caller to refuse
        return value * gap if isinstance(system, ODE) else torch.where(gap > 0, value, x)

    new = copy.copy(system)
    if isinstance(new, ODE):
        new.f, new.breakpoints, new._declared = paced, None, True
    else:
        new.step = paced
    return new, ({**named, _GAP: gaps},)
