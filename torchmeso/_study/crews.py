"""Where the runs are made: in local processes, or by the user's executor."""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np
import torch

Row = np.ndarray | dict[str, np.ndarray]  # arrays travel between processes more cheaply than tensors
Answer = np.ndarray | str  # a run's output, or why it has none

QUEUE = 4096  # runs that an executor holds at a time: more than any cluster has workers
GRACE = 2.0  # seconds that a process gets to leave in good order
WATCH = 1.0  # seconds between looks at whether the processes live
# What an executor raises when it, not the run, is at fault: it is gone, or cannot send the function.
_EXECUTOR_FAULTS = (BrokenExecutor, CancelledError, pickle.PickleError, AttributeError, TypeError, ImportError)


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
        self.capacity = QUEUE

    @property
    def busy(self) -> int:
        """The runs without an answer. A fault counts as one, so that `collect` is called again and raises it."""
        return len(self._running) + (self._fault is not None)

    def start(self, run: int, row: Row) -> None:
        future = self._executor.submit(attempt, self._simulate, row, uuid.uuid4().hex)
        self._running[future] = run
        future.add_done_callback(self._finished.put)

    def collect(self, block: bool) -> dict[int, Answer]:
        """The answers that are in; with `block`, wait for one. Those that came before a fault are given first."""
        answers: dict[int, Answer] = {}
        while not self._finished.empty() or (block and not answers and self._fault is None):
            future = self._finished.get()
            run = self._running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if isinstance(error, _EXECUTOR_FAULTS) or not isinstance(error, Exception | None):
                self._fault = self._fault or error
            else:
                answers[run] = future.result() if error is None else f"{type(error).__name__}: {error}"
        if block and not answers and self._fault is not None:
            self._fault.add_note(
                "The executor broke, or could not send the function (define it at the top level of a module). "
                "The finished runs are stored: call run again to go on."
            )
            raise self._fault
        return answers

    def stop(self) -> None:
        for future in list(self._running):
            future.cancel()


class LocalCrew:
    """A process for each core. Each has a pipe of its own, so a crash fails the one run that caused it."""

    def __init__(self, simulate: Callable[[Any], Any]) -> None:
        self._simulate = simulate
        # Forking serves lambdas and notebooks, but is safe on Linux alone.
        self._context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._processes: dict[Connection, BaseProcess] = {}
        self._running: dict[Connection, int] = {}
        self.capacity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    @property
    def busy(self) -> int:
        return len(self._running)

    def start(self, run: int, row: Row) -> None:
        idle = (pipe for pipe, process in self._processes.items() if pipe not in self._running and process.is_alive())
        pipe = next(idle, None) or self._hire()
        pipe.send(row)
        self._running[pipe] = run

    def _hire(self) -> Connection:
        ours, theirs = self._context.Pipe()
        process = self._context.Process(target=_serve, args=(self._simulate, theirs))
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def collect(self, block: bool) -> dict[int, Answer]:
        """The answers that are in; with `block`, wait a while for one."""
        wait(list(self._running), WATCH if block else 0.0)
        # A dead process's pipe stays open while a child of its own holds it.
        ready = [pipe for pipe in self._running if pipe.poll() or not self._processes[pipe].is_alive()]
        return {self._running.pop(pipe): self._receive(pipe) for pipe in ready}

    def _receive(self, pipe: Connection) -> Answer:
        with contextlib.suppress(EOFError, OSError):
            if pipe.poll():
                return pipe.recv()
        return f"The process died during the run, with the exit code {self._dismiss(pipe)}."

    def _dismiss(self, pipe: Connection) -> int | None:
        process = self._processes.pop(pipe)
        process.join(GRACE)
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


def _serve(simulate: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # the parent decides what an interrupt means
    torch.set_num_threads(1)  # there is a process for each core, and a forked thread pool would hang
    threading.Thread(target=_follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while (row := pipe.recv()) is not None:
            pipe.send(attempt(simulate, row))


def _follow_parent() -> None:
    """Leave with a parent that was killed, since nobody would store the answer."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
