"""The path that is known, and the cubature filter."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson

import torchmeso as tm
from reference import filters, population

pytestmark = pytest.mark.usefixtures("float64")
CUBATURE = {"method": tm.Classic(), "kernels": 1}
FINE = {"step_size": 0.05}


def drug(theta, t, reads_time=False, dt=None, method=None, **solver):
    def observe(t, x, p):
        return population.measurement(x[:, 1] + (0 * t if reads_time else 0))

    system = tm.ODE(lambda t, x, p: population.rates(x, *p.unbind(-1)), **solver)
    return tm.StateSpaceModel(system, torch.tensor([50.0, 0]), t, observe, t0=0, params=theta, dt=dt, method=method)


@pytest.mark.parametrize("reads_time", [False, True])
def test_a_known_path_has_torchdiffeqs_likelihood_and_gradient(reads_time):
    theta, t = population.subjects(3).requires_grad_(), torch.tensor(population.HOURS[:5])
    y = 25 + 5 * torch.randn(2, 3, 5, 1)
    ours = drug(theta, t, reads_time).log_prob(y)
    right = torch.stack([population.torchdiffeq_likelihood(theta, t, part) for part in y])
    torch.testing.assert_close(ours, right, atol=1e-4, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), theta) for x in (ours, right)), atol=0, rtol=1e-4)


def test_a_known_path_takes_the_users_solver_and_its_own_times():
    theta, t, y = (
        population.subjects(2),
        torch.tensor([[0.5, 1.0, 2.0], [0.3, 4.0, math.nan]]),
        torch.ones(2, 3, 1) * 20,
    )
    crude = population.torchdiffeq_likelihood(theta, t[0], y, method="euler", options={"step_size": 0.5})
    torch.testing.assert_close(drug(theta, t[0], solver="euler", dt=0.5).log_prob(y), crude)
    y[1, 2] = math.nan
    right = population.torchdiffeq_likelihood(theta[1:], t[1, :2], y[1:, :2])
    assert drug(theta, t).log_prob(y)[1].item() == pytest.approx(right.item(), abs=1e-4)
    smoothed = drug(theta, t).smooth(y, output=lambda t, x, p: x[:, 0])
    torch.testing.assert_close(smoothed.mean, 50 * (-theta[:, :1] * t.nan_to_num(4.0)).exp(), atol=1e-4, rtol=0)


def test_a_known_path_works_under_torch_func():
    theta, t, y = population.subjects(2), torch.tensor([0.2, 0.5]), torch.tensor([[10.0], [20.0]])
    plan = drug(theta[0], t).plan(y)
    slopes = torch.vmap(torch.func.grad(lambda p: drug(p, t, method=plan).log_prob(y)))(theta)
    right = torch.func.grad(lambda p: population.torchdiffeq_likelihood(p, t, y, method="rk4", options=FINE).sum())
    torch.testing.assert_close(slopes, right(theta), atol=0.01, rtol=0.01)


def test_a_known_path_that_diverges_spares_the_others():
    rate, t = torch.tensor([[0.2], [2.0]], requires_grad=True), torch.tensor([0.0, 1.0])
    model = tm.StateSpaceModel(lambda t, x, p: p * x**2, torch.ones(1), t, lambda t, x, p: Poisson(x), params=rate)
    with pytest.warns(tm.AccuracyWarning, match=r"by t = 0\.(499|500).*series 1"):
        total = model.log_prob(torch.ones(2, 1))
    assert total.tolist() == pytest.approx([-1 + math.log(1.25) - 1.25, -math.inf])
    assert torch.autograd.grad(total[0], rate)[0].flatten().tolist() == pytest.approx([-0.2 / 0.64, 0], abs=1e-5)


def swing(x, gravity):
    return torch.stack([x[..., 0] + 0.3 * x[..., 1], x[..., 1] - 0.3 * gravity * x[..., 0].sin()], -1)


def test_the_cubature_filter_and_smoother_are_the_textbooks():
    gravity, y, noise = torch.tensor([[1.0], [2.0]]), torch.randn(2, 6, 1) / 2, 0.02 * torch.eye(2)
    y[1, 2], start = math.nan, MultivariateNormal(torch.tensor([1.0, 0]), 0.3 * torch.eye(2))
    system = tm.Map(lambda t, x, p: swing(x, p[:, 0]), noise)
    model = tm.StateSpaceModel(system, start, range(6), lambda t, x, p: x[:, 0].sin(), 0.1, params=gravity, **CUBATURE)
    right = filters.cubature_filter(
        y[1], start.mean, start.covariance_matrix, lambda x: swing(x, 2.0), noise, lambda x: x[..., :1].sin(), 0.1
    )
    smoothed = model.smooth(y)
    assert model.log_prob(y)[1].item() == pytest.approx(right.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(model.filter(y).mean[1].cpu(), right.mean, atol=1e-9)
    np.testing.assert_allclose(smoothed.mean[1].cpu(), right.smoothed_mean, atol=1e-7)
    np.testing.assert_allclose(smoothed[0].covariance[1].cpu(), right.smoothed_covariance[0], atol=1e-7)
    assert smoothed.report.error is None


@pytest.mark.parametrize(
    "observe",
    [lambda t, x, p: Normal(x, 0.2 + 0.02 * x.abs()), lambda t, x, p: Poisson(x.exp())],
    ids=["normal", "counts"],
)
def test_the_cubature_filter_is_near_the_exact_one_where_the_noise_is_weak(observe):
    def model(rate, **options):
        system = tm.SDE(lambda t, x, p: p["dose"][:, None] - rate * x / (1 + 0.1 * x), torch.tensor([[0.1]]))
        t, dose = torch.tensor([[0.5, 1.0, 3.0], [0.2, 2.0, math.nan]]), tm.Signal([0, 0.7], [4.0, 1.0])
        return tm.StateSpaceModel(system, Normal(1.0, 0.1), t, observe, t0=0, params={"dose": dose}, **options)

    y, rate = torch.tensor([[2.0, 2, 1], [1, 1, math.nan]]).unsqueeze(-1), torch.tensor(2.0, requires_grad=True)
    exact = model(2.0).log_prob(y)
    torch.testing.assert_close(model(2.0, **CUBATURE).log_prob(y), exact, atol=0.02, rtol=0)
    torch.testing.assert_close(model(2.0, dt=0.2, **CUBATURE).log_prob(y), exact, atol=0.02, rtol=0)
    assert torch.autograd.gradcheck(lambda rate: model(rate, dt=1.0, **CUBATURE).log_prob(y), rate)


def test_the_cubature_filter_has_a_fixed_cost_and_spares_those_that_do_not_diverge():
    def model(rate):
        system = tm.SDE(lambda t, x, p: p * x**3, torch.tensor([[0.1]]))
        return tm.StateSpaceModel(
            system, Normal(1.0, 0.1), [0, 1, 2], lambda t, x, p: x, 1.0, params=rate, dt=0.1, **CUBATURE
        )

    y, rates = torch.ones(3, 1), torch.tensor([[-0.1], [-2.0], [50.0]])
    assert model(rates[0]).filter(y).report.runs == model(rates[1]).filter(y).report.runs
    with pytest.warns(tm.AccuracyWarning, match="diverges.*series 2"):
        total = model(rates).log_prob(y)
    torch.testing.assert_close(
        total, torch.cat([torch.vmap(lambda p: model(p).log_prob(y))(rates[:2]), -total[:1].abs() / 0])
    )
    with pytest.raises(ValueError, match="kernels=1"):
        tm.StateSpaceModel(lambda t, x: x, torch.ones(1), [0], lambda t, x: x, 1.0, method=tm.Classic())
