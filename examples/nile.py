"""The Nile's annual flow as a wandering level: maximum likelihood, smoothing and a forecast.

    python examples/nile.py [nile.csv]

The file has a header and the columns year and volume. Without it, the series comes from statsmodels.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch.distributions import Normal

import torchmeso as tm
from reference.output import save

PUBLISHED = (15099.0, 1469.1)  # Durbin and Koopman's variances of the observation and of the level


def read(path):
    if path:
        return torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1)).T
    from statsmodels.datasets import nile

    return torch.tensor(nile.load_pandas().data.to_numpy()).T


def local_level(years, flow, observation, level):
    """The first year's flow fixes the start, and the other years are scored."""
    walk = tm.Map(lambda t, x: x, level.reshape(1, 1))
    return tm.StateSpaceModel(
        walk, Normal(flow[0], observation.sqrt()), years[1:], lambda t, x: x, observation, t0=years[0]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="a CSV file of year and volume")
    years, flow = read(parser.parse_args().path)
    y = flow[1:, None]
    published = local_level(years, flow, *torch.tensor(PUBLISHED, dtype=torch.float64))
    print(f"Log-likelihood at the published variances: {published.log_prob(y):.6f} (reference -632.545625)")

    logs = (flow.var() / 2).log().repeat(2).requires_grad_()
    optimiser = torch.optim.LBFGS([logs], max_iter=50, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -local_level(years, flow, *logs.exp()).log_prob(y)
        value.backward()
        return value

    optimiser.step(loss)
    variances = logs.detach().exp()
    print(f"Fitted variances: {variances[0]:.1f} and {variances[1]:.1f} (reference 15098.5 and 1469.2)")

    fitted = local_level(years, flow, *variances)
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    tm.plot.fan(fitted.smooth(y), ax=ax)
    tm.plot.fan(fitted.forecast(y, years[-1] + torch.arange(21)), color="C1", ax=ax)
    ax.plot(years, flow, "k.")
    ax.set(xlabel="year", ylabel="flow at Aswan (10⁸ m³)", title="Smoothed level and forecast")
    save(figure, "nile")


if __name__ == "__main__":
    main()
