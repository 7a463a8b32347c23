"""An initial value problem: an ODE bound to its rows, their parameters and the times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmeso._systems.calling import Caller
from torchmeso._systems.definitions import ODE
from torchmeso._systems.fields import Extra
from torchmeso._systems.signals import breakpoints, read
from torchmeso._systems.solvers import FIXED, method_of

_RTOL = 1e-7
_RTOL_IN_EPS = 84  # 1e-5 in float32: below it the rounding of f passes for error
_FIXED_STEP_RTOL = 1e-5
SAME_TIME = 1e-6  # relative: times that are this close differ by rounding


@dataclass(frozen=True)
class IVP:
    system: ODE
    caller: Caller
    x0: Tensor  # (n, d)
    extra: Extra
    times: Tensor  # (T,)
    method: str
    rtol: float
    dt: float | None  # the longest step, if the user gave one
    jumps: Tensor  # times at which f jumps or has a kink
    stops: Tensor  # further times that no step may cross
    options: dict[str, Any]

    @classmethod
    def of(cls, system: ODE, x0: Tensor, times: Tensor, extra: Extra, dtype: torch.dtype, dt: float | None) -> "IVP":
        """Options that bear on the steps add to `dt` and `breakpoints`, and never replace them."""
        options, method = system.options, method_of(system.solver, system.options)
        default = _FIXED_STEP_RTOL if method in FIXED else max(_RTOL, _RTOL_IN_EPS * torch.finfo(dtype).eps)
        longest = min(dt or math.inf, options.get("step_size", math.inf), options.get("max_step", math.inf))
        jumps, stops = [system.breakpoints, options.get("jump_t"), *breakpoints(extra)], [options.get("step_t")]
        if "grid_constructor" in options:
            stops.append(options["grid_constructor"](lambda t, x: system.f(t, x, *read(extra, t)), x0, times.detach()))
            longest = min(longest, float(times.detach()[-1] - times.detach()[0]))
        return cls(
            system,
            Caller(dtype, times),
            x0,
            extra,
            times,
            method,
            system.rtol or default,
            None if longest == math.inf else longest,
            _together(jumps, times),
            _together(stops, times),
            options,
        )

    @cached_property
    def interval(self) -> tuple[float, float]:
        first, last = self.times.detach()[[0, -1]].tolist()
        return first, last

    @property
    def span(self) -> float:
        return self.interval[1] - self.interval[0]

    @cached_property
    def inner_times(self) -> Tensor:
        """The times as the steps meet them: the first from its right, and the others from their left."""
        times = self.caller.time(self.times.detach())
        return times.nextafter(torch.cat([times[-1:], times[:1].expand(len(times) - 1)]))

    @cached_property
    def breaks(self) -> Tensor:
        """The jumps and stops within the times, in order."""
        breaks = _together([self.jumps, self.stops], self.times)
        return breaks[(breaks > self.interval[0]) & (breaks < self.interval[1])]

    @cached_property
    def _sides(self) -> dict[float, Tensor]:
        """Solvers ask for the two sides of a jump at the next float64, which a narrower dtype would round away."""
        sides: dict[float, Tensor] = {}
        jumps, time = torch.cat([self.breaks, self.times.detach()[[0, -1]]]), self.caller.time
        if self.caller.time_dtype != jumps.dtype:
            for side in (-math.inf, math.inf):
                far = torch.full_like(jumps, side)
                sides |= zip(jumps.nextafter(far).tolist(), time(jumps).nextafter(time(far)), strict=True)
        return sides

    def rate(self, t: float | Tensor, x: Tensor) -> Tensor:
        if self._sides:
            t = self._sides.get(t.item() if isinstance(t, Tensor) else t, t)
        return self.caller.vector(self.system.f, "f", t, x, self.extra)

    def rows(self, index: Tensor | slice) -> "IVP":
        return replace(self, x0=self.x0[index], extra=take_rows(self.extra, index))


def take_rows(extra: Extra, rows: Tensor | slice) -> Extra:
    return tuple({k: v[rows] for k, v in part.items()} if isinstance(part, dict) else part[rows] for part in extra)


def _together(parts: list[Any], like: Tensor) -> Tensor:
    rows = [torch.as_tensor(part, dtype=like.dtype, device=like.device).flatten() for part in parts if part is not None]
    return torch.cat([like[:0], *rows]).detach().unique()
