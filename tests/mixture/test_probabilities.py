import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.autograd import gradcheck

import torchmeso as tm

F64 = {"dtype": torch.float64}
INF = math.inf


def two_modes(dtype=torch.float64):
    return tm.ScalarMixture(torch.tensor([-1.0, 3.0], dtype=dtype), [1, 2], weights=[0.25, 0.75])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_far_tails(dtype):
    mixture = two_modes(dtype)
    assert [mixture.cdf(-19).item(), mixture.sf(25).item()] == pytest.approx([1.43299468e-28] * 2, rel=1e-7, abs=0)
    assert mixture.icdf(1.43299468e-28).item() == pytest.approx(-19)
    assert mixture.cdf([-INF, INF]).tolist() == mixture.sf([INF, -INF]).tolist() == [0, 1]
    assert mixture.icdf([0, 1]).tolist() == [-INF, INF]


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e8])
@pytest.mark.parametrize("size", [1, 5, 2000])
def test_icdf_inverts_cdf_for_kernels_of_every_width(unit, size):
    loc, scale, logits = torch.randn(3, 20, size, **F64)
    mixture = tm.ScalarMixture(10 * unit * loc, unit * (2 * scale).exp(), logits=5 * logits)
    p = torch.tensor([1e-250, 1e-30, 1e-4, 0.2, 0.5, 0.75, 1 - 2**-40], **F64)[:, None].expand(-1, 20)
    x = mixture.icdf(p)
    torch.testing.assert_close(mixture.cdf(x), p, rtol=1e-8, atol=0)
    torch.testing.assert_close(mixture.sf(x), 1 - p, rtol=1e-8, atol=0)


def test_atoms():
    loc = torch.tensor([-1.0, 3.0, 0.0], requires_grad=True, **F64)
    mixture = tm.ScalarMixture(loc, [0, 0, 1])
    assert (mixture.cdf(3).item(), mixture.sf(3).item()) == pytest.approx(
        (1 - stats.norm.sf(3) / 3, stats.norm.sf(3) / 3)
    )
    assert mixture.icdf([0.01, 0.2, 0.7]).tolist() == [pytest.approx(stats.norm.ppf(0.03)), -1, 3]
    assert torch.autograd.grad(mixture.icdf(0.7), loc)[0].tolist() == [0, 1, 0]
    assert tm.ScalarMixture([2.0, 0.0], 0, weights=[1, 0]).icdf([0, 0.3, 1]).tolist() == [2, 2, 2]
    assert tm.ScalarMixture([0.0, 1.0], 0).icdf([0.25, 0.75]).tolist() == [0, 1]


@pytest.mark.parametrize("member", ["cdf", "sf", "icdf"])
@pytest.mark.parametrize("size", [3, 4000])
def test_gradients_of_tails_and_quantiles(member, size):
    def answer(loc, log_scale, logits, value):
        return getattr(tm.ScalarMixture(loc, log_scale.exp(), logits=logits), member)(value)

    inputs = [*torch.randn(3, 2, size, **F64), torch.linspace(0.01, 0.99, 6, **F64)[:, None]]
    assert gradcheck(answer, [part.requires_grad_() for part in inputs], fast_mode=True)


def equicorrelated_box(rho, lower, upper):
    """Given their common factor, the coordinates are independent."""
    t = np.linspace(-15, 15, 30_001)[:, None]
    low, high = ((np.array(side) - rho**0.5 * t) / (1 - rho) ** 0.5 for side in (lower, upper))
    return (special.ndtr(-low) - special.ndtr(-high)).prod(1) @ stats.norm.pdf(t[:, 0]) * 1e-3


@pytest.mark.parametrize(
    ("rho", "lower", "upper", "rtol"),
    [
        (0.6, [-1, -INF], [2, INF], 1e-12),
        (0.6, [-INF] * 2, [0] * 2, 1e-10),
        (0.6, [8] * 2, [INF] * 2, 1e-10),
        (0.9999, [-1, 0.2], [0.7, 2], 1e-6),
        (0.6, [-1, 0, 0.2], [0.7, 1, 2], 1e-10),
        (0.3, [6] * 3, [INF] * 3, 1e-10),
        (0.9999, [-1, 0, 0.2], [0.7, 1, 2], 1e-4),
        (0.5, [-1] * 6, [INF, 1, 1, 2, 2, 3], 2e-4),
    ],
)
def test_boxes_against_quadrature(rho, lower, upper, rtol):
    units = np.logspace(-5, 8, len(lower))
    covariance = (rho + (1 - rho) * np.eye(len(lower))) * units * units[:, None]
    found = tm.GaussianMixture(units[None], covariance).probability(units * np.add(lower, 1), units * np.add(upper, 1))
    assert found.item() == pytest.approx(equicorrelated_box(rho, lower, upper), rel=rtol, abs=0)


def test_orthants_of_a_batch_and_singular_kernels():
    rho = torch.tensor([0.6, -0.9, 1.0, 0.0], **F64)
    covariance = rho[:, None, None, None] * (1 - torch.eye(2)) + torch.eye(2)
    found = tm.GaussianMixture(torch.zeros(1, 2, **F64), covariance).probability([None, None], 0)
    torch.testing.assert_close(found, 0.25 + rho.asin() / (2 * math.pi))
    assert found[0].item() == pytest.approx(0.3524163823, abs=1e-10)
    fixed = tm.GaussianMixture([[0.0, 1.0]], [[1.0, 0.0], [0.0, 0.0]])
    assert fixed.probability([[0, 0], [0, 1], [0, 0]], [[INF, 1], [INF, 2], [0, 2]]).tolist() == [0.5, 0, 0]


def test_boxes_of_many_kernels_against_sampling():
    mixing = 0.3 * torch.randn(300, 3, 3, **F64)
    mixture = tm.GaussianMixture(2 * torch.randn(300, 3, **F64), mixing @ mixing.mT, logits=torch.randn(300))
    lower, upper = torch.tensor([[-1, -2, -INF], [0, -1, 0]]), torch.tensor([2, 1, 3])
    x = mixture.sample((200_000, 1))
    share = ((x > lower) & (x <= upper)).all(-1).double().mean(0)
    torch.testing.assert_close(mixture.probability(lower, upper), share, rtol=0, atol=4e-3)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_gradients_of_boxes(dim):
    def answer(loc, mixing, logits, upper):
        return tm.GaussianMixture(loc, mixing @ mixing.mT, logits=logits).probability([-1] + [None] * (dim - 1), upper)

    inputs = [torch.rand(2, dim), torch.randn(2, dim, dim + 2), torch.randn(2), torch.rand(dim)]
    assert gradcheck(answer, [part.double().requires_grad_() for part in inputs], fast_mode=True)
