"""A linear oscillator under coloured noise, written as a series of 120 random terms, against its exact variance."""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference.output import save

FREQUENCY, DAMPING, MEMORY, TERMS = 2.0, 0.1, 0.5, 120
t = torch.linspace(0, 10, 101, dtype=torch.float64)

# The force has unit variance, and forgets its past at the rate 1 / MEMORY.
force = tm.laws.RandomProcess(
    torch.linspace(0, 10, 801, dtype=torch.float64), lambda s, u: torch.exp(-(s - u).abs() / MEMORY), terms=TERMS
)


def oscillator(t, x, coefficients):
    q, v = x.unbind(-1)
    return torch.stack([v, force.at(t, coefficients) - 2 * DAMPING * FREQUENCY * v - FREQUENCY**2 * q], -1)


def exact_variance(t):
    """Such a force solves a linear SDE, so with it as a third state the covariance has a closed form."""
    matrix = t.new_tensor([[0, 1, 0], [-(FREQUENCY**2), -2 * DAMPING * FREQUENCY, 1], [0, 0, -1 / MEMORY]])
    identity, start = torch.eye(3, dtype=t.dtype), t.new_tensor([0, 0, 1]).diag()
    lyapunov = torch.kron(matrix, identity) + torch.kron(identity, matrix)
    steady = torch.linalg.solve(lyapunov, -2 / MEMORY * start.flatten()).reshape(3, 3)
    flow = torch.matrix_exp(t[:, None, None] * matrix)
    return (steady + flow @ (start - steady) @ flow.mT)[:, 0, 0]


system = tm.ODE(oscillator, rtol=1e-6)
position = tm.propagate(system, t.new_zeros(2), t, params=force, output=lambda t, x, _: x[:, 0])
variance, exact = position.stddev.flatten() ** 2, exact_variance(t)

print(f"{TERMS} terms keep {force.explained:.1%} of the force's variance; the oscillator hardly feels the rest.")
print(f"{position.report.runs} runs, {position.report.kernels} kernel(s)")
print(f"Variance at t = {t[-1]:g}: {variance[-1]:.5f}, exactly {exact[-1]:.5f}")
print(f"Largest error over time: {(variance - exact).abs().max() / exact.max():.2%} of the largest variance")

figure, (upper, lower) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
fine, draws = force.t, force.sample(3, generator=torch.Generator().manual_seed(0))
upper.plot(fine, force.at(fine[:, None], draws), linewidth=0.9)
upper.set(ylabel="force", title=f"Three draws of the {TERMS}-term series")
lower.plot(t, exact, color="0.75", linewidth=5, label="exact")
lower.plot(t, variance, label=f"torchmeso, {position.report.runs} runs")
lower.set(xlabel="time", ylabel="variance of the position")
lower.legend()
save(figure, "random_process")
