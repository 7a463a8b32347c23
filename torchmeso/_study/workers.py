"""Where the runs are made: in local processes, or by the user's executor."""

import contextlib
import gc
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent import futures
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np
import torch

from torchmeso._study.runs import Answer, as_array

Inputs = np.ndarray | dict[str, np.ndarray]  # of one run: arrays travel between processes more cheaply than tensors
Replies = dict[int, Answer | BaseException]  # by run; an exception is the workers' fault, and no failure of the run

QUEUE = 4096  # runs that an executor of unknown size holds at a time: more than any cluster has workers
GRACE = 2.0  # seconds that a process gets to leave in good order
_FORKED_CUDA = "re-initialize CUDA in forked subprocess"
_BROKEN = (
    "The executor broke, or could not send the function (define it at the top level of a module, and detach its "
    "tensors). The finished runs are stored: call run again to go on."
)


def attempt(simulate: Callable[[Any], Any], row: Inputs, nonce: str = "") -> Answer:
    """One run. The nonce keeps an executor that caches by arguments, as Dask does, from repeating a failure."""
    try:
        if isinstance(row, dict):
            return as_array(simulate({name: torch.from_numpy(value.copy()) for name, value in row.items()}))
        return as_array(simulate(torch.from_numpy(row.copy())))
    except (Exception, SystemExit) as error:
        frames = traceback.format_tb(error.__traceback__)[1:]
        return f"{type(error).__name__}: {error}\n{''.join(frames)}".strip()


class ExecutorWorkers:
    """Runs through a `concurrent.futures.Executor`, which stays the user's to shut down."""

    def __init__(self, simulate: Callable[[Any], Any], executor: futures.Executor) -> None:
        self._simulate, self._executor = simulate, executor
        self.running: dict[futures.Future[Answer], int] = {}
        # Enough to keep the standard library's pools busy, and so few that another process can share the study.
        self.capacity = 2 * getattr(executor, "_max_workers", QUEUE // 2)

    def start(self, run: int, row: Inputs) -> None:
        self.running[self._executor.submit(attempt, self._simulate, row, uuid.uuid4().hex)] = run

    def collect(self, seconds: float) -> Replies:
        """The replies that are in, after a wait of at most `seconds` for the first."""
        futures.wait(self.running, seconds, futures.FIRST_COMPLETED)
        return {self.running.pop(future): _reply(future) for future in list(self.running) if future.done()}

    def close(self) -> None:
        for future in self.running:
            future.cancel()


def _reply(future: futures.Future[Answer]) -> Answer | BaseException:
    """`attempt` catches what a run raises. The rest is the executor's fault, but for Dask's word on a crash."""
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if type(error).__name__ == "KilledWorker":
        return f"KilledWorker: {error}"
    if _BROKEN not in getattr(error, "__notes__", ()):  # a broken pool gives the same error to all its futures
        error.add_note(_BROKEN)
    return error


class LocalWorkers:
    """A process for each core. Each has a pipe of its own, so a crash or a hang fails the one run that caused it."""

    def __init__(self, simulate: Callable[[Any], Any], timeout: float | None) -> None:
        self._simulate, self._timeout = simulate, timeout
        # Forking serves lambdas and notebooks, but is safe on Linux alone, and a forked process cannot use CUDA.
        self._method = "fork" if sys.platform == "linux" and not torch.cuda.is_initialized() else "spawn"
        self._processes: dict[Connection, BaseProcess] = {}
        self.running: dict[Connection, tuple[int, float]] = {}  # the run, and when its time is up
        self.capacity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    def start(self, run: int, row: Inputs) -> None:
        idle = (pipe for pipe, process in self._processes.items() if pipe not in self.running and process.is_alive())
        pipe = next(idle, None) or self._new_process()
        pipe.send(row)
        self.running[pipe] = run, time.monotonic() + (self._timeout or math.inf)

    def _new_process(self) -> Connection:
        """A process that is ready to run. A function that no fresh process can load gets a forked one, on Linux."""
        try:
            return self._started()
        except (EOFError, pickle.PickleError, AttributeError, TypeError, RuntimeError) as error:
            if sys.platform != "linux" or self._method == "fork":
                error.add_note(
                    "No process could be started with simulate_one_row. Define it at the top level of a module, and "
                    'guard the script with `if __name__ == "__main__"`.'
                )
                raise
        self._method = "fork"
        return self._started()

    def _started(self) -> Connection:
        context: Any = multiprocessing.get_context(self._method)
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(target=_serve, args=(self._simulate, theirs, self._timeout is not None))
            process.start()
        self._processes[ours] = process
        ours.recv()
        return ours

    def collect(self, seconds: float) -> Replies:
        """The replies that are in, after a wait of at most `seconds` for the first."""
        soonest = min((end for _, end in self.running.values()), default=math.inf) - time.monotonic()
        wait(list(self.running), max(0.0, min(seconds, soonest)))
        replies: Replies = {}
        for pipe, (run, end) in list(self.running.items()):
            # A dead process's pipe stays open while a child of its own holds it.
            if pipe.poll() or not self._processes[pipe].is_alive():
                replies[run] = self._receive(pipe)
            elif time.monotonic() >= end:
                self._end(pipe, 0.0)
                replies[run] = f"The run took longer than timeout={self._timeout:g} seconds, and its process was ended."
            else:
                continue
            del self.running[pipe]
        return replies

    def _receive(self, pipe: Connection) -> Answer | BaseException:
        answer = None
        with contextlib.suppress(EOFError, OSError):
            answer = pipe.recv() if pipe.poll() else None
        if answer is None:
            return f"The process died during the run, with the exit code {self._end(pipe)}."
        if isinstance(answer, str) and _FORKED_CUDA in answer:
            return RuntimeError(
                "simulate_one_row uses CUDA, which needs a fresh process, and no fresh process could load it. "
                "Define it at the top level of a module, or pass a ThreadPoolExecutor. No run has failed for this."
            )
        return answer

    def _end(self, pipe: Connection, grace: float = GRACE) -> int | None:
        process = self._processes.pop(pipe)
        process.join(grace)
        if self._timeout is not None and hasattr(os, "killpg") and process.pid is not None:
            with contextlib.suppress(OSError):  # the programs that it has started, if any are left
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode

    def close(self) -> None:
        for pipe, process in self._processes.items():
            if pipe in self.running:
                process.terminate()
            else:
                with contextlib.suppress(OSError):
                    pipe.send(None)
        for pipe in list(self._processes):
            self._end(pipe)


def _serve(simulate: Callable[[Any], Any], pipe: Connection, own_group: bool) -> None:
    """With `own_group`, the programs that a run starts can be ended with it."""
    gc.freeze()  # what a fork has inherited is never collected here: freeing a CUDA tensor would abort
    if own_group := own_group and hasattr(os, "setsid"):
        os.setsid()
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent decides what an interrupt means
    torch.set_num_threads(1)  # there is a process for each core, and a forked thread pool would hang
    threading.Thread(target=_follow_parent, args=(own_group,), daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        pipe.send(None)  # ready
        while (row := pipe.recv()) is not None:
            pipe.send(attempt(simulate, row))


def _follow_parent(own_group: bool) -> None:
    """Leave with a parent that was killed, since nobody would store the answer."""
    if parent := multiprocessing.parent_process():
        parent.join()
        if own_group:
            os.killpg(0, signal.SIGKILL)
        os._exit(1)
