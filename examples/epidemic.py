"""A stochastic epidemic seen through daily counts: its two rates, and a forecast pooled over their posterior."""

import functools
import warnings

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import torchmeso as tm
from reference import filters
from reference.output import save
from reference.posteriors import find_mode, importance_sample

SEEN, DAYS = 15, 30
TRUTH = torch.tensor([0.5, 0.2], dtype=torch.float64)  # the daily rates of infection and recovery
PRIOR = dist.LogNormal(torch.tensor([0.4, 0.25], dtype=torch.float64).log(), 0.3).to_event(1)

outbreak = tm.SDE(
    lambda t, x, rates: filters.epidemic_drift(x, *rates.T),
    lambda t, x, rates: filters.epidemic_diffusion(x, *rates.T),
    support=dist.constraints.positive,
)


def counts(t, x, rates):
    return dist.Poisson(filters.REPORTED * x[:, 1])


def series(rates, **options):
    days = torch.arange(1, SEEN + 1)
    return tm.StateSpaceModel(outbreak, filters.epidemic_start(), days, counts, t0=0, params=rates, **options)


def model(y, plan):
    pyro.sample("y", series(pyro.sample("rates", PRIOR), method=plan), obs=y)


def main():
    pyro.set_rng_seed(0)
    warnings.filterwarnings("ignore", "The plan no longer fits|log_prob is -inf")  # a line search tries far points
    states, all_counts = filters.epidemic_series(DAYS, *TRUTH.tolist())
    y = all_counts[:SEEN]
    sampled = filters.epidemic_particle_filter(y, *TRUTH.tolist(), count=100_000)[0]
    print(f"Log-likelihood {series(TRUTH).log_prob(y):.3f}; by 100,000 particles {sampled:.3f}")

    start = {"rates": torch.tensor([0.45, 0.2], dtype=torch.float64)}
    planned = functools.partial(model, y, series(start["rates"]).plan(y))
    draws, weights = importance_sample(planned, find_mode(planned, start), 80)
    rates = draws["rates"]
    mean = weights @ rates
    for name, value, sd, true in zip(
        ("infection", "recovery"), mean, (weights @ (rates - mean) ** 2).sqrt(), TRUTH, strict=True
    ):
        print(f"Rate of {name}: {value:.3f} ± {sd:.3f} (true {true:.3f})")

    chosen = rates[torch.multinomial(weights, 10, replacement=True)]
    forecast = series(chosen, tol=0.2).forecast(y, torch.arange(SEEN, DAYS + 1)).pool()
    low, high = forecast.quantile(torch.tensor([0.025, 0.975]))[..., 1]
    covered = (low <= states[SEEN - 1 :, 1]) & (states[SEEN - 1 :, 1] <= high)
    print(
        f"The forecast's 95 % band holds the true number of infectious on {int(covered.sum())} of {len(covered)} days"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[2, 3], layout="constrained")
    left.scatter(*rates.T, s=2000 * weights, alpha=0.5, label="posterior draws, by weight")
    left.plot(*TRUTH, "k+", markersize=14, label="truth")
    left.set(xlabel="rate of infection", ylabel="rate of recovery")
    left.legend()
    days = torch.arange(1, DAYS + 1)
    tm.plot.fan(forecast, index=1, ax=right)
    right.plot(days, states[:, 1], "k", linewidth=1, label="truth")
    right.plot(days[:SEEN], y / filters.REPORTED, "k.", label="counts, scaled up")
    right.set(xlabel="day", ylabel="infectious", title="Forecast pooled over the posterior", xlim=(0, DAYS))
    right.legend()
    save(figure, "epidemic")


if __name__ == "__main__":
    main()
