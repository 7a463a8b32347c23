"""A small network learns the drift of an SDE from noisy observations, by maximum likelihood, and finds two wells."""

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.distributions import Normal

import torchmeso as tm
from reference import filters
from reference.output import save

COUNT, DEPTH, OBSERVATION_SD = 400, 1.5, 0.3


def series(drift):
    system = tm.SDE(lambda t, x: drift(x), torch.tensor([[filters.DOUBLE_WELL_NOISE]], dtype=torch.float64))
    start = Normal(torch.tensor(0.0, dtype=torch.float64), 0.5)
    return tm.StateSpaceModel(
        system, start, filters.well_times(COUNT), lambda t, x: x, OBSERVATION_SD**2, t0=0, tol=0.5
    )


def main():
    torch.manual_seed(0)
    states, _ = filters.well_series(COUNT, DEPTH)
    y = states + OBSERVATION_SD * torch.randn_like(states)
    network = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    optimiser, history = torch.optim.Adam(network.parameters(), 0.05), []
    for _ in range(200):
        optimiser.zero_grad()
        log_likelihood = series(network).log_prob(y)
        (-log_likelihood).backward()
        optimiser.step()
        history.append(log_likelihood.item())

    x = torch.linspace(-1.7, 1.7, 341, dtype=torch.float64)
    learnt, true = network(x[:, None])[:, 0].detach(), filters.well_drift(x, DEPTH)
    wells = x[1:][(learnt[:-1] > 0) & (learnt[1:] <= 0)]
    best = series(lambda x: filters.well_drift(x, DEPTH)).log_prob(y)
    print(f"Log-likelihood from {history[0]:.1f} to {history[-1]:.1f}; the true drift has {best:.1f}")
    print(f"Wells at {', '.join(f'{well:.2f}' for well in wells)} (true: -1.00, 1.00)")

    figure, (first, second, third) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    first.plot(history, label="network")
    first.axhline(best, color="k", linestyle=":", label="true drift")
    first.set(xlabel="step", ylabel="log-likelihood")
    first.legend()
    for drift, style in ((learnt, "C0"), (true, "k:")):
        potential = -torch.cumulative_trapezoid(drift, x)
        second.plot(x, drift, style)
        third.plot(x[1:], potential - potential.min(), style)
    second.set(xlabel="x", ylabel="drift")
    third.set(xlabel="x", ylabel="potential")
    save(figure, "neural_drift")


if __name__ == "__main__":
    main()
