"""Robertson's stiff reaction: the batched solver beside loops over scipy's LSODA."""

import functools
from itertools import product

import numpy as np
import torch
from scipy import integrate, stats

import torchmeso as tm
from benchmarks.harness import best_time, timed
from reference import kinetics

AIM = 0.01  # relative, in the mean and the deviation of y₁
START, TIMES = torch.tensor(kinetics.START, dtype=torch.float64), [0.0, kinetics.END]
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
COUNTS = (64, 1024)


def draws(count, seed=0):
    return kinetics.MEDIANS * np.exp(kinetics.LOG_SD * stats.norm.ppf(stats.qmc.Sobol(3, rng=seed).random(count)))


def by_odeint(k, rtol):
    return kinetics.lsoda(k, rtol=rtol)[:, -1, 0]


def by_odeint_with_jacobian(k, rtol):
    return kinetics.lsoda(k, rtol=rtol, jacobian=True)[:, -1, 0]


def by_solve_ivp(k, rtol):
    options = {"method": "LSODA", "rtol": rtol, "atol": rtol * kinetics.SCALES}
    runs = (
        integrate.solve_ivp(
            lambda t, y, *k: kinetics.rate(y.tolist(), t, *k), TIMES, kinetics.START, args=row, **options
        )
        for row in k.tolist()
    )
    return np.array([run.y[0, -1] for run in runs])


def batched(k, rtol):
    system = tm.ODE(kinetics.robertson, solver="stiff", rtol=rtol)
    return tm.propagate(system, START, TIMES, params=torch.from_numpy(k)).mean[:, -1, 0].numpy()


def propagated(rtol, runs):
    system = tm.ODE(kinetics.robertson, solver="stiff", rtol=rtol)
    end = tm.propagate(system, START, TIMES, params=kinetics.rates(), output=lambda t, y, k: y[:, 0], runs=runs)
    return end.mean[-1].item(), end.stddev[-1].item(), end.report.runs


LOOPS = {"`odeint`": by_odeint, "`odeint` with the Jacobian": by_odeint_with_jacobian, "`solve_ivp`": by_solve_ivp}


@functools.cache
def loosest(solver, aim):
    """The loosest tolerance at which every one of some runs is within `aim`."""
    k = draws(32)
    exact = by_odeint(k, 1e-10)
    return next(rtol for rtol in TOLERANCES if np.abs(solver(k, rtol) / exact - 1).max() < aim)


def solves():
    yield "relative error", "runs", "torchmeso (s)", *(f"{name} (s)" for name in LOOPS)
    for aim, count in product((1e-3, 1e-6), COUNTS):
        times = [best_time(solver, draws(count), loosest(solver, aim))[0] for solver in (batched, *LOOPS.values())]
        yield f"{aim:.0e}", count, *times


def refusal():
    try:
        tm.propagate(kinetics.robertson, START, TIMES, params=kinetics.rates())
    except tm.LimitError:
        return 'refuses, and names `"stiff"`'
    raise AssertionError("The explicit solver got through.")


def moments():
    exact = np.array(kinetics.moments())

    def error(mean, deviation):
        return float(np.abs(np.array([mean, deviation]) / exact - 1).max())

    def sampled(solver, count, rtol, seed=0):
        y = solver(draws(count, seed), rtol)
        return error(y.mean(), y.std(ddof=1))

    def enough(count):
        return np.quantile([sampled(by_odeint, count, 1e-4, seed) for seed in range(10)], 0.9) < AIM

    yield "method", "runs", "relative error", "time (s)"
    for name, settings in {"torchmeso": (None, None), "torchmeso, `rtol=1e-2, runs=16`": (1e-2, 16)}.items():
        seconds, (*found, runs) = best_time(propagated, *settings)
        yield name, runs, error(*found), seconds
    count = next(filter(enough, (2**power for power in range(4, 13))))
    for name, solver in LOOPS.items():
        seconds, missed = best_time(sampled, solver, count, loosest(solver, AIM / 10))
        yield f"Sobol points through {name}", count, missed, seconds
    seconds, outcome = timed(refusal)
    yield "torchmeso, with its default solver", "", outcome, seconds
