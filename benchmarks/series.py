"""Series: the likelihood's error against time beside other filters, own times, streams, and a population."""

import math
import statistics

import torch
from torch.distributions import MultivariateNormal, Normal

import torchmeso as tm
from benchmarks.filtering import double_well
from benchmarks.harness import best_time, table
from reference import filters, oscillator, population

CUBATURE = {"method": tm.Classic(), "kernels": 1}
SEEDS = 8


def root_mean_square(errors):
    return math.sqrt(statistics.fmean(error**2 for error in errors))


def error_against_time(title, exact, model, y, particles, counts, dt):
    """`exact` has a value for each series of y, and `particles(count, seed)` estimates them."""
    rows = []
    ways = {"tol=0.5": {"tol": 0.5}, "default": {}, "with a plan": {"method": model().plan(y)}}
    for name, options in (ways | {f"cubature filter, dt={dt}": CUBATURE | {"dt": dt}}).items():
        seconds, value = best_time(lambda options=options: model(**options).log_prob(y), 2)
        rows.append([name, root_mean_square((value - exact).flatten().tolist()), seconds])
    for count in counts:
        runs = [
            best_time(lambda seed=seed, n=count: particles(n, seed), 1) for seed in range(1 if y.ndim > 2 else SEEDS)
        ]
        errors = [error for _, value in runs for error in (value - exact).flatten().tolist()]
        rows.append([f"{count:,} particles", root_mean_square(errors), min(seconds for seconds, _ in runs)])
    table(title, ["filter", "root mean square error (nats a series)", "seconds"], rows)


def errors():
    y = filters.well_series()[1]
    error_against_time(
        "Double well, one series of 100",
        torch.tensor(filters.well_grid_filter(y, 2.0).log_likelihood, dtype=torch.float64),
        lambda **options: double_well(2.0, len(y), **options),
        y,
        lambda count, seed: filters.well_particle_filter(y, 2.0, count, 12, seed),
        (128, 2048, 32768),
        0.125,
    )
    y = oscillator.simulate(64)
    error_against_time(
        "Duffing oscillator, 64 series of 50",
        oscillator.grid_likelihood(y),
        lambda **options: oscillator.model(oscillator.force, **options),
        y,
        lambda count, seed: oscillator.particle_likelihood(oscillator.force, y, count, seed),
        (128, 2048),
        0.25,
    )


def training_step():
    y, rows = oscillator.simulate(64), []
    torch.manual_seed(0)
    network = oscillator.fitted_network()
    exact = oscillator.grid_likelihood(y, network)
    plan = oscillator.model(network, tol=0.3).plan(y)
    for name, likelihood in (
        ("default", lambda: oscillator.model(network).log_prob(y)),
        ("tol=0.3", lambda: oscillator.model(network, tol=0.3).log_prob(y)),
        ("tol=0.3, with a plan", lambda: oscillator.model(network, method=plan).log_prob(y)),
        ("cubature filter, dt=0.25", lambda: oscillator.model(network, dt=0.25, **CUBATURE).log_prob(y)),
        ("128 particles", lambda: oscillator.particle_likelihood(network, y, 128)),
    ):

        def step(likelihood=likelihood):
            value = likelihood()
            value.sum().backward()
            return value.detach()

        seconds, value = best_time(step, 2)
        rows.append([name, root_mean_square((value - exact).tolist()), float((value - exact).abs().max()), seconds])
    header = ["filter", "root mean square error (nats a series)", "worst", "seconds"]
    table("A neural force, 64 series of 50: value and gradient", header, rows)


def own_times():
    torch.manual_seed(0)
    even = 0.5 * torch.arange(1, 51, dtype=torch.float64)
    own = (0.25 + 0.5 * torch.rand(64, 50, dtype=torch.float64)).cumsum(-1)
    one, start, rows = torch.eye(1, dtype=torch.float64), Normal(even.new_zeros(()), 0.5), []
    for name, drift, options in (
        ("linear", lambda t, x: -x, {}),
        ("double well", lambda t, x: filters.well_drift(x, 2.0), {}),
        ("double well, cubature filter", lambda t, x: filters.well_drift(x, 2.0), CUBATURE | {"dt": 0.125}),
    ):
        seconds = []
        for t in (even, own):
            model = tm.StateSpaceModel(tm.SDE(drift, 0.9 * one), start, t, lambda t, x: x, 0.09, t0=0, **options)
            y = model.expand([64]).sample()
            seconds.append(best_time(lambda model=model, y=y: model.log_prob(y), 2)[0])
        rows.append([name, *seconds, seconds[1] / seconds[0]])
    table("64 series of 50", ["model", "even times, seconds", "own times", "ratio (target: 5)"], rows)


def streams():
    torch.manual_seed(0)
    one, rows = torch.eye(2, dtype=torch.float64), []
    linear = tm.SDE(lambda t, x: x.flip(-1) / 2 - x, one), MultivariateNormal(one[0], one)
    swing = tm.Map(lambda t, x: torch.stack([x[:, 0] + x[:, 1] / 10, x[:, 1] - x[:, 0].sin()], -1), one / 1000)
    for name, model in (
        ("linear", tm.StateSpaceModel(*linear, torch.arange(200), lambda t, x: x[:, 0], 0.1)),
        ("double well", double_well(2.0, 200)),
        ("double well, cubature filter", double_well(2.0, 200, dt=0.125, **CUBATURE)),
        ("Duffing oscillator", oscillator.model(oscillator.force)),
        (
            "pendulum",
            tm.StateSpaceModel(swing, MultivariateNormal(one[0], one / 10), range(50), lambda t, x: x[:, 0], 0.1),
        ),
    ):
        y = model.sample()

        def stream(model=model, y=y):
            online = model.online()
            return sum(online.step(t, row)[1] for t, row in zip(model.t, y, strict=True))

        (ours, total), whole = best_time(stream, 2), best_time(lambda model=model, y=y: list(model.filter(y)), 2)[0]
        alone, right = best_time(lambda model=model, y=y: model.log_prob(y), 2)
        rows.append([name, abs(float(total - right)), 1e3 * ours / len(y), ours / whole, ours / alone])
    header = ["model", "nats from log_prob", "ms a step", "over a step of filter (target: 3)", "over one of log_prob"]
    table("model.online()", header, rows)


def drug(theta, t):
    system = tm.ODE(lambda t, x, p: population.rates(x, *p.unbind(-1)))
    start = theta.new_tensor([50.0, 0.0])
    return tm.StateSpaceModel(system, start, t, lambda t, x, p: population.measurement(x[:, 1]), t0=0, params=theta)


def subjects():
    torch.manual_seed(0)
    theta, t = population.subjects(32).requires_grad_(), torch.tensor(population.HOURS, dtype=torch.float64)
    own, y, rows = t * (0.9 + 0.2 * torch.rand(32, len(t), dtype=t.dtype)), drug(theta, t).sample(), []
    for name, then in (("log_prob", lambda value: value), ("with its gradient", lambda value: value.sum().backward())):
        peer = best_time(lambda then=then: then(population.torchdiffeq_likelihood(theta, t, y)), 5)[0]
        for times, label in ((t, ""), (own, ", own times")):
            ours = best_time(lambda then=then, times=times: then(drug(theta, times).log_prob(y)), 5)[0]
            rows.append([name + label, ours, "torchdiffeq", peer, ours / peer])
    many, single = (best_time(drug(part, t).sample, 5)[0] for part in (theta, theta[0]))
    rows.append(["sample", many, "one subject", single, many / single])
    table("32 subjects of a drug model", ["work", "seconds", "beside", "seconds", "ratio (target: 3)"], rows)


def main():
    errors()
    training_step()
    own_times()
    streams()
    subjects()


if __name__ == "__main__":
    main()
