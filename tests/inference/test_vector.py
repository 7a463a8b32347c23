"""Nonlinear models with several states, against grids and particles."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torchdiffeq import odeint

import torchmeso as tm
from reference import filters


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def plane(first, second):
    return torch.cartesian_prod(*(torch.linspace(*axis, dtype=torch.float64) for axis in (first, second)))


def kicked(x, a=2.0):
    return torch.stack([a * x[:, 0].sin() + 0.5 * x[:, 1], 0.5 * x[:, 0]], -1)


FOLDED = [[3.0], [5.1], [math.nan], [2.2], [4.0], [6.0]]


def folded_model(a=2.0, basis=None, **options):
    """A map with two attractors, seen through a fold that hardly tells them apart."""
    basis = torch.eye(2, dtype=torch.float64) if basis is None else basis
    inverse = basis.inverse()
    system = tm.Map(lambda t, x: kicked(x @ inverse.T, a) @ basis.T, basis @ tensor([0.16, 0.09]).diag() @ basis.T)
    initial = tm.GaussianMixture(tensor([[0.0, 0.0]]), (basis @ basis.T)[None])
    return tm.StateSpaceModel(
        system,
        initial,
        torch.arange(1, 7),
        lambda t, x: (x @ inverse[0]) ** 2 + 0.2 * x @ inverse[0],
        1.0,
        t0=0,
        **options,
    )


@pytest.fixture(scope="module")
def folded():
    return folded_grid(2.0)


def folded_grid(a):
    with torch.device("cpu"):
        x = plane((-5, 5, 71), (-4.2, 4.2, 37))
        step = dist.Normal(kicked(x, a)[:, None], tensor([0.4, 0.3])).log_prob(x).sum(-1).softmax(-1).numpy()
        likelihoods = np.nan_to_num(stats.norm(x[:, 0] ** 2 + 0.2 * x[:, 0], 1.0).pdf(FOLDED), nan=1.0)
        return x.numpy(), filters.grid_filter((-0.5 * x.square().sum(-1)).exp().numpy(), [step] * 6, likelihoods)


@pytest.mark.parametrize("tol", [0.05, 0.005])
def test_two_modes_in_two_dimensions(folded, tol):
    model = folded_model(tol=tol)
    error = abs(model.log_prob(tensor(FOLDED)).item() - folded[1].log_likelihood)
    assert error < tol and error < 3 * model.plan(tensor(FOLDED)).error


def test_rotating_and_rescaling_the_state_changes_little(folded):
    basis = tensor([[1e-5, 0.0], [0.0, 1e8]]) @ tensor([[0.6, 0.8], [-0.8, 0.6]])
    assert folded_model(basis=basis).log_prob(tensor(FOLDED)).item() == pytest.approx(
        folded[1].log_likelihood, abs=0.05
    )


@pytest.mark.parametrize(("verb", "field"), [("filter", "filtered"), ("smooth", "smoothed")])
def test_densities_with_two_modes(folded, verb, field):
    x, masses = tensor(folded[0]), tensor(getattr(folded[1], field))
    evolution = getattr(folded_model(), verb)(tensor(FOLDED))
    ours = torch.stack([mixture.log_prob(x).softmax(0) for mixture in evolution])
    assert (ours - masses).abs().sum(-1).max() < 0.06


def test_a_plan_makes_the_likelihood_smooth_and_its_gradient_right():
    y = tensor(FOLDED)
    plan = folded_model().plan(y)
    values = torch.stack([folded_model(2 + 0.0125 * i, method=plan).log_prob(y) for i in range(8)])
    # The exact likelihood's own third differences are 2.0e-5, so they are taken out. A jump would show twice.
    exact = tensor([folded_grid(2 + 0.0125 * i)[1].log_likelihood for i in range(8)])
    assert (values - exact).diff(n=3).abs().max() < 2e-6
    a = tensor(2.0125).requires_grad_()
    (slope,) = torch.autograd.grad(folded_model(a, method=plan).log_prob(y), a)
    assert slope.item() == pytest.approx((values[2] - values[0]).item() / 0.025, abs=2e-3)


def test_a_plan_says_when_it_no_longer_fits():
    y = tensor(FOLDED)
    plan = folded_model(0.3).plan(y)
    with pytest.warns(tm.AccuracyWarning, match="plan no longer fits"):
        folded_model(5.0, method=plan).log_prob(y)


def test_the_cap_holds_and_warns():
    with pytest.warns(tm.AccuracyWarning, match="estimated error"):
        evolution = folded_model(kernels=20, tol=0.001).smooth(tensor(FOLDED))
    assert max(len(mixture.weights) for mixture in evolution) <= 20


def test_an_epidemic_agrees_with_a_particle_filter():
    with torch.device("cpu"):
        _, y = filters.epidemic_series(12)
        expected, means = filters.epidemic_particle_filter(y, 0.5, 0.2, 30_000, steps=8)
    seen = []

    def drift(t, x):
        seen.append(x.min())
        return filters.epidemic_drift(x, 0.5, 0.2)

    system = tm.SDE(drift, lambda t, x: filters.epidemic_diffusion(x, 0.5, 0.2), support=dist.constraints.positive)
    model = tm.StateSpaceModel(
        system,
        filters.epidemic_start(),
        torch.arange(1, 13),
        lambda t, x: dist.Poisson(filters.REPORTED * x[:, 1]),
        t0=0,
    )
    assert model.log_prob(y).item() == pytest.approx(expected, abs=0.1)
    filtered = model.filter(y)
    assert ((filtered.mean.cpu() - means).abs() < 0.2 * filtered.stddev.cpu()).all()
    assert min(seen) > 0


def predators(t, x):
    return x * torch.stack([0.55 - 0.028 * x[:, 1], 0.024 * x[:, 0] - 0.8], -1)


def test_an_ode_with_a_wide_lognormal_start():
    t, y = tensor([0, 1, 2, 4, 5, 7]), tensor([[30, 4], [47, 6], [70, 10], [36, 59], [21, 42], [21, 13]])
    logs = plane((2.6, 4.4, 61), (0.8, 2.6, 61))
    paths = odeint(predators, logs.exp(), t, method="rk4", options={"step_size": 0.125})
    joint = dist.LogNormal(paths.log(), 0.25).log_prob(y[:, None]).sum((0, 2)) + dist.Normal(2.3, 1).log_prob(logs).sum(
        1
    )
    initial = dist.Independent(dist.LogNormal(tensor([2.3, 2.3]), 1.0), 1)
    model = tm.StateSpaceModel(predators, initial, t, lambda t, x: dist.LogNormal(x.log(), 0.25))
    assert model.log_prob(y).item() == pytest.approx(joint.logsumexp(0).item() + 2 * math.log(0.03), abs=0.05)
    mean = joint.softmax(0) @ paths
    spread = (joint.softmax(0) @ (paths - mean[:, None]) ** 2).sqrt()
    smoothed = model.smooth(y)
    assert ((smoothed.mean - mean).abs() < 0.05 * spread).all()
    torch.testing.assert_close(smoothed.stddev, spread, rtol=0.05, atol=0)


def test_a_random_parameter_has_its_posterior():
    y, rates = tensor([[1.5], [1.1], [0.9], [0.5], [0.45]]), torch.linspace(0.1, 0.95, 86, dtype=torch.float64)
    system, prior = tm.Map(lambda t, x, p: p * x, tensor([[0.01]])), dist.Beta(tensor(8.0), 4.0)

    def model(params):
        return tm.StateSpaceModel(
            system, tensor([2.0]), torch.arange(1, 6), lambda t, x, p: x, 0.04, t0=0, params=params
        )

    joint = model(rates[:, None]).log_prob(y) + prior.log_prob(rates)
    assert model(prior).log_prob(y).item() == pytest.approx(joint.logsumexp(0).item() + math.log(0.01), abs=0.02)
    rate = model(prior).filter(y, output=lambda t, x, p: p[:, 0])[-1]
    assert rate.mean.item() == pytest.approx((joint.softmax(0) @ rates).item(), abs=0.002)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_fixed_start_with_a_pulse_between_breakpoints(dtype):
    system = tm.ODE(lambda t, x: -x * x + 20.0 * (0.3 < t < 0.35), breakpoints=[0.3, 0.35])
    t, start = torch.tensor([0.0, 1.0, 2.0], dtype=dtype), torch.ones(1, dtype=dtype)
    path = tm.propagate(system, start, t).mean
    model = tm.StateSpaceModel(system, start, t, lambda t, x: x, 0.01)
    assert model.log_prob(path + 0.1).item() == pytest.approx(3 * stats.norm(0, 0.1).logpdf(0.1), abs=0.01)
    torch.testing.assert_close(model.smooth(path).mean, path, atol=1e-3, rtol=0)


def test_exact_observations_of_a_nonlinear_map():
    y = tensor([[0.3, 0.1], [0.9, 0.0], [1.4, 0.6]])
    system, start = tm.Map(lambda t, x: kicked(x), 0.1 * torch.eye(2)), dist.Independent(dist.Normal(0 * y[0], 1.0), 1)
    exact = start.log_prob(y[0]) + dist.Normal(kicked(y[:-1]), 0.1**0.5).log_prob(y[1:]).sum()
    model = tm.StateSpaceModel(system, start, [0, 1, 2], lambda t, x: x, 0.0)
    assert model.log_prob(y).item() == pytest.approx(exact.item(), abs=1e-5)
    torch.testing.assert_close(model.smooth(y).mean, y)


def test_one_bent_direction_among_eight():
    """Seven independent linear states beside a nonlinear one: the likelihood is the sum of the two parts'."""
    y = torch.randn(5, 8, dtype=torch.float64)

    def log_prob(step, columns):
        dim = y[:, columns].shape[1]
        start = dist.Independent(dist.Normal(y.new_zeros(dim), 1.0), 1)
        model = tm.StateSpaceModel(tm.Map(step, 0.2 * torch.eye(dim)), start, torch.arange(5), lambda t, x: x, 1.0)
        return model.log_prob(y[:, columns]).item()

    parts = log_prob(lambda t, x: 2 * x.sin(), slice(1)) + log_prob(lambda t, x: 0.8 * x, slice(1, 8))
    whole = log_prob(lambda t, x: torch.cat([2 * x[:, :1].sin(), 0.8 * x[:, 1:]], -1), slice(8))
    assert whole == pytest.approx(parts, abs=0.05)
