"""Watches a solver's steps: where they went, and whether they still lead anywhere."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from torchmeso._limits import MAX_STEPS, require_within
from torchmeso._systems.ivp import IVP

RUNAWAY_STEP = 1e-4  # of the span: a row that needs less, and has grown far, is taken to diverge


class Stalled(Exception):
    """At `time` and the states `x`, the step vanished for the `rows` `(n,)` that are true."""

    def __init__(self, time: float, x: Tensor, rows: Tensor) -> None:
        self.time, self.x, self.rows = time, x, rows


class Monitor:
    """One for each solve. A row has grown far when it is `growth` times the largest start."""

    def __init__(
        self, ivp: IVP, bar: tqdm | None = None, growth: float = math.inf, most_steps: int = MAX_STEPS
    ) -> None:
        self.ivp, self.span, self.bar, self.most_steps = ivp, ivp.span, bar, most_steps
        self.runaway = growth if growth == math.inf else growth * (float(ivp.x0.abs().max()) or math.inf)
        self.starts: list[float] = []  # of all steps that were tried
        self._total: Tensor | float = 0.0

    @property
    def mean(self) -> Tensor:
        """Each row's state, averaged over the steps."""
        return torch.as_tensor(self._total / len(self.starts))

    def record(self, time: float, x: Tensor) -> None:
        self.starts.append(time)
        self._total = self._total + x.detach()
        if self.bar is not None:
            self.bar.update(max(time - self.ivp.interval[0] - self.bar.n, 0.0))

    def check(self, time: float, x: Tensor, step: float, shortest: float, ratios: Tensor) -> None:
        """Before an adaptive step. `ratios` `(n,)` are the errors of the last one, over their tolerance."""
        self.record(time, x)
        remedy = "loosen `rtol` or shorten `t`; if the system is stiff, pass tm.ODE(f, solver='stiff')"
        require_within(len(self.starts), self.most_steps, "solver steps", remedy)
        if step <= shortest or (step < RUNAWAY_STEP * self.span and self.runaway < math.inf):
            hardest = ratios >= ratios.max().clamp(max=1.0)
            if step > shortest:
                hardest &= (x.abs() > self.runaway).any(-1)
            if hardest.any():
                raise Stalled(time, x.detach(), hardest)

    def explain(self, stall: Stalled) -> None:
        """Raise if the cause of a stall is known to be something other than divergence."""
