"""The likelihood of 500 decisions beside PyDDM's, at the coarsest of its grids that is as accurate as is asked of ours.

PyDDM solves each drift apart, so for a drift in each trial it is timed on five of them, and that is scaled.
"""

import logging
from functools import partial

import numpy as np
import pyddm
import torch

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import diffusions as ref

GOAL, TRIALS = 0.002, 500  # nats in the worst trial
GRIDS = [(0.01, 0.01), (0.005, 0.002), (0.005, 0.001), (0.0025, 0.0005), (0.0025, 0.0002), (0.00125, 0.0001)]


def decision(drift, **options):
    system = tm.SDE(lambda t, x, v: v, torch.ones(1, 1, dtype=torch.float64))
    start = torch.tensor([0.6], dtype=torch.float64)
    return tm.PassageTime(
        system, start, lambda t, x, v: torch.cat([x, 1.5 - x], -1), params=drift[..., None], **options
    )


def peer(drifts, trials, solver, dx, dt):
    """Log-densities, for one drift and all trials, or for one trial at each drift."""
    logs = []
    for drift, own in zip(drifts.flatten().tolist(), trials.reshape(drifts.numel(), -1, 2).numpy(), strict=True):
        end = dt * (np.ceil(own[:, 0].max() / dt) + 1)
        model = pyddm.gddm(drift, 1.0, 0.75, starting_position=-0.2, mixture_coef=0, dx=dx, dt=dt, T_dur=end)
        solution = getattr(model, solver)()
        sides = [np.interp(own[:, 0], solution.t_domain, solution.pdf(side)) for side in ("error", "correct")]
        logs.append(np.log(np.where(own[:, 1] == 1, sides[1], sides[0]).clip(min=1e-300)))
    return torch.tensor(np.concatenate(logs))


def compare(title, drift):
    trials = decision(drift).sample(() if drift.ndim else (TRIALS,))
    exact = ref.decision_density(trials[:, 0], drift).gather(1, trials[:, 1:].long())[:, 0].log()
    rows = []
    for name, options in (("`PassageTime`", {}), ("with a plan", {"method": decision(drift).plan})):
        seconds, ours = best_time(lambda options=options: decision(drift, **options).log_prob(trials))
        rows.append([name, float((ours - exact).abs().max()), seconds])
    some = torch.cat([trials[:, 0].argmin()[None], torch.arange(4)]) if drift.ndim else torch.arange(TRIALS)
    for name, solver in (
        ("PyDDM, its grid", "solve_numerical_cn"),
        ("PyDDM, its formula for this drift", "solve_analytical"),
    ):
        for dx, dt in GRIDS:
            work = partial(peer, drift[some] if drift.ndim else drift, trials[some], solver, dx, dt)
            seconds, theirs = best_time(work, 1)
            if (error := float((theirs - exact[some]).abs().max())) <= GOAL:
                break
        rows.append([f"{name} (dx = {dx}, dt = {dt})", error, seconds * TRIALS / len(some)])
    table(
        title, ["method", "worst error (nats)", "seconds", "over ours"], [[*row, row[2] / rows[0][2]] for row in rows]
    )


def escape():
    system, start = (
        tm.SDE(lambda t, x: -x, torch.tensor([[2**0.5]], dtype=torch.float64)),
        torch.zeros(1, dtype=torch.float64),
    )
    seconds, mean = best_time(lambda: tm.PassageTime(system, start, lambda t, x: 3 - x[:, 0]).mean_time.item())
    table("The escape's mean time", ["relative error", "seconds"], [[abs(mean / 86.93162 - 1), seconds]])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.set_num_threads(2)
    torch.manual_seed(0)
    compare("One drift", torch.tensor(1.0, dtype=torch.float64))
    compare("A drift for each trial", torch.linspace(-1, 3, TRIALS, dtype=torch.float64))
    escape()
