"""Systems with noise: accuracy against exact answers and sampling, and how the cost grows."""

import numpy as np
import torch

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
        ("Duffing", ref.duffing(), four, 600, "worst L1", duffing),
        ("Duffing", ref.duffing(), four, 2500, "worst L1", duffing),
        ("Duffing", ref.duffing(), four, None, "worst L1", duffing),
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
        seconds, evolution = best_time(lambda: tm.propagate(*problem, t, kernels=kernels), 1)  # noqa: B023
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


def growth():
    def seconds(end, kernels, dt):
        return best_time(lambda: tm.propagate(*ref.duffing(), times(0, end), kernels=kernels, dt=dt), 1)[0]

    rows = []
    for name, small, large in [
        ("kernels, 300 to 3,000, at dt = 0.05", (10, 300, 0.05), (10, 3000, 0.05)),
        ("kernels, 300 to 3,000, with the shorter steps that they choose", (10, 300, None), (10, 3000, None)),
        ("steps, dt = 0.1 to 0.01", (10, 600, 0.1), (10, 600, 0.01)),
        ("steps, t = 10 to 100", (10, 600, None), (100, 600, None)),
    ]:
        before, after = seconds(*small), seconds(*large)
        rows.append([name, before, after, after / before])
    table("Duffing with ten times the", ["", "seconds before", "seconds after", "ratio"], rows)


if __name__ == "__main__":
    torch.set_num_threads(2)
    densities()
    passages()
    growth()
