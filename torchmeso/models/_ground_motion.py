"""An evenly sampled ground acceleration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeso.models._coefficients import coefficient

# In steps: a time that rounding has put just outside the record still reads the first or last sample.
_END_SLACK = 1e-3


class GroundMotion:
    """A ground acceleration, linear between its samples and zero outside them.

    Args:
        acceleration: The samples `(n,)`, in m/s². Gradients reach them.
        dt: The time between samples, in s.
        start: The time of the first sample, in s; by default 0.

    Attributes:
        acceleration: The samples `(n,)`, as float64. `len(record)` counts them.
        dt: The time step.
        start: The first time.

    Example:
        >>> import torch, torchmeso as tm
        >>> record = tm.models.GroundMotion([0.0, 2.0, -1.0], dt=0.5)
        >>> record.at(torch.tensor([0.25, 0.75, 2.0])).abs().tolist(), record.peak.item()
        ([1.0, 0.5, 0.0], 2.0)
    """

    def __init__(self, acceleration: Tensor | Sequence[float], dt: float, start: float = 0.0) -> None:
        self.acceleration = coefficient(acceleration, "acceleration")
        if self.acceleration.ndim != 1 or len(self.acceleration) < 2:
            raise ValueError(
                f"`acceleration` must have shape (n,) with two samples or more, not {tuple(self.acceleration.shape)}."
            )
        if not 0 < dt < math.inf:
            raise ValueError(f"`dt` must be a positive number of seconds, not {dt}.")
        self.dt, self.start = float(dt), float(start)
        self._samples: list[float] | None = None if self.acceleration.requires_grad else self.acceleration.tolist()

    @property
    def t(self) -> Tensor:
        """The samples' times `(n,)`, in s."""
        return self.start + self.dt * torch.arange(len(self), dtype=torch.float64, device=self.acceleration.device)

    @property
    def peak(self) -> Tensor:
        """The largest absolute acceleration, in m/s²."""
        return self.acceleration.abs().max()

    def at(self, t: Tensor | float) -> Tensor:
        """The acceleration at the times `t`, of any shape."""
        samples, last = self.acceleration, len(self) - 1
        position = (torch.as_tensor(t, dtype=samples.dtype, device=samples.device) - self.start) / self.dt
        left = position.long().clamp(0, last - 1)
        value = torch.lerp(samples.take(left), samples.take(left + 1), position - left)
        return value * ((position - last / 2).abs() <= last / 2 + _END_SLACK)

    def to(self, device: torch.device | str) -> "GroundMotion":
        """The same record on `device`."""
        return GroundMotion(self.acceleration.to(device), self.dt, self.start)

    def _at_quickly(self, t: Tensor | float) -> Tensor | float:
        """`at`, in plain floats where that loses no gradient and waits for no device: a solver calls it every stage."""
        if self._samples is None or (isinstance(t, Tensor) and (t.ndim or t.requires_grad or not t.is_cpu)):
            return self.at(t)
        position, last = (float(t) - self.start) / self.dt, len(self._samples) - 1
        if not -_END_SLACK <= position <= last + _END_SLACK:
            return 0.0
        left = min(int(position), last - 1)
        return self._samples[left] + (position - left) * (self._samples[left + 1] - self._samples[left])

    def __len__(self) -> int:
        return self.acceleration.shape[0]

    def __repr__(self) -> str:
        return f"GroundMotion({len(self)} samples, dt={self.dt:g} s, peak={self.peak.item():.4g} m/s²)"
