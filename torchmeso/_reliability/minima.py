"""The least value of a limit along each path of a system without noise, between the output times too."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._methods.base import Simulator
from torchmeso._propagation.common import Responses
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.brake import Brake
from torchmeso._systems.definitions import ODE, SDE, Map
from torchmeso._systems.fields import Extra
from torchmeso._systems.fixed import cut_intervals
from torchmeso._systems.ivp import SAME_TIME, take_rows
from torchmeso._systems.solvers import FIXED
from torchmeso._systems.trajectories import solve
from torchmeso._warning import warn

_LEAST_SPANS = 61  # short spans keep each one's minimum smooth in the inputs; a prime is in step with few periods
_LOOKS = 3  # at the limit in each span, at first
_CLOSER = (4, 128)  # times as many, at most: for a path that diverges towards the limit, and for a doubtful minimum
_LEAST_LOOKS = 240  # over all spans
_CHUNK_NUMBERS = 2**22  # in the states that are held at a time
_TOLERANCE = 1e-3  # of a column's range: the doubt that a minimum may keep
_CLEARANCE = 0.1  # of a minimum's distance from zero: the doubt that it may keep in any case


class PathMinima:
    """Cuts the times into spans, and finds the limit's minimum in each. The first span is the start alone."""

    def __init__(self, setting: Setting, limit: Callable[..., Tensor]) -> None:
        assert not isinstance(setting.system, SDE)
        self.setting, self.limit, self.responses = setting, limit, Responses("limit")
        self.system: ODE | Map = setting.system
        t = setting.times.detach()
        cuts = torch.ones(len(t) - 1, dtype=torch.long, device=t.device)
        if isinstance(self.system, ODE) and len(t) > 1:
            cuts = (_LEAST_SPANS * t.diff() / (t[-1] - t[0]) - SAME_TIME).ceil().long().clamp(min=1)
        self.ends = torch.cat([cuts.new_zeros(1), cuts.cumsum(0)])
        self.edges = cut_intervals(t, cuts)
        self.looks = max(_LOOKS, _LEAST_LOOKS // len(self.edges))
        if setting.dt is not None and len(t) > 1:
            self.looks = max(self.looks, math.ceil(float(self.edges.diff().max()) / setting.dt - SAME_TIME))
        self.escape_looks, self.most_looks = (self.looks * factor for factor in _CLOSER)
        # An adaptive solver may step over many looks, which it then interpolates.
        self.adaptive = isinstance(self.system, ODE) and self.system.solver not in FIXED
        self.step = setting.dt or (float(t.diff().max()) if self.adaptive and len(t) > 1 else None)
        self.simulator = Simulator(self._run, self.edges, setting._describe)
        self.unresolved: float | None = None  # a time near which the finest look was not fine enough

    def warn_if_unresolved(self) -> None:
        if self.unresolved is not None:
            message = (
                f"Near t = {self.unresolved:.6g} the limit changes faster than it was watched, so a brief failure may "
                "have been missed. Pass a `dt` shorter than the briefest failure that matters."
            )
            warn(message)

    def _run(self, theta: Tensor) -> Tensor:
        x, extra = self.setting.split(theta)
        if isinstance(self.system, Map):
            return _absorbed(self._look(x, self.edges, extra)[1].movedim(0, 1))
        parts, first = [self._values(self.edges[0], x, extra)[None]], 0
        failed = (parts[0][0] <= 0).any(-1)
        if self.system is self.setting.system and self.adaptive:
            self.system = Brake(self.system, self.limit, parts[0][0]).system
        while first < len(self.edges) - 1:
            edges = self.edges[first : first + 1 + max(1, _CHUNK_NUMBERS // (x.numel() * self.looks))]
            cuts = torch.full((len(edges) - 1,), self.looks, dtype=torch.long, device=x.device)
            end, values = self._look(x, cut_intervals(edges, cuts), extra)
            least, doubtful = _minima(values, self.looks)
            # A path needs no closer look once it has plainly failed.
            plainly = failed | (values[1:] <= 0).any(-1).unflatten(0, (-1, self.looks)).any(1).cummax(0).values
            doubtful &= ~plainly
            escaping = _escapes(values) & ~plainly[-1]
            room = self.looks < self.most_looks
            if room and (doubtful.any() or (escaping.any() and self.looks < self.escape_looks)):
                self.looks *= 2
                continue
            if doubtful.any():
                self.unresolved = float(edges[doubtful.any(-1).int().argmax()])
            parts.append(least)
            x, failed, first = end, plainly[-1], first + len(edges) - 1
        return _absorbed(torch.cat(parts).movedim(0, 1))

    def _look(self, x: Tensor, times: Tensor, extra: Extra) -> tuple[Tensor, Tensor]:
        """The last states, and the limit `(times, n, k)`, which is NaN from where a path has diverged."""
        alive = x.isfinite().all(-1)
        paths = x.new_full((len(times), *x.shape), math.nan)
        if alive.any():
            setting = self.setting
            paths[:, alive] = solve(
                self.system, x[alive], times, take_rows(extra, alive), setting.dtype, dt=self.step, progress=False
            )
        values = torch.stack([self._values(t, states, extra) for t, states in zip(times, paths, strict=True)])
        return paths[-1], values.masked_fill(~paths.isfinite().all(-1, keepdim=True), math.nan)

    def _values(self, t: Tensor, x: Tensor, extra: Extra) -> Tensor:
        return self.responses(self.setting.caller.rows(self.limit, "limit", t, x, extra))


def _minima(values: Tensor, looks: int) -> tuple[Tensor, Tensor]:
    """From evenly spaced values in each span: its minimum `(spans, n, k)`, and where `(spans, n)` that is in doubt."""
    spans = values.nan_to_num(math.inf, math.inf, math.inf).unfold(0, looks + 1, looks)  # (spans, n, k, looks + 1)
    lowest, place = spans.min(-1)
    # Four values around the lowest: three for a parabola, and one to tell how good that is.
    middle = place.clamp(1, looks - 1)[..., None]
    before, at, after = (spans.gather(-1, middle + i)[..., 0].nan_to_num(posinf=0.0) for i in (-1, 0, 1))
    slope, bend = (after - before) / 2, after - 2 * at + before
    whole = spans.isfinite().all(-1)
    dips = whole & (slope.abs() < bend)
    least = torch.where(dips, torch.minimum(lowest, at - slope**2 / (2 * torch.where(dips, bend, 1.0))), lowest)
    with torch.no_grad():
        third = spans.diff(n=3).abs().gather(-1, (middle - 1).clamp(max=looks - 3))[..., 0]
        sound = values.nan_to_num(0.0, 0.0, 0.0)
        extent = (sound.amax(0) - sound.amin(0)).median(0).values
        doubt = third / 4 * (dips | (third > 2 * slope.abs()))
        doubtful = whole & (doubt > torch.maximum(_TOLERANCE * extent, _CLEARANCE * least.abs()))
    return least.masked_fill(~whole & (lowest > 0), math.nan), doubtful.any(-1)


def _escapes(values: Tensor) -> Tensor:
    """Which paths `(n,)` diverge while a column is falling: they may have failed on the way."""
    return ((values[1:-1] < values[:-2]) & values[2:].isnan()).any(-1).any(0)


def _absorbed(least: Tensor) -> Tensor:
    """A path `(n, S, k)` that diverges after it has failed has given its answer: it stays at its lowest value."""
    lowest = least.nan_to_num(math.inf, math.inf, math.inf).amin(-1, keepdim=True).cummin(1).values
    return torch.where(~least.isfinite() & (lowest <= 0), lowest, least)
