import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def mixture():
    loc = torch.tensor([[0.0, 5.0, 1.0], [4.0, 5.0, -2.0]], requires_grad=True)
    return tm.GaussianMixture(loc, torch.tensor([[1.0, 0.0, 0.5], [0.0, 9.0, 0.0], [0.5, 0.0, 2.0]]))


@pytest.fixture
def drifting():
    """Exactly N(t, t²): it starts from a point."""
    params = {"speed": Normal(torch.tensor(1.0, dtype=torch.float64), 1.0)}
    return tm.propagate(lambda t, x, p: p["speed"][:, None], [0.0], torch.linspace(0, 2, 5), params=params)


def test_ellipses_lie_one_deviation_from_their_kernels(mixture):
    ax = tm.plot.density(mixture, (2, 0))
    rings = np.array(ax.collections[-1].get_segments()) - np.array([[[1.0, 0.0]], [[-2.0, 4.0]]])
    np.testing.assert_allclose((rings @ np.linalg.inv([[2.0, 0.5], [0.5, 1.0]]) * rings).sum(-1), 1, rtol=1e-5)
    peak = 0.5 / (2 * np.pi * np.sqrt(1.75))
    assert ax.collections[0].levels[-2] < peak < ax.collections[0].levels[-1]
    assert len(tm.plot.density(mixture, ellipses=False).collections) == 1


def test_one_coordinate_is_a_curve(mixture):
    _, given = pyplot.subplots()
    assert tm.plot.density(mixture, 1, limits=(0, 9), ax=given) is given
    x, y = given.lines[0].get_data()
    assert (x[0], x[-1]) == (0, 9)
    np.testing.assert_allclose(y, stats.norm.pdf(x, 5, 3), rtol=1e-6)


@pytest.mark.parametrize(
    "x", [np.random.default_rng(0).normal(size=(30, 2)) * 1e-6, np.array([[0, 1], [1, 1], [3, 1]])]
)
def test_borders_lie_midway_between_the_two_nearest_points(x):
    middles = np.array(tm.plot.points(torch.tensor(x)).collections[0].get_segments()).mean(1)
    distances = np.sort(np.linalg.norm(middles[:, None] - x, axis=-1))
    assert len(middles) >= len(x) - 1
    np.testing.assert_allclose(distances[:, 0], distances[:, 1])


def test_fan_shows_the_quantiles(drifting):
    ax = tm.plot.fan(drifting, levels=[0.9])
    np.testing.assert_allclose(*ax.lines[0].get_data(), atol=0.01)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], stats.norm.interval(0.9, 2, 2), atol=0.02)


def test_density_history_holds_all_the_probability_at_every_time(drifting):
    values = tm.plot.density_history(drifting, limits=(-10.05, 13.95), resolution=240).collections[0].get_array()
    np.testing.assert_allclose(0.1 * values.sum(0), 1, atol=1e-4)
    np.testing.assert_allclose(values[:, -1], stats.norm.pdf(np.linspace(-10, 13.9, 240), 2, 2), atol=2e-3)


def test_bad_arguments(mixture, drifting):
    for error, message, call in [
        (ValueError, "dims", lambda: tm.plot.density(mixture, (0, 3))),
        (ValueError, "dims", lambda: tm.plot.density(mixture, (1, 1))),
        (ValueError, "limits", lambda: tm.plot.density(mixture, limits=(0, 1))),
        (ValueError, "pool", lambda: tm.plot.density(mixture.expand((2,)))),
        (TypeError, "one time", lambda: tm.plot.density(drifting)),
        (TypeError, "Evolution", lambda: tm.plot.fan(mixture)),
        (ValueError, "levels", lambda: tm.plot.fan(drifting, levels=[95])),
        (ValueError, "index", lambda: tm.plot.density_history(drifting, 1)),
        (ValueError, r"\(n, d\)", lambda: tm.plot.points(torch.zeros(3))),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_without_matplotlib_the_import_works_and_a_plot_names_the_remedy():
    script = "import sys; sys.modules['matplotlib'] = None; import torchmeso.plot as p; p.points([[0, 0], [1, 1]])"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "pip install matplotlib" in result.stderr.splitlines()[-1]


def test_sensitivity_shows_the_largest_on_top():
    law = {"weak": stats.norm(), "strong": stats.norm(0, 3), "idle": stats.norm()}
    result = tm.sensitivity(lambda x: torch.stack([x["idle"], x["weak"] + x["strong"]], -1), law, runs=8)
    ax = tm.plot.sensitivity(result, 1, most=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["weak", "strong"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.1, 0.9, 0.1, 0.9], abs=2e-3)
    with pytest.raises(ValueError, match="index must pick"):
        tm.plot.sensitivity(result, 2)
