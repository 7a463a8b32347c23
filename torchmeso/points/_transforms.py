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
    """Points (count, dim) that represent N(0, I), all finite.

    They are the points of `cube`, taken through the normal's quantile ("inverse-cdf"), or read in pairs as a radius
    and an angle ("box-muller").
    """
    if check_choice(transform, "transform", TRANSFORMS) == "inverse-cdf":
        return torch.as_tensor(special.ndtri(cube_array(count, dim, kind, seed)), dtype=dtype, device=device)
    u = cube_array(count, check_count(dim, "dim", 0) + dim % 2, kind, seed)
    radius, angle = np.sqrt(-2 * np.log(u[:, 0::2])), 2 * np.pi * u[:, 1::2]
    pairs = np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(u.shape)
    return torch.as_tensor(pairs[:, :dim].copy(), dtype=dtype, device=device)


def student_t(z: Tensor, df: Tensor | float) -> Tensor:
    """Take points (..., q) of N(0, I) to the standard multivariate t with `df` degrees of freedom.

    Both laws are a uniform direction times a radius, so each point keeps its direction and its radius's quantile.
    """
    wide = z.to(working_dtype(z.device))
    df = _positive(df, "df", wide)
    stretch = functools.partial(log_student_stretch, dim=z.shape[-1])
    return (wide * through_numpy(stretch, torch.linalg.vector_norm(wide, dim=-1), df).exp().unsqueeze(-1)).to(z.dtype)


def dirichlet(z: Tensor, concentration: Tensor) -> Tensor:
    """Take points (..., q − 1) of N(0, I) to a Dirichlet law with `concentration` (..., q).

    Coordinate i takes a Beta-distributed share of what the earlier ones have left.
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
