"""The loop of `Study.run`: hand runs to workers, and store their answers."""

import contextlib
import time

from torch import Tensor

from torchmeso._progress import progress_bar
from torchmeso._study.planner import RoundPlanner
from torchmeso._study.runs import RunTable
from torchmeso._study.workers import ExecutorWorkers, Inputs, LocalWorkers, Replies
from torchmeso.errors import LimitError

WATCH = 1.0  # seconds between looks at whether the workers live
PAUSE = 0.1  # seconds between looks at the runs that other processes are making


def run_all(
    table: RunTable, planner: RoundPlanner, workers: LocalWorkers | ExecutorWorkers, progress: bool | None
) -> None:
    """No run starts while an answer is not yet on the disk. However this ends, the answers that are in are stored."""
    replies: Replies = {}
    failures, bar = table.count("state", "failed"), progress_bar(table.db["runs"], "runs", progress, unit="run")
    with bar, table.heartbeat.working(), contextlib.closing(workers):
        bar.n = bar.last_print_n = bar.initial = table.count("state", "done") + failures
        try:
            while True:
                with table.db.transaction():
                    failures += _store(table, replies)
                    ids = table.hand_out(workers.capacity - len(workers.running))
                    table.heartbeat.beat()
                if failures:
                    bar.set_postfix(failed=failures, refresh=False)
                bar.update(len(replies))
                replies = {}
                for run, row in zip(ids, _rows(table, ids), strict=True):
                    workers.start(run, row)
                if workers.running:
                    replies = workers.collect(WATCH)
                    if faults := [reply for reply in replies.values() if isinstance(reply, BaseException)]:
                        raise faults[0]
                elif planner.advance():
                    return
                elif not table.ids("new", 1):
                    time.sleep(PAUSE)
        except BaseException:
            if replies := replies | workers.collect(0.0):
                with table.db.transaction():
                    _store(table, replies)
            raise


def _store(table: RunTable, replies: Replies) -> int:
    """Store the answers, and count the failures. One unusable output must not cost the others."""
    failures = 0
    for run, reply in replies.items():
        if isinstance(reply, BaseException) or table.output(run) is not None:  # or another process was quicker
            continue
        try:
            failures += not table.store(run, reply)
        except LimitError:
            raise
        except ValueError as error:
            failures += not table.store(run, str(error))
    return failures


def _rows(table: RunTable, ids: list[int]) -> list[Inputs]:
    inputs = table.inputs(ids)
    if isinstance(inputs, Tensor):
        return list(inputs.cpu().numpy())
    columns = {name: column.cpu().numpy() for name, column in inputs.items()}
    return [{name: column[i, ...] for name, column in columns.items()} for i in range(len(ids))]
