"""The mean above a quantile."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchmeso as tm


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@pytest.mark.parametrize("p", [1e-9, 0.3, 0.95, 1 - 1e-9])
def test_against_quadrature(p):
    parts = [(0.25, stats.norm(-1, 1)), (0.75, stats.norm(3, 2))]
    start = optimize.brentq(lambda x: sum(w * part.sf(x) for w, part in parts) - (1 - p), -30, 30, xtol=1e-13)
    moment = integrate.quad(lambda x: x * sum(w * part.pdf(x) for w, part in parts), start, 40, epsabs=0)[0]
    mixture = tm.ScalarMixture(double([-1, 3]), [1, 2], weights=[0.25, 0.75])
    assert mixture.cvar(p).item() == pytest.approx(moment / (1 - p), rel=1e-7)


def test_batches_atoms_and_the_ends():
    normals = tm.ScalarMixture(torch.tensor([[0.0], [5.0], [1.0]]), torch.tensor([[1.0], [2.0], [0.0]]))
    result = normals.cvar(torch.tensor([[0.0], [0.9]]))
    factor = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert result.dtype == torch.float32
    np.testing.assert_allclose(result.cpu(), [[0, 5, 1], [factor, 5 + 2 * factor, 1]], rtol=1e-6)
    die = tm.ScalarMixture(double([1, 2, 3, 4]), 0.0)
    assert die.cvar(0.6).item() == pytest.approx((0.15 * 3 + 0.25 * 4) / 0.4)
    for p in (1.0, -0.1, 95, float("nan")):
        with pytest.raises(ValueError, match="p must hold probabilities"):
            die.cvar(p)


def test_gradients():
    arguments = [double(values, requires_grad=True) for values in ([-1, 3], [1, 2], [0.2, -0.1], [0.2, 0.99])]
    assert torch.autograd.gradcheck(lambda m, s, w, p: tm.ScalarMixture(m, s, logits=w).cvar(p), arguments)
