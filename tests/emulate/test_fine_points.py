"""What a small L1 error from few runs would hide: tails, ripples, bumps, spikes, and the error of the law itself."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchmeso as tm
from reference import maps, metrics

pytestmark = pytest.mark.usefixtures("on_cpu")
LEVELS = (np.arange(8000) + 0.5) / 8000


def monotone_l1(result, law, function, slope):
    x = torch.tensor(law.ppf(LEVELS))
    return metrics.l1_from_draws(result.log_prob, function(x), torch.tensor(law.logpdf(x)) - slope(x).log())


def test_the_tail_of_the_truss():
    sag = tm.pushforward(maps.truss, maps.TRUSS_INPUTS)
    assert sag.sf(0.13).item() == pytest.approx(maps.TRUSS_TAILS[0.13], rel=0.1)
    assert sag.sf(0.14).item() == pytest.approx(maps.TRUSS_TAILS[0.14], rel=0.25)
    assert sag.cvar(0.999).item() == pytest.approx(maps.TRUSS_CVAR, rel=0.005)


@pytest.mark.parametrize(
    ("verb", "exact"),
    [
        (lambda: tm.approximate(stats.gumbel_r()), stats.gumbel_r()),
        (lambda: tm.pushforward(lambda x: x.prod(-1), 2 * [stats.lognorm(0.02)]), stats.lognorm(0.02 * 2**0.5)),
        (lambda: tm.pushforward(lambda x: x.sum(-1), 4 * [stats.gamma(3)]), stats.gamma(12)),
    ],
)
def test_both_tails_of_a_smooth_scalar(verb, exact):
    result, p = verb(), np.array([1e-3, 1e-5])
    np.testing.assert_allclose(torch.stack([result.sf(exact.isf(p)), result.cdf(exact.ppf(p))]), [p, p], rtol=0.1)


def ripple(z):
    return z + 0.01 * (50 * z).sin()


def test_a_ripple_is_found():
    result = tm.pushforward(lambda z: ripple(z[:, 0]), stats.norm())
    assert (result.cdf(0.075) - result.cdf(0.05)).item() == pytest.approx(0.0169, rel=0.01)
    assert monotone_l1(result, stats.norm(), ripple, lambda z: 1 + 0.5 * (50 * z).cos()) < 3 * result.report.error


def test_a_ripple_along_one_of_several_inputs_is_found():
    result = tm.pushforward(lambda z: ripple(z[:, 2]), maps.standard_normal(4))
    assert monotone_l1(result, stats.norm(), ripple, lambda z: 1 + 0.5 * (50 * z).cos()) < 0.01


def test_a_bump_on_a_straight_line_is_found():
    result = tm.pushforward(lambda z: z[:, 0] + 9 * ((z[:, 0] - 0.7).abs() < 0.016), stats.norm(), tol=0.05)
    assert result.sf(7.0).item() == pytest.approx(stats.norm.cdf(0.716) - stats.norm.cdf(0.684), rel=0.25)


@pytest.mark.parametrize(("law", "power"), [(stats.t(2), 3), (stats.norm(), 5)])
def test_the_error_is_honest_at_an_infinite_density(law, power):
    result = tm.pushforward(lambda x: x[:, 0] ** power, law)
    error = monotone_l1(result, law, lambda x: x**power, lambda x: power * x ** (power - 1))
    assert result.report.error / 10 < error < 3 * result.report.error


def test_a_spike_finer_than_rounding_counts_as_error():
    with pytest.warns(tm.AccuracyWarning):
        result = tm.approximate(stats.gamma(0.1), kernels=600, tol=0.01)
    assert monotone_l1(result, stats.gamma(0.1), lambda x: x, torch.ones_like) < 3 * result.report.error


@pytest.mark.parametrize("count", [300, 5000])
def test_the_error_counts_the_sampling_of_draws(count):
    exact = stats.lognorm(0.15)
    law = tm.laws.Samples(exact.rvs(count, random_state=0))
    for verb in (tm.approximate, lambda law: tm.pushforward(lambda x: x[:, 0], [law, stats.norm()])):
        with pytest.warns(tm.AccuracyWarning, match=f"{count:,} draws: give more"):
            result = verb(law)
        error = monotone_l1(result, exact, lambda x: x, torch.ones_like)
        assert result.report.error / 10 < error < 3 * result.report.error


def test_rounding_left_as_variance_is_no_feature():
    prior = torch.distributions.MultivariateNormal(torch.zeros(2).double(), torch.tensor([[2, 1], [1, 2]]).double())
    start, _ = tm.update(prior, lambda x: x[:, 0], 1.0, 0.0)
    end = tm.propagate(lambda t, x: 0 * x, start, [0.0, 1.0])[-1]
    np.testing.assert_allclose(torch.stack([end.mean, end.variance]), [[1, 0.5], [0, 1.5]], rtol=0, atol=1e-12)
    assert (end.report.runs, end.report.kernels, end.report.error) == (1024, 1, 0)


def test_a_constant_with_rounding_leaves_the_other_outputs_alone():
    result = tm.pushforward(lambda z: torch.cat([z.sin() ** 2 + z.cos() ** 2, z.exp()], -1), stats.norm())
    assert result.marginal(1).sf(2.0).item() == pytest.approx(stats.lognorm(1).sf(2), abs=1e-3)
    assert result.stddev[0] < 1e-15 and result.report.runs == 1024
