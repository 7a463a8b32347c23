"""A transform's declared codomain need not be its range."""

import math

import pytest
import torch
from pyro.distributions import Normal, TransformedDistribution
from pyro.distributions.transforms import ELUTransform, Permute
from scipy import stats
from torch.distributions import Transform, constraints

import torchmeso as tm
from torchmeso.laws._convert import as_law


@pytest.mark.parametrize("in_a_flow", [False, True])
def test_elu_reaches_below_zero(in_a_flow):
    base = Normal(torch.zeros(1, dtype=torch.float64), 1.0).to_event(1)
    law = TransformedDistribution(base, [Permute(torch.tensor([0]))] * in_a_flow + [ELUTransform()])
    mean = stats.norm.pdf(0) + math.exp(0.5) * stats.norm.sf(1) - 0.5
    assert tm.approximate(law).mean.item() == pytest.approx(mean, abs=2e-3)
    assert [end.item() for end in as_law(law, "law").bounds()] == [-1, math.inf]


def test_values_well_outside_a_declared_codomain_are_kept():
    class Parabola(Transform):
        domain, codomain = constraints.real, constraints.unit_interval

        def _call(self, x):
            return x * x - 1

    law = as_law(TransformedDistribution(Normal(torch.zeros((), dtype=torch.float64), 1.0), [Parabola()]), "law")
    z = torch.tensor([[0.0], [1.25], [3.0]], dtype=torch.float64)
    torch.testing.assert_close(law.transform(z), z * z - 1)
