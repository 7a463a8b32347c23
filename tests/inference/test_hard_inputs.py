"""Inputs that once gave wrong answers without a word."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, VonMises

import torchmeso as tm

pytestmark = pytest.mark.usefixtures("float64")
NAN = math.nan


def exactly(a, q, h, r, prior, y):
    """The log-likelihood and the states' joint law, by conditioning them all together in rational arithmetic."""
    a, q, h, r, prior = (np.vectorize(Fraction)(np.array(part, dtype=float)) for part in (a, q, h, r, prior))
    (size, dim), count, total = h.shape, len(y), 0.0
    states = np.zeros((count * dim, count * dim), dtype=object)
    for i in range(count):
        block = prior = prior if i == 0 else a @ prior @ a.T + q
        for j in range(i, count):
            states[j * dim : (j + 1) * dim, i * dim : (i + 1) * dim] = block
            states[i * dim : (i + 1) * dim, j * dim : (j + 1) * dim] = block.T
            block = a @ block
    seen, noise = (np.kron(np.eye(count, dtype=object), part) for part in (h, r))
    joint = np.block([[seen @ states @ seen.T + noise, seen @ states], [states @ seen.T, states]])
    mean = np.zeros(len(joint), dtype=object)
    for i, value in enumerate(np.ravel(y)):
        if not math.isnan(value):
            residual, gain = Fraction(value) - mean[i], joint[i] / joint[i, i]
            total -= (residual**2 / joint[i, i] + math.log(2 * math.pi * joint[i, i])) / 2
            mean, joint = mean + gain * residual, joint - np.outer(gain, joint[i])
    first = count * size
    return total, torch.tensor(mean[first:].astype(float)), torch.tensor(joint[first:, first:].astype(float))


def linear(a, q, h, r, prior, y, dtype=torch.float64):
    a, q, h, r, prior = (torch.as_tensor(np.array(part), dtype=dtype) for part in (a, q, h, r, prior))
    start = MultivariateNormal(0 * prior[0], prior)
    return tm.StateSpaceModel(tm.Map(lambda t, x: x @ a.T + 0, q), start, range(len(y)), lambda t, x: x @ h.T, r)


TREND, WIDE, NONE = [[1, 1], [0, 1]], 1e14 * np.eye(2), np.zeros((2, 2))
TURN = [[0.9, 0.4, 0.1], [-0.3, 0.8, 0.2], [0.1, 0.0, 0.7]]
ONE = [[1.0], [1.2], [1.1], [NAN], [1.7]]
TWO = [[1.0, 1.1], [NAN, 0.8], [1.4, 1.3], [1.2, NAN]]
LINEAR = {
    "trend": (TREND, NONE, [[1, 0]], [[0.01]], WIDE, ONE),
    "late": (TREND, 0.1 * np.eye(2), [[1, 0.3]], [[0.01]], WIDE, [[NAN], [NAN], *ONE]),
    "two sensors of one state": (TREND, np.diag([0, 0.1]), [[1, 0], [1, 0]], [[0.02, 0.01], [0.01, 0.03]], WIDE, TWO),
    "three states": (TURN, 0.05 * np.eye(3), [[1, 0.5, 0], [0.2, 0, 1]], 0.01 * np.eye(2), 1e14 * np.eye(3), TWO),
    "exact": (TURN, np.diag([0, 0, 0.1]), [[1, 0.5, 0]], [[0]], np.diag([1e14, 1, 1e14]), ONE),
    "never resolved": (np.eye(2), 0.1 * np.eye(2), [[1, -1]], [[0.01]], WIDE, ONE),
    "a mode that dies": ([[0.45, 0.45], [0.45, 0.45 + 1e-9]], NONE, [[1, 0]], [[0.01]], np.eye(2), [[NAN], *ONE]),
    "a mode that fades": ([[0.5, 0.4375], [0.4375, 0.5]], NONE, [[1, 0]], [[0.01]], np.eye(2), ONE * 2),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_kalman_recursion_is_exact_under_a_wide_prior(name):
    model, y = linear(*LINEAR[name]), LINEAR[name][-1]
    total, mean, covariance = exactly(*LINEAR[name])
    smoothed, deviation = model.smooth(y), covariance.diagonal().sqrt()
    assert model.log_prob(y).item() == pytest.approx(total, abs=1e-6)
    assert ((smoothed.mean.flatten() - mean).abs() <= 1e-5 * deviation + 1e-8).all()
    torch.testing.assert_close(smoothed.stddev.flatten(), deviation, rtol=1e-4, atol=1e-7)
    torch.testing.assert_close(model.filter(y).stddev[-1], smoothed.stddev[-1])


def test_a_wide_prior_in_float32_hides_neither_an_offset_nor_a_bend():
    def model(step, variance):
        start = MultivariateNormal(torch.zeros(2).float(), variance * torch.eye(2).float())
        return tm.StateSpaceModel(tm.Map(step), start, range(3), lambda t, x: x[:, :1], 0.01)

    y, trend = torch.tensor(ONE[:3]).float(), torch.tensor(TREND).float()
    last = model(lambda t, x: x @ trend.T + torch.tensor([0.3, 0]).float(), 1e14).filter(y)[-1]
    assert (last.mean[1].item(), last.variance[1].item()) == pytest.approx((0.05 - 0.3, 0.005), rel=1e-4)
    assert model(lambda t, x: x @ trend.T + 0.01 * x.sin(), 1e6).plan(y)._routes


@pytest.mark.parametrize("name", ["trend", "two sensors of one state", "exact"])
def test_two_derivatives_under_a_wide_prior(name):
    a, q, h, r, prior, y = (torch.tensor(np.array(part, dtype=float)) for part in LINEAR[name])

    def log_prob(theta):
        start, system = MultivariateNormal(0 * a[0], theta[0] * prior), tm.Map(lambda t, x: theta[1] * x @ a.T, q)
        return tm.StateSpaceModel(system, start, range(len(y)), lambda t, x: x @ h.T, theta[2] * r).log_prob(y)

    theta, accuracy = torch.tensor([1.1, 0.9, 1.2], requires_grad=True), {"eps": 1e-4, "atol": 2e-3}
    assert torch.autograd.gradcheck(log_prob, theta, **accuracy)
    assert torch.autograd.gradgradcheck(log_prob, theta, torch.tensor(1.0), **accuracy)


def test_a_mask_marks_what_is_missing():
    y = np.ma.masked_equal([1.0, -999], -999)
    model = tm.StateSpaceModel(tm.Map(lambda t, x: x), Normal(0.0, 1.0), [0, 1], lambda t, x: x, 1.0)
    for series in (y[:, None], list(y[:, None]), [[value] for value in y], y[:, None].astype(int)):
        assert model.filter(series).mean[-1].item() == pytest.approx(0.5)
    assert tm.update(Normal(0.0, 1.0), lambda x: x.repeat(1, 2), y, 1.0)[0].mean.item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("system", "start", "observe"),
    [
        (tm.Map(lambda t, x: x), (1,), lambda t, x: x),
        (tm.Map(lambda t, x: x, torch.tensor([[1.0, -1], [-1, 1]])), (2,), lambda t, x: 0.7 * x.sum(-1)),
        (tm.ODE(lambda t, x: 0 * x), (1,), lambda t, x: x**3 + x),
        (tm.ODE(lambda t, x: (x - 0.3).sin()), None, lambda t, x: x),
    ],
    ids=["constant", "conserved sum", "nonlinear", "known path"],
)
def test_an_exact_observation_of_what_is_fixed_is_refused(system, start, observe):
    initial = torch.tensor([0.3]) if start is None else Normal(torch.zeros(start), 1.0)
    initial = initial if start is None else torch.distributions.Independent(initial, 1)
    with pytest.raises(ValueError, match="no density"):
        tm.StateSpaceModel(system, initial, [0, 1], observe, 0.0).log_prob([[0.3], [0.3]])


def test_an_exact_observation_that_contradicts_is_impossible_alone():
    model = tm.StateSpaceModel(tm.Map(lambda t, x: x), Normal(0.0, 1.0), [0, 1], lambda t, x: x, 0.0)
    with pytest.warns(tm.AccuracyWarning, match="no density.*series 0"):
        total = model.log_prob([[[0.3], [0.5]], [[0.3], [NAN]]])
    assert total.tolist() == pytest.approx([-math.inf, Normal(0.0, 1.0).log_prob(torch.tensor(0.3)).item()])


def test_what_is_fixed_is_noticed_in_an_update_and_beside_noise():
    prior = MultivariateNormal(torch.zeros(2), torch.eye(2))
    posterior, _ = tm.update(prior, lambda x: x.sum(-1), 0.3, 0.0)
    with pytest.raises(ValueError, match="no density"):
        tm.update(posterior, lambda x: x.sum(-1), 0.3, 0.0)
    system = tm.Map(lambda t, x: torch.stack([x[:, 0], x[:, 1].sin()], -1), torch.tensor([0.0, 1]).diag())
    with pytest.warns(tm.AccuracyWarning, match="no density"):
        assert tm.StateSpaceModel(system, prior, [0, 1], lambda t, x: x[:, 0], 0.0).log_prob([[0.3]] * 2) == -math.inf


def bearing(x):
    return torch.atan2(x[:, 1], x[:, 0])


def test_a_bearing_at_the_cut():
    prior = MultivariateNormal(torch.tensor([-10.0, 0]), torch.eye(2))
    posterior, _ = tm.update(prior, lambda x: VonMises(bearing(x), 400.0), 3.13)
    assert posterior.mean[1].item() == pytest.approx(0.0932, abs=2e-3)
    with pytest.warns(tm.AccuracyWarning, match="VonMises"):
        tm.update(prior, bearing, 3.13, 0.0025)
    with pytest.warns(tm.AccuracyWarning, match="VonMises"):
        tm.StateSpaceModel(tm.Map(lambda t, x: x), prior, [0], lambda t, x: bearing(x), 0.0025).log_prob([[3.13]])


def test_a_stream_warns_of_a_bearing_that_reaches_the_cut_later():
    sinking = tm.Map(lambda t, x: x - torch.tensor([0.0, 5]), 0.1 * torch.eye(2))
    start = MultivariateNormal(torch.tensor([-10.0, 10]), torch.eye(2))
    options = {"method": tm.Classic(), "kernels": 1}
    online = tm.StateSpaceModel(sinking, start, [0], lambda t, x: bearing(x), 0.0025, **options).online()
    online.step(1, 2.68)
    with pytest.warns(tm.AccuracyWarning, match="VonMises"):
        online.step(2, 3.13)


@pytest.mark.parametrize("how", ["signal", "breakpoints", "found"])
@pytest.mark.parametrize("noisy", [False, True])
def test_an_infusion(how, noisy):
    def drift(t, x, p):
        return (p["u"][:, None] if how == "signal" else 100.0 * ((t >= 2.3) & (t < 2.4))) - 0.2 * x

    t, y = torch.tensor([1.0, 4, 8]), torch.tensor([0, 7.1894, 3.2304])
    options = {"breakpoints": [2.3, 2.4] if how == "breakpoints" else None}
    system = tm.SDE(drift, torch.tensor([[0.1]]), **options) if noisy else tm.ODE(drift, **options)
    params = {"u": tm.Signal([0, 2.3, 2.4], [0, 100, 0]) if how == "signal" else 0.0}
    model = tm.StateSpaceModel(system, Normal(0.0, 0.01), t, lambda t, x, p: x, 0.09, t0=0, params=params)
    mean = 500 * ((-0.2 * (t - 2.4)).exp() - (-0.2 * (t - 2.3)).exp()) * (t > 2)
    kept = (-0.2 * (t + t[:, None])).exp()
    covariance = 1e-4 * kept + noisy * 0.025 * ((-0.2 * (t - t[:, None]).abs()).exp() - kept) + 0.09 * torch.eye(3)
    right = MultivariateNormal(mean, covariance).log_prob(y).item()
    assert model.log_prob(y[:, None]).item() == pytest.approx(right, abs=2e-3)


def test_a_count_far_down_the_tail_leaves_a_posterior_with_a_density():
    model = tm.StateSpaceModel(
        tm.Map(lambda t, x: x), Normal(0.0, 1.0), [0.0, 1.0], lambda t, x: torch.distributions.Poisson(x[:, 0].exp())
    )
    x = torch.linspace(6.7, 7.1, 401)
    exact = (1000 * x - x.exp() - x.square() / 2).softmax(0)
    found = model.filter(torch.full((2, 1), 1000.0))[0].log_prob(x[:, None]).exp() * 1e-3
    assert (found - exact).abs().sum() < 0.02
