"""A drug in 30 subjects, each with its own infusions and sampling times: SVI, `Predictive` and ArviZ."""

import math

import arviz
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

import torchmeso as tm
from reference import population
from reference.output import save

SUBJECTS, STEPS, DRAWS = 30, 300, 400
TRUTH = {"k": population.TYPICAL[0], "V": population.TYPICAL[1], "spread": population.SPREAD, "noise": 0.7}
CUBATURE = {"method": tm.Classic(), "kernels": 1, "dt": 1.0}


def design():
    """Six to ten samples each, and two doses into the gut that last a quarter of an hour."""
    t = torch.tensor(population.HOURS) * (0.9 + 0.2 * torch.rand(SUBJECTS, len(population.HOURS)))
    t[torch.arange(t.shape[1]) >= torch.randint(6, 11, (SUBJECTS, 1))] = math.nan
    second, amount = 4 + 3 * torch.rand(SUBJECTS, 1), 25 + 25 * torch.rand(SUBJECTS, 1)
    times = torch.cat([0 * second, 0 * second + 0.25, second, second + 0.25], -1)
    return t, tm.Signal(times, 4 * amount * torch.tensor([1.0, 0.0, 0.5, 0.0]))


def drift(t, x, p):
    return population.rates(x, p["k"], p["V"]) + p["dose"][:, None] * x.new_tensor([1.0, 0.0])


def diffusion(t, x, p):
    return (p["noise"][:, None] * x.new_tensor([0.0, 1.0])).unsqueeze(-1)


def series(t, dose, k, v, noise, **options):
    return tm.StateSpaceModel(
        tm.SDE(drift, diffusion),
        torch.zeros(2),
        t,
        lambda t, x, p: population.measurement(x[:, 1]),
        t0=0,
        params={"k": k, "V": v, "noise": noise, "dose": dose},
        **options,
    )


def model(t, dose, y=None):
    k, v = pyro.sample("k", dist.LogNormal(0.5, 1.0)), pyro.sample("V", dist.LogNormal(1.0, 1.0))
    spread, noise = pyro.sample("spread", dist.LogNormal(-1.0, 1.0)), pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("subjects", SUBJECTS):
        own_k = pyro.sample("own_k", dist.LogNormal(k.log(), spread))
        own_v = pyro.sample("own_V", dist.LogNormal(v.log(), spread))
        pyro.sample("y", series(t, dose, own_k, own_v, noise, **CUBATURE), obs=y)


def main():
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    (t, dose), theta = design(), population.subjects(SUBJECTS)
    y = series(t, dose, *theta.unbind(-1), TRUTH["noise"]).sample()

    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_median)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.08, "lrd": 0.05 ** (1 / STEPS)})
    svi = SVI(model, guide, optimiser, Trace_ELBO(4, max_plate_nesting=1, vectorize_particles=True))
    losses = [svi.step(t, dose, y) for _ in range(STEPS)]
    sites = [*TRUTH, "own_k", "own_V", "y"]
    draws = Predictive(model, guide=guide, num_samples=DRAWS, return_sites=sites, parallel=True)(t, dose)

    posterior = arviz.convert_to_dataset({name: draws[name].reshape(1, DRAWS).numpy() for name in TRUTH})
    summary = arviz.summary(posterior, kind="stats")
    summary["truth"] = [TRUTH[name] for name in summary.index]
    print(summary)
    low, high = draws["y"].quantile(torch.tensor([0.05, 0.95]), 0)
    print(f"{((y > low) & (y < high)).sum() / y.isfinite().sum():.0%} of the samples lie in their 90% intervals")
    own = torch.stack([draws["own_k"].mean(0), draws["own_V"].mean(0)], -1).reshape(SUBJECTS, 2)
    print(f"Error of a subject's k and V: {(own / theta).log().square().mean().sqrt():.0%}")
    rough, exact = (
        series(t, dose, *own.unbind(-1), draws["noise"].mean(), **way).log_prob(y) for way in (CUBATURE, {})
    )
    print(f"The cubature filter is within {(rough - exact).abs().max():.2f} nats of the exact one in every subject")

    figure, (first, second, third) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    first.semilogy(losses)
    first.set(xlabel="step", ylabel="loss")
    second.loglog(theta, own, "o", label=["k", "V"])
    second.axline((1, 1), (2, 2), color="k", linestyle=":")
    second.set(xlabel="simulated", ylabel="posterior mean")
    second.legend()
    for i in range(3):
        third.fill_between(t[i], low[i, :, 0], high[i, :, 0], alpha=0.25)
        third.plot(t[i], y[i], "o")
    third.set(xlabel="hours", ylabel="concentration")
    save(figure, "population")


if __name__ == "__main__":
    main()
