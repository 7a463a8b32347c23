"""Probabilities of failure against exact values, beside OpenTURNS' subset sampling with at least as many runs."""

import math
import warnings

import numpy as np
import openturns as ot
import torch
from scipy import special

import torchmeso as tm
from benchmarks.harness import percent, timed
from reference import limits, maps

CASES = [
    ("four-branch", limits.four_branch(), 1024),
    ("four-branch, rare", limits.four_branch(5.5, 11), 2048),
    ("hyperbola, four regions", limits.hyperbola(), 1024),
    ("wave", limits.wave(), 1024),
    ("island", limits.island(), 512),
    ("region behind a cliff", limits.cliff(), 1024),
    ("pass or fail only", limits.verdict(3, 3.0), 1024),
    ("resistance against load", limits.resistance_and_load(), 256),
    ("product of lognormals", limits.product(6, 4.0), 512),
    ("parallel system", limits.parallel(5, [2.0, 2.0, 1.5]), 1024),
    ("series system", limits.series(30, [3.5, 3.7, 3.6]), 2048),
    ("sum of exponentials", limits.exponentials(20, 1e-5), 2048),
    ("outside a sphere", limits.sphere(20, 1e-5), 2048),
    ("plane", limits.plane(100, 4.5), 512),
    ("parabola", limits.parabola(100, 3.0, 0.3), 2048),
    ("largest of the inputs", limits.largest(100, 4.0), 10_000),
]
FREE = [
    ("four-branch", limits.four_branch()),
    ("resistance against load", limits.resistance_and_load()),
    ("product of lognormals", limits.product(6, 4.0)),
    ("truss", limits.Problem(lambda x: 0.14 - maps.truss(x), maps.TRUSS_INPUTS, maps.TRUSS_TAILS[0.14])),
    ("plane, 12 deviations out", limits.plane(4, 12.0)),
    ("a jump in one input", limits.switch()),
]
HEADER = ["limit state", "inputs", "probability", "runs", "true error", "reported error", "time (s)"]
REPEATS = 10
WIDTHS = (1.0, 2.0)  # of the peer's proposal; the better one is shown


def dimension(law):
    return len(law) if isinstance(law, list | dict) else law.event_shape[0]


def inputs_at(z, law):
    """The inputs at standard normal rows. A law is standard normal itself, or a list or dict of scipy's."""
    if isinstance(law, dict):
        return dict(zip(law, inputs_at(z, list(law.values())).T, strict=True))
    if not isinstance(law, list):
        return torch.tensor(z)
    tails = special.ndtr(-np.abs(z))  # each side from its own tail, which keeps the digits
    columns = [np.where(u > 0, each.isf(p), each.ppf(p)) for each, u, p in zip(law, z.T, tails.T, strict=True)]
    return torch.tensor(np.stack(columns, -1))


def subset_sampling(problem, runs, width):
    """The root mean square of the relative error, with the population sized from the exact answer."""
    dim, used = dimension(problem.law), 0

    def limit(z):
        nonlocal used
        used += len(z)
        if used > 5 * REPEATS * runs:
            raise RuntimeError("the levels have stopped falling")
        return problem.limit(inputs_at(np.array(z), problem.law)).numpy()[:, None]

    output = ot.CompositeRandomVector(ot.PythonFunction(dim, 1, func_sample=limit), ot.RandomVector(ot.Normal(dim)))
    population = 10 * math.ceil(runs / math.ceil(-math.log10(problem.probability)) / 10)
    misses = []
    for seed in range(REPEATS):
        ot.RandomGenerator.SetSeed(seed)
        method = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), width, 0.1)
        method.setMaximumOuterSampling(1)
        method.setBlockSize(population)
        try:
            method.run()
        except (RuntimeError, TypeError):  # OpenTURNS hands the error above on as either
            return math.inf
        misses.append(method.getResult().getProbabilityEstimate() / problem.probability - 1)
    return math.sqrt(np.mean(np.square(misses)))


def measured(problem, runs):
    """The columns of `HEADER` after the first."""
    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):  # the table shows the errors
        seconds, estimate = timed(tm.failure_probability, problem.limit, problem.law, runs=runs)
    exact, used = problem.probability, estimate.report.runs
    errors = percent(abs(float(estimate) / exact - 1)), percent(estimate.error.item() / exact)
    return dimension(problem.law), f"{exact:.1e}", f"{used:,} of {runs:,}" if runs else used, *errors, seconds


def capped():
    ot.Log.Show(ot.Log.NONE)
    yield *HEADER, "error of subset sampling"
    for name, problem, runs in CASES:
        peer = min(subset_sampling(problem, runs, width) for width in WIDTHS)
        yield name, *measured(problem, runs), "stalls" if math.isinf(peer) else percent(peer)


def free():
    yield HEADER
    for name, problem in FREE:
        yield name, *measured(problem, None)
