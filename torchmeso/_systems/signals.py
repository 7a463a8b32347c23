"""Inputs in time: what the user writes, the law that carries it among the parameters, and its rows in a callback.

In the law a signal is one constant column, the index of its element. So it follows every selection, expansion and
shuffle of a batch, and `pack` turns that column into a `Track`. `Caller` reads the tracks at the time of each call.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._checks import check_choice, check_times, working_dtype
from torchmeso.laws._base import Law, Packed, as_tensor, float_dtype
from torchmeso.laws._combine import Product
from torchmeso.laws._convert import as_law
from torchmeso.laws._gaussian import fixed

_ROUNDING = 4  # in machine epsilons: what forming t₀ + i dt may cost


class Signal:
    """A value in a `params` dict that changes with time: a dose, a control, a record.

    Callbacks get its value at the current time, `(n,)` or `(n, k)`. Outside its times the end values hold. Its times
    are breakpoints, and gradients reach its values. A `Map` reads the value at the start of each step. A time that
    equals one of the verb's up to rounding counts as equal.

    Args:
        t: Increasing times, `(*batch, S)`. In a batch, NaN at the end pads a shorter signal.
        values: `(*batch, S)` or `(*batch, S, k)`. The batch shapes broadcast. Values with more axes than `t` are read
            as vectors wherever their shape allows it: to make `(S, S)` a batch, expand `t`.
        kind: `"previous"`, the default, holds `values[i]` from `t[i]` to `t[i + 1]`, and `"linear"` interpolates.

    Attributes:
        batch_shape: The batch shapes of `t` and `values`, broadcast. Rows that are solved together stop at each
            other's times.

    Example:
        A rate of 50 for a fiftieth of an hour is a dose of 1.

        >>> import torch, torchmeso as tm
        >>> infusion = tm.Signal([0.0, 1.0, 1.02], [0.0, 50.0, 0.0])
        >>> amount = tm.propagate(lambda t, x, p: p["in"][:, None], torch.zeros(1), [0, 8], params={"in": infusion})
        >>> amount.mean[-1].round(decimals=3)
        tensor([1.])
    """

    def __init__(self, t: Any, values: Any, *, kind: str = "previous") -> None:
        self.kind = check_choice(kind, "kind", ("previous", "linear"))
        self.t, self.values = _numbers(t, "t"), _numbers(values, "values")
        # As for a constant, only a tensor asks for a dtype and a device.
        self._dtype = float_dtype(values) if isinstance(values, Tensor) else None
        self._device = values.device if isinstance(values, Tensor) else None
        _check_times(self.t)
        self.batch_shape, self._event_shape = _shapes(self.t, self.values)
        if anywhere(~self._tables(self.batch_shape, self.values.device)[1].isfinite()):
            raise ValueError("values must be finite, but holds NaN or infinite values. Drop them, with their times.")

    def _tables(self, batch: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
        """Times `(B, S)` and values `(B, S, *event)` in the working dtype. The padding is at +inf, and holds zeros."""
        shape, event, dtype = (*batch, self.t.shape[-1]), self._event_shape, working_dtype(device)
        times = self.t.to(device, dtype).expand(shape).reshape(-1, shape[-1])
        values = self.values.to(device, dtype).expand(*shape, *event).reshape(*times.shape, *event)
        padded = times.isnan()
        return times.masked_fill(padded, math.inf), values.masked_fill(padded[..., None] if event else padded, 0.0)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self._event_shape)}"
        return f"Signal(times={self.t.shape[-1]}, kind={self.kind!r}, {shapes})"


@dataclass(frozen=True, eq=False)
class Track:
    """A signal for some rows, each of which names one of its B elements."""

    times: Tensor  # (B, S), padded with +inf
    values: Tensor  # (B, S, *event)
    linear: bool
    dtype: torch.dtype  # of the answers
    rows: Tensor  # (n,)

    @classmethod
    def of(cls, signal: Signal, known: Tensor, eps: float) -> "Track":
        """A row for each element of the batch of the `known` times `(*batch, T)`, which are rounded by `eps`.

        A time of the signal that is a known one up to rounding becomes it, or a map would read the value before.
        """
        own, values = signal._tables(known.shape[:-1], known.device)
        known = known.detach().reshape(len(own), -1)
        nearest = known.gather(-1, torch.searchsorted((known[:, 1:] + known[:, :-1]) / 2, own.contiguous()))
        slack = _ROUNDING * max(eps, torch.finfo(signal.t.dtype).eps) * (nearest.abs() + known[:, :1].abs())
        gaps = torch.nn.functional.pad(own.diff().nan_to_num(math.inf), (1, 1), value=math.inf)
        room = torch.minimum(gaps[:, 1:], gaps[:, :-1]) / 2  # so that the times stay in order
        times = torch.where((own - nearest).abs() < room.minimum(slack), nearest, own)
        return cls(times, values, signal.kind == "linear", values.dtype, torch.arange(len(own), device=own.device))

    def __getitem__(self, index: Tensor | slice) -> "Track":
        return replace(self, rows=self.rows[index])

    def at(self, t: float | Tensor) -> Tensor:
        """The values `(n, *event)` at the time t, which at a jump are those after it."""
        t = torch.as_tensor(t, dtype=self.times.dtype, device=self.times.device)
        few = len(self.rows) < len(self.times)
        elements = self.rows if few else torch.arange(len(self.times), device=self.rows.device)
        passed = torch.searchsorted(self.times, t.detach().expand(len(self.times), 1).contiguous(), right=True)
        value = self._interpolated(elements, passed[elements, 0], t)
        return (value if few else value[self.rows]).to(self.dtype)

    def along(self, t: Tensor) -> Tensor:
        """The values `(B, R, *event)` of each element at its own times `(B, R)`."""
        passed = torch.searchsorted(self.times, t.detach().contiguous(), right=True)
        return self._interpolated(torch.arange(len(t), device=t.device)[:, None], passed, t)

    def _interpolated(self, elements: Tensor, passed: Tensor, t: Tensor) -> Tensor:
        """At `t`, by which the `elements` have `passed` so many of their times."""
        before = elements, (passed - 1).clamp(min=0)
        if not self.linear:
            return self.values[before]
        after = elements, passed.clamp(max=self.times.shape[1] - 1)
        gap = self.times[after] - self.times[before]
        share = (t - self.times[before]) / gap.masked_fill(gap == 0, math.inf)
        return self.values[before].lerp(self.values[after], share[..., None] if self.values.ndim > 2 else share)

    @property
    def breakpoints(self) -> Tensor:
        """The times of all these rows, in order."""
        times = self.times[self.rows.unique()].unique()
        return times[times.isfinite()]


class Driven(Product):
    """Named parameters, some of which are signals."""

    def __init__(self, law: Product, tracks: dict[str, Track]) -> None:
        super().__init__(law.parts, "params", law.layout)
        self.tracks = tracks

    @property
    def breakpoints(self) -> list[float]:
        """The times of all signals, for the elements of this batch, in order."""
        theta = self.transform(self.zeros(1, *self.batch_shape, self.dim)).reshape(-1, self.size)
        return torch.cat(breakpoints((self.pack(theta, theta.dtype),))).unique().tolist()

    def pack(self, theta: Tensor, dtype: torch.dtype) -> Packed:
        packed, exact = super().pack(theta, dtype), super().pack(theta.detach(), theta.dtype)
        assert isinstance(packed, dict) and isinstance(exact, dict)
        tracks: dict[str, Any] = {
            key: replace(track, dtype=dtype, rows=exact[key].round().long().to(track.rows))
            for key, track in self.tracks.items()
        }
        return packed | tracks


def as_params(source: Any, initial: Law, t: Any) -> Law:
    """The law of `params`, for a problem with that start and the times `t` as the user gave them."""
    if isinstance(source, Signal):
        raise TypeError("params cannot be a bare Signal, which needs a name: pass params={'u': signal}.")
    if not (signals := signals_in(source)):
        return as_law(source, "params")
    law = as_law({**source, **{key: _indices(signal) for key, signal in signals.items()}}, "params")
    assert isinstance(law, Product)
    times = check_times(t, "t", law.device or initial.home).detach()
    eps = torch.finfo((float_dtype(t) if isinstance(t, Tensor) else None) or times.dtype).eps
    return Driven(law, {key: Track.of(one, times.expand(*one.batch_shape, -1), eps) for key, one in signals.items()})


def read(extra: tuple[Any, ...], t: float | Tensor) -> tuple[Any, ...]:
    """A callback's further arguments, with each track's values at the time t in its place."""
    if not _tracks_in(extra):
        return extra
    return ({key: value.at(t) if isinstance(value, Track) else value for key, value in extra[0].items()},)


def breakpoints(extra: tuple[Any, ...]) -> list[Tensor]:
    """The times of each signal among a callback's further arguments."""
    return [track.breakpoints for track in _tracks_in(extra)]


def _tracks_in(extra: tuple[Any, ...]) -> list[Track]:
    named = extra[0].values() if extra and isinstance(extra[0], dict) else ()
    return [value for value in named if isinstance(value, Track)]


def signals_in(source: Any) -> dict[str, Signal]:
    named = source.items() if isinstance(source, Mapping) else ()
    return {key: value for key, value in named if isinstance(value, Signal)}


def _indices(signal: Signal) -> Law:
    count = torch.arange(signal.batch_shape.numel(), device=signal.values.device)
    return fixed(count.reshape(signal.batch_shape), 0).replaced(dtype=signal._dtype, device=signal._device)


def _numbers(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor) and value.is_complex():
        raise TypeError(f"{name} must be real; stack the real and imaginary parts along a last axis.")
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) and item.requires_grad for item in value):
        raise TypeError(f"{name} is a list of tensors, whose gradients would be lost: join them with torch.stack.")
    try:
        return as_tensor(value)
    except (TypeError, ValueError) as error:
        remedy = "To batch signals of different lengths, pad the times with NaN."
        raise TypeError(f"{name} must be a tensor or an array of numbers ({error}). {remedy}") from None


def _check_times(t: Tensor) -> None:
    if t.ndim == 0 or t.numel() == 0:
        raise ValueError(f"t must be times with shape (*batch, S), but has shape {tuple(t.shape)}.")
    if t.requires_grad:
        raise ValueError("t requires a gradient, but gradients reach only a Signal's values: pass t.detach().")
    padded = t.isnan()
    if t.isinf().any() or padded[..., 0].any() or (padded.any() and t.ndim == 1):
        raise ValueError("t must be finite. Only in a batch may NaN follow the times of a shorter signal.")
    if len(stalls := (~(t.diff() > 0) & ~padded[..., 1:]).nonzero()):
        *element, i = stalls[0].tolist()
        earlier, later = (f"t[{', '.join(map(str, (*element, j)))}] = {t[(*element, j)]:.10g}" for j in (i, i + 1))
        raise ValueError(
            f"t must be strictly increasing, but the Signal's {later} follows {earlier}. Sort the times and drop "
            "repeats; use float64 for large times."
        )


def _shapes(t: Tensor, values: Tensor) -> tuple[torch.Size, torch.Size]:
    """The batch shape, and that of one value."""
    for axis in (-2, -1) if values.ndim > t.ndim else (-1, -2):
        if values.numel() and values.ndim >= -axis and values.shape[axis] == t.shape[-1]:
            batches = t.shape[:-1], values.shape[:axis]
            if all(a == b or 1 in (a, b) for a, b in zip(*map(reversed, batches), strict=False)):
                return torch.broadcast_shapes(*batches), values.shape[values.ndim + axis + 1 :]
    raise ValueError(
        f"values must have shape (*batch, S) or (*batch, S, k), with one value for each time of t {tuple(t.shape)}, "
        f"but has shape {tuple(values.shape)}."
    )
