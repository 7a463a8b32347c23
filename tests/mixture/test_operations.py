import math

import pytest
import torch
from scipy import stats

import torchmeso as tm

F64 = {"dtype": torch.float64}


def random_mixture(*shape, dim):
    mixing = torch.randn(*shape, dim, dim + 2, **F64)
    return tm.GaussianMixture(torch.randn(*shape, dim, **F64), mixing @ mixing.mT / dim, logits=torch.randn(shape))


def test_moments_and_draws_agree():
    mixture = random_mixture(2, 5, dim=3)
    reference = torch.distributions.MixtureSameFamily(mixture.mixture_distribution, mixture.component_distribution)
    torch.testing.assert_close(mixture.mean, reference.mean)
    torch.testing.assert_close(mixture.stddev, reference.stddev)
    x = mixture.expand((4, 2)).sample((20_000,)).flatten(0, 1)
    for i in range(2):
        torch.testing.assert_close(x[:, i].T.cov(), mixture.covariance[i], rtol=0, atol=0.08)
    levels = mixture.marginal(1).cdf(x[..., 1])
    assert stats.kstest(levels.flatten().cpu(), "uniform").pvalue > 1e-3


def test_a_fixed_coordinate_has_exactly_no_variance():
    loc = torch.stack([torch.randn(7, **F64), torch.full((7,), 0.1, **F64)], -1).requires_grad_()
    mixture = tm.GaussianMixture(loc, [[1, 0], [0, 0]], logits=torch.randn(7))
    for each in (mixture, mixture.reduce(3)):
        assert (each.mean[1].item(), each.stddev[1].item(), each.covariance[1, 1].item()) == (0.1, 0, 0)
    assert torch.autograd.grad(mixture.stddev.sum(), loc)[0].isfinite().all()


def test_joint_is_marginal_times_conditional():
    mixture, x = random_mixture(2, 6, dim=4), torch.randn(5, 1, 4, **F64)
    x[0] *= 60
    conditional = mixture.condition({3: x[..., 3], -3: x[..., 1]})
    assert (conditional.batch_shape, conditional.event_shape) == ((5, 2), (2,))
    product = conditional.log_prob(x[..., [0, 2]]) + mixture.marginal([3, 1]).log_prob(x[..., [3, 1]])
    torch.testing.assert_close(product, mixture.log_prob(x))


def test_conditioning_a_singular_mixture():
    mixture = tm.GaussianMixture([[0.0, 0.0, 0.0]], [[1, 2, 0], [2, 4, 0], [0, 0, 1]])
    assert mixture.condition({1: 3.0}).mean.tolist() == pytest.approx([1.5, 0])
    assert mixture.condition({1: 3.0}).stddev.tolist() == pytest.approx([0, 1], abs=1e-7)
    with pytest.raises(ValueError, match="no joint density"):
        mixture.condition({0: 1.0, 1: 2.0})


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_pool_averages_the_densities(dim):
    mixture, x = random_mixture(1, 3, 4, dim=2).expand((2, 3)), torch.randn(2, **F64)
    torch.testing.assert_close(mixture.pool(dim).log_prob(x).exp(), mixture.log_prob(x).exp().mean(dim))


@pytest.mark.parametrize(("dim", "rtol"), [(1, 1e-12), (2, 1e-12), (4, 1e-8), (12, 1e-3), (40, 1e-2)])
def test_expect_gives_the_moment_generating_function(dim, rtol):
    mixture, s = random_mixture(2, 3, dim=dim), torch.full((dim,), 0.3 / math.sqrt(dim), **F64)
    expected = (mixture.weights * (mixture.loc @ s + 0.5 * mixture.covariance_matrix @ s @ s).exp()).sum(-1)
    torch.testing.assert_close(mixture.expect(lambda x: (x @ s).exp()), expected, rtol=rtol, atol=0)
    torch.testing.assert_close(mixture.expect(lambda x: x), mixture.mean)


def test_expect_sees_cross_terms_and_no_weightless_kernel():
    normal = tm.GaussianMixture(torch.zeros(1, 20), torch.eye(20))
    assert normal.expect(lambda x: (x[:, 0] * x[:, 1]) ** 2).item() == pytest.approx(1)
    assert tm.ScalarMixture([-1.0, 4.0], 0, weights=[0, 1]).expect(torch.sqrt).item() == pytest.approx(2)


def test_gradients_of_scalar_draws():
    loc, logits = torch.tensor([-1.0, 3.0], requires_grad=True), torch.tensor([0.25, 0.75]).log().requires_grad_()
    tm.ScalarMixture(loc, [1, 2], logits=logits).rsample((100_000,)).mean().backward()
    assert loc.grad.tolist() == pytest.approx([0.25, 0.75], abs=0.01)
    assert logits.grad.tolist() == pytest.approx([-0.75, 0.75], abs=0.01)


@pytest.mark.parametrize("embedding", [torch.eye(3), torch.tensor([[1, 0, 0], [2, 0, 0], [0, 1, 1], [1, 0, 3.0]])])
def test_gradients_of_draws_are_unbiased_for_every_parameter(embedding):
    """Against the closed form of E cos(s·x + 1), also for a mixture that lies in a plane."""
    embedding = embedding.to(torch.zeros((), **F64))
    inputs = [0.7 * torch.randn(2, 3, 3, **F64), 0.4 * torch.randn(2, 3, 3, 8, **F64), torch.randn(2, 3, **F64)]
    loc, mixing, logits = (part.requires_grad_() for part in inputs)
    loc, mixing, s = loc @ embedding.T, embedding @ mixing, torch.linspace(0.5, -0.4, len(embedding), **F64)
    exact = (logits.softmax(-1) * (loc @ s + 1).cos() * (-0.5 * (s @ mixing).square().sum(-1)).exp()).sum()
    draws = tm.GaussianMixture(loc, mixing @ mixing.mT, logits=logits).rsample((100_000,))
    sampled = torch.autograd.grad((draws @ s + 1).cos().mean(0).sum(), inputs, retain_graph=True)
    for found, expected in zip(sampled, torch.autograd.grad(exact, inputs), strict=True):
        assert (found - expected).abs().max() < 0.04 * expected.abs().max()


def test_a_mixture_follows_an_optimiser_s_steps():
    loc, root = torch.zeros(1, 2, requires_grad=True), torch.eye(2).requires_grad_()
    mixture, x = tm.GaussianMixture(loc, scale_tril=root), torch.tensor([3.0, 1.0])
    optimiser = torch.optim.SGD([loc, root], lr=0.01, maximize=True)
    for _ in range(3):
        mixture.log_prob(x).backward()
        optimiser.step()
    assert mixture.log_prob(x) == tm.GaussianMixture(loc, scale_tril=root).log_prob(x)


def test_atoms_have_no_gradient_for_their_weights():
    draws = tm.ScalarMixture([0.0, 1.0], 0, logits=torch.zeros(2, requires_grad=True)).rsample((20,))
    assert set(draws.tolist()) == {0, 1}
    with pytest.raises(ValueError, match="no gradient for the weights"):
        draws.sum().backward()
