"""The reliability index, the design points and the inputs' importance, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import Normal

import torchmeso as tm
from reference import limits


@pytest.mark.parametrize(("beta", "dtype"), [(12.0, torch.float64), (15.0, torch.float32), (39.0, torch.float64)])
def test_beta_and_its_gradient_far_out(beta, dtype):
    capacity = torch.tensor(2 * beta, dtype=dtype, requires_grad=True)
    estimate = tm.failure_probability(lambda z: capacity - z.sum(-1), limits.standard(4, dtype))
    assert estimate.beta.item() == pytest.approx(beta, abs=0.005) and estimate.beta.dtype == dtype
    assert torch.autograd.grad(estimate.beta, capacity)[0].item() == pytest.approx(0.5, rel=0.03)
    assert float(estimate) == (pytest.approx(stats.norm.sf(12), rel=0.03) if beta == 12 else 0)
    assert estimate.report.converged and estimate.report.runs <= 500


def test_beta_of_any_estimate():
    value = torch.tensor([0.0, 1e-9, 0.5, 1.0], dtype=torch.float64, requires_grad=True)
    beta = tm.Estimate(value, 0 * value, tm.Report(0, 0)).beta
    assert beta.tolist() == pytest.approx([math.inf, stats.norm.isf(1e-9), 0, -math.inf])
    slopes = torch.autograd.grad(beta[1:3].sum(), value)[0]
    assert slopes.tolist() == pytest.approx([0, *(-1 / stats.norm.pdf(stats.norm.isf([1e-9, 0.5]))), 0])


def test_a_design_point_in_the_inputs_own_form():
    limit, law, _ = limits.resistance_and_load()

    def scores(level):
        return stats.norm.isf([law["resistance"].cdf(level), law["load"].sf(level)])

    level = optimize.minimize_scalar(lambda x: np.square(scores(1e8 * x)).sum(), bounds=(2, 3)).x * 1e8
    estimate = pickle.loads(pickle.dumps(tm.failure_probability(limit, {"span": 4.0, **law})))
    found = {name: point.item() for name, point in estimate.design_points.items()}
    assert found == pytest.approx({"span": 4, "resistance": level, "load": level}, rel=2e-3)
    squares = np.square(scores(level))
    assert estimate.importance.tolist() == pytest.approx([0, *(squares / squares.sum())], abs=0.01)
    assert estimate.report.runs <= 500


def test_regions_come_likeliest_first_and_weigh_the_importance():
    estimate = tm.failure_probability(lambda z: z.new_tensor([3.3, 3.0]) - z[:, :2], limits.standard(3))
    np.testing.assert_allclose(estimate.design_points.cpu(), [[0, 3, 0], [3.3, 0, 0]], atol=0.01)
    shares = stats.norm.sf([3.3, 3.0, np.inf])
    np.testing.assert_allclose(estimate.importance.cpu(), shares / shares.sum(), atol=0.015)


def test_a_design_point_in_a_corner():
    estimate = tm.failure_probability(lambda z: z.new_tensor([2.0, 1.5]).sub(z[:, :2]).amax(-1), limits.standard(3))
    np.testing.assert_allclose(estimate.design_points.cpu(), [[2, 1.5, 0]], atol=0.1)


def test_a_batch_is_padded_and_no_failure_has_no_region():
    with pytest.warns(tm.AccuracyWarning, match="No failure"):
        centres, scales = torch.tensor([0.0, 5.0, 0.0]), torch.tensor([1.0, 1.0, 1e-4])
        estimate = tm.failure_probability(lambda x: 9 - x**2, Normal(centres, scales), runs=100)
    points = estimate.design_points[..., 0].abs().cpu()
    np.testing.assert_allclose(points, [[3, 3], [3, np.nan], [np.nan, np.nan]], atol=1e-3)
    assert estimate.beta.tolist() == pytest.approx([stats.norm.isf(2 * stats.norm.sf(3)), -2, math.inf], abs=0.03)


def test_a_limit_that_jumps_takes_thousands_of_runs():
    limit, law, truth = limits.switch()
    estimate = tm.failure_probability(limit, law)
    assert truth == pytest.approx(2.6908e-7, rel=1e-4)
    assert abs(float(estimate) - truth) <= 3 * estimate.error <= 0.1 * truth
    assert estimate.report.runs < 10_000


def test_a_limit_in_numpy_under_inference_mode():
    with torch.inference_mode():
        estimate = tm.failure_probability(lambda z: 6 - z.cpu().numpy().sum(-1), limits.standard(4), runs=100)
    assert float(estimate) == pytest.approx(stats.norm.sf(3), rel=0.02)
    with pytest.raises(TypeError, match="True and False"):
        tm.failure_probability(lambda z: z.cpu().numpy() > 3, limits.standard(4))


def test_the_gradient_follows_a_change_that_the_formula_lacks():
    bend = torch.zeros((), dtype=torch.float64, requires_grad=True)
    estimate = tm.failure_probability(lambda z: 3 - z[:, 0] + bend * z[:, 1] ** 2, limits.standard(2))
    assert torch.autograd.grad(estimate.beta, bend)[0].item() == pytest.approx(1, rel=0.05)
