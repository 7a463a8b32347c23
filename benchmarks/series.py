"""Many series at once: the likelihood beside other filters, a training step, own times, streams, and a population."""

import torch
from torch.distributions import MultivariateNormal, Normal

import torchmeso as tm
from benchmarks.filtering import CUBATURE, double_well
from benchmarks.harness import best_time, peak_megabytes, target
from reference import filters, oscillator, population

SERIES = 64


def with_gradient(likelihood, *args):
    value = likelihood(*args)
    value.sum().backward()
    return value.detach()


def filter_rows(force, particles, run):
    """`run(likelihood)` is what is timed."""
    y = oscillator.simulate(SERIES)
    exact, plan = oscillator.grid_likelihood(y, force), oscillator.model(force).plan(y)
    ways = {
        "torchmeso": lambda: oscillator.model(force).log_prob(y),
        "torchmeso, with a plan": lambda: oscillator.model(force, method=plan).log_prob(y),
        "cubature Kalman filter, `dt=0.25`": lambda: oscillator.model(force, dt=0.25, **CUBATURE).log_prob(y),
    } | {f"{n:,} particles": lambda n=n: oscillator.particle_likelihood(force, y, n) for n in particles}
    yield "filter", "rms error of a series (nats)", "worst error (nats)", "time (s)"
    for name, likelihood in ways.items():
        seconds, value = best_time(run, likelihood)
        yield name, (value - exact).square().mean().sqrt().item(), (value - exact).abs().max().item(), seconds


def batch():
    yield from filter_rows(oscillator.force, (128, 2048), lambda likelihood: likelihood())


def training():
    yield from filter_rows(oscillator.fitted_network(), (128,), with_gradient)


def memory():
    model, y = oscillator.model(oscillator.fitted_network()), oscillator.simulate(SERIES)
    before = peak_megabytes()
    with_gradient(model.log_prob, y)
    yield "memory before a training step (MB)", "at its peak (MB)"
    yield before, peak_megabytes()


def own_times():
    even = 0.5 * torch.arange(1, 51, dtype=torch.float64)
    own = (0.25 + 0.5 * torch.rand(SERIES, 50, dtype=torch.float64)).cumsum(-1)
    noise, start = even.new_tensor([[0.9]]), Normal(even.new_zeros(()), 0.5)

    def seconds(drift, t, options):
        model = tm.StateSpaceModel(tm.SDE(drift, noise), start, t, lambda t, x: x, 0.09, t0=0, **options)
        return best_time(model.log_prob, model.expand([SERIES]).sample())[0]

    yield "model", "with shared times (s)", "with own times (s)"
    for name, drift, options in (
        ("linear", lambda t, x: -x, {}),
        ("double well", lambda t, x: filters.well_drift(x, 2.0), {}),
        ("double well, cubature Kalman filter", lambda t, x: filters.well_drift(x, 2.0), CUBATURE | {"dt": 0.125}),
    ):
        shared, apart = seconds(drift, even, options), seconds(drift, own, options)
        target(f"the time with own times over that with shared ones ({name})", apart / shared, at_most=5)
        yield name, shared, apart


def stream_row(name, model, y):
    def stream():
        online = model.online()
        return sum(online.step(t, row)[1] for t, row in zip(model.t, y, strict=True))

    (streamed, total), (scored, exact) = best_time(stream), best_time(model.log_prob, y)
    filtered = best_time(lambda: list(model.filter(y)))[0]
    target(f"the time of online() over that of filter() ({name})", streamed / filtered, at_most=3)
    return name, abs(float(total - exact)), *(1e3 * seconds / len(y) for seconds in (streamed, filtered, scored))


def streams():
    one = torch.eye(2, dtype=torch.float64)
    linear = tm.SDE(lambda t, x: x.flip(-1) / 2 - x, one), MultivariateNormal(one[0], one)
    swing = tm.Map(lambda t, x: torch.stack([x[:, 0] + x[:, 1] / 10, x[:, 1] - x[:, 0].sin()], -1), one / 1000)
    models = {
        "linear": tm.StateSpaceModel(*linear, torch.arange(200), lambda t, x: x[:, 0], 0.1),
        "double well": double_well(2.0, 200),
        "double well, cubature Kalman filter": double_well(2.0, 200, dt=0.125, **CUBATURE),
        "Duffing oscillator": oscillator.model(oscillator.force),
        "pendulum": tm.StateSpaceModel(
            swing, MultivariateNormal(one[0], one / 10), range(50), lambda t, x: x[:, 0], 0.1
        ),
    }
    yield "model", "difference from `log_prob` (nats)", "`online` (ms a step)", "`filter` (ms)", "`log_prob` (ms)"
    for name, model in models.items():
        # A fixed series for the double well: on some, the cubature filter's steps diverge.
        yield stream_row(name, model, filters.well_series(200)[1] if "double well" in name else model.sample())


def drug(theta, t):
    system = tm.ODE(lambda t, x, p: population.rates(x, *p.unbind(-1)))
    start = theta.new_tensor([50.0, 0.0])
    return tm.StateSpaceModel(system, start, t, lambda t, x, p: population.measurement(x[:, 1]), t0=0, params=theta)


def subjects():
    theta, t = population.subjects(32).requires_grad_(), torch.tensor(population.HOURS, dtype=torch.float64)
    own, y = t * (0.9 + 0.2 * torch.rand(32, len(t), dtype=t.dtype)), drug(theta, t).sample()
    ways = (
        lambda: drug(theta, t).log_prob(y),
        lambda: drug(theta, own).log_prob(y),
        lambda: population.torchdiffeq_likelihood(theta, t, y),
    )
    yield "work", "torchmeso, shared times (s)", "torchmeso, own times (s)", "torchdiffeq, shared times (s)"
    for name, run in (("the likelihood", lambda way: way()), ("the likelihood and its gradient", with_gradient)):
        shared, apart, peer = (best_time(run, way)[0] for way in ways)
        target(f"the time of {name} over torchdiffeq's", shared / peer, at_most=3)
        target(f"the time of {name} with own times over torchdiffeq's", apart / peer, at_most=3)
        yield name, shared, apart, peer
    many, single = (best_time(drug(part, t).sample)[0] for part in (theta, theta[0]))
    target("the time to sample all subjects over that for one", many / single, at_most=3)
    yield "a sample of all subjects", many, "", ""
    yield "a sample of one subject", single, "", ""
