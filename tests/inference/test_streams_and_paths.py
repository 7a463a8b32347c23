"""`online` against whole series and a grid, and `sample_paths` against exact joint laws."""

import gc
import math

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, Poisson, constraints

import torchmeso as tm
from reference import filters

pytestmark = pytest.mark.usefixtures("float64")
NAN = math.nan


def well(count, **options):
    system = tm.SDE(lambda t, x: filters.well_drift(x, 2.0), torch.tensor([[filters.DOUBLE_WELL_NOISE]]))
    observe, noise = lambda t, x: filters.well_observe(x), filters.DOUBLE_WELL_OBSERVATION_VARIANCE
    return tm.StateSpaceModel(system, Normal(0.0, 0.5), filters.well_times(count), observe, noise, t0=0, **options)


def streamed(model, y):
    online = model.online()
    posteriors, evidences = zip(*(online.step(model.t[..., i], y[..., i, :]) for i in range(y.shape[-2])), strict=True)
    moments = (torch.stack([getattr(p, name) for p in posteriors], -2) for name in ("mean", "stddev"))
    return torch.stack(evidences, -1), *moments


def test_online_follows_the_grid_through_a_gap_and_an_outlier():
    y = torch.stack([filters.well_series(20, seed=seed)[1] for seed in (0, 1)])
    y[0, 5], y[1, 12] = NAN, 5.0
    evidence, mean, _ = streamed(well(20), y)
    for i in range(2):
        grid = filters.well_grid_filter(y[i], 2.0)
        assert evidence[i].sum().item() == pytest.approx(grid.log_likelihood, abs=0.05)
        np.testing.assert_allclose(mean[i, :, 0].cpu(), grid.filtered @ filters.WELL_GRID, atol=0.01)
    assert evidence[0, 5].abs() < 1e-6


def numbers_alive():
    gc.collect()
    return sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor and item.layout == torch.strided)


def test_online_does_not_grow():
    online, y, alive = well(1).online(), torch.tensor([[0.9], [1.2]], requires_grad=True), []
    for i in range(1, 61):
        posterior, evidence = online.step(0.5 * i, y[i % 2])
        alive += [numbers_alive()] if i in (28, 60) else []
    assert alive[1] <= alive[0] + 1000 and not (evidence.requires_grad or posterior.mean.requires_grad)


def one():
    return torch.eye(1)


def seen(t, x, *params):
    return x[:, :1]


def dosed(t, x, p):
    return p["u"][:, None] - x.sin()


OWN = [[0.0, 0.5, 0.9, 2.0], [0.3, 0.4, NAN, NAN]]
MODELS = {  # the arguments, and the accuracy
    "wide prior": lambda: (
        (tm.Map(lambda t, x: x @ torch.ones(2, 2).tril()), MultivariateNormal(torch.zeros(2), 1e14 * torch.eye(2))),
        {},
        1e-6,
    ),
    "linear, own times": lambda: ((tm.SDE(lambda t, x: -x, one()), Normal(0.0, 1.0)), {"t": OWN}, 1e-9),
    "linear at first": lambda: (
        (tm.Map(lambda t, x: x + (t > 0.7) * x.sin(), 0.1 * one()), Normal(1.0, 0.3)),
        {},
        0.01,
    ),
    "forced": lambda: ((tm.SDE(lambda t, x: t.sin() - x**3, one()), Normal(0.0, 0.5)), {}, 0.02),
    "counts": lambda: (
        (
            tm.SDE(lambda t, x: x * (1 - x), lambda t, x: 0.3 * x[..., None], support=constraints.positive),
            LogNormal(0.0, 0.2),
        ),
        {"observe": lambda t, x: Poisson(x), "noise_covariance": None},
        0.02,
    ),
    "random parameter": lambda: ((lambda t, x, p: -p * x, Normal(1.0, 0.1)), {"params": Normal(1.0, 0.1)}, 0.02),
    "known path": lambda: ((dosed, torch.ones(1)), {"t": OWN, "params": {"u": tm.Signal([0, 0.35], [2, 0])}}, 1e-5),
    "cubature": lambda: (
        (tm.SDE(dosed, one()), Normal(0.0, 0.5)),
        {"t": OWN, "params": {"u": tm.Signal([0, 0.35], [2, 0])}, "method": tm.Classic(), "kernels": 1, "dt": 0.05},
        1e-3,
    ),
}


def model_and_series(name):
    first, options, error = MODELS[name]()
    model = tm.StateSpaceModel(*first, **{"t": OWN[0], "observe": seen, "noise_covariance": 0.1} | options)
    return model, torch.tensor([[1.0], [1], [0], [1]]) + 0 * model.t.unsqueeze(-1), error


@pytest.mark.parametrize("name", MODELS)
def test_online_is_the_filter(name):
    model, y, error = model_and_series(name)
    (evidence, mean, stddev), whole = streamed(model, y), model.filter(y)
    torch.testing.assert_close(evidence.sum(-1), model.log_prob(y), atol=error, rtol=0)
    torch.testing.assert_close(mean, whole.mean, atol=error, rtol=0)
    torch.testing.assert_close(stddev, whole.stddev, atol=error, rtol=1e-9)


def test_a_refused_step_leaves_the_filter_as_it_was():
    model = tm.StateSpaceModel(tm.Map(lambda t, x: x), Normal(0.0, 1.0), [0], seen, 0.0)
    online = model.online()
    online.step(0, 0.3)
    for t, y, text in ((0, 0.3, "follow 0"), (1, [1, 2], "one row"), (1, [[1], [2]], "grow"), (1, 0.3, "no density")):
        with pytest.raises(ValueError, match=text):
            online.step(t, y)
    assert online.step(1, NAN)[0].mean.item() == pytest.approx(0.3)


@pytest.mark.parametrize("reads_time", [False, True])
def test_paths_of_a_linear_model_have_its_joint_covariance(reads_time):
    t, y = torch.tensor([0.0, 0.3, 1.0, 1.2]), torch.tensor([1.0, NAN, -0.5, 0.2])
    system = tm.SDE(lambda t, x: -x + (0 * t if reads_time else 0), math.sqrt(2) * torch.eye(2))
    start = MultivariateNormal(torch.zeros(2), torch.eye(2))
    model = tm.StateSpaceModel(system, start, t, lambda t, x: x.sum(-1), 0.2).expand([2])
    paths = model.sample_paths(y[:, None], 10_000)
    assert paths.shape == (10_000, 2, 4, 2) and not paths[:, 0].equal(paths[:, 1])
    prior = torch.kron((-(t - t[:, None]).abs()).exp(), torch.eye(2))
    h = torch.kron(torch.eye(4), torch.ones(1, 2))[~y.isnan()]
    gain = prior @ h.T @ (h @ prior @ h.T + 0.2 * torch.eye(3)).inverse()
    torch.testing.assert_close(paths.reshape(-1, 8).mean(0), gain @ y[~y.isnan()], atol=0.02, rtol=0)
    torch.testing.assert_close(paths.reshape(-1, 8).T.cov(), prior - gain @ h @ prior, atol=0.025, rtol=0)


def test_paths_of_the_double_well_have_the_grids_marginals_and_switches():
    y, x = filters.well_series(6)[1], filters.WELL_GRID
    grid, paths = filters.well_grid_filter(y, 2.0), well(6).sample_paths(y, 10_000)[..., 0].cpu().numpy()
    below = (paths[..., None] < x + (x[1] - x[0]) / 2).mean(0)
    assert np.abs(below - grid.smoothed.cumsum(-1)).max() < 0.02
    transition = filters.fokker_planck(x, filters.well_drift(x, 2.0), filters.DOUBLE_WELL_NOISE**2, 0.5)
    ahead = np.maximum(grid.filtered[:-1] @ transition, 1e-12)
    products = ((grid.filtered[:-1] * x) @ transition * x * grid.smoothed[1:] / ahead).sum(-1)
    np.testing.assert_allclose((paths[:, 1:] * paths[:, :-1]).mean(0), products, atol=0.025)


@pytest.mark.parametrize("name", ["wide prior", "linear, own times", "counts", "known path", "cubature"])
def test_paths_have_the_smoothers_marginals(name):
    model, y, _ = model_and_series(name)
    paths, smoothed = model.sample_paths(y, 4000), model.smooth(y)
    assert ((paths.mean(0) - smoothed.mean).abs() <= 0.07 * smoothed.stddev + 1e-9).all()
    torch.testing.assert_close(paths.std(0), smoothed.stddev, atol=1e-9, rtol=0.05)
