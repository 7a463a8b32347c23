import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import qmc

import torchmeso as tm
from torchmeso.points._kmeans import balanced_labels

SEQUENCES = ["glp", "gp", "halton", "haber", "hammersley", "faure", "sobol"]
KINDS = [*SEQUENCES, "random"]


def t(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "dim"), [(1, 1), (2, 3), (6, 2), (100, 7), (30, 40)])
def test_any_size_lies_strictly_inside_the_cube_and_gives_finite_normals(kind, count, dim):
    u = tm.points.cube(count, dim, kind, dtype=torch.float32)
    assert u.shape == (count, dim) and ((u > 0) & (u < 1)).all()
    for transform in ("inverse-cdf", "box-muller"):
        z = tm.points.normal(count, dim, kind, transform=transform)
        assert z.shape == (count, dim) and z.abs().max() < 5


@pytest.mark.parametrize("kind", [kind for kind in SEQUENCES if kind != "haber"])  # Haber's converges like sampling
@pytest.mark.parametrize("dim", [2, 5])
def test_sequences_are_far_more_even_than_random_points(kind, dim):
    expected_of_random = (1.25**dim - (13 / 12) ** dim) / 1000  # the centred L2 discrepancy, squared
    assert qmc.discrepancy(tm.points.cube(1000, dim, kind).cpu()) < expected_of_random / 4


def test_known_first_points():
    torch.testing.assert_close(tm.points.cube(3, 2, "halton"), t([[1 / 2, 1 / 3], [1 / 4, 2 / 3], [3 / 4, 1 / 9]]))
    torch.testing.assert_close(tm.points.cube(3, 3, "faure")[2], t([1 / 9, 4 / 9, 7 / 9]))
    torch.testing.assert_close(tm.points.cube(2, 2, "haber")[1], t([3 * 2**0.5 % 1, 3 * 3**0.5 % 1]))


@pytest.mark.parametrize(("count", "previous"), [(89, 55), (233, 144), (987, 610)])
def test_the_search_finds_the_fibonacci_lattices(count, previous):
    assert tm.points.lattice_generator(count, 2) == (1, count - previous)


@pytest.mark.parametrize(("count", "dim"), [(350, 2), (6, 2), (12, 4), (1000, 12), (100_000, 3)])
def test_a_lattice_fills_every_axis_evenly_and_repeats_none(count, dim):
    u = tm.points.cube(count, dim)
    torch.testing.assert_close(
        u.sort(0).values, ((torch.arange(count).double() + 0.5) / count)[:, None].expand(-1, dim)
    )
    assert u.T.corrcoef().triu(1).abs().max() < 0.7


@pytest.mark.parametrize("transform", ["inverse-cdf", "box-muller"])
def test_normal_points_are_standard(transform):
    z = tm.points.normal(4001, 3, transform=transform)
    torch.testing.assert_close(z.T.cov(), torch.eye(3).double(), atol=0.01, rtol=0)
    assert stats.kstest(z.square().sum(-1).cpu(), stats.chi2(3).cdf).statistic < 0.01


@pytest.mark.parametrize("dim", [1, 3, 60])
def test_student_points_have_the_right_radius_far_out(dim):
    radius = np.sqrt(stats.chi2(dim).isf([0.999, 0.5, 1e-6, 1e-20]))
    x = tm.points.student_t(t(radius)[:, None] * torch.ones(dim).double() / dim**0.5, 4.0)
    beyond = stats.f(dim, 4).sf(x.square().sum(-1).cpu() / dim)
    np.testing.assert_allclose(beyond, [0.999, 0.5, 1e-6, 1e-20], rtol=1e-8)


def test_dirichlet_points_have_beta_marginals():
    x = tm.points.dirichlet(tm.points.normal(2003, 2), t([0.3, 2.0, 5.0]))
    torch.testing.assert_close(x.sum(-1), torch.ones(2003).double())
    for column, a in zip(x.T, (0.3, 2.0, 5.0), strict=True):
        assert stats.kstest(column.cpu(), stats.beta(a, 7.3 - a).cdf).statistic < 0.005


def test_kmeans_finds_the_optimal_quantiser_of_a_normal():
    centres = tm.points.kmeans(tm.points.normal(20_000, 1), 4).centres.flatten().sort().values
    torch.testing.assert_close(centres, t([-1.510, -0.4528, 0.4528, 1.510]), atol=0.03, rtol=0)


def test_kmeans_follows_units_offsets_and_weights():
    x, counts = torch.randn(300, 2).double(), torch.randint(0, 4, (300,))
    plain = tm.points.kmeans(x, 12, counts)
    moved = tm.points.kmeans(x * t([1e-5, 1e8]) + t([3.0, 0.0]), 12, counts)
    assert torch.equal(plain.labels, moved.labels)
    torch.testing.assert_close(plain.weights @ plain.centres, x.repeat_interleave(counts, 0).mean(0))


def test_kmeans_with_few_distinct_points():
    x = t([[2.0]] * 5 + [[7.0]] * 5)
    assert sorted(tm.points.kmeans(x, 2).centres.flatten().tolist()) == pytest.approx([2, 7])
    with pytest.raises(ValueError, match="only 2 distinct points"):
        tm.points.kmeans(x, 3)


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_balanced_clusters_have_equal_sizes(dim):
    labels = balanced_labels(tm.points.normal(4096, dim, "sobol", seed=1), tm.points.normal(40, dim, "sobol"))
    assert (labels.bincount() * 40 / 4096 - 1).abs().mean() < 0.05


def test_f_discrepancy_is_kolmogorov_smirnov_in_one_dimension():
    x = torch.randn(50, 1).double()
    gap = tm.points.f_discrepancy(x, lambda corner: torch.special.ndtr(corner[:, 0]))
    assert gap.item() == pytest.approx(stats.kstest(x[:, 0].cpu(), "norm").statistic)


def test_f_discrepancy_matches_a_search_over_boxes():
    u = (torch.rand(7, 3).double() * 5).ceil() / 5.5  # with ties
    sides = [[*(column + 1e-12).tolist(), *(column - 1e-12).tolist(), 1.0] for column in u.T]
    corners = t(list(itertools.product(*sides)))
    searched = ((u <= corners[:, None]).all(-1).double().mean(-1) - corners.prod(-1)).abs().max().item()
    assert tm.points.f_discrepancy(u).item() == pytest.approx(searched)
    assert 0.8 * searched < tm.points.f_discrepancy(u, corners=500) <= searched + 1e-9


def test_quantisation_error_of_an_even_grid():
    error = tm.points.quantisation_error(1e6 + tm.points.cube(10, 1), 1e6 + tm.points.cube(10_000, 1))
    assert error.item() == pytest.approx(1 / 40, rel=1e-3)


def test_gaussian_complexity_of_a_cubes_corners():
    corners = t(list(itertools.product([-1.0, 1.0], repeat=4)))  # the supremum is the sum of |xi|
    assert tm.points.gaussian_complexity(corners).item() == pytest.approx(math.sqrt(2 / math.pi), rel=1e-3)


def test_nothing_touches_the_global_random_state():
    x = torch.randn(100, 2)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    for kind in KINDS:
        assert torch.equal(tm.points.cube(9, 2, kind), tm.points.cube(9, 2, kind))
    assert torch.equal(tm.points.kmeans(x, 5).centres, tm.points.kmeans(x, 5).centres)
    assert torch.equal(torch.get_rng_state(), before[0]) and (np.random.get_state()[1] == before[1]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.points.cube(0, 2), "count must be at least 1"),
        (lambda: tm.points.cube(5, 2, "latin"), "kind must be one of"),
        (lambda: tm.points.cube(10**9, 9), "over the limit"),
        (lambda: tm.points.f_discrepancy(torch.rand(200, 9)), "pass `corners`"),
        (lambda: tm.points.kmeans(torch.rand(9), 2), r"shape \(M, q\)"),
        (lambda: tm.points.dirichlet(torch.rand(9, 3), torch.ones(3)), "one more entry"),
        (lambda: tm.points.student_t(torch.rand(9, 3), -1), "df must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
