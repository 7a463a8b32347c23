import functools
import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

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


@forks
@linux
def test_a_run_that_hangs_fails_and_its_programs_end(tmp_path):
    def simulate(row):
        if row["b"] < 0.2:
            program = subprocess.Popen(["sleep", "600"])
            (tmp_path / str(program.pid)).touch()
            (tmp_path / str(os.getpid())).touch()
            program.wait()
        return total(row)

    study = tm.Study(LAW, runs=8)
    hanging = (study.ask()[1]["b"] < 0.2).nonzero()[:, 0].tolist()
    study.run(simulate, timeout=1.0)
    assert hanging and list(study.failures) == hanging
    assert all("longer than timeout=1 seconds" in error for error in study.failures.values())
    assert len(list(tmp_path.iterdir())) == 2 * len(hanging)
    wait_until(lambda: not any(is_running(path.name) for path in tmp_path.iterdir()))


def test_an_executor_says_that_it_cannot_end_a_run():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="ThreadPoolExecutor cannot end a run"):
        tm.Study(LAW, runs=8).run(total, executor, timeout=5)
    with pytest.raises(ValueError, match="timeout"):
        tm.Study(LAW, runs=8).run(total, timeout=0)


@forks
def test_a_function_that_cannot_be_sent_fails_no_run():
    study, scaled = tm.Study(stats.norm(), runs=4), 2 * torch.ones(1, requires_grad=True)
    with ProcessPoolExecutor(1) as executor, pytest.raises(RuntimeError, match="could not send the function"):
        study.run(functools.partial(torch.mul, scaled), executor)
    assert (study.failures, study.done) == ({}, False)


@forks
@linux
def test_after_cuda_the_processes_are_fresh_ones(monkeypatch, tmp_path):
    (tmp_path / "on_gpu.py").write_text("import torch\ndef inherited(row): return float(torch.cuda.is_initialized())")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    study = tm.Study(LAW, runs=4)
    study.run(importlib.import_module("on_gpu").inherited)
    assert study.data().outputs.tolist() == [0, 0, 0, 0]

    def needs_cuda(row):  # which no fresh process can load, so it gets a forked one
        raise RuntimeError("Cannot re-initialize CUDA in forked subprocess.")

    study = tm.Study(LAW, runs=4)
    with pytest.raises(RuntimeError, match="needs a fresh process"):
        study.run(needs_cuda)
    study.run(lambda row: total(row))
    assert_complete(study, 4)
