"""From the distributions of torch, Pyro and scipy to laws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro.distributions as pyro_dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from scipy import stats
from torch import Tensor
from torch import distributions as dist

from torchmeso._gaussian.factor import factor
from torchmeso.laws._base import Law
from torchmeso.laws._combine import Grouped
from torchmeso.laws._families import FAMILIES, from_family
from torchmeso.laws._foreign import ByIcdf, ByScipy
from torchmeso.laws._gaussian import Gaussian, fixed, normal
from torchmeso.laws._transformed import transformed


def from_torch(distribution: Any, name: str) -> Law:
    """The law of a torch or Pyro distribution."""
    if _is(distribution, dist.Normal):
        return normal(distribution.loc, distribution.scale)
    if isinstance(distribution, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        loc = distribution.loc
        return Gaussian(loc, distribution.scale_tril, tuple(distribution.event_shape), loc.dtype)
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
        return normal(_tensor(frozen.mean()), _tensor(frozen.std()))
    if "multivariate_normal_frozen" in kinds:
        return Gaussian(_tensor(frozen.mean), factor(_tensor(frozen.cov)), (frozen.dim,), None)
    if not (hasattr(frozen, "isf") or hasattr(frozen, "iccdf")):
        raise TypeError(
            f"{name}: scipy's {type(frozen).__name__} has no quantile function. Give draws from it instead, "
            "as tm.laws.Samples(draws, support=...)."
        )
    return ByScipy(frozen)


def _tensor(values: Any) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float64, device="cpu")
