"""Families with a formula for their map. A scalar one's is its quantile at Phi(z), written to keep both tails."""

import functools
import math
from collections.abc import Callable

import pyro.distributions as pyro_dist
import torch
from torch import Tensor
from torch import distributions as dist
from torch.special import log_ndtr

from torchmeso._gaussian.tails import SQRT_HALF, normal_cdf
from torchmeso.laws._base import Law, wide
from torchmeso.laws._gaussian import Gaussian
from torchmeso.laws._support import Bounds, clamp_inside, constraint_ends
from torchmeso.points import dirichlet, student_t
from torchmeso.points._special import REACH, log_gamma_quantile, logit_beta_quantile, student_quantile, through_numpy


class Family(Law):
    """theta = formula(z, *parameters), for the attributes of a torch distribution that have these names."""

    _batched = ("parameters", "ends")

    def __init__(self, distribution: dist.Distribution, names: str, formula: Callable[..., Tensor]) -> None:
        given = [getattr(distribution, name) for name in names.split()]
        self.formula, self.dtype, self.device = formula, given[0].dtype, given[0].device
        self.batch_shape, self.event_shape = distribution.batch_shape, tuple(distribution.event_shape)
        self.independent, self.dim = self.scalar, 1 if self.scalar else self.size - 1  # shares sum to one
        values, columns = (*self.batch_shape, *self.event_shape), (*self.batch_shape, self.size)
        self.parameters = [wide(part).expand(values).reshape(columns) for part in given]
        self.ends = constraint_ends(distribution.support, values, self.home).reshape(*columns)

    def transform(self, z: Tensor) -> Tensor:
        theta = self.formula(z.clamp(-REACH, REACH), *(part.to(z.device) for part in self.parameters))
        return clamp_inside(theta, self.ends)

    def bounds(self) -> Bounds:
        return self.ends


class Student(Law):
    """A Gaussian's affine map, applied to a standard multivariate t."""

    _batched = ("affine", "df")

    def __init__(self, affine: Gaussian, df: Tensor) -> None:
        self.batch_shape = torch.broadcast_shapes(affine.batch_shape, df.shape)
        self.affine, self.df = affine, wide(df).expand(self.batch_shape)
        self.dim, self.event_shape, self.dtype, self.device = affine.dim, affine.event_shape, affine.dtype, df.device

    def transform(self, z: Tensor) -> Tensor:
        return self.affine.transform(student_t(z, self.df))

    @property
    def random(self) -> list[int]:
        return self.affine.random


def _exponential(z: Tensor) -> Tensor:
    return -log_ndtr(-z)


def _uniform(z: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.where(z < 0, low + (high - low) * normal_cdf(z), high - (high - low) * normal_cdf(-z))


def _cauchy(z: Tensor) -> Tensor:
    # tan(pi (u - 1/2)) as a sine over a cosine, each from a probability that is small where the factor is.
    tail = normal_cdf(-z.abs())
    return torch.sin(math.pi / 2 * torch.erf(z * SQRT_HALF)) / torch.sin(math.pi * tail)


def _half_cauchy(z: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * normal_cdf(z)) / torch.sin(math.pi / 2 * normal_cdf(-z))


def _half_normal(z: Tensor) -> Tensor:
    lower = torch.erfinv(normal_cdf(z.clamp(max=0))) / SQRT_HALF
    return torch.where(z < 0, lower, -torch.special.ndtri(normal_cdf(-z.clamp(min=0)) / 2))


def _asymmetric_laplace(z: Tensor, loc: Tensor, left: Tensor, right: Tensor) -> Tensor:
    below = log_ndtr(z) - torch.log(left / (left + right))
    above = torch.log(right / (left + right)) - log_ndtr(-z)
    return loc + torch.where(below < 0, left * below, right * above)


def _log_one_minus_exp(x: Tensor) -> Tensor:
    """log(1 - exp(x)) for x < 0."""
    switch = -math.log(2)
    return torch.where(x > switch, torch.log(-torch.expm1(x)), torch.log1p(-torch.exp(x.clamp(max=switch))))


def _skew_logistic(z: Tensor, loc: Tensor, scale: Tensor, asymmetry: Tensor) -> Tensor:
    log_p = log_ndtr(z) / asymmetry
    return loc + scale * (log_p - _log_one_minus_exp(log_p))


def _generalized_pareto(z: Tensor, loc: Tensor, scale: Tensor, shape: Tensor) -> Tensor:
    excess = _exponential(z)
    flat = shape == 0
    curved = torch.expm1(shape * excess) / torch.where(flat, 1.0, shape)
    return loc + scale * torch.where(flat, excess + shape * excess**2 / 2, curved)


_log_gamma = functools.partial(through_numpy, log_gamma_quantile)
_logit_beta = functools.partial(through_numpy, logit_beta_quantile)
_student = functools.partial(through_numpy, student_quantile)

FAMILIES: dict[type, tuple[str, Callable[..., Tensor]]] = {
    dist.Uniform: ("low high", _uniform),
    dist.LogNormal: ("loc scale", lambda z, loc, scale: torch.exp(loc + scale * z)),
    dist.Exponential: ("rate", lambda z, rate: _exponential(z) / rate),
    dist.Weibull: ("scale concentration", lambda z, scale, k: scale * _exponential(z) ** (1 / k)),
    dist.Gumbel: ("loc scale", lambda z, loc, scale: loc - scale * torch.log(_exponential(-z))),
    dist.Pareto: ("scale alpha", lambda z, scale, alpha: scale * torch.exp(_exponential(z) / alpha)),
    dist.Laplace: ("loc scale", lambda z, loc, scale: _asymmetric_laplace(z, loc, scale, scale)),
    dist.Cauchy: ("loc scale", lambda z, loc, scale: loc + scale * _cauchy(z)),
    dist.HalfCauchy: ("scale", lambda z, scale: scale * _half_cauchy(z)),
    dist.HalfNormal: ("scale", lambda z, scale: scale * _half_normal(z)),
    dist.Kumaraswamy: (
        "concentration1 concentration0",
        lambda z, a, b: torch.exp(_log_one_minus_exp(log_ndtr(-z) / b) / a),
    ),
    dist.Gamma: ("concentration rate", lambda z, a, rate: torch.exp(_log_gamma(z, a)) / rate),
    dist.Beta: ("concentration1 concentration0", lambda z, a, b: torch.sigmoid(_logit_beta(z, a, b))),
    dist.FisherSnedecor: ("df1 df2", lambda z, m, n: n / m * torch.exp(_logit_beta(z, m / 2, n / 2))),
    dist.StudentT: ("df loc scale", lambda z, df, loc, scale: loc + scale * _student(z, df)),
    dist.Dirichlet: ("concentration", dirichlet),
    pyro_dist.Logistic: ("loc scale", lambda z, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(-z))),
    pyro_dist.SkewLogistic: ("loc scale asymmetry", _skew_logistic),
    pyro_dist.SoftLaplace: ("loc scale", lambda z, loc, scale: loc + scale * torch.log(_half_cauchy(z))),
    pyro_dist.AsymmetricLaplace: ("loc left_scale right_scale", _asymmetric_laplace),
}
if hasattr(dist, "GeneralizedPareto"):  # torch 2.8 and later
    FAMILIES[dist.GeneralizedPareto] = ("loc scale concentration", _generalized_pareto)
