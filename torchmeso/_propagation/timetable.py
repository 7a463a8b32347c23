"""The times of a batch of series, which they share or have for themselves: read and checked."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import broadcast, check_times, working_dtype
from torchmeso._propagation.setting import Setting
from torchmeso.laws._base import as_tensor


@dataclass(frozen=True)
class Timetable:
    """`setting` is in real time, and has every time of any series."""

    setting: Setting
    t: Tensor  # (*batch, T)
    start: Tensor | None  # (*batch,), if one was given
    params: Any  # as given
    eps: float  # the times' relative rounding

    @classmethod
    def of(cls, system: Any, initial: Any, t: Any, t0: Any, params: Any, dt: float | None) -> "Timetable":
        given, start, eps = _numbers(t, "t"), None if t0 is None else _numbers(t0, "t0").detach(), rounding(t, t0)
        if given.ndim > 1 or (start is not None and start.numel() > 1):
            padded = _padded_times(given, "t", given.device).isnan()
            setting = Setting(system, initial, given.detach()[~padded].unique(), params, dt)
            times = given.to(setting.times)
            broadcast(t=times.shape[:-1], t0=() if start is None else start.shape, **setting.batch_shapes)
        else:
            setting = Setting(system, initial, t, params, dt)
            times, start = setting.times, None if start is None else start.reshape(())
        return cls(setting, times, None if start is None else _checked_start(start.to(times), times, eps), params, eps)

    @property
    def t0(self) -> Tensor:
        """The time of the initial law."""
        return self.t.detach()[..., 0] if self.start is None else self.start

    @functools.cached_property
    def batch_shape(self) -> torch.Size:
        """Empty if the series share their times."""
        return torch.broadcast_shapes(self.t.shape[:-1], () if self.start is None else self.start.shape)

    def extended(self, later: Tensor, eps: float) -> "Timetable":
        """Each series' times, padding included, and then the `later` ones, of which the first may repeat its last."""
        batch = broadcast(t_new=later.shape[:-1], model=self.batch_shape)
        times, later = self.t.detach().expand(*batch, -1), later.expand(*batch, -1)
        last = times.nan_to_num(-math.inf).amax(-1)
        first = snapped(later[..., 0], last, eps)
        if (place := first_place(first < last)) is not None:
            raise ValueError(
                f"t_new must not start before the last observation, at {last[place]:.10g} in {series_name(place)}, but "
                f"starts at {first[place]:.10g}. For earlier times, put them in `t` with NaN in y, and call smooth."
            )
        return replace(self, t=torch.cat([times, first.unsqueeze(-1), later[..., 1:]], -1))


def read_times(t: Any, name: str, device: torch.device) -> Tensor:
    """`(T,)` or `(*batch, T)` in the working dtype."""
    given = _numbers(t, name)
    return _padded_times(given, name, device) if given.ndim > 1 else check_times(t, name, device)


def rounding(*sources: Any) -> float:
    """The relative rounding of the tensors that times came in."""
    dtypes = [source.dtype for source in sources if isinstance(source, Tensor) and source.is_floating_point()]
    return max(torch.finfo(dtype).eps for dtype in [torch.float64, *dtypes])


def snapped(time: Tensor, target: Tensor, eps: float) -> Tensor:
    """`target` where `time` differs from it by rounding only, and otherwise `time`."""
    return torch.where((time - target).abs() <= eps * target.abs() / 2, target, time)


def first_place(mask: Tensor) -> tuple[int, ...] | None:
    return tuple(mask.nonzero()[0].tolist()) if mask.any() else None


def series_name(place: Sequence[int]) -> str:
    return f"series {place[0] if len(place) == 1 else tuple(place)}" if place else "every series"


def _numbers(value: Any, name: str) -> Tensor:
    try:
        return as_tensor(value)
    except (TypeError, ValueError):
        if not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a number, a tensor or an array, but got {value!r}.") from None
        raise ValueError(
            f"{name} must be a tensor or an array of times. If the series differ in length, pad their ends with NaN."
        ) from None


def _padded_times(t: Tensor, name: str, device: torch.device) -> Tensor:
    """`(*batch, T)` in the working dtype: increasing, with NaN at the ends only."""
    times = t.to(device, working_dtype(device))
    if times.ndim == 0 or not times.numel():
        raise ValueError(f"{name} must have the shape (*batch, T), but has shape {tuple(times.shape)}.")
    padded = times.isnan()
    before = torch.nn.functional.pad(times.detach(), (1, -1), value=-math.inf)
    faults = (
        (times.isinf(), "is infinite. Pad a shorter series with NaN"),
        (padded.all(-1, keepdim=True), "is NaN, like all its times. Leave an empty series out"),
        (before.isnan() & ~padded, "follows a NaN. NaN may only pad the end; mark a missing value in y"),
        (times <= before, "follows {:.10g}, but times must be strictly increasing. Sort them and drop repeats"),
    )
    for mask, text in faults:
        if (place := first_place(mask)) is not None:
            entry = f"{name}[{', '.join(map(str, place))}] = {times[place]:.10g}"
            raise ValueError(f"In {series_name(place[:-1])}, {entry} {text.format(before[place])}.")
    return times


def _checked_start(start: Tensor, times: Tensor, eps: float) -> Tensor:
    first, start = torch.broadcast_tensors(times.detach()[..., 0], start)
    start = snapped(start, first, eps)
    if (place := first_place(~(start.isfinite() & (start <= first)))) is not None:
        raise ValueError(
            f"t0 must be finite and no later than the first time, {first[place]:.10g}, but in {series_name(place)}, "
            f"t0 = {start[place]:.10g}."
        )
    return start
