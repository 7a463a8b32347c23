"""Robertson's stiff reaction: the batched solver beside loops over scipy's LSODA, in seconds of one process."""

import time
from itertools import product

import numpy as np
import torch
from scipy import integrate, stats

import torchmeso as tm
from benchmarks.harness import table
from reference import kinetics

AIM = 0.01  # relative, in the mean and the deviation of y₁
START, TIMES = torch.tensor(kinetics.START, dtype=torch.float64), [0.0, kinetics.END]
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


def timed(work, *args):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = work(*args)
        seconds.append(time.process_time() - start)
    return min(seconds), result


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


LOOPS = {"odeint": by_odeint, "odeint, given the Jacobian": by_odeint_with_jacobian, "solve_ivp": by_solve_ivp}


def loosest(solver, aim):
    """The loosest tolerance at which every one of some runs is within `aim`."""
    k = draws(32)
    exact = by_odeint(k, 1e-10)
    return next(rtol for rtol in TOLERANCES if np.abs(solver(k, rtol) / exact - 1).max() < aim)


def paths():
    rows = []
    for aim, count in product((1e-3, 1e-6), (64, 1024)):
        seconds = [timed(solver, draws(count), loosest(solver, aim))[0] for solver in (batched, *LOOPS.values())]
        rows.append([aim, count, seconds[0], *(f"{peer:.3g} ({peer / seconds[0]:.2g}×)" for peer in seconds[1:])])
    table("Runs to a given error (in brackets: the loop's time over ours)", ["error", "runs", "stiff", *LOOPS], rows)


def law():
    exact = np.array(kinetics.moments())

    def error(mean, deviation):
        return float(np.abs(np.array([mean, deviation]) / exact - 1).max())

    def sampled(solver, count, rtol, seed=0):
        y = solver(draws(count, seed), rtol)
        return error(y.mean(), y.std(ddof=1))

    rows = []
    for label, settings in {"defaults": (None, None), "rtol=1e-2, runs=16": (1e-2, 16)}.items():
        seconds, (*moments, runs) = timed(propagated, *settings)
        rows.append([f"propagate, {label}", runs, error(*moments), seconds])
    enough = (
        n for n in 2 ** np.arange(4, 13) if np.quantile([sampled(by_odeint, n, 1e-4, s) for s in range(10)], 0.9) < AIM
    )
    count = int(next(enough))
    for label, solver in LOOPS.items():
        seconds, missed = timed(sampled, solver, count, loosest(solver, AIM / 10))
        rows.append([f"Sobol points through {label}", count, missed, seconds])
    table(
        "The mean and deviation of y₁ to 1 % (the loops: in nine seeds of ten)", ["method", "runs", "error", "s"], rows
    )


def remedy():
    def refused():
        try:
            tm.propagate(kinetics.robertson, START, TIMES, params=kinetics.rates())
        except tm.LimitError as error:
            return str(error)
        raise AssertionError("the explicit solver got through")

    table("The default solver's refusal", ["s", "message"], [timed(refused)])


if __name__ == "__main__":
    paths()
    law()
    remedy()
