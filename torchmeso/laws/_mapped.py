"""A law followed by a function whose inside is not known: a flow, a decoder, another library's quantile."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso.laws._base import Law, wide
from torchmeso.laws._gaussian import normal
from torchmeso.laws._support import Bounds, clamp_inside

# Phi(z) is the last float64 below one here, so a quantile that takes only P(below) can see no further.
UPPER_REACH = 8.2


class Mapped(Law):
    """theta = function(base(z)), inside `ends` (*batch, *event_shape). The batch is the base's.

    The function's own parameters may have a batch, `own_shape`, and cannot be reached. So a selected element is
    computed with all of them, and then picked out.
    """

    _batched = ("base", "ends", "owner")

    def __init__(
        self, base: Law, function: Callable[[Tensor], Tensor], ends: Bounds, own_shape: tuple[int, ...] = ()
    ) -> None:
        self.base, self.function, self.own_shape, self.selected = base, function, torch.Size(own_shape), False
        self.batch_shape, self.event_shape = base.batch_shape, tuple(ends.lower.shape[len(base.batch_shape) :])
        self.dim, self.dtype, self.device, self.smooth = base.dim, base.dtype, base.device, base.smooth
        self.ends = ends.reshape(*self.batch_shape, self.size)
        self.owner = torch.arange(self.own_shape.numel(), device=self.home).reshape(own_shape).expand(self.batch_shape)

    def transform(self, z: Tensor) -> Tensor:
        columns = self.base.transform(z.to(self.home))
        rows, spare = columns.shape[:-1], (1 for _ in self.own_shape if self.selected)
        x = columns.reshape((*rows, *spare, *self.base.event_shape))
        # Flows need not broadcast their argument against their parameters.
        theta = self.function(x.expand(torch.broadcast_shapes(x.shape, (*self.own_shape, *self.base.event_shape))))
        if self.selected:
            every = theta.reshape(*rows, self.own_shape.numel(), self.size)
            theta = every.gather(-2, self.owner[..., None, None].expand(*rows, 1, self.size))
        return self._inside(wide(theta).reshape(*rows, self.size)).to(z.device)

    def bounds(self) -> Bounds:
        return self.ends

    def _inside(self, theta: Tensor) -> Tensor:
        return clamp_inside(theta, self.ends)

    def _take(self, index: Tensor) -> Law:
        return super()._take(index).replaced(selected=bool(self.own_shape))


def by_quantile(quantile: Callable[[Tensor], Tensor], ends: Bounds) -> Law:
    """A batch of scalar laws, from their quantiles as a function of z (..., *batch), and their ends (*batch,)."""
    zero = torch.zeros_like(ends.lower)
    return Mapped(normal(zero, zero + 1), quantile, ends, zero.shape).replaced(independent=True)
