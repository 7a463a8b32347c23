"""Unbounded coordinates u for a state x that lives between bounds: x = lower + eᵘ, upper − eᵘ, or a logistic."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._checks import working_dtype


def bounds_of(support: Any) -> tuple[Tensor, Tensor]:
    """The lower and upper bounds of an elementwise constraint; each is a number or has one entry per coordinate."""
    if isinstance(support, constraints.independent):
        return bounds_of(support.base_constraint)
    if isinstance(support, constraints.cat | constraints.stack):
        lengths = getattr(support, "lengths", [1] * len(support.cseq))
        parts = [bounds_of(part) for part in support.cseq]
        lower, upper = ([part[side].cpu().expand(n) for part, n in zip(parts, lengths, strict=True)] for side in (0, 1))
        return torch.cat(lower), torch.cat(upper)
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if (
        not isinstance(support, constraints.Constraint)
        or support.is_discrete
        or not (bounded or support is constraints.real)
    ):
        raise ValueError(
            "support must be an elementwise torch constraint, such as constraints.positive or "
            f"constraints.interval(a, b), but got {support!r}."
        )
    return _bound(getattr(support, "lower_bound", -math.inf)), _bound(getattr(support, "upper_bound", math.inf))


def _bound(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")


class Chart:
    """The map between a support and unbounded coordinates, on tensors `(..., d)`."""

    def __init__(self, support: constraints.Constraint, dim: int, dtype: torch.dtype, device: torch.device) -> None:
        bounds = bounds_of(support)
        if any(bound.shape not in ((), (1,), (dim,)) for bound in bounds):
            raise ValueError(f"support must have one bound, or one for each of the state's {dim} coordinates.")
        lower, upper = (bound.to(device, working_dtype(device)).expand(dim) for bound in bounds)
        if not (lower < upper).all():
            raise ValueError("support is empty: each lower bound must be below its upper bound.")
        below, above = lower.isfinite(), upper.isfinite()
        self.lower, self.upper = lower, upper
        self._interval, self._ray = below & above, below ^ above
        self._only_rays = bool(self._ray.all())
        self._origin = torch.where(below, lower, torch.where(above, upper, 0.0))
        self._extent = torch.where(self._interval, upper - lower, torch.where(above, -1.0, 1.0))
        # The outermost values that are still strictly inside after a cast to the user's dtype.
        low, high, tiny = lower.detach().to(dtype), upper.detach().to(dtype), torch.finfo(dtype).tiny
        self._inside = (
            torch.where(below, torch.maximum(low.nextafter(high), low + tiny), low).to(lower.dtype),
            torch.where(above, torch.minimum(high.nextafter(low), high - tiny), high).to(lower.dtype),
        )

    def state(self, u: Tensor) -> Tensor:
        """x(u)."""
        if self._only_rays:
            unit = u.exp()
        else:
            unit = torch.where(self._interval, u.sigmoid(), torch.where(self._ray, (u * self._ray).exp(), u))
        return (self._origin + self._extent * unit).clamp(*self._inside)

    def coordinates(self, x: Tensor) -> Tensor:
        """u(x); not finite outside the support."""
        unit = (x - self._origin) / self._extent
        log = torch.where(self._interval | self._ray, unit, 1.0).log()
        return torch.where(self._interval | self._ray, log - (-unit * self._interval).log1p(), unit)

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x'(u), and the bend x''(u) / x'(u)."""
        if self._only_rays:
            return self._extent * u.exp(), torch.ones_like(u)
        slope = torch.where(self._interval, u.sigmoid() * (-u).sigmoid(), (u * self._ray).exp())
        return self._extent * slope, torch.where(self._interval, -(u / 2).tanh(), self._ray.to(u.dtype))
