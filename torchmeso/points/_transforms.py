"""From the unit cube to the normal, and from the normal to elliptically contoured and Liouville laws."""

import functools

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchmeso._checks import check_choice, check_count, working_dtype
from torchmeso.points._sets import Device, cube_array
from torchmeso.points._special import REACH, log_student_stretch, logit_beta_quantile, through_numpy

TRANSFORMS = ("inverse-cdf", "box-muller")


def normal(
    count: int,
    dim: int,
    kind: str = "glp",
    *,
    transform: str = "inverse-cdf",
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> Tensor:
    """Points `(count, dim)` that represent N(0, I), all finite: the images of those of `cube`.

    Args:
        count: How many; any number will do.
        dim: Their dimension.
        kind: The point set, as for `cube`; `"glp"` by default.
        transform: `"inverse-cdf"`, the default, takes each coordinate through the normal's quantile. `"box-muller"`
            reads them in pairs, as a radius and an angle.
        seed: Picks among the sets of the kinds `"sobol"` and `"random"`; 0 by default.
        dtype: That of the result; float64 by default.
        device: That of the result; torch's default one by default.

    Example:
        Two points on a line are the quartiles.

        >>> import torchmeso as tm
        >>> sorted(tm.points.normal(2, 1).flatten().round(decimals=3).tolist())
        [-0.674, 0.674]
    """
    if check_choice(transform, "transform", TRANSFORMS) == "inverse-cdf":
        return torch.as_tensor(special.ndtri(cube_array(count, dim, kind, seed)), dtype=dtype, device=device)
    u = cube_array(count, check_count(dim, "dim", 0) + dim % 2, kind, seed)
    radius, angle = np.sqrt(-2 * np.log(u[:, 0::2])), 2 * np.pi * u[:, 1::2]
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(u.shape)
    return torch.as_tensor(pairs[:, :dim].copy(), dtype=dtype, device=device)


def student_t(z: Tensor, df: Tensor | float) -> Tensor:
    """Take points of N(0, I) to the standard multivariate t, in the same shape.

    Both laws are a uniform direction times a radius, so each point keeps its direction and its radius's quantile.

    Args:
        z: The points, `(..., q)`.
        df: The degrees of freedom: a positive number, or a tensor that broadcasts against `z.shape[:-1]`.

    Example:
        The normal's upper quartile goes to that of Cauchy's law.

        >>> import torch, torchmeso as tm
        >>> round(tm.points.student_t(torch.tensor([0.6745]), df=1.0).item(), 3)
        1.0
    """
    wide = z.to(working_dtype(z.device))
    df = _positive(df, "df", wide)
    stretch = functools.partial(log_student_stretch, dim=z.shape[-1])
    return (wide * through_numpy(stretch, torch.linalg.vector_norm(wide, dim=-1), df).exp().unsqueeze(-1)).to(z.dtype)


def dirichlet(z: Tensor, concentration: Tensor) -> Tensor:
    """Take points of N(0, I) to shares `(..., q)` that sum to one, and follow a Dirichlet law.

    Coordinate i takes a Beta-distributed share of what the earlier ones have left.

    Args:
        z: The points, `(..., q - 1)`.
        concentration: The law's positive parameters, `(..., q)`.

    Example:
        >>> import torch, torchmeso as tm
        >>> shares = tm.points.dirichlet(tm.points.normal(233, 2), torch.tensor([2.0, 3.0, 5.0]))
        >>> shares.mean(0).round(decimals=2).tolist()
        [0.2, 0.3, 0.5]
    """
    wide = z.to(working_dtype(z.device))
    concentration = _positive(concentration, "concentration", wide)
    if concentration.shape[-1:] != (z.shape[-1] + 1,):
        raise ValueError(
            f"concentration must have one more entry than z has columns, but the shapes are "
            f"{tuple(concentration.shape)} and {tuple(z.shape)}."
        )
    later = concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]
    logit = through_numpy(logit_beta_quantile, wide.clamp(-REACH, REACH), concentration[..., :-1], later)
    return (pad(logsigmoid(logit), (0, 1)) + pad(logsigmoid(-logit).cumsum(-1), (1, 0))).exp().to(z.dtype)


def _positive(value: Tensor | float, name: str, like: Tensor) -> Tensor:
    value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if not ((value > 0) & value.isfinite()).all():
        raise ValueError(f"{name} must be positive and finite.")
    return value
