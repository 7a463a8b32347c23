"""First passage with noise."""

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm
from reference import diffusions as ref


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_a_barrier_watched_continuously():
    t = torch.arange(9, dtype=torch.float64)
    system = tm.SDE(lambda t, x: torch.full_like(x, 0.5), tensor([1.0]))
    estimate = tm.first_passage(system, tensor(0.0), t, lambda t, x: 2 - x[:, 0])
    exact = t.new_tensor(ref.barrier_probability(t[1:].cpu().numpy()))
    assert estimate.value[0] == 0
    torch.testing.assert_close(estimate.value[1:], exact, rtol=0.02, atol=0)
    assert ((estimate.value[1:] - exact).abs() <= 3 * estimate.error[1:]).all()


def test_two_barriers_that_move():
    system = tm.SDE(lambda t, x: torch.full_like(x, 3.0), tensor([1.0]))
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1), lambda t, x: 1 + (x - 3 * t) * tensor(1, -1))
    survival = sum(
        4 / torch.pi * (-1) ** k / (2 * k + 1) * torch.e ** (-((2 * k + 1) ** 2) * torch.pi**2 / 8) for k in range(9)
    )
    assert estimate.value[-1].item() == pytest.approx(1 - survival, rel=0.02)


def test_a_barrier_on_a_coordinate_without_noise():
    system, start = ref.duffing()
    estimate = tm.first_passage(system, start, tensor(0, 6), lambda t, x: 4.5 - x[:, 0].abs(), rtol=0.05)
    sampled = ref.duffing_passage(4.5, 6.0, 40_000)[-1]
    assert estimate.value[-1].item() == pytest.approx(sampled.item(), rel=0.05)


def test_a_map_is_watched_at_its_steps_and_at_the_start():
    system = tm.Map(lambda t, x: 0 * x, tensor([1.0]))
    estimate = tm.first_passage(system, Normal(tensor(0.0)[0], 1.0), torch.arange(5), lambda t, x: 1 - x[:, 0])
    torch.testing.assert_close(estimate.value, 1 - stats.norm.cdf(1) ** tensor(1, 2, 3, 4, 5), rtol=0.005, atol=0)


@pytest.mark.parametrize(("barrier", "expected"), [(-1.0, 1.0), (0.0, 1.0), (100.0, 0.0)])
def test_certain_and_impossible_passages(barrier, expected):
    system = tm.SDE(lambda t, x: -x, tensor([1.0]))
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1, 2), lambda t, x: barrier - x[:, 0])
    assert (estimate.value == expected).all()


def test_a_drift_that_beats_the_noise():
    t = tensor(0, 0.8, 1, 1.2, 2)
    system = tm.SDE(lambda t, x: torch.full_like(x, 5.0), tensor([0.5]))
    estimate = tm.first_passage(system, tensor(0.0), t, lambda t, x: 5 - x[:, 0])
    exact = t.new_tensor(stats.invgauss(0.01, scale=100).cdf(t.cpu()))
    torch.testing.assert_close(estimate.value, exact, rtol=0.02, atol=0)


def within(estimate, exact, rtol=0.02):
    gap = abs(estimate.value[1].item() - exact)
    return gap <= rtol * exact and gap <= 3 * estimate.error[1].item() + 1e-4 * exact


@pytest.mark.parametrize("form", [lambda g: g, lambda g: g**3, lambda g: torch.where(g > 0, 1.0, -1.0)])
def test_how_the_limit_is_written_does_not_matter(form):
    system = tm.SDE(lambda t, x: 0 * x, tensor([1.0]))
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 1), lambda t, x: form(1 - x[:, 0]))
    assert within(estimate, 2 * stats.norm.sf(1), rtol=0.002)


def test_a_rare_passage():
    system = tm.SDE(lambda t, x: torch.full_like(x, -2.0), tensor([1.0]))
    assert within(tm.first_passage(system, tensor(0.0), tensor(0, 1, 5), lambda t, x: 3 - x[:, 0]), 1.2615e-6)


def test_an_early_passage_with_a_random_drift():
    system, drift = tm.SDE(lambda t, x, p: p, tensor([1.0])), Normal(tensor(1.0)[0], 1.0)
    estimate = tm.first_passage(system, tensor(0.0), tensor(0, 0.2, 2), lambda t, x, p: 1 - x[:, 0], params=drift)
    assert within(estimate, 0.081014)


def test_the_gradient_reaches_the_place_of_a_barrier():
    place = tensor(2.0).requires_grad_()
    brownian = tm.SDE(lambda t, x: 0 * x, tensor([1.0]))
    estimate = tm.first_passage(brownian, tensor(0.0), tensor(0, 4), lambda t, x: (place - x[:, 0]).tanh())
    (slope,) = torch.autograd.grad(estimate.value[-1], place)
    assert slope.item() == pytest.approx(-stats.norm.pdf(1.0), rel=0.01)  # of 2 Φ(−place / 2)
