"""`Study`: `pushforward` for a model that runs elsewhere."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmeso._checks import check_count, check_positive
from torchmeso._emulate import estimate
from torchmeso._methods.base import Budget
from torchmeso._propagation.common import warn_if_short
from torchmeso._propagation.evolution import AnyMixture
from torchmeso._propagation.sensitivity import Sensitivity, of_runs, require_independent
from torchmeso._propagation.static import only_mixture
from torchmeso._reliability import Estimate, given
from torchmeso._reliability import verbs as reliability
from torchmeso._study import recovery
from torchmeso._study.outputs import Limit, Output, margins, reported, select
from torchmeso._study.planner import RoundPlanner
from torchmeso._study.runs import RunTable, as_array
from torchmeso._study.scheduler import run_all
from torchmeso._study.tables import add_runs
from torchmeso._study.workers import ExecutorWorkers, LocalWorkers
from torchmeso.laws._base import Packed
from torchmeso.laws._convert import as_law

RTOL = 0.1  # of a probability, without a `tol`: as for `failure_probability`


class FinishedRuns(NamedTuple):
    """The runs that succeeded, in the order of their ids."""

    ids: Tensor
    inputs: Packed
    outputs: Tensor


class Study:
    """The runs of an outside simulator, and the law of its outputs: the same as `pushforward` gives for these runs.

    Call `run`, hand the runs out yourself with `ask` and `tell`, or `add` runs that you have. Each finished run is
    stored at once, so a script that is stopped and started again repeats only the runs that were in flight.

    Args:
        law: The law of the inputs, as for `pushforward`, without a batch.
        runs: The most runs to make. A file that was opened or extended with more keeps that number.
        path: The study's SQLite file. If it exists, the study goes on from it; one that is damaged or was made for
            another law is refused. By default nothing is kept.
        kernels: The most kernels in the result; by default as for `pushforward`.
        tol: The L1 error to aim for, of all outputs together. With it, runs come in growing rounds until it is met;
            by default, in one round.
        limit: Takes the outputs `(n, ...)` to margins `(n,)` or `(n, k)`, at or below zero on failure. With it the
            rounds seek the failure, and `tol` is the relative error of its probability. No function is stored, so
            pass it whenever the file is opened.

    Example:
        >>> import torch, torchmeso as tm
        >>> study = tm.Study([torch.distributions.Normal(0.0, 1.0)] * 2, runs=16)
        >>> ids, x = study.ask()
        >>> study.tell(ids, 3 * x[:, 0] + 4 * x[:, 1])
        >>> print(study.done, f"{study.result().stddev:.3f}")
        True 5.000
    """

    def __init__(
        self,
        law: Any,
        *,
        runs: int,
        path: str | os.PathLike[str] | None = None,
        kernels: int | None = None,
        tol: float | None = None,
        limit: Limit | None = None,
    ) -> None:
        self._runs, budget = check_count(runs, "runs"), Budget(kernels, runs, tol)
        self._law, self._limit = as_law(law, "law"), limit
        if self._law.batch_shape:
            raise ValueError(
                f"law has the batch shape {tuple(self._law.batch_shape)}, but a study takes one law. Make its "
                "elements the inputs of one run with Independent(law, 1) or Pyro's .to_event(1), or make a study "
                "for each."
            )
        if limit is not None:
            _checked(limit)
            given.require_runs(self._law, runs)
        file = None if path is None else Path(path).expanduser().absolute()
        self._table = RunTable(file, self._law, self._runs, joint=tol is not None and limit is None)
        self._planner = RoundPlanner(self._table, budget, limit)

    @classmethod
    def recover(
        cls, law: Any, damaged: str | os.PathLike[str], *, runs: int, path: str | os.PathLike[str], **options: Any
    ) -> "Study":
        """A new study with the intact finished runs of a damaged file. The others are made again.

        Args:
            law: The law that the file was made for.
            damaged: The file, which is only read.
            runs: The most runs to make. It is raised if the file has more.
            path: The new study's file, which must not exist.
            options: `kernels`, `tol` and `limit`, as for `Study`.
        """
        if Path(path).expanduser().exists():
            raise ValueError(f"path {path} exists, and a recovered study needs a new file.")
        law = as_law(law, "law")
        found, settings = recovery.intact(Path(damaged).expanduser(), law)
        study = cls(law, runs=runs, path=path, **options)
        recovery.restore(study._table, found, settings)
        return study

    def __repr__(self) -> str:
        counts = ", ".join(f"{self._table.count('state', state)} {state}" for state in ("done", "failed", "out"))
        return f"<Study of at most {self._table.db['runs']} runs: {counts}>"

    @property
    def pending(self) -> Tensor:
        """The ids of the runs that were handed out, and have no answer yet."""
        return self._as_ids(self._table.ids("out"))

    @property
    def done(self) -> bool:
        """Whether every run that is wanted has succeeded or failed."""
        return self._planner.advance()

    @property
    def failures(self) -> dict[int, str]:
        """Each failed run's id, with its error."""
        return self._table.errors()

    def run(
        self,
        simulate_one_row: Callable[[Any], Any],
        executor: Executor | None = None,
        *,
        progress: bool | None = None,
        timeout: float | None = None,
    ) -> None:
        """Make every run that has no answer, until the study is done.

        A run that raises, exits, crashes its process, or gives NaN or infinity is stored as failed. Several processes
        may call this on one file, and share the runs.

        Args:
            simulate_one_row: Takes one run's inputs, a CPU tensor `(q,)` or a dict of single numbers as tensors, and
                returns a number, a list, an array or a tensor, of the same shape each time.
            executor: Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. If it breaks, this
                raises, and can be called again. The default is a local process for each core; except on Linux, and
                once CUDA is in use, the function must then stand at the top level of a module.
            progress: Whether to show a bar. The default is to show it on long work at a terminal.
            timeout: The seconds after which a run fails, and its process is ended with the programs that it started.
                Only the default executor can do that.
        """
        if not callable(simulate_one_row):
            raise TypeError(f"simulate_one_row must be a function, but got {type(simulate_one_row).__name__}.")
        workers: LocalWorkers | ExecutorWorkers
        if executor is None:
            workers = LocalWorkers(simulate_one_row, None if timeout is None else check_positive(timeout, "timeout"))
        elif not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, but got {type(executor).__name__}. For Dask, pass "
                "client.get_executor()."
            )
        elif timeout is not None:
            raise ValueError(
                f"timeout must end a run's process, and a {type(executor).__name__} cannot end a run that has started. "
                "Leave out `executor`, or set the limit inside simulate_one_row, as in subprocess.run(..., timeout=)."
            )
        else:
            workers = ExecutorWorkers(simulate_one_row, executor)
        if not self.done:
            run_all(self._table, self._planner, workers, progress)

    def ask(self, n: int | None = None) -> tuple[Tensor, Packed]:
        """The ids `(n,)` and the inputs of at most `n` runs to make; by default, of the rest of the round.

        The inputs are rows `(n, q)`, or a dict of `(n,)`. Both are empty while a round is out, and when the study is
        done. Runs that were out when the file was last open are handed out again, after all the others: see `pending`
        first, and let one process at a time ask.
        """
        most = -1 if n is None else check_count(n, "n", least=0)
        self._planner.advance()
        ids = self._table.hand_out(most)
        return self._as_ids(ids), self._table.inputs(ids)

    def tell(self, ids: Any, outputs: Any) -> None:
        """Store the `outputs` `(n, ...)` of the runs `ids`, in any order and in any parts; or one id's own output.

        Every run's output has the same shape. One that holds NaN, infinity or a masked value is stored as a failure.
        Telling the same output twice is harmless; another output for a stored run is refused.
        """
        runs, values = self._known(ids), as_array(outputs)
        values = values[None] if as_array(ids).ndim == 0 else values
        if values.shape[:1] != (len(runs),):
            raise ValueError(f"outputs must have a row for each of the {len(runs)} ids, but has shape {values.shape}.")
        with self._table.db.transaction():
            for run, value in zip(runs, values, strict=True):
                self._table.store(run, value)

    def add(self, inputs: Any, outputs: Any) -> Tensor:
        """Store finished runs that were made elsewhere. They count towards `runs`, which is raised if they pass it.

        The rows need not be drawn from the law. One that the study has already is passed over, so a script may add its
        table each time that it starts. If any row is at fault, the error names it, counting from 0, and nothing is
        stored.

        Args:
            inputs: Rows `(n, q)` in the law's order. For a dict of laws also a dict, a DataFrame or a structured
                array, whose columns are matched by name; a constant may be left out. The law must be of independent
                inputs, Gaussians or copulas.
            outputs: `(n, ...)`, or named columns, which keep the order in which they first came.

        Returns:
            Each row's id, `(n,)`.
        """
        return self._as_ids(add_runs(self._table, inputs, outputs))

    def fail(self, ids: Any, reason: object) -> None:
        """Record that the runs `ids` failed, with the text of `reason`."""
        runs = self._known(ids)
        with self._table.db.transaction():
            for run in runs:
                self._table.store(run, str(reason))

    def retry(self) -> Tensor:
        """Let `ask` and `run` hand out the failed runs again. Returns their ids."""
        with self._table.db.transaction():
            if ids := self._table.ids("failed"):
                self._table.update(ids, state="new")
                self._planner.forget()
        return self._as_ids(ids)

    def extend(self, runs: int) -> None:
        """Raise the most runs to `runs` in all, as opening the file with more does. The runs so far count."""
        if (runs := check_count(runs, "runs")) < self._runs:
            raise ValueError(f"runs is the new total, so it must be at least the present {self._runs}, but got {runs}.")
        self._table.raise_cap(runs)
        self._runs = runs

    def data(self) -> FinishedRuns:
        """The `ids`, `inputs` and `outputs` (float64) of the runs that have succeeded, as a named tuple."""
        ids = self._table.ids("done")
        return FinishedRuns(self._as_ids(ids), self._table.inputs(ids), self._table.tensor("output", ids))

    def result(self, output: Output = None, *, failed: Any = "raise") -> AnyMixture:
        """The law of the outputs: a `ScalarMixture` if each run gives a number, and otherwise a `GaussianMixture`.

        Before the study is done this warns, and uses the runs up to the first without an answer: the quick runs alone
        would be a biased sample.

        Args:
            output: What to report: a column, a list of columns, or a function from the outputs `(n, ...)` to `(n,)`
                or `(n, d)`; by default all of them. Any number of results can be had from the same runs.
            failed: The reported value that a failed run stands for, such as a drift that means collapse. By default a
                failed run raises a `ModelError` that says how much probability is at stake.
        """
        self._planner.advance()
        z, y, weight, scalar = reported(self._table, lambda outputs: select(outputs, output), "output", failed)
        budget = self._planner.budget if self._limit is None else dataclasses.replace(self._planner.budget, tol=None)
        outcome = estimate(self._law, z, y[:, None], budget, weight)
        warn_if_short(outcome.report, budget, self._law)
        return only_mixture(outcome, self._law, scalar)

    def sensitivity(self, output: Output = None, *, failed: Any = "raise") -> Sensitivity:
        """The Sobol indices, as from `tm.sensitivity`. `output` and `failed` are as for `result`."""
        require_independent(self._law)
        self._planner.advance()
        z, y, weight, scalar = reported(self._table, lambda outputs: select(outputs, output), "output", failed)
        return of_runs(self._law, z, y, weight, scalar, None)

    def failure_probability(self, limit: Limit | None = None, *, failed: Any = "raise") -> Estimate:
        """The probability that `limit(outputs)` is at or below zero, from an emulator of the runs so far.

        No run is made. The error counts how far the limit lies beyond the runs; over a tenth of the value, or over
        the `tol` of a study that seeks a failure, it gives an `AccuracyWarning`.

        Args:
            limit: Takes the outputs `(n, ...)` to margins `(n,)` or `(n, k)`; by default the study's own.
            failed: The margin that a failed run stands for: a negative one, for a collapse. By default a failed run
                raises a `ModelError`.
        """
        chosen = _checked(self._limit if limit is None else limit)
        self._planner.advance()
        z, y, _, _ = reported(self._table, lambda outputs: margins(outputs, chosen), "limit", failed)
        given.require_runs(self._law, len(z))
        rtol = RTOL if self._limit is None else self._planner.budget.tol or RTOL
        finding = given.Given(self._law, z, y).finding()
        result = reliability.timeless(reliability.as_estimate(self._law, [finding], [len(z)], rtol))
        reliability.warn_if_short(result, rtol, "`runs`", ", best in a study with this `limit`, whose runs seek it")
        return result

    def _known(self, ids: Any) -> list[int]:
        runs, count = as_array(list(ids) if isinstance(ids, set | range) else ids), len(self._table)
        strange = (runs < 0) | (runs >= count) | (runs != runs.round())
        if runs.ndim > 1 or strange.any():
            got = f"the shape {runs.shape}" if runs.ndim > 1 else f"{runs[strange][0]:g}"
            raise ValueError(f"ids must be a row of the ids that ask gave, which are below {count}, but has {got}.")
        return runs.astype(int).ravel().tolist()

    def _as_ids(self, ids: Sequence[int]) -> Tensor:
        return torch.tensor(ids, dtype=torch.long, device=self._law.home)


def _checked(limit: Limit | None) -> Limit:
    if not callable(limit):
        raise TypeError(
            f"limit must be a function of the outputs, such as lambda u: 0.14 - u, but got {type(limit).__name__}. "
            "Pass it to the study, or to its failure_probability."
        )
    return limit
