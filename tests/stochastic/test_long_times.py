"""Stationary laws, and times far beyond a system's own."""

import math

import pytest
import torch
from torch.distributions import Normal

import torchmeso as tm
from reference import diffusions as ref

F64 = torch.float64


def tensor(*values):
    return torch.tensor(values, dtype=F64)


def well(noise):
    return tm.SDE(lambda t, x: x - x**3, tensor([noise]))


def well_l1(mixture, noise):
    x = torch.linspace(-3, 3, 2001, dtype=F64)
    exact = ((x**2 - x**4 / 2) / noise**2).softmax(0)
    return (mixture.marginal(0).log_prob(x).exp() * 0.003 - exact).abs().sum().item()


def oscillator(damping, cubic):
    def drift(t, x):
        return torch.stack([x[:, 1], -2 * damping * x[:, 1] - x[:, 0] - cubic * x[:, 0] ** 3], -1)

    return tm.SDE(drift, tensor([0.0], [math.sqrt(4 * damping)]))


def plane_l1(mixture, energy):
    axis = torch.linspace(-8, 8, 101, dtype=F64)
    x = torch.cartesian_prod(axis, axis)
    return (mixture.log_prob(x).exp() * 0.16**2 - (-energy(*x.T)).softmax(0)).abs().sum().item()


def test_a_long_time_costs_no_more_runs_than_a_short_one():
    short, long = (tm.propagate(well(0.7), tensor(0.3), tensor(0, end)) for end in (100, 1e8))
    assert well_l1(long[-1], 0.7) <= min(0.01, 3 * long.report.error)
    assert long.report.runs <= 3 * short.report.runs


def test_wells_that_mix_only_after_a_long_time():
    noise = 0.2
    kramers = math.sqrt(2) / (2 * math.pi) * math.exp(-0.5 / noise**2)
    crossed = tm.propagate(well(noise), tensor(1.0), tensor(0, 0.5 / kramers), tol=0.003)[-1].marginal(0).cdf(0.0)
    assert crossed.item() == pytest.approx((1 - math.exp(-1)) / 2, abs=0.015)
    assert well_l1(tm.stationary(well(noise), tensor(1.0)), noise) <= 0.01


def test_duffing_at_a_long_time():
    evolution = tm.propagate(*ref.duffing(), tensor(0, 1e8))
    assert plane_l1(evolution[-1], lambda x, v: x**4 / 40 - x**2 / 2 + v**2 / 2) <= min(
        0.01, 3 * evolution.report.error
    )


@pytest.mark.parametrize("cubic", [0.0, 0.3])
def test_light_damping(cubic):
    density = tm.stationary(oscillator(0.02, cubic), tensor(0, 0), tol=0.02)
    assert plane_l1(density, lambda x, v: x**2 / 2 + cubic * x**4 / 4 + v**2 / 2) <= 0.02


def test_an_output_a_batch_and_the_gradient():
    rate = tensor([0.5], [2.0]).requires_grad_()
    system = tm.SDE(lambda t, x, p: -p * x**3, tensor([1.0]))
    square = tm.stationary(system, tensor(0.0), params=rate, output=lambda t, x, p: x[:, 0] ** 2, tol=0.2).mean
    exact = (2 / rate[:, 0]).sqrt() * math.gamma(0.75) / math.gamma(0.25)
    torch.testing.assert_close(square, exact, rtol=0.01, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), rate)[0] for y in (square, exact)), rtol=0.02, atol=0)


def test_a_map_and_a_random_parameter():
    halving = tm.Map(lambda t, x: x / 2, tensor([0.75]))
    assert tm.stationary(halving, tensor(5.0)).variance.item() == pytest.approx(1.0)
    system, shift = tm.SDE(lambda t, x, p: (p - x).tanh(), tensor([1.0])), Normal(tensor(0.0)[0], 0.5)
    density = tm.stationary(system, tensor(0.0), params=shift, tol=0.1)
    z = torch.linspace(-6, 6, 61, dtype=F64)  # given the parameter, the law is logistic
    exact = (2 * (tensor([0.5], [1.5]) - 0.5 * z)).sigmoid() @ (-(z**2) / 2).softmax(0)
    torch.testing.assert_close(density.marginal(0).cdf(tensor(0.5, 1.5)), exact, atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (tm.SDE(lambda t, x: 0 * x, tensor([1.0])), "no stationary law"),
        (ref.benes()[0], "no stationary law"),
        (tm.SDE(lambda t, x: x**2, tensor([1.0])), "no stationary law"),
        (tm.SDE(lambda t, x: t.sin() - x, tensor([1.0])), "reads `t`"),
        (tm.ODE(lambda t, x: -x), "no noise"),
    ],
    ids=["spreads", "travels", "blows up", "forced", "no noise"],
)
def test_what_has_no_stationary_law_is_refused(system, message):
    with pytest.raises(ValueError, match=message):
        tm.stationary(system, tensor(0.5))
