"""Slows the paths that have failed, so that one that would blow up afterwards does not stall the solver for all."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._systems.definitions import ODE

_RUNAWAY = 100.0  # a limit this many times its starting size below zero engages the brake
_CHECK_EVERY = 17  # calls of the system; a check waits for the device


class Brake:
    """Once engaged, multiplies a path's rate by exp(−u²), where u is how far it is past the limit.

    Paths that have not failed are untouched. Until a path runs away it costs almost nothing.
    """

    def __init__(self, system: ODE, limit: Callable[..., Tensor], start: Tensor) -> None:
        """`start` `(n, k)` is the limit at the first time."""
        self._f, self._limit = system.f, limit
        size = start.detach().abs().nan_to_num(0.0, 0.0).mean(0)
        self._scale = torch.where(size > 0, size, 1.0)
        self._calls, self._engaged = 0, False
        self.system = copy.copy(system)
        self.system.f = self._rate

    def _rate(self, t: Tensor, x: Tensor, *extra: Any) -> Tensor:
        rate = self._f(t, x, *extra)
        self._calls += 1
        if not self._engaged and self._calls % _CHECK_EVERY:
            return rate
        with torch.no_grad():
            margin = self._limit(t, x, *extra).reshape(len(x), -1) / self._scale
            past = margin.amin(-1, keepdim=True).nan_to_num(0.0).clamp(max=0.0).to(x.dtype)
        self._engaged = self._engaged or bool(past.min() < -_RUNAWAY)
        return rate * (-past.square()).exp() if self._engaged else rate
