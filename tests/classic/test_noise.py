"""The published scheme on systems with noise."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import linalg
from torch.distributions import constraints

import torchmeso as tm
from reference import diffusions

QUICK = tm.Classic(auxiliary=256)
REBUILT = tm.Classic(auxiliary=256, rebuild_every=0.25)


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def decay():
    return tm.SDE(lambda _, x, p: -p * x, t([[1.0]]))


@pytest.mark.parametrize(("every", "least", "most"), [(None, 0.4, 0.55), (0.5, 0.0, 0.15)])
def test_example_three_needs_the_rebuild(every, least, most):
    system, start = diffusions.duffing()
    end = tm.propagate(system, start, t([0, 30]), dt=0.015, kernels=350, method=tm.Classic(rebuild_every=every))[-1]
    grid = diffusions.DuffingGrid()
    assert len(end.weights) == 350
    assert least < grid.l1(end, diffusions.duffing_stationary(grid.points)) <= most


@pytest.mark.parametrize("rate", [1.0, 30.0])
def test_a_linear_sde_carries_one_gaussian_to_the_closed_form_with_its_own_step(rate):
    matrix, noise, start = rate * t([[0.0, 1.0], [-4.0, -0.5]]), t([[0.0], [1.0]]), t([0.1, 0.0])
    system = tm.SDE(lambda _, x: x @ matrix.T, noise)
    end = tm.propagate(system, start, t([0, 2]), kernels=1, method=tm.Classic())[-1]
    steady = t(linalg.solve_continuous_lyapunov(matrix.cpu().numpy(), -(noise @ noise.T).cpu().numpy()))
    flow = torch.matrix_exp(2 * matrix)
    torch.testing.assert_close(end.mean, flow @ start, atol=1e-4, rtol=0)
    torch.testing.assert_close(end.covariance, steady - flow @ steady @ flow.T, atol=5e-4 / rate, rtol=0)


def test_noise_that_depends_on_the_state_has_order_two():
    system, start = diffusions.geometric()
    ends = [tm.propagate(system, start, t([0, 2]), dt=dt, kernels=1, method=QUICK)[-1] for dt in (0.2, 0.1)]
    coarse, fine = (end.variance.item() - math.exp(0.4) * math.expm1(0.32) for end in ends)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_a_noisy_map_adds_its_noise_at_each_step():
    system = tm.Map(lambda _, x: 0.5 * x, t([[3.0]]))
    evolution = tm.propagate(system, t([8.0]), t([0, 1, 7]), kernels=4, method=REBUILT)
    torch.testing.assert_close((evolution.mean[:, 0], evolution.stddev[:, 0] ** 2), (t([8, 4, 2]), t([0, 3, 3.75])))


def test_a_rebuild_splits_a_point_start_into_two_modes():
    system, start = diffusions.benes()
    end = tm.propagate(system, start, t([0, 5]), dt=0.05, kernels=30, method=tm.Classic(rebuild_every=0.25))[-1]
    assert diffusions.line_l1(end.marginal(0), diffusions.benes_density, -20, 20) < 0.03


def test_a_support_keeps_the_drift_on_legal_states():
    system = tm.SDE(
        lambda _, x: 1 - x.sqrt() ** 2, lambda _, x: 0.5 * x.sqrt()[..., None], support=constraints.positive
    )
    method = tm.Classic(rule="gauss-hermite", auxiliary=4096, rebuild_every=0.02)
    end = tm.propagate(system, t([2.0]), t([0, 1]), dt=0.02, kernels=40, method=method)[-1]
    fall = math.exp(-1)  # the Cox-Ingersoll-Ross moments
    assert end.mean.item() == pytest.approx(1 + fall, rel=1e-3)
    assert end.variance.item() == pytest.approx(0.5 * (fall - fall**2) + 0.125 * (1 - fall) ** 2, rel=1e-2)


def test_random_parameters_join_the_state_in_the_output():
    system = tm.SDE(lambda _, x, p: p["v"][:, None], t([[1.0]]))
    end = tm.propagate(
        system,
        t([0.0]),
        t([0, 2]),
        params={"v": dist.Normal(t(1.0), 0.5)},
        output=lambda _, x, p: torch.stack([x[:, 0], p["v"]], -1),
        kernels=1,
        method=QUICK,
    )[-1]
    torch.testing.assert_close((end.mean, end.covariance), (t([2, 1]), t([[3, 0.5], [0.5, 0.25]])))


@pytest.mark.parametrize(("method", "dt"), [(QUICK, None), (REBUILT, 0.1)])
def test_a_batch_gives_what_its_elements_give(method, dt):
    batch, alone = (
        tm.propagate(decay(), dist.Normal(t(1.0), 1.0), t([0, 0.3, 0.6]), params=p, dt=dt, kernels=5, method=method)
        for p in (t([[[9.0], [2.0]]]), t([2.0]))
    )
    assert batch.mean.shape == (1, 2, 3, 1)
    torch.testing.assert_close(batch[-1].loc[0, 1], alone[-1].loc)


@pytest.mark.parametrize("method", [QUICK, REBUILT])
def test_gradients_match_finite_differences(method):
    def value(a):
        system = tm.SDE(lambda _, x: a * x - x**3, a.reshape(1, 1) / 2)
        evolution = tm.propagate(system, dist.Normal(a, 0.3), t([0, 0.6]), dt=0.1, kernels=5, method=method)
        return evolution[-1].log_prob(t([0.7]))

    assert torch.autograd.gradcheck(value, t(1.2).requires_grad_(), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_runs_count_the_drifts_rows_and_are_never_exceeded(dt):
    rows = []

    def drift(_, x):
        rows.append(len(x))
        return -x

    report = tm.propagate(tm.SDE(drift, t([[1.0]])), t([1.0]), t([0, 1]), dt=dt, runs=6000, method=QUICK).report
    assert 5000 < sum(rows) == report.runs <= 6000


def test_a_blow_up_gives_a_time_and_a_share():
    system = tm.SDE(lambda _, x: x**2, t([[0.01]]))
    with pytest.raises(tm.DivergenceError) as caught:
        tm.propagate(system, dist.Normal(t(1.0), 0.5), t([0, 1]), dt=0.002, kernels=21, method=QUICK)
    assert 0.3 < caught.value.time < 0.6 and 0 < caught.value.share < 0.2


def test_an_output_that_fails_is_named():
    with pytest.raises(tm.ModelError, match=r"output gave NaN .* t = 1 "):
        tm.propagate(decay(), t([0.1]), t([0, 1]), params=t([1.0]), output=lambda _, x, p: x.log(), method=QUICK)
