"""Probabilities of failure against exact values, beside OpenTURNS' subset sampling with at least as many runs.

`python -m benchmarks.reliability capped free` runs the named parts only.
"""

import math
import sys
import time
import warnings

import numpy as np
import openturns as ot
import torch

import torchmeso as tm
from benchmarks.harness import table
from reference import limits, maps
from torchmeso.laws._convert import as_law

CASES = [
    ("four-branch", limits.four_branch(), 1024),
    ("four-branch, rare", limits.four_branch(5.5, 11), 2048),
    ("hyperbola, four regions", limits.hyperbola(), 1024),
    ("wave", limits.wave(), 1024),
    ("island", limits.island(), 512),
    ("region behind a cliff", limits.cliff(), 1024),
    ("pass or fail only", limits.verdict(3, 3.0), 1024),
    ("lognormal against Gumbel", limits.resistance_and_load(), 256),
    ("product of lognormals", limits.product(6, 4.0), 512),
    ("parallel system", limits.parallel(5, [2.0, 2.0, 1.5]), 1024),
    ("series system", limits.series(30, [3.5, 3.7, 3.6]), 2048),
    ("sum of exponentials", limits.exponentials(20, 1e-5), 2048),
    ("outside a sphere", limits.sphere(20, 1e-5), 2048),
    ("plane", limits.plane(100, 4.5), 512),
    ("parabola", limits.parabola(100, 3.0, 0.3), 2048),
    ("largest input", limits.largest(100, 4.0), 10_000),
]
FREE = [
    ("four-branch", limits.four_branch()),
    ("lognormal against Gumbel", limits.resistance_and_load()),
    ("product of lognormals", limits.product(6, 4.0)),
    ("truss", limits.Problem(lambda x: 0.14 - maps.truss(x), maps.TRUSS_INPUTS, maps.TRUSS_TAILS[0.14])),
    ("plane at 12", limits.plane(4, 12.0)),
    ("a jump in one input", limits.switch()),
]
HEADER = ["limit", "inputs", "exact", "runs", "true error", "reported", "seconds"]
REPEATS = 10
WIDTHS = (1.0, 2.0)  # of the peer's proposal; the better one is shown


def subset_sampling(problem, runs, width):
    """The root mean square of the relative error, with the population sized from the exact answer."""
    law, used = as_law(problem.law, "law"), 0

    def limit(z):
        nonlocal used
        used += len(z)
        if used > 5 * REPEATS * runs:
            raise RuntimeError("the levels have stopped falling")
        theta = law.transform(torch.tensor(np.array(z)))
        return problem.limit(law.pack(theta, torch.float64)).numpy()[:, None]

    output = ot.CompositeRandomVector(
        ot.PythonFunction(law.dim, 1, func_sample=limit), ot.RandomVector(ot.Normal(law.dim))
    )
    population = 10 * math.ceil(runs / math.ceil(-math.log10(problem.probability)) / 10)
    misses = []
    for seed in range(REPEATS):
        ot.RandomGenerator.SetSeed(seed)
        method = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), width, 0.1)
        method.setMaximumOuterSampling(1)
        method.setBlockSize(population)
        try:
            method.run()
        except (RuntimeError, TypeError):
            return math.inf
        misses.append(method.getResult().getProbabilityEstimate() / problem.probability - 1)
    return math.sqrt(np.mean(np.square(misses)))


def measured(problem, runs):
    """The columns from the inputs to the seconds."""
    start = time.perf_counter()
    estimate = tm.failure_probability(problem.limit, problem.law, runs=runs)
    seconds, exact = time.perf_counter() - start, problem.probability
    miss, error = abs(float(estimate) / exact - 1), estimate.error.item() / exact
    used = f"{estimate.report.runs} of {runs}" if runs else estimate.report.runs
    return [as_law(problem.law, "law").dim, f"{exact:.2e}", used, f"{miss:.2%}", f"{error:.2%}", seconds]


def capped():
    rows = []
    for name, problem, runs in CASES:
        peer = min(subset_sampling(problem, runs, width) for width in WIDTHS)
        rows.append([name, *measured(problem, runs), "stalls" if math.isinf(peer) else f"{peer:.0%}"])
    table("Probability of failure", [*HEADER, "subset sampling, rms error"], rows)


def free():
    table("Without a cap", HEADER, [[name, *measured(problem, None)] for name, problem in FREE])


if __name__ == "__main__":
    warnings.simplefilter("ignore", tm.AccuracyWarning)  # the table shows the errors
    ot.Log.Show(ot.Log.NONE)
    for part in (capped, free):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
