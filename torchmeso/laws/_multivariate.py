"""The elliptically contoured and Liouville families."""

import torch
from torch import Tensor

from torchmeso.laws._base import Law, take, wide
from torchmeso.laws._gaussian import Gaussian
from torchmeso.laws._support import Bounds, clamp_inside
from torchmeso.points import dirichlet, student_t


class Student(Law):
    """A Gaussian's affine map, applied to a standard multivariate t."""

    def __init__(self, affine: Gaussian, df: Tensor) -> None:
        self.batch_shape = torch.broadcast_shapes(affine.batch_shape, df.shape)
        self.affine, self.df = affine.expand(self.batch_shape), wide(df).expand(self.batch_shape)
        self.dim, self.event_shape, self.dtype, self.device = affine.dim, affine.event_shape, affine.dtype, df.device

    def transform(self, z: Tensor) -> Tensor:
        return self.affine.transform(student_t(z, self.df))

    @property
    def random(self) -> list[int]:
        return self.affine.random

    def _take(self, index: Tensor) -> Law:
        df = take(self.df, self.batch_shape, index)
        return self.replaced(affine=self.affine.select(index), df=df, batch_shape=index.shape)


class Dirichlet(Law):
    """Shares that sum to one; z has one coordinate fewer."""

    def __init__(self, concentration: Tensor) -> None:
        self.concentration, self.dtype, self.device = wide(concentration), concentration.dtype, concentration.device
        self.batch_shape, self.event_shape = concentration.shape[:-1], (concentration.shape[-1],)
        self.dim = self.size - 1

    def transform(self, z: Tensor) -> Tensor:
        return clamp_inside(dirichlet(z, self.concentration), self.bounds())

    def bounds(self) -> Bounds:
        return Bounds(torch.zeros_like(self.concentration), torch.ones_like(self.concentration))

    def _take(self, index: Tensor) -> Law:
        return self.replaced(concentration=take(self.concentration, self.batch_shape, index), batch_shape=index.shape)
