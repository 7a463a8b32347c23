"""From the distributions of torch, Pyro and scipy to laws."""

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as pyro_dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from scipy import stats
from torch import Tensor
from torch import distributions as dist

from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture import GaussianMixture, ScalarMixture, to_kernels
from torchmeso.laws._base import Law, as_tensor, wide
from torchmeso.laws._combine import Grouped
from torchmeso.laws._families import FAMILIES, from_family
from torchmeso.laws._foreign import ByIcdf, ByScipy
from torchmeso.laws._gaussian import Gaussian, fixed, normal
from torchmeso.laws._gaussian_mixture import gaussian_mixture
from torchmeso.laws._mixtures import mixture
from torchmeso.laws._multivariate import Dirichlet, Student
from torchmeso.laws._transformed import transformed


def from_torch(distribution: Any, name: str) -> Law:
    """The law of a torch or Pyro distribution."""
    if _is(distribution, dist.Normal):
        return normal(distribution.loc, distribution.scale)
    if isinstance(distribution, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        loc = distribution.loc
        return Gaussian(loc, distribution.scale_tril, tuple(distribution.event_shape), loc.dtype)
    if isinstance(distribution, GaussianMixture | ScalarMixture):
        kernels = Kernels(*map(wide, to_kernels(distribution)))
        return gaussian_mixture(kernels, tuple(distribution.event_shape), distribution.loc.dtype)
    if isinstance(distribution, dist.MixtureSameFamily):
        return mixture(_logits(distribution), from_torch(distribution.component_distribution, name), name)
    if isinstance(distribution, pyro_dist.MixtureOfDiagNormals):
        components = Grouped(normal(distribution.locs, distribution.coord_scale), 1)
        return mixture(distribution.component_logits, components, name)
    if isinstance(distribution, pyro_dist.MultivariateStudentT):
        return Student(
            Gaussian(distribution.loc, distribution.scale_tril, dtype=distribution.loc.dtype), distribution.df
        )
    if isinstance(distribution, dist.Dirichlet):
        return Dirichlet(distribution.concentration)
    if isinstance(distribution, pyro_dist.Delta):
        return fixed(distribution.v, distribution.event_dim)
    if isinstance(distribution, dist.Independent):
        base, ndim = from_torch(distribution.base_dist, name), distribution.reinterpreted_batch_ndims
        return Grouped(base, ndim) if ndim else base
    if isinstance(distribution, pyro_dist.MaskedDistribution | ExpandedDistribution):
        return from_torch(distribution.base_dist, name).expand(distribution.batch_shape)
    for kind, family in FAMILIES.items():
        if _is(distribution, kind):
            return from_family(distribution, family)
    if _is(distribution, dist.TransformedDistribution):
        return transformed(from_torch(distribution.base_dist, name), distribution)
    return _by_icdf(distribution, name)


def _is(distribution: Any, kind: Any) -> bool:
    """Whether it is of this kind, and not a subclass with a quantile of its own (a truncation, say)."""
    return isinstance(distribution, kind) and type(distribution).icdf is kind.icdf


def _logits(distribution: dist.MixtureSameFamily) -> Tensor:
    """The weights as they were given: torch lifts a small probability to machine epsilon when it takes the log."""
    choice = distribution.mixture_distribution
    if choice._param is vars(choice).get("logits"):
        return choice.logits
    absent = choice.probs == 0
    return wide(choice.probs).masked_fill(absent, 1.0).log().masked_fill(absent, -math.inf)


def _by_icdf(distribution: dist.Distribution, name: str) -> Law:
    kind = type(distribution).__name__
    if _is_discrete(distribution):
        raise _discrete(kind, name)
    if distribution.event_shape or type(distribution).icdf is dist.Distribution.icdf:
        raise TypeError(
            f"{name}: {kind} has no quantile function, so it cannot be written as a map from a standard normal. "
            "Give draws from it instead, as tm.laws.Samples(draws, support=...), or such a map, as tm.laws.Latent."
        )
    like = next(_tensors(distribution), torch.zeros((), dtype=torch.float64, device="cpu"))
    return ByIcdf(distribution, like)


def _tensors(distribution: dist.Distribution) -> Iterator[Tensor]:
    for value in vars(distribution).values():
        if isinstance(value, dist.Distribution):
            yield from _tensors(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            yield value


def _is_discrete(distribution: dist.Distribution) -> bool:
    try:
        return distribution.support is not None and bool(distribution.support.is_discrete)
    except NotImplementedError:
        return False


def _discrete(kind: str, name: str) -> TypeError:
    return TypeError(
        f"{name}: {kind} is discrete, and kernels need a density. Pass its values as a batch of fixed tensors and "
        "mix the results by their probabilities (`pool` does it for equal ones), or use a continuous law."
    )


def is_scipy(source: object) -> bool:
    """Whether it is one of scipy's distributions, or of a subclass."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__)


def from_scipy(frozen: Any, name: str) -> Law:
    """The law of a scipy distribution. It has no dtype and no device."""
    return _from_scipy(frozen, name).replaced(dtype=None, device=None)


def _from_scipy(frozen: Any, name: str) -> Law:
    family = getattr(frozen, "dist", frozen)
    kinds = " ".join(kind.__name__ for kind in type(frozen).__mro__)
    if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in kinds:
        raise _discrete(getattr(family, "name", type(frozen).__name__), name)
    if isinstance(frozen, stats.rv_continuous) and frozen.numargs:
        raise TypeError(f"{name}: scipy.stats.{frozen.name} needs its parameters: {frozen.name}({frozen.shapes}).")
    if isinstance(family, type(stats.norm)):
        return normal(as_tensor(frozen.mean()), as_tensor(frozen.std()))
    if "multivariate_normal_frozen" in kinds:
        return Gaussian(as_tensor(frozen.mean), factor(as_tensor(frozen.cov)), (frozen.dim,), None)
    if "multivariate_t_frozen" in kinds:
        affine = Gaussian(as_tensor(frozen.loc), factor(as_tensor(frozen.shape)))
        return Student(affine, as_tensor(frozen.df))
    if "dirichlet_frozen" in kinds:
        return Dirichlet(as_tensor(frozen.alpha))
    if not (hasattr(frozen, "isf") or hasattr(frozen, "iccdf")):
        raise TypeError(
            f"{name}: scipy's {type(frozen).__name__} has no quantile function. Give draws from it instead, "
            "as tm.laws.Samples(draws, support=...)."
        )
    return ByScipy(frozen)
