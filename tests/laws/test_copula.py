import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchmeso as tm
from torchmeso.laws._convert import as_law


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def pair(rho):
    return [[1, rho], [rho, 1]]


def lognormals():
    return [dist.LogNormal(t(0.0), math.log(2) ** 0.5)] * 2  # sd = mean


def values(copula, count=2**15):
    law = as_law(copula, "law")
    return law.transform(tm.points.normal(count, law.dim, "sobol"))


def test_nataf_matches_closed_forms():
    assert tm.laws.Copula(lognormals(), pair(0.5)).normal_correlation[0, 1].item() == pytest.approx(0.5849625, abs=1e-7)
    uniforms = tm.laws.Copula([stats.uniform(), stats.uniform(3, 1e8)], pair(-0.7))
    assert uniforms.normal_correlation[0, 1].item() == pytest.approx(2 * math.sin(-0.7 * math.pi / 6), abs=1e-9)


def test_an_impossible_correlation_is_refused_with_its_bound():
    with pytest.raises(ValueError, match=r"marginals\[0\] and marginals\[1\].*-0\.6.*only -0\.5 to 1"):
        tm.laws.Copula(lognormals(), pair(-0.6))


def test_a_correlation_at_its_bound_is_a_curve():
    x = values(tm.laws.Copula(lognormals(), pair(-0.5)), 64)
    torch.testing.assert_close(x.prod(-1), torch.ones_like(x[:, 0]), rtol=1e-4, atol=0)


def test_pearson_correlations_hold_for_unlike_marginals():
    wanted = t([[1.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.0]])
    marginals = [dist.Laplace(t(0.0), 1e-5), dist.InverseGamma(t(9.0), 1e8), stats.triang(0.2)]
    torch.testing.assert_close(values(tm.laws.Copula(marginals, wanted)).T.corrcoef(), wanted, atol=3e-3, rtol=0)


def test_spearman_works_without_a_variance():
    marginals = [dist.Cauchy(t(0.0), 1.0), stats.expon()]
    x = values(tm.laws.Copula(marginals, pair(0.6), kind="spearman"))
    assert stats.spearmanr(x.cpu()).statistic == pytest.approx(0.6, abs=1e-3)
    with pytest.raises(ValueError, match=r"marginals\[0\] has no finite variance.*spearman"):
        tm.laws.Copula(marginals, pair(0.6))


@pytest.mark.parametrize("matrix", [pair(0.5), [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]])
def test_normal_marginals_among_constants_are_known_to_be_gaussian(matrix):
    copula = tm.laws.Copula({"a": stats.norm(1, 2), "c": 7, "b": stats.norm(0, 3)}, matrix)
    covariance = as_law(copula, "law").gaussian.covariance[0]
    torch.testing.assert_close(covariance, t([[4.0, 0, 3], [0, 0, 0], [3, 0, 9]]), check_device=False)
    assert list(copula.sample(3)) == ["a", "c", "b"]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (pair(1.2), "between -1 and 1"),
        ([[2, 0], [0, 2]], "ones on its diagonal"),
        ([[1, 0.2], [0.3, 1]], "not symmetric"),
        ([[1.0]], r"shape \(2, 2\)"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ValueError, match=f"correlation.*{message}"):
        tm.laws.Copula(lognormals(), matrix)


def test_pairs_that_are_attainable_only_one_at_a_time():
    with pytest.raises(ValueError, match="no Gaussian copula gives all"):
        tm.laws.Copula(lognormals()[:1] * 3, 1.4 * torch.eye(3, dtype=torch.float64) - 0.4)


def test_a_vector_is_no_marginal():
    with pytest.raises(ValueError, match=r"marginals\[1\] must be a scalar law"):
        tm.laws.Copula([stats.norm(), dist.Dirichlet(torch.ones(2))], pair(0.1))
