"""Time to a given L1 error in Duffing's density at t = 30: torchmeso, torchsde, a tuned path loop and a Fourier grid.

The samplers get the bandwidth that is best against the true density, and finding it is not timed. torchmeso's time
includes its estimate of its own error.
"""

import itertools
import math
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch
import torchsde
from scipy import ndimage, optimize, signal

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import diffusions as ref
from reference.output import save

GOAL, END = 0.02, 30.0
GRID = ref.DuffingGrid((320, 256))


def refined(density):
    """A density from a coarser Fourier grid, on GRID."""
    return signal.resample(signal.resample(density, len(GRID.x), axis=0), len(GRID.v), axis=1)


EXACT = refined(ref.DuffingGrid().solve([END], dt=0.005)[0].numpy())


def l1(density):
    return float(np.abs(density - EXACT).sum() * GRID.cell)


def binned(x, v):
    column, row = (((y - axis[0]) / (axis[1] - axis[0])).round().long() for y, axis in [(x, GRID.x), (v, GRID.v)])
    inside = (column >= 0) & (column < len(GRID.x)) & (row >= 0) & (row < len(GRID.v))
    counts = torch.bincount((column * len(GRID.v) + row)[inside], minlength=EXACT.size)
    return counts.reshape(EXACT.shape).numpy() / (len(x) * GRID.cell)


def sampled(paths):
    """The seconds and the least error of a binned kernel density estimate."""
    seconds, counts = best_time(lambda: binned(*paths()), 1)
    best = optimize.minimize(lambda log: l1(ndimage.gaussian_filter(counts, np.exp(log))), [0.7, 0.5], method="Powell")
    return seconds + best_time(lambda: ndimage.gaussian_filter(counts, np.exp(best.x)))[0], best.fun


class Duffing(torch.nn.Module):
    noise_type = "additive"

    def __init__(self, sde_type):
        super().__init__()
        self.sde_type, self.diffusion = sde_type, ref.duffing()[0].diffusion

    def f(self, t, x):
        return ref.duffing_drift(t, x)

    def g(self, t, x):
        return self.diffusion.expand(len(x), 2, 1)

    def g_prod(self, t, x, noise):
        return noise * self.diffusion.T


def torchsde_paths(method, dt, count):
    start, ends = ref.duffing()[1].sample((count,)), torch.tensor([0, END], dtype=torch.float64)
    area = "space-time" if method == "srk" else "none"
    noise = torchsde.BrownianInterval(0.0, END, size=(count, 1), dtype=start.dtype, dt=dt, levy_area_approximation=area)
    system = Duffing("ito" if method == "srk" else "stratonovich")
    return torchsde.sdeint(system, start, ends, noise, method=method, dt=dt)[-1].unbind(-1)


def loop_paths(dt, count):
    """The BAOAB splitting, in float32 and in place: one force and one normal a step."""
    x, v = torch.randn(2, count) * 0.5**0.5
    decay, scratch = math.exp(-0.4 * dt), torch.empty(count)

    def kick(h):
        v.addcmul_(x, torch.mul(x, x, out=scratch).mul_(-0.1).add_(1), value=h)

    for step in range(round(END / dt)):
        kick(dt if step else dt / 2)
        x.add_(v, alpha=dt / 2)
        v.mul_(decay).add_(scratch.normal_(), alpha=math.sqrt(1 - decay**2))
        x.add_(v, alpha=dt / 2)
    kick(dt / 2)
    return x, v


def sampler_curve(name, paths, settings):
    """Try each setting on a few paths. Errors fall like paths^(−1/3), which says which is cheapest at the goal."""
    trials = {setting: sampled(partial(paths, *setting, 400_000)) for setting in settings}
    table(f"{name}, 400,000 paths", ["setting", "seconds", "L1"], [[s, *trial] for s, trial in trials.items()])
    least = min(error for _, error in trials.values())
    unbiased = [setting for setting, (_, error) in trials.items() if error <= 1.1 * least]
    setting = min(unbiased, key=lambda s: trials[s][0] * trials[s][1] ** 3)
    curve, count = [sampled(partial(paths, *setting, 50_000)), trials[setting]], 400_000
    while curve[-1][1] > GOAL and count < 4_000_000:
        count = round(count * min(1.2 * (curve[-1][1] / GOAL) ** 3, 5))
        curve.append(sampled(partial(paths, *setting, count)))
    return f"{name} {setting}", curve


def mixture_curve():
    curve, t = [], torch.tensor([0, END], dtype=torch.float64)
    for tol in (0.1, 0.05, 0.02, 0.005, 0.001):
        seconds, evolution = best_time(partial(tm.propagate, *ref.duffing(), t, tol=tol), 7)
        curve.append((seconds, l1(evolution[-1].log_prob(GRID.points).exp().numpy())))
    return "torchmeso", curve


def grid_curve():
    curve = []
    for shape, dt in [((32, 24), 0.5), ((40, 32), 0.3), ((48, 40), 0.2), ((64, 48), 0.1), ((96, 64), 0.05)]:
        seconds, density = best_time(partial(ref.DuffingGrid(shape).solve, [END], dt))
        curve.append((seconds, l1(refined(density[0].numpy()))))
    return "Fourier grid", curve


def four_times(goal=0.002):
    """Beside the fastest of many grids that is within the goal at all four times."""
    exact = [refined(density) for density in ref.DuffingGrid().solve(dt=0.005).numpy()]

    def worst(densities):
        return max(
            float(np.abs(ours - theirs).sum() * GRID.cell) for ours, theirs in zip(densities, exact, strict=True)
        )

    grids = []
    for shape, dt in itertools.product(
        [(48, 40), (64, 40), (64, 48), (80, 48), (80, 64), (96, 64)], [0.1, 0.075, 0.06, 0.05]
    ):
        seconds, densities = best_time(partial(ref.DuffingGrid(shape).solve, dt=dt))
        grids.append([f"Fourier grid {shape}, steps of {dt}", worst(map(refined, densities.numpy())), seconds])
    rows = [min((row for row in grids if row[1] <= goal), key=lambda row: row[2])]
    solve = partial(tm.propagate, *ref.duffing(), torch.tensor([0, *ref.DUFFING_TIMES], dtype=torch.float64))
    for name, options in ((f"`tol={goal}`", {"tol": goal}), ("with its plan", {"method": solve(tol=goal).plan})):
        seconds, evolution = best_time(partial(solve, **options), 7)
        rows.append([name, worst(density.log_prob(GRID.points).exp().numpy() for density in evolution[1:]), seconds])
    table(
        "Four times",
        ["method", "worst L1", "seconds", "over the grid's"],
        [[*row, row[2] / rows[0][2]] for row in rows],
    )


def time_to(goal, curve):
    """Between the two runs that straddle the goal; the first run's, if that meets it already."""
    for (t0, e0), (t1, e1) in zip([curve[0], *curve], curve, strict=False):
        if e1 <= goal:
            return t1 if e0 <= goal else t0 * (t1 / t0) ** (math.log(e0 / goal) / math.log(e0 / e1))
    return math.inf


def main():
    torch.set_num_threads(2)
    torch.manual_seed(0)
    four_times()
    solvers = [
        ("heun", 0.2),
        ("heun", 0.15),
        ("heun", 0.1),
        ("midpoint", 0.15),
        ("srk", 0.15),
    ]  # Euler needs dt < 0.005
    curves = dict(
        [
            mixture_curve(),
            sampler_curve("torchsde", torchsde_paths, solvers),
            sampler_curve("path loop", loop_paths, [(0.3,), (0.2,), (0.1,)]),
            grid_curve(),
        ]
    )
    figure, axes = plt.subplots(figsize=(6.5, 4.2))
    for name, curve in curves.items():
        table(name, ["seconds", "L1"], curve)
        axes.loglog(*zip(*curve, strict=True), "o-", label=name)
    axes.axhline(GOAL, color="0.6", lw=0.8)
    axes.set(xlabel="seconds", ylabel="L1 error", title="Duffing's density at t = 30")
    axes.legend(fontsize=8)
    save(figure, "stochastic_peers")
    reached = {name: time_to(GOAL, curve) for name, curve in curves.items()}
    ours = next(iter(reached.values()))
    rows = [[name, seconds, seconds / ours] for name, seconds in reached.items()]
    table(f"Time to L1 {GOAL}", ["method", "seconds", "over torchmeso's"], rows)


if __name__ == "__main__":
    main()
