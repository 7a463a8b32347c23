"""Paths of systems without noise: all rows in one batch, and NaN from where a row diverges."""

import bisect
import contextlib
import math
import warnings
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint
from torchdiffeq._impl.odeint import SOLVERS
from torchdiffeq._impl.rk_common import RKAdaptiveStepsizeODESolver

from torchmeso._limits import MAX_ELEMENTS, MAX_STEPS, require_within
from torchmeso._progress import progress_bar
from torchmeso._systems.calling import Caller
from torchmeso._systems.definitions import ODE, Map
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.fields import Extra
from torchmeso._systems.tolerance import RowNorm
from torchmeso.errors import AccuracyWarning, ModelError

_RTOL = 1e-7
_RTOL_IN_EPS = 84  # 1e-5 in float32: below it the rounding of f passes for error
_FIRST_STEP = 1e-6  # of the span
_SHORTEST_STEP = 1e-13  # of the span; a solver that needs less has met a singularity
_SAME_TIME = 1e-6  # relative: times that are this close differ by rounding
_NEAR_MISS = 0.01  # of a step
_SURVEY_RTOL = 1e-3  # enough to tell which rows diverge, and when
_RUNAWAY_STEP = 1e-4  # of the span: a row that needs less, and has grown by
_RUNAWAY_GROWTH = 100.0  # this factor over the largest start, is taken to diverge
_FIXED_STEP_RTOL = 1e-5
_FIXED_STEP_TRIALS = (16, 2**15)  # rows on which a fixed step is chosen, and the most steps


class _Stalled(Exception):
    def __init__(self, time: float, x: Tensor, rows: Tensor) -> None:
        self.time, self.x, self.rows = time, x, rows


def solve(
    system: ODE | Map,
    x0: Tensor,
    times: Tensor,
    extra: Extra,
    dtype: torch.dtype,
    *,
    dt: float | None = None,
    progress: bool | None = None,
) -> Tensor:
    """The states `(T, n, d)` from `x0` `(n, d)`. If any row diverges, the others are only good to about 1e-3."""
    require_within(len(times) * x0.numel(), MAX_ELEMENTS, "numbers in the trajectories", "ask for fewer times or runs")
    caller = Caller(dtype, times)
    if len(times) == 1:
        return x0.unsqueeze(0)
    if isinstance(system, Map):
        return _iterate(system, caller, x0, times, extra)
    if dt is not None:
        count_steps(float(times[-1] - times[0]), dt)
    # torchdiffeq makes a few tensors on the default device.
    with contextlib.nullcontext() if torch.get_default_device() == x0.device else x0.device:
        if not is_adaptive(system):
            return _solve_fixed(system, caller, x0, times, extra, dt)
        with progress_bar(float(times[-1] - times[0]), "Solving", progress) as bar:
            solver = _AdaptiveSolver(system, caller, times, dt, bar)
            try:
                return solver.solve(x0, times, extra)
            except _Stalled as stall:
                with torch.no_grad():
                    return solver.survey(x0.detach(), extra, stall.time)


def is_adaptive(system: ODE) -> bool:
    return issubclass(SOLVERS[system.solver], RKAdaptiveStepsizeODESolver)


def take_rows(extra: Extra, rows: Tensor | slice) -> Extra:
    return tuple({k: v[rows] for k, v in part.items()} if isinstance(part, dict) else part[rows] for part in extra)


def _iterate(system: Map, caller: Caller, x0: Tensor, times: Tensor, extra: Extra) -> Tensor:
    states = [x0]
    for t in times[:-1]:
        states.append(caller.vector(system.step, "step", t, states[-1], extra))
    return torch.stack(states)


def _breakpoints(system: ODE, times: Tensor) -> Tensor:
    given = times[:0] if system.breakpoints is None else system.breakpoints.detach().to(times)
    return given[(given > times[0]) & (given < times[-1])].unique()


class _Sides:
    """Solvers ask for the two sides of a jump at the next float64, which a narrower dtype would round away."""

    def __init__(self, caller: Caller, jumps: Tensor) -> None:
        self.times: dict[float, Tensor] = {}
        if caller.time_dtype != jumps.dtype:
            for side in (-math.inf, math.inf):
                far = torch.full_like(jumps, side)
                self.times |= zip(
                    jumps.nextafter(far).tolist(), caller.time(jumps).nextafter(caller.time(far)), strict=True
                )

    def __call__(self, t: Tensor) -> Tensor:
        return self.times.get(t.item(), t) if self.times else t


class _AdaptiveSolver:
    """The function that torchdiffeq calls, which also keeps the norm informed and watches the step."""

    def __init__(self, system: ODE, caller: Caller, times: Tensor, dt: float | None, bar: Any) -> None:
        self.system, self.caller, self.times, self.bar = system, caller, times, bar
        self.origin, self.span = float(times[0]), float(times[-1] - times[0])
        resolution = 8 * torch.finfo(times.dtype).eps * float(times.abs().max())
        self.shortest = max(_SHORTEST_STEP * self.span, resolution)
        self.largest = (dt or float(times.diff().max())) * (1 + _SAME_TIME)
        self.jumps = _breakpoints(system, times)
        self.rtol = system.rtol or max(_RTOL, _RTOL_IN_EPS * torch.finfo(caller.dtype).eps)
        self.runaway = math.inf  # the size past which a row that holds up the solver is given up
        self.steps = 0
        self.sides, self.stops = _Sides(caller, self.jumps), [*self.jumps.tolist(), math.inf]

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        rate = self.caller.vector(self.system.f, "f", self.sides(t), x, self.extra)
        self.norm.end, self.norm.rate = x.detach(), rate.detach()
        return rate

    def callback_step(self, t0: Tensor, x: Tensor, dt: Tensor) -> None:
        time, step = t0.item(), dt.item()
        self.steps += 1
        require_within(self.steps, MAX_STEPS, "solver steps", "the system is stiff; loosen `rtol` or shorten `t`")
        self.bar.update(max(time - self.origin - self.bar.n, 0.0))
        self.norm.begin(x)
        # A step that lands on a breakpoint unforced makes torchdiffeq miss all later ones, so it is made to overshoot.
        gap = self.stops[bisect.bisect(self.stops, time)] - time
        if gap <= self.largest and abs(gap - step) <= _NEAR_MISS * step:
            dt.fill_(gap * (1 + _NEAR_MISS))
        if step < _RUNAWAY_STEP * self.span:
            hardest = self.norm.ratios >= self.norm.ratios.max().clamp(max=1.0)
            if step > self.shortest:
                hardest &= (self.norm.start.abs() > self.runaway).any(-1)
            if hardest.any():
                raise _Stalled(time, x, hardest)

    def solve(self, x0: Tensor, times: Tensor, extra: Extra, first_step: float = _FIRST_STEP) -> Tensor:
        self.extra = extra
        self.norm = RowNorm(x0, self.span, self.rtol, self.system.atol, self.caller.dtype)
        options = {
            "norm": self.norm,
            "first_step": max(first_step * self.span, 4 * self.shortest),
            "max_step": self.largest,
            "step_t": times[-1:].detach(),  # f is never asked about a time past the end
            "jump_t": self.jumps[self.jumps < times[-1]],
            "dtype": times.dtype,
        }
        return odeint(
            self, x0, times, rtol=0.0, atol=1.0, method=self.system.solver, options=options | self.system.options
        )

    def survey(self, x0: Tensor, extra: Extra, stalled_at: float) -> Tensor:
        """Solve again, coarsely, and drop each row where it stalls, so that the share of all of them is known."""
        self.rtol, self.runaway = max(self.rtol, _SURVEY_RTOL), _RUNAWAY_GROWTH * (float(x0.abs().max()) or math.inf)
        states = x0.new_full((len(self.times), *x0.shape), math.nan)
        states[0], x, alive = x0, x0, torch.arange(len(x0), device=x0.device)
        for i, (time, end) in enumerate(pairwise(self.times.tolist()), 1):
            while len(alive) and time < end:
                try:
                    x = self.solve(x, x.new_tensor([time, end]), take_rows(extra, alive), 2 * _RUNAWAY_STEP)[-1]
                    time = end
                except _Stalled as stall:
                    time, x, alive = stall.time, stall.x[~stall.rows], alive[~stall.rows]
            states[i, alive] = x
        if len(alive) == len(x0):
            raise ModelError(
                f"The solver's step vanished at t = {stalled_at:.6g}, where a path is about to diverge or f jumps. "
                "End `t` earlier, list the jumps of f in `breakpoints`, or loosen `rtol`."
            )
        return states


def _solve_fixed(system: ODE, caller: Caller, x0: Tensor, times: Tensor, extra: Extra, dt: float | None) -> Tensor:
    """Solvers that take their steps as given. Without a `dt`, it is halved until a few of the rows have settled."""
    jumps = _breakpoints(system, times)
    knots, sides = _knots(times.detach(), jumps), _Sides(caller, jumps)
    span, rtol = float(knots[-1] - knots[0]), system.rtol or _FIXED_STEP_RTOL

    def run(rows: slice, step: float | None) -> Tensor:
        options = {} if step is None else {"grid_constructor": lambda *_: _grid(knots, step), "perturb": True}
        params = take_rows(extra, rows)
        return odeint(
            lambda t, x: caller.vector(system.f, "f", sides(t), x, params),
            x0[rows],
            times,
            rtol=system.rtol or _RTOL,
            atol=system.atol or _RTOL * _RTOL,
            method=system.solver,
            options=options | system.options,
        )

    if system.solver == "scipy_solver" or {"step_size", "grid_constructor"} & system.options.keys():
        return run(slice(None), None)
    if dt is None:
        trial_rows, most = _FIXED_STEP_TRIALS
        sample, dt = slice(None, None, max(1, len(x0) // trial_rows)), min(float(knots.diff().max()), span / 8)
        with torch.no_grad():
            fine, change = run(sample, dt), math.inf
            while not change <= rtol and span / dt < most:
                coarse, dt = fine, dt / 2
                fine = run(sample, dt)
                change = float(((fine - coarse).abs() / fine.abs().amax(0).clamp(min=torch.finfo(x0.dtype).tiny)).max())
        if change > rtol:
            message = (
                f"solver={system.solver!r} still changes by {change:.1e} at {most} steps: use 'dopri5', or pass `dt`."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
    return run(slice(None), dt)


def _knots(times: Tensor, jumps: Tensor) -> Tensor:
    """All jumps and output times, but for those times that are a jump up to rounding."""
    fenced, inner = torch.cat([times[:1], jumps, times[-1:]]), times[1:-1].contiguous()
    after = torch.searchsorted(fenced, inner)
    apart = torch.minimum(fenced[after] - inner, inner - fenced[after - 1]) > _SAME_TIME * (
        fenced[after] - fenced[after - 1]
    )
    return torch.cat([fenced, inner[apart]]).unique()


def _grid(knots: Tensor, step: float) -> Tensor:
    """Every knot, and equal steps of at most `step` between each two."""
    return cut_intervals(knots, (knots.diff() / step * (1 - _SAME_TIME)).ceil().long())


def cut_intervals(knots: Tensor, counts: Tensor) -> Tensor:
    """The times that cut the i-th interval between `knots` into `counts[i]` equal parts."""
    interval = torch.repeat_interleave(counts)
    within = torch.arange(len(interval), device=knots.device) - (counts.cumsum(0) - counts)[interval]
    return torch.cat([knots[interval] + knots.diff()[interval] * within / counts[interval], knots[-1:]])
