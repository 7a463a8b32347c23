"""A system bound to its parameters: its drift, its noise and its flow at points."""

import copy
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import anywhere, at_times
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS, require_within
from torchmeso._systems.definitions import SDE, Map, System
from torchmeso._systems.fields import Extra, Fields
from torchmeso._systems.ivp import SAME_TIME
from torchmeso._systems.runge_kutta import RK4, Tableau, runge_kutta
from torchmeso._systems.signals import Driven
from torchmeso.laws._base import Law


class Dynamics:
    """Kernels live in `size` internal coordinates: the `dim` of the state (unbounded ones, if it has a support), and
    after them the standard normals of any random parameters, which stay as they are.

    Points are `(*batch, ..., size)` and kernels `(*batch, K, ...)`, where batch is that of `params`, or any if that has
    none. What diverges becomes NaN, for the caller to weigh; nothing here raises for it or waits for the device.
    """

    def __init__(self, system: System, dim: int, params: Law | None, dtype: torch.dtype, times: Tensor) -> None:
        self.fields = Fields(system, dim, dtype, times)
        self.dtype = dtype
        self.dim = dim
        self.size = dim + (0 if params is None else params.dim)
        self.discrete = isinstance(system, Map)
        self._like = times.new_zeros(())
        listed = None if isinstance(system, Map) else system.breakpoints
        signalled = params.breakpoints if isinstance(params, Driven) and not self.discrete else []
        self.breakpoints: list[float] = sorted({*([] if listed is None else listed.tolist()), *signalled})
        self.abrupt = bool(self.breakpoints)  # whether the system may change much within a span
        self.jumps = system.jumps if isinstance(system, SDE) else None
        if self.jumps is not None and self.jumps[1].size != dim:
            raise ValueError(f"The law of jumps has {self.jumps[1].size} coordinates, but the state has {dim}.")
        self._bind(params)

    def _bind(self, params: Law | None) -> None:
        self.params = params
        self._fixed: Tensor | None = None  # (*batch, p)
        if params is not None and params.dim == 0:
            self._fixed = params.transform(self._like.new_zeros(1, *params.batch_shape, 0))[0].to(self._like)

    def select(self, index: Tensor) -> "Dynamics":
        """The elements of the batch at these flat indices. Their runs count as this one's."""
        other = copy.copy(self)
        other._bind(self.params and self.params.select(index))
        return other

    def ignores_time(self, call: Callable[["Dynamics"], Any]) -> bool:
        """Whether the user's functions that `call` reaches leave `t` unread."""
        return not isinstance(self.params, Driven) and self.leaves_unread(call)

    @property
    def stepwise(self) -> bool:
        """Whether there are signals, and all hold their values between their times."""
        return isinstance(self.params, Driven) and not any(track.linear for track in self.params.tracks.values())

    def leaves_unread(self, call: Callable[["Dynamics"], Any]) -> bool:
        """`ignores_time`, for which signals do not count."""
        caller = self.fields.caller
        self.fields.caller = caller.blind()
        try:
            with torch.no_grad():
                call(self)
        except Exception:  # any use of t fails somehow; a fault of the function's own shows at its next call
            return False
        finally:
            self.fields.caller = caller
        return True

    @property
    def runs(self) -> int:
        """The rows that the drift, or a Map's step, has been given."""
        return self.fields.runs

    def rows(self, points: Tensor) -> tuple[Tensor, Extra]:
        """The state's internal rows `(n, dim)`, and the arguments that follow them in a callback."""
        state = (points[..., : self.dim] if self.size > self.dim else points).reshape(-1, self.dim)
        if self.params is None:
            return state, ()
        batch = self.params.batch_shape
        count = len(state) // batch.numel()
        if self._fixed is not None:
            theta = self._fixed.unsqueeze(-2).expand(*batch, count, self.params.size)
        else:
            z = points[..., self.dim :].reshape(*batch, count, self.params.dim)
            theta = self.params.transform(z.movedim(-2, 0)).movedim(0, -2)
        return state, (self.params.pack(theta.reshape(len(state), self.params.size), self.dtype),)

    def call(self, function: Callable[..., Tensor] | None, name: str, t: float, points: Tensor) -> Tensor:
        """`function(t, x, params)` at the points, `(...,)` or `(..., k)`; the user's state if `function` is None."""
        u, extra = self.rows(points)
        x = self.fields.state(u)
        value = x if function is None else self.fields.caller.rows(function, name, t, x, extra)
        return value.reshape(*points.shape[:-1], *value.shape[1:])

    def augment(self, state: Kernels) -> Kernels:
        """Kernels of the state's internal coordinates, with the parameters' standard normals appended."""
        extra = self.size - self.dim
        if not extra:
            return state
        normal = pad(state.mean.new_ones(extra), (self.dim, 0)).diag()
        return Kernels(
            state.log_weight, pad(state.mean, (0, extra)), pad(state.covariance, (0, extra, 0, extra)) + normal
        )

    def drift(self, t: float, points: Tensor) -> Tensor:
        """An ODE's or SDE's drift at the points, `(..., size)`."""
        drift = self._drift(t, *self.rows(points))
        return (pad(drift, (0, self.size - self.dim)) if self.size > self.dim else drift).reshape(points.shape)

    def _drift(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        return self.fields.drift(t, u, extra)

    def noise(self, t: float, points: Tensor) -> Tensor:
        """The covariance added in a unit of time: `(..., size, size)`, or `(size, size)` if all points share it."""
        constant = self.fields.constant_noise
        noise = self.fields.noise(t, *self.rows(points)) if constant is None else constant.unsqueeze(0)
        return self._per_point(noise, points)

    def transition(self, t: float, points: Tensor) -> tuple[Tensor, Tensor]:
        """A Map's next points, and the covariance added to them, shaped as by `noise`."""
        mean, noise = self.fields.transition(t, *self.rows(points))
        return self._with_state(points, mean), self._per_point(noise, points)

    def coefficients(self, t: float, points: Tensor) -> tuple[Tensor, Tensor]:
        """`transition` for a Map, and otherwise `drift` and `noise`."""
        return self.transition(t, points) if self.discrete else (self.drift(t, points), self.noise(t, points))

    def jump_rate(self, t: float, points: Tensor) -> Tensor:
        """The rate of jumps at the points, `(...,)`."""
        assert self.jumps is not None
        rate = self.jumps[0]
        if not callable(rate):
            return rate.to(points).reshape(()).expand(points.shape[:-1])
        rate = self.call(rate, "The rate of jumps", t, points)
        if rate.numel() != points[..., 0].numel():
            raise ValueError(f"The rate of jumps must give one number for each row, not {rate.shape[-1]}.")
        if self.fields.checking and anywhere(rate < 0):
            raise ValueError(f"The rate of jumps is negative at t = {t:.6g}. Keep it at or above zero everywhere.")
        return rate.reshape(points.shape[:-1])

    def pieces(self, t0: float, t1: float) -> list[tuple[float, float]]:
        """The span, cut at the breakpoints."""
        inset, times = self._inset(t0, t1), self.breakpoints
        return list(pairwise([t0, *times[bisect_right(times, t0 + inset) : bisect_left(times, t1 - inset)], t1]))

    def within(self, t0: float, t1: float) -> tuple[float, float]:
        """The times at which to read the system for the ends of a span: on the proper side of any jump there."""
        inset = min(self._inset(t0, t1), (t1 - t0) / 2)
        return t0 + inset, t1 - inset

    def _inset(self, t0: float, t1: float) -> float:
        return 2 * torch.finfo(self.fields.caller.time_dtype).eps * max(abs(t0), abs(t1)) * bool(self.breakpoints)

    def flow(
        self, points: Tensor, t0: float, t1: float, tableau: Tableau = RK4, steps: int = 1
    ) -> tuple[Tensor, Tensor | None]:
        """Carry points along the drift in equal steps: where they end, and the steps' error `(..., dim)`."""
        return self.overshooting_flow(points, t0, t1, tableau, steps)[:2]

    def flows(self, points: Tensor, spans: Sequence[tuple[float, float]], steps: int) -> Tensor | None:
        """`flow` for the g-th of equal parts of points `(B, n, ...)` over `spans[g]`, if they can go together."""
        h, chart = (spans[0][1] - spans[0][0]) / steps, self.fields.chart
        if self.abrupt or (chart and chart.roots) or any(abs((b - a) / steps - h) > 1e-9 * h for a, b in spans):
            return None

        def carry(begin: Any, part: Tensor) -> Tensor:
            u, extra = self.rows(part)
            for i in range(steps):
                u = runge_kutta(lambda t, u: self.fields.drift(begin + t, u, extra), i * h, u, h)[0]
            return self._with_state(part, u)

        runs = self.fields.runs
        ends = at_times(carry, [a for a, _ in spans], points)
        self.fields.runs = runs
        if ends is not None:
            self.fields.count(4 * steps * points[..., 0].numel())
        return ends

    def overshooting_flow(
        self, points: Tensor, t0: float, t1: float, tableau: Tableau = RK4, steps: int = 1
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """`flow`; and where noise vanishes at a wall, how far the drift would have gone past it, as a square of u."""
        (u, extra), chart = self.rows(points), self.fields.chart
        chart = chart if chart is not None and chart.roots else None
        if chart is not None:
            start, (r, sign) = u, chart.folded(u)
            u = chart.rooted(chart.straight(r), u)

        def unbent(y: Tensor) -> Tensor:
            return y if chart is None else chart.rooted(start + sign * (chart.bent(y) - r), y)

        def drift(t: float, y: Tensor) -> Tensor:
            return self._drift(min(max(t, first), last), unbent(y), extra)

        errors = []
        for a, b in self.pieces(t0, t1):
            (first, last), count = self.within(a, b), math.ceil(steps * (b - a) / (t1 - t0) - 1e-9) if t1 > t0 else 1
            for i in range(count):
                u, error = runge_kutta(drift, a + (b - a) * i / count, u, (b - a) / count, tableau)
                errors += [] if error is None else [error]
        shape, end = (*points.shape[:-1], self.dim), unbent(u)
        error = None if not errors else errors[0] if len(errors) == 1 else torch.stack(errors).abs().sum(0)
        if chart is not None and error is not None:
            reached = chart.rooted(chart.straight(chart.bent(u)), u)
            error = (unbent(reached + error) - unbent(reached - error)).detach() / 2
        return (
            self._with_state(points, end),
            None if error is None else error.reshape(shape),
            None if chart is None else chart.overshoot(u).reshape(shape),
        )

    def _with_state(self, points: Tensor, state: Tensor) -> Tensor:
        state = state.reshape(*points.shape[:-1], self.dim)
        return torch.cat([state, points[..., self.dim :]], -1) if self.size > self.dim else state

    def _per_point(self, noise: Tensor, points: Tensor) -> Tensor:
        extra = self.size - self.dim
        noise = pad(noise, (0, extra, 0, extra)) if extra else noise
        return noise[0] if len(noise) == 1 else noise.reshape(*points.shape, self.size)


def count_steps(span: float, largest: float) -> int:
    """The number of equal steps of at most `largest` that cover `span`."""
    require_within(span / largest, MAX_STEPS, "time steps", "pass a larger `dt` or a shorter `t`")
    return max(1, math.ceil(span / largest * (1 - SAME_TIME)))


def subdivide(t0: float, t1: float, largest: float) -> list[tuple[float, float]]:
    """Equal steps from t0 to t1, as (start, end)."""
    count = count_steps(t1 - t0, largest)
    return list(pairwise([t0 + (t1 - t0) * i / count for i in range(count)] + [t1]))
