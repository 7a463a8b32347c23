"""A study's rare failure from few runs; and what its bookkeeping costs, with a simulator that takes no time."""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import maps

RUNS = 10_000
LAW = [stats.norm()] * 8


def margin(sag):
    return 0.14 - sag


def from_a_table(seed):
    random = np.random.default_rng(seed)
    runs = {name: law.rvs(300, random) for name, law in maps.TRUSS_INPUTS.items()}
    study = tm.Study(maps.TRUSS_INPUTS, runs=300)
    study.add(runs, maps.truss(runs))
    return study.failure_probability(margin)


def by_seeking():
    study = tm.Study(maps.TRUSS_INPUTS, runs=300, limit=margin)
    while not study.done:
        ids, inputs = study.ask()
        study.tell(ids, maps.truss(inputs))
    return study.failure_probability()


def truss_row(label, target, estimates):
    exact = maps.TRUSS_TAILS[0.14]
    miss = np.array([abs(float(estimate) - exact) for estimate in estimates])
    error = np.array([estimate.error.item() for estimate in estimates])
    shares = np.median(miss), miss.max(), np.median(error)
    return [label, *(f"{share / exact:.1%}" for share in shares), (miss / error).max(), target]


def simulate(row):
    return row[:3]


def one_at_a_time(study):
    while not study.done:
        ids, inputs = study.ask(1)
        study.tell(ids, inputs[:, :3])


def in_threads(study):
    with ThreadPoolExecutor(2) as executor:
        study.run(simulate, executor, progress=False)


def in_processes(study):
    study.run(simulate, progress=False)


def measure(label, drive, path):
    seconds, _ = best_time(lambda: drive(tm.Study(LAW, runs=RUNS, path=path)), 1)
    reopening, stored = best_time(lambda: len(tm.Study(LAW, runs=RUNS, path=path).data().ids), 1)
    return [label, stored, 1e3 * seconds / RUNS, reopening, path.stat().st_size / 1e6]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tm.AccuracyWarning)  # the table shows the errors
    table(
        "The truss: P(sag > 0.14) from 300 runs",
        ["runs", "median error", "worst", "median reported", "worst true over reported", "target"],
        [
            truss_row("random, in 20 tables", "30%", [from_a_table(seed) for seed in range(20)]),
            truss_row("sought in rounds", "5%", [by_seeking()]),
        ],
    )
    ways = {"run, local processes": in_processes, "run, two threads": in_threads, "ask(1), tell": one_at_a_time}
    with tempfile.TemporaryDirectory(dir=".") as folder:  # on a real disk, which the system's may not be
        rows = [measure(label, drive, Path(folder) / f"{drive.__name__}.sqlite") for label, drive in ways.items()]
    table(
        "Bookkeeping (target: under 5 ms a run)", ["driven by", "runs", "ms a run", "reading back, s", "file, MB"], rows
    )
