"""Unbounded coordinates u for a state x that lives between bounds, or on a circle.

With y the distance from a bound, or the share of an interval:

- at a bound that is never reached, y = eᵘ on a half-line, and a logistic on an interval;
- at a wall that reflects, y = r;
- at a wall where the noise vanishes like √y, y = r² on a half-line, and sin²(πr/2) on an interval.

Here r is u folded at the walls, which are at u = 0 and, for an interval, at every integer. So a reflected state is a
free one with a mirrored drift (Lévy and Tanaka), and the noise of a square root is even in u (Lamperti).
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._checks import working_dtype

_TINY = 1e-200  # stands for zero under a root, whose slope there is infinite


def bounds_of(support: Any, name: str = "support") -> tuple[Tensor, Tensor]:
    """The lower and upper bounds of an elementwise constraint; each is a number or has one entry per coordinate."""
    if isinstance(support, constraints.independent):
        return bounds_of(support.base_constraint, name)
    if isinstance(support, constraints.cat | constraints.stack):
        lengths = getattr(support, "lengths", [1] * len(support.cseq))
        parts = [bounds_of(part, name) for part in support.cseq]
        lower, upper = ([part[side].cpu().expand(n) for part, n in zip(parts, lengths, strict=True)] for side in (0, 1))
        return torch.cat(lower), torch.cat(upper)
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if (
        not isinstance(support, constraints.Constraint)
        or support.is_discrete
        or not (bounded or support is constraints.real)
    ):
        raise ValueError(
            f"{name} must be an elementwise torch constraint, such as constraints.positive or "
            f"constraints.interval(a, b), but got {support!r}."
        )
    return _bound(getattr(support, "lower_bound", -math.inf)), _bound(getattr(support, "upper_bound", math.inf))


def _bound(value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")


def _ends(constraint: Any, name: str, dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    bounds = bounds_of(constraints.real if constraint is None else constraint, name)
    if any(bound.shape not in ((), (1,), (dim,)) for bound in bounds):
        raise ValueError(f"{name} must have one bound, or one for each of the state's {dim} coordinates.")
    lower, upper = (bound.to(device, working_dtype(device)).expand(dim) for bound in bounds)
    if not (lower < upper).all():
        raise ValueError(f"{name} is empty: each lower bound must be below its upper bound.")
    return lower, upper


class Chart:
    """The map between the state and unbounded coordinates, on tensors `(..., d)`. Masks are `(d,)`.

    Attributes:
        walls: The coordinates that are folded; `roots` are those of them whose noise vanishes there.
        periods: Of each coordinate in u, or zero.
        curved: Whether the map is more than shifts, scales and folds.
    """

    def __init__(
        self,
        support: constraints.Constraint | None,
        dim: int,
        dtype: torch.dtype,
        device: torch.device,
        reflect: constraints.Constraint | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        (lower, upper), (left, right) = _ends(support, "support", dim, device), _ends(reflect, "reflect", dim, device)
        if not all(-dim <= i < dim for i in angles):
            raise ValueError(f"angles is {list(angles)}, but the state has only {dim} coordinates.")
        self.angles = [i % dim for i in angles]
        self._angle = torch.tensor([i in self.angles for i in range(dim)], device=device)
        self._reflected = left.isfinite() | right.isfinite()
        if ((lower.isfinite() | upper.isfinite()).long() + self._reflected + self._angle > 1).any():
            raise ValueError(
                "A coordinate may be in only one of support, reflect and angles. Give the others ±inf as its bounds."
            )
        self.lower, self.upper = lower, upper = torch.maximum(lower, left), torch.minimum(upper, right)
        below, above = lower.isfinite(), upper.isfinite()
        self.interval, self._bounded = below & above, below | above
        self._origin = torch.where(below, lower, torch.where(above, upper, 0.0))
        self.extent = torch.where(self.interval, upper - lower, torch.where(above, -1.0, 1.0))
        # The outermost values that are still strictly inside after a cast to the user's dtype.
        low, high, tiny = lower.detach().to(dtype), upper.detach().to(dtype), torch.finfo(dtype).tiny
        self._inside = (
            torch.where(below, torch.maximum(low.nextafter(high), low + tiny), low).to(lower.dtype),
            torch.where(above, torch.minimum(high.nextafter(low), high - tiny), high).to(lower.dtype),
        )
        self.bounded = bool(self._bounded.any())
        self._sort(torch.zeros_like(lower))

    def with_roots(self, nearest: Tensor) -> "Chart":
        """With square roots where `nearest`, the least y at which the noise can be told from zero, is positive."""
        other = copy.copy(self)
        other._sort(nearest)
        return other

    def _sort(self, nearest: Tensor) -> None:
        self._root, self._nearest = nearest > 0, nearest
        self._wall = self._root | self._reflected
        self._logit, self._log = self.interval & ~self._wall, self._bounded & ~self.interval & ~self._wall
        self.periods = 2 * (self.interval & self._wall).to(nearest) + 2 * math.pi * self._angle.to(nearest)
        walls, roots, logits, logs = torch.stack([self._wall, self._root, self._logit, self._log]).tolist()
        self.walls, self.roots = ([i for i, has in enumerate(mask) if has] for mask in (walls, roots))
        self._only_logs, self._any_logs = all(logs), any(logs) or any(logits)
        self.curved, self.periodic = self._any_logs or any(roots), bool(self.periods.any())

    def wrapped(self, u: Tensor, centre: Tensor | float = 0.0) -> Tensor:
        """The same states, within half a period of `centre`."""
        if not self.periodic:
            return u
        return u - self.periods * ((u - centre).detach() / self.periods.clamp(min=1.0) - 0.5).ceil()

    def folded(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The same states between the walls and within one turn, and the slopes ±1 of that."""
        u = self.wrapped(u)
        sign = 1 - 2 * (self._wall & (u < 0)).to(u.dtype)
        return u * sign, sign

    def straight(self, r: Tensor) -> Tensor:
        """Folded coordinates, with y in place of r where the noise vanishes. There the drift is smooth only in y."""
        if not self.roots:
            return r
        return torch.where(self._root, torch.where(self.interval, (math.pi / 2 * r).sin(), r).square(), r)

    def bent(self, y: Tensor) -> Tensor:
        """The inverse of `straight`. Past a wall, it gives the wall."""
        if not self.roots:
            return y
        root, rest = y.clamp(min=_TINY).sqrt(), (1 - y).clamp(min=_TINY).sqrt()
        return torch.where(self._root, torch.where(self.interval, 2 / math.pi * root.atan2(rest), root), y)

    def overshoot(self, y: Tensor) -> Tensor:
        """How far straight coordinates are past a wall, as a square of u."""
        beyond = (-y).clamp(min=0) + (y - 1).clamp(min=0) * self.interval
        return beyond * self._root * (1 - (1 - 4 / math.pi**2) * self.interval.to(y.dtype))

    def off_walls(self, u: Tensor) -> Tensor:
        """Where a vanishing noise is read, since its size in u is 0 / 0 at the wall itself."""
        if not self.roots:
            return u
        (r, sign), least = self.folded(u), self.bent(self._nearest)
        most = torch.where(self.interval, 1 - least, math.inf)
        return torch.where(self._root, sign * r.clamp(least, most), u)

    def state(self, u: Tensor) -> Tensor:
        """x(u)."""
        if self._only_logs:
            unit = u.exp()
        else:
            unit = self.straight(self.folded(u)[0])
            if self._any_logs:
                unit = torch.where(self._logit, u.sigmoid(), torch.where(self._log, (u * self._log).exp(), unit))
        return (self._origin + self.extent * unit).clamp(*self._inside)

    def touched(self, u: Tensor) -> Tensor:
        """x(u), but exactly on a wall wherever u is on it or past it."""
        x = torch.where(self._wall & (u <= 2 * _TINY**0.5), self._origin, self.state(u))
        return torch.where(self._wall & self.interval & (u >= 1), self.upper.nan_to_num(0.0, 0.0), x)

    def coordinates(self, x: Tensor) -> Tensor:
        """u(x); not finite outside the bounds, or on one that is never reached."""
        unit, open_ = (x - self._origin) / self.extent, self._logit | self._log
        u = torch.where(open_, torch.where(open_, unit, 1.0).log() - (-unit * self._logit).log1p(), self.bent(unit))
        return u.masked_fill((x < self.lower) | (x > self.upper), math.nan) if self.walls else u

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """x'(u), and the bend x''(u) / x'(u)."""
        if self._only_logs:
            return self.extent * u.exp(), torch.ones_like(u)
        r, slope = self.folded(u)
        bend = torch.zeros_like(u)
        if self.roots:
            rising = slope * torch.where(self.interval, math.pi / 2 * (math.pi * r).sin(), 2 * r)
            slope = torch.where(self._root, rising, slope)
            bend = self._root * torch.where(self.interval, math.pi**2 / 2 * (math.pi * r).cos(), 2.0) / slope
        if self._any_logs:
            slope = torch.where(self._logit, u.sigmoid() * (-u).sigmoid(), slope * (u * self._log).exp())
            bend = torch.where(self._logit, -(u / 2).tanh(), bend + self._log)
        return self.extent * slope, bend

    def straightened(self, rate: Tensor, slope: Tensor) -> Tensor:
        """A rate of u as that of the straight coordinates, from x'(u)."""
        return torch.where(self._root, rate * slope / self.extent, rate) if self.roots else rate

    def rooted(self, inside: Tensor, outside: Tensor) -> Tensor:
        return torch.where(self._root, inside, outside)
