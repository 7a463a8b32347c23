"""Sobol indices against closed forms, beside OpenTURNS' sparse chaos and SALib's sampling, at equal runs."""

import types

import numpy as np
import openturns as ot
import torch
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

import torchmeso as tm
from benchmarks.harness import timed
from reference import map_peers, maps

PROBLEMS = {
    "Ishigami, 3 inputs": (maps.ishigami, maps.ISHIGAMI_INPUTS, maps.ISHIGAMI_FIRST, maps.ISHIGAMI_TOTAL),
    "Sobol's g function, 8 inputs": maps.sobol_g(),
}
RUNS = (64, 256, 1024)
SEEDS = 10


def by_chaos(model, law, runs):
    found = ot.FunctionalChaosSobolIndices(map_peers.expansion(types.SimpleNamespace(model=model, law=law), runs))
    return ([index(i) for i in range(len(law))] for index in (found.getSobolIndex, found.getSobolTotalIndex))


def by_salib(model, law, runs, seed):
    """Saltelli's design takes q + 2 runs for each base point. Those are a power of two, rounded up in its favour."""
    problem = {"num_vars": len(law), "names": list(map(str, range(len(law)))), "bounds": [x.support() for x in law]}
    base = 1 << (-(-runs // (len(law) + 2)) - 1).bit_length()
    x = salib_design.sample(problem, base, calc_second_order=False, seed=seed)
    found = salib_analysis.analyze(problem, model(torch.from_numpy(x)).numpy(), calc_second_order=False, seed=seed)
    return found["S1"], found["ST"]


def row(name, runs):
    model, law, *exact = PROBLEMS[name]

    def miss(first, total):
        return float(np.abs(np.array([first, total]) - np.array(exact)).max())

    seconds, ours = timed(tm.sensitivity, model, law, runs=runs)
    sampled = np.median([miss(*by_salib(model, law, runs, seed)) for seed in range(SEEDS)])
    error = miss(ours.first.numpy(), ours.total.numpy())
    return name, runs, error, miss(*by_chaos(model, law, runs)), sampled, ours.report.error, seconds


def indices():
    yield "model", "runs", "torchmeso", "polynomial chaos", "SALib", "torchmeso's reported error", "its time (s)"
    for name in PROBLEMS:
        for runs in RUNS:
            yield row(name, runs)
