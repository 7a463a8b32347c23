"""The paper's Example III: a double-well oscillator under white noise, on its way to a known stationary density.

As written, the scheme misses that density: the means fall into the two wells and the kernels swell. Fitting new
kernels every half second mends it.
"""

import torch

import torchmeso as tm
from reference import diffusions, paper
from reference.kde import best_kde
from reference.output import save

KERNELS, STEP, END = 350, 0.015, 30.0
system, start = diffusions.duffing()
t = torch.tensor([0.0, END], dtype=torch.float64)
grid = diffusions.DuffingGrid()


def error(estimate):
    return grid.l1(estimate, diffusions.duffing_stationary(grid.points))


written = tm.propagate(system, start, t, dt=STEP, kernels=KERNELS, method=tm.Classic())[-1]
rebuilt = tm.propagate(system, start, t, dt=STEP, kernels=KERNELS, method=tm.Classic(rebuild_every=0.5))[-1]

paths = 4 * KERNELS  # as many as the kernels have nodes
first = start.mean + tm.points.normal(paths, 2, "sobol") @ start.scale_tril.T
(last,) = diffusions.sample_paths(system.drift, system.diffusion, first, [END], STEP)
sampled, sampled_error = best_kde(last, error)

print(f"L1 error at t = {END:g} against the stationary density, from {paths} paths or nodes")
print(f"  the paper's scheme as written            {error(written):.3f}")
print(f"  rebuilt every 0.5 s                      {error(rebuilt):.3f}")
print(f"  kernel density estimate, best bandwidth  {sampled_error:.3f}")

densities = {
    "Exact": diffusions.duffing_stationary,
    f"As written: L1 {error(written):.2f}": paper.density_of(written),
    f"Rebuilt: L1 {error(rebuilt):.2f}": paper.density_of(rebuilt),
    f"Kernel density estimate: L1 {sampled_error:.2f}": paper.density_of(sampled),
}
save(paper.side_by_side(densities, [(-6, 6), (-3.5, 3.5)], 0.1, ("position", "velocity")), "paper_3_duffing")
