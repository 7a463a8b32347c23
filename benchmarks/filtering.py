"""The likelihood of one series beside particle filters and a Kalman loop: accuracy, time and memory."""

import math
import statistics

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson, constraints

import torchmeso as tm
from benchmarks.harness import best_time, timed
from reference import filters

CUBATURE = {"method": tm.Classic(), "kernels": 1}
SPREAD = 0.05  # nats, which the largest particle filter is sized for
PARTICLE_STEPS = 12  # between observations: the fewest whose bias stays within that
LENGTHS = (100, 1000)


def double_well(a, count, reads_time=False, **options):
    def drift(t, x):
        return filters.well_drift(x, a + 0 * t if reads_time else a)

    system = tm.SDE(drift, torch.tensor([[filters.DOUBLE_WELL_NOISE]], dtype=torch.float64))
    start, noise = Normal(torch.tensor(0.0, dtype=torch.float64), 0.5), filters.DOUBLE_WELL_OBSERVATION_VARIANCE
    times = filters.well_times(count)
    return tm.StateSpaceModel(system, start, times, lambda t, x: filters.well_observe(x), noise, t0=0, **options)


def pendulum(gravity, count):
    def step(t, x):
        speed = 0.98 * x[:, 1] - 0.1 * gravity * x[:, 0].sin()
        return torch.stack([x[:, 0] + 0.1 * speed, speed], -1)

    noise = torch.tensor([1e-4, 1e-2], dtype=torch.float64).diag()
    start = MultivariateNormal(torch.tensor([1.5, 0.0], dtype=torch.float64), 4 * noise)
    return tm.StateSpaceModel(tm.Map(step, noise), start, torch.arange(count), lambda t, x: x[:, :1].sin(), 0.05)


def outbreak():
    system = tm.SDE(
        lambda t, x: filters.epidemic_drift(x, 0.5, 0.2),
        lambda t, x: filters.epidemic_diffusion(x, 0.5, 0.2),
        support=constraints.positive,
    )
    return tm.StateSpaceModel(
        system, filters.epidemic_start(), torch.arange(1, 31), lambda t, x: Poisson(filters.REPORTED * x[:, 1]), t0=0
    )


def likelihood(build, parameter, y, **options):
    return build(parameter, len(y), **options).log_prob(y)


def slope(build, parameter, y, **options):
    parameter = torch.tensor(parameter, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(likelihood(build, parameter, y, **options), parameter)[0].item()


def particle_rows(y, exact):
    def row(count, seeds):
        runs = [
            timed(filters.well_particle_filter, y, 2.0, count, PARTICLE_STEPS, seed, torch.float32)
            for seed in range(seeds)
        ]
        times, values = np.array(runs).T
        return values, [f"{count:,} particles", np.sqrt(np.mean((values - exact) ** 2)), times.min(), "", ""]

    yield row(128, 24)[1]
    values, trial = row(4000, 24)
    yield trial
    yield row(round(4000 * (values.std(ddof=1) / SPREAD) ** 2), 4)[1]  # the spread falls like 1/√n


def particles():
    y = filters.well_series()[1]
    exact, below, above = (filters.well_grid_filter(y, a).log_likelihood for a in (2.0, 1.999, 2.001))
    yield "filter", "error (nats)", "time (s)", "error of the gradient", "time with the gradient (s)"
    for name, options in {
        "torchmeso": {},
        "torchmeso, `tol=0.005`": {"tol": 0.005},
        "torchmeso, with a plan": {"method": double_well(2.0, len(y)).plan(y)},
        "torchmeso, if the drift reads `t`": {"reads_time": True},
        "cubature Kalman filter, `dt=0.125`": CUBATURE | {"dt": 0.125},
    }.items():
        alone, value = best_time(likelihood, double_well, 2.0, y, **options)
        both, gradient = best_time(slope, double_well, 2.0, y, **options)
        yield name, abs(value.item() - exact), alone, abs(gradient - (above - below) / 0.002), both
    yield from particle_rows(y, exact)


def smoothness():
    y, depths = filters.well_series()[1], np.linspace(1, 3.5, 201).tolist()
    plan = double_well(2.0, len(y)).plan(y)
    ours = np.array([likelihood(double_well, a, y, method=plan).item() for a in depths])
    error = ours - [filters.well_grid_filter(y, a).log_likelihood for a in depths]
    yield "worst error (nats)", "worst second difference of the error (nats)"
    yield np.abs(error).max(), np.abs(np.diff(error, 2)).max()


def kept_megabytes(build, parameter, y):
    """The memory that autograd keeps for the backward pass."""
    kept = {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        likelihood(build, torch.tensor(parameter, dtype=torch.float64, requires_grad=True), y)
    return sum(storage.nbytes() for storage in kept.values()) / 1e6


def length():
    yield "model", "observations", "time with the gradient (s)", "memory kept for it (MB)"
    for name, build, parameter in (
        ("double well, one state", double_well, 2.0),
        ("pendulum, two states", pendulum, 9.8),
    ):
        y = build(parameter, max(LENGTHS)).sample()
        for count in LENGTHS:
            work = build, parameter, y[:count]
            yield name, count, best_time(slope, *work)[0], kept_megabytes(*work)


def kalman_row(states, observed, count):
    identity = torch.eye(states, dtype=torch.float64)
    a, h = 0.95 * torch.linalg.qr(torch.randn_like(identity)).Q, torch.randn_like(identity)[:observed]
    q, r, mean = 0.1 * identity, 0.5 * identity[:observed, :observed], identity[0]

    def model():
        system, start = tm.Map(lambda t, x: x @ a.T, q), MultivariateNormal(mean, identity)
        return tm.StateSpaceModel(system, start, torch.arange(count), lambda t, x: x @ h.T, r)

    y = model().sample()
    theirs, exact = best_time(filters.kalman_loop, y, mean, identity, a, q, h, r)
    ours, value = best_time(lambda: model().log_prob(y))
    return states, count, abs(value - exact).item(), ours, theirs


def kalman():
    yield "states", "observations", "difference (nats)", "torchmeso (s)", "Kalman loop (s)"
    for size in ((1, 1, 100), (4, 2, 100), (4, 2, 1000)):
        yield kalman_row(*size)


def epidemic():
    y, model = filters.epidemic_series(30)[1], outbreak()
    yield "filter", "log-likelihood", "reported error (nats)", "time (s)"
    seconds, value = best_time(model.log_prob, y)
    yield "torchmeso", f"{value:.3f}", model.plan(y).error, seconds
    seconds, runs = timed(lambda: [filters.epidemic_particle_filter(y, 0.5, 0.2, 50_000, seed)[0] for seed in range(5)])
    yield "5 × 50,000 particles", f"{statistics.mean(runs):.3f}", statistics.stdev(runs) / math.sqrt(5), seconds
