"""The coordinates in which an emulator may read a law: its normal variables z, or the inputs' own, or some of each."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso.laws._base import Law

_ULPS = 8  # the rounding that a few operations leave


class Scaling(NamedTuple):
    """Centres and scales of columns. The scale is the mean absolute deviation, which heavy tails leave finite."""

    centre: Tensor
    scale: Tensor

    @staticmethod
    def of(values: Tensor, weight: Tensor) -> "Scaling":
        values = values.detach()
        centre = values[0] + torch.tensordot(weight, values - values[0], 1)  # exact for a constant
        scale = torch.tensordot(weight, (values - centre).abs(), 1)
        return Scaling(centre, torch.where(scale > 0, scale, 1.0))

    @property
    def offset(self) -> Tensor:
        """The centres, in scales."""
        return self.centre / self.scale

    def rounding(self, dtype: torch.dtype) -> Tensor:
        """The error, in scales, of typical values that were computed in `dtype`."""
        return _ULPS * torch.finfo(dtype).eps * (1 + self.offset.abs())

    def apply(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.scale

    def restore(self, kernels: Kernels) -> Kernels:
        """Kernels `(T, K, ...)` of scaled values `(T, d)`, in the values' own units."""
        centre, scale = self.centre[:, None], self.scale[:, None]
        covariance = kernels.covariance * (scale[..., :, None] * scale[..., None, :])
        return Kernels(kernels.log_weight, centre + scale * kernels.mean, covariance)


class View(NamedTuple):
    """Coordinates: for each, whether it is an input's own value or its z."""

    law: Law
    own: Tensor | None  # None for z alone; (columns,) of booleans
    scaling: Scaling | None = None
    borrowed: bool = False  # whether it serves other laws too, to which it is a fixed function of z

    def of_inputs(self, theta: Tensor) -> Tensor:
        assert self.scaling is not None
        return self.scaling.apply(theta[:, self.law.random])

    def of_normals(self, z: Tensor) -> Tensor:
        if self.own is None:
            return z
        values = self.of_inputs(self.law.transform(z))
        values = values.detach() if self.borrowed else values
        return values if self.own.all() else torch.where(self.own, values, z)


def views(law: Law, z: Tensor, weight: Tensor) -> list[View]:
    """The coordinates worth trying. Polynomials suit a bounded input's own value, and often the z of a skewed one."""
    if law.batch_shape:
        return [view._replace(borrowed=True) for view in views(law.element(0), z, weight)]
    plain, gaussian = View(law, None), law.gaussian
    if (gaussian is not None and gaussian.size == 1) or (law.smooth and len(law.random) > law.dim + 1):
        return [plain]
    scaling = Scaling.of(law.transform(z)[:, law.random], weight)
    own = View(law, torch.ones(len(law.random), dtype=torch.bool, device=z.device), scaling)
    if not law.smooth or gaussian is not None:
        return [own]
    lower, upper = law.bounds()
    bounded = (upper - lower).isfinite()[law.random].to(z.device)
    mixed = [own._replace(own=bounded)] if law.independent and bounded.any() and not bounded.all() else []
    return [plain, *mixed, own]
