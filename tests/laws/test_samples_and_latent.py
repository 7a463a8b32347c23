import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import constraints

import torchmeso as tm
from torchmeso.laws._convert import as_law


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def two_modes(count):
    return randn(count, 2) * 0.5 + torch.where(torch.rand(count, 1) < 0.3, -2.0, 2.0)


def test_samples_keep_their_weighted_moments_and_their_modes():
    x, weights = two_modes(4000), torch.rand(4000, dtype=torch.float64)
    kernels = as_law(tm.laws.Samples(x, weights), "law").gaussian
    mean, covariance = kernels.moments()
    torch.testing.assert_close(mean, weights @ x / weights.sum())
    torch.testing.assert_close(covariance, x.T.cov(correction=0, aweights=weights))
    assert kernels.log_weight.exp().sort().values.tolist() == pytest.approx([0.3, 0.7], abs=0.03)


def test_samples_follow_a_change_of_units():
    x, units, z = two_modes(1000), torch.tensor([1e-5, 1e8], dtype=torch.float64), randn(20, 2)
    plain, scaled = (as_law(tm.laws.Samples(draws), "law").transform(z) for draws in (x, x * units))
    torch.testing.assert_close(scaled / units, plain)


def test_a_chains_repeats_do_not_become_spikes():
    x = randn(300).repeat_interleave(torch.randint(1, 30, (300,)))
    assert as_law(tm.laws.Samples(x), "law").gaussian.size == 1


def test_rounded_draws_keep_their_modes_but_not_their_steps():
    kernels = as_law(tm.laws.Samples((4 * two_modes(5000)[:, 0]).round()), "law").gaussian
    assert kernels.mean.flatten().sort().values.tolist() == pytest.approx([-8, 8], abs=0.2)


def test_a_column_with_two_values_keeps_them():
    flags = tm.laws.Samples(torch.stack([randn(1000), randn(1000).sign()], -1)).sample(500)[:, 1]
    assert (flags.abs() - 1).abs().max() < 0.1


def test_a_skewed_law_is_matched_as_well_as_the_draws_allow():
    peer = stats.gamma(1.5)
    law = as_law(tm.laws.Samples(peer.rvs(20_000, random_state=0), support=constraints.positive), "law")
    assert (law.dtype, law.scalar, law.independent) == (None, True, True)
    assert stats.kstest(law.transform(tm.points.normal(2000, 1))[:, 0].cpu(), peer.cdf).statistic < 0.01


def test_draws_in_an_array_follow_the_device_of_z():
    law = as_law(tm.laws.Samples(two_modes(500).cpu().numpy()), "law")
    z = randn(5, 2)
    assert (law.device, law.fitted) == (None, 2)
    torch.testing.assert_close(law.transform(z), law.transform(z.cpu()).to(z.device))


def test_a_posteriors_sites_keep_their_shapes_and_supports():
    draws = {"scale": randn(500).exp(), "beta": randn(500, 2, 2), "p": randn(500, 3).softmax(-1), "c": torch.ones(500)}
    law = tm.laws.Samples(draws, support={"scale": constraints.positive, "p": constraints.simplex})
    new = law.sample(200)
    assert {key: value.shape[1:] for key, value in new.items()} == {key: v.shape[1:] for key, v in draws.items()}
    assert (new["scale"] > 0).all() and constraints.simplex.check(new["p"]).all() and (new["c"] == 1).all()


def test_a_support_for_each_column():
    x = torch.stack([randn(300), torch.rand(300).double()], -1)
    new = tm.laws.Samples(x, support=[None, constraints.unit_interval]).sample(2000)
    assert new[:, 0].min() < 0 < new[:, 1].min() and new[:, 1].max() < 1


@pytest.mark.parametrize("x", [[[1.0, 2.0]], [[2.0]] * 5 + [[7.0]] * 5, [[0.0, 0, 0], [1, 2, 3]]])
def test_few_distinct_draws_give_a_finite_law(x):
    mean, covariance = as_law(tm.laws.Samples(np.array(x)), "law").gaussian.moments()
    np.testing.assert_allclose(mean, np.mean(x, 0))
    np.testing.assert_allclose(covariance.diagonal(), np.var(x, 0))


def test_gradients_reach_the_draws():
    scale, x = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), two_modes(500)
    variance = as_law(tm.laws.Samples(scale * x), "law").gaussian.moments()[1][0, 0]
    torch.testing.assert_close(torch.autograd.grad(variance, scale)[0], 4 * x[:, 0].var(correction=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.laws.Samples({"s": randn(50)}, support=constraints.positive), r"x\['s'\] has values outside"),
        (lambda: tm.laws.Samples({"s": randn(50)}, support={"t": constraints.positive}), r"support names \['t'\]"),
        (lambda: tm.laws.Samples({"a": randn(50), "b": randn(40)}), "same number of draws"),
        (lambda: tm.laws.Samples(randn(50, 2).log()), "x holds NaN"),
        (lambda: tm.laws.Samples(randn(50, 2), randn(50)), "weights must be .* not negative"),
        (lambda: tm.laws.Samples(randn(50, 2), torch.ones(5)), r"weights must have shape \(50,\)"),
        (lambda: as_law(tm.laws.Latent(lambda z: z.sum(), 2), "law"), "a row for each"),
        (lambda: as_law(tm.laws.Latent(nn.Sequential(nn.Linear(2, 64), nn.Dropout()), 2), "law"), r"\.eval\(\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: net.forward, lambda net: lambda z: net(z)])
def test_a_float32_decoder_is_called_in_float32_and_trained_through(wrap, device):
    net, z = nn.Linear(2, 5), randn(7, 2)
    law = as_law(tm.laws.Latent(wrap(net), 2, device=device), "law")
    assert (law.dim, law.size, law.dtype) == (2, 5, torch.float32)
    law.transform(z).sum().backward()
    torch.testing.assert_close(net.weight.grad, z.sum(0).float().expand(5, 2))
