"""Sobol indices against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Independent, MultivariateNormal, Normal

import torchmeso as tm
from reference import maps

pytestmark = pytest.mark.usefixtures("on_cpu")


def assert_indices(result, first, total, bound):
    miss = np.maximum(abs(result.first.numpy() - first), abs(result.total.numpy() - total))
    assert miss.max() <= bound
    assert (miss <= 3 * result.error.numpy() + 1e-9).all()


def test_ishigami_from_256_runs():
    rows = []
    result = tm.sensitivity(lambda x: rows.append(len(x)) or maps.ishigami(x), maps.ISHIGAMI_INPUTS, runs=256)
    assert_indices(result, maps.ISHIGAMI_FIRST, maps.ISHIGAMI_TOTAL, 0.005)
    assert rows == [256] == [result.report.runs]
    assert result.names == ("x[0]", "x[1]", "x[2]") and result.error.max() < 0.005


def test_the_error_covers_a_poor_emulator():
    model, law, first, total = maps.sobol_g()
    assert_indices(tm.sensitivity(model, law, runs=64), first, total, 0.15)


def test_names_constants_and_several_outputs():
    law = {"a": Normal(0.0, 1.0), "fixed": 2.0, "b": Independent(Normal(torch.zeros(2), 1.0), 1)}

    def model(x):
        return torch.stack([x["a"] * x["b"][:, 0], x["fixed"] * x["b"][:, 1] + x["a"], x["fixed"]], -1).numpy()

    result = tm.sensitivity(model, law)
    first = [[0, 0.2, 0], [0, 0, 0], [0, 0, 0], [0, 0.8, 0]]
    assert_indices(result, first, [[1, 0.2, 0], [0, 0, 0], [1, 0, 0], [0, 0.8, 0]], 0.01)
    assert result.names == ("a", "fixed", "b[0]", "b[1]") and result.first.dtype == torch.float32
    assert repr(result).splitlines()[2].startswith("fixed  0.000  0.000")


def test_gradients_and_the_default_device():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    law = [Normal(0 * scale, scale), stats.uniform(0, 12**0.5)]
    with torch.device("meta"):
        share = tm.sensitivity(lambda x: x.sum(-1), law, runs=16).first[0]  # s² / (s² + 1)
    assert torch.autograd.grad(share, scale)[0].item() == pytest.approx(4 / 25, rel=0.01)


def test_what_no_emulator_follows_warns(monkeypatch):
    monkeypatch.setattr("torchmeso._emulate.design.DEFAULT_RUNS", 1024)
    with pytest.warns(tm.AccuracyWarning, match="Pass more `runs`"):
        assert tm.sensitivity(lambda x: (1e6 * x[:, 0]).sin(), stats.norm()).error > 0.5


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.5], [0.5, 1]])), {}, "depend on each other"),
        (tm.laws.Copula(2 * [stats.expon()], [[1, 0.5], [0.5, 1]], kind="normal"), {}, "depend on each other"),
        (Normal(torch.zeros(2), 1.0), {}, "Independent"),
        ([1.0, 2.0], {}, "no random input"),
        (5 * [stats.norm()], {"runs": 4}, "at least 7"),
        (stats.norm(1, 1), {}, "NaN or infinite values for about 1[56]"),
    ],
)
def test_refusals(law, options, message):
    with pytest.raises(ValueError, match=message):
        tm.sensitivity(lambda x: x.sqrt(), law, **options)
