"""Systems with noise: accuracy against exact answers and sampling, and how the cost grows."""

import math
from functools import partial

import numpy as np
import torch
from scipy import integrate, stats
from torch.distributions import Normal, constraints

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import diffusions as ref


def times(*values):
    return torch.tensor(values, dtype=torch.float64)


def densities():
    grid = ref.DuffingGrid()
    exact = grid.solve(dt=0.005)
    torch.manual_seed(0)
    system, start = ref.network()
    (sample,) = ref.sample_paths(system.drift, system.diffusion, start.sample((400_000,)), [3.0], 0.025)

    def duffing(evolution):
        return max(map(grid.l1, evolution[1:], exact))

    def first(density, low, high):
        return lambda evolution: ref.line_l1(evolution[-1].marginal(0), density, low, high)

    four = times(0, *ref.DUFFING_TIMES)
    cases = [
        ("Duffing", ref.duffing(), four, None, "worst L1", duffing),
        ("three states", ref.three_states(), times(0, 10), None, "L1", lambda e: ref.three_states_l1(e[-1])),
        ("Beneš", ref.benes(), times(0, 5), None, "L1", first(ref.benes_density, -20, 20)),
        ("geometric Brownian", ref.geometric(), times(0, 2), None, "L1", first(ref.geometric_density, -1, 30)),
        ("chain, 20 states", ref.chain(), times(0, 40), None, "L1 of x₁", first(ref.chain_density, -4, 4)),
        (
            "tanh network, 4 states",
            ref.network(),
            times(0, 3),
            2000,
            "worst KS",
            lambda e: ref.largest_ks(e[-1], sample),
        ),
    ]
    rows, tails = [], []
    for name, problem, t, kernels, measure, error in cases:
        seconds, evolution = best_time(lambda: tm.propagate(*problem, t, kernels=kernels), 2)  # noqa: B023
        asked, report = f"`kernels={kernels}`" if kernels else "nothing", evolution.report
        rows.append([name, asked, measure, float(error(evolution)), report.error, report.kernels, seconds])
        if name == "Duffing":
            tails.append([asked, evolution[-1].marginal(0).sf(5.5).item()])
    table("Densities", ["problem", "asked for", "measure", "error", "`report.error`", "kernels", "seconds"], rows)
    table("Duffing's P(x > 5.5) at t = 30, which is 7.6e-07", ["asked for", "value"], tails)


def passages():
    t = torch.arange(9, dtype=torch.float64)
    drifting = tm.SDE(lambda t, x: torch.full_like(x, 0.5), times([1.0]))
    seconds, estimate = best_time(lambda: tm.first_passage(drifting, t[:1], t, lambda t, x: 2 - x[:, 0]), 1)
    error = np.abs(estimate.value[1:].numpy() / ref.barrier_probability(t[1:].numpy()) - 1).max()
    rows = [["barrier, t = 1 to 8", "closed form", float(error), estimate.report.error, seconds]]

    system, start = ref.duffing()
    seconds, estimate = best_time(
        lambda: tm.first_passage(system, start, times(0, 30), lambda t, x: 4.5 - x[:, 0].abs()), 1
    )
    sampled = ref.duffing_passage(4.5, 30.0, 200_000)[-1]
    error = abs(float(estimate.value[-1] / sampled) - 1)
    rows.append(["Duffing's size passing 4.5 by t = 30", "200,000 paths", error, estimate.report.error, seconds])
    table("First passage", ["problem", "against", "relative error", "`report.error`", "seconds"], rows)


def boundaries():
    """Errors are over fine cells, whose masses are exact."""
    unit, positive = times([1.0]), constraints.positive
    scale = 1.9 * (1 - math.exp(-1)) / 4
    x = np.linspace(-3, 12, 6001)
    frequency = np.linspace(0, 40, 2001)[1:]
    jumps = integrate.cumulative_trapezoid(
        np.expm1(1j * frequency - frequency**2 / 8) / frequency, frequency, initial=0
    )
    transform = np.exp(2 * (jumps + 0.02j) - frequency**2 / 16)  # the stationary law's, for shots
    shots = (0.5 + (np.exp(-1j * np.outer(x, frequency)) * transform).real.sum(1)) * 0.02 / math.pi
    cases = {
        "reflected": (tm.SDE(lambda t, x: 0 * x - 1, unit, reflect=positive), 1.0, 20, stats.expon(scale=0.5).cdf),
        "angle": (tm.SDE(lambda t, x: -2 * x.sin(), unit, angles=[0]), 0.0, 20, stats.vonmises(4).cdf),
        "shots": (
            tm.SDE(lambda t, x: -x, unit / 2, jumps=(2.0, Normal(unit[0, 0], 0.5))),
            0.0,
            20,
            lambda at: np.interp(at, x, integrate.cumulative_trapezoid(shots, x, initial=0)),
        ),
        "friction": (tm.SDE(lambda t, x: -x.sign(), unit), 0.0, 20, stats.laplace(scale=0.5).cdf),
        "square root": (
            tm.SDE(lambda t, x: 1 - x, lambda t, x: (1.9 * x).sqrt()[..., None], support=positive),
            0.5,
            1,
            stats.ncx2(4 / 1.9, 0.5 / math.e / scale, scale=scale).cdf,
        ),
    }
    duffing, rows = best_time(lambda: tm.propagate(*ref.duffing(), times(0, *ref.DUFFING_TIMES)), 5)[0], []
    for name, (system, start, end, cdf) in cases.items():
        seconds, evolution = best_time(partial(tm.propagate, system, times(start), times(0, end)), 5)
        edges = np.linspace(-math.pi, math.pi, 2001) if name == "angle" else np.linspace(-12, 12, 24_001)
        turns = 2 * math.pi * np.arange(-2, 3)[:, None] if name == "angle" else np.zeros((1, 1))
        masses = np.diff(evolution[-1].marginal(0).cdf(torch.tensor(edges + turns)).numpy().sum(0))
        rows.append(
            [
                name,
                float(np.abs(masses - np.diff(cdf(edges))).sum()),
                evolution.report.error,
                seconds,
                seconds / duffing,
            ]
        )
    table("Boundaries and noise", ["problem", "L1", "`report.error`", "seconds", "over Duffing's"], rows)


def long_times():
    well = tm.SDE(lambda t, x: x - x**3, times([0.7])), times(0.3)
    rows = [
        [
            name,
            *(best_time(partial(tm.propagate, *problem, times(0, end)), 2)[0] for end in (1e2, 1e4, 1e6, 1e8)),
            best_time(partial(tm.stationary, *problem), 2)[0],
        ]
        for name, problem in (("double well", well), ("Duffing", ref.duffing()))
    ]
    table("Seconds to a long time", ["problem", "t = 100", "1e4", "1e6", "1e8", "`stationary`"], rows)


def growth():
    def seconds(problem, t, **options):
        work = partial(tm.propagate, *problem, t, **options)
        return best_time(work, 2)[0], work().report.kernels

    def series(count, length):
        y = ref.duffing_series(count, length)
        return best_time(lambda: ref.duffing_series_model(count=length).log_prob(y), 2)[0]

    def starts(count):
        return ref.benes()[0], torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]

    (few, small), (many, large) = (seconds(ref.network(2), times(0, 3), dt=0.05, tol=tol) for tol in (0.01, 0.0003))
    pairs = {
        "steps: forced Duffing to t = 10 and 100": [
            seconds(ref.forced_duffing(), times(0, end))[0] for end in (10, 100)
        ],
        "steps: series of 50 and 500": [series(8, length) for length in (50, 500)],
        "batch: 32 and 320 series": [series(count, 50) for count in (32, 320)],
        "batch: 100 and 1,000 starts": [seconds(starts(count), times(0, 0.5))[0] for count in (100, 1000)],
        f"kernels: {small:,} and {large:,}, at `dt=0.05`": [few, many],
    }
    rows = [[name, before, after, after / before] for name, (before, after) in pairs.items()]
    table("The cost of more work", ["", "seconds before", "seconds after", "ratio"], rows)


def transitions():
    system, start = ref.benes()[0], torch.randn(1024, 1, dtype=torch.float64)
    end = start + 0.5 * torch.bernoulli((1 + start.tanh()) / 2).mul(2).sub(1) + 0.5**0.5 * torch.randn_like(start)
    exact = (Normal(start, 0.5**0.5).log_prob(end) + (end.cosh() / start.cosh()).log() - 0.25)[:, 0]
    seconds, ours = best_time(lambda: tm.propagate(system, start, times(0, 0.5))[-1].log_prob(end))
    table(
        "1,024 transitions of Beneš over 0.5",
        ["mean error (nats)", "seconds"],
        [[float((ours - exact).abs().mean()), seconds]],
    )


if __name__ == "__main__":
    torch.set_num_threads(2)
    densities()
    passages()
    boundaries()
    long_times()
    transitions()
    growth()
