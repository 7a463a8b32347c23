"""torchdiffeq's adaptive Runge-Kutta methods, held to the tolerance in every row and to the breakpoints."""

import bisect
import math
from dataclasses import replace

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchmeso._systems.ivp import IVP, SAME_TIME
from torchmeso._systems.monitor import Monitor, Stalled
from torchmeso._systems.solvers import SWITCHING
from torchmeso._systems.tolerance import FIRST_STEP, RowNorm
from torchmeso._warning import warn
from torchmeso.errors import LimitError

_SHORTEST_STEP = 1e-13  # of the span; a solver that needs less has met a singularity
_NEAR_MISS = 0.01  # of a step
_EXCUSED = 0.25  # of a step's change: the error of an unstable step is all of it, and must never pass
_PASSED_ON = ("min_step", "max_num_steps", "safety", "ifactor", "dfactor")


def solve_explicit(ivp: IVP, monitor: Monitor) -> Tensor:
    method, times = "dopri5" if ivp.method == SWITCHING else ivp.method, ivp.times.detach()
    if method != "dopri5":  # only its interpolation between steps is as good as the steps
        ivp = replace(ivp, stops=torch.cat([ivp.stops, times]))
    if method == "fehlberg2":  # its estimate of the error is h² / 512, which long steps put under the true h³ / 6
        ivp = replace(ivp, rtol=min(ivp.rtol, (6 * ivp.rtol) ** (2 / 3) / 512))
    rate = _Rate(ivp, monitor)
    options = {key: ivp.options[key] for key in _PASSED_ON if key in ivp.options} | {
        "norm": rate.norm,
        "first_step": rate.first,
        "max_step": rate.longest,
        "step_t": times[-1:],  # f is never asked about a time past the end
        "jump_t": ivp.breaks,
        "dtype": times.dtype,
    }
    try:
        paths = odeint(rate, ivp.x0, times, rtol=0.0, atol=1.0, method=method, options=options)
    except AssertionError as error:
        if "max_num_steps" not in str(error):
            raise
        raise LimitError(f"The solver needs more steps than options['max_num_steps'] allows: {error}.") from None
    if rate.forced is not None:
        message = f"Near t = {rate.forced:.6g}, options['min_step'] forced a step that misses `rtol`: lower or drop it."
        warn(message)
    return paths


class _Rate:
    """The function that torchdiffeq calls, which also keeps the norm and the monitor informed."""

    def __init__(self, ivp: IVP, monitor: Monitor) -> None:
        self.ivp, self.monitor, self.norm = ivp, monitor, RowNorm(ivp)
        resolution = 8 * torch.finfo(ivp.times.dtype).eps * max(map(abs, ivp.interval))
        self.shortest = max(_SHORTEST_STEP * monitor.span, resolution)
        self.longest = (ivp.dt or float(ivp.times.detach().diff().max())) * (1 + SAME_TIME)
        self.first = max(ivp.options.get("first_step", FIRST_STEP * monitor.span), 4 * self.shortest)
        self.breaks, self.piece = [*ivp.breaks.tolist(), math.inf], 0
        self.forced: float | None = None

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        self.norm.end = x.detach()
        return self.ivp.rate(t, x)

    def callback_step(self, t0: Tensor, x: Tensor, dt: Tensor) -> None:
        time, step = t0.item(), dt.item()
        piece = bisect.bisect(self.breaks, time)
        if piece != self.piece and step < 4 * self.shortest:  # cut short by two breakpoints that nearly coincide
            dt.fill_(step := min(self.first, self.longest))
        self.piece = piece
        if self.forced is not None and (broken := ~x.isfinite().all(-1)).any():
            raise Stalled(time, x.detach(), broken)
        self.norm.begin(x)
        # A step that lands on a breakpoint unforced makes torchdiffeq miss all later ones, so it is made to overshoot.
        gap = self.breaks[piece] - time
        if gap <= self.longest * (1 + _NEAR_MISS) and abs(gap - step) <= _NEAR_MISS * step:
            dt.fill_(gap * (1 + _NEAR_MISS) if gap <= self.longest else gap / 2)
        self.norm.look_ahead(self.monitor.span / min(step, gap), _EXCUSED)
        self.monitor.check(time, x, step, self.shortest, self.norm.ratios)

    def callback_accept_step(self, t0: Tensor, x: Tensor, dt: Tensor) -> None:
        if self.ivp.options.get("min_step") and self.norm.ratios.max() > 1:
            self.forced = t0.item()
