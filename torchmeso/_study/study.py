"""`Study`: `pushforward` for a model that runs elsewhere."""

import dataclasses
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import check_count, check_positive
from torchmeso._emulate import estimate
from torchmeso._emulate.design import least_runs
from torchmeso._emulate.sequence import sequence, tilted_weights, weights
from torchmeso._limits import MAX_DIMENSION, MAX_ELEMENTS, MAX_FILE_BYTES, require_within
from torchmeso._methods.base import Budget, Simulator, percent
from torchmeso._progress import progress_bar
from torchmeso._propagation.common import Responses, describer, require_dimension, warn_if_short
from torchmeso._propagation.evolution import AnyMixture
from torchmeso._propagation.sensitivity import Sensitivity, column_names, of_runs, require_independent
from torchmeso._propagation.static import only_mixture, result_dtype
from torchmeso._reliability import Estimate, given
from torchmeso._reliability import verbs as reliability
from torchmeso._study import identity, salvage, tables
from torchmeso._study.crews import Answer, ExecutorCrew, LocalCrew, Row, as_array
from torchmeso._study.layout import NUMBER
from torchmeso._study.ledger import Ledger
from torchmeso._study.outputs import Limit, Output, margins, select, substitute
from torchmeso._study.rounds import Past, Rounds, seek
from torchmeso.errors import AccuracyWarning, LimitError, ModelError
from torchmeso.laws._base import Packed
from torchmeso.laws._convert import as_law

MAX_OUTPUT = 2**26  # numbers from one run: SQLite holds a gigabyte in a row
ROW_BYTES = 120  # of the file for each run, beside its numbers
RTOL = 0.1  # of a probability, without a `tol`: as for `failure_probability`
PAUSE = 0.1  # seconds between looks at the runs that other processes are making


class Data(NamedTuple):
    """The runs that succeeded, in the order of their ids."""

    ids: Tensor
    inputs: Packed
    outputs: Tensor


class _Reported(NamedTuple):
    """What is reported of every run with an answer."""

    z: Tensor  # (n, dim)
    y: Tensor  # (n, d)
    weight: Tensor | None  # None for points of the sequence
    scalar: bool


class Study:
    """The runs of an outside simulator, and the law of its outputs: the same as `pushforward` gives for these runs.

    Call `run`, or hand the runs out yourself with `ask` and `tell`. Each finished run is stored at once.

    Args:
        law: The law of the inputs, as for `pushforward`, without a batch.
        runs: The most runs to make. A file that was opened or extended with more keeps that number.
        path: The study's SQLite file. If it exists, the study goes on from it. Without one, nothing is kept.
        kernels: The most kernels in the result.
        tol: The L1 error to aim for. With it, runs come in growing rounds until it is met; without, in one round.
        limit: Takes the outputs `(n, ...)` to margins `(n,)` or `(n, k)`, at or below zero on failure. With it the
            rounds seek the failure, and `tol` is the relative error of its probability. No function is stored, so
            pass it whenever the file is opened.

    Example:
        >>> study = Study([torch.distributions.Normal(0.0, 1.0)] * 2, runs=16)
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
        self._runs = check_count(runs, "runs")
        self._asked_for = Budget(kernels, runs, tol)
        self._law = as_law(law, "law")
        require_dimension(self._law, "law")
        if self._law.batch_shape:
            raise ValueError(
                f"law has the batch shape {tuple(self._law.batch_shape)}, but a study takes one law. Use .to_event(1) "
                "to make its elements the inputs of one run, or make a study for each."
            )
        self._limit = limit
        self._found: list[Any] | None = None  # a finish under a limit, which the file cannot know to be the same again
        if limit is not None:
            self._require_limit(limit)
            given.require_runs(self._law, runs)
        self._require_room(runs, 1)
        self._rounds = Rounds(self._law, self._asked_for)
        self._ledger = Ledger(path, {"law": identity.describe(self._law), "runs": self._runs}, self._require_same_law)
        self.extend(runs)

    def _require_same_law(self, ledger: Ledger) -> None:
        if difference := identity.difference(self._law, ledger["law"]):
            raise ValueError(
                f"path {ledger.path} was made for another law: {difference}. Pass the law that it was made for, "
                "or name a new file."
            )

    @staticmethod
    def _require_limit(limit: Any) -> None:
        if not callable(limit):
            raise TypeError(
                f"limit must be a function of the outputs, such as lambda u: 0.14 - u, but got {type(limit).__name__}. "
                "Pass it to the study, or to its failure_probability."
            )

    @classmethod
    def recover(
        cls, law: Any, damaged: str | os.PathLike[str], *, runs: int, path: str | os.PathLike[str], **options: Any
    ) -> "Study":
        """A new study at `path`, with the intact finished runs of the file `damaged`. The others are made again.

        The arguments are otherwise those of `Study`. The damaged file is only read.
        """
        if Path(path).expanduser().exists():
            raise ValueError(f"path {path} exists, and a recovered study needs a new file.")
        found, settings = salvage.intact(Path(damaged).expanduser())
        if not found:
            raise ValueError(f"damaged {damaged} holds no finished run that can be read.")
        inputs = as_law(law, "law")
        z, rows = np.stack([run.z for run in found]), np.stack([run.input for run in found])
        if not identity.gives(inputs, z, rows):
            raise ValueError(f"damaged {damaged} was made for another law: its runs' inputs are not those of `law`.")
        study = cls(inputs, runs=runs, path=path, **options)
        with study._ledger.transaction():
            study._restore(found, settings)
        return study

    def _restore(self, found: list[salvage.Run], settings: dict[str, Any]) -> None:
        """The sequence keeps its order, with new runs in its gaps. The runs of other origins follow."""
        places = {run.place: run for run in found if run.origin == "sequence"}
        z = sequence(max(places, default=-1) + 1, self._law.dim, self._law.home)
        table = z.cpu().numpy(), self._as_given(self._law.transform(z))
        for place, run in places.items():
            table[0][place], table[1][place] = run.z, run.input
        self._ledger.append("sequence", *table)
        others = [run for run in found if run.origin != "sequence"]
        ids = [self._ledger.append(run.origin, run.z[None], run.input[None])[0] for run in others]
        for at, run in [*places.items(), *zip(ids, others, strict=True)]:
            self._store(at, run.output.reshape(settings.get("shape", -1 if run.output.size > 1 else ())))
        self._ledger["columns"] = settings.get("columns")
        self.extend(max(self._runs, len(self._ledger)))

    def __repr__(self) -> str:
        counts = ", ".join(f"{self._ledger.count(state=state)} {state}" for state in ("done", "failed", "out"))
        return f"<Study of at most {self._ledger['runs']} runs: {counts}>"

    @property
    def pending(self) -> Tensor:
        """The ids of the runs that were handed out, and have no answer yet."""
        return self._as_ids(self._ledger.ids("out"))

    @property
    def done(self) -> bool:
        """Whether every run that is wanted has succeeded or failed."""
        self._plan()
        return self._ledger.answered() == len(self._ledger)

    @property
    def failures(self) -> dict[int, str]:
        """Each failed run's id, with its error."""
        return self._ledger.errors()

    def ask(self, n: int | None = None) -> tuple[Tensor, Packed]:
        """The ids `(n,)` and the inputs of at most `n` runs to make; by default, of the rest of the round.

        The inputs are rows `(n, q)`, or a dict of `(n,)`. Both are empty while a round is out, and when the study is
        done. Runs that were out when the file was last open are handed out again, after all the others.
        """
        most = -1 if n is None else check_count(n, "n", least=0)
        self._plan()
        ids = self._ledger.hand_out(most)
        return self._as_ids(ids), self._inputs(ids)

    def tell(self, ids: Any, outputs: Any) -> None:
        """Store the outputs `(n, ...)` of the runs `ids`, in any order and in any parts; or one id's own output.

        Every run's output has the same shape. One that holds NaN or infinity is stored as a failure.
        """
        runs, values = self._known(ids), as_array(outputs)
        values = values[None] if as_array(ids).ndim == 0 else values
        if values.shape[:1] != (len(runs),):
            raise ValueError(f"outputs must have a row for each of the {len(runs)} ids, but has shape {values.shape}.")
        with self._ledger.transaction():
            for run, value in zip(runs, values, strict=True):
                self._store(run, np.asarray(value))

    def add(self, inputs: Any, outputs: Any) -> Tensor:
        """Store finished runs that were made elsewhere. They count towards `runs`, which is raised if they pass it.

        A row that the study has already is passed over, so a script may add its table each time that it starts. If
        any row is at fault, the error names it, counting from 0, and nothing is stored.

        Args:
            inputs: Rows `(n, q)` in the law's order. For a dict of laws also a dict, a DataFrame or a structured
                array, whose columns are matched by name. The law must be of independent inputs, Gaussians or copulas.
            outputs: `(n, ...)`, or named columns, which keep the order in which they first came.

        Returns:
            Each row's id, `(n,)`.
        """
        rows = tables.read_inputs(self._law, inputs)
        tables.require_finite(rows, "inputs", column_names(self._law))
        z = tables.normals(self._law, rows).cpu().numpy()
        with self._ledger.transaction():
            values, columns = tables.read_outputs(outputs, self._ledger["columns"])
            if len(values) != len(rows):
                raise ValueError(f"outputs must have a row for each of the {len(rows)} inputs, but has {len(values)}.")
            tables.require_finite(values, "outputs")
            # A single column is the same whether or not it has an axis of its own.
            if values[0].size == 1 == math.prod(self._ledger["shape"] or ()):
                values = values.reshape(len(values), *(self._ledger["shape"] or ()))
            self._require_shape(values.shape[1:])
            if self._places(rows, values)[1]:  # new runs take the room of those that were only planned
                self._ledger.drop_unused()
            ids, fresh = self._places(rows, values)
            if len(self._ledger) + len(fresh) > self._ledger["runs"]:
                self._require_room(len(self._ledger) + len(fresh), values[0].size)
                self._ledger["runs"] = len(self._ledger) + len(fresh)
            self._ledger.append("added", z[fresh], rows[fresh])
            for run, value in zip(ids, values, strict=True):
                self._store(run, np.asarray(value))
            self._ledger["columns"] = columns
        return self._as_ids(ids)

    def _places(self, rows: np.ndarray, values: np.ndarray) -> tuple[list[int], list[int]]:
        """Each row's id, and the rows that are new to the study. The same inputs must give the same output."""
        count = len(self._ledger)
        known = {tuple(row): run for run, row in enumerate(self._ledger.table("input", range(count), self._law.size))}
        ids, fresh, first = [], list[int](), dict[int, int]()
        for i, (row, value) in enumerate(zip(rows, values, strict=True)):
            ids.append(run := known.setdefault(tuple(row), count + len(fresh)))
            if run == count + len(fresh):
                fresh.append(i)
            stored = self._ledger.output(run)
            before = values[first.setdefault(run, i)] if stored is None else stored
            if not np.array_equal(np.ravel(before), np.ravel(value)):
                raise ValueError(
                    f"Row {i} has the inputs of {f'row {first[run]}' if stored is None else f'the stored run {run}'}, "
                    "but another output. A study takes a simulator without noise: keep one of them, or their mean."
                )
        return ids, fresh

    def fail(self, ids: Any, reason: object) -> None:
        """Record that the runs `ids` failed, and why."""
        runs = self._known(ids)
        with self._ledger.transaction():
            for run in runs:
                self._store(run, str(reason))

    def retry(self) -> Tensor:
        """Let `ask` and `run` hand out the failed runs again. Returns their ids."""
        with self._ledger.transaction():
            ids = self._ledger.reopen_failed()
            if ids:
                self._ledger["finished"] = self._found = None
                self._rounds = Rounds(self._law, self._budget)
        return self._as_ids(ids)

    def extend(self, runs: int) -> None:
        """Raise the most runs to `runs` in all. The runs so far are kept, and count towards it."""
        if check_count(runs, "runs") < self._runs:
            raise ValueError(f"runs is the new total, so it must be at least the present {self._runs}, but got {runs}.")
        Rounds(self._law, dataclasses.replace(self._asked_for, runs=runs))  # refuses what is past a limit
        self._require_room(runs, math.prod(self._ledger["shape"] or ()))
        self._runs = int(runs)
        if runs > self._ledger["runs"]:
            with self._ledger.transaction():
                self._ledger["runs"] = max(self._runs, self._ledger["runs"])

    def data(self) -> Data:
        """The `ids`, `inputs` and `outputs` (float64) of the runs that have succeeded."""
        ids = self._ledger.ids("done")
        return Data(self._as_ids(ids), self._inputs(ids), self._outputs(ids))

    def run(
        self,
        simulate_one_row: Callable[[Any], Any],
        executor: Executor | None = None,
        *,
        progress: bool | None = None,
        timeout: float | None = None,
    ) -> None:
        """Make every run that has no answer, until the study is done. One that raises or crashes is stored as failed.

        Several processes may call this on one file, and share the runs.

        Args:
            simulate_one_row: Takes one run's inputs, a CPU tensor `(q,)` or a dict of single numbers as tensors, and
                returns a number, a list, an array or a tensor.
            executor: Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. The default is a
                local process for each core.
            progress: Whether to show a bar. The default is to show it on long work at a terminal.
            timeout: The seconds after which a run fails, and its process is ended with the programs that it started.
                Only the default executor can do that.
        """
        if not callable(simulate_one_row):
            raise TypeError(f"simulate_one_row must be a function, but got {type(simulate_one_row).__name__}.")
        if not isinstance(executor, Executor | None):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, but got {type(executor).__name__}. For Dask, pass "
                "client.get_executor()."
            )
        if timeout is not None and executor is not None:
            raise ValueError(
                f"timeout must end a run's process, and a {type(executor).__name__} cannot end a run that has started. "
                "Leave out `executor`, or set the limit inside simulate_one_row, as in subprocess.run(..., timeout=)."
            )
        timeout = None if timeout is None else check_positive(timeout, "timeout")
        if self.done:
            return
        crew = LocalCrew(simulate_one_row, timeout) if executor is None else ExecutorCrew(simulate_one_row, executor)
        answers: dict[int, Answer] = {}
        with self._ledger.working():
            try:
                self._drive(crew, answers, progress)
            except BaseException:
                self._keep(answers | crew.collect(block=False))
                raise
            finally:
                crew.stop()

    def _drive(self, crew: LocalCrew | ExecutorCrew, answers: dict[int, Answer], progress: bool | None) -> None:
        """`answers` holds those that are in, and not yet on the disk. No run starts while there are any."""
        ledger, failures = self._ledger, self._ledger.count(state="failed")
        with progress_bar(ledger["runs"], "runs", progress, unit="run") as bar:
            bar.n = bar.last_print_n = bar.initial = ledger.count(state="done") + failures
            while True:
                with ledger.transaction():
                    failed, ids = self._keep(answers), ledger.hand_out(max(0, crew.capacity - crew.busy))
                    ledger.sign()
                if failed:
                    failures += failed
                    bar.set_postfix(failed=failures, refresh=False)
                bar.update(len(answers))
                answers.clear()
                for run, row in self._rows(ids).items():
                    crew.start(run, row)
                if crew.busy:
                    answers.update(crew.collect(block=True))
                elif self.done:
                    return
                elif not ledger.ids("new", 1):
                    time.sleep(PAUSE)

    def _keep(self, answers: Mapping[int, Answer]) -> int:
        """Store a crew's answers, and count the failures. One unusable output must not cost the others."""
        if not answers:
            return 0
        failures = 0
        with self._ledger.transaction():
            for run, answer in answers.items():
                if self._ledger.output(run) is not None:  # another process was quicker
                    continue
                try:
                    failures += not self._store(run, answer)
                except LimitError:
                    raise
                except ValueError as error:
                    failures += not self._store(run, str(error))
        return failures

    def result(self, output: Output = None, *, failed: Any = "raise") -> AnyMixture:
        """The law of the outputs: a `ScalarMixture` if each run gives a number, and otherwise a `GaussianMixture`.

        Before the study is done this warns, and uses the runs up to the first without an answer: the quick runs alone
        would be a biased sample.

        Args:
            output: What to report: a column, a list of columns, or a function from the outputs `(n, ...)` to `(n,)`
                or `(n, d)`. Any number of results can be had from the same runs.
            failed: The reported value that a failed run stands for, such as a drift that means collapse. By default a
                failed run raises a `ModelError` that says how much probability is at stake.
        """
        z, y, weight, scalar = self._reported(lambda outputs: select(outputs, output), "output", failed)
        outcome = estimate(self._law, z, y[:, None], self._density_budget, weight)
        warn_if_short(outcome.report, self._density_budget, self._law)
        return only_mixture(outcome, self._law, scalar)

    def sensitivity(self, output: Output = None, *, failed: Any = "raise") -> Sensitivity:
        """The Sobol indices, as from `tm.sensitivity`. The arguments are those of `result`."""
        require_independent(self._law)
        z, y, weight, scalar = self._reported(lambda outputs: select(outputs, output), "output", failed)
        return of_runs(self._law, z, y, weight, scalar, None)

    def failure_probability(self, limit: Limit | None = None, *, failed: Any = "raise") -> Estimate:
        """The probability that `limit(outputs)` is at or below zero, from an emulator of the runs so far.

        No run is made. The error counts how far the limit lies beyond the runs; over a tenth of the value, or over
        the `tol` of a study that seeks a failure, it gives an `AccuracyWarning`.

        Args:
            limit: Takes the outputs `(n, ...)` to margins `(n,)` or `(n, k)`. Default: the study's own.
            failed: The margin that a failed run stands for: a negative one, for a collapse. By default a failed run
                raises a `ModelError`.
        """
        chosen = self._limit if limit is None else limit
        self._require_limit(chosen)
        assert chosen is not None
        z, y, _, _ = self._reported(lambda outputs: margins(outputs, chosen), "limit", failed)
        given.require_runs(self._law, len(z))
        rtol = RTOL if self._limit is None else self._asked_for.tol or RTOL
        finding = given.Given(self._law, z, y).finding()
        result = reliability.timeless(reliability.as_estimate(self._law, [finding], [len(z)], rtol))
        reliability.warn_if_short(result, rtol, "`runs`, in a study with this `limit`")
        return result

    def _reported(self, report: Callable[[Tensor], Tensor], name: str, failed: Any) -> _Reported:
        if isinstance(failed, str) and failed != "raise":
            raise ValueError(f'failed must be "raise" or the value that a failed run stands for, but got {failed!r}.')
        ids = self._usable()
        z, outputs = self._table("z", ids, self._law.dim), self._outputs(ids)
        plain = self._ledger.count(origin="sequence") == len(self._ledger)
        weight = weights(z) if plain else tilted_weights(z)
        succeeded = ~outputs.reshape(len(ids), -1).isnan().any(-1)
        if not succeeded.all() and (isinstance(failed, str) or not succeeded.any()):
            raise self._failure(ids, weight, succeeded)
        values, responses = report(outputs[succeeded]).to(z.dtype), Responses(name)
        y = responses(values if succeeded.all() else substitute(values, succeeded, failed))
        stored = Simulator(lambda theta: y[:, None], None, describer(self._law))
        stored.require_finite(self._table("input", ids, self._law.size), y[:, None], weight)
        return _Reported(z, y, None if plain else weight, responses.scalar)

    def _usable(self) -> list[int]:
        done, count = self.done, self._ledger.answered()
        ids = [*range(count), *self._ledger.added_from(count)]
        if not done:
            news = f"The study is not done: run {count} is the first of {len(self._ledger)} without an answer"
            if len(ids) < least_runs(self._law):
                raise ValueError(
                    f"{news}, and a result needs the first {least_runs(self._law)}. Call run, or ask and tell."
                )
            warnings.warn(f"{news}, so this result uses only those before it.", AccuracyWarning, stacklevel=4)
        return ids

    def _failure(self, ids: list[int], weight: Tensor, succeeded: Tensor) -> ModelError:
        first = ids[int((~succeeded).nonzero()[0])]
        inputs = describer(self._law)(self._table("input", [first], self._law.size)[0])
        return ModelError(
            f"{int((~succeeded).sum())} of {len(ids)} runs failed, and stand for about "
            f"{percent(float(weight[~succeeded].sum() / weight.sum()))} of the probability. Mend the cause and call "
            "retry() and run(), or pass failed=, the value that they stand for; at least one run must succeed. "
            f"Run {first}, at the input {inputs}, gave: {self.failures[first]}"
        )

    @property
    def _budget(self) -> Budget:
        return dataclasses.replace(self._asked_for, runs=self._ledger["runs"])

    @property
    def _density_budget(self) -> Budget:
        return self._budget if self._limit is None else dataclasses.replace(self._budget, tol=None)

    def _plan(self) -> None:
        """Add the next round, once every run has an answer. The file remembers a finish, which is dear to find."""
        ledger, count, budget = self._ledger, len(self._ledger), self._budget
        finish = [count, *dataclasses.astuple(budget)]
        if (
            ledger.answered() < count
            or count >= ledger["runs"]
            or (self._limit is None and ledger["finished"] == finish)
        ):
            return
        if self._limit is not None and self._found == finish:
            return
        with torch.no_grad():
            z = self._next_round(count, budget)
            with ledger.transaction():
                if len(ledger) != count:  # another process has planned meanwhile
                    return
                if len(z):
                    origin = "sequence" if self._limit is None else "sought"
                    ledger.append(origin, z.cpu().numpy(), self._as_given(self._law.transform(z)))
                elif self._limit is None:
                    ledger["finished"] = finish
                else:
                    self._found = finish

    def _next_round(self, count: int, budget: Budget) -> Tensor:
        counts = (self._ledger.count(origin=origin) for origin in ("sequence", "sought"))
        past = Past(self._table("z", range(count), self._law.dim), self._outputs(range(count)), *counts)
        if count and not self._ledger.ids("done", 1):  # nothing but failures
            return past.z[:0]
        if (limit := self._limit) is not None:
            return seek(self._law, budget, past, lambda outputs: margins(outputs, limit))
        if self._rounds.budget != budget:
            self._rounds = Rounds(self._law, budget)
        return self._rounds.after(past)

    def _as_given(self, theta: Tensor) -> np.ndarray:
        """The columns with the rounding of the law's dtype, as the simulator will get them."""
        return as_array(self._law.replaced(layout=None).pack(theta, result_dtype(self._law)))

    def _store(self, run: int, answer: Answer) -> bool:
        """Write one answer, inside a transaction. Returns whether the run succeeded."""
        if (stored := self._ledger.output(run)) is not None:
            if isinstance(answer, str) or not np.array_equal(stored, answer.ravel()):
                raise ValueError(f"ids holds {run}, which has another output already. A stored run is never replaced.")
            return True
        if isinstance(answer, str) or not np.isfinite(answer).all():
            self._ledger.fail(run, answer if isinstance(answer, str) else "The output holds NaN or infinite values.")
            return False
        self._require_shape(answer.shape)
        self._ledger.finish(run, answer)
        return True

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        known = self._ledger["shape"]
        if known is None and 0 not in shape:
            self._require_room(self._ledger["runs"], math.prod(shape))
            self._ledger["shape"] = shape
        elif list(shape) != known:
            wanted = "at least one number" if known is None else f"the shape {tuple(known)}, as before"
            raise ValueError(f"outputs must have {wanted} for each run, but a run has the shape {shape}.")

    def _require_room(self, runs: int, width: int) -> None:
        remedy = "pass a smaller `runs`, or return fewer numbers from each"
        require_within(width, MAX_OUTPUT, "numbers from one run", "return fewer")
        if self._asked_for.tol is not None and self._limit is None:
            require_within(
                width, MAX_DIMENSION, "numbers from one run, all held to `tol`,", "return fewer, or drop `tol`"
            )
        size = runs * (ROW_BYTES + NUMBER.itemsize * (self._law.dim + self._law.size + width))
        require_within(size, MAX_FILE_BYTES, "bytes in the study's file", remedy)
        require_within(runs * width, MAX_ELEMENTS, "numbers in the study's outputs", remedy)

    def _known(self, ids: Any) -> list[int]:
        runs, count = as_array(list(ids) if isinstance(ids, set | range) else ids), len(self._ledger)
        strange = (runs < 0) | (runs >= count) | (runs != runs.round())
        if runs.ndim > 1 or strange.any():
            got = f"the shape {runs.shape}" if runs.ndim > 1 else f"{runs[strange][0]:g}"
            raise ValueError(f"ids must be a row of the ids that ask gave, which are below {count}, but has {got}.")
        return runs.astype(int).ravel().tolist()

    def _as_ids(self, ids: Sequence[int]) -> Tensor:
        return torch.tensor(ids, dtype=torch.long, device=self._law.home)

    def _table(self, column: str, ids: Sequence[int], width: int) -> Tensor:
        return torch.from_numpy(self._ledger.table(column, ids, width)).to(self._law.zeros())

    def _inputs(self, ids: Sequence[int]) -> Packed:
        rows = self._table("input", ids, self._law.size).to(result_dtype(self._law))
        return self._law.pack(rows, rows.dtype)

    def _outputs(self, ids: Sequence[int]) -> Tensor:
        shape = self._ledger["shape"] or ()
        return self._table("output", ids, math.prod(shape)).reshape(len(ids), *shape)

    def _rows(self, ids: list[int]) -> dict[int, Row]:
        inputs = self._inputs(ids)
        if isinstance(inputs, Tensor):
            return dict(zip(ids, inputs.cpu().numpy(), strict=True))
        columns = {name: column.cpu().numpy() for name, column in inputs.items()}
        return {run: {name: column[i, ...] for name, column in columns.items()} for i, run in enumerate(ids)}
