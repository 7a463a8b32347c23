"""From the distributions of torch and Pyro to laws."""

import functools
from collections.abc import Iterator
from typing import Any

import pyro.distributions as pyro_dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as dist

from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf
from torchmeso._mixture import GaussianMixture, ScalarMixture, arguments, to_kernels
from torchmeso.laws._base import Law, wide
from torchmeso.laws._combine import Grouped
from torchmeso.laws._families import FAMILIES, Family, Student
from torchmeso.laws._gaussian import Gaussian, fixed, normal
from torchmeso.laws._gaussian_mixture import gaussian_mixture
from torchmeso.laws._mapped import UPPER_REACH, by_quantile
from torchmeso.laws._mixtures import mixture
from torchmeso.laws._support import constraint_ends
from torchmeso.laws._transformed import transformed
from torchmeso.points._special import REACH


def from_torch(distribution: Any, name: str) -> Law:
    """The law of a torch or Pyro distribution."""
    if _is(distribution, dist.Normal):
        return normal(distribution.loc, distribution.scale)
    if isinstance(distribution, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return Gaussian(distribution.loc, distribution.scale_tril, dtype=distribution.loc.dtype)
    if isinstance(distribution, GaussianMixture | ScalarMixture):
        kernels = Kernels(*map(wide, to_kernels(distribution)))
        return gaussian_mixture(kernels, tuple(distribution.event_shape), distribution.loc.dtype)
    if isinstance(distribution, dist.MixtureSameFamily):
        return mixture(_logits(distribution), from_torch(distribution.component_distribution, name), name)
    if isinstance(distribution, pyro_dist.MixtureOfDiagNormals):
        components = Grouped(normal(distribution.locs, distribution.coord_scale), 1)
        return mixture(distribution.component_logits, components, name)
    if isinstance(distribution, pyro_dist.MultivariateStudentT):
        affine = Gaussian(distribution.loc, distribution.scale_tril, dtype=distribution.loc.dtype)
        return Student(affine, distribution.df)
    if isinstance(distribution, pyro_dist.Delta):
        return fixed(distribution.v, distribution.event_dim)
    if isinstance(distribution, dist.Independent):
        base, ndim = from_torch(distribution.base_dist, name), distribution.reinterpreted_batch_ndims
        return Grouped(base, ndim) if ndim else base
    if isinstance(distribution, pyro_dist.MaskedDistribution | ExpandedDistribution):
        return from_torch(distribution.base_dist, name).expand(distribution.batch_shape)
    for kind, family in FAMILIES.items():
        if _is(distribution, kind):
            return Family(distribution, *family)
    if _is(distribution, dist.TransformedDistribution):
        return transformed(from_torch(distribution.base_dist, name), distribution)
    return _by_icdf(distribution, name)


def _is(distribution: Any, kind: Any) -> bool:
    """Whether it is of this kind, and not a subclass with a quantile of its own (a truncation, say)."""
    return isinstance(distribution, kind) and type(distribution).icdf is kind.icdf


def _logits(distribution: dist.MixtureSameFamily) -> Tensor:
    """The weights as they were given: torch lifts a small probability to machine epsilon when it takes the log."""
    choice = distribution.mixture_distribution
    given = "logits" if choice._param is vars(choice).get("logits") else "weights"
    return arguments.logits_of({given: choice._param}, validate=False)


def _by_icdf(distribution: dist.Distribution, name: str) -> Law:
    kind = type(distribution).__name__
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    if support is not None and support.is_discrete:
        raise discrete_error(kind, name)
    if distribution.event_shape or type(distribution).icdf is dist.Distribution.icdf:
        raise TypeError(
            f"{name}: {kind} has no quantile function, so it cannot be written as a map from a standard normal. "
            "Give draws from it instead, as tm.laws.Samples(draws, support=...), or such a map, as tm.laws.Latent."
        )
    like = next(_tensors(distribution), torch.zeros((), dtype=torch.float64, device="cpu"))
    ends = constraint_ends(support, distribution.batch_shape, like.device)
    return by_quantile(functools.partial(_icdf, distribution), ends).replaced(dtype=like.dtype)


def _icdf(distribution: dist.Distribution, z: Tensor) -> Tensor:
    return distribution.icdf(normal_cdf(z.clamp(-REACH, UPPER_REACH)))


def _tensors(distribution: dist.Distribution) -> Iterator[Tensor]:
    for value in vars(distribution).values():
        if isinstance(value, dist.Distribution):
            yield from _tensors(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            yield value


def discrete_error(kind: str, name: str) -> TypeError:
    return TypeError(
        f"{name}: {kind} is discrete, and kernels need a density. Pass its values as a batch of fixed tensors and "
        "mix the results by their probabilities (`pool` does it for equal ones), or use a continuous law."
    )
