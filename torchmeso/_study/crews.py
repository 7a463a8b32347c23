"""Where the runs are made: in local processes, or by the user's executor."""

import contextlib
import gc
import math
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np
import torch

Row = np.ndarray | dict[str, np.ndarray]  # arrays travel between processes more cheaply than tensors
Answer = np.ndarray | str  # a run's output, or why it has none

QUEUE = 4096  # runs that an executor of unknown size holds at a time: more than any cluster has workers
GRACE = 2.0  # seconds that a process gets to leave in good order
WATCH = 1.0  # seconds between looks at whether the processes live
_READY = None  # a new process's first message
_FORKED_CUDA = "re-initialize CUDA in forked subprocess"


def as_array(values: Any) -> np.ndarray:
    """Numbers, arrays, tensors and lists of them, as float64."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.numpy() if values.is_complex() else values.double().numpy()
    elif isinstance(values, list | tuple):
        values = [item if isinstance(item, float) else as_array(item) for item in values]
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"outputs must be real numbers, an array or a tensor, but got {values!r:.80}.")
    return array.astype(np.float64)


def attempt(simulate: Callable[[Any], Any], row: Row, nonce: str = "") -> Answer:
    """One run. The nonce keeps an executor that caches by arguments, as Dask does, from repeating a failure."""
    try:
        if isinstance(row, dict):
            return as_array(simulate({name: torch.from_numpy(value.copy()) for name, value in row.items()}))
        return as_array(simulate(torch.from_numpy(row.copy())))
    except (Exception, SystemExit) as error:
        frames = traceback.format_tb(error.__traceback__)[1:]
        return f"{type(error).__name__}: {error}\n{''.join(frames)}".strip()


class ExecutorCrew:
    """Runs through a `concurrent.futures.Executor`, which stays the user's to shut down."""

    def __init__(self, simulate: Callable[[Any], Any], executor: Executor) -> None:
        self._simulate, self._executor = simulate, executor
        self._running: dict[Future[Answer], int] = {}
        self._finished: queue.SimpleQueue[Future[Answer]] = queue.SimpleQueue()
        self._fault: BaseException | None = None
        # Enough to keep the standard library's pools busy, and so few that another process can share the study.
        self.capacity = 2 * getattr(executor, "_max_workers", QUEUE // 2)

    @property
    def busy(self) -> int:
        """The runs without an answer. A fault counts as one, so that `collect` is called again and raises it."""
        return len(self._running) + (self._fault is not None)

    def start(self, run: int, row: Row) -> None:
        future = self._executor.submit(attempt, self._simulate, row, uuid.uuid4().hex)
        self._running[future] = run
        future.add_done_callback(self._finished.put)

    def collect(self, block: bool) -> dict[int, Answer]:
        """The answers that are in; with `block`, wait a while for one. Those before a fault are given first."""
        answers: dict[int, Answer] = {}
        while True:
            try:
                future = self._finished.get(block and not answers and self._fault is None, WATCH)
            except queue.Empty:
                break
            run = self._running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            # `attempt` catches what a run raises. The rest is the executor's, but for Dask's word on a crash.
            if error is not None and type(error).__name__ != "KilledWorker":
                self._fault = self._fault or error
            else:
                answers[run] = future.result() if error is None else f"{type(error).__name__}: {error}"
        if block and not answers and self._fault is not None:
            self._fault.add_note(
                "The executor broke, or could not send the function (define it at the top level of a module, and "
                "detach its tensors). The finished runs are stored: call run again to go on."
            )
            raise self._fault
        return answers

    def stop(self) -> None:
        for future in list(self._running):
            future.cancel()


class LocalCrew:
    """A process for each core. Each has a pipe of its own, so a crash or a hang fails the one run that caused it."""

    def __init__(self, simulate: Callable[[Any], Any], timeout: float | None) -> None:
        self._simulate, self._timeout = simulate, timeout
        # Forking serves lambdas and notebooks, but is safe on Linux alone, and a forked process cannot use CUDA.
        self._method = "fork" if sys.platform == "linux" and not torch.cuda.is_initialized() else "spawn"
        self._processes: dict[Connection, BaseProcess] = {}
        self._running: dict[Connection, tuple[int, float]] = {}  # the run, and when its time is up
        self._fault: str | None = None
        self.capacity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    @property
    def busy(self) -> int:
        return len(self._running) + (self._fault is not None)

    def start(self, run: int, row: Row) -> None:
        idle = (pipe for pipe, process in self._processes.items() if pipe not in self._running and process.is_alive())
        pipe = next(idle, None) or self._hire()
        pipe.send(row)
        self._running[pipe] = run, time.monotonic() + (self._timeout or math.inf)

    def _hire(self) -> Connection:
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

    def collect(self, block: bool) -> dict[int, Answer]:
        """The answers that are in; with `block`, wait a while for one."""
        if block and self._fault is not None:
            raise RuntimeError(self._fault)
        soonest = min((end for _, end in self._running.values()), default=math.inf) - time.monotonic()
        wait(list(self._running), max(0.0, min(WATCH, soonest)) if block else 0.0)
        answers: dict[int, Answer] = {}
        for pipe, (run, end) in list(self._running.items()):
            # A dead process's pipe stays open while a child of its own holds it.
            if pipe.poll() or not self._processes[pipe].is_alive():
                answers[run] = self._receive(pipe)
            elif time.monotonic() >= end:
                self._dismiss(pipe, 0.0)
                answers[run] = f"The run took longer than timeout={self._timeout:g} seconds, and its process was ended."
            else:
                continue
            del self._running[pipe]
            if isinstance(answer := answers[run], str) and _FORKED_CUDA in answer:
                del answers[run]
                self._fault = (
                    "simulate_one_row uses CUDA, which needs a fresh process, and no fresh process could load it. "
                    "Define it at the top level of a module, or pass a ThreadPoolExecutor. No run has failed for this."
                )
        return answers

    def _receive(self, pipe: Connection) -> Answer:
        with contextlib.suppress(EOFError, OSError):
            if pipe.poll():
                return pipe.recv()
        return f"The process died during the run, with the exit code {self._dismiss(pipe)}."

    def _dismiss(self, pipe: Connection, grace: float = GRACE) -> int | None:
        process = self._processes.pop(pipe)
        process.join(grace)
        if self._timeout is not None and hasattr(os, "killpg") and process.pid is not None:
            with contextlib.suppress(OSError):  # the programs that it has started, if any are left
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode

    def stop(self) -> None:
        for pipe, process in self._processes.items():
            if pipe in self._running:
                process.terminate()
            else:
                with contextlib.suppress(OSError):
                    pipe.send(None)
        self._running.clear()
        for pipe in list(self._processes):
            self._dismiss(pipe)


def _serve(simulate: Callable[[Any], Any], pipe: Connection, own_group: bool) -> None:
    """With `own_group`, the programs that a run starts can be ended with it."""
    gc.freeze()  # what a fork has inherited is never collected here: freeing a CUDA tensor would abort
    if own_group := own_group and hasattr(os, "setsid"):
        os.setsid()
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent decides what an interrupt means
    torch.set_num_threads(1)  # there is a process for each core, and a forked thread pool would hang
    threading.Thread(target=_follow_parent, args=(own_group,), daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        pipe.send(_READY)
        while (row := pipe.recv()) is not None:
            pipe.send(attempt(simulate, row))


def _follow_parent(own_group: bool) -> None:
    """Leave with a parent that was killed, since nobody would store the answer."""
    if parent := multiprocessing.parent_process():
        parent.join()
        if own_group:
            os.killpg(0, signal.SIGKILL)
        os._exit(1)
