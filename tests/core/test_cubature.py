import itertools
import math

import pytest
import torch

import torchmeso as tm
from torchmeso import _cubature as cubature

DEGREES = {"cubature3": 3, "unscented": 3, "sobol": 3, "random": 3, "cubature5": 5, "gauss-hermite": 5}


def normal_moment(axes):
    powers = [axes.count(axis) for axis in set(axes)]
    return math.prod(0 if p % 2 else math.prod(range(p - 1, 0, -2)) for p in powers)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 9])
@pytest.mark.parametrize("name", DEGREES)
def test_rule_integrates_the_monomials_of_its_degree(name, dim):
    nodes, weights = cubature.rule(name, dim, torch.zeros((), dtype=torch.float64))
    assert (weights > 0).all()
    for degree in range(DEGREES[name] + 1):
        for axes in itertools.combinations_with_replacement(range(dim), degree):
            value = weights @ nodes[:, list(axes)].prod(-1)
            assert value.item() == pytest.approx(normal_moment(axes), abs=1e-11), axes


def test_moments_of_a_linear_map_are_exact():
    mean, root, matrix = (torch.randn(shape, dtype=torch.float64) for shape in [(4, 3), (4, 3, 3), (2, 3)])
    rule = cubature.rule("cubature3", 3, mean)
    centre, covariance = cubature.moments(rule, cubature.place(rule, mean, root) @ matrix.T)
    torch.testing.assert_close(centre, mean @ matrix.T)
    torch.testing.assert_close(covariance, matrix @ root @ root.mT @ matrix.T)


def test_a_constant_has_no_variance():
    values = torch.full((9, 1), 1e8 / 3, dtype=torch.float64)
    mean, covariance = cubature.moments(cubature.rule("gauss-hermite", 2, values), values)
    assert mean == values[0]
    assert covariance == 0


@pytest.mark.parametrize("dim", [50, 2000])
def test_a_huge_rule_is_refused(dim):
    with pytest.raises(tm.LimitError, match="cubature3"):
        cubature.rule("gauss-hermite", dim, torch.zeros(()))
