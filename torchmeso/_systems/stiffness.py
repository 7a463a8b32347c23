"""Tells a stiff system from one that is merely long or that diverges, while an explicit solver is at work on it."""

from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm

from torchmeso._limits import MAX_STEPS
from torchmeso._systems.ivp import IVP
from torchmeso._systems.monitor import Monitor, Stalled
from torchmeso._systems.radau import jacobian, solve_stiff
from torchmeso._systems.solvers import SWITCHING
from torchmeso._systems.tolerance import SURVEY_RTOL
from torchmeso._warning import warn
from torchmeso.errors import LimitError, ModelError

_WINDOW = 1000  # steps over which the pace is taken: about a second of work
_SLOW = 20 * _WINDOW  # steps still to go that are worth a warning
_ACCURATE = 0.5  # step × decay rate: accuracy keeps it lower, and stability at 2 to 6
_ROWS, _LOOKS = 4, 32  # the hardest rows are followed to the end, with this many looks at their Jacobians
_LARGEST = 200  # states, past which following them would take longer than a few seconds
_RUNAWAY = 1e8  # growth over the start at which they are given up, if they need short steps too
_REMEDY = "Pass tm.ODE(f, solver='stiff')."


class Stiff(Exception):
    """The solver may switch, and should."""


class StiffnessMonitor(Monitor):
    """Also warns where stability holds the steps down, and refuses if the end is out of reach."""

    def __init__(self, ivp: IVP, bar: tqdm | None) -> None:
        super().__init__(ivp, bar)
        self.due, self.warned = _WINDOW, False

    def check(self, time: float, x: Tensor, step: float, shortest: float, ratios: Tensor) -> None:
        super().check(time, x, step, shortest, ratios)
        if len(self.starts) < self.due:
            return
        self.due *= 2
        ivp = self.ivp
        pace, left = (time - self.starts[-_WINDOW]) / _WINDOW, ivp.interval[1] - time
        if left <= pace * (_WINDOW if ivp.method == SWITCHING else _SLOW):
            return
        hardest = replace(ivp, x0=x.detach()).rows(ratios.topk(min(_ROWS, len(x))).indices)
        decay = _decay(hardest, time, hardest.x0)
        if decay * pace < _ACCURATE or (ivp.dt and pace > ivp.dt / 2):
            return
        if ivp.method == SWITCHING:
            raise Stiff
        cause = (
            f"The system is stiff: near t = {time:.6g} a mode that decays at the rate {decay:.2g} holds down the steps"
        )
        # Stiffness may pass, so the present pace does not show that the end is out of reach.
        if left > pace * MAX_STEPS and (steps := _decays(hardest, time) / (decay * pace)) > MAX_STEPS:
            raise LimitError(f"{cause}, and an explicit solver would need some {steps:.1e} of them. {_REMEDY}")
        if not self.warned:
            self.warned = True
            warn(f"{cause}, of which {left / pace:.1e} remain at this pace. {_REMEDY}", UserWarning)

    def explain(self, stall: Stalled) -> None:
        """Raise if the stalled rows are stiff. They are followed from the start: instability may have spoilt them."""
        if _decays(self.ivp.rows(stall.rows.nonzero()[:_ROWS, 0]), self.ivp.interval[0]) < _WINDOW:
            return
        if self.ivp.method == SWITCHING:
            raise Stiff
        raise LimitError(f"The system is stiff: an explicit solver's step vanished at t = {stall.time:.6g}. {_REMEDY}")


@torch.no_grad()
def _decay(ivp: IVP, time: float, x: Tensor) -> float:
    """The fastest rate at which any row returns to its path."""
    return float(-torch.linalg.eigvals(jacobian(ivp, time, x, x.abs())).real.min())


@torch.no_grad()
def _decays(ivp: IVP, time: float) -> float:
    """The decay rate's integral from `time` to the end, along the stiff solver's paths; 0 if it finds none either."""
    if ivp.x0.shape[1] > _LARGEST:
        return 0.0
    times = torch.linspace(time, ivp.interval[1], _LOOKS + 1, dtype=ivp.times.dtype, device=ivp.times.device).unique()
    ahead = replace(ivp, times=times, rtol=max(ivp.rtol, SURVEY_RTOL), dt=None, options={})
    try:
        paths = solve_stiff(ahead, Monitor(ivp, None, _RUNAWAY, _WINDOW + len(ahead.breaks)))
    except (Stalled, LimitError, ModelError):
        return 0.0
    looks = zip(ahead.inner_times.tolist(), paths, strict=True)
    rates = times.new_tensor([max(_decay(ivp, t, x), 0.0) for t, x in looks])
    return float(torch.minimum(rates[1:], rates[:-1]) @ times.diff())
