"""The default method against exact densities and large samples, and its error estimate against the true error."""

import math

import pytest
import torch
from scipy import stats

import torchmeso as tm
from reference import maps, metrics

pytestmark = pytest.mark.usefixtures("on_cpu")


def assert_honest(report, true):
    assert max(true, report.error) < 1e-4 or report.error / 10 <= true <= 3 * report.error, (true, report.error)


@pytest.mark.parametrize("name", maps.PROBLEMS)
def test_reference_maps(name):
    problem, rows = maps.PROBLEMS[name], []
    result = tm.pushforward(lambda x: rows.append(len(x)) or problem.model(x), problem.law, runs=problem.runs)
    error = problem.error(result)
    assert error <= problem.target
    assert sum(rows) == result.report.runs <= problem.runs
    if problem.metric == "L1" and name != "Example II":
        assert_honest(result.report, error)


def test_orbit():
    t = torch.tensor([0.0, maps.ORBIT_SPAN], dtype=torch.float64)
    evolution = tm.propagate(maps.two_body, maps.orbit_start(), t, runs=4000, kernels=500)
    draws = maps.orbit_draws(4096)
    assert evolution.report.kernels <= 500
    assert metrics.kl_from_draws(evolution[-1].log_prob, *draws) <= 0.05
    assert_honest(evolution.report, metrics.l1_from_draws(evolution[-1].log_prob, *draws))


def shear(bend):
    """A map of the plane that keeps area."""
    return lambda z: torch.stack([z[:, 0], z[:, 1] + bend(z[:, 0])], -1)


@pytest.mark.parametrize(
    ("model", "asked", "bound"),
    [
        pytest.param(shear(lambda u: 2 * u.abs()), {"runs": 400}, 0.003, id="kink"),
        pytest.param(shear(lambda u: 3.0 * (u > 0.4)), {"runs": 400}, 0.1, id="jump"),
        pytest.param(shear(lambda u: 2 * (3 * u).sin()), {}, 0.01, id="waves"),
        pytest.param(maps.twist, {"runs": 60}, 0.1, id="few runs"),
        pytest.param(maps.twist, {"runs": 20}, 1.0, id="far too few runs"),
        pytest.param(maps.twist, {"runs": 200, "kernels": 1}, 0.6, id="one kernel"),
        pytest.param(maps.banana, {"tol": 3e-4}, 3e-4, id="tol"),
    ],
)
def test_the_error_estimate_is_honest(model, asked, bound):
    result = tm.pushforward(model, maps.standard_normal(2), **asked)
    error = maps.area_keeping_l1(model, result, 4096)
    assert error <= bound
    assert_honest(result.report, error)


def test_a_jump_leaves_its_gap_empty():
    result = tm.pushforward(lambda z: 0.1 * z[:, 0] + 5 * (z[:, 1] > 0.5), maps.standard_normal(2), runs=400)
    assert result.cdf(4.0) - result.cdf(1.0) < 0.005
    assert result.sf(2.5).item() == pytest.approx(stats.norm.sf(0.5), abs=0.01)


def test_what_no_emulator_can_follow_is_left_to_the_runs():
    def scrambled(z):  # an arcsine variable, in effect independent of z, plus a normal one
        return (1e5 * z[:, 0]).sin() + 0.3 * z[:, 1]

    result = tm.pushforward(scrambled, maps.standard_normal(2), runs=1000)
    error = metrics.ks(result.cdf, scrambled(maps.normal_draws(2**16, 2)))
    assert error < 0.03 < result.report.error


def test_chaos_is_no_worse_than_sampling_and_early_times_stay_sharp():
    def logistic(t, x):
        return 4 * x * (1 - x)

    t = torch.arange(25, dtype=torch.float64)
    evolution = tm.propagate(tm.Map(logistic), [stats.uniform(0.3, 0.01)], t, runs=1000, kernels=64)
    x = torch.linspace(0.3, 0.31, 2**16, dtype=torch.float64)
    assert metrics.ks(evolution[2].marginal(0).cdf, logistic(0, logistic(0, x))) < 0.002
    arcsine = torch.linspace(0, math.pi / 2, 2**12, dtype=torch.float64).sin().square()
    assert metrics.ks(evolution[-1].marginal(0).cdf, arcsine) < 0.05


def test_a_ridge_that_is_no_polynomial_is_found():
    model = shear(lambda u: 2 * u.tanh())
    result = tm.pushforward(lambda z: model(z @ maps.ridge_directions(30)), maps.standard_normal(30), runs=1000)
    error = maps.area_keeping_l1(model, result, 4096)
    assert error < 0.01
    assert_honest(result.report, error)


def test_an_output_that_spans_orders_of_magnitude_is_right_at_every_scale():
    result = tm.pushforward(lambda z: (2 * z.sum(-1)).exp(), maps.standard_normal(3), runs=100)
    scores = torch.tensor([-1.0, 0.0, 2.0], dtype=torch.float64)
    torch.testing.assert_close(result.cdf((12**0.5 * scores).exp()), torch.special.ndtr(scores), rtol=0, atol=2e-3)


def test_many_bent_directions_and_outputs():
    def model(z):
        return torch.cat([z + 0.3 * z.roll(1, -1) ** 2, z[:, :3] * z[:, 3:]], -1)

    result = tm.pushforward(model, maps.standard_normal(6), runs=200)
    draws = model(maps.normal_draws(2**15, 6))
    assert max(metrics.ks(result.marginal(i).cdf, draws[:, i], 100) for i in (0, 5, 8)) < 0.01
    assert torch.allclose(result.variance, torch.tensor(6 * [1.18] + 3 * [1.0], dtype=torch.float64), rtol=0.03)


def test_the_error_falls_like_the_fourth_power_of_the_width():
    results = [tm.pushforward(maps.banana, maps.standard_normal(2), runs=20, kernels=count) for count in (30, 120)]
    coarse, fine = (maps.area_keeping_l1(maps.banana, result, 4096) for result in results)
    wide, narrow = (result.covariance_matrix[0, 0, 0].sqrt() for result in results)
    assert math.log(coarse / fine, wide / narrow) == pytest.approx(4, abs=0.5)
