"""What the verbs and their results promise, whatever the problem."""

import pickle

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

import torchmeso as tm


def decay(t, x):
    return -x


@pytest.fixture
def evolution():
    start = MultivariateNormal(torch.tensor([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]), torch.eye(2))
    return tm.propagate(decay, start, torch.linspace(0, 1, 5))


def test_an_evolution_is_a_sequence_of_mixtures(evolution):
    assert len(evolution) == len(list(evolution)) == 5
    assert evolution[-1].batch_shape == (3,)
    assert evolution.mean.shape == evolution.stddev.shape == (3, 5, 2)
    torch.testing.assert_close(evolution[::-2].mean, evolution.mean.flip(1)[:, ::2])
    torch.testing.assert_close(evolution[1:].t, evolution.t[1:])
    torch.testing.assert_close(pickle.loads(pickle.dumps(evolution)).mean, evolution.mean)
    with pytest.raises(IndexError):
        evolution[5]


def test_quantiles_and_pooling(evolution):
    levels = torch.tensor([0.025, 0.9])
    exact = Normal(evolution.mean, evolution.stddev).icdf(levels[:, None, None, None])
    torch.testing.assert_close(evolution.quantile(levels), exact, atol=1e-3, rtol=0)
    torch.testing.assert_close(evolution.quantile(0.9), exact[1], atol=1e-3, rtol=0)
    torch.testing.assert_close(evolution.pool().mean, evolution.mean.mean(0))
    torch.testing.assert_close(evolution.pool()[2].covariance, evolution[2].pool().covariance)


def test_a_scalar_output_gives_scalar_mixtures():
    evolution = tm.propagate(decay, [stats.norm(1, 0.1), 2.0], [0, 1], output=lambda t, x: x.sum(-1))
    assert isinstance(evolution[-1], tm.ScalarMixture)
    assert evolution.mean.dtype == torch.float64
    assert evolution.mean.tolist() == pytest.approx([3, 3 / torch.e], rel=1e-5)


def test_a_model_may_return_an_array():
    result = tm.pushforward(lambda x: 2 * x.cpu().numpy()[:, 0], Normal(1.0, 3.0))
    assert result.stddev.item() == pytest.approx(6, rel=1e-5)


def test_a_plan_that_no_longer_fits_warns_at_the_callers_line():
    def well(depth):
        return tm.SDE(lambda t, x: depth * (x - x**3), torch.eye(1))

    plan = tm.propagate(well(1), Normal(0.5, 0.3), [0, 1]).plan
    with pytest.warns(tm.AccuracyWarning, match="no longer fits") as caught:
        tm.propagate(well(6), Normal(0.5, 0.3), [0, 1], method=plan)
    assert caught[0].filename == __file__


def test_stationary_names_a_size_limit_as_its_cause():
    with pytest.raises(tm.LimitError, match="201 coordinates"):
        tm.stationary(tm.SDE(decay, torch.eye(201)), torch.zeros(201))


def test_one_time_gives_the_start():
    for system in (decay, tm.SDE(decay, torch.ones(1, 1))):
        assert tm.propagate(system, Normal(1.0, 2.0), [0.0]).stddev.item() == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0, 2, 1]}, r"t must be strictly increasing.*Sort"),
        ({"t": 1.0}, r"t must be a row"),
        ({"t": [0, torch.nan]}, "t must be finite"),
        ({"dt": 0}, "dt must be positive"),
        ({"kernels": 0}, "kernels must be at least 1"),
        ({"kernels": 2.5}, "kernels must be a whole number"),
        ({"kernels": 10**9}, "kernels are over the limit"),
        ({"tol": -1}, "tol must be positive"),
        ({"method": "classic"}, "method must be"),
        ({"system": 3}, "system must be"),
        ({"system": lambda t, x: x[:, 0]}, r"f must return the shape \(n, d\)"),
        ({"system": lambda t, x: x.tolist()}, "f must return a tensor"),
        ({"initial": "normal"}, "initial must be"),
        ({"output": lambda t, x: x.sum()}, "output must return the shape"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.propagate(**{"system": decay, "initial": Normal(0.0, 1.0), "t": [0, 1]} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tm.SDE(decay, torch.ones(2)), "diffusion must be a"),
        (lambda: tm.SDE(decay, torch.eye(2), kind="Ito"), "kind must be one of"),
        (lambda: tm.SDE(decay, torch.eye(2), support=torch.distributions.constraints.simplex), "support must be"),
        (lambda: tm.Map(decay, torch.tensor([[1.0, 2.0], [2.0, 1.0]])), "noise_covariance is not a covariance"),
        (lambda: tm.ODE(decay, solver="rk45"), "solver must be one of"),
    ],
)
def test_bad_systems_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
