"""The same work under version 0.1.0, which is taken from git and run in a process of its own."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
import warnings
from functools import partial

import torch
from torch.distributions import Normal

import torchmeso as tm
from benchmarks import ROOT, filtering, stochastic
from benchmarks.harness import best_time, new_process, target, use_version_in
from benchmarks.stochastic import DUFFING_TIMES, tensor
from reference import diffusions as ref
from reference import filters, maps

COMMIT = "c963058"
NETWORKS = [(1, 0.1), (2, 0.1), (2, 0.3)]  # the outputs, and the inputs' deviation
BATCH, SHARED = 256, 32  # Gaussians; version 0.1.0 gets the first few


@contextlib.contextmanager
def old_version():
    """Gives a `best_time` that runs there. The work must pickle, and return plain data."""
    archive = subprocess.run(["git", "archive", COMMIT, "torchmeso"], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        with new_process(initializer=use_version_in, initargs=(folder,)) as process:
            yield lambda *work: process.submit(best_time, *work).result()


def through_network(count, outputs, deviation):
    """The kernels of the first output, for the elements that both versions solve."""
    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):  # the table shows the errors
        result = tm.pushforward(maps.tanh_network(outputs), maps.gaussian_batch(count, deviation))
    first = result if outputs == 1 else result.marginal(0)
    return [part[:SHARED].numpy() for part in (first.loc, first.scale, first.weights)]


def worst_ks(kernels, outputs, deviation):
    """Against Sobol draws."""
    loc, scale, weights = map(torch.tensor, kernels)
    x = maps.gaussian_batch(SHARED, deviation).loc[:, None] + deviation * maps.normal_draws(2**14, 2)
    draws = torch.stack([maps.tanh_network(outputs)(rows).reshape(len(rows), -1)[:, 0] for rows in x], -1)
    levels = (torch.arange(32) + 0.5) / 32
    found = tm.ScalarMixture(loc, scale, weights=weights).cdf(draws.sort(0).values[(levels * len(draws)).long()])
    return (found - levels[:, None]).abs().max().item()


def batches():
    yield "outputs", "input deviation", "now (s)", "0.1.0 (s)", "times faster", "worst KS now", "worst KS of 0.1.0"
    with old_version() as old_time:
        for case in NETWORKS:
            (now, ours), (some, theirs) = (
                best_time(through_network, BATCH, *case),
                old_time(through_network, SHARED, *case),
            )
            before = some * BATCH / SHARED
            target(f"the speed-up of a batch (outputs and deviation {case})", before / now, at_least=50)
            yield case[0], str(case[1]), now, before, before / now, worst_ks(ours, *case), worst_ks(theirs, *case)


def series(count):
    cubic = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    ref.duffing_series_model(cubic).log_prob(ref.duffing_series(count)).sum().backward()


def depths(count):
    model = tm.StateSpaceModel(
        tm.SDE(lambda t, x, a: filters.well_drift(x, a), tensor([filters.DOUBLE_WELL_NOISE])),
        Normal(tensor(0.0)[0], 0.5),
        filters.well_times(100),
        lambda t, x, a: filters.well_observe(x),
        filters.DOUBLE_WELL_OBSERVATION_VARIANCE,
        t0=0,
        params=torch.linspace(1, 3, count, dtype=torch.float64)[:, None],
    )
    model.log_prob(filters.well_series()[1])


def transitions(count):
    start = torch.linspace(-2, 2, count, dtype=torch.float64)[:, None]
    stochastic.benes_transitions(start, start + 0.5)


def small_steps(end):
    tm.propagate(tm.SDE(lambda t, x: -0.5 * x, tensor([0.8])), tensor(3), tensor(0, end), dt=0.001)


def well():
    return tm.SDE(lambda t, x: filters.well_drift(x, 2.0), tensor([filters.DOUBLE_WELL_NOISE])), Normal(
        tensor(0)[0], 0.5
    )


def evolve(problem, t, **options):
    tm.propagate(*problem(), tensor(*t), **options)


def passage(estimate):
    estimate()  # and drop it, since it cannot come back from another version


def well_filter(**options):
    filtering.likelihood(filtering.double_well, 2.0, filters.well_series()[1], **options)


def pendulum():
    torch.manual_seed(0)
    filtering.slope(filtering.pendulum, 9.8, filtering.pendulum(9.8, 100).sample())


def epidemic():
    filtering.outbreak().log_prob(filters.epidemic_series(30)[1])


SMALL = 2  # the size that version 0.1.0 gets of these
SCALED = {
    "likelihood of 64 Duffing series, with the gradient": (series, 64),
    "likelihood of the double well at 64 depths": (depths, 64),
    "1,024 transitions of Beneš": (transitions, 1024),
    "a linear drift to t = 30, with `dt=0.001`": (small_steps, 30),
}
WHOLE = {
    "double well at 40 times": partial(evolve, well, [i / 2 for i in range(41)]),
    "three coupled wells": partial(evolve, ref.three_states, (0, 10)),
    "Duffing oscillator": partial(evolve, ref.duffing, DUFFING_TIMES),
    "forced Duffing oscillator": partial(evolve, ref.forced_duffing, DUFFING_TIMES),
    "Beneš": partial(evolve, ref.benes, (0, 5)),
    "geometric Brownian motion": partial(evolve, ref.geometric, (0, 2)),
    "chain of masses": partial(evolve, ref.chain, (0, 40)),
    "tanh network, `kernels=2000`": partial(evolve, ref.network, (0, 3), kernels=2000),
    "first passage of the Duffing oscillator": partial(passage, stochastic.duffing_passage),
    "first passage of Brownian motion with drift": partial(passage, stochastic.barrier),
    "likelihood of the double well": well_filter,
    "likelihood of the double well, if the drift reads `t`": partial(well_filter, reads_time=True),
    "likelihood of the pendulum, with the gradient": pendulum,
    "likelihood of the epidemic": epidemic,
}


def noise():
    yield "work", "now (s)", "0.1.0 (s)", "times faster"
    with old_version() as old_time:
        for name, (work, size) in SCALED.items():
            now, before = best_time(work, size)[0], old_time(work, SMALL)[0] * size / SMALL
            yield f"{name} (scaled)", now, before, before / now
        for name, work in WHOLE.items():
            now, before = best_time(work)[0], old_time(work)[0]
            yield name, now, before, before / now
