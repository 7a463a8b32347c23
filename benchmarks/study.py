"""What a study's bookkeeping costs a run, with a simulator that takes no time."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from scipy import stats

import torchmeso as tm
from benchmarks.harness import best_time, table

RUNS = 10_000
LAW = [stats.norm()] * 8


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
    ways = {"run, local processes": in_processes, "run, two threads": in_threads, "ask(1), tell": one_at_a_time}
    with tempfile.TemporaryDirectory(dir=".") as folder:  # on a real disk, which the system's may not be
        rows = [measure(label, drive, Path(folder) / f"{drive.__name__}.sqlite") for label, drive in ways.items()]
    table(
        "Bookkeeping (target: under 5 ms a run)", ["driven by", "runs", "ms a run", "reading back, s", "file, MB"], rows
    )
