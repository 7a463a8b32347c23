"""Systems with noise, beside release 0.1.0 on the same work. Planning and the error estimate are counted.

The release solves a batch one element after another, so it is timed on two of them, and that is scaled. So
are its small steps, from t = 2.
"""

import resource
import sys
from functools import partial

import torch
from torch.distributions import Normal

import torchmeso as tm
from benchmarks import filtering
from benchmarks.harness import best_time, table
from benchmarks.release import under_release
from benchmarks.stochastic import times
from reference import diffusions as ref
from reference import filters


def series(count):
    cubic = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    ref.duffing_series_model(cubic).log_prob(ref.duffing_series(count)).sum().backward()


def depths(count):
    system = tm.SDE(lambda t, x, a: filters.well_drift(x, a), times([filters.DOUBLE_WELL_NOISE]))
    model = tm.StateSpaceModel(
        system,
        Normal(times(0.0)[0], 0.5),
        filters.well_times(100),
        lambda t, x, a: filters.well_observe(x),
        filters.DOUBLE_WELL_OBSERVATION_VARIANCE,
        t0=0,
        params=torch.linspace(1, 3, count, dtype=torch.float64)[:, None],
    )
    model.log_prob(filters.well_series()[1])


def transitions(count):
    start = torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]
    tm.propagate(ref.benes()[0], start, times(0, 0.5))[-1].log_prob(start + 0.5)


def well():
    system = tm.SDE(lambda t, x: filters.well_drift(x, 2.0), times([filters.DOUBLE_WELL_NOISE]))
    tm.propagate(system, Normal(times(0.0)[0], 0.5), 0.5 * torch.arange(41, dtype=torch.float64))


def evolve(problem, t, **options):
    tm.propagate(*problem(), times(*t), **options)


def size_passing():
    tm.first_passage(*ref.duffing(), times(0, 30), lambda t, x: 4.5 - x[:, 0].abs())


def barrier():
    drifting = tm.SDE(lambda t, x: torch.full_like(x, 0.5), times([1.0]))
    tm.first_passage(drifting, times(0), times(*range(9)), lambda t, x: 2 - x[:, 0])


def small_steps(end):
    tm.propagate(tm.SDE(lambda t, x: -0.5 * x, times([0.8])), times(3), times(0, end), dt=0.001)


def well_filter(**options):
    filtering.double_well(2.0, 100, **options).log_prob(filters.well_series()[1])


def pendulum():
    torch.manual_seed(0)
    gravity = torch.tensor(9.8, dtype=torch.float64, requires_grad=True)
    filtering.pendulum(gravity, 100).log_prob(filtering.pendulum(9.8, 100).sample()).backward()


def epidemic():
    filtering.epidemic_model().log_prob(filters.epidemic_series(30)[1])


FOUR = (0, *ref.DUFFING_TIMES)
SCALED = {
    "64 Duffing series, with the gradient": (series, 64),
    "double-well filter at 64 depths": (depths, 64),
    "1,024 transitions of Beneš": (transitions, 1024),
    "a linear drift with `dt=0.001`, to t = 30": (small_steps, 30),
}
SINGLES = {
    "double well at 40 times": well,
    "three states": partial(evolve, ref.three_states, (0, 10)),
    "Duffing's size passing 4.5": size_passing,
    "forced Duffing": partial(evolve, ref.forced_duffing, FOUR),
    "Duffing": partial(evolve, ref.duffing, FOUR),
    "Beneš": partial(evolve, ref.benes, (0, 5)),
    "geometric Brownian": partial(evolve, ref.geometric, (0, 2)),
    "barrier": barrier,
    "chain, 20 states": partial(evolve, ref.chain, (0, 40)),
    "tanh network, 4 states": partial(evolve, ref.network, (0, 3), kernels=2000),
    "double-well filter": well_filter,
    "the same, with a drift that reads t": partial(well_filter, reads_time=True),
    "pendulum filter, with the gradient": pendulum,
    "epidemic filter": epidemic,
}


def repeats(seconds):
    return max(1, min(7, round(3 / seconds)))


def timed(work):
    return best_time(work, repeats(best_time(work, 1)[0]))[0]


def main(wanted):
    torch.set_num_threads(2)
    rows = []
    for name, work in (SCALED | SINGLES).items():
        if wanted and not any(word in name for word in wanted):
            continue
        if name in SCALED:
            work, count = work
            ours = timed(partial(work, count))
            theirs = count / 2 * under_release(partial(work, 2), 1 if work in (series, small_steps) else 4)[0]
        else:
            ours, theirs = timed(work), under_release(work)[0]
            theirs = under_release(work, 1 + repeats(theirs))[0] if theirs < 5 else theirs
        rows.append([name, ours, theirs, theirs / ours])
        if work is series:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            table("Memory", ["work", "peak of the process, GB"], [[name, peak]])
    table("Beside the release", ["work", "seconds", "the release's", "times faster"], rows)


if __name__ == "__main__":
    from benchmarks import noise_against_release  # so that the work can be pickled by its module's name

    noise_against_release.main(sys.argv[1:])
