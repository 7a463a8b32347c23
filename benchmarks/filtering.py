"""The likelihood of StateSpaceModel against a particle filter and a Kalman loop: accuracy, time and memory."""

import math
import statistics

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal, Poisson, constraints

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import filters

TARGET = 0.05  # nats
TRIAL_PARTICLES, TRIALS = 4000, 24


def double_well(a, count, reads_time=False, **options):
    def drift(t, x):
        return filters.well_drift(x, a + 0 * t if reads_time else a)

    system = tm.SDE(drift, torch.tensor([[filters.DOUBLE_WELL_NOISE]], dtype=torch.float64))
    start, noise = Normal(torch.tensor(0.0, dtype=torch.float64), 0.5), filters.DOUBLE_WELL_OBSERVATION_VARIANCE
    times = filters.well_times(count)
    return tm.StateSpaceModel(system, start, times, lambda t, x: filters.well_observe(x), noise, t0=0, **options)


def value_and_slope(y, **options):
    a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    value = double_well(a, len(y), **options).log_prob(y)
    return value.item(), torch.autograd.grad(value, a)[0].item()


def against_particles(y):
    exact, below, above = (filters.well_grid_filter(y, a).log_likelihood for a in (2.0, 1.999, 2.001))
    # The peer gets float32, and the fewest steps whose bias stays within the target. Its spread falls like 1/√n.
    steps, dtype = 12, torch.float32
    trials = [filters.well_particle_filter(y, 2.0, TRIAL_PARTICLES, steps, seed, dtype) for seed in range(TRIALS)]
    count = round(TRIAL_PARTICLES * (statistics.stdev(trials) / TARGET) ** 2)
    peer, sampled = best_time(lambda: filters.well_particle_filter(y, 2.0, count, steps, 0, dtype), 2)
    rows = [[f"{count:,} particles, for a spread of {TARGET}", abs(sampled - exact), "", peer, 1.0, ""]]
    for name, options, repeats in (
        ("defaults", {}, 5),
        ("tol=0.005", {"tol": 0.005}, 5),
        ("with a plan", {"method": double_well(2.0, len(y)).plan(y)}, 5),
        ("a drift that reads t", {"reads_time": True}, 1),
    ):
        alone, _ = best_time(lambda options=options: double_well(2.0, len(y), **options).log_prob(y), repeats)
        both, (value, slope) = best_time(lambda options=options: value_and_slope(y, **options), repeats)
        rows.append([name, abs(value - exact), abs(slope - (above - below) / 0.002), alone, peer / alone, both / alone])
    header = ["method", "error (nats)", "slope's error", "seconds", "times faster", "cost with the gradient"]
    table("Double-well filter, 100 simulated observations", header, rows)


def smoothness(y):
    plan, depths = double_well(2.0, len(y)).plan(y), np.linspace(1, 3.5, 201).tolist()
    ours = np.array([double_well(a, len(y), method=plan).log_prob(y).item() for a in depths])
    error = ours - [filters.well_grid_filter(y, a).log_likelihood for a in depths]
    row = [float(np.abs(error).max()), float(np.abs(np.diff(error, 2)).max())]
    table("One plan for 201 depths from 1 to 3.5, against a grid", ["worst error", "worst second difference"], [row])


def kept_megabytes(work):
    """The memory that autograd keeps for the backward pass."""
    kept = {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        work()
    return sum(storage.nbytes() for storage in kept.values()) / 1e6


def pendulum(gravity, count):
    def step(t, x):
        speed = 0.98 * x[:, 1] - 0.1 * gravity * x[:, 0].sin()
        return torch.stack([x[:, 0] + 0.1 * speed, speed], -1)

    noise = torch.tensor([1e-4, 1e-2], dtype=torch.float64).diag()
    start = MultivariateNormal(torch.tensor([1.5, 0.0], dtype=torch.float64), 4 * noise)
    return tm.StateSpaceModel(tm.Map(step, noise), start, torch.arange(count), lambda t, x: x[:, :1].sin(), 0.05)


def length():
    torch.manual_seed(0)
    rows = []
    for name, build, value in (("double well", double_well, 2.0), ("pendulum (two states)", pendulum, 9.8)):
        y, parameter = build(value, 1000).sample(), torch.tensor(value, dtype=torch.float64, requires_grad=True)
        for count in (100, 1000):

            def log_prob(parameter=parameter, build=build, part=y[:count]):
                return build(parameter, len(part)).log_prob(part)

            seconds, _ = best_time(lambda log_prob=log_prob: log_prob().backward(), 3 if build is double_well else 1)
            rows.append([name, count, seconds, kept_megabytes(log_prob)])
    table("Value and gradient against the length of the series", ["model", "observations", "seconds", "MB kept"], rows)


def against_kalman():
    torch.manual_seed(0)
    rows = []
    for dim, size, count in ((1, 1, 100), (4, 2, 100), (4, 2, 1000)):
        identity = torch.eye(dim, dtype=torch.float64)
        a, h = 0.95 * torch.linalg.qr(torch.randn_like(identity)).Q, torch.randn_like(identity)[:size]
        q, r, mean = 0.1 * identity, 0.5 * identity[:size, :size], identity[0]

        def model(a=a, h=h, q=q, r=r, mean=mean, identity=identity, count=count):
            system, start = tm.Map(lambda t, x: x @ a.T, q), MultivariateNormal(mean, identity)
            return tm.StateSpaceModel(system, start, torch.arange(count), lambda t, x: x @ h.T, r)

        y = model().sample()
        arguments = (y, mean, identity, a, q, h, r)
        peer, exact = best_time(lambda arguments=arguments: filters.kalman_loop(*arguments), 7)
        ours, value = best_time(lambda model=model, y=y: model().log_prob(y), 7)
        rows.append([f"{dim} states, {count:,} observations", abs(value - exact).item(), ours, peer, ours / peer])
    table("Linear models", ["model", "difference (nats)", "seconds", "a plain Kalman loop's", "ratio"], rows)


def epidemic_model():
    system = tm.SDE(
        lambda t, x: filters.epidemic_drift(x, 0.5, 0.2),
        lambda t, x: filters.epidemic_diffusion(x, 0.5, 0.2),
        support=constraints.positive,
    )
    return tm.StateSpaceModel(
        system, filters.epidemic_start(), torch.arange(1, 31), lambda t, x: Poisson(filters.REPORTED * x[:, 1]), t0=0
    )


def epidemic():
    (_, y), model = filters.epidemic_series(30), epidemic_model()
    ours, value = best_time(lambda: model.log_prob(y).item(), 2)
    peer, runs = best_time(lambda: [filters.epidemic_particle_filter(y, 0.5, 0.2, 50_000, s)[0] for s in range(5)], 1)
    rows = [
        ["StateSpaceModel", f"{value:.3f}", model.plan(y).error, ours],
        ["5 × 50,000 particles", f"{statistics.mean(runs):.3f}", statistics.stdev(runs) / math.sqrt(5), peer],
    ]
    table("Epidemic, 30 daily counts", ["method", "log-likelihood", "its own error estimate", "seconds"], rows)


def main():
    _, y = filters.well_series()
    against_particles(y)
    smoothness(y)
    length()
    against_kalman()
    epidemic()


if __name__ == "__main__":
    main()
