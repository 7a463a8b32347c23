import pytest
import torch

import torchmeso as tm

F64 = {"dtype": torch.float64}


def lattice(function, side, bent, wide=0):
    """Narrow kernels along the first `bent` inputs of a standard normal, carried by the function's Jacobian."""
    line = torch.linspace(-6, 6, side, **F64)
    z, width = torch.cartesian_prod(*[line] * bent).reshape(-1, bent), 12 / (side - 1) / 1.4
    logits, z = -0.5 * z.square().sum(-1) / (1 - width**2), torch.nn.functional.pad(z, (0, wide))
    slopes = torch.autograd.functional.jacobian(lambda z: function(*z.T).sum(1), z).movedim(0, 1)
    root = slopes * torch.tensor([width] * bent + [1] * wide, **F64)
    return tm.GaussianMixture(function(*z.T).T, root @ root.mT, logits=logits)


def banana(a, b):
    return torch.stack([a, b + a**2 / 2])


def arc(angle, thickness):
    return (1 + 1e-3 * thickness) * torch.stack([(0.5 * angle).cos(), (0.5 * angle).sin()])


def l1(source, other):
    x = source.sample((1500,))
    return float(2 * (1 - (other.log_prob(x) - source.log_prob(x)).exp()).clamp_min(0).mean())


def assert_same_moments(source, other):
    scale = source.stddev.masked_fill(source.stddev == 0, 1.0)
    assert ((other.mean - source.mean) / scale).abs().max() < 1e-9
    assert ((other.covariance - source.covariance) / scale[..., None] / scale[..., None, :]).abs().max() < 1e-9


@pytest.mark.parametrize(
    ("make", "count", "error"),
    [
        (lambda: lattice(banana, 120, 2), 200, 0.015),
        (lambda: lattice(banana, 30, 2), 600, 1e-3),
        (lambda: lattice(arc, 3000, 1, wide=1), 300, 0.02),
        (lambda: lattice(lambda z: (0.5 * z).exp()[None], 3000, 1), 80, 0.005),
        (
            lambda: lattice(lambda a, b, *rest: torch.cat([banana(a, b), a * 0.1 + torch.stack(rest)]), 400, 1, 11),
            60,
            0.02,
        ),
    ],
    ids=["banana", "mild", "thin arc", "skewed", "twelve dimensions"],
)
def test_the_density_and_its_tail_are_kept(make, count, error):
    source = make()
    reduced = source.reduce(count)
    assert len(reduced.weights) <= count
    assert_same_moments(source, reduced)
    assert l1(source, reduced) < error
    axis = min(1, source.event_shape[0] - 1)
    assert 0.8e-6 < reduced.marginal(axis).sf(source.marginal(axis).icdf(1 - 1e-6)) < 1.3e-6


def test_kernels_that_differ_only_in_width():
    source = tm.ScalarMixture(torch.zeros(500, **F64), torch.randn(500, **F64).exp())
    assert l1(source, source.reduce(12)) < 0.015


def test_narrow_modes_far_apart_stay_apart():
    source = tm.ScalarMixture(torch.tensor([[-1e7], [1e7]]).double().add(torch.randn(200)).flatten(), 0.7)
    assert l1(source, source.reduce(30)) < 0.01


def test_units_and_batches_change_nothing():
    loc, units = torch.randn(3, 500, 2, **F64) ** 3, torch.tensor([1e-5, 1e8], **F64)
    batch = tm.GaussianMixture(loc * units, 0.01 * units.square().diag()).reduce(20)
    for i in range(3):
        alone = tm.GaussianMixture(loc[i], 0.01 * torch.eye(2, **F64)).reduce(20)
        torch.testing.assert_close(batch.loc[i] / units, alone.loc)


@pytest.mark.parametrize("seed", range(12))
def test_any_mixture_keeps_its_moments_and_valid_covariances(seed):
    torch.manual_seed(seed)
    dim, rank, size = 1 + seed % 4, seed % 3, 60
    mixing = torch.randn(2, size, dim, rank, **F64) * torch.randn(2, size, 1, 1).mul(3).exp() / 100
    weights = torch.randn(2, size, **F64).mul(3 * (seed % 5)).exp() * (torch.rand(2, size) > 0.3)
    source = tm.GaussianMixture(torch.randn(2, size, dim, **F64).round(), mixing @ mixing.mT, weights=weights)
    for count in (1, 7, 50):
        reduced = source.reduce(count)
        assert_same_moments(source, tm.GaussianMixture(reduced.loc, reduced.covariance_matrix, weights=reduced.weights))


@pytest.mark.parametrize("seed", range(6))
def test_a_mixture_in_a_tilted_plane(seed):
    """Across the plane the whole covariance has only rounding, which whitening magnifies."""
    torch.manual_seed(seed)
    for rank, dim in [(2, 4), (3, 6)]:
        basis, mixing = torch.randn(dim, rank, **F64), 0.1 * torch.randn(200, rank, rank, **F64)
        root = basis @ mixing
        source = tm.GaussianMixture(torch.randn(200, rank, **F64).square() @ basis.T, root @ root.mT)
        assert_same_moments(source, source.reduce(12))


def test_gradients_pass_through():
    inputs = [part.requires_grad_() for part in (torch.randn(600, **F64), torch.full((), 0.05, **F64))]
    source = tm.ScalarMixture(*inputs)
    found, expected = (
        torch.autograd.grad(each.expect(torch.cos), inputs, retain_graph=True) for each in (source.reduce(30), source)
    )
    for one, other in zip(found, expected, strict=True):
        assert (one - other).norm() < 0.02 * other.norm()
