"""Time to a given error in the Duffing oscillator's density, beside torchsde, a tuned loop and a Fourier grid."""

import itertools
import math
from functools import cache, partial

import numpy as np
import torch
import torchsde
from matplotlib.figure import Figure
from scipy import ndimage, optimize, signal

import torchmeso as tm
from benchmarks import ROOT
from benchmarks.harness import best_time
from reference import diffusions as ref

PICTURE = ROOT / "docs" / "stochastic_peers.png"
GOAL, FINE = 0.02, 0.002  # L1 errors
END, TRIAL_PATHS = ref.DUFFING_TIMES[-1], 400_000
# Of torchsde's solvers Heun's reaches the goal first: "midpoint" and "srk" are slower, and Euler's needs dt < 0.005.
TORCHSDE_STEPS, LOOP_STEPS = (0.2, 0.15), (0.5, 0.3, 0.2)
GRID_SHAPES, GRID_STEPS = [(48, 40), (64, 40), (64, 48), (80, 48), (80, 64), (96, 64)], [0.1, 0.075, 0.06, 0.05]
GRID = ref.DuffingGrid((320, 256))


def refined(density):
    """A density from a coarser Fourier grid, on GRID."""
    return signal.resample(signal.resample(density, len(GRID.x), axis=0), len(GRID.v), axis=1)


@cache
def exact():
    return [refined(density) for density in ref.DuffingGrid().solve(dt=0.005).numpy()]


def l1(density, time_index=-1):
    return float(np.abs(density - exact()[time_index]).sum() * GRID.cell)


def binned(x, v):
    column, row = (((y - axis[0]) / (axis[1] - axis[0])).round().long() for y, axis in [(x, GRID.x), (v, GRID.v)])
    inside = (column >= 0) & (column < len(GRID.x)) & (row >= 0) & (row < len(GRID.v))
    counts = torch.bincount((column * len(GRID.v) + row)[inside], minlength=len(GRID.x) * len(GRID.v))
    return counts.reshape(len(GRID.x), -1).numpy() / (len(x) * GRID.cell)


def sampled(paths, dt, count):
    """The seconds and the least error of a binned kernel density estimate. Finding its bandwidth is not timed."""
    seconds, counts = best_time(lambda: binned(*paths(dt, count)))
    best = optimize.minimize(lambda log: l1(ndimage.gaussian_filter(counts, np.exp(log))), [0.7, 0.5], method="Powell")
    return seconds + best_time(ndimage.gaussian_filter, counts, np.exp(best.x))[0], best.fun


class Duffing(torch.nn.Module):
    noise_type, sde_type = "additive", "stratonovich"
    diffusion = ref.duffing()[0].diffusion

    def f(self, t, x):
        return ref.duffing_drift(t, x)

    def g(self, t, x):
        return self.diffusion.expand(len(x), 2, 1)

    def g_prod(self, t, x, noise):
        return noise * self.diffusion.T


def torchsde_paths(dt, count):
    start, ends = ref.duffing()[1].sample((count,)), torch.tensor([0, END], dtype=torch.float64)
    noise = torchsde.BrownianInterval(0.0, END, size=(count, 1), dtype=start.dtype, dt=dt)
    return torchsde.sdeint(Duffing(), start, ends, noise, method="heun", dt=dt)[-1].unbind(-1)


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


def sampler_curve(paths, steps):
    """The best of the steps, and its seconds and errors up to the goal. Errors fall like paths^(−1/3)."""
    trials = {dt: sampled(paths, dt, TRIAL_PATHS) for dt in steps}
    least = min(error for _, error in trials.values())
    unbiased = [dt for dt, (_, error) in trials.items() if error <= 1.1 * least]
    dt = min(unbiased, key=lambda dt: trials[dt][0] * trials[dt][1] ** 3)
    curve, count = [sampled(paths, dt, TRIAL_PATHS // 8), trials[dt]], TRIAL_PATHS
    while curve[-1][1] > GOAL and count < 10 * TRIAL_PATHS:
        count = round(count * min(1.2 * (curve[-1][1] / GOAL) ** 3, 5))
        curve.append(sampled(paths, dt, count))
    return dt, curve


def on_grid(mixture):
    return mixture.log_prob(GRID.points).exp().numpy()


def mixture_curve():
    for tol in (0.1, 0.05, 0.02, 0.005, 0.001):
        seconds, evolution = best_time(tm.propagate, *ref.duffing(), [0, END], tol=tol)
        yield seconds, l1(on_grid(evolution[-1]))


def grid_curve():
    for shape, dt in [((32, 24), 0.5), ((40, 32), 0.3), ((48, 40), 0.2), ((64, 48), 0.1), ((96, 64), 0.05)]:
        seconds, density = best_time(ref.DuffingGrid(shape).solve, [END], dt)
        yield seconds, l1(refined(density[0].numpy()))


def time_to(goal, curve):
    """Between the two runs that straddle the goal; the first run's, if that meets it already."""
    for (t0, e0), (t1, e1) in zip([curve[0], *curve], curve, strict=False):
        if e1 <= goal:
            return t1 if e0 <= goal else t0 * (t1 / t0) ** (math.log(e0 / goal) / math.log(e0 / e1))
    return math.inf


def draw(curves):
    figure = Figure(figsize=(6.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.loglog(*zip(*curve, strict=True), "o-", label=name)
    axes.axhline(GOAL, color="0.6", linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel="L1 error", title="The Duffing oscillator's density at t = 30")
    axes.legend(fontsize=9, loc="lower right")
    figure.savefig(PICTURE, dpi=130)


def rough():
    solver_step, solver_curve = sampler_curve(torchsde_paths, TORCHSDE_STEPS)
    loop_step, loop_curve = sampler_curve(loop_paths, LOOP_STEPS)
    curves = {
        "torchmeso": list(mixture_curve()),
        f"torchsde, Heun steps of {solver_step}": solver_curve,
        f"tuned sampling loop, steps of {loop_step}": loop_curve,
        "Fourier grid": list(grid_curve()),
    }
    draw(curves)
    yield "method", f"time to an L1 error of {GOAL} (s)", "relative to torchmeso"
    for name, curve in curves.items():
        yield name, time_to(GOAL, curve), time_to(GOAL, curve) / time_to(GOAL, curves["torchmeso"])


def fine():
    """Beside the fastest of many grids that is as accurate as is asked, at all four times."""

    def worst(densities):
        return max(l1(density, i) for i, density in enumerate(densities))

    yield "method", "worst L1 error", "time (s)"
    solve = partial(tm.propagate, *ref.duffing(), [0, *ref.DUFFING_TIMES])
    for name, options in ((f"`tol={FINE}`", {"tol": FINE}), ("with that run's plan", {"method": solve(tol=FINE).plan})):
        seconds, evolution = best_time(solve, **options)
        yield f"torchmeso, {name}", worst(map(on_grid, evolution[1:])), seconds
    grids = []
    for shape, dt in itertools.product(GRID_SHAPES, GRID_STEPS):
        seconds, densities = best_time(ref.DuffingGrid(shape).solve, dt=dt)
        name = f"Fourier grid of {shape[0]} × {shape[1]} points, steps of {dt}"
        grids.append([name, worst(map(refined, densities.numpy())), seconds])
    yield min((row for row in grids if row[1] <= FINE), key=lambda row: row[2])
