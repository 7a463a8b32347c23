"""The study file under cuts, changes, kills and company."""

import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import torch
from scipy import stats

import torchmeso as tm
from torchmeso._study import database, heartbeat

LAW = [stats.norm(1, 0.5), stats.uniform(0, 2)]
SAMPLES = Path(__file__).parent

pytestmark = [pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")]
linux = pytest.mark.skipif(sys.platform != "linux", reason="the test's other processes are forked")


def model(x):
    return x[..., 0] ** 2 + x[..., 1].sin()


def finish(study):
    """The count of runs that it took."""
    ids, inputs = study.ask()
    study.tell(ids, model(inputs))
    return len(ids) and len(ids) + finish(study)


def assert_whole(study, runs):
    _, inputs, outputs = study.data()
    assert study.done and len(inputs.unique(dim=0)) == len(inputs) == runs
    torch.testing.assert_close(outputs, model(inputs))


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


def forked(work, *args):
    process = multiprocessing.get_context("fork").Process(target=work, args=args)
    process.start()
    return process


@pytest.fixture
def path(tmp_path):
    finish(tm.Study(LAW, runs=200, path=tmp_path / "s.db"))
    return tmp_path / "s.db"


@pytest.mark.parametrize("cut", [3, 1000, 9000])
def test_a_cut_file_is_refused_and_its_intact_runs_go_on(path, cut):
    path.write_bytes(left := path.read_bytes()[:-cut])
    with pytest.raises(ValueError, match=r"cut short or changed.*tm\.Study\.recover"):
        tm.Study(LAW, runs=200, path=path)
    study = tm.Study.recover(LAW, path, runs=200, path=path.with_name("new.db"))
    assert finish(study) <= 50 * (1 + cut // 4096)
    assert_whole(study, 200)
    assert path.read_bytes() == left


@pytest.mark.parametrize(("cut", "intact"), [(3, 30), (4099, 29), (5000, 10)])
def test_a_cut_file_of_format_1_is_refused_and_recovered(tmp_path, cut, intact):
    (path := tmp_path / "s.db").write_bytes((SAMPLES / "study-v1.sqlite").read_bytes()[:-cut])
    with pytest.raises(ValueError, match="cut short"):
        tm.Study(LAW, runs=40, path=path)
    with pytest.raises(ValueError, match="another law"):
        tm.Study.recover(LAW[::-1], path, runs=40, path=tmp_path / "new.db")
    study = tm.Study.recover(LAW, path, runs=40, path=tmp_path / "new.db")
    assert len(study.data().ids) >= intact
    finish(study)
    assert_whole(study, 40)


@pytest.mark.parametrize(
    ("statement", "cause", "lost"),
    [
        ("UPDATE runs SET output = zeroblob(8) WHERE id = 7", "run 7 does not match", 1),
        ("UPDATE runs SET state = 'new' WHERE id = 7", "run 7 does not match", 1),
        ("DELETE FROM runs WHERE id > 196", "runs are missing", 3),
        ("UPDATE settings SET value = '[]' WHERE name = 'law'", "'law' does not match", 0),
        ("DELETE FROM settings WHERE name = 'shape'", "a setting is missing", 0),
    ],
)
def test_a_changed_file_is_refused_and_loses_only_what_changed(path, statement, cause, lost):
    execute(path, statement)
    with pytest.raises(ValueError, match=cause):
        tm.Study(LAW, runs=200, path=path)
    with pytest.raises(ValueError, match="needs a new file"):
        tm.Study.recover(LAW, path, runs=200, path=path)
    study = tm.Study.recover(LAW, path, runs=200, path=path.with_name("new.db"))
    assert finish(study) == lost
    assert_whole(study, 200)


def test_no_changed_byte_changes_a_result_unnoticed(path):
    whole, expected, refused = path.read_bytes(), tm.Study(LAW, runs=200, path=path).data(), 0
    for at in random.Random(0).sample(range(len(whole)), 150):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            found = tm.Study(LAW, runs=200, path=path).data()
        except ValueError as error:
            refused += "cut short or changed" in str(error)
        else:  # the byte was in free space
            assert all(map(torch.equal, found, expected))
    assert refused > 50


def test_a_commit_waits_for_the_disk(path):
    study = tm.Study(LAW, runs=400, path=path)
    for _ in range(50):
        study.ask(1)
        assert study._table.db.one("PRAGMA synchronous") >= 2


def test_format_1_is_migrated_only_for_its_own_law(tmp_path):
    path = Path(shutil.copy(SAMPLES / "study-v1.sqlite", tmp_path))
    before = execute(path, "SELECT * FROM runs")
    with pytest.raises(ValueError, match="another law"):
        tm.Study(LAW[::-1], runs=40, path=path)
    assert path.read_bytes() == (SAMPLES / "study-v1.sqlite").read_bytes()
    tm.Study(LAW, runs=40, path=path)
    assert execute(path, "PRAGMA user_version") == [(2,)]
    assert [row[:7] for row in execute(path, "SELECT * FROM runs")] == before


def test_a_read_only_file_of_format_1_opens(tmp_path, monkeypatch):
    path, connect = Path(shutil.copy(SAMPLES / "study-v1.sqlite", tmp_path)), sqlite3.connect

    def read_only(name, *args, **options):  # permissions would not bind the superuser
        return connect(f"file:{name}?mode=ro" if name == path else name, *args, uri=True, **options)

    monkeypatch.setattr(sqlite3, "connect", read_only)
    study = tm.Study(LAW, runs=40, path=path)
    assert len(study.data().ids) == 30
    with pytest.raises(sqlite3.OperationalError, match="readonly"):
        study.retry()
    assert path.read_bytes() == (SAMPLES / "study-v1.sqlite").read_bytes()


def test_the_sample_file_of_format_2_goes_on(tmp_path):
    """It has 40 runs of `model`: 0 to 9 added, 10 to 29 done, 30 failed, 31 and 32 out."""
    study = tm.Study(LAW, runs=40, path=shutil.copy(SAMPLES / "study-v2.sqlite", tmp_path))
    assert (len(study.data().ids), study.pending.tolist(), study.failures) == (30, [31, 32], {30: "no convergence"})
    study.retry()
    finish(study)
    assert_whole(study, 40)


@linux
@pytest.mark.parametrize("digests", [0, 3, 25, 43])
def test_a_killed_migration_leaves_the_old_file_whole(tmp_path, digests):
    path = Path(shutil.copy(SAMPLES / "study-v1.sqlite", tmp_path))

    def migrate():
        calls, digest, connect = iter(range(digests + 1)), database.digest, sqlite3.connect

        def spilling(*args, **options):  # with so small a cache, the file is written to before the commit
            db = connect(*args, **options)
            db.execute("PRAGMA cache_size = 1")
            return db

        sqlite3.connect = spilling
        database.digest = lambda *values: (
            digest(*values) if next(calls) < digests else os.kill(os.getpid(), signal.SIGKILL)
        )
        tm.Study(LAW, runs=40, path=path)

    (process := forked(migrate)).join()
    assert process.exitcode == -signal.SIGKILL
    assert execute(path, "PRAGMA user_version") == [(1,)]
    assert path.read_bytes() == (SAMPLES / "study-v1.sqlite").read_bytes()


def work(path, runs, seconds):
    def simulate(row):
        with path.with_name("log").open("a") as log:
            log.write(f"{os.getpid()} {float(row[0])!r}\n")
        time.sleep(seconds)
        return model(row)

    torch.set_num_threads(1)
    with ThreadPoolExecutor(1) as executor:
        tm.Study(LAW, runs=runs, path=path).run(simulate, executor)


def calls(path):
    return [line.split() for line in path.with_name("log").read_text().splitlines()]


@linux
def test_a_study_killed_at_many_moments_repeats_only_the_runs_in_flight(tmp_path):
    path, moments, stored = tmp_path / "s.db", random.Random(0), set()
    for kill in range(30):
        path.with_name("log").write_text("")
        process = forked(work, path, 3000, 0.0)
        while kill > 5 and not calls(path) and process.is_alive():  # the first kills meet the making of the file
            time.sleep(0.002)
        time.sleep(moments.uniform(0, 0.04))
        process.kill()
        process.join()
        started = {float(call[1]) for call in calls(path)}
        now = set(tm.Study(LAW, runs=3000, path=path).data().inputs[:, 0].tolist()) if kill > 4 else set()
        assert stored <= now and not stored & started
        assert kill <= 4 or len(started - now) <= 2  # what the executor holds
        stored = now
    assert stored
    finish(study := tm.Study(LAW, runs=3000, path=path))
    assert_whole(study, 3000)


@linux
def test_two_processes_share_the_work(tmp_path):
    path = tmp_path / "s.db"
    processes = [forked(work, path, 60, 0.03) for _ in range(2)]
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0]
    assert len(calls(path)) == 60 and len({call[0] for call in calls(path)}) == 2
    assert_whole(tm.Study(LAW, runs=60, path=path), 60)


def test_a_silent_machine_s_runs_are_taken_over(tmp_path, monkeypatch):
    first, second = (tm.Study(LAW, runs=8, path=tmp_path / "s.db") for _ in range(2))
    with first._table.heartbeat.working():
        first._table.db["working"] = {name: ["elsewhere", 1, 1] for name in first._table.db["working"]}
        first.ask(3)
        assert finish(second) == 5
        monkeypatch.setattr(heartbeat, "SILENCE", 0.0)
        assert finish(second) == 3
