"""What a verb asks of the engine, the level that a run is laid out for, and why a run may fail."""

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import in_any, vmapped
from torchmeso._limits import MAX_NOISY_DIMENSION, require_within
from torchmeso._methods.noisy import StartLaw
from torchmeso._systems.clock import Paced
from torchmeso._systems.dynamics import Dynamics, count_steps
from torchmeso._systems.inspection import find_pulses, find_roots, require_noise_at_walls
from torchmeso._transport.step.jumps import Jumps
from torchmeso._transport.step.observation import Prediction, check_prediction
from torchmeso.laws._base import Law

Tick = Callable[[float], None]  # is told each time that a run reaches
_LOOKS = 1024
DEEPEST = 280.0  # nats of tail; float64 holds the product of two such


class Want(enum.Enum):
    DENSITIES = enum.auto()  # at each time, given what has been observed so far
    SMOOTHED = enum.auto()
    LIKELIHOOD = enum.auto()
    PASSAGE = enum.auto()


class Series(NamedTuple):
    """N series for each of the B systems. They cover the first T of the problem's times."""

    observe: Callable[..., Any]
    y: Tensor  # (B, N, T, m), NaN where missing
    noise: Tensor | None  # (B, N, m, m)


@dataclass(frozen=True)
class Problem:
    """A batch `(B,)` of systems and starts. Kernels live in the internal coordinates of `dynamics`."""

    dynamics: Dynamics
    initial: Law
    t0: float
    times: list[float]
    want: Want
    dt: float | None = None
    output: Callable[..., Tensor] | None = None  # for a passage, the limit
    series: Series | None = None
    hidden: int = 0  # leading times whose densities are not wanted
    timed: bool = False  # whether a passage's density in time is wanted too
    pinnable: bool = True  # False: cells are carried
    knots: Tensor | None = None  # (B, N, 1 + T): each series' real start and times, if `times` are a `Clock`'s

    @classmethod
    def of(cls, dynamics: Dynamics, initial: Law, t0: float, times: list[float], *rest: Any, **named: Any) -> "Problem":
        """The problem, once `dynamics` has learnt what its system does not declare."""
        find_roots(dynamics, t0, initial.batch_shape[0])
        problem = cls(dynamics, initial, t0, times, *rest, **named)
        centre = problem.centre.detach()
        require_noise_at_walls(dynamics, [t0, t0 + 0.37 * problem.horizon, times[-1]], centre)
        if problem.horizon and problem.knots is None and not (dynamics.discrete or problem.steady_system or vmapped()):
            find_pulses(dynamics, centre.new_tensor([t0, times[-1]]), centre)
        return problem

    @property
    def systems(self) -> int:
        return self.initial.batch_shape[0]

    @property
    def copies(self) -> int:
        """The series that share each system."""
        return 1 if self.series is None else self.series.y.shape[1]

    @property
    def elements(self) -> int:
        """E: every series of every system."""
        return self.systems * self.copies

    @property
    def horizon(self) -> float:
        return self.times[-1] - self.t0

    def substeps(self, span: float) -> int:
        """The Runge-Kutta steps in half a span that `dt` asks for."""
        return 1 if self.dt is None or self.dynamics.discrete else count_steps(span / 2, self.dt)

    def require_few_coordinates(self) -> None:
        what = "coordinates and random parameters of a system with noise"
        require_within(self.dynamics.size, MAX_NOISY_DIMENSION, what, "use a reduced model, or sample")

    def select(self, index: Tensor) -> "Problem":
        """The systems at `index`, with their series."""
        series = self.series
        if series is not None:
            series = Series(series.observe, series.y[index], None if series.noise is None else series.noise[index])
        chosen = replace(self, series=series, knots=None if self.knots is None else self.knots[index])
        return replace(chosen, dynamics=self.dynamics.select(index), initial=self.initial.select(index))

    @functools.cached_property
    def unshared(self) -> "Problem":
        """The same problem with a system for each series, which on a clock runs at that series' pace."""
        if self.knots is not None and not isinstance(self.dynamics, Paced):
            alone, knots = replace(self, knots=None).unshared, self.knots.flatten(0, 1)
            return replace(alone, dynamics=Paced(alone.dynamics, knots.diff()), knots=knots.unsqueeze(1))
        if self.series is None or self.copies == 1:
            return self
        parts = (None if part is None else part.flatten(0, 1).unsqueeze(1) for part in self.series[1:])
        alone = replace(self, series=None).select(self.initial.indices().repeat_interleave(self.copies))
        return replace(alone, series=Series(self.series.observe, *parts))  # type: ignore[arg-type]

    @functools.cached_property
    def even(self) -> "Problem":
        """For series with their own times, the same problem at even ones with their mean gap."""
        if self.knots is None:
            return self
        gaps = self.knots.diff()
        mean, longest = torch.stack([gaps.sum() / (gaps > 0).sum().clamp(min=1), gaps.max()]).tolist()
        times = [mean * (t - self.t0) for t in self.times]
        return replace(self, t0=0.0, times=times, dt=self.dt and self.dt * longest, knots=None)

    def led(self, span: float) -> "Problem":
        """For series with their own times, the same with a first gap of at most `span`."""
        assert self.knots is not None
        first = 1 + (self.times[0] == self.t0)
        return replace(self, knots=torch.minimum(self.knots, self.knots[..., first - 1 : first] + span))

    @property
    def first_series(self) -> "Problem":
        """The same systems with one series each."""
        assert self.series is not None
        observe, y, noise = self.series
        return replace(self, series=Series(observe, y[:, :1], None if noise is None else noise[:, :1]))

    def some_series(self, index: Tensor) -> "Problem":
        """The same systems with their series at `index` `(B, n)`."""
        assert self.series is not None
        y, noise, knots = (
            part if part is None else part.take_along_dim(index.reshape(*index.shape, *[1] * (part.ndim - 2)), 1)
            for part in (*self.series[1:], self.knots)
        )
        assert y is not None
        return replace(self, series=Series(self.series.observe, y, noise), knots=knots)

    @functools.cached_property
    def start(self) -> StartLaw:
        return StartLaw(self.initial, self.dynamics)

    @functools.cached_property
    def centre(self) -> Tensor:
        """A typical point at `t0`, `(B, 1, size)`."""
        return self.start.transform(self.initial.zeros(1, self.systems, self.start.dim)).transpose(0, 1)

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The span that leads up to each time. The first is empty if the initial law is at that time."""
        return list(pairwise([self.t0, *self.times]))

    @functools.cached_property
    def seen(self) -> list[bool]:
        """Whether any series holds anything at each of their times."""
        return [] if self.series is None else in_any(~self.series.y.isnan().all(-1).flatten(0, 1).all(0)).tolist()

    def shows(self, row: int) -> bool:
        return self.want in (Want.DENSITIES, Want.SMOOTHED) and row >= self.hidden

    @property
    def shows_state(self) -> bool:
        """Whether what is reported is the kernels' own leading coordinates."""
        chart = self.dynamics.fields.chart
        return self.output is None and (chart is None or not chart.bounded)

    @functools.cached_property
    def jumps(self) -> Jumps | None:
        with torch.enable_grad():  # whatever asks first
            return None if self.dynamics.jumps is None else Jumps.of(self.dynamics, self.centre)

    @property
    def rooted(self) -> bool:
        """Whether the noise vanishes like a square root at some wall."""
        return self.dynamics.fields.chart is not None and bool(self.dynamics.fields.chart.roots)

    @property
    def walled(self) -> bool:
        return self.dynamics.fields.chart is not None and bool(self.dynamics.fields.chart.walls)

    def shown(self, t: float, points: Tensor) -> Tensor:
        """What is reported at points `(B, ..., size)`, or the limit there: `(B, ..., k)`."""
        name = "limit" if self.want is Want.PASSAGE else "output"
        values, fields = self.dynamics.call(self.output, name, t, points), self.dynamics.fields
        if self.want is Want.PASSAGE and self.output is not None and fields.chart is not None and fields.chart.walls:
            # A limit that is zero on a wall is reached where the wall is, although no state lies beyond it.
            u, extra = self.dynamics.rows(points)
            there = fields.caller.rows(self.output, name, t, fields.chart.touched(u), extra).reshape(values.shape)
            values = torch.where((there <= 0) & (values > 0), -values, values)
        return values.reshape(*points.shape[:-1], -1)

    @functools.cached_property
    def columns(self) -> list["Problem"]:
        """The same passage with each of the limit's columns alone."""
        limit, count = self.output, self.shown(self.t0, self.centre.detach()).shape[-1]
        assert limit is not None
        return [replace(self, output=lambda *row, j=j: limit(*row).reshape(-1, count)[:, j]) for j in range(count)]

    def predict(self, t: float, points: Tensor) -> Prediction:
        """What `observe` gives, with a row for each of the points `(B, n, size)`."""
        assert self.series is not None
        fields = self.dynamics.fields
        state, extra = self.dynamics.rows(points)
        value = fields.caller.raw(self.series.observe, t, fields.state(state), extra)
        return check_prediction(value, len(state), self.series.noise is not None)[0]

    def _read_system(self, dynamics: Dynamics) -> None:
        dynamics.coefficients(self.t0, self.centre.detach())
        if dynamics.jumps is not None:
            dynamics.jump_rate(self.t0, self.centre.detach())

    @functools.cached_property
    def steady_system(self) -> bool:
        """Whether the system's functions leave t unread, so that all spans of one length are the same."""
        return self.dynamics.ignores_time(self._read_system)

    @functools.cached_property
    def stepwise(self) -> bool:
        """Whether the system changes only at its signals' times, so that equal spans between two are the same."""
        dynamics = self.dynamics
        if not dynamics.stepwise or dynamics.discrete or self.knots is not None or self.timed:
            return False
        steady_limit = self.want is not Want.PASSAGE or dynamics.leaves_unread(self._read_weighing)
        return steady_limit and dynamics.leaves_unread(self._read_system)

    @functools.cached_property
    def has_gradients(self) -> bool:
        """Whether the system's functions carry gradients at the start. If so, it pays to keep little of each step."""
        with torch.enable_grad():
            return any(part.requires_grad for part in self.dynamics.coefficients(self.t0, self.centre.detach()))

    @property
    def looks(self) -> list[float]:
        """Times at which to look at functions that read t: nothing that lasts a thousandth of the span is missed."""
        if self.dynamics.discrete:
            return [self.t0, *self.times]
        return sorted({*self.times, *(self.t0 + self.horizon * i / _LOOKS for i in range(_LOOKS))})

    def _read_weighing(self, _: Dynamics) -> None:
        (self.shown if self.series is None else self.predict)(self.t0, self.centre.detach())

    @functools.cached_property
    def steady_weighing(self) -> bool:
        """Whether `observe`, or the limit, leaves t unread."""
        return self.dynamics.ignores_time(self._read_weighing)


class Level(NamedTuple):
    """The one knob: the error that a run is laid out for. Spans, spacings, stencils and tails all follow from it."""

    error: float
    kernels: int  # at most; where they do not suffice, the run is laid out for a larger error
    deeper: float = 0.0  # nats of tail beyond the usual, for a rare passage or a surprising observation

    def depth(self, rank: int) -> float:
        """−log of the least probability that is followed. In many directions, nearly all cells lie in the tails."""
        return -math.log(self.error) + (11.0 if rank <= 2 else 7.0) + self.deeper

    def floor(self, rank: int) -> float:
        return math.exp(-self.depth(rank))

    def reach(self, rank: int) -> float:
        """How many nats down the tails an answer may lie, and still have the level's relative error."""
        return self.depth(rank) + math.log(self.error) - 2


class Unsuited(Exception):
    """Cells cannot be pinned for this problem, or it is not linear: a more general way must serve it."""


class Refit(Exception):
    """The lattice does not suit: its steps are unstable, or else it must be `finer` `(d,)` times along its axes."""

    def __init__(self, finer: Tensor | None = None) -> None:
        self.finer = finer


class Runaway(Exception):
    """Some `elements` `(E,)` could not be carried past `time`."""

    def __init__(self, elements: Tensor, time: float, share: float) -> None:
        self.elements, self.time, self.share = elements, time, share
