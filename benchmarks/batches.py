"""A batch of 256 Gaussians in the plane through a tanh network of 64 units, beside release 0.1.0 on the same batch."""

import functools
import warnings

import torch

import torchmeso as tm
from benchmarks.harness import best_time, table
from benchmarks.release import under_release
from reference import maps

COUNT = 256
CASES = [(2, 0.1), (1, 0.1), (2, 0.3)]  # the outputs, and the inputs' deviation
TARGET = 50


def carried(outputs, deviation):
    return tm.pushforward(maps.tanh_network(outputs), maps.gaussian_batch(COUNT, deviation))


def parts(outputs, deviation):
    """The first output's kernels as plain tensors, which any release can hand back, and the reported error."""
    result = carried(outputs, deviation)
    first = result if outputs == 1 else result.marginal(0)
    return first.loc, first.scale, first.weights, result.report.error


def worst_ks(outputs, deviation, loc, scale, weights):
    """Over the batch, in the first output, against Sobol draws."""
    x = maps.gaussian_batch(COUNT, deviation).loc[:, None] + deviation * maps.normal_draws(2**14, 2)
    draws = torch.stack([maps.tanh_network(outputs)(rows).reshape(len(rows), -1)[:, 0] for rows in x], -1)
    levels = (torch.arange(32) + 0.5) / 32
    found = tm.ScalarMixture(loc, scale, weights=weights).cdf(draws.sort(0).values[(levels * len(draws)).long()])
    return (found - levels[:, None]).abs().max().item()


def row(outputs, deviation):
    from benchmarks import batches  # by its name, which the release's process can import

    work = functools.partial(batches.parts, outputs, deviation)
    (now, ours), (before, theirs) = best_time(work), under_release(work)
    errors = (f"{worst_ks(outputs, deviation, *found[:3]):.2g} ({found[3]:.2g})" for found in (ours, theirs))
    return [outputs, deviation, now, before, before / now, TARGET, *errors]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tm.AccuracyWarning)  # the table shows the errors
    header = [
        "outputs",
        "input sd",
        "s",
        "release, s",
        "times faster",
        "target",
        "worst KS (report.error)",
        "release's",
    ]
    table(f"{COUNT} Gaussians through a network", header, [row(*case) for case in CASES])
