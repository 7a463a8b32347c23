"""What release 0.1.0 pickled still loads, and gives what it gave then.

Each sample is a dict from a name to the object and the numbers that the release computed from it.
"""

import pickle
from pathlib import Path

import pytest
import torch
from torch import distributions as dist

import torchmeso as tm

SAMPLES = Path(__file__).parent / "pickled-0.1.0"


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def model(name, method=None):
    start = dist.Normal(tensor(0.0)[0], 0.5)
    system = tm.SDE(lambda t, x: -x if name == "linear" else x - x**3, tensor([0.7]))
    if name == "two states":
        start = dist.Independent(dist.Normal(tensor(1.0, 0.0), 0.3), 1)
        system = tm.SDE(lambda t, x: torch.stack([x[:, 1], -x[:, 0].sin()], -1), tensor([0.0], [0.5]))
    return tm.StateSpaceModel(system, start, tensor(0.5, 1, 2), lambda t, x: x[:, :1], 0.1, t0=0, method=method)


def series(name):
    y = tensor([0.4], [0.9], [0.2])
    return torch.stack([y, -y]) if name == "batch" else y


def summary(result):
    if isinstance(result, tm.Evolution):
        return torch.cat([result.t.flatten(), result.mean.flatten(), result.quantile(0.9).flatten()])
    return torch.cat([result.mean.flatten(), result.variance.flatten(), result.log_prob(result.mean).flatten()])


def sample(file, name):
    return pickle.loads((SAMPLES / file).read_bytes())[name]


@pytest.mark.parametrize("name", ["linear", "one state", "two states", "batch"])
def test_a_plan_still_serves(name):
    plan, (error, log_prob) = sample("plans.pickle", name)
    assert isinstance(plan, tm.Plan) and (plan.batch_shape, plan.error) == (series(name).shape[:-2], error)
    torch.testing.assert_close(model(name, plan).log_prob(series(name)), log_prob, atol=0.05, rtol=0)


@pytest.mark.parametrize("name", ["scalar", "rooted", "expanded", "mapped", "evolution", "filtered", "one time"])
def test_a_mixture_is_whole(name):
    result, (report, numbers) = sample("mixtures.pickle", name)
    assert repr(result.report) == report
    torch.testing.assert_close(summary(result), numbers)


def test_an_estimate_is_whole():
    estimate, value = sample("mixtures.pickle", "estimate")
    assert estimate.value.tolist() == value and estimate.plan is None
