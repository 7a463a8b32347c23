"""A network learns the force on a noisy oscillator from its position alone, on minibatches of 64 series of 50."""

import time
import warnings

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference import oscillator
from reference.output import save

SERIES, BATCH = 1024, 64
ROUGH_STEPS, EXACT_STEPS, STEPS_A_PLAN = 150, 30, 10


def train(network, data, steps, rate, options):
    """`options(step, y)` chooses the filter. Returns the log-likelihood of a series at each step."""
    optimiser, history, start = torch.optim.Adam(network.parameters(), rate, (0.9, 0.9)), [], time.perf_counter()
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.2, steps)
    for step in range(steps):
        y = data[torch.randperm(len(data))[:BATCH]]
        optimiser.zero_grad()
        log_likelihood = oscillator.model(network, **options(step, y)).log_prob(y).mean()
        (-log_likelihood).backward()
        optimiser.step()
        schedule.step()
        history.append(log_likelihood.item())
    print(f"{steps} steps of {(time.perf_counter() - start) / steps:.2f} s, to {history[-1]:.1f} nats a series")
    return history


def main():
    torch.manual_seed(0)
    data, held_out = oscillator.simulate(SERIES + BATCH).split(SERIES)
    network, plans = oscillator.Force(), []

    def planned(step, y):
        if step % STEPS_A_PLAN == 0:
            plans.append(oscillator.model(network, tol=0.1).plan(y))
        return {"method": plans[-1], "tol": 0.1}

    # Far from the answer one Gaussian points the way, for less. The exact likelihood then removes its bias.
    history = train(network, data, ROUGH_STEPS, 0.1, lambda *_: {"method": tm.Classic(), "kernels": 1, "dt": 0.25})
    with warnings.catch_warnings(action="once", category=tm.AccuracyWarning):
        history += train(network, data, EXACT_STEPS, 0.01, planned)

    with torch.no_grad():
        learnt = oscillator.model(network).log_prob(held_out)
        grid, best = oscillator.grid_likelihood(held_out, network), oscillator.grid_likelihood(held_out)
        states = oscillator.model(oscillator.force, tol=0.5).smooth(held_out[:4]).mean.flatten(0, 1)
        error = (network(states) - oscillator.force(states)).square().mean() / oscillator.force(states).square().mean()
        x = torch.linspace(-5, 5, 501, dtype=torch.float64)
        at_rest = torch.stack([x, 0 * x], -1)
        force = network(at_rest)[:, 0]
    wells = x[1:][(force[:-1] > 0) & (force[1:] <= 0)]
    print(f"Held-out series: {learnt.mean():.2f} nats each; under the true force {best.mean():.2f}")
    print(f"The likelihood is within {(learnt - grid).abs().max():.3f} nats of a Fourier grid's in every series")
    print(f"Error of the force along the paths: {error.sqrt():.1%}")
    print(f"Wells at {', '.join(f'{well:.2f}' for well in wells)} (true: -3.16, 3.16)")

    figure, (first, second) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    first.plot(history, label="minibatch")
    first.axhline(best.mean(), color="k", linestyle=":", label="true force, held out")
    first.axvline(ROUGH_STEPS, color="0.7")
    first.set(xlabel="step", ylabel="log-likelihood of a series", ylim=(best.mean() - 20, best.mean() + 4))
    first.legend()
    second.plot(x, force)
    second.plot(x, oscillator.force(at_rest), "k:")
    second.set(xlabel="position", ylabel="force at rest")
    save(figure, "neural_sde")


if __name__ == "__main__":
    main()
