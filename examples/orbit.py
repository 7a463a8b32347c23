"""A satellite's uncertainty after two periods: a long, thin, curved sliver that no single Gaussian fits.

The flow keeps volume, so the exact density is known at the end of every draw.
"""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference import maps, metrics
from reference.output import save

t = torch.tensor([0.0, maps.ORBIT_SPAN], dtype=torch.float64)
evolution = tm.propagate(maps.two_body, maps.orbit_start(), t, runs=4000, kernels=500)
mixture = evolution[-1]
gaussian = mixture.reduce(1)

draws, log_true = maps.orbit_draws()
print(f"After two periods, from {evolution.report.runs} trajectories")
for name, estimate in [("one Gaussian", gaussian), (f"{evolution.report.kernels} kernels", mixture)]:
    kl = metrics.kl_from_draws(estimate.log_prob, draws, log_true)
    print(f"  {name:13} KL {kl:.3f}, L1 {metrics.l1_from_draws(estimate.log_prob, draws, log_true):.3f}")
print(f"  its own estimate of that L1 error: {evolution.report.error:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
limits = [(-2000, 2000), (27945, 28010)]
for ax, estimate, title in zip(axes, [gaussian, mixture], ["One Gaussian", "The mixture"], strict=False):
    tm.plot.density(estimate, [1, 0], ellipses=False, limits=limits, resolution=300, ax=ax)
    ax.plot(*draws[:400, [1, 0]].T, ".", color="crimson", markersize=1.5, label="exact draws")
    ax.set(title=title, xlabel="along the track, km", ylabel="distance along the apse line, km")
    ax.set(xlim=limits[0], ylim=limits[1], xticks=range(-2000, 2001, 1000))
axes[0].legend(loc="lower center")
for estimate, name in [(gaussian, "one Gaussian"), (mixture, "the mixture")]:
    axes[2].plot(log_true[:1500], estimate.log_prob(draws[:1500]), ".", markersize=2, label=name)
axes[2].axline((8, 8), slope=1, color="black", linewidth=0.6)
axes[2].set(title="All four coordinates, at exact draws", xlabel="exact log-density", ylabel="estimated log-density")
axes[2].legend(markerscale=4)
save(figure, "orbit")
