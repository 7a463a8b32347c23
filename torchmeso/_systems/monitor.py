"""Watches a solver's steps: where they went, and whether they still lead anywhere."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from torchmeso._limits import MAX_STEPS, require_within

RUNAWAY_STEP = 1e-4  # of the span: a row that needs less, and has grown past `runaway`, is taken to diverge


class Stalled(Exception):
    """At `time` and the states `x`, the step vanished for the `rows` `(n,)` that are true."""

    def __init__(self, time: float, x: Tensor, rows: Tensor) -> None:
        self.time, self.x, self.rows = time, x, rows


class Monitor:
    """One for each solve. `inspect` is called with it, the states and the rows' errors before every step."""

    def __init__(
        self,
        interval: tuple[float, float],
        bar: tqdm | None = None,
        inspect: Callable[["Monitor", Tensor, Tensor], None] | None = None,
        runaway: float = math.inf,
    ) -> None:
        self.origin, self.span = interval[0], interval[1] - interval[0]
        self.bar, self.inspect, self.runaway = bar, inspect, runaway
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
            self.bar.update(max(time - self.origin - self.bar.n, 0.0))

    def check(self, time: float, x: Tensor, step: float, shortest: float, ratios: Tensor) -> None:
        """Before an adaptive step. `ratios` `(n,)` are the errors of the last one, over their tolerance."""
        self.record(time, x)
        remedy = "loosen `rtol` or shorten `t`; if the system is stiff, pass tm.ODE(f, solver='stiff')"
        require_within(len(self.starts), MAX_STEPS, "solver steps", remedy)
        if step <= shortest or (step < RUNAWAY_STEP * self.span and self.runaway < math.inf):
            hardest = ratios >= ratios.max().clamp(max=1.0)
            if step > shortest:
                hardest &= (x.abs() > self.runaway).any(-1)
            if hardest.any():
                raise Stalled(time, x.detach(), hardest)
        if self.inspect is not None:
            self.inspect(self, x.detach(), ratios)
