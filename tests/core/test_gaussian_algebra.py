import pytest
import torch
from torch.distributions import MultivariateNormal

from torchmeso._checks import check_covariance
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.factor import factor, gram, quick_factor
from torchmeso._gaussian.kernels import Kernels, merge, stack


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("root_of", [factor, quick_factor])
@pytest.mark.parametrize("rank", [0, 1, 3, 6])
def test_factor_of_any_rank_in_any_units(root_of, rank):
    units = torch.logspace(-8, 8, 6, dtype=torch.float64)
    covariance = gram(units[:, None] * randn(200, 6, rank)).requires_grad_()
    root = root_of(covariance)
    assert ((gram(root) - covariance) / units / units[:, None]).abs().max() < 1e-10
    assert torch.autograd.grad(root.sum(), covariance)[0].isfinite().all()


def test_factor_keeps_a_line_a_line():
    assert factor(torch.tensor([[1.0, 2.0], [2.0, 4.0]], dtype=torch.float64))[1, 1] == 0


def test_indefinite_matrices_have_no_factor():
    matrix = torch.tensor([[1.0, 2.0], [2.0, 1.0]], dtype=torch.float64)
    assert quick_factor(matrix).isnan().any()
    assert quick_factor(torch.block_diag(matrix, matrix)).isnan().all()
    with pytest.raises(ValueError, match="semidefinite"):
        factor(matrix)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1.0, 2.0], [2.0, 1.0]], "semidefinite"),
        ([[0.0, 1e-9], [1e-9, 1.0]], "semidefinite"),
        ([[1.0, 0.0], [0.5, 1.0]], "symmetric"),
        ([[-1.0]], "negative"),
        ([1.0, 2.0], "shape"),
    ],
)
def test_what_is_no_covariance_is_named(matrix, cause):
    with pytest.raises(ValueError, match=f"noise.*{cause}"):
        check_covariance(torch.tensor(matrix), "noise")


def test_conditional_matches_the_schur_complement():
    root, h, noise, residual = randn(4, 4), randn(2, 4), gram(randn(2, 2)), randn(2)
    p = gram(root)
    s = h @ p @ h.T + noise
    result = conditional(root, h @ root, noise)
    torch.testing.assert_close(result.shift(residual), p @ h.T @ s.inverse() @ residual)
    torch.testing.assert_close(result.covariance, p - p @ h.T @ s.inverse() @ h @ p)
    torch.testing.assert_close(result.log_density(residual), MultivariateNormal(0 * residual, s).log_prob(residual))


def test_merging_and_padding_keep_the_moments():
    kernels = Kernels(randn(30), randn(30, 3), gram(randn(30, 3, 3)))
    mean, covariance = stack([merge(kernels, torch.arange(30) % 4, 4), kernels]).moments()
    torch.testing.assert_close(mean[0], mean[1])
    torch.testing.assert_close(covariance[0], covariance[1])


def test_a_batch_merges_as_its_elements_do_and_pads_empty_groups():
    kernels = Kernels(900 * randn(2, 30), randn(2, 30, 3), gram(randn(2, 30, 3, 3)))
    group = torch.stack([torch.arange(30) % 4, torch.arange(30) % 3])
    merged = merge(kernels, group, 4)
    torch.testing.assert_close(merged.take(1).take(slice(3)), merge(kernels.take(1), group[1], 3))
    assert merged.log_weight[1, 3] == -torch.inf
    assert merged.mean.isfinite().all() and merged.covariance.isfinite().all()
