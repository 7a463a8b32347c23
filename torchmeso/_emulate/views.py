"""The coordinates in which an emulator may read a law: its normal variables z, or the inputs' own, or some of each."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Function
from torchmeso._emulate.mixture import Source
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._gaussian.factor import factor
from torchmeso.laws._base import Law

_COST_OF_COMPONENT = 40  # in the map from N(0, I) to a mixture, which inverts distribution functions
_HALF_ULPS = 4  # rounding of an input, in its dtype's epsilon times its size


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

    def apply(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.scale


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


def input_rounding(law: Law, z: Tensor, weight: Tensor) -> float:
    """By what share of their spread the inputs move when they are cast to the user's dtype."""
    theta = law.transform(z).detach()[:, law.random]
    size = weight @ theta.abs() / Scaling.of(theta, weight).scale
    return _HALF_ULPS * torch.finfo(law.dtype or theta.dtype).eps * float(size.max())


def source(
    view: View,
    function: Function,
    shape: tuple[int, int],
    like: Tensor,
    *,
    smooth: bool = True,
    miss: Function | None = None,
    cost: int = 1,
) -> Source:
    """The surrogates of `function` and `miss`, which take rows in the view's coordinates to `(N, T·d)`."""
    law, (times, d) = view.law, shape

    def surrogate(rows: Callable[[Tensor], Tensor], dim: int, log_share: Tensor, extra: int) -> Surrogate:
        def through(function: Function) -> Function:
            return lambda u: function(rows(u)).reshape(len(u), len(log_share), times, d).transpose(1, 2)

        shape = (times, len(log_share), d)
        return Surrogate(through(function), dim, shape, log_share, None, miss and through(miss), cost + extra)

    def whole() -> Surrogate:
        return surrogate(view.of_normals, law.dim, like.new_zeros(1), _COST_OF_COMPONENT * (components - 1))

    def parts() -> Surrogate:
        assert gaussian is not None
        log_share, mean, covariance = (part.to(like.device) for part in gaussian.take(gaussian.log_weight.isfinite()))
        root = factor(covariance)[..., law.random]

        def rows(u: Tensor) -> Tensor:
            return view.of_inputs((mean + torch.einsum("cij,nj->nci", root, u)).flatten(0, 1))

        return surrogate(rows, len(law.random), log_share.log_softmax(-1), 0)

    gaussian = law.gaussian
    components = gaussian.size if gaussian else 1
    if components > 1:
        return Source(whole, parts if smooth else None)
    return Source(whole, whole if smooth and law.smooth else None)
