"""The default method on maps and ODEs: its accuracy, time and memory, and its error beside peers."""

import dataclasses
from functools import partial

import torchmeso as tm
from benchmarks.harness import best_time, in_new_process, peak_megabytes, percent, target, timed
from reference import map_peers, maps, metrics

LABELS = {"Example I": "linear map", "Example II": "folded plane"}
RUNS = {"banana": (100, 400), "twist": (100, 400, 1600), "Ishigami": (128, 1024), "borehole": (128, 1024)}
PYEST = [(7, 3, 1e-3), (3, 5, 1e-2)]  # parts of a split, splits, and λ; (7, 3, 1e-2) is far less accurate


def measured(verb, model, *args, **options):
    """The result, and the columns from its reported error to the memory. The model's own time is taken out."""
    spent = []

    def clocked(*inputs):
        seconds, outputs = timed(model, *inputs)
        spent.append(seconds)
        return outputs

    seconds, result = timed(verb, clocked, *args, **options)
    return result, [result.report.error, result.report.kernels, seconds - sum(spent), peak_megabytes()]


def map_row(name):
    problem, label = maps.PROBLEMS[name], LABELS.get(name, name)
    result, columns = measured(tm.pushforward, problem.model, problem.law, runs=problem.runs)
    error = problem.error(result)
    target(f"the {problem.metric} error of the {label}", error, at_most=problem.target)
    return label, problem.runs, problem.metric, error, *columns


def orbit_row():
    result, columns = measured(
        tm.propagate, maps.two_body, maps.orbit_start(), [0, maps.ORBIT_SPAN], runs=4000, kernels=500
    )
    estimate_and_truth = result[-1].log_prob, *maps.orbit_draws()
    target("the orbit's KL", metrics.kl_from_draws(*estimate_and_truth), at_most=0.05)
    return "orbit, as an ODE", 4000, "L1", metrics.l1_from_draws(*estimate_and_truth), *columns


def accuracy():
    yield "problem", "runs allowed", "measure", "true error", "reported L1", "kernels", "time (s)", "memory (MB)"
    for name in maps.PROBLEMS:
        yield in_new_process(map_row, name)
    yield in_new_process(orbit_row)


def tails():
    sag = tm.pushforward(maps.truss, maps.TRUSS_INPUTS)
    yield f"read from a density of {sag.report.runs:,} runs", "exact", "torchmeso", "error"
    for name, found, exact, most in [
        ("P(sag > 0.13 m)", sag.sf(0.13).item(), maps.TRUSS_TAILS[0.13], 0.1),
        ("P(sag > 0.14 m)", sag.sf(0.14).item(), maps.TRUSS_TAILS[0.14], 0.25),
        ("mean sag above the 99.9 % quantile (m)", sag.cvar(0.999).item(), maps.TRUSS_CVAR, 0.005),
    ]:
        miss = abs(found / exact - 1)
        target(f"the relative error of the truss's {name}", miss, at_most=most)
        yield name, f"{exact:#.4g}", f"{found:#.4g}", percent(miss)


def peer_row(name, runs):
    problem = maps.PROBLEMS[name]
    if problem.metric == "L1":  # fewer draws, since a kernel estimate of chaos has very many kernels
        problem = dataclasses.replace(problem, error=partial(maps.area_keeping_l1, problem.model, count=4096))
    ours = problem.error(tm.pushforward(problem.model, problem.law, runs=runs))
    theirs = map_peers.sobol_error(problem, runs), map_peers.chaos_error(problem, runs)
    try:
        classic = problem.error(tm.pushforward(problem.model, problem.law, runs=runs, method=tm.Classic()))
    except tm.ModelError:  # a node lies outside the inputs on which the model is defined
        classic = "fails"
    return name, runs, problem.metric, ours, *theirs, classic


def peers():
    yield "problem", "runs", "measure", "torchmeso", "Sobol sampling", "polynomial chaos", "torchmeso, `Classic`"
    for name, counts in RUNS.items():
        for runs in counts:
            yield peer_row(name, runs)


def orbit():
    def row(name, runs, seconds, mixture):
        return name, runs, len(mixture.weights), metrics.kl_from_draws(mixture.log_prob, *maps.orbit_draws()), seconds

    yield "method", "runs", "kernels", "KL (nats)", "time (s)"
    for name, runs, options in [
        ("torchmeso", 4000, {"kernels": 500}),
        ("torchmeso", 400, {"kernels": 343}),
        ("torchmeso, `Classic`", 4000, {"method": tm.Classic()}),
    ]:
        yield row(name, runs, *best_time(tm.pushforward, maps.kepler, maps.orbit_start(), runs=runs, **options))
    for parts, depth, penalty in PYEST:
        map_peers.pyest_orbit(parts, 1, penalty)  # its imports, and its search for the best split, are not timed
        name = f"PyEst, {depth} splits into {parts}, λ = {penalty}"
        yield row(name, 9 * parts**depth, *best_time(map_peers.pyest_orbit, parts, depth, penalty))
