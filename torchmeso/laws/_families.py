"""Scalar families, each as its quantile at Phi(z), written so that neither tail is lost to rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import pyro.distributions as pyro_dist
import torch
from torch import Tensor
from torch import distributions as dist
from torch.special import log_ndtr

from torchmeso._checks import working_dtype
from torchmeso._gaussian.tails import SQRT_HALF, normal_cdf
from torchmeso.laws._base import Law, take, wide
from torchmeso.laws._support import Bounds, clamp_inside
from torchmeso.points._special import REACH, log_gamma_quantile, logit_beta_quantile, student_quantile, through_numpy


class Scalar(Law):
    """theta = quantile(z, *parameters), increasing in z, with parameters of the batch's shape."""

    dim = 1
    independent = True

    def __init__(self, quantile: Callable[..., Tensor], parameters: list[Tensor], ends: Bounds) -> None:
        self.dtype, self.device = parameters[0].dtype, parameters[0].device
        lower, upper, *self.parameters = torch.broadcast_tensors(*ends, *(wide(part) for part in parameters))
        self.quantile, self.ends, self.batch_shape = quantile, Bounds(lower, upper), lower.shape

    def transform(self, z: Tensor) -> Tensor:
        theta = self.quantile(z[..., 0].clamp(-REACH, REACH), *(part.to(z.device) for part in self.parameters))
        return clamp_inside(theta.unsqueeze(-1), self.bounds())

    def bounds(self) -> Bounds:
        return Bounds(*(end.unsqueeze(-1) for end in self.ends))

    def _take(self, index: Tensor) -> Law:
        lower, upper, *parameters = (take(part, self.batch_shape, index) for part in (*self.ends, *self.parameters))
        return self.replaced(parameters=parameters, ends=Bounds(lower, upper), batch_shape=index.shape)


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


def _laplace(z: Tensor) -> Tensor:
    return torch.where(z < 0, log_ndtr(z) + math.log(2), -log_ndtr(-z) - math.log(2))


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


def _log_gamma(z: Tensor, concentration: Tensor) -> Tensor:
    return through_numpy(log_gamma_quantile, z, concentration)


def _logit_beta(z: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return through_numpy(logit_beta_quantile, z, a, b)


class Family(NamedTuple):
    """The attributes of a distribution that its quantile takes, and that quantile."""

    parameters: str
    quantile: Callable[..., Tensor]


FAMILIES: dict[type, Family] = {
    dist.Uniform: Family("low high", _uniform),
    dist.LogNormal: Family("loc scale", lambda z, loc, scale: torch.exp(loc + scale * z)),
    dist.Exponential: Family("rate", lambda z, rate: _exponential(z) / rate),
    dist.Weibull: Family("scale concentration", lambda z, scale, k: scale * _exponential(z) ** (1 / k)),
    dist.Gumbel: Family("loc scale", lambda z, loc, scale: loc - scale * torch.log(_exponential(-z))),
    dist.Pareto: Family("scale alpha", lambda z, scale, alpha: scale * torch.exp(_exponential(z) / alpha)),
    dist.Laplace: Family("loc scale", lambda z, loc, scale: loc + scale * _laplace(z)),
    dist.Cauchy: Family("loc scale", lambda z, loc, scale: loc + scale * _cauchy(z)),
    dist.HalfCauchy: Family("scale", lambda z, scale: scale * _half_cauchy(z)),
    dist.HalfNormal: Family("scale", lambda z, scale: scale * _half_normal(z)),
    dist.Kumaraswamy: Family(
        "concentration1 concentration0", lambda z, a, b: torch.exp(_log_one_minus_exp(log_ndtr(-z) / b) / a)
    ),
    dist.Gamma: Family("concentration rate", lambda z, a, rate: torch.exp(_log_gamma(z, a)) / rate),
    dist.Beta: Family("concentration1 concentration0", lambda z, a, b: torch.sigmoid(_logit_beta(z, a, b))),
    dist.FisherSnedecor: Family("df1 df2", lambda z, m, n: n / m * torch.exp(_logit_beta(z, m / 2, n / 2))),
    dist.StudentT: Family(
        "df loc scale", lambda z, df, loc, scale: loc + scale * through_numpy(student_quantile, z, df)
    ),
    pyro_dist.Logistic: Family("loc scale", lambda z, loc, scale: loc + scale * (log_ndtr(z) - log_ndtr(-z))),
    pyro_dist.SkewLogistic: Family("loc scale asymmetry", _skew_logistic),
    pyro_dist.SoftLaplace: Family("loc scale", lambda z, loc, scale: loc + scale * torch.log(_half_cauchy(z))),
    pyro_dist.AsymmetricLaplace: Family("loc left_scale right_scale", _asymmetric_laplace),
}
if hasattr(dist, "GeneralizedPareto"):  # torch 2.8 and later
    FAMILIES[dist.GeneralizedPareto] = Family("loc scale concentration", _generalized_pareto)


def support_ends(distribution: dist.Distribution, device: torch.device) -> Bounds:
    """The ends of a distribution's declared support, broadcastable to its values."""
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    return constraint_ends(support, device)


def constraint_ends(support: dist.constraints.Constraint | None, device: torch.device) -> Bounds:
    """The ends that a constraint puts on each element."""
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    if support is dist.constraints.simplex:
        support = dist.constraints.unit_interval
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return Bounds(*(torch.as_tensor(end, dtype=working_dtype(device), device=device).detach() for end in ends))


def from_family(distribution: dist.Distribution, family: Family) -> Scalar:
    """The law of a distribution that belongs to one of `FAMILIES`."""
    parameters = [getattr(distribution, name).expand(distribution.batch_shape) for name in family.parameters.split()]
    return Scalar(family.quantile, parameters, support_ends(distribution, parameters[0].device))
