"""Between torch's broadcast shapes and the `(B mixtures, N points)` tables that the numerical routines take."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Rows:
    """Sorts the axes of a result into those along which the mixture varies, and the rest, which are its points.

    A mixture that a plate has expanded is therefore set up once, not once an element.
    """

    def __init__(self, shape: Sequence[int], batch_shape: Sequence[int]) -> None:
        self.shape = torch.Size(np.broadcast_shapes(tuple(shape), tuple(batch_shape)))
        padded = (1,) * (len(self.shape) - len(batch_shape)) + tuple(batch_shape)
        varying = [axis for axis, size in enumerate(padded) if size != 1]
        shared = [axis for axis, size in enumerate(padded) if size == 1]
        self.order = varying + shared
        self.mixtures = math.prod(batch_shape)
        self.points = math.prod([self.shape[axis] for axis in shared])

    def gather(self, value: Tensor) -> Tensor:
        """`(..., d)` to `(B, N, d)`."""
        dim = value.shape[-1]
        return value.expand(*self.shape, dim).permute(*self.order, -1).reshape(self.mixtures, self.points, dim)

    def scatter(self, table: Tensor) -> Tensor:
        """`(B, N, ...)` to `(*shape, ...)`."""
        table = table.reshape((*(self.shape[axis] for axis in self.order), *table.shape[2:]))
        back = sorted(range(len(self.order)), key=self.order.__getitem__)
        return table.permute((*back, *range(len(back), table.ndim))).contiguous()
