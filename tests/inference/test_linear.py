import math

import numpy as np
import pytest
import torch
from scipy import linalg
from torch import distributions as dist

import torchmeso as tm
from reference.filters import kalman


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


A, C, Q = np.array([[0.9, 0.4], [-0.3, 0.8]]), np.array([0.1, -0.2]), np.array([[0.2, 0.05], [0.05, 0.1]])
H, R = np.array([[1.0, 0.0], [0.5, 2.0]]), np.array([[0.3, 0.1], [0.1, 0.4]])
M0, P0 = np.array([1.0, -1.0]), np.array([[2.0, 0.3], [0.3, 1.0]])
TIMES = np.array([0.0, 0.3, 0.35, 1.4, 2.0, 9.0, 9.5, 10.0])


def series(seed=0):
    y = np.random.default_rng(seed).normal(size=(len(TIMES), 2))
    y[2], y[4, 0], y[5, 1] = np.nan, np.nan, np.nan
    return y


def model(system, observe=lambda t, x: x @ tensor(H).T, noise=R, initial=None, **options):
    initial = dist.MultivariateNormal(tensor(M0), tensor(P0)) if initial is None else initial
    noise = None if noise is None else tensor(noise)
    return tm.StateSpaceModel(system, initial, tensor(TIMES), observe, noise, **options)


def linear_map(noise=Q):
    return tm.Map(lambda t, x: x @ tensor(A).T + tensor(C), tensor(noise))


def assert_equals_kalman(ours, y, expected, atol=1e-8):
    y = tensor(y)
    assert ours.log_prob(y).item() == pytest.approx(expected.log_likelihood, abs=atol)
    for evolution, mean, covariance in ((ours.filter(y), *expected[1:3]), (ours.smooth(y), *expected[3:])):
        torch.testing.assert_close(evolution.mean, tensor(mean), atol=atol, rtol=0)
        torch.testing.assert_close(
            torch.stack([m.covariance for m in evolution]), tensor(covariance), atol=atol, rtol=0
        )
        assert evolution.report.kernels == 1


@pytest.mark.parametrize(
    ("q", "r"), [(Q, R), (np.diag([0.0, 0.1]), R), (0 * Q, R), (Q, 0 * R), (Q, np.diag([0.0, 0.4]))]
)
def test_a_map_equals_the_kalman_filter_and_smoother(q, r):
    assert_equals_kalman(model(linear_map(q), noise=r), series(), kalman(series(), M0, P0, [(A, C, q)] * 7, H, r))


def test_a_normal_distribution_counts_as_a_mean_with_noise():
    ours = model(linear_map(), lambda t, x: dist.MultivariateNormal(x @ tensor(H).T, tensor(R)), None)
    assert_equals_kalman(ours, series(), kalman(series(), M0, P0, [(A, C, Q)] * 7, H, R))


def test_a_map_that_reads_the_time_from_a_fixed_start():
    system = tm.Map(lambda t, x: x @ tensor(A).T * t.cos() + t, lambda t, x: tensor(Q) * (1 + t))
    transitions = [(A * np.cos(t), t, Q * (1 + t)) for t in TIMES[:-1]]
    assert_equals_kalman(model(system, initial=tensor(M0)), series(), kalman(series(), M0, 0 * P0, transitions, H, R))


def exact_transitions(drift, noise):
    stationary, centre = linalg.solve_continuous_lyapunov(drift, -noise), np.linalg.solve(drift, -C)
    steps = [linalg.expm(drift * gap) for gap in np.diff(TIMES)]
    return [(a, centre - a @ centre, stationary - a @ stationary @ a.T) for a in steps]


@pytest.mark.parametrize("reads_time", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_an_sde_or_ode_at_uneven_times(noise, reads_time):
    matrix = np.array([[0.0, 1.0], [-2.0, -0.4]])

    def drift(t, x):
        return x @ tensor(matrix).T + tensor(C) + (0 * t if reads_time else 0)

    system = tm.SDE(drift, tensor([[0.0], [noise]])) if noise else drift
    expected = kalman(series(), M0, P0, exact_transitions(matrix, np.diag([0, noise**2])), H, R)
    assert_equals_kalman(model(system), series(), expected, atol=0.02 if reads_time else 1e-8)


def test_a_forecast_is_a_filter_without_observations():
    y = np.concatenate([series(), np.full((2, 2), np.nan)])
    expected = kalman(y, M0, P0, [(A, C, Q)] * 9, H, R)
    forecast = model(linear_map()).forecast(tensor(series()), tensor([10.0, 11.0, 12.0]))
    torch.testing.assert_close(forecast.mean, tensor(expected.mean[-3:]))
    torch.testing.assert_close(forecast[-1].covariance, tensor(expected.covariance[-1]))
    assert forecast.t.tolist() == [10, 11, 12]


def test_batches_of_series_and_of_parameters():
    system = tm.Map(lambda t, x, p: p["gain"][:, None] * x @ tensor(A).T + tensor(C), tensor(Q))
    ours = model(system, lambda t, x, p: x @ tensor(H).T, params={"gain": tensor([0.5, 1.0, 1.1])})
    y = np.stack([series(0), series(1)[::-1]])[:, None]
    expected = [[kalman(row[0], M0, P0, [(g * A, C, Q)] * 7, H, R) for g in (0.5, 1.0, 1.1)] for row in y]
    torch.testing.assert_close(ours.log_prob(tensor(y)), tensor([[e.log_likelihood for e in row] for row in expected]))
    torch.testing.assert_close(
        ours.smooth(tensor(y)).mean, tensor([[e.smoothed_mean for e in row] for row in expected])
    )


def test_a_random_parameter_is_carried_as_static_state():
    system = tm.Map(lambda t, x, p: x @ tensor(A).T + p["push"][:, None], tensor(Q))
    ours = model(system, lambda t, x, p: x @ tensor(H).T, params={"push": dist.Normal(tensor(0.5), 2.0)})
    transition = (np.block([[A, np.ones((2, 1))], [np.eye(3)[2:]]]), 0, linalg.block_diag(Q, 0))
    expected = kalman(series(), [*M0, 0.5], linalg.block_diag(P0, 4), [transition] * 7, np.pad(H, ((0, 0), (0, 1))), R)
    y = tensor(series())
    assert ours.log_prob(y).item() == pytest.approx(expected.log_likelihood, abs=1e-8)
    torch.testing.assert_close(ours.filter(y).mean, tensor(expected.mean[:, :2]))
    torch.testing.assert_close(
        ours.smooth(y, output=lambda t, x, p: p["push"]).mean, tensor(expected.smoothed_mean[:, 2])
    )


def test_a_mixture_keeps_the_right_weights_sixty_deviations_out():
    y, starts = series(), np.stack([M0, M0 + 0.01])
    y[1] = 60 * 3.0
    ours = model(linear_map(), initial=tm.GaussianMixture(tensor(starts), tensor([P0, P0])))
    joint = tensor([kalman(y, start, P0, [(A, C, Q)] * 7, H, R).log_likelihood for start in starts]) + math.log(0.5)
    torch.testing.assert_close(ours.log_prob(tensor(y)), joint.logsumexp(0))
    torch.testing.assert_close(ours.filter(tensor(y))[-1].weights, joint.softmax(0))


def test_gradients_match_finite_differences():
    def log_prob(theta):
        system = tm.SDE(lambda t, x: theta[0] * x.flip(-1) - x, theta[1] * torch.eye(2, dtype=torch.float64))
        initial = dist.MultivariateNormal(theta[2] * tensor(M0), theta[3] * tensor(P0))
        ours = tm.StateSpaceModel(system, initial, tensor(TIMES), lambda t, x: theta[4] * x, theta[5] * tensor(R))
        return ours.log_prob(tensor(series()))

    assert torch.autograd.gradcheck(log_prob, tensor([0.3, 0.5, 1.0, 1.2, 0.8, 1.1]).requires_grad_())


def scalar_model(step):
    start = dist.Normal(tensor(0.5), 0.5)
    return tm.StateSpaceModel(tm.Map(step, tensor([[0.1]])), start, tensor(range(4)), lambda t, x: x, 0.1, tol=1e-3)


def test_a_model_that_is_linear_by_chance_has_the_nonlinear_slope():
    y, b = tensor([[0.2], [1.0], [1.5], [2.0]]), tensor(0.0).requires_grad_()
    (slope,) = torch.autograd.grad(scalar_model(lambda t, x: x + b * x.sin()).log_prob(y), b)
    above, below = (scalar_model(lambda t, x, b=b: x + b * x.sin()).log_prob(y) for b in (1e-4, -1e-4))
    assert slope.item() == pytest.approx((above - below).item() / 2e-4, rel=1e-3)


def test_a_bump_far_from_the_start_is_not_missed():
    y = tensor([[0.5], [10.5], [20.5], [31.5]])
    plain = scalar_model(lambda t, x: x + 10).log_prob(y)
    assert scalar_model(lambda t, x: x + 10 + (-((x - 20.5) ** 2)).exp()).log_prob(y) > plain + 1


def nile_model(flow, observation, level):
    initial = dist.Normal(flow[0], observation.sqrt()).expand([1])
    system = tm.Map(lambda t, x: x, level.reshape(1, 1))
    years = torch.arange(1872, 1971)
    return tm.StateSpaceModel(system, dist.Independent(initial, 1), years, lambda t, x: x, observation, t0=1871)


@pytest.fixture(scope="module")
def flow():
    return pytest.importorskip("statsmodels.datasets.nile").load_pandas().data["volume"].to_numpy()


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_the_nile(flow, dtype, atol):
    flow = torch.tensor(flow, dtype=dtype)
    ours = nile_model(flow, *torch.tensor([15099.0, 1469.1], dtype=dtype))
    last = ours.filter(flow[1:, None])[-1]
    assert ours.log_prob(flow[1:, None]).item() == pytest.approx(-632.545625, abs=atol)
    assert (last.mean.item(), last.variance.item()) == pytest.approx((798.370293, 4032.157942), abs=10 * atol)
    assert last.mean.dtype == dtype


def test_gradient_ascent_finds_the_niles_variances(flow):
    flow, logs = tensor(flow), tensor([9.0, 9.0]).requires_grad_()
    optimiser = torch.optim.LBFGS([logs], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -nile_model(flow, *logs.exp()).log_prob(flow[1:, None])
        value.backward()
        return value

    optimiser.step(loss)
    assert logs.exp().tolist() == pytest.approx([15098.5, 1469.2], rel=0.01)
