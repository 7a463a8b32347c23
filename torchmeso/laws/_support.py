"""The ends of a support, and keeping values strictly inside, where rounding would put them on its edge or past it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._checks import working_dtype


class Bounds(NamedTuple):
    """The ends of each column's support; they may be infinite."""

    lower: Tensor
    upper: Tensor

    def reshape(self, *shape: int) -> "Bounds":
        return Bounds(self.lower.reshape(shape), self.upper.reshape(shape))


def constraint_ends(support: constraints.Constraint | None, shape: tuple[int, ...], device: torch.device) -> Bounds:
    """The ends that a constraint puts on each element of values of this shape."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.simplex:
        support = constraints.unit_interval
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    dtype = working_dtype(device)
    return Bounds(*(torch.as_tensor(end, dtype=dtype, device=device).detach().expand(shape) for end in ends))


def first_above(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """The least finite value of `dtype` above a float64 bound, skipping subnormals (their inverses overflow)."""
    info = torch.finfo(dtype)
    near = bound.to(dtype)
    above = torch.where(near > bound, near, torch.nextafter(near, torch.full_like(near, math.inf)))
    return torch.where(bound == 0, info.tiny, above)


def clamp_inside(theta: Tensor, bounds: Bounds) -> Tensor:
    """Move values that rounded onto a finite end of the support just inside it. Overflow stays visible."""
    lower, upper = (end.to(theta.device) for end in bounds)
    least = torch.where(lower.isfinite(), first_above(lower, theta.dtype), lower)
    most = torch.where(upper.isfinite(), -first_above(-upper, theta.dtype), upper)
    return theta.clamp(least, most)


def cast_inside(theta: Tensor, bounds: Bounds, dtype: torch.dtype) -> Tensor:
    """Cast rows (n, size) so that no value crosses or reaches an end of any batch element's support."""
    rows = theta.to(dtype)
    for sign, ends in ((1.0, bounds.lower), (-1.0, bounds.upper)):
        below = _nearest_below(sign * theta.detach(), sign * ends.to(theta.device))
        rows = sign * (sign * rows).clamp(min=first_above(below, dtype))
    return rows


def _nearest_below(theta: Tensor, ends: Tensor) -> Tensor:
    """For each value, the greatest of its column's ends (*batch, size) that lies below it."""
    if ends.ndim == 1:
        return ends
    columns = theta.reshape(-1, theta.shape[-1]).T.contiguous()
    ordered = ends.reshape(-1, ends.shape[-1]).T.sort(-1).values.contiguous()
    position = (torch.searchsorted(ordered, columns) - 1).clamp(min=0)
    return ordered.gather(-1, position).T.reshape(theta.shape)
