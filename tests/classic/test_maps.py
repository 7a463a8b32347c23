"""The published scheme on laws, maps and ODEs."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchmeso as tm
from reference import frame, maps

QUICK = tm.Classic(auxiliary=512)


def t(values):
    return torch.tensor(values, dtype=torch.float64)


def normal(dim):
    return dist.Normal(torch.zeros(dim, dtype=torch.float64), 1.0).to_event(1)


def test_example_one():
    result = tm.pushforward(maps.example_one, maps.standard_normal(2), method=tm.Classic())
    assert result.report == tm.Report(runs=356, kernels=89, error=None)
    assert maps.area_keeping_l1(maps.example_one, result) <= 0.05


def test_example_two_shows_both_ridges():
    result = tm.pushforward(maps.example_two, maps.standard_normal(2), method=tm.Classic())
    assert maps.wedge_l1(result, 2**20) <= 0.27
    cut = result.condition({0: 1.0}).marginal(0)
    lower, middle, upper = (cut.cdf(x + 0.2) - cut.cdf(x - 0.2) for x in (-0.9, 0.0, 0.9))
    assert min(lower, upper) > 1.5 * middle


def test_example_four():
    model = frame.build()
    times = frame.TIMES
    roof = tm.propagate(
        model.system(solver="rk4"),
        model.rest,
        times,
        params=frame.inputs(),
        output=model.roof,
        dt=0.01,
        method=tm.Classic(),
    )
    sampled = frame.sobol_reference(runs=512)
    assert frame.history_error(roof.mean, sampled.mean(0)) <= 0.03
    assert frame.history_error(roof.stddev, sampled.std(0)) <= 0.03


@pytest.mark.parametrize("kind", ["glp", "gp", "halton", "haber", "hammersley", "faure", "sobol", "random"])
def test_the_means_are_the_points_images_and_the_weights_equal(kind):
    result = tm.approximate([stats.uniform(2, 3), stats.expon()], kernels=13, method=tm.Classic(kind, auxiliary=512))
    u = tm.points.cube(13, 2, kind, device="cpu")
    torch.testing.assert_close(result.loc, torch.stack([2 + 3 * u[:, 0], -torch.log1p(-u[:, 1])], -1))
    torch.testing.assert_close(result.weights, torch.full_like(u[:, 0], 1 / 13))


def test_box_muller_points():
    result = tm.approximate(normal(3), kernels=13, method=tm.Classic(transform="box-muller", auxiliary=512))
    torch.testing.assert_close(result.loc, tm.points.normal(13, 3, transform="box-muller"))


def test_kmeans_represents_dependent_samples_with_equal_weights():
    x = maps.banana(torch.randn(4000, 2, dtype=torch.float64))
    result = tm.approximate(tm.laws.Samples(x), kernels=40, method=tm.Classic("kmeans", auxiliary=2048))
    torch.testing.assert_close(result.weights, torch.full_like(result.weights, 1 / 40))
    torch.testing.assert_close(result.mean, x.mean(0), atol=0.03, rtol=0)
    torch.testing.assert_close(result.variance, x.var(0), atol=0, rtol=0.15)


def test_the_shapes_are_what_they_say_and_a_full_covariance_fits_best():
    fits = {
        shape: tm.approximate(normal(2), kernels=34, method=tm.Classic(shape=shape, auxiliary=2048))
        for shape in ("homogeneous", "inscribed", "adaptive")
    }
    shared, own = fits["homogeneous"].covariance_matrix, fits["inscribed"].covariance_matrix
    torch.testing.assert_close(shared, shared[0, 0, 0] * torch.eye(2).double().expand(34, 2, 2))
    gaps = torch.cdist(fits["inscribed"].loc, fits["inscribed"].loc).sort(-1).values[:, 1]
    torch.testing.assert_close(own, (gaps / 2)[:, None, None] ** 2 * torch.eye(2))
    x = torch.randn(5000, 2, dtype=torch.float64)
    assert max(fits, key=lambda shape: fits[shape].log_prob(x).mean()) == "adaptive"


@pytest.mark.parametrize("rule", ["cubature3", "cubature5", "unscented", "gauss-hermite", "sobol", "random"])
def test_one_kernel_is_the_macro_scale_limit(rule):
    matrix, law = t([[1.0, 2.0], [0.0, 3.0], [4.0, 1.0]]), dist.MultivariateNormal(t([1, 2]), t([[2, 1], [1, 3]]))
    result = tm.pushforward(lambda x: x @ matrix.T, law, kernels=1, method=tm.Classic(rule=rule))
    torch.testing.assert_close(result.mean, matrix @ law.mean)
    torch.testing.assert_close(result.covariance, matrix @ law.covariance_matrix @ matrix.T)


def test_one_kernel_has_the_moments_of_any_law():
    law = dist.Dirichlet(t([2.0, 3.0, 5.0]))
    result = tm.approximate(law, kernels=1, method=tm.Classic())
    torch.testing.assert_close((result.mean, result.variance), (law.mean, law.variance), atol=0, rtol=2e-3)


def test_kernels_without_width_are_the_micro_scale_limit():
    z = tm.points.normal(144, 2)
    asked = tm.pushforward(maps.banana, normal(2), runs=144, method=tm.Classic(shape="point"))
    given = tm.pushforward(maps.banana, tm.GaussianMixture(z, torch.zeros(144, 2, 2).double()), method=tm.Classic())
    for result in (asked, given):
        torch.testing.assert_close(result.loc, maps.banana(z))
        assert result.report.runs == 144 and not result.covariance_matrix.any()


def test_a_mixture_is_carried_kernel_by_kernel_even_when_it_is_flat():
    line = t([[1.0, 2.0], [2.0, 4.0]])
    law = tm.GaussianMixture(t([[0.0, 0.0], [5.0, 10.0]]), torch.stack([line, 2 * line]), weights=t([0.2, 0.8]))
    result = tm.pushforward(lambda x: x.sum(-1), law, kernels=2, method=tm.Classic())
    torch.testing.assert_close((result.weights, result.loc, result.scale**2), (law.weights, t([0, 15]), t([9, 18])))


def test_a_coarse_mixture_is_refined_to_the_default_count():
    law = tm.ScalarMixture(t([-1.0, 3.0]), t([1.0, 2.0]), weights=t([0.25, 0.75]))
    result, x = tm.pushforward(lambda x: x[:, 0] ** 3, law, method=tm.Classic()), t([-1.0, 0.5, 4.0])
    assert result.report.kernels == 89
    torch.testing.assert_close(result.cdf(x**3), law.cdf(x), atol=0.01, rtol=0)


def test_no_kernel_straddles_the_gap_between_modes():
    law = tm.ScalarMixture(t([-20.0, 20.0]), t([1.0, 1.0]))
    result = tm.pushforward(lambda x: x[:, 0], law, kernels=20, method=QUICK)
    assert result.cdf(10.0) - result.cdf(-10.0) < 1e-6


def test_a_linear_ode_carries_one_gaussian_to_the_closed_form():
    matrix, start = t([[0.0, 1.0], [-4.0, -0.3]]), dist.MultivariateNormal(t([1, 0]), t([[0.2, 0.1], [0.1, 0.3]]))
    end = tm.propagate(lambda _, x: x @ matrix.T, start, t([0, 3]), kernels=1, method=tm.Classic())[-1]
    flow = torch.matrix_exp(3 * matrix)
    torch.testing.assert_close(end.mean, flow @ start.mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(end.covariance, flow @ start.covariance_matrix @ flow.T, atol=1e-5, rtol=0)


def test_runs_set_the_count_and_are_never_exceeded():
    assert tm.pushforward(maps.banana, normal(2), runs=50, method=QUICK).report == tm.Report(48, 12)
    with pytest.raises(ValueError, match=r"runs=50 is too few.*at least 52"):
        tm.pushforward(maps.banana, normal(2), runs=50, kernels=13, method=QUICK)


VERBS = {
    "approximate": lambda law, method: tm.approximate(law, kernels=8, method=method),
    "pushforward": lambda law, method: tm.pushforward(maps.banana, law, kernels=8, method=method),
}
LAWS = {
    "gaussian": lambda a: [dist.Normal(a, a), dist.Normal(t(0.0), 1.0)],
    "gamma": lambda a: [dist.Gamma(a, 1.0), dist.Normal(t(0.0), a)],
    "mixture": lambda a: [tm.ScalarMixture(torch.stack([a, -a], -1), t([1.0, 1.0])), dist.Normal(t(0.0), 1.0)],
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("verb", VERBS)
def test_a_batch_gives_what_its_elements_give(verb, law):
    batch, alone = (VERBS[verb](LAWS[law](a), QUICK) for a in (t([[2.0, 3.0]]), t(3.0)))
    assert batch.batch_shape == (1, 2)
    torch.testing.assert_close(batch.covariance_matrix[0, 1], alone.covariance_matrix)


@pytest.mark.parametrize(
    ("verb", "law", "points"),
    [("pushforward", law, "glp") for law in LAWS] + [("approximate", "gamma", kind) for kind in ("glp", "kmeans")],
)
def test_gradients_match_finite_differences(verb, law, points):
    def value(a):
        return VERBS[verb](LAWS[law](a), tm.Classic(points, auxiliary=256)).log_prob(t([1.5, 0.7]))

    a = t(2.0).requires_grad_()
    difference = (value(t(2 + 1e-6)) - value(t(2 - 1e-6))) / 2e-6
    torch.testing.assert_close(torch.autograd.grad(value(a), a)[0], difference, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("method", [tm.Classic(shape=shape, auxiliary=512) for shape in ("inscribed", "adaptive")])
def test_the_fit_follows_a_change_of_units(method):
    plain, scaled = (
        tm.approximate(dist.Gamma(t([2.0, 5.0]), rate).to_event(1), kernels=8, method=method)
        for rate in (t([1.0, 1.0]), t([1e5, 1e-8]))
    )
    torch.testing.assert_close(scaled.scale_tril * t([[1e5], [1e-8]]), plain.scale_tril)


def test_what_inference_mode_caches_can_be_trained_through():
    method, scale = tm.Classic(auxiliary=99), t(2.0).requires_grad_()
    with torch.inference_mode():
        variance = tm.approximate(dist.Normal(t(0.0), 1.0), kernels=5, method=method).variance.item()
    tm.approximate(dist.Normal(t(0.0), scale), kernels=5, method=method).variance.backward()
    assert scale.grad.item() == pytest.approx(4 * variance)


def test_failed_runs_are_reported_with_their_probability():
    with pytest.raises(tm.ModelError, match=r"about 1[5-7](\.\d)?% of the probability"):
        tm.pushforward(lambda x: x.sqrt(), dist.Normal(t(1.0), 1.0), method=tm.Classic())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.Classic("latin"), "points must be one of"),
        (lambda: tm.Classic(shape="round"), "shape must be one of"),
        (lambda: tm.Classic(rule="simpson"), "rule must be one of"),
        (lambda: tm.Classic(transform="polar"), "transform must be one of"),
        (lambda: tm.Classic(rebuild_every=-math.pi), "rebuild_every must be positive"),
        (lambda: tm.approximate(normal(2), method=tm.Classic(auxiliary=100)), "auxiliary=100 is too few.*267"),
        (lambda: tm.approximate(normal(2), kernels=10**5, method=tm.Classic()), "over the limit"),
        (lambda: tm.pushforward(maps.banana, normal(50), method=tm.Classic(rule="gauss-hermite")), "over the limit"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
