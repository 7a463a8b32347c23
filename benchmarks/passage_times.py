"""The likelihood of 500 decisions beside PyDDM's, at the coarsest of its grids that is as accurate as ours must be."""

import logging

import numpy as np
import pyddm
import torch

import torchmeso as tm
from benchmarks.harness import best_time
from reference import diffusions as ref

GOAL, TRIALS = 0.002, 500  # nats in the worst trial
GRIDS = [(0.01, 0.01), (0.005, 0.002), (0.005, 0.001), (0.0025, 0.0005), (0.0025, 0.0002), (0.00125, 0.0001)]
SOLVERS = {"Crank-Nicolson": "solve_numerical_cn", "its formula for a constant drift": "solve_analytical"}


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


def rows(drift):
    trials = decision(drift).sample(() if drift.ndim else (TRIALS,))
    exact = ref.decision_density(trials[:, 0], drift).gather(1, trials[:, 1:].long())[:, 0].log()
    for name, plan in (("torchmeso", None), ("torchmeso, with a plan", decision(drift).plan)):
        seconds, ours = best_time(lambda plan: decision(drift, method=plan).log_prob(trials), plan)
        yield name, float((ours - exact).abs().max()), seconds
    # PyDDM solves each drift apart, so it is timed on five of them, the hardest among them, and that is scaled.
    some = torch.cat([trials[:, 0].argmin()[None], torch.arange(4)]) if drift.ndim else torch.arange(TRIALS)
    for name, solver in SOLVERS.items():
        for dx, dt in GRIDS:
            work = drift[some] if drift.ndim else drift, trials[some], solver, dx, dt
            if (error := float((peer(*work) - exact[some]).abs().max())) <= GOAL:
                break
        yield f"PyDDM, {name}, dx = {dx}, dt = {dt}", error, best_time(peer, *work)[0] * TRIALS / len(some)


def decisions():
    logging.disable(logging.WARNING)  # PyDDM's, of coarse grids
    yield "drifts", "method", "worst error (nats)", "time (s)"
    for name, drift in (("one", torch.tensor(1.0)), ("one for each trial", torch.linspace(-1, 3, TRIALS))):
        for row in rows(drift.double()):
            yield name, *row
