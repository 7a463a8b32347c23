"""torchdiffeq's fixed-step methods, on a grid that holds every output time and breakpoint."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchmeso._systems.ivp import IVP, SAME_TIME
from torchmeso._systems.monitor import Monitor
from torchmeso._systems.solvers import ADAMS
from torchmeso._warning import warn

TRIAL_ROWS = 16  # on which a step is chosen
_MOST_TRIAL_STEPS = 2**15
_ANY_CHANGE = 1e30  # as `rtol`: the implicit formula of Adams corrects once, which gives its full order in any units
_ADAMS_ORDER = 5  # in torchdiffeq's count, which is four past slopes: each further one halves the range of stability


def solve_fixed(ivp: IVP, monitor: Monitor, step: float) -> Tensor:
    times = ivp.times.detach()
    knots = _knots(times, ivp.breaks)
    counts = (knots.diff() / step * (1 - SAME_TIME)).ceil().long().clamp(min=1)
    grid = cut_intervals(knots, counts)

    def rate(t: Tensor, x: Tensor) -> Tensor:
        return ivp.rate(t, x)

    def run(x: Tensor, outputs: Tensor, grid: Tensor, **options: int) -> Tensor:
        given = {"grid_constructor": lambda *_: grid, "perturb": True, **options}
        return odeint(rate, x, outputs, rtol=_ANY_CHANGE, method=ivp.method, options=given)

    rate.callback_step = lambda t, x, _: monitor.record(t.item(), x)  # type: ignore[attr-defined]
    if ivp.method not in ADAMS:
        return run(ivp.x0, times, grid)
    # The formulas of Adams need even steps and a smooth past, so they start anew at each knot.
    options = {key: value for key, value in ivp.options.items() if key == "implicit"}
    order = min(ivp.options.get("max_order", _ADAMS_ORDER), _ADAMS_ORDER)
    states = [ivp.x0]
    for end, count in zip(counts.cumsum(0).tolist(), counts.tolist(), strict=True):
        part = grid[end - count : end + 1]
        states.append(run(states[-1], part[[0, -1]], part, max_order=order, **options)[-1])
    return torch.stack(states)[torch.bucketize(times, (knots[1:] + knots[:-1]) / 2)]


def choose_step(ivp: IVP, diverging: Callable[[IVP], Tensor]) -> float:
    """Halve the step until a few rows have settled. `diverging` tells which rows overflow at any step."""
    sample = ivp.rows(slice(None, None, max(1, len(ivp.x0) // TRIAL_ROWS)))
    step = min(float(_knots(ivp.times.detach(), ivp.breaks).diff().max()), ivp.span / 8)
    with torch.no_grad():
        fine, change = solve_fixed(sample, Monitor(sample), step), math.inf
        rows: Tensor | None = None  # those that diverge, once any has overflowed
        while not change <= ivp.rtol and ivp.span / step < _MOST_TRIAL_STEPS:
            coarse, step = fine, step / 2
            fine = solve_fixed(sample, Monitor(sample), step)
            if rows is None and not fine.isfinite().all():
                rows = diverging(sample)
            size = fine.abs().nan_to_num(0.0, 0.0).amax(0).clamp(min=torch.finfo(fine.dtype).tiny)
            changes = (fine - coarse).abs() / size
            # A row that diverges has settled when its paths are lost at the same output time.
            if rows is not None:
                changes = changes.masked_fill(rows[:, None] & ~fine.isfinite() & ~coarse.isfinite(), 0)
            change = float(changes.max())
    if change > ivp.rtol:
        message = (
            f"solver={ivp.method!r} still changes by {change:.1e} at {_MOST_TRIAL_STEPS} steps: use 'dopri5', or "
            "'stiff' if the system is stiff, or pass `dt`."
        )
        warn(message)
    return step


def _knots(times: Tensor, jumps: Tensor) -> Tensor:
    """All jumps and output times, but for those times that are a jump up to rounding."""
    fenced, inner = torch.cat([times[:1], jumps, times[-1:]]), times[1:-1].contiguous()
    after = torch.searchsorted(fenced, inner)
    low, high = fenced[after - 1], fenced[after]
    apart = torch.minimum(high - inner, inner - low) > SAME_TIME * (high - low)
    return torch.cat([fenced, inner[apart]]).unique()


def cut_intervals(knots: Tensor, counts: Tensor) -> Tensor:
    """The times that cut the i-th interval between `knots` into `counts[i]` equal parts."""
    interval = torch.repeat_interleave(counts)
    within = torch.arange(len(interval), device=knots.device) - (counts.cumsum(0) - counts)[interval]
    return torch.cat([knots[interval] + knots.diff()[interval] * within / counts[interval], knots[-1:]])
