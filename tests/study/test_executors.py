import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import pytest
import torch
from scipy import stats

import torchmeso as tm

LAW = {"a": stats.norm(), "b": stats.uniform()}

# From Python 3.12 on, a fork warns if other tests have left threads behind.
forks = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
linux = pytest.mark.skipif(sys.platform != "linux", reason="the test's simulators reach their processes by forking")


def total(row):
    return row["a"] + row["b"]


def assert_complete(study, runs):
    ids, inputs, outputs = study.data()
    assert study.done
    assert ids.tolist() == list(range(runs))
    torch.testing.assert_close(outputs, total(inputs))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@forks
@linux
def test_local_processes_equal_pushforward():
    study = tm.Study(LAW, runs=80, kernels=40, tol=0.05)
    study.run(lambda row: [total(row), float(row["a"])])
    expected = tm.pushforward(lambda p: torch.stack([total(p), p["a"]], -1), LAW, runs=80, kernels=40, tol=0.05)
    torch.testing.assert_close(study.result().loc, expected.loc)


@forks
@linux
def test_each_kind_of_failure_costs_only_its_own_run():
    def fragile(row):
        kind = int(row["b"] * 10)
        if kind == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        if kind == 1:
            raise RuntimeError("singular stiffness")
        if kind == 2:
            sys.exit(3)
        return {3: None, 4: float("nan")}.get(kind, total(row))

    study = tm.Study(LAW, runs=32)
    kinds = (study.ask()[1]["b"] * 10).int().tolist()
    study.run(fragile)
    messages = ["exit code -9", "singular stiffness", "SystemExit", "real numbers", "NaN"]
    assert set(kinds) >= set(range(6))
    assert list(study.failures) == [run for run, kind in enumerate(kinds) if kind < 5]
    assert all(messages[kinds[run]] in error for run, error in study.failures.items())
    study.retry()
    study.run(total)
    assert_complete(study, 32)


def test_threads_and_the_progress_bar(capsys):
    study = tm.Study(LAW, runs=50)
    with ThreadPoolExecutor(3) as executor:
        study.run(total, executor, progress=True)
    assert_complete(study, 50)
    assert "/50" in capsys.readouterr().err


class Failing(Executor):
    """Runs in the caller's thread, and gives `error` from the eleventh run on."""

    def __init__(self, error):
        self.error, self.calls = error, 0

    def submit(self, function, *args):
        future, self.calls = Future(), self.calls + 1
        future.set_result(function(*args)) if self.calls <= 10 else future.set_exception(self.error)
        return future


@pytest.mark.parametrize("error", [BrokenExecutor("gone"), KeyboardInterrupt()])
def test_a_broken_executor_is_no_failure_of_the_runs(error):
    study = tm.Study(LAW, runs=20)
    with pytest.raises(type(error)):
        study.run(total, Failing(error))
    assert (len(study.data().ids), study.failures, study.done) == (10, {}, False)
    executor = Failing(error)
    study.run(total, executor)
    assert executor.calls == 10
    assert_complete(study, 20)


def test_bad_arguments():
    with pytest.raises(TypeError, match="get_executor"):
        tm.Study(LAW, runs=8).run(total, "dask")
    with pytest.raises(TypeError, match="simulate_one_row"):
        tm.Study(LAW, runs=8).run(None)


SCRIPT = """
import os, sys, time
from scipy import stats
import torchmeso as tm

def simulate(row):
    with open(sys.argv[2], "a") as log:
        log.write(f"{os.getpid()} {float(row['a'])!r}\\n")
    time.sleep(0.002)
    return row["a"] + row["b"]

tm.Study({"a": stats.norm(), "b": stats.uniform()}, runs=4000, path=sys.argv[1]).run(simulate)
"""


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as status:
            return status.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@linux
def test_kill_9_loses_and_repeats_no_stored_run(tmp_path):
    path, stored = tmp_path / "s.db", set()
    for attempt, lines in enumerate((30, 150)):
        log = tmp_path / f"{attempt}.log"
        log.touch()
        with subprocess.Popen([sys.executable, "-c", SCRIPT, path, log]) as process:
            try:
                wait_until(lambda log=log, lines=lines: log.read_text().count("\n") >= lines)
            finally:
                process.kill()
        pids = {line.split()[0] for line in log.read_text().splitlines()}
        wait_until(lambda pids=pids: not any(map(is_running, pids)))
        started = Counter(float(line.split()[1]) for line in log.read_text().splitlines())
        now = set(tm.Study(LAW, runs=4000, path=path).data().inputs["a"].tolist())
        assert max(started.values()) == 1
        assert stored <= now
        assert not stored & set(started)
        assert len(set(started) - now) <= len(pids)  # one in flight for each process
        stored = now
    study = tm.Study(LAW, runs=4000, path=path)
    ids, inputs = study.ask()
    assert not stored & set(inputs["a"].tolist())
    study.tell(ids, total(inputs))
    assert_complete(study, 4000)


def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    log = tmp_path / "pids"
    log.touch()

    def slow(row):
        with log.open("a") as pids:
            pids.write(f"{os.getpid()}\n")
        time.sleep(0.05)
        return row["a"] + row["b"]

    killed = []

    def kill_one():
        wait_until(lambda: log.read_text().count("\n") >= 10)
        killed.append(int(log.read_text().split()[9]))
        os.kill(killed[0], signal.SIGKILL)

    study, killer = tm.Study(LAW, runs=60, path=tmp_path / "s.db"), threading.Thread(target=kill_one)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        warnings.catch_warnings(action="ignore"),  # Dask's own, about the death
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        killer.start()
        study.run(slow, client.get_executor())
        killer.join()
    pids = log.read_text().split()
    assert killed
    assert pids[-1] != str(killed[0])
    assert str(os.getpid()) not in pids
    assert_complete(study, 60)
