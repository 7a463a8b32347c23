"""Signals, breakpoints and pulses that nobody declared, in systems with noise."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def during(t, begin, end):
    return ((t >= begin) & (t < end)).to(t.dtype)


@pytest.mark.parametrize("told", ["nothing", "breakpoints", "signal"])
def test_an_infusion(told):
    def drift(t, x, *params):
        return (params[0]["rate"][:, None] if params else 100 * during(t, 2.3, 2.4)) - 0.2 * x

    system = tm.SDE(drift, tensor([0.1]), breakpoints=[2.3, 2.4] if told == "breakpoints" else None)
    params = {"rate": tm.Signal([0, 2.3, 2.4], [0, 100, 0])} if told == "signal" else None
    start = Normal(tensor(0.0)[0], 0.01)
    model = tm.StateSpaceModel(system, start, tensor(1, 4, 8), lambda t, x, *_: x, 0.09, t0=0, params=params)
    assert model.log_prob(tensor(0, 7.1894, 3.2304)[:, None]).item() == pytest.approx(0.597, abs=0.005)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 100 * during(t, 3.333, 3.3435) / 1.05,
        lambda t: (-((t - 3.3) / 0.01).square()).exp() / 0.01 / math.pi**0.5,
    ],
    ids=["square", "smooth"],
)
def test_a_pulse_of_a_thousandth_of_the_span_is_found_in_the_drift_and_in_the_noise(pulse):
    system = tm.SDE(lambda t, x: pulse(t) + 0 * x, lambda t, x: (0.1 + 2 * pulse(t)).sqrt().expand(len(x), 1, 1))
    density = tm.propagate(system, tensor(0.0), tensor(0, 10))[-1]
    assert [density.mean.item(), density.variance.item()] == pytest.approx([1, 3], rel=0.005)


def test_a_kick_in_a_bent_system():
    # By symmetry the mean is zero until the kick, which ends just before the last time.
    system = tm.SDE(lambda t, x: x - x**3 + 50 * during(t, 3.99, 3.995), tensor([0.7]))
    assert tm.propagate(system, tensor(0.0), tensor(0, 4)).mean[-1].item() == pytest.approx(0.25, abs=0.01)


def test_a_batch_of_signals_with_their_own_times_and_their_gradient():
    rates = tensor(0, 2, 0).requires_grad_()
    dose = tm.Signal(tensor([0, 1, 1.5], [0, 2.2, 3.2]), rates)
    system = tm.SDE(lambda t, x, p: p["dose"][:, None] - x, tensor([0.5]))
    mean = tm.propagate(system, tensor(0.0), tensor(0, 4), params={"dose": dose}).mean[:, -1, 0]
    exact = (tensor(1.5, 3.2) - 4).exp() - (tensor(1, 2.2) - 4).exp()
    torch.testing.assert_close(mean, 2 * exact, rtol=1e-3, atol=0)
    assert torch.autograd.grad(mean.sum(), rates)[0][1].item() == pytest.approx(exact.sum().item(), rel=1e-3)


def test_passage_under_a_noise_that_steps():
    # A Brownian motion on a clock that runs at 0.25 and then at 2.25.
    system = tm.SDE(lambda t, x, p: 0 * x, lambda t, x, p: p["noise"][:, None, None])
    params = {"noise": tm.Signal([0, 1.3], [0.5, 1.5])}
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1, 2), lambda t, x, p: 1 - x[:, 0], params=params)
    exact = 2 * stats.norm.sf([1 / math.sqrt(0.25), 1 / math.sqrt(0.325 + 1.575)])
    assert estimate.value[1:].tolist() == pytest.approx(exact, rel=0.02)


def test_a_plan_keeps_a_pulse_under_vmap():
    def mean(height, method=None):
        system = tm.SDE(lambda t, x: height * during(t, 1.0, 1.01) + 0 * x, tensor([1.0]))
        evolution = tm.propagate(system, tensor(0.0), tensor(0, 5), method=method)
        return evolution.mean[-1, 0], evolution.plan

    plan = mean(100.0)[1]
    assert torch.vmap(lambda height: mean(height, plan)[0])(tensor(50, 100)).tolist() == pytest.approx([0.5, 1])
    assert torch.func.grad(lambda height: mean(height)[0])(tensor(50.0)[0]).item() == pytest.approx(0.01)


def test_a_signal_beside_a_wall():
    system = tm.SDE(lambda t, x, p: p["push"][:, None], tensor([1.0]), reflect=torch.distributions.constraints.positive)
    params = {"push": tm.Signal([0, 20.3], [-1.0, -2.0])}
    evolution = tm.propagate(system, tensor(1.0), tensor(0, 20, 30), params=params)
    assert evolution.mean[1:, 0].tolist() == pytest.approx([0.5, 0.25], rel=0.005)
