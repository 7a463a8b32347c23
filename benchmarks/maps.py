"""The default method on maps and ODEs: accuracy, its own time and memory, and error against runs beside peers.

`python -m benchmarks.maps accuracy tails peers orbit` runs the named parts only.
"""

import dataclasses
import functools
import importlib.util
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import torchmeso as tm
from benchmarks.harness import table
from reference import frame, map_peers, maps, metrics

ORBIT_TIMES = torch.tensor([0.0, maps.ORBIT_SPAN], dtype=torch.float64)
RUNS = {"banana": (100, 400), "twist": (100, 400, 1600), "Ishigami": (128, 1024), "borehole": (128, 1024)}


class Timed:
    """A function that adds up the time spent in it."""

    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def __call__(self, *args):
        start = time.perf_counter()
        result = self.function(*args)
        self.seconds += time.perf_counter() - start
        return result


def measured(work, model):
    """The result, and its report's columns: the error estimate, kernels, seconds outside the model, and peak MB."""
    verb = Timed(work)
    result = verb()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)
    return result, [result.report.error, result.report.kernels, verb.seconds - model.seconds, peak]


def map_row(name):
    problem = maps.PROBLEMS[name]
    model = Timed(problem.model)
    result, columns = measured(lambda: tm.pushforward(model, problem.law, runs=problem.runs), model)
    return [name, problem.runs, f"{problem.metric} {problem.error(result):.2g}", problem.target, *columns]


def orbit_row(name):
    drift = Timed(maps.two_body)
    result, columns = measured(
        lambda: tm.propagate(drift, maps.orbit_start(), ORBIT_TIMES, runs=4000, kernels=500), drift
    )
    kl, l1 = (
        metric(result[-1].log_prob, *maps.orbit_draws()) for metric in (metrics.kl_from_draws, metrics.l1_from_draws)
    )
    return [name, 4000, f"KL {kl:.2g} (L1 {l1:.2g})", 0.05, *columns]


def frame_row(reading):
    """The time includes the frame's own."""
    building = frame.build(reading)
    asked = {"params": frame.inputs(), "output": building.roof, "runs": 356}
    result, columns = measured(
        lambda: tm.propagate(building.system(), building.rest, frame.TIMES, **asked), Timed(None)
    )
    roof = frame.sobol_reference(reading)
    mean, sd = frame.history_error(result.mean, roof.mean(0)), frame.history_error(result.stddev, roof.std(0))
    ks = max(metrics.ks(result[i].cdf, roof[:, i]) for i in (250, 500, 1000))
    return [f"Example IV, per {reading}", 356, f"mean {mean:.3%}, sd {sd:.3%}, KS {ks:.2g}", "0.3%, 0.02", *columns]


def accuracy():
    """Each row has a process of its own, so that the peak memory is that row's."""
    jobs = (
        [(map_row, name) for name in maps.PROBLEMS] + [(orbit_row, "orbit")] + [(frame_row, r) for r in frame.READINGS]
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(*job).result() for job in jobs]
    header = ["problem", "runs", "error", "target", "report.error (L1)", "kernels", "own time, s", "peak MB"]
    table("Accuracy of the default method", header, rows)


def tails():
    sag = tm.pushforward(maps.truss, maps.TRUSS_INPUTS)
    entries = [
        ("P(sag > 0.13)", sag.sf(0.13), maps.TRUSS_TAILS[0.13], "10%"),
        ("P(sag > 0.14)", sag.sf(0.14), maps.TRUSS_TAILS[0.14], "25%"),
        ("cvar(0.999)", sag.cvar(0.999), maps.TRUSS_CVAR, "0.5%"),
    ]
    rows = [[name, exact, f"{abs(found.item() / exact - 1):.2%}", target] for name, found, exact, target in entries]
    table(f"The truss at the default: {sag.report}", ["of the density", "exact", "error", "target"], rows)


def classic_error(problem, runs):
    """Infinite where the scheme's nodes leave the inputs on which the model is defined."""
    try:
        return problem.error(tm.pushforward(problem.model, problem.law, runs=runs, method=tm.Classic()))
    except tm.ModelError:
        return math.inf


def peer_row(name, runs):
    problem = maps.PROBLEMS[name]
    if problem.metric == "L1":  # fewer draws, since a kernel estimate of chaos has very many kernels
        problem = dataclasses.replace(problem, error=lambda m: maps.area_keeping_l1(maps.PROBLEMS[name].model, m, 4096))
    errors = {
        "Adaptive": problem.error(tm.pushforward(problem.model, problem.law, runs=runs)),
        "Classic": classic_error(problem, runs),
        "Sobol": map_peers.sobol_error(problem, runs),
        "chaos": map_peers.chaos_error(problem, runs),
    }
    return [name, problem.metric, runs, *errors.values(), min(errors, key=errors.get)]


def peers():
    header = ["problem", "measure", "runs", "Adaptive", "Classic", "Sobol and KDE", "OpenTURNS chaos", "best"]
    table(
        "Error against runs (inf: the model failed at the nodes)",
        header,
        [peer_row(name, runs) for name, counts in RUNS.items() for runs in counts],
    )


def orbit():
    def ours(**asked):
        return lambda: tm.pushforward(maps.kepler, maps.orbit_start(), **asked)

    entries = {
        "Adaptive, 4,000 runs": ours(runs=4000, kernels=500),
        "Adaptive, 400 runs": ours(runs=400, kernels=343),
        "Classic, 4,000 runs": ours(runs=4000, method=tm.Classic()),
    }
    if importlib.util.find_spec("pyest"):
        for parts, depth, penalty in [(7, 3, 1e-3), (7, 3, 1e-2), (3, 5, 1e-2)]:
            name = f"PyEst, {depth} splits into {parts}, λ = {penalty}, {9 * parts**depth:,} runs and Jacobians"
            entries[name] = functools.partial(map_peers.pyest_orbit, parts, depth, penalty)
    rows = []
    for name, work in entries.items():
        mixture = (timed := Timed(work))()
        rows.append(
            [name, len(mixture.weights), metrics.kl_from_draws(mixture.log_prob, *maps.orbit_draws()), timed.seconds]
        )
    table("The orbit, through its exact flow", ["method", "kernels", "KL", "time, s"], rows)


if __name__ == "__main__":
    for part in (accuracy, tails, peers, orbit):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
