"""The standard normal points behind inputs that were chosen elsewhere."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmeso._propagation.sensitivity import column_names
from torchmeso.laws._base import Law
from torchmeso.laws._combine import Product
from torchmeso.laws._copula import _Correlated
from torchmeso.laws._gaussian import linearised

_REACH = 8.0  # deviations: beyond them a quantile function tells no two values apart, and 6e-16 of a law lies
_HALVINGS = 56  # leave z to rounding
_DIGITS = 1e-6  # of a value or of its spread: a table may have been written with seven digits


def normals(law: Law, rows: np.ndarray) -> Tensor:
    """The points `z (n, dim)` that the law takes to the rows."""
    theta = torch.from_numpy(rows).to(law.zeros())
    with torch.no_grad():
        z = _inverse(law, theta)
        spread = (
            law.transform(torch.eye(law.dim + 1, law.dim, dtype=z.dtype, device=z.device)).diff(dim=0).abs().amax(0)
        )
        outside = ~((law.transform(z) - theta).abs() <= _DIGITS * (theta.abs() + spread))
    outside |= (z.abs() > _REACH).any(-1, keepdim=True) & _furthest(law, theta, spread)
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        raise ValueError(
            f"Row {row} of inputs has {column_names(law)[column]!r} = {rows[row, column]:.9g}, which the law does not "
            f"give: it is outside the support, or over {_REACH:g} deviations out. Check the units and the law, or "
            "remove the row."
        )
    return z


def _furthest(law: Law, theta: Tensor, spread: Tensor) -> Tensor:
    """In each row, the column that is furthest from the middle of the law."""
    away = (theta - law.transform(law.zeros(1, law.dim))).abs() / spread.masked_fill(spread == 0, math.inf)
    return away == away.amax(-1, keepdim=True)


def _inverse(law: Law, theta: Tensor) -> Tensor:
    """The z whose image is nearest to theta."""
    gaussian = law.gaussian
    if gaussian is not None and gaussian.size == 1:
        affine = linearised(law)
        scale = affine.root.norm(dim=-1).clamp(min=torch.finfo(theta.dtype).tiny)[law.random]
        return ((theta - affine.mean)[:, law.random] / scale) @ torch.linalg.pinv(
            affine.root[law.random] / scale[:, None]
        ).T
    if law.independent:
        return _bisect(law, theta[:, law.random])
    if isinstance(law, Product):
        shares = theta.split([part.size for part in law.parts], -1)
        return torch.cat(
            [_inverse(part, share.to(part.home)).to(theta) for part, share in zip(law.parts, shares, strict=True)], -1
        )
    if isinstance(law, _Correlated):
        return _inverse(law.normals, _inverse(law.marginals, theta))
    raise ValueError(
        "add needs the standard normal point behind each row, and can find it for independent inputs, Gaussians and "
        "copulas only. A mixture of vectors, a flow, a decoder or dependent draws may reach a row from many points or "
        "from none. Describe the inputs by tm.laws.Copula, or let the study choose its runs."
    )


def _bisect(law: Law, theta: Tensor) -> Tensor:
    """For independent inputs, each of which rises or falls with its own z."""
    low, high = torch.full_like(theta, -_REACH), torch.full_like(theta, _REACH)
    rising = (law.transform(high[:1]) > law.transform(low[:1]))[:, law.random]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = (law.transform(middle)[:, law.random] < theta) == rising
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return (low + high) / 2
