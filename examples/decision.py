"""Fit a decision model to reaction times in Pyro: leaky evidence between two walls, a delay, and a deadline."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoLaplaceApproximation, init_to_value

import torchmeso as tm
from reference.output import save

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
TRUTH = {"gain": 2.0, "wall": 0.8, "delay": 0.25}
STRENGTHS, TRIALS, DEADLINE, LEAK = torch.tensor([0.1, 0.4, 0.8]), 400, 2.0, 0.5


def decision(gain, wall, method=None):
    """One law for each strength of the stimulus."""
    evidence = tm.SDE(lambda t, x, drift: drift - LEAK * x, torch.ones(1, 1))
    return tm.PassageTime(
        evidence,
        torch.zeros(1),
        lambda t, x, drift: wall + torch.cat([x, -x], -1),
        params=gain * STRENGTHS[:, None],
        horizon=DEADLINE,
        rtol=0.1,
        method=method,
    )


def simulate(step=1e-4):
    """By sampled paths, which share nothing with the likelihood: `(trials, strengths, 2)`."""
    x, responses = torch.zeros(TRIALS, 3), torch.tensor([DEADLINE, -1.0]).repeat(TRIALS, 3, 1)
    for i in range(round((DEADLINE - TRUTH["delay"]) / step)):
        x += (TRUTH["gain"] * STRENGTHS - LEAK * x) * step + step**0.5 * torch.randn_like(x)
        now = (x.abs() >= TRUTH["wall"]) & (responses[..., 1] < 0)
        responses[now] = torch.stack([torch.full_like(x, TRUTH["delay"] + (i + 1) * step), (x > 0).double()], -1)[now]
    return responses


def model(responses, plan):
    gain, wall = pyro.sample("gain", dist.Normal(0.0, 5.0)), pyro.sample("wall", dist.Uniform(0.5, 1.2))
    delay = pyro.sample("delay", dist.Uniform(0.0, responses[..., 0].min()))
    with pyro.plate("strengths", 3), pyro.plate("trials", TRIALS):
        pyro.sample("responses", decision(gain, wall, plan), obs=responses - delay * torch.tensor([1.0, 0.0]))


responses = simulate()
plan = decision(2.5, 0.6).plan  # at the hardest parameters that are expected
start = {"gain": torch.tensor(1.0), "wall": torch.tensor(0.9), "delay": torch.tensor(0.15)}
guide = AutoLaplaceApproximation(model, init_loc_fn=init_to_value(values=start))
svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.98}), pyro.infer.Trace_ELBO())
for _ in range(120):
    svi.step(responses, plan)
quantiles = guide.laplace_approximation(responses, plan).quantiles([0.025, 0.5, 0.975])
for name, truth in TRUTH.items():
    low, middle, high = quantiles[name].tolist()
    print(f"{name}: {middle:.3f}, with 95 % from {low:.3f} to {high:.3f}; simulated with {truth}")

fitted, t = decision(quantiles["gain"][1].item(), quantiles["wall"][1].item()), torch.linspace(0.01, 1.7, 200)
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
for side, sign in ((1, 1), (0, -1)):  # the upper wall is the right answer
    density = fitted.log_prob(torch.stack([t, torch.full_like(t, side)], -1)[:, None]).exp()
    for i, panel in enumerate(axes):
        seen = responses[responses[:, i, 1] == side, i, 0]
        panel.hist(seen, torch.arange(0, 2.05, 0.1), weights=torch.full_like(seen, sign * 10 / TRIALS), color="0.8")
        panel.plot(t + quantiles["delay"][1].item(), sign * density[:, i], color="tab:blue")
        panel.set(xlabel="reaction time, s", title=f"strength {STRENGTHS[i]:g}")
axes[0].set(ylabel="density; errors below the axis")
save(figure, "decision")
