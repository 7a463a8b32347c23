import pytest
import torch

from torchmeso._gaussian.factor import gram
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.remesh.cover import cover
from torchmeso._methods.remesh.windows import ALL_PAIRS, Grid, footprints, remesh_skewed
from torchmeso._mixture import from_kernels


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def remeshed(kernels, grid, most=10**6, skew=None):
    chosen = cover(kernels.log_weight, footprints(kernels, grid), 1e-12, most)
    if chosen.order is not None:
        kernels, skew = kernels.take(chosen.order), None if skew is None else skew[chosen.order]
    return remesh_skewed(kernels, skew, grid, footprints(kernels, grid), chosen.cells, chosen.blocks)[0]


@pytest.mark.parametrize("most", [1, 7, 10**6])
@pytest.mark.parametrize(("count", "dim", "rank"), [(1, 1, 1), (20, 3, 1), (900, 2, 2), (300, 5, 3)])
def test_any_set_of_windows_keeps_weight_mean_and_covariance(count, dim, rank, most):
    kernels = Kernels(randn(count), 100 + 3 * randn(count, dim), gram(0.2 * randn(count, dim, dim)))
    result = remeshed(kernels, Grid(randn(rank, dim), 100 + randn(dim), 1 / 1.5), most)
    assert result.size <= most
    torch.testing.assert_close(result.log_weight.logsumexp(0), kernels.log_weight.logsumexp(0))
    torch.testing.assert_close(result.moments(), kernels.moments())
    assert (torch.linalg.eigvalsh(result.covariance) > 0).all()


def test_a_gaussian_keeps_its_density_six_deviations_out():
    eye = torch.eye(2, dtype=torch.float64)
    kernels = Kernels(0 * randn(1), 0 * randn(1, 2), eye[None])
    x = torch.linspace(0, 6, 50, dtype=torch.float64)[:, None] * eye.new_tensor([0.6, 0.8])
    result = remeshed(kernels, Grid(2 * eye, 0 * randn(2), 1 / 1.3))
    assert (from_kernels(result).log_prob(x) - from_kernels(kernels).log_prob(x)).abs().max() < 2e-3


def test_the_pieces_take_over_a_skew():
    eye = torch.eye(2, dtype=torch.float64)
    direction = eye.new_tensor([0.6, -0.8])
    skew = 0.05 * torch.einsum("a,b,c->abc", direction, direction, direction)
    result = remeshed(
        Kernels(0 * randn(1), 0 * randn(1, 2), eye[None]), Grid(eye, 0 * randn(2), 1 / 1.4), skew=skew[None]
    )
    third = from_kernels(result).expect(lambda x: torch.einsum("na,nb,nc->nabc", x, x, x))
    torch.testing.assert_close(third, skew, atol=1e-5, rtol=0)


def test_gradients_match_finite_differences():
    cells = torch.arange(-6, 7, dtype=torch.float64)[:, None]

    def moments(log_weight, mean, root, projection, skew):
        kernels, grid = Kernels(log_weight, mean, gram(root)), Grid(projection, 0 * mean[0], 0.7)
        result, _ = remesh_skewed(kernels, skew, grid, footprints(kernels, grid), cells, ALL_PAIRS)
        return tuple(part[4:9] for part in result)

    inputs = [randn(3), randn(3, 2), randn(3, 2, 2), randn(1, 2), 0.1 * randn(3, 1, 1, 1)]
    assert torch.autograd.gradcheck(moments, [x.requires_grad_() for x in inputs])
