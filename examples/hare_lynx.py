"""Lotka and Volterra's equations fitted to the Hudson's Bay Company's pelts, with the initial state integrated out.

    python examples/hare_lynx.py hudson-bay-lynx-hare.csv

The file has the columns year, lynx and hare, in thousands; one is in the stan-dev/example-models repository. The
model is Carpenter's (2018), and the reference posterior that of stan-dev/posteriordb.
"""

import argparse
import functools
import math
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchmeso as tm
from reference.output import save
from reference.posteriors import find_mode, importance_sample

NAMES = ["alpha", "beta", "gamma", "delta", "sigma hare", "sigma lynx"]
REFERENCE_MEAN = [0.54686, 0.027747, 0.8001, 0.024086, 0.24806, 0.25102]
REFERENCE_SD = [0.0631, 0.00415, 0.0894, 0.00353, 0.0433, 0.0436]


class CutNormal(dist.Normal):
    """A normal cut at zero, but for its constant."""

    support = dist.constraints.positive


def read(path):
    rows = [line for line in Path(path).read_text().splitlines() if line.strip()[:1].isdigit()]
    table = torch.tensor(np.loadtxt(rows, delimiter=","))
    return table[:, 0].contiguous(), table[:, [2, 1]]


def series(years, rates, scales, method=None):
    """In the logarithms of the two populations, which are seen with Gaussian noise."""
    own, other = rates[::2] * rates.new_tensor([1, -1]), rates[1::2] * rates.new_tensor([-1, 1])
    system = tm.ODE(lambda t, x: own + other * x.exp().flip(-1))
    start = dist.Normal(years.new_full((2,), math.log(10)), 1.0).to_event(1)
    return tm.StateSpaceModel(system, start, years, lambda t, x: x, scales.square().diag(), tol=0.3, method=method)


def model(years, pelts, plan):
    prior = CutNormal(years.new_tensor([1, 0.05, 1, 0.05]), years.new_tensor([0.5, 0.05, 0.5, 0.05]))
    rates = pyro.sample("rates", prior.to_event(1))
    scales = pyro.sample("scales", dist.LogNormal(-years.new_ones(2), 1.0).to_event(1))
    pyro.sample("pelts", series(years, rates, scales, plan), obs=pelts.log())


def first_guess(years, pelts):
    """Each species' growth rate is a line in the other's numbers."""
    growth, middle = pelts.log().diff(dim=0) / years.diff()[:, None], (pelts[1:] + pelts[:-1]) / 2
    lines = [np.polyfit(middle[:, 1 - i], growth[:, i], 1)[::-1] for i in range(2)]
    return {"rates": torch.tensor(np.concatenate(lines)).abs(), "scales": years.new_full((2,), 0.3)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="a CSV file of year, lynx and hare")
    years, pelts = read(parser.parse_args().path)
    pyro.set_rng_seed(0)
    warnings.filterwarnings("ignore", "The plan no longer fits|log_prob is -inf")  # a line search tries far points

    start = first_guess(years, pelts)
    planned = functools.partial(model, years, pelts, series(years, **start).plan(pelts.log()))
    draws, weights = importance_sample(planned, find_mode(planned, start), 300)
    values = torch.cat([draws["rates"], draws["scales"]], -1)
    means = weights @ values
    print(f"Effective sample size {1 / weights.square().sum():.0f}")
    for name, mean, reference, sd in zip(NAMES, means, REFERENCE_MEAN, REFERENCE_SD, strict=True):
        print(f"{name:11} {mean:.5f}   reference {reference:.5f}   off by {abs(mean - reference) / sd:.2f} sd")

    times = torch.arange(years[0], years[-1] + 0.1, 0.5, dtype=years.dtype)
    filled = pelts.new_full((len(times), 2), math.nan).index_copy(0, torch.searchsorted(times, years), pelts)
    smoothed = series(times, means[:4], means[4:]).smooth(filled.log(), output=lambda t, x: x.exp())
    figure, axes = plt.subplot_mosaic("hhhlll;012345", figsize=(12, 6), height_ratios=[2, 1], layout="constrained")
    for i, species in enumerate(["hare", "lynx"]):
        ax = tm.plot.fan(smoothed, index=i, ax=axes[species[0]])
        ax.plot(years, pelts[:, i], "k.")
        ax.set(xlabel="year", ylabel="thousands", title=f"{species}, smoothed at the posterior mean")
    for i, name in enumerate(NAMES):
        axes[str(i)].hist(values[:, i], 20, weights=weights, alpha=0.6)
        axes[str(i)].axvline(REFERENCE_MEAN[i], color="k")
        axes[str(i)].set(xlabel=name, yticks=[])
    save(figure, "hare_lynx")


if __name__ == "__main__":
    main()
