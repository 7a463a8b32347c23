"""Large batches share their work, and every element still gets its own answer."""

import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import torchmeso as tm
from reference import maps

pytestmark = pytest.mark.usefixtures("on_cpu")


def span(low, high, count):
    return torch.linspace(low, high, count, dtype=torch.float64)


def worst_l1(result, law, model):
    """For a map that keeps area."""
    x = law.loc + (law.scale_tril @ maps.normal_draws(1024, 2)[:, None, :, None])[..., 0]
    ratio = result.log_prob(model(x.flatten(0, 1)).view_as(x)) - law.log_prob(x)
    return 2 * (1 - ratio.exp()).clamp(min=0).mean(0).max().item()


@pytest.mark.parametrize("asked", [{}, {"runs": 200, "tol": 0.01}], ids=["lattice", "emulator"])
def test_unlike_elements_each_meet_the_aim(asked):
    root = span(0.02, 0.35, 8).view(2, 4, 1, 1) * torch.eye(2)
    law = MultivariateNormal(maps.normal_draws(8, 2).view(2, 4, 2), scale_tril=root)
    rows = []
    result = tm.pushforward(lambda x: rows.append(len(x)) or maps.twist(x), law, **asked)
    flat = MultivariateNormal(law.loc.flatten(0, 1), scale_tril=root.flatten(0, 1))
    joined = tm.GaussianMixture(
        result.loc.flatten(0, 1), result.covariance_matrix.flatten(0, 1), weights=result.weights.flatten(0, 1)
    )
    assert result.report.error / 10 < worst_l1(joined, flat, maps.twist) < 3 * result.report.error <= 0.03
    assert result.batch_shape == (2, 4) and sum(rows) == result.report.runs


def test_scalars_of_a_network():
    model, law = maps.tanh_network(1), maps.gaussian_batch(32, 0.1)
    with torch.device("meta"):
        result = tm.pushforward(model, law)
    draws = model(law.loc + 0.1 * maps.normal_draws(2**12, 2)[:, None]).sort(0).values
    assert (result.cdf(draws[63::128]) - span(1, 63, 32)[:, None] / 64).abs().max() < 0.006


def test_a_fold_is_reported():
    with pytest.warns(tm.AccuracyWarning):
        result = tm.pushforward(lambda x: x**2, Normal(span(0, 1, 5), 1.0), tol=1e-3)
    torch.testing.assert_close(result.mean[:, 0], 1 + span(0, 1, 5) ** 2, rtol=1e-3, atol=0)


def test_what_the_lattice_cannot_follow_goes_to_the_emulator():
    def model(x):  # straight for the first elements, and with a jump for the last
        return x[:, 0] + 5 * (x[:, 0] > 100)

    centres = torch.cat([span(0, 4, 5), span(100, 100, 1)])
    result = tm.pushforward(model, Normal(centres, 1.0), tol=0.05)
    assert result.weights[:5].amax(-1).tolist() == 5 * [1]
    assert result.sf(102.5)[-1].item() == pytest.approx(0.5, abs=0.005)


def test_a_batch_of_odes_with_bounded_inputs():
    t, high = span(0, 1, 3), span(1, 2, 8)
    evolution = tm.propagate(lambda t, x, k: -k * x, t[2:], t, params=Uniform(0 * high, high), runs=40, tol=0.05)
    torch.testing.assert_close(evolution[-1].mean[:, 0], -(-high).expm1() / high, rtol=1e-3, atol=0)
    assert evolution.report.runs == 8 * 32


@pytest.mark.parametrize("asked", [{}, {"runs": 64, "tol": 0.01}], ids=["lattice", "emulator"])
def test_gradients_reach_each_element(asked):
    scale = span(0.1, 0.4, 6).requires_grad_()
    result = tm.pushforward(lambda x: x[:, 0] ** 2, LogNormal(0 * scale, scale), **asked)
    slope = torch.autograd.grad(result.mean @ span(1, 2, 6), scale)[0]
    torch.testing.assert_close(slope, span(1, 2, 6) * 4 * scale * (2 * scale**2).exp(), rtol=0.01, atol=0)
    assert result.sf(3.0)[-1].item() == pytest.approx(stats.lognorm(0.8).sf(3), rel=0.01)


def test_a_failed_element_is_refused_with_its_own_share():
    with pytest.raises(tm.ModelError, match=r"about 1[4-7][.\d]*% .* input \[-"):
        tm.pushforward(lambda x: x.sqrt(), Normal(span(1, 41, 6), 1.0))
