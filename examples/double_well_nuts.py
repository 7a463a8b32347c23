"""NUTS for the depth of a double well whose observations hardly say which well the state is in.

    python examples/double_well_nuts.py [observations.txt]

Without a file, the series is simulated. A grid filter gives the exact posterior for comparison.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torchmeso as tm
from reference import filters
from reference.output import save

COUNT = 30
PRIOR = dist.LogNormal(torch.tensor(0.5, dtype=torch.float64), 0.5)


def series(a, method=None):
    system = tm.SDE(lambda t, x: a * x * (1 - x**2), torch.tensor([[0.9]], dtype=torch.float64))
    start = dist.Normal(torch.tensor(0.0, dtype=torch.float64), 0.5)
    t = filters.well_times(COUNT)
    return tm.StateSpaceModel(system, start, t, lambda t, x: x**2 + 0.3 * x, 0.3**2, t0=0, method=method)


def model(y, plan):
    pyro.sample("y", series(pyro.sample("a", PRIOR), plan), obs=y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="a text file with one observation a line")
    path = parser.parse_args().path
    y = (torch.tensor(np.loadtxt(path))[:, None] if path else filters.well_series()[1])[:COUNT]

    pyro.set_rng_seed(0)
    chain = MCMC(NUTS(model, init_strategy=init_to_value(values={"a": PRIOR.mean})), num_samples=800, warmup_steps=100)
    chain.run(y, series(5.0).plan(y))  # a deep well is the harder case
    draws = chain.get_samples()["a"]

    grid = torch.linspace(0.1, 12, 120, dtype=torch.float64)
    likelihood = torch.tensor([filters.well_grid_filter(y, float(a)).log_likelihood for a in grid])
    exact = (likelihood + PRIOR.log_prob(grid)).softmax(0)
    mean = exact @ grid
    print(
        f"NUTS:  mean {draws.mean():.3f}, sd {draws.std():.3f}, effective size {chain.diagnostics()['a']['n_eff']:.0f}"
    )
    print(f"Exact: mean {mean:.3f}, sd {(exact @ (grid - mean) ** 2).sqrt():.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[2, 3], layout="constrained")
    left.hist(draws, 30, density=True, alpha=0.5, label="NUTS")
    left.plot(grid, exact / (grid[1] - grid[0]), "k", label="exact")
    left.plot(grid, PRIOR.log_prob(grid).exp(), "k:", label="prior")
    left.set(xlabel="a", ylabel="density", title="Posterior of the depth")
    left.legend()
    tm.plot.density_history(series(draws.mean()).smooth(y), ax=right)
    right.set(ylabel="x", title="Smoothed state at the posterior mean")
    save(figure, "double_well_nuts")


if __name__ == "__main__":
    main()
