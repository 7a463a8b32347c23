"""Measure tables, each in a process of its own. Print them, and write them into docs/benchmarks.md."""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks import ROOT, page

# These start first, so that none is left to run alone at the end.
LONGEST = ("honesty.ratios", "release.noise", "frame.roof", "maps.peers", "mixtures.memory", "mixtures.speed")
THREAD_POOLS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "OPENTURNS")


def chosen(names):
    """The tables that the names stand for, or all of them, the longest first."""
    tables = page.tables()
    if unknown := set(names) - {*tables, *(table.split(".")[0] for table in tables)}:
        raise ValueError(f"there is no benchmark {', '.join(sorted(unknown))}; the tables are {', '.join(tables)}")
    wanted = [table for table in tables if not names or table in names or table.split(".")[0] in names]
    return [table for table in LONGEST if table in wanted] + [table for table in wanted if table not in LONGEST]


def succeeds(table, threads):
    environment = os.environ | {f"{pool}_NUM_THREADS": str(threads) for pool in THREAD_POOLS}
    start = time.perf_counter()
    status = subprocess.run([sys.executable, "-m", "benchmarks.page", table], cwd=ROOT, env=environment).returncode
    print(f"{table} {'FAILED after' if status else 'took'} {time.perf_counter() - start:.0f} s", flush=True)
    return status == 0


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a benchmark (maps) or a table (maps.orbit); or all")
    parser.add_argument("--jobs", type=int, default=1, help="tables to measure at a time (1)")
    parser.add_argument("--threads", type=int, default=1, help="for each table, for torchmeso and peers alike (1)")
    given = parser.parse_args(arguments)
    if min(given.jobs, given.threads) < 1:
        parser.error("--jobs and --threads must be at least 1")
    try:
        tables = chosen(given.names)
    except ValueError as error:
        parser.error(str(error))
    with ThreadPoolExecutor(given.jobs) as pool:
        outcomes = list(pool.map(lambda table: succeeds(table, given.threads), tables))
    if failed := [table for table, outcome in zip(tables, outcomes, strict=True) if not outcome]:
        sys.exit(f"These failed, and keep their old tables: {' '.join(failed)}")


if __name__ == "__main__":
    main()
