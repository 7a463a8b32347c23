"""A law followed by any function."""

from collections.abc import Callable

from torch import Tensor

from torchmeso.laws._base import Law
from torchmeso.laws._support import Bounds, clamp_inside


class Mapped(Law):
    """theta = function(base(z)) for an unbatched base, where `function` takes and gives flat rows."""

    def __init__(self, base: Law, function: Callable[[Tensor], Tensor], ends: Bounds) -> None:
        self.base, self.function, self.ends = base, function, ends
        self.dim, self.event_shape = base.dim, tuple(ends.lower.shape)
        self.dtype, self.device, self.smooth = base.dtype, base.device, base.smooth

    def transform(self, z: Tensor) -> Tensor:
        z = z.expand(*z.shape[: z.ndim - 1 - len(self.batch_shape)], *self.batch_shape, -1) if self.batch_shape else z
        rows = self.base.transform(z.flatten(0, -2).to(self.home))
        return clamp_inside(self.function(rows), self.ends).reshape(*z.shape[:-1], self.size).to(z.device)

    def bounds(self) -> Bounds:
        return Bounds(*(end.expand(*self.batch_shape, -1) for end in self.ends))

    def _take(self, index: Tensor) -> Law:
        return self.replaced(batch_shape=index.shape)  # every element is the same law
