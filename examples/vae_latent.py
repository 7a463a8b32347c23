"""A field of 256 values, compressed by a small variational autoencoder, drives a model through its two latents.

The field is the load along a simply supported beam: a patch of random place and width. The model gives the largest
bending moment. The cost depends on the latent dimension alone, so a finer field would take no more runs.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchmeso as tm
from reference import metrics
from reference.kde import best_kde
from reference.output import save

CELLS, LATENTS, RUNS, NOISE = 256, 2, 300, 0.25
torch.manual_seed(0)
position = (torch.arange(CELLS) + 0.5) / CELLS


def training_loads(count):
    centre, width = 0.5 + 0.08 * torch.randn(count, 1), 0.1 * (0.3 * torch.randn(count, 1)).exp()
    return torch.exp(-(((position - centre) / width) ** 2) / 2)


def largest_moment(load):
    near, far = torch.minimum(position[:, None], position), torch.maximum(position[:, None], position)
    return (load @ (near * (1 - far))).amax(-1) / CELLS


def train(loads, steps=2000):
    """The decoder of a VAE fitted to the loads."""
    encoder = nn.Sequential(nn.Linear(CELLS, 32), nn.SiLU(), nn.Linear(32, 2 * LATENTS))
    hidden = nn.Linear(LATENTS, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU()
    decoder = nn.Sequential(*hidden, nn.Linear(32, CELLS), nn.Softplus())
    optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        batch = loads[torch.randint(len(loads), (128,))]
        mean, log_scale = encoder(batch).chunk(2, -1)
        # White codes fill the prior, even after a short training.
        mean = (mean - mean.mean(0)) @ torch.linalg.cholesky(mean.T.cov()).inverse().T
        misfit = (decoder(mean + log_scale.exp() * torch.randn_like(mean)) - batch) / NOISE
        divergence = (mean**2 + (2 * log_scale).exp() - 1) / 2 - log_scale
        optimiser.zero_grad()
        (misfit.square().sum(-1) / 2 + divergence.sum(-1)).mean().backward()
        optimiser.step()
        schedule.step()
    return decoder.requires_grad_(False).eval()


loads = training_loads(4000)
decoder = train(loads)
moment = tm.pushforward(largest_moment, tm.laws.Latent(decoder, LATENTS), runs=RUNS)


def sampled(count, seed):
    return largest_moment(decoder(tm.points.normal(count, LATENTS, "sobol", seed=seed, dtype=torch.float32)))


reference, data = sampled(2**17, 0), largest_moment(loads)
smoothed, smoothed_error = best_kde(sampled(RUNS, 1), lambda estimate: metrics.ks(estimate.cdf, reference))

print(f"Kolmogorov-Smirnov distance from {len(reference):,} runs on the decoder's loads")
print(f"  torchmeso, {moment.report.runs} runs                       {metrics.ks(moment.cdf, reference):.4f}")
print(f"  kernel density estimate, {RUNS} Sobol runs   {smoothed_error:.4f}")
print(f"From the training loads, which shows the VAE's own error: {metrics.ks(moment.cdf, data):.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(position, decoder(torch.randn(8, LATENTS)).T, linewidth=1)
left.set(title="Loads drawn from the decoder", xlabel="place along the beam", ylabel="load")
x = torch.linspace(*moment.icdf(torch.tensor([1e-4, 1 - 1e-4])), 400)
right.hist(reference, bins=90, range=(x[0].item(), x[-1].item()), density=True, color="0.8", label="sampling")
right.plot(x, moment.log_prob(x).exp(), label=f"torchmeso, {moment.report.runs} runs")
right.plot(x, smoothed.log_prob(x).exp(), linewidth=1, label=f"kernel density estimate, {RUNS} runs")
right.set(title="The largest bending moment", xlabel="moment", ylabel="density")
right.legend(fontsize="small")
save(figure, "vae_latent")
