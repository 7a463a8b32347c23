import math
import re

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Independent, LogNormal, Normal

import torchmeso as tm
from reference import limits
from reference.limits import standard, tail


class Counted:
    def __init__(self, limit):
        self.limit, self.inputs = limit, []

    def __call__(self, x):
        self.inputs.append(x)
        return self.limit(x)

    @property
    def rows(self):
        return sum(len(next(iter(x.values())) if isinstance(x, dict) else x) for x in self.inputs)


def assert_honest(estimate, truth, rtol):
    miss = np.abs(estimate.value.detach().cpu().numpy() - truth)
    assert np.all(miss <= rtol * np.asarray(truth))
    assert np.all(miss <= 3 * estimate.error.cpu().numpy())


def number(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


def test_the_reference_integrals():
    assert limits.four_branch().probability == pytest.approx(4.45733e-3, rel=1e-5)
    assert limits.four_branch(5.5, 11).probability == pytest.approx(5.8875e-8, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "arguments", "runs", "rtol"),
    [
        (limits.four_branch, (), 1024, 0.02),
        (limits.four_branch, (5.5, 11), 2048, 0.1),
        (limits.four_branch, (5.5, 11, True), 200, 0.02),
        (limits.plane, (100, 4.5), 300, 0.02),
        (limits.plane, (1, -2.0), 100, 0.002),
        (limits.parabola, (12, 4.0, -0.2), 400, 0.05),
        (limits.series, (30, [3.5, 3.7, 3.6]), 1000, 0.1),
        (limits.island, (), 300, 0.02),
        (limits.cliff, (), 800, 0.1),
        (limits.verdict, (2, 3.0), 600, 0.1),
        (limits.resistance_and_load, (), 150, 0.02),
    ],
)
def test_known_probabilities_within_the_runs(problem, arguments, runs, rtol):
    limit, law, truth = problem(*arguments)
    counted = Counted(limit)
    estimate = tm.failure_probability(counted, law, runs=runs)
    assert_honest(estimate, truth, rtol)
    assert counted.rows == estimate.report.runs <= runs
    assert estimate.report.converged
    assert estimate.value.shape == estimate.error.shape == ()


def test_a_steep_mode_that_shows_only_in_far_runs_is_found():
    """It is the least of the three margins only where it nearly fails. It holds a third of the probability."""
    axes = torch.linalg.qr(torch.randn(30, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1)))[0]
    beta, steepness = number([3.5, 3.7, 3.6]), number([1.0, 2.0, 4.0])
    estimate = tm.failure_probability(lambda z: (steepness * (beta - z @ axes)).amin(-1), standard(30), runs=1000)
    assert_honest(estimate, -math.expm1(stats.norm.logcdf([3.5, 3.7, 3.6]).sum()), 0.1)


def test_without_a_cap_the_tolerance_sets_the_runs():
    limit, law, truth = limits.wave()
    loose, tight = (tm.failure_probability(limit, law, rtol=rtol) for rtol in (0.3, 0.015))
    assert_honest(loose, truth, 0.3)
    assert_honest(tight, truth, 0.015)
    assert loose.report.runs < tight.report.runs < 3000


def test_runs_go_near_the_limit():
    limit, law, _ = limits.four_branch()
    counted = Counted(limit)
    tm.failure_probability(counted, law, runs=300)
    assert limit(torch.cat(counted.inputs)).abs().median() < 0.5


def test_more_inputs_than_runs_for_a_surrogate():
    limit, law, truth = limits.plane(1100, 3.5)
    counted = Counted(limit)
    estimate = tm.failure_probability(counted, law, rtol=0.6, runs=8000)
    assert_honest(estimate, truth, 0.6)
    assert counted.rows == estimate.report.runs <= 8000


@pytest.mark.filterwarnings("ignore::torchmeso.AccuracyWarning")
@pytest.mark.parametrize(("dim", "runs"), [(1, 17), (2, 18), (2, 41), (7, 23), (40, 56), (40, 131)])
def test_the_least_runs_that_the_error_names_will_do(dim, runs):
    limit, law, truth = limits.parabola(dim, 2.5, 0.05) if dim > 1 else limits.plane(1, 2.5)
    with pytest.raises(ValueError, match="the least that would do") as refusal:
        tm.failure_probability(limit, law, runs=3)
    assert int(re.findall(r"\d+", str(refusal.value))[-1]) <= runs
    counted = Counted(limit)
    estimate = tm.failure_probability(counted, law, runs=runs)
    assert counted.rows <= runs
    assert abs(float(estimate) - truth) <= 3 * estimate.error


def test_too_few_runs_for_the_tolerance_warn():
    limit, law, truth = limits.largest(10, 3.5)
    with pytest.warns(tm.AccuracyWarning, match="over rtol=0.02.*Raise `runs`"):
        estimate = tm.failure_probability(limit, law, rtol=0.02, runs=300)
    assert not estimate.report.converged
    assert abs(float(estimate) - truth) <= 3 * estimate.error


@pytest.mark.parametrize("limit", [lambda z: 1 + z[:, 0] ** 2, lambda z: torch.ones_like(z[:, 0])])
def test_a_limit_that_never_fails(limit):
    with pytest.warns(tm.AccuracyWarning, match="No failure was found"):
        estimate = tm.failure_probability(limit, standard(2), runs=1000)
    assert estimate.value == 0 < estimate.error < 0.05


def test_certain_failure_and_fixed_inputs():
    assert float(tm.failure_probability(lambda z: torch.zeros_like(z[:, 0]), standard(2))) == pytest.approx(1)
    fixed = tm.failure_probability(lambda x: x[:, 0], torch.tensor([[-1.0], [0.0], [1.0]]))
    assert (fixed.value.tolist(), fixed.error.tolist(), fixed.report.runs) == ([1, 1, 0], [0, 0, 0], 3)


def test_batch_and_float32():
    means = torch.tensor([[0.0], [1.0], [-2.5]])
    counted = Counted(lambda x: 3 - x)
    estimate = tm.failure_probability(counted, Normal(means, 1.0), runs=80)
    assert_honest(estimate, tail(3 - means.cpu().numpy()), 0.02)
    assert {estimate.value.dtype, estimate.error.dtype, *(x.dtype for x in counted.inputs)} == {torch.float32}


def test_columns_in_any_units():
    law = Independent(Normal(number([1e-5, 1e8]), number([1e-6, 1e7])), 1)
    estimate = tm.failure_probability(lambda x: x - number([0.6e-5, 0.58e8]), law, runs=150)
    assert_honest(estimate, tail(4) + tail(4.2), 0.02)


def test_bounded_dependent_and_multimodal_laws():
    counted = Counted(lambda x: x[:, 0] - 0.01)
    assert_honest(tm.failure_probability(counted, [Gamma(number(2.0), 1.0), 7.0]), stats.gamma.cdf(0.01, 2), 0.05)
    assert torch.cat(counted.inputs).min() > 0
    copula = tm.laws.Copula(2 * [LogNormal(number(0.0), 1.0)], number([[1, 0.5], [0.5, 1]]), kind="normal")
    assert_honest(tm.failure_probability(lambda x: 500 - x.prod(-1), copula), tail(math.log(500) / 3**0.5), 0.05)
    mixture = tm.ScalarMixture(number([0.0, 20.0]), number([1.0, 1.0]), weights=[1 - 1e-4, 1e-4])
    assert_honest(tm.failure_probability(lambda x: (20 - x) * (x + 4), mixture), 5e-5 + tail(4), 0.05)


def test_gradients_for_the_law_and_the_limit():
    mean, scale, level = (number(value, requires_grad=True) for value in (0.5, 2.0, 7.5))
    law = [Normal(mean, scale), Normal(number(0.0), 1.0)]
    estimate = tm.failure_probability(lambda x: level - x[:, 0] + 0.3 * x[:, 1] ** 2, law, runs=200)

    def exact(mean, scale, level):
        return limits.over_normal(lambda v: tail((level - mean + 0.3 * v**2) / scale))

    at, steps = np.array([0.5, 2.0, 7.5]), 1e-4 * np.eye(3)
    differences = [(exact(*at + step) - exact(*at - step)) / 2e-4 for step in steps]
    gradient = torch.stack(torch.autograd.grad(estimate.value, (mean, scale, level)))
    np.testing.assert_allclose(gradient.cpu(), differences, rtol=0.03)


def test_gradient_without_a_surrogate():
    level = number(2.0, requires_grad=True)
    estimate = tm.failure_probability(lambda z: level - z[:, 0], standard(1001), rtol=0.25)
    assert torch.autograd.grad(estimate.value, level)[0].item() == pytest.approx(-stats.norm.pdf(2), rel=0.3)


def test_runs_without_a_number_are_refused_with_their_share():
    with pytest.raises(tm.ModelError, match=r"about 1[56]\.?\d*% of the probability.*input \[-"):
        tm.failure_probability(lambda x: 2 - x.sqrt(), Normal(number(1.0), 1.0))
    with pytest.raises(tm.ModelError, match=r"about 0\.0[23]\d*% of the probability"):
        tm.failure_probability(lambda z: (3 - z[:, 0]).masked_fill(z[:, 0] > 3.5, math.nan), standard(2))
    with pytest.raises(tm.ModelError, match="100%"):
        tm.failure_probability(lambda z: z[:, 0] * math.inf, standard(2))


def test_runs_without_a_number_far_beyond_the_limit_do_not_matter():
    counted = Counted(lambda x: (x + 5.5).sqrt() - 2.5**0.5)
    estimate = tm.failure_probability(counted, Normal(number(0.0), 1.0))
    assert torch.cat(counted.inputs).min() < -5.5
    assert_honest(estimate, tail(3), 0.02)


def test_same_result_no_global_state_and_no_default_device():
    law = Independent(Normal(torch.zeros(4, device="cpu"), torch.ones(4, device="cpu")), 1)
    state = torch.get_rng_state()
    first = tm.failure_probability(lambda z: 5 - z.sum(-1), law, runs=60)
    with torch.device("meta"):
        second = tm.failure_probability(lambda z: 5 - z.sum(-1), law, runs=60)
    assert (first.value, first.error) == (second.value, second.error)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("error", "message", "limit", "options"),
    [
        (TypeError, r"order is \(limit, law\)", standard(2), {}),
        (TypeError, "True and False", lambda z: z[:, 0] > 3, {}),
        (ValueError, "limit must return the shape", lambda z: z.sum(), {}),
        (ValueError, "rtol", lambda z: z, {"rtol": 0}),
        (TypeError, "runs", lambda z: z, {"runs": 10.5}),
    ],
)
def test_bad_arguments(error, message, limit, options):
    with pytest.raises(error, match=message):
        tm.failure_probability(limit, standard(2), **options)
