"""One law of every kind, for the tests that all kinds must pass."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from scipy import stats
from torch.distributions import constraints

import torchmeso as tm


class Case(NamedTuple):
    law: Any
    draw: Callable[[int], torch.Tensor]  # (n, q) by the source's own sampler
    inside: Callable[[torch.Tensor], torch.Tensor]  # (n, q) -> whether each value is strictly inside the support


def columns(value: Any) -> torch.Tensor:
    """What a model was given, as (n, q)."""
    parts = value.values() if isinstance(value, dict) else [value]
    return torch.cat([part.reshape(len(part), -1) for part in parts], -1)


def _between(low: float, high: float = torch.inf) -> Callable[[torch.Tensor], torch.Tensor]:
    return lambda x: (x.double() > low) & (x.double() < high)


def _own(law: Any, inside: Callable[[torch.Tensor], torch.Tensor] = torch.isfinite) -> Case:
    return Case(law, lambda n: columns(law.sample((n,)).detach()), inside)


def _flow(t: Callable[..., torch.Tensor]) -> Case:
    with torch.random.fork_rng():
        torch.manual_seed(1)
        step = dist.transforms.affine_autoregressive(2, hidden_dims=[8]).to(t(0.0))
    return _own(dist.TransformedDistribution(dist.Normal(t([0.0, 0.0]), 1.0).to_event(1), [step]))


def _listed(t: Callable[..., torch.Tensor], named: bool) -> Case:
    first, last = dist.LogNormal(t(0.0), 0.3), dist.Uniform(t(1.0), t(2.0))
    law = {"a": first, "b": 3.0, "c": last} if named else [first, 3.0, last]
    return Case(law, lambda n: torch.stack([first.sample((n,)), t(3.0).expand(n), last.sample((n,))], -1), _between(0))


def _copula(t: Callable[..., torch.Tensor]) -> Case:
    correlation = t([[1.0, 0.6], [0.6, 1.0]])

    def draw(n: int) -> torch.Tensor:
        z = dist.MultivariateNormal(t([0.0, 0.0]), correlation).sample((n,))
        return torch.stack([(0.4 * z[:, 0]).exp(), torch.special.ndtr(z[:, 1])], -1)

    marginals = [dist.LogNormal(t(0.0), 0.4), dist.Uniform(t(0.0), 1.0)]
    return Case(tm.laws.Copula(marginals, correlation, kind="normal"), draw, _between(0))


def _samples(t: Callable[..., torch.Tensor]) -> Case:
    x = t(stats.gamma([3.0, 6.0]).rvs((3000, 2), random_state=0))
    law = tm.laws.Samples({"a": x[:, 0], "b": x[:, 1]}, support=constraints.positive)
    return Case(law, lambda n: x, _between(0))


def _latent(t: Callable[..., torch.Tensor]) -> Case:
    weight = t([[1.0, 0.2, -0.5], [0.3, 0.8, 0.4]])

    def decode(z: torch.Tensor) -> torch.Tensor:
        return torch.sigmoid(z @ weight)

    law = tm.laws.Latent(decode, 2, dtype=weight.dtype, device=weight.device)
    return Case(law, lambda n: decode(torch.randn(n, 2).to(weight)), _between(0))


def _process(t: Callable[..., torch.Tensor]) -> Case:
    law = tm.laws.RandomProcess(t([0.0, 0.25, 0.5, 0.75, 1.0]), lambda s, u: torch.exp(-((s - u) ** 2)), terms=2)
    return Case(law, lambda n: torch.randn(n, 2).to(t(0.0)), torch.isfinite)


def _scipy(t: Callable[..., torch.Tensor]) -> Case:
    weibull, constant = stats.weibull_min(2.5, loc=0.1), t(1.0)  # the tensor sets the dtype

    def draw(n: int) -> torch.Tensor:
        return torch.stack([t(weibull.rvs(n, random_state=0)), constant.expand(n)], -1)

    return Case([weibull, constant], draw, _between(0.1))


CASES: dict[str, Callable[[Callable[..., torch.Tensor]], Case]] = {
    "normal": lambda t: _own(dist.MultivariateNormal(t([1.0, -1.0]), t([[1.0, 0.5], [0.5, 2.0]]))),
    "uniform": lambda t: _own(dist.Uniform(t([1.0, 1.0]), 2.0).to_event(1), _between(1, 2)),
    "gamma": lambda t: _own(dist.Gamma(t(2.0), 3.0), _between(0)),
    "beta": lambda t: _own(dist.Beta(t(2.0), t(0.8)), _between(0, 1)),
    "affine beta": lambda t: _own(dist.AffineBeta(t(2.0), t(3.0), t(1.0), t(2.0)), _between(1, 3)),
    "dirichlet": lambda t: _own(dist.Dirichlet(t([2.0, 3.0, 4.0])), _between(0, 1)),
    "student": lambda t: _own(dist.MultivariateStudentT(t(12.0), t([0.0, 1.0]), t([[1.0, 0.0], [0.5, 0.7]]))),
    "gaussian mixture": lambda t: _own(
        tm.GaussianMixture(
            t([[-1.0, 0.0], [2.0, 1.0]]), t([[[1.0, 0.3], [0.3, 0.5]], [[0.6, 0.0], [0.0, 1.0]]]), weights=t([0.3, 0.7])
        )
    ),
    "gamma mixture": lambda t: _own(
        torch.distributions.MixtureSameFamily(dist.Categorical(t([0.4, 0.6])), dist.Gamma(t([4.0, 20.0]), 2.0)),
        _between(0),
    ),
    "flow": _flow,
    "list": lambda t: _listed(t, named=False),
    "dict": lambda t: _listed(t, named=True),
    "scipy": _scipy,
    "copula": _copula,
    "samples": _samples,
    "latent": _latent,
    "process": _process,
}


@functools.cache
def case(name: str, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None) -> Case:
    return CASES[name](lambda values: torch.tensor(values, dtype=dtype, device=device))
