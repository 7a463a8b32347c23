"""A study's rare failure from few runs; and what its bookkeeping costs, with a simulator that takes no time."""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import torchmeso as tm
from benchmarks.harness import percent, target, timed
from reference import maps

TABLES, RUNS = 20, 10_000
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


def truss_row(label, most, estimates):
    exact = maps.TRUSS_TAILS[0.14]
    miss = np.array([abs(float(estimate) - exact) for estimate in estimates]) / exact
    error = np.array([estimate.error.item() for estimate in estimates]) / exact
    target(f"the worst relative error ({label})", miss.max(), at_most=most)
    return label, *map(percent, (np.median(miss), miss.max(), np.median(error))), (miss / error).max()


def truss():
    yield "the runs are", "median error", "worst error", "median reported error", "worst true over reported"
    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):  # the table shows the errors
        yield truss_row(f"random, in {TABLES} trials", 0.3, [from_a_table(seed) for seed in range(TABLES)])
        yield truss_row("chosen by the study, in one trial", 0.05, [by_seeking()])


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


def bookkeeping_row(label, drive, path):
    milliseconds = 1e3 * timed(lambda: drive(tm.Study(LAW, runs=RUNS, path=path)))[0] / RUNS
    reopening, stored = timed(lambda: len(tm.Study(LAW, runs=RUNS, path=path).data().ids))
    target(f"the ms a run of {label}", milliseconds, at_most=5)
    return label, stored, milliseconds, reopening, path.stat().st_size / 1e6


def bookkeeping():
    ways = {"`run`, local processes": in_processes, "`run`, two threads": in_threads, "`ask(1)`, `tell`": one_at_a_time}
    yield "driven by", "runs", "time a run (ms)", "reading all back (s)", "file (MB)"
    with tempfile.TemporaryDirectory(dir=".") as folder:  # on a real disk, which the system's may not be
        for label, drive in ways.items():
            yield bookkeeping_row(label, drive, Path(folder) / f"{drive.__name__}.sqlite")
