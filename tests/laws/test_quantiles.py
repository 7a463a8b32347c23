"""Scalar laws and mixtures, against scipy's distribution functions, far into both tails."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, MixtureSameFamily

import torchmeso as tm
from torchmeso.laws._convert import as_law

Z = np.array([-12.0, -8.0, -5.5, -1.0, 0.0, 0.3, 5.5, 8.0, 12.0])


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def quantiles(source, z=Z):
    return as_law(source, "law").transform(t(z)[:, None])[:, 0].cpu().numpy()


def tail(peer, x, z=Z):
    return np.where(z < 0, peer.cdf(x), peer.sf(x))


FAMILIES = {
    "lognormal": (lambda: dist.LogNormal(t(1.0), 0.5), stats.lognorm(0.5, scale=np.e)),
    "exponential": (lambda: dist.Exponential(t(2.0)), stats.expon(scale=0.5)),
    "weibull": (lambda: dist.Weibull(t(2.0), 1.5), stats.weibull_min(1.5, scale=2)),
    "gumbel": (lambda: dist.Gumbel(t(1.0), t(2.0)), stats.gumbel_r(1, 2)),
    "laplace": (lambda: dist.Laplace(t(1.0), 2.0), stats.laplace(1, 2)),
    "cauchy": (lambda: dist.Cauchy(t(1.0), 2.0), stats.cauchy(1, 2)),
    "half cauchy": (lambda: dist.HalfCauchy(t(2.0)), stats.halfcauchy(scale=2)),
    "half normal": (lambda: dist.HalfNormal(t(2.0)), stats.halfnorm(scale=2)),
    "gamma": (lambda: dist.Gamma(t(2.5), 2.0), stats.gamma(2.5, scale=0.5)),
    "steep gamma": (lambda: dist.Gamma(t(0.2), 1.0), stats.gamma(0.2)),
    "chi2": (lambda: dist.Chi2(t(7.0)), stats.chi2(7)),
    "beta": (lambda: dist.Beta(t(0.5), t(30.0)), stats.beta(0.5, 30)),
    "fisher": (lambda: dist.FisherSnedecor(t(3.0), t(7.0)), stats.f(3, 7)),
    "student": (lambda: dist.StudentT(t(2.5), 1.0, 2.0), stats.t(2.5, 1, 2)),
    "logistic": (lambda: dist.Logistic(t(1.0), t(2.0)), stats.logistic(1, 2)),
    "skew logistic": (lambda: dist.SkewLogistic(t(1.0), t(2.0), t(3.0)), stats.genlogistic(3, 1, 2)),
    "soft laplace": (lambda: dist.SoftLaplace(t(1.0), t(2.0)), stats.hypsecant(1, 2)),
    "asymmetric": (lambda: dist.AsymmetricLaplace(t(1.0), t(2.0), t(3.0)), stats.laplace_asymmetric(3, 1, 2)),
    "scipy": (lambda: stats.gamma(3), stats.gamma(3)),
    "scipy's new kind": (lambda: stats.make_distribution(stats.gamma)(a=3.0), stats.gamma(3)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_both_tails_keep_their_relative_accuracy(name):
    source, peer = FAMILIES[name]
    np.testing.assert_allclose(tail(peer, quantiles(source())), stats.norm.sf(abs(Z)), rtol=1e-8)


@pytest.mark.parametrize(
    "source",
    [
        lambda: dist.Uniform(t(-1.0), 3.0),
        lambda: dist.Pareto(t(2.0), 3.0),
        lambda: dist.Kumaraswamy(t(2.0), 3.0),
        lambda: dist.ContinuousBernoulli(t(0.2)),
        *(lambda c=c: torch.distributions.GeneralizedPareto(t(1.0), 2.0, c) for c in (-0.3, 0.0, 0.3)),
    ],
)
def test_bounded_families_match_their_own_quantiles(source):
    z = np.linspace(-4, 4, 9)
    np.testing.assert_allclose(quantiles(source(), z), source().icdf(t(stats.norm.cdf(z))).cpu(), rtol=1e-9)


class _OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 6 * x * (1 - x)


@pytest.mark.parametrize(
    ("source", "peer"),
    [
        (stats.exponnorm(1.5, 1e8, 1e7), stats.exponnorm(1.5, 1e8, 1e7)),
        (stats.foldnorm(0.0, scale=1e-5), stats.halfnorm(scale=1e-5)),
        (_OnlyDensity(a=0, b=1), stats.beta(2, 2)),
    ],
)
def test_scipy_families_without_a_quantile_formula_keep_their_tails(source, peer):
    z = Z[1:-1]
    np.testing.assert_allclose(tail(peer, quantiles(source, z), z), stats.norm.sf(abs(z)), rtol=1e-5)


def test_a_float32_law_is_evaluated_in_float64():
    np.testing.assert_allclose(quantiles(dist.Exponential(2.0)), -stats.norm.logsf(Z) / 2, rtol=1e-12)


def test_a_subclass_with_its_own_quantile_is_not_taken_for_its_parent():
    class Capped(dist.Normal):
        def icdf(self, value):
            return super().icdf(value / 2)

    assert quantiles(Capped(t(0.0), 1.0)).max() <= 0


@pytest.mark.parametrize(
    ("components", "peers"),
    [
        (lambda: dist.Normal(t([-1.0, 3.0]), t([1.0, 2.0])), [stats.norm(-1, 1), stats.norm(3, 2)]),
        (lambda: dist.Gamma(t([0.7, 40.0]), 1.0), [stats.gamma(0.7), stats.gamma(40)]),
        (lambda: dist.InverseGamma(t([3.0, 9.0]), 1.0), [stats.invgamma(3), stats.invgamma(9)]),
    ],
)
def test_a_scalar_mixture_is_its_own_quantile(components, peers):
    z = np.concatenate([Z, np.linspace(-3, 3, 50)])
    x = quantiles(MixtureSameFamily(Categorical(t([0.25, 0.75])), components()), z)
    mass = 0.25 * tail(peers[0], x, z) + 0.75 * tail(peers[1], x, z)
    np.testing.assert_allclose(mass, stats.norm.sf(abs(z)), rtol=1e-7)


def test_a_mixture_never_lands_in_a_gap_of_its_support():
    law = as_law(MixtureSameFamily(Categorical(t([0.5, 0.5])), dist.Uniform(t([0.0, 2.0]), t([1.0, 4.0]))), "law")
    u = tm.points.cube(2000, 1)
    assert not law.smooth
    torch.testing.assert_close(law.transform(torch.special.ndtri(u)), torch.where(u < 0.5, 2 * u, 4 * u))


def test_a_zero_weight_stays_zero():
    source = MixtureSameFamily(Categorical(torch.tensor([0.0, 1.0])), dist.Normal(torch.tensor([-50.0, 20.0]), 1.0))
    np.testing.assert_allclose(quantiles(source), 20 + Z)


def test_a_flat_mixture_needs_fewer_coordinates():
    line = t([[1.0, 2.0], [2.0, 4.0]])
    law = as_law(tm.GaussianMixture(t([[0.0, 0.0], [3.0, 6.0]]), torch.stack([line, line])), "law")
    x = law.transform(tm.points.normal(512, 1))
    assert (law.dim, law.smooth) == (1, True)
    torch.testing.assert_close(x[:, 1], 2 * x[:, 0])
    assert x[:, 0].var(correction=0).item() == pytest.approx(3.25, rel=0.01)


def test_flat_kernels_in_different_directions():
    source = tm.GaussianMixture(torch.zeros(2, 2).double(), torch.stack([t([1.0, 0.0]).diag(), t([0.0, 4.0]).diag()]))
    law = as_law(source, "law")
    x = law.transform(tm.points.normal(4096, 2, "sobol"))
    assert not law.smooth
    assert x.prod(-1).abs().max() < 1e-12
    torch.testing.assert_close(x.square().mean(0), t([0.5, 2.0]), rtol=0.02, atol=0)


def test_a_mixture_of_vectors_that_are_not_gaussian():
    components = dist.Dirichlet(t([[9.0, 1.0, 1.0], [1.0, 1.0, 4.0]]))
    source = MixtureSameFamily(Categorical(t([0.3, 0.7])), components)
    law = as_law(source, "law")
    torch.testing.assert_close(
        law.transform(tm.points.normal(4096, 3, "sobol")).mean(0), source.mean, atol=2e-3, rtol=0
    )
    with pytest.raises(ValueError, match="no gradient for its weights"):
        as_law(MixtureSameFamily(Categorical(t([0.3, 0.7]).requires_grad_()), components), "law")
