"""Systems with noise: accuracy against exact answers and sampling, and how the cost grows."""

import math
from functools import partial

import numpy as np
import torch
from scipy import integrate, stats
from torch.distributions import Normal, constraints

import torchmeso as tm
from benchmarks.harness import best_time, percent
from reference import diffusions as ref

DUFFING_TIMES = [0, *ref.DUFFING_TIMES]
NETWORK_PATHS, PASSAGE_PATHS = 400_000, 200_000  # of the references
ESCAPE_TIME = 86.93162  # from the mean time's double integral


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def barrier():
    drifting = tm.SDE(lambda t, x: torch.full_like(x, 0.5), tensor([1.0]))
    return tm.first_passage(drifting, tensor(0), tensor(*range(9)), lambda t, x: 2 - x[:, 0])


def duffing_passage():
    return tm.first_passage(*ref.duffing(), tensor(0, 30), lambda t, x: 4.5 - x[:, 0].abs())


def benes_transitions(start, end):
    return tm.propagate(ref.benes()[0], start, tensor(0, 0.5))[-1].log_prob(end)


def densities():
    grid, (system, start) = ref.DuffingGrid(), ref.network()
    (sample,) = ref.sample_paths(system.drift, system.diffusion, start.sample((NETWORK_PATHS,)), [3.0], 0.025)

    def row(name, problem, t, measure, error, **options):
        seconds, evolution = best_time(tm.propagate, *problem, t, **options)
        report = evolution.report
        return name, evolution.mean.shape[-1], measure, float(error(evolution)), report.error, report.kernels, seconds

    def duffing(evolution):
        return max(map(grid.l1, evolution[1:], grid.solve(dt=0.005)))

    def first(density, low, high):
        return lambda evolution: ref.line_l1(evolution[-1].marginal(0), density, low, high)

    yield "problem", "states", "measure", "true error", "reported L1", "kernels", "time (s)"
    yield row("Beneš", ref.benes(), [0, 5], "L1", first(ref.benes_density, -20, 20))
    yield row("geometric Brownian motion", ref.geometric(), [0, 2], "L1", first(ref.geometric_density, -1, 30))
    yield row("Duffing oscillator", ref.duffing(), DUFFING_TIMES, "worst L1", duffing)
    yield row("three coupled wells", ref.three_states(), [0, 10], "L1", lambda found: ref.three_states_l1(found[-1]))
    name = "tanh network, `kernels=2000`"
    yield row(name, ref.network(), [0, 3], "worst KS", lambda found: ref.largest_ks(found[-1], sample), kernels=2000)
    yield row("chain of masses", ref.chain(), [0, 40], "L1 of the first mass", first(ref.chain_density, -4, 4))


def stationary_tail(level):
    """Of the Duffing oscillator's position. The velocity is standard normal, and independent of it."""
    joint = integrate.quad(lambda x: ref.duffing_stationary(tensor(x, 0)).item(), level, 10, epsabs=0)[0]
    return joint / stats.norm.pdf(0)


def probabilities():
    yield "quantity", "against", "true error", "reported error", "time (s)"
    seconds, tail = best_time(lambda: tm.propagate(*ref.duffing(), DUFFING_TIMES)[-1].marginal(0).sf(5.5).item())
    miss = abs(tail / stationary_tail(5.5) - 1)
    yield "Duffing oscillator: P(x > 5.5) at t = 30, under 1e-6", "the stationary density", percent(miss), "", seconds

    seconds, found = best_time(duffing_passage)
    miss = abs(float(found.value[-1] / ref.duffing_passage(4.5, 30.0, PASSAGE_PATHS)[-1]) - 1)
    name = "Duffing oscillator: P(x has left ±4.5 by t = 30)"
    yield name, f"{PASSAGE_PATHS:,} paths", percent(miss), percent(found.report.error), seconds

    seconds, found = best_time(barrier)
    miss = np.abs(found.value[1:].numpy() / ref.barrier_probability(np.arange(1, 9)) - 1).max()
    name = "Brownian motion with drift: P(a barrier is reached by t = 1 to 8)"
    yield name, "closed form", percent(miss), percent(found.report.error), seconds

    decay = tm.SDE(lambda t, x: -x, tensor([2**0.5]))
    seconds, mean = best_time(lambda: tm.PassageTime(decay, tensor(0), lambda t, x: 3 - x[:, 0]).mean_time.item())
    yield "Ornstein-Uhlenbeck process: mean time to 3", "quadrature", percent(abs(mean / ESCAPE_TIME - 1)), "", seconds

    start = torch.randn(1024, 1, dtype=torch.float64)
    end = start + 0.5 * torch.bernoulli((1 + start.tanh()) / 2).mul(2).sub(1) + 0.5**0.5 * torch.randn_like(start)
    exact = (Normal(start, 0.5**0.5).log_prob(end) + (end.cosh() / start.cosh()).log() - 0.25)[:, 0]
    seconds, found = best_time(benes_transitions, start, end)
    miss = float((found - exact).expm1().abs().mean())
    yield "Beneš: densities of 1,024 transitions over 0.5, on average", "closed form", percent(miss), "", seconds


def shot_noise_cdf(at):
    """Of the stationary law, from its characteristic function."""
    x, frequency = np.linspace(-3, 12, 6001), np.linspace(0, 40, 2001)[1:]
    integrand = np.expm1(1j * frequency - frequency**2 / 8) / frequency
    jumps = integrate.cumulative_trapezoid(integrand, frequency, initial=0)
    transform = np.exp(2 * (jumps + 0.02j) - frequency**2 / 16)
    density = (0.5 + (np.exp(-1j * np.outer(x, frequency)) * transform).real.sum(1)) * 0.02 / math.pi
    return np.interp(at, x, integrate.cumulative_trapezoid(density, x, initial=0))


def boundary_row(name, system, cdf, start=0.0, end=20, circle=False):
    """The error is over fine cells, whose masses are exact."""
    seconds, evolution = best_time(tm.propagate, system, tensor(start), [0, end])
    edges = np.linspace(-math.pi, math.pi, 2001) if circle else np.linspace(-12, 12, 24_001)
    turns = 2 * math.pi * np.arange(-2, 3)[:, None] if circle else np.zeros((1, 1))
    masses = np.diff(evolution[-1].marginal(0).cdf(torch.tensor(edges + turns)).numpy().sum(0))
    return name, np.abs(masses - np.diff(cdf(edges))).sum(), evolution.report.error, seconds


def boundaries():
    unit, positive, scale = tensor([1.0]), constraints.positive, 1.9 * (1 - math.exp(-1)) / 4
    reflected = tm.SDE(lambda t, x: 0 * x - 1, unit, reflect=positive)
    angle = tm.SDE(lambda t, x: -2 * x.sin(), unit, angles=[0])
    shots = tm.SDE(lambda t, x: -x, unit / 2, jumps=(2.0, Normal(unit[0, 0], 0.5)))
    root = tm.SDE(lambda t, x: 1 - x, lambda t, x: (1.9 * x).sqrt()[..., None], support=positive)
    root_cdf = stats.ncx2(4 / 1.9, 0.5 / math.e / scale, scale=scale).cdf
    yield "problem", "true L1", "reported L1", "time (s)"
    yield boundary_row("a drift into a reflecting wall", reflected, stats.expon(scale=0.5).cdf, start=1.0)
    yield boundary_row("an angle on a circle", angle, stats.vonmises(4).cdf, circle=True)
    yield boundary_row("Poisson jumps", shots, shot_noise_cdf)
    yield boundary_row("dry friction", tm.SDE(lambda t, x: -x.sign(), unit), stats.laplace(scale=0.5).cdf)
    yield boundary_row("square-root noise (Cox-Ingersoll-Ross)", root, root_cdf, start=0.5, end=1)


def long_times():
    well = tm.SDE(lambda t, x: x - x**3, tensor([0.7])), tensor(0.3)
    yield "problem", "to t = 100 (s)", "to 10⁴ (s)", "to 10⁶ (s)", "to 10⁸ (s)", "`stationary` (s)"
    for name, problem in (("double well", well), ("Duffing oscillator", ref.duffing())):
        times = [best_time(tm.propagate, *problem, [0, end])[0] for end in (1e2, 1e4, 1e6, 1e8)]
        yield name, *times, best_time(tm.stationary, *problem)[0]


def growth():
    def row(name, sizes, seconds):
        small, large = map(seconds, sizes)
        return name, *sizes, small, large, large / small

    def forced(end):
        return best_time(tm.propagate, *ref.forced_duffing(), [0, end])[0]

    def series(count, length):
        y = ref.duffing_series(count, length)
        return best_time(lambda: ref.duffing_series_model(count=length).log_prob(y))[0]

    def starts(count):
        start = torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]
        return best_time(tm.propagate, ref.benes()[0], start, [0, 0.5])[0]

    yield "what grows", "from", "to", "time before (s)", "time after (s)", "ratio"
    yield row("the end time of a forced Duffing oscillator", (10, 100), forced)
    yield row("the length of 8 Duffing series", (50, 500), lambda length: series(8, length))
    yield row("the number of Duffing series, of length 50", (32, 320), lambda count: series(count, 50))
    yield row("the number of starts of Beneš", (100, 1000), starts)
    solve = partial(tm.propagate, *ref.network(2), [0, 3], dt=0.05)
    (few, rough), (many, fine) = best_time(solve, tol=0.01), best_time(solve, tol=0.0003)
    name = "the kernels of a tanh network in two states, at `dt=0.05`"
    yield name, rough.report.kernels, fine.report.kernels, few, many, many / few
