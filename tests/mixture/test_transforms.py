"""`log_prob` under torch.compile and torch.vmap."""

import math

import pytest
import torch
from torch import distributions as td

import torchmeso as tm


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", True)  # compiling switches it off for good
    yield lambda function: torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.compiler.reset()


def parts(*batch, dtype=torch.float64):
    root = torch.randn(*batch, 3, 2, 4, dtype=dtype)
    return torch.randn(*batch, 3, 2, dtype=dtype), root @ root.mT, torch.randn(*batch, 3, dtype=dtype)


def ours(loc, covariance, logits, x):
    return tm.GaussianMixture(loc, covariance, logits=logits).log_prob(x)


def torchs(loc, covariance, logits, x):
    return td.MixtureSameFamily(td.Categorical(logits=logits), td.MultivariateNormal(loc, covariance)).log_prob(x)


def test_a_mixture_made_within_a_compiled_function_with_its_gradients(compiled):
    inputs = [part.requires_grad_() for part in (*parts(4, dtype=torch.float32), torch.randn(5, 1, 2))]
    found, expected = compiled(ours)(*inputs), torchs(*inputs)
    torch.testing.assert_close(found, expected)
    slopes = (torch.autograd.grad(value.sum(), inputs) for value in (found, expected))
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("scalar", [False, True])
def test_the_compiled_method_at_any_number_of_points_and_at_bad_ones(compiled, scalar):
    mixture = tm.GaussianMixture(*parts()[:2], weights=[1, 0, 2], validate_args=True)
    mixture = mixture.marginal(0) if scalar else mixture
    log_prob = compiled(mixture.log_prob)
    for count in (4, 20_000) if scalar else (20_000,):
        x = mixture.sample((count,))
        x[0], x[1] = math.inf, 1e3
        expected = mixture.log_prob(x)
        x[2] = expected[2] = math.nan
        torch.testing.assert_close(log_prob(x), expected, equal_nan=True)


def test_a_singular_kernel_is_nan_where_nothing_can_raise(compiled):
    line = tm.GaussianMixture([[0.0, 0.0]], [[1.0, 2.0], [2.0, 4.0]])
    assert compiled(line.log_prob)(torch.ones(2)).isnan()


@pytest.mark.parametrize("scalar", [False, True])
def test_vmap_over_values_validates_them(scalar):
    mixture = tm.GaussianMixture(*parts()[:2], validate_args=True)
    mixture = mixture.marginal(0) if scalar else mixture
    x = mixture.sample((2, 20_000))
    x[0, 0] = math.inf
    torch.testing.assert_close(torch.vmap(mixture.log_prob)(x), mixture.log_prob(x))
    x[1, 1] = math.nan
    with pytest.raises(ValueError, match="holds NaN"):
        torch.vmap(mixture.log_prob)(x)


def test_vmap_over_mixtures_validates_them():
    inputs = loc, covariance, _, x = (*parts(4), torch.randn(4, 2, dtype=torch.float64))
    torch.testing.assert_close(torch.vmap(ours)(*inputs), torchs(*inputs))
    slopes = torch.vmap(torch.func.grad(ours))(*inputs)
    torch.testing.assert_close(slopes, torch.func.grad(lambda *args: torchs(*args).sum())(*inputs))
    rooted = torch.vmap(lambda loc, root, x: tm.GaussianMixture(loc, scale_tril=root, validate_args=True).log_prob(x))
    torch.testing.assert_close(rooted(loc, torch.linalg.cholesky(covariance), x), torchs(loc, covariance, 0 * _, x))
    with pytest.raises(ValueError, match="lower triangular"):
        rooted(loc, covariance, x)
