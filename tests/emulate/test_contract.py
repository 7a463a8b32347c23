"""What the default method promises whatever the model: caps, batches, singular results, units, gradients, errors."""

import math
import re

import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, MultivariateNormal, Normal, Uniform

import torchmeso as tm
from reference import maps, metrics
from torchmeso._emulate import Design, estimate
from torchmeso._methods.base import Budget
from torchmeso.laws._convert import as_law

pytestmark = pytest.mark.usefixtures("on_cpu")


def double(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


@pytest.mark.parametrize(("dim", "dtype"), [(2, torch.float64), (40, torch.float64), (3, torch.float32)])
def test_an_affine_model_is_one_exact_kernel_from_few_runs(dim, dtype):
    matrix, start = torch.randn(2, dim, dtype=dtype), Normal(torch.ones(dim, dtype=dtype), 0.5)
    result = tm.pushforward(lambda x: x @ matrix.T + 3, torch.distributions.Independent(start, 1), runs=5000, tol=0.01)
    assert (result.report.kernels, result.loc.dtype) == (1, dtype)
    assert result.report.runs <= max(32, 3 * dim)
    close = {"rtol": 0, "atol": 1e-10 if dtype == torch.float64 else 1e-4}
    torch.testing.assert_close(result.mean, matrix.sum(-1) + 3, **close)
    torch.testing.assert_close(result.covariance, 0.25 * matrix @ matrix.T, **close)


def test_an_affine_model_keeps_a_mixture_exact():
    law = tm.ScalarMixture(double([-1.0, 3.0]), double([1.0, 2.0]), weights=double([0.25, 0.75]))
    result = tm.pushforward(lambda x: 2 * x[:, 0] + 1, law)
    torch.testing.assert_close(result.loc, 2 * law.loc + 1)
    torch.testing.assert_close(result.scale, 2 * law.scale)


def test_a_mixture_bends_kernel_by_kernel():
    law = tm.GaussianMixture(double([[-4.0, 0.0], [3.0, 1.0]]), torch.eye(2, dtype=torch.float64).expand(2, 2, 2))
    result, x = tm.pushforward(maps.banana, law), law.sample((4000,))
    assert metrics.l1_from_draws(result.log_prob, maps.banana(x), law.log_prob(x)) < 0.01


def test_singular_output():
    result = tm.pushforward(lambda z: torch.cat([z, 2 * z], -1), maps.standard_normal(1))
    torch.testing.assert_close(result.covariance, double([[1.0, 2.0], [2.0, 4.0]]))
    draws = result.sample((5,))
    torch.testing.assert_close(draws[:, 1], 2 * draws[:, 0])
    assert result.marginal(1).cdf(2.0).item() == pytest.approx(stats.norm.cdf(1))


def test_a_curve_is_judged_by_its_marginals():
    def model(z):
        return torch.stack([z.sum(-1), (z.sum(-1) / 2).exp()], -1)

    result = tm.pushforward(model, maps.standard_normal(2))
    assert result.report.error < 0.01
    assert result.marginal(1).cdf(2.0).item() == pytest.approx(stats.lognorm(0.5**0.5).cdf(2), abs=2e-3)


def test_a_constant_output_stays_constant():
    result = tm.pushforward(lambda z: torch.stack([z[:, 0].exp(), 0 * z[:, 0] + 0.1], -1), maps.standard_normal(1))
    assert (result.loc[:, 1] == 0.1).all() and (result.covariance_matrix[:, 1] == 0).all()


@pytest.mark.parametrize("kernels", [None, 1])
@pytest.mark.parametrize(
    ("model", "dim", "mean", "variance"),
    [(lambda z: z.square().sum(-1), 4, 4.0, 8.0), (lambda z: z.prod(-1), 2, 0.0, 1.0)],
)
def test_no_rule_is_blind(model, dim, mean, variance, kernels):
    result = tm.pushforward(model, maps.standard_normal(dim), kernels=kernels)
    assert result.mean.item() == pytest.approx(mean, abs=1e-3)
    assert result.variance.item() == pytest.approx(variance, rel=1e-3)


def test_results_follow_a_change_of_units():
    unit = double([1e-5, 1e8])
    plain = tm.pushforward(maps.twist, maps.standard_normal(2), runs=150, kernels=600)
    law = MultivariateNormal(7 * unit, scale_tril=unit.diag())
    scaled = tm.pushforward(lambda x: unit * maps.twist(x / unit - 7), law, runs=150, kernels=600)
    x = maps.twist(maps.normal_draws(64, 2))
    torch.testing.assert_close(scaled.log_prob(unit * x) + unit.log().sum(), plain.log_prob(x), rtol=0, atol=1e-5)


def test_rounding_does_not_choose_the_axes_of_a_product():
    def model(z):
        return torch.stack([z[:, 0] * z[:, 1] + z[:, 2], z[:, 2].sin() + z[:, 0]], -1)

    law = maps.standard_normal(3)
    results = [tm.pushforward(lambda z, c=c: c * model(z), law, runs=200, tol=0.05) for c in (1, 1 + 1e-15, 1 + 1e-14)]
    assert len({result.report.kernels for result in results}) == 1


def test_float32_agrees_with_float64():
    result = tm.pushforward(maps.banana, MultivariateNormal(torch.zeros(2), torch.eye(2)), runs=100)
    assert maps.area_keeping_l1(maps.banana, result.to(torch.float64), 1024) < 1e-3


def test_each_element_of_a_batch_is_as_if_alone():
    scale, calls = double([[0.2, 0.5, 1e-3]]), []
    result = tm.pushforward(lambda x: calls.append(x.shape) or x[:, 0].exp(), Normal(0 * scale, scale))
    alone = tm.pushforward(lambda x: x[:, 0].exp(), Normal(double(0.0), double(0.5)))
    assert result.batch_shape == (1, 3) and calls[0] == (96, 1)
    torch.testing.assert_close(result.cdf(1.3)[0, 1], alone.cdf(1.3))
    torch.testing.assert_close(result.mean, (scale**2 / 2).exp(), rtol=1e-4, atol=0)


def test_one_set_of_trajectories_serves_every_time():
    t = torch.linspace(0, 2, 21, dtype=torch.float64)
    evolution = tm.propagate(lambda t, x, k: -k * x, double([1.0]), t, params=Normal(double(1.0), 0.3), runs=40)
    assert evolution.report.runs == 40
    torch.testing.assert_close(evolution.mean[:, 0], (-t + (0.3 * t) ** 2 / 2).exp(), rtol=1e-4, atol=0)
    assert evolution[7].marginal(0).cdf(0.5).item() == pytest.approx(stats.norm(1, 0.3).sf(math.log(2) / 0.7), abs=1e-4)


def test_a_missed_tol_warns_and_the_caps_hold():
    with pytest.warns(tm.AccuracyWarning):
        result = tm.pushforward(maps.twist, maps.standard_normal(2), tol=1e-3, runs=50, kernels=7)
    assert result.report.runs <= 50 and len(result.weights) <= 7 and not result.report.converged


def test_too_few_runs_names_a_number_that_works():
    with pytest.raises(ValueError, match="runs=5 is too few") as raised:
        tm.pushforward(lambda z: z.sum(-1), maps.standard_normal(10), runs=5)
    least = int(re.search(r"at least (\d+)", str(raised.value))[1])
    assert tm.pushforward(lambda z: z.sum(-1), maps.standard_normal(10), runs=least).variance == pytest.approx(10)
    assert tm.pushforward(lambda z: z.square().sum(-1), maps.standard_normal(10), runs=least).report.error > 0.2


@pytest.mark.parametrize("runs", [None, 500])
def test_failed_runs_are_refused_with_their_share(runs):
    with pytest.raises(tm.ModelError, match=r"about 1[4-7][.\d]*% .* input \[-"):
        tm.pushforward(lambda x: x.sqrt(), Normal(double(1.0), 1.0), runs=runs)


def test_the_model_is_not_called_far_out():
    seen = []
    tm.pushforward(lambda z: seen.append(z) or z.sum(-1), maps.standard_normal(2), runs=5000)
    assert 4 < seen[0].norm(dim=-1).max() < 5


def test_estimate_repeats_what_the_rounds_gave():
    law, budget = as_law(maps.standard_normal(2), "law"), Budget(tol=0.05)
    design, asked = Design(law, budget), []
    while len(z := design.ask()):
        design.tell(maps.twist(z)[:, None])
        asked.append(z)
    z = torch.cat(asked)
    again = estimate(law, z, maps.twist(z)[:, None], budget)
    assert len(asked) > 1 and again.report == design.outcome().report
    assert torch.equal(again.kernels.mean, design.outcome().kernels.mean)


@pytest.mark.parametrize("law", [stats.gamma(3), stats.uniform(2, 1), stats.t(5)])
def test_approximate_meets_its_tol(law):
    result, x = tm.approximate(law, tol=0.003), double(law.ppf((0.5 + torch.arange(4000).numpy()) / 4000))
    assert metrics.l1_from_draws(result.log_prob, x, double(law.logpdf(x.numpy()))) < 0.003


def _gradient_cases():
    def normal(p, dim):
        return MultivariateNormal(p[0].expand(dim), scale_tril=p[1] * torch.eye(dim, dtype=torch.float64))

    def mixture(p):
        return tm.ScalarMixture(torch.stack([p[0], p[0] + 2]), p[1].expand(2), logits=torch.stack([p[1], -p[1]]))

    return {
        "lattice": lambda p: (lambda x: (p[2] * x[:, 0]).sin() + x[:, 1], normal(p, 2)),
        "cloud": lambda p: (lambda x: p[2] * x.square().sum(-1), normal(p, 5)),
        "kink": lambda p: (lambda x: (x[:, 0] - p[2]).abs() + x[:, 1], normal(p, 2)),
        "ridge": lambda p: (lambda x: p[2] * (x.sum(-1) / 5) ** 2 + x[:, 0], normal(p, 24)),
        "own variables": lambda p: (lambda x: p[2] * x[:, 0] * x[:, 1], [Gamma(5 * p[1], 2.0), Uniform(p[0], 2.0)]),
        "mixture": lambda p: (lambda x: p[2] * x[:, 0] ** 2, mixture(p)),
        "affine just here": lambda p: (lambda x: x[:, 0] + (p[2] - 0.9) * x[:, 1] ** 2, normal(p, 2)),
    }


@pytest.mark.parametrize("case", _gradient_cases())
def test_gradients_match_finite_differences(case):
    def moments(p):
        result = tm.pushforward(*_gradient_cases()[case](p), runs=200, kernels=300)
        return result.mean + result.stddev

    p, direction = double([0.3, 0.7, 0.9], requires_grad=True), double([1.0, -0.6, 0.8])
    slope = torch.autograd.grad(moments(p), p)[0] @ direction
    ahead, behind = (moments(p.detach() + step * direction) for step in (0.02, -0.02))
    assert slope.item() == pytest.approx((ahead - behind).item() / 0.04, rel=0.01, abs=2e-3)


def test_gradient_of_a_probability():
    shift = double(0.2, requires_grad=True)
    tm.pushforward(lambda x: x[:, 0].exp(), Normal(shift, 1.0), runs=64).cdf(2.0).backward()
    assert shift.grad.item() == pytest.approx(-stats.norm.pdf(math.log(2) - 0.2), rel=1e-3)


def test_approximate_has_gradients():
    shape = double(3.0, requires_grad=True)
    tm.approximate(Gamma(shape, double(2.0))).mean.backward()
    assert shape.grad.item() == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (lambda z: z[:, 0] + 4 * (z[:, 1] > 0), 2),
        (lambda z: torch.cat([z, z[:, :2] * z[:, 2:4]], -1).tanh(), 5),
        (lambda z: (1e4 * z).sin(), 2),
    ],
)
def test_every_tensor_is_made_on_the_inputs_device(model, dim):
    law = maps.standard_normal(dim)
    with torch.device("meta"):
        result = tm.pushforward(model, law, runs=150, kernels=40)
    assert result.loc.device.type == "cpu" and result.loc.isfinite().all()
