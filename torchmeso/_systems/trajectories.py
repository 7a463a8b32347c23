"""Paths of systems without noise: all rows in one batch, and NaN from where a row diverges."""

import contextlib
import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._progress import progress_bar
from torchmeso._systems.calling import Caller
from torchmeso._systems.definitions import ODE, Map
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.explicit import solve_explicit
from torchmeso._systems.fields import Extra
from torchmeso._systems.fixed import TRIAL_ROWS, choose_step, solve_fixed
from torchmeso._systems.ivp import IVP
from torchmeso._systems.monitor import RUNAWAY_STEP, Monitor, Stalled
from torchmeso._systems.pulses import with_pulses
from torchmeso._systems.radau import solve_stiff
from torchmeso._systems.solvers import FIXED
from torchmeso._systems.stiffness import Stiff, StiffnessMonitor
from torchmeso._systems.tolerance import SURVEY_RTOL
from torchmeso._warning import warn
from torchmeso.errors import ModelError

_RUNAWAY_GROWTH = 100.0  # a row that has grown by this factor over the largest start may be taken to diverge


class _Integrated(NamedTuple):
    states: Tensor  # (T, n, d)
    lost_at: float | None = None  # when the last of the rows that diverge did so


def solve(
    system: ODE | Map,
    x0: Tensor,
    times: Tensor,
    extra: Extra,
    dtype: torch.dtype,
    *,
    dt: float | None = None,
    progress: bool | None = None,
    losses: list[float] | None = None,
) -> Tensor:
    """The states `(T, n, d)` from `x0` `(n, d)`.

    If rows diverge, the others are only good to about 1e-3, and an ODE adds to `losses` when the last of them does.
    """
    require_within(len(times) * x0.numel(), MAX_ELEMENTS, "numbers in the trajectories", "ask for fewer times or runs")
    if len(times) == 1:
        return x0.unsqueeze(0)
    if isinstance(system, Map):
        return _iterate(system, Caller(dtype, times), x0, times, extra)
    with _default_device(x0):
        ivp = IVP.of(system, x0, times, extra, dtype, dt)
        if ivp.dt is not None:
            count_steps(ivp.span, ivp.dt)
        with progress_bar(ivp.span, "Solving", progress) as bar:
            states, lost_at = (_fixed if ivp.method in FIXED else _adaptive)(ivp, bar)
        if losses is not None:
            if lost_at is None and (broken := ~states[-1].isfinite().all(-1)).any():  # fixed steps overflow late
                with torch.no_grad():
                    lost_at = _adaptive(_coarse(ivp.rows(broken))).lost_at
            losses.extend([] if lost_at is None else [lost_at])
        return states


def _default_device(x: Tensor) -> contextlib.AbstractContextManager:
    """torchdiffeq makes a few tensors on the default device."""
    return contextlib.nullcontext() if torch.get_default_device() == x.device else x.device


def _iterate(system: Map, caller: Caller, x0: Tensor, times: Tensor, extra: Extra) -> Tensor:
    states = [x0]
    for t in times[:-1]:
        states.append(caller.vector(system.step, "step", t, states[-1], extra))
    return torch.stack(states)


def _integrate(ivp: IVP, monitor: Monitor, step: float | None = None) -> Tensor:
    if ivp.method == "stiff":
        return solve_stiff(ivp, monitor)
    # torchdiffeq's steps are deaf to the times, so the paths are moved along themselves by a step of length zero.
    slips = ivp.times - ivp.times.detach() if ivp.times.requires_grad and torch.is_grad_enabled() else None
    if slips is not None:
        ivp = replace(ivp, x0=_slip(ivp, ivp.inner_times[0], ivp.x0, -slips[0]))
    states = solve_explicit(ivp, monitor) if step is None else solve_fixed(ivp, monitor, step)
    if slips is None:
        return states
    return torch.stack([_slip(ivp, *at) for at in zip(ivp.inner_times, states, slips, strict=True)])


def _slip(ivp: IVP, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
    """The midpoint rule, which at h = 0 has the flow's first two derivatives."""
    return x + h * ivp.rate(t + h / 2, x + h / 2 * ivp.rate(t, x))


def _adaptive(ivp: IVP, bar: tqdm | None = None) -> _Integrated:
    """Solve, and again for as long as that shows a pulse that was missed, or a reason to switch."""
    monitor = Monitor(ivp, bar) if ivp.method == "stiff" else StiffnessMonitor(ivp, bar)
    try:
        try:
            states = _integrate(ivp, monitor)
        except Stalled as stall:
            if (again := with_pulses(ivp, monitor.starts, ivp.x0.detach())) is None:
                monitor.explain(stall)
                return _survey(_coarse(ivp), stall.time)
        else:
            if (again := with_pulses(ivp, monitor.starts, monitor.mean)) is None:
                return _Integrated(states)
    except Stiff:
        again = replace(ivp, method="stiff")
    return _adaptive(again, bar)


def _fixed(ivp: IVP, bar: tqdm | None = None) -> _Integrated:
    """Fixed steps cannot tell a path that diverges from a step that is unstable, so an adaptive solver is asked."""
    if ivp.dt is None:  # halving would not settle across a jump
        ivp = with_pulses(ivp, [ivp.interval[0]], ivp.x0.detach()) or ivp
    monitor = Monitor(ivp, bar)
    states = _integrate(ivp, monitor, ivp.dt or choose_step(ivp, _diverging))
    if (again := with_pulses(ivp, monitor.starts, monitor.mean)) is not None:
        return _fixed(again, bar)
    broken = (~states[-1].isfinite().all(-1)).nonzero()[:TRIAL_ROWS, 0]
    if not len(broken) or _diverging(ivp.rows(broken)).any():
        return _Integrated(states)
    message = (
        f"The steps of solver={ivp.method!r} are unstable on this system, so 'dopri5' has solved it instead. Pass a "
        "shorter `dt`; if the system is stiff, pass tm.ODE(f, solver='stiff')."
    )
    warn(message)
    return _adaptive(replace(ivp, method="dopri5"), bar)


@torch.no_grad()
def _diverging(ivp: IVP) -> Tensor:
    """Which rows `(n,)` diverge at any step size."""
    return ~_adaptive(_coarse(ivp)).states[-1].isfinite().all(-1)


def _coarse(ivp: IVP) -> IVP:
    method = "dopri5" if ivp.method in FIXED else ivp.method
    return replace(ivp, method=method, rtol=max(ivp.rtol, SURVEY_RTOL), options={})


@torch.no_grad()
def _survey(ivp: IVP, stalled_at: float) -> _Integrated:
    """Solve again, and drop each row where it stalls, so that the share of all of them is known."""
    ivp = replace(ivp, options={"first_step": 2 * RUNAWAY_STEP * ivp.span})
    states = ivp.x0.new_full((len(ivp.times), *ivp.x0.shape), math.nan)
    x, alive, lost_at = ivp.x0, torch.arange(len(ivp.x0), device=ivp.x0.device), None
    states[0] = x
    for i, (time, end) in enumerate(pairwise(ivp.times.tolist()), 1):
        while len(alive) and time < end:
            rest = replace(ivp.rows(alive), x0=x, times=ivp.times.new_tensor([time, end]))
            try:
                time, x = end, _integrate(rest, Monitor(ivp, growth=_RUNAWAY_GROWTH))[-1]
            except Stalled as stall:
                time, x, alive, lost_at = stall.time, stall.x[~stall.rows], alive[~stall.rows], stall.time
        states[i, alive] = x
    if lost_at is None:
        raise ModelError(
            f"The solver's step vanished at t = {stalled_at:.6g}, where a path is about to diverge or f jumps. "
            "End `t` earlier, list the jumps of f in `breakpoints`, or loosen `rtol`."
        )
    return _Integrated(states, lost_at)
