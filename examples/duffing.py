"""A double-well oscillator under white noise: its density, its far tail and a first passage, without sampling."""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference import diffusions as ref
from reference.output import save

system, start = ref.duffing()
times = torch.tensor([0, *ref.DUFFING_TIMES], dtype=torch.float64)
evolution = tm.propagate(system, start, times, kernels=1500)
watched = torch.linspace(0, 30, 121, dtype=torch.float64)
passage = tm.first_passage(system, start, watched, lambda t, x: 4.5 - x[:, 0].abs(), rtol=0.05)

grid = ref.DuffingGrid()
exact, sampled = grid.solve(), ref.duffing_passage(4.5, 30.0, 40_000)
print(f"Estimated L1 error {evolution.report.error:.4f}, with {evolution.report.kernels} kernels")
figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
for panel, t, mixture, density in zip(axes.flat, ref.DUFFING_TIMES, evolution[1:], exact, strict=False):
    error = grid.l1(mixture, density)
    print(f"t = {t:4}: L1 error {error:.4f} against a Fourier grid")
    panel.contourf(grid.x, grid.v, mixture.log_prob(grid.points).exp().T, 16, cmap="Blues")
    panel.set(xlim=(-6, 6), ylim=(-4, 4), xlabel="x", ylabel="v", title=f"t = {t:g}, L1 error {error:.4f}")

position = evolution[-1].marginal(0)
print(f"P(x > 5.5) at t = 30: {position.sf(5.5):.2e}, exactly 7.6e-07")
x = torch.tensor(grid.x)
axes[1, 1].semilogy(x, ref.duffing_stationary(grid.points).sum(1) * (grid.v[1] - grid.v[0]), "k", label="exact")
axes[1, 1].semilogy(x, position.log_prob(x).exp(), "--", color="tab:orange", label="torchmeso")
axes[1, 1].set(xlim=(-6.5, 6.5), ylim=(1e-9, 1), xlabel="x", title="Density of x at t = 30")

print(f"P(|x| has reached 4.5 by t = 30): {passage.value[-1]:.3f} ± {passage.error[-1]:.3f}, sampled {sampled[-1]:.3f}")
axes[1, 2].plot(torch.linspace(0.02, 30, len(sampled)), sampled, "k", label="40,000 paths")
axes[1, 2].plot(watched, passage.value, "--", color="tab:orange", label="torchmeso")
axes[1, 2].set(xlabel="t", title="Probability that |x| has reached 4.5")
for panel in axes[1, 1:]:
    panel.legend()
save(figure, "duffing")
