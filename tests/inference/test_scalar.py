"""Models with one noisy state, against grids that share no code with the library."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchmeso as tm
from reference import filters


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def double_well(a, t, *, reads_time=False, unit=1.0, dtype=torch.float64, **options):
    def drift(t, x):
        return unit * filters.well_drift(x / unit, a) + (0 * t if reads_time else 0)

    system = tm.SDE(drift, torch.tensor([[unit * filters.DOUBLE_WELL_NOISE]], dtype=dtype))
    initial = dist.Normal(torch.zeros((), dtype=dtype), unit * 0.5)
    return tm.StateSpaceModel(system, initial, t, lambda t, x: filters.well_observe(x / unit), 0.09, t0=0, **options)


@pytest.fixture(scope="module")
def y(device):
    with torch.device("cpu"):
        return filters.well_series(40)[1].to(device)


def times(y):
    return filters.well_times(len(y))


@pytest.mark.parametrize(("tol", "value", "slope"), [(None, 0.05, 0.15), (0.005, 0.01, 0.03)])
def test_the_published_double_well(shared_data, tol, value, slope):
    y, a = tensor(np.loadtxt(shared_data / "series" / "double-well.txt"))[:, None], tensor(2.0).requires_grad_()
    log_prob = double_well(a, times(y), tol=tol).log_prob(y)
    assert log_prob.item() == pytest.approx(-89.563911, abs=value)
    assert torch.autograd.grad(log_prob, a)[0].item() == pytest.approx(0.26775, abs=slope)


@pytest.mark.parametrize("tol", [0.05, 0.001])
def test_the_error_follows_tol_and_is_reported(y, tol):
    model = double_well(2.0, times(y), tol=tol)
    error = abs(model.log_prob(y).item() - filters.well_grid_filter(y, 2.0).log_likelihood)
    assert error / 3 < model.plan(y).error < min(tol, 20 * error)


def test_one_plan_gives_a_smooth_likelihood(y):
    plan = pickle.loads(pickle.dumps(double_well(2.0, times(y)).plan(y)))
    a = np.concatenate([centre + 0.0125 * np.arange(5) for centre in (1.0, 1.7, 2.6, 3.45)])
    ours = np.array([double_well(float(value), times(y), method=plan).log_prob(y).item() for value in a])
    exact = np.array([filters.well_grid_filter(y, value).log_likelihood for value in a])
    assert np.abs(np.diff((ours - exact).reshape(4, 5), 2)).max() < 1e-5


def test_a_wild_proposal_ends_at_once_under_a_plan(y):
    calls = []

    def drift(t, x):
        calls.append(len(x))
        return filters.well_drift(x, 1e4)

    system, plan = tm.SDE(drift, tensor([[0.9]])), double_well(2.0, times(y)).plan(y)
    model = tm.StateSpaceModel(system, dist.Normal(tensor(0.0), 0.5), times(y), lambda t, x: x, 0.1, t0=0, method=plan)
    with pytest.warns(tm.AccuracyWarning, match="too stiff"):
        assert model.log_prob(y) == -math.inf
    assert len(calls) < 500


def test_a_plan_says_when_it_no_longer_fits(y):
    plan = double_well(0.3, times(y)).plan(y)
    with pytest.warns(tm.AccuracyWarning, match="plan no longer fits"):
        double_well(25.0, times(y), method=plan).log_prob(y)


@pytest.mark.parametrize("reads_time", [False, True])
def test_gradients_match_finite_differences(y, reads_time):
    y = y[:3]

    def model(theta, method=None):
        system = tm.SDE(lambda t, x: filters.well_drift(x, theta[0]) + (t.sin() if reads_time else 0), theta[1:2, None])
        initial = dist.Normal(theta[2], theta[3])
        return tm.StateSpaceModel(system, initial, times(y), lambda t, x: x * x + theta[4] * x, theta[5], method=method)

    theta = tensor([2.0, 0.9, 0.1, 0.5, 0.3, 0.09]).requires_grad_()
    plan = model(theta).plan(y)
    assert torch.autograd.gradcheck(lambda theta: model(theta, plan).log_prob(y), theta, atol=1e-4, fast_mode=True)


def test_filter_smoother_and_forecast_have_the_grids_densities(y):
    y = y.clone()
    y[5:8] = math.nan
    model, x = double_well(2.0, times(y)), tensor(filters.WELL_GRID)
    exact = filters.well_grid_filter(y, 2.0)
    ahead = filters.well_grid_filter(torch.cat([y, y[5:7]]), 2.0).filtered[-2:]
    forecast = model.forecast(y, times(y)[-1] + tensor([0.5, 1.0]))
    for evolution, masses in ((model.filter(y), exact.filtered), (model.smooth(y), exact.smoothed), (forecast, ahead)):
        ours = torch.stack([mixture.log_prob(x[:, None]).exp() for mixture in evolution]) * (x[1] - x[0])
        assert (ours - tensor(masses)).abs().sum(-1).max() < 0.01


def test_uneven_times_with_tiny_gaps(y):
    t = np.array([0.4, 0.4003, 0.41, 1.3, 1.5, 6.0, 6.002, 6.3])
    x, values = filters.WELL_GRID, y[[0, 0, 0, 1, 2, 3, 3, 4]]
    steps = [filters.fokker_planck(x, filters.well_drift(x, 2.0), 0.81, gap) for gap in np.diff(t, prepend=0)]
    likelihoods = stats.norm(filters.well_observe(x), 0.3).pdf(values.cpu().numpy())
    exact = filters.grid_filter(stats.norm(0, 0.5).pdf(x), steps, likelihoods)
    model = double_well(2.0, tensor(t))
    assert model.log_prob(values).item() == pytest.approx(exact.log_likelihood, abs=0.005)
    torch.testing.assert_close(model.smooth(values).mean[:, 0], tensor(exact.smoothed @ x), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "options", [{"reads_time": True}, {"unit": 1e-5}, {"unit": 1e8}, {"dtype": torch.float32}, {"dt": 0.01}]
)
def test_units_dtype_and_reading_the_time_change_little(y, options):
    log_prob = double_well(2.0, times(y[:8]), **options).log_prob(y[:8])
    assert log_prob.item() == pytest.approx(filters.well_grid_filter(y[:8], 2.0).log_likelihood, abs=0.03)
    assert log_prob.dtype == options.get("dtype", torch.float64)


def test_a_drift_that_changes_within_a_gap(y):
    x, y, slices = filters.WELL_GRID[::2], y[:3], 25
    middles = (np.arange(3 * slices).reshape(3, slices) + 0.5) * 0.5 / slices
    parts = [
        [filters.fokker_planck(x, x - x**3 + 3 * np.sin(9 * t), 0.81, 0.5 / slices) for t in row] for row in middles
    ]
    likelihoods = stats.norm(x, 0.3).pdf(y.cpu().numpy())
    exact = filters.grid_filter(stats.norm(0, 0.5).pdf(x), [np.linalg.multi_dot(row) for row in parts], likelihoods)
    system = tm.SDE(lambda t, x: x - x**3 + 3 * (9 * t).sin(), tensor([[0.9]]))
    model = tm.StateSpaceModel(system, dist.Normal(tensor(0.0), 0.5), times(y), lambda t, x: x, 0.09, t0=0)
    assert model.log_prob(y).item() == pytest.approx(exact.log_likelihood, abs=0.05)


def test_a_chaotic_map_with_forcing_from_a_first_observation():
    def step(t, x):
        return x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(1.2 * t)

    x, y = np.linspace(-40, 40, 1201), np.array([[0.3], [14.0], [4.1], [0.2], [9.0], [0.5]])
    steps = [None] + [stats.norm(step(t, x)[:, None], 10**0.5).pdf(x) * (x[1] - x[0]) for t in range(5)]
    exact = filters.grid_filter(stats.norm(0, 2).pdf(x), steps, stats.norm(x * x / 20, 1).pdf(y))
    system = tm.Map(step, tensor([[10.0]]))
    model = tm.StateSpaceModel(system, dist.Normal(tensor(0.0), 2.0), torch.arange(6), lambda t, x: x * x / 20, 1.0)
    assert model.log_prob(tensor(y)).item() == pytest.approx(exact.log_likelihood, abs=0.005)
    torch.testing.assert_close(model.smooth(tensor(y)).mean[:, 0], tensor(exact.smoothed @ x), atol=0.05, rtol=0)


def test_counts_of_a_positive_state_whose_noise_depends_on_it():
    x, y = np.linspace(0.04, 20, 500), np.array([[12.0], [math.nan], [31.0], [18.0], [6.0]])
    step = filters.fokker_planck(x, 4 - x, 0.49 * x, 1.0)
    likelihoods = np.where(np.isnan(y), 1.0, stats.poisson(4 * x).pmf(np.nan_to_num(y)))
    exact = filters.grid_filter(stats.gamma(8, scale=0.5).pdf(x), [None] + [step] * 4, likelihoods)
    system = tm.SDE(lambda t, x: 4 - x, lambda t, x: 0.7 * x.sqrt()[..., None], support=dist.constraints.positive)
    model = tm.StateSpaceModel(system, dist.Gamma(tensor(8.0), 2.0), torch.arange(5), lambda t, x: dist.Poisson(4 * x))
    assert model.log_prob(tensor(y)).item() == pytest.approx(exact.log_likelihood, abs=0.005)
    torch.testing.assert_close(model.filter(tensor(y)).mean[:, 0], tensor(exact.filtered @ x), rtol=0.003, atol=0)


@pytest.mark.parametrize("deviations", [60, 200])
def test_an_observation_far_out(deviations):
    """A linear state keeps the reference exact; the Laplace noise keeps the model from being Gaussian."""
    y = tensor([[0.2], [deviations * 1.0]])
    system = tm.SDE(lambda t, x: -x, tensor([[2**0.5]]))
    model = tm.StateSpaceModel(system, dist.Normal(tensor(0.0), 1.0), [0, 1], lambda t, x: dist.Laplace(x, 0.1))
    x = torch.linspace(-5, 20, 2501, dtype=torch.float64)
    first = dist.Normal(0.0, 1.0).log_prob(x) + dist.Laplace(x, 0.1).log_prob(y[0])
    step = dist.Normal(x[:, None] / math.e, (1 - math.e**-2) ** 0.5).log_prob(x)
    exact = (first[:, None] + step + dist.Laplace(x, 0.1).log_prob(y[1])).logsumexp((0, 1)) + 2 * math.log(0.01)
    assert model.log_prob(y).item() == pytest.approx(exact.item(), abs=0.05)


def test_an_outlier_in_the_double_well(y):
    y = y[:4].clone()
    y[2] = 1 + 60 * 0.3
    model = double_well(2.0, times(y))
    with pytest.warns(tm.AccuracyWarning, match="far outside"):
        filtered = model.filter(y)
    assert filtered[2].marginal(0).sf(3.0) > 0.999 and filtered.report.error < 1


def test_one_kernel_is_a_gaussian_filter_and_says_that_it_is_off(y):
    with pytest.warns(tm.AccuracyWarning, match="estimated error"):
        evolution = double_well(2.0, times(y[:4]), kernels=1).filter(y[:4])
    assert evolution.report.kernels == 1 and not evolution.report.converged
