import math

import pytest
import torch
from torch import distributions as dist

import torchmeso as tm


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def standard(dim, shift=0.0):
    return tm.GaussianMixture(tensor([[shift] * dim]), torch.eye(dim, dtype=torch.float64)[None])


def two_kernels():
    return tm.ScalarMixture(tensor([-1.0, 3.0]), tensor([1.0, 2.0]), weights=tensor([0.25, 0.75]))


def on_a_grid(dim, log_likelihood):
    """The log-evidence, mean and variance under a standard normal prior, by brute force."""
    axis = torch.linspace(-12, 12, 100_001, dtype=torch.float64) if dim == 1 else torch.linspace(-6, 6, 601).double()
    x = torch.cartesian_prod(*[axis] * dim).reshape(-1, dim)
    joint = log_likelihood(x).reshape(len(x), -1).sum(-1) - 0.5 * (x.square() + math.log(2 * math.pi)).sum(-1)
    weight = joint.softmax(0)
    mean = weight @ x
    return joint.logsumexp(0) + dim * math.log((axis[-1] - axis[0]) / (len(axis) - 1)), mean, weight @ (x - mean) ** 2


def test_a_linear_observation_of_a_mixture_has_the_closed_form():
    posterior, log_evidence = tm.update(two_kernels(), lambda x: x, 1.0, 1.0)
    assert isinstance(posterior, tm.ScalarMixture) and posterior.report.kernels == 2
    assert posterior.mean.item() == pytest.approx(1.085903, abs=1e-6)
    assert log_evidence.item() == pytest.approx(-2.157280, abs=1e-6)


def test_nodes_are_placed_after_the_noise_is_added():
    walk = tm.Map(lambda t, x: x, tensor([[3.0]]))
    widened = tm.propagate(walk, standard(1), tensor([0.0, 1.0]))[-1]
    filtered = tm.StateSpaceModel(walk, standard(1), tensor([1.0]), lambda t, x: x, 4.0, t0=0).filter(tensor([[2.0]]))
    for posterior in (tm.update(widened, lambda x: x, tensor([2.0]), tensor([[4.0]]))[0], filtered[0]):
        assert (posterior.mean.item(), posterior.variance.item()) == pytest.approx((1.0, 2.0), abs=1e-9)


def test_sixty_deviations_out_gives_the_right_weights():
    prior = tm.ScalarMixture(tensor([0.0, 0.02]), tensor([1.0, 1.0]))
    y = tensor(60 * math.sqrt(2))
    posterior, log_evidence = tm.update(prior, lambda x: x, y, 1.0)
    joint = dist.Normal(prior.loc, math.sqrt(2)).log_prob(y) + math.log(0.5)
    torch.testing.assert_close(posterior.weights, joint.softmax(0))
    torch.testing.assert_close(log_evidence, joint.logsumexp(0))


MEANS = {
    "two modes": (1, lambda x: x * x + 0.3 * x, 2.0, 0.09),
    "sharp": (1, lambda x: x * x, 2.0, 1e-4),
    "far out": (1, lambda x: x * x, 100.0, 0.09),
    "no root": (1, lambda x: x * x, -1.0, 0.09),
    "odd": (1, lambda x: x**3, 2.0, 0.01),
    "ring": (2, lambda x: x.norm(dim=-1), 2.0, 0.01),
    "cross term": (2, lambda x: x.prod(-1), 1.0, 0.04),
}
LIKELIHOODS = {
    "count": (1, lambda x: dist.Poisson(x.exp()), 3.0),
    "large count": (1, lambda x: dist.Poisson(x.exp()), 1000.0),
    "spike and slab": (1, lambda x: dist.StudentT(3.0, x, 0.03), 4.0),
    "two modes": (1, lambda x: dist.Normal(x * x, 0.05), 2.0),
    "volatility": (1, lambda x: dist.Normal(0.0, (x / 2).exp()), 3.0),
    "moving support": (1, lambda x: dist.Uniform(x - 0.3, x + 0.3, validate_args=False), 1.0),
    "choice": (2, lambda x: dist.Categorical(logits=3 * x), 1.0),
    "two counts": (2, lambda x: dist.Independent(dist.Poisson((x + 3).exp()), 1), [40.0, 5.0]),
}


def assert_close_to_grid(posterior, log_evidence, expected):
    assert log_evidence.item() == pytest.approx(expected[0].item(), abs=0.005)
    assert ((posterior.mean - expected[1]).abs() < 0.03 * expected[2].sqrt()).all()
    torch.testing.assert_close(posterior.variance, expected[2], rtol=0.03, atol=0)


@pytest.mark.parametrize("name", MEANS)
def test_a_nonlinear_mean_matches_a_grid(name):
    dim, observe, y, noise = MEANS[name]
    expected = on_a_grid(dim, lambda x: dist.Normal(observe(x), noise**0.5).log_prob(tensor(y)))
    assert_close_to_grid(*tm.update(standard(dim), observe, y, noise), expected)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood_matches_a_grid(name):
    dim, observe, y = LIKELIHOODS[name]
    assert_close_to_grid(
        *tm.update(standard(dim), observe, y), on_a_grid(dim, lambda x: observe(x).log_prob(tensor(y)))
    )


def test_a_smaller_tol_gives_a_smaller_error():
    dim, observe, y, noise = MEANS["two modes"]
    exact = on_a_grid(dim, lambda x: dist.Normal(observe(x), noise**0.5).log_prob(tensor(y)))[0]
    assert tm.update(standard(1), observe, y, noise, tol=1e-4)[1].item() == pytest.approx(exact.item(), abs=1e-4)


def test_an_exact_linear_observation_conditions():
    prior = dist.MultivariateNormal(tensor([0.0, 0.0]), tensor([[1.0, 0.6], [0.6, 1.0]]))
    posterior, log_evidence = tm.update(prior, lambda x: x[:, :1], tensor([0.5]), tensor([[0.0]]))
    torch.testing.assert_close(posterior.mean, tensor([0.5, 0.3]))
    torch.testing.assert_close(posterior.covariance, tensor([[0.0, 0.0], [0.0, 0.64]]), atol=1e-10, rtol=0)
    assert log_evidence.item() == pytest.approx(-0.125 - 0.5 * math.log(2 * math.pi))


def test_an_exact_nonlinear_observation_finds_both_roots():
    posterior, log_evidence = tm.update(standard(1), lambda x: x * x, 2.0, 0.0)
    assert log_evidence.item() == pytest.approx(dist.Chi2(1.0).log_prob(torch.tensor(2.0)).item(), abs=0.005)
    assert posterior.marginal(0).cdf(tensor([-1.42, -1.41, 1.41, 1.42])).tolist() == pytest.approx(
        [0, 0.5, 0.5, 1], abs=0.005
    )


@pytest.mark.parametrize(
    ("observe", "noise"),
    [
        (lambda x: x, tensor([[1.0, 0.5], [0.5, 2.0]])),
        (lambda x: dist.MultivariateNormal(x, tensor([[1.0, 0.5], [0.5, 2.0]])), None),
        (lambda x: dist.Normal(x, tensor([1.0, 2.0]).sqrt()), None),
    ],
)
def test_batches_with_missing_components(observe, noise):
    y = tensor([[math.nan, 3.0], [2.0, math.nan], [math.nan, math.nan]])
    posterior, log_evidence = tm.update(standard(2), observe, y, noise)
    torch.testing.assert_close(posterior.mean, tensor([[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]]))
    marginal = dist.Normal(0.0, tensor([3.0, 2.0]).sqrt()).log_prob(tensor([3.0, 2.0]))
    torch.testing.assert_close(log_evidence, torch.cat([marginal, tensor([0.0])]))


@pytest.mark.parametrize("as_distribution", [False, True])
def test_gradients_match_finite_differences(as_distribution):
    def results(theta):
        prior = tm.ScalarMixture(theta[:1], theta[1:2])
        if as_distribution:
            posterior, log_evidence = tm.update(prior, lambda x: dist.StudentT(4.0, theta[2] * x, theta[3]), 1.5)
        else:
            posterior, log_evidence = tm.update(prior, lambda x: x * x + theta[2] * x, 1.5, theta[3])
        return torch.stack([log_evidence, posterior.mean])

    assert torch.autograd.gradcheck(results, tensor([0.2, 0.9, 0.7, 0.3]).requires_grad_(), atol=1e-4)


def test_a_singular_prior_in_float32_and_other_units():
    prior = tm.GaussianMixture(torch.tensor([[0.0, 3e8]]), torch.tensor([[[1e-10, 0.0], [0.0, 0.0]]]))
    posterior, log_evidence = tm.update(prior, lambda x: (1e5 * x[:, 0]) ** 2 * x[:, 1] / 3e8, 2.0, 0.09, kernels=8)
    plain, expected = tm.update(standard(1), lambda x: x * x, 2.0, 0.09)
    assert log_evidence.dtype == posterior.mean.dtype == torch.float32 and len(posterior.weights) <= 8
    assert log_evidence.item() == pytest.approx(expected.item(), abs=2e-3)
    assert posterior.stddev[0].item() == pytest.approx(1e-5 * plain.stddev.item(), rel=2e-3)


def test_many_dimensions():
    posterior, log_evidence = tm.update(standard(30), lambda x: x.sum(-1) / 30**0.5, 1.0, 1.0)
    assert posterior.mean.sum().item() == pytest.approx(0.5 * 30**0.5)
    assert log_evidence.item() == pytest.approx(-0.25 - 0.5 * math.log(4 * math.pi))


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((lambda x: x, [1.0, 2.0], tensor([[1.0, 2.0], [2.0, 1.0]])), ValueError, "noise_covariance is not a cov"),
        ((lambda x: x, [1.0, 2.0], tensor([1.0, 2.0])), ValueError, "noise_covariance must"),
        ((lambda x: x, [1.0, 2.0]), ValueError, "noise_covariance is needed"),
        ((lambda x: dist.Normal(x, 1.0), [1.0, 2.0], 1.0), ValueError, "leave noise_covariance out"),
        ((lambda x: x, [1.0, 2.0, 3.0], 1.0), ValueError, "y must have shape"),
        ((lambda x: x, [1.0, math.inf], 1.0), ValueError, "y holds infinite"),
        ((lambda x: x[0], [1.0, 2.0], 1.0), ValueError, "observe must give one row"),
        ((lambda x: x.sqrt(), [1.0, 2.0], 1.0), tm.ModelError, "observe gave NaN"),
        ((lambda x: dist.Poisson(x.exp()), [1.5, 2.0]), ValueError, "outside the support"),
        ((lambda x: 0 * x, [1.0, 2.0], 0.0), ValueError, "y has no density"),
        ((None, [1.0, 2.0], 1.0), TypeError, "observe must be a function"),
    ],
)
def test_bad_input_is_named(arguments, error, text):
    with pytest.raises(error, match=text):
        tm.update(standard(2), *arguments)


def test_a_batch_goes_together_and_gives_what_its_elements_give():
    calls = []

    def observe(x):
        calls.append(len(x))
        return x.square()

    prior, y = torch.distributions.Normal(0.0, 1.0), torch.linspace(-0.1, 3, 200)[:, None]
    y[7] = math.nan
    posterior, evidence = tm.update(prior, observe, y, 0.04)
    assert len(calls) < len(y)
    for i in (0, 7, 60, 199):
        alone, own = tm.update(prior, observe, y[i], 0.04)
        torch.testing.assert_close(evidence[i], own)
        torch.testing.assert_close(posterior.variance[i], alone.variance)
