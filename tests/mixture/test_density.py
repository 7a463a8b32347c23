import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.autograd import gradcheck, gradgradcheck

import torchmeso as tm

F64 = {"dtype": torch.float64}


def random_kernels(*shape, dim):
    mixing = torch.randn(*shape, dim, dim + 2, **F64)
    return 3 * torch.randn(*shape, dim, **F64), mixing @ mixing.mT / dim, torch.randn(*shape, **F64)


def torch_mixture(loc, covariance, logits):
    d = torch.distributions
    return d.MixtureSameFamily(d.Categorical(logits=logits), d.MultivariateNormal(loc, covariance))


@pytest.mark.parametrize(("points", "size", "dim"), [(3, 2, 1), (5, 4, 3), (4000, 150, 2), (1500, 40, 6), (900, 3, 30)])
def test_log_prob_matches_scipy(points, size, dim):
    loc, covariance, logits = random_kernels(size, dim=dim)
    x = torch.randn(points, dim, **F64) * torch.logspace(0, 3, points, **F64)[:, None]
    terms = [stats.multivariate_normal(m, c).logpdf(x.cpu()) for m, c in zip(loc.cpu(), covariance.cpu(), strict=True)]
    expected = special.logsumexp(np.stack(terms, -1) + logits.log_softmax(0).cpu().numpy(), -1)
    found = tm.GaussianMixture(loc, covariance, logits=logits).log_prob(x)
    np.testing.assert_allclose(found.cpu(), expected, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("shape", [(), (3,), (2, 1), (5, 1, 3), (700, 2, 3)])
def test_values_broadcast_against_the_batch(shape):
    loc, covariance, logits = random_kernels(2, 3, 20, dim=2)
    x = 30 * torch.randn(*shape, 2, **F64)
    expected = torch_mixture(loc, covariance, logits).log_prob(x)
    torch.testing.assert_close(tm.GaussianMixture(loc, covariance, logits=logits).log_prob(x), expected)


def test_three_shifted_copies():
    shift = torch.tensor([0.0, 10.0, 20.0], **F64)
    mixture = tm.ScalarMixture(torch.tensor([-1, 3]) + shift[:, None], [1, 2], weights=[0.25, 0.75], validate_args=True)
    assert mixture.log_prob(shift).tolist() == pytest.approx([-2.2158407729] * 3, abs=1e-10)


@pytest.mark.parametrize("narrow", [slice(None), slice(0, 3)])
def test_narrow_and_distant_kernels_do_not_cancel(narrow):
    loc, covariance, logits = random_kernels(60, dim=3)
    covariance[narrow] *= 1e-14
    units = torch.tensor([1e-5, 1.0, 1e8], **F64)
    parts = (loc + 1e3) * units, covariance * units * units[:, None], logits
    x = tm.GaussianMixture(*parts[:2]).sample((3000,))
    found = tm.GaussianMixture(*parts[:2], logits=logits).log_prob(x)
    torch.testing.assert_close(found, torch_mixture(*parts).log_prob(x), rtol=0, atol=1e-8)


@pytest.mark.parametrize("points", [1, 50_000])
@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_a_zero_weight_is_exactly_zero_and_leaves_gradients_finite(points, scale):
    parts = [torch.tensor(values, requires_grad=True, **F64) for values in ([0, 20], [scale, 1], [0, 1])]
    found = tm.ScalarMixture(*parts[:2], weights=parts[2]).log_prob(torch.zeros(points, **F64)).mean()
    assert found.item() == pytest.approx(-200.918939)
    loc, scale, weights = torch.autograd.grad(found, parts)
    assert (loc.tolist(), scale.tolist()) == (pytest.approx([0, -20]), pytest.approx([0, 399]))
    assert weights.isfinite().all()


@pytest.mark.parametrize(("points", "narrow"), [(3, 1.0), (9000, 1.0), (9000, 1e-4)])
def test_first_and_second_derivatives(points, narrow):
    loc, covariance, logits = random_kernels(30, dim=2)
    width, x = torch.ones(30, 1, 1, **F64), torch.randn(points, 2, **F64)
    width[0] = narrow

    def score(loc, root, logits, shift):
        return tm.GaussianMixture(loc, scale_tril=width * root.tril(), logits=logits).log_prob(x + shift).mean()

    inputs = [part.requires_grad_() for part in (loc, torch.linalg.cholesky(covariance), logits, torch.ones(2, **F64))]
    assert gradcheck(score, inputs, fast_mode=True)
    assert gradgradcheck(score, inputs, fast_mode=True)


def test_infinite_missing_and_no_values():
    mixture = tm.ScalarMixture([0.0, 1.0], 1.0)
    assert mixture.log_prob([math.inf, -math.inf, 1e200]).tolist() == [-math.inf] * 3
    assert mixture.log_prob(torch.zeros(0)).shape == mixture.cdf([]).shape == mixture.icdf([]).shape == (0,)
    assert mixture.sample((0,)).shape == (0,)
    with pytest.raises(ValueError, match="value must be real"):
        mixture.log_prob(math.nan)
    assert tm.ScalarMixture([0.0], 1.0, validate_args=False).log_prob(math.nan).isnan()


def test_a_thin_kernel_survives_float32():
    covariance = torch.tensor([[1, 1 - 1e-10], [1 - 1e-10, 1]], **F64)
    mixture = tm.GaussianMixture(torch.zeros(1, 2, **F64), covariance).to(torch.float32)
    found = mixture.log_prob(torch.zeros(2))
    assert found.dtype == mixture.loc.dtype == mixture.sample().dtype == torch.float32
    assert found.item() == pytest.approx(-math.log(2 * math.pi) - 0.5 * math.log(2e-10))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("slope", [2.0, 0.1, -1e7 / 3, 0.0])
def test_singular_kernels_have_everything_but_a_density(dtype, slope):
    line = torch.tensor([1.0, slope], dtype=dtype)
    mixture = tm.GaussianMixture(torch.zeros(1, 2, dtype=dtype), line.outer(line))
    torch.testing.assert_close(mixture.covariance, line.outer(line))
    draws = mixture.sample((50,))
    torch.testing.assert_close(draws[:, 1], slope * draws[:, 0])
    assert mixture.marginal(1).stddev.item() == pytest.approx(abs(slope))
    assert mixture.marginal(0).log_prob(0.0).item() == pytest.approx(-0.9189385)
    with pytest.raises(ValueError, match=r"no density.*marginal"):
        mixture.log_prob(draws)


LOC, EYE = [[0.0, 0.0], [1.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tm.GaussianMixture(LOC), "exactly one"),
        (lambda: tm.GaussianMixture([0.0, 0.0], EYE), r"loc must have shape \(\*batch, K, d\)"),
        (lambda: tm.GaussianMixture(LOC, [1.0, 1.0]), "covariance_matrix must have shape"),
        (lambda: tm.GaussianMixture(LOC, [[1.0, 2.0], [2.0, 1.0]]), "covariance_matrix is not a covariance"),
        (lambda: tm.GaussianMixture(LOC, scale_tril=[[1.0, 2.0], [0.0, 1.0]]), "scale_tril must be lower"),
        (lambda: tm.GaussianMixture(LOC, EYE, weights=[1, 1, 1]), r"weights has \(3,\)"),
        (lambda: tm.GaussianMixture(LOC, EYE, weights=[2, -1]), "weights must be"),
        (lambda: tm.GaussianMixture(LOC, EYE, weights=[0, 0]), "weights must be"),
        (lambda: tm.GaussianMixture(LOC, EYE, logits=[0, math.nan]), "logits must"),
        (lambda: tm.GaussianMixture(LOC, EYE, weights=[1, 1], logits=[0, 0]), "not both"),
        (lambda: tm.GaussianMixture(LOC, EYE).log_prob([0.0, 0.0, 0.0]), "value must have shape"),
        (lambda: tm.GaussianMixture(LOC, EYE).marginal(2), "index must name"),
        (lambda: tm.GaussianMixture(LOC, EYE).condition({0: 1.0, 1: 1.0}), "leave at least one"),
        (lambda: tm.GaussianMixture(LOC, EYE).probability(1.0, 0.0), "lower must not be above"),
        (lambda: tm.GaussianMixture(LOC, EYE).pool(), "dim must be an axis"),
        (lambda: tm.GaussianMixture(LOC, EYE).reduce(0), "kernels must be at least 1"),
        (lambda: tm.ScalarMixture(0.0, 1.0), "axis of kernels"),
        (lambda: tm.ScalarMixture([math.inf], 1.0), "loc must be finite"),
        (lambda: tm.ScalarMixture([0.0], -1.0), "scale"),
        (lambda: tm.ScalarMixture(LOC, 1.0).cdf([0.0, 1.0, 2.0]), "does not broadcast"),
        (lambda: tm.ScalarMixture([0.0], 1.0).icdf(95), "probabilities"),
        (lambda: tm.ScalarMixture([0.0], 1.0).expect(torch.log), "f gave NaN"),
        (lambda: tm.ScalarMixture([0.0], 1.0).expect(torch.sum), "a row for each"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_every_member_follows_its_inputs_not_the_default_device():
    loc, covariance, logits = (part.cpu() for part in random_kernels(400, dim=4))
    logits.requires_grad_()
    with torch.device("meta"):
        mixture = tm.GaussianMixture(loc, 0.01 * covariance, logits=logits)
        x, line = mixture.rsample((500,)), mixture.reduce(8).condition({0: 0.5}).marginal(0)
        few = mixture.reduce(2)
        answers = [x, mixture.log_prob(x), mixture.expect(torch.sin), line.icdf(0.2), line.sf(1), line.to().stddev]
        answers += [few.marginal(slice(count)).probability(0, 1) for count in (2, 3, 4)]
        sum(answer.sum() for answer in answers).backward()
    assert logits.grad.isfinite().all()
