"""`Study`: `pushforward` for a model that runs elsewhere."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import check_count
from torchmeso._limits import MAX_DIMENSION, MAX_ELEMENTS, MAX_FILE_BYTES, require_within
from torchmeso._methods.base import Budget, Simulator, percent
from torchmeso._methods.emulate import estimate
from torchmeso._methods.emulate.design import least_runs
from torchmeso._methods.emulate.sequence import weights
from torchmeso._progress import progress_bar
from torchmeso._propagation.common import Responses, describer, require_dimension, warn_if_short
from torchmeso._propagation.evolution import AnyMixture
from torchmeso._propagation.static import only_mixture, result_dtype
from torchmeso._study import identity
from torchmeso._study.crews import Answer, ExecutorCrew, LocalCrew, Row, as_array
from torchmeso._study.ledger import NUMBER, Ledger
from torchmeso._study.outputs import Output, select, substitute
from torchmeso._study.rounds import Rounds
from torchmeso.errors import AccuracyWarning, LimitError, ModelError
from torchmeso.laws._base import Packed
from torchmeso.laws._convert import as_law

MAX_OUTPUT = 2**26  # numbers from one run: SQLite holds a gigabyte in a row
ROW_BYTES = 100  # of the file for each run, beside its numbers


class Data(NamedTuple):
    """The runs that succeeded, in the order of their ids."""

    ids: Tensor
    inputs: Packed
    outputs: Tensor


class Study:
    """The runs of an outside simulator, and the law of its outputs: the same as `pushforward` gives for these runs.

    Call `run`, or hand the runs out yourself with `ask` and `tell`. Each finished run is stored at once.

    Args:
        law: The law of the inputs, as for `pushforward`, without a batch.
        runs: The most runs to make. A file that was opened or extended with more keeps that number.
        path: The study's SQLite file. If it exists, the study goes on from it. Without one, nothing is kept.
        kernels: The most kernels in the result.
        tol: The L1 error to aim for. With it, runs come in growing rounds until it is met; without, in one round.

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
        self._require_room(runs, 1)
        self._rounds = Rounds(self._law, self._asked_for), self._asked_for
        self._ledger = Ledger(path, {"law": identity.describe(self._law), "runs": self._runs})
        if difference := identity.difference(self._law, self._ledger["law"]):
            raise ValueError(
                f"path {self._ledger.path} was made for another law: {difference}. Pass the law that it was made for, "
                "or name a new file."
            )
        self.extend(runs)

    def __repr__(self) -> str:
        counts = ", ".join(f"{self._ledger.count(state)} {state}" for state in ("done", "failed", "out"))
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
                self._ledger["finished"] = None
                self._rounds = Rounds(self._law, self._budget), self._budget
        return self._as_ids(ids)

    def extend(self, runs: int) -> None:
        """Raise the most runs to `runs` in all. The runs so far are kept, and count towards it."""
        if check_count(runs, "runs") < self._runs:
            raise ValueError(f"runs is the new total, so it must be at least the present {self._runs}, but got {runs}.")
        Rounds(self._law, dataclasses.replace(self._asked_for, runs=runs))  # refuses what is past a limit
        self._require_room(runs, math.prod(self._ledger["shape"] or ()))
        self._runs = int(runs)
        if runs > self._ledger["runs"]:
            self._ledger["runs"] = self._runs

    def data(self) -> Data:
        """The `ids`, `inputs` and `outputs` (float64) of the runs that have succeeded."""
        ids = self._ledger.ids("done")
        return Data(self._as_ids(ids), self._inputs(ids), self._outputs(ids))

    def run(
        self, simulate_one_row: Callable[[Any], Any], executor: Executor | None = None, *, progress: bool | None = None
    ) -> None:
        """Make every run that has no answer, until the study is done. One that raises or crashes is stored as failed.

        Args:
            simulate_one_row: Takes one run's inputs, a CPU tensor `(q,)` or a dict of single numbers as tensors, and
                returns a number, a list, an array or a tensor.
            executor: Any `concurrent.futures.Executor`, such as Dask's `client.get_executor()`. The default is a
                local process for each core.
            progress: Whether to show a bar. The default is to show it on long work at a terminal.
        """
        if not callable(simulate_one_row):
            raise TypeError(f"simulate_one_row must be a function, but got {type(simulate_one_row).__name__}.")
        if not isinstance(executor, Executor | None):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, but got {type(executor).__name__}. For Dask, pass "
                "client.get_executor()."
            )
        crew = LocalCrew(simulate_one_row) if executor is None else ExecutorCrew(simulate_one_row, executor)
        self._ledger.take_back()
        try:
            self._drive(crew, progress)
        except BaseException:
            self._keep(crew.collect(block=False))
            raise
        finally:
            crew.stop()
            self._ledger.take_back()

    def _drive(self, crew: LocalCrew | ExecutorCrew, progress: bool | None) -> None:
        failures, waiting = self._ledger.count("failed"), dict[int, Row]()
        with progress_bar(self._ledger["runs"], "runs", progress, unit="run") as bar:
            bar.n = bar.last_print_n = bar.initial = self._ledger.count("done") + failures
            while True:
                if not waiting:
                    waiting = self._rows(*self.ask(crew.capacity))
                if not waiting and not crew.busy:
                    return
                if started := bool(waiting) and crew.busy < crew.capacity:
                    run = next(iter(waiting))
                    crew.start(run, waiting.pop(run))
                answers = crew.collect(block=not started)
                if failed := self._keep(answers):
                    failures += failed
                    bar.set_postfix(failed=failures, refresh=False)
                bar.update(len(answers))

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
        if isinstance(failed, str) and failed != "raise":
            raise ValueError(f'failed must be "raise" or the value that a failed run stands for, but got {failed!r}.')
        ids = self._usable()
        z, outputs = self._table("z", ids, self._law.dim), self._outputs(ids)
        succeeded = ~outputs.reshape(len(ids), -1).isnan().any(-1)
        if not succeeded.all() and (isinstance(failed, str) or not succeeded.any()):
            raise self._failure(z, succeeded)
        values, responses = select(outputs[succeeded], output).to(z.dtype), Responses("output")
        y = responses(values if succeeded.all() else substitute(values, succeeded, failed)).unsqueeze(1)
        stored = Simulator(lambda theta: y, None, describer(self._law))
        stored.require_finite(self._table("input", ids, self._law.size), y, weights(z))
        outcome = estimate(self._law, z, y, self._budget)
        warn_if_short(outcome.report, self._budget)
        return only_mixture(outcome, self._law, responses.scalar)

    def _usable(self) -> range:
        done, count = self.done, self._ledger.answered()
        if not done:
            news = f"The study is not done: run {count} is the first of {len(self._ledger)} without an answer"
            if count < least_runs(self._law):
                raise ValueError(
                    f"{news}, and a result needs the first {least_runs(self._law)}. Call run, or ask and tell."
                )
            warnings.warn(f"{news}, so this result uses only those before it.", AccuracyWarning, stacklevel=3)
        return range(count)

    def _failure(self, z: Tensor, succeeded: Tensor) -> ModelError:
        weight, first = weights(z), int((~succeeded).nonzero()[0])
        inputs = describer(self._law)(self._table("input", [first], self._law.size)[0])
        return ModelError(
            f"{int((~succeeded).sum())} of {len(z)} runs failed, and stand for about "
            f"{percent(float(weight[~succeeded].sum() / weight.sum()))} of the probability. Mend the cause and call "
            "retry() and run(), or pass failed=, the value that they stand for; at least one run must succeed. "
            f"Run {first}, at the input {inputs}, gave: {self.failures[first]}"
        )

    @property
    def _budget(self) -> Budget:
        return dataclasses.replace(self._asked_for, runs=self._ledger["runs"])

    def _plan(self) -> None:
        """Add the next round, once every run has an answer. The file remembers a finish, which is dear to find."""
        count, budget = len(self._ledger), self._budget
        finish = [count, *dataclasses.astuple(budget)]
        if self._ledger.answered() < count or count >= self._ledger["runs"] or self._ledger["finished"] == finish:
            return
        if self._rounds[1] != budget:
            self._rounds = Rounds(self._law, budget), budget
        with torch.no_grad():
            width = math.prod(self._ledger["shape"] or ())
            z, y = self._table("z", range(count), self._law.dim), self._table("output", range(count), width)
            z = self._rounds[0].after(z, y)
            if len(z):
                self._ledger.append(count, z.cpu().numpy(), as_array(self._as_given(self._law.transform(z))))
            else:
                self._ledger["finished"] = finish

    def _as_given(self, theta: Tensor) -> Tensor:
        """The columns with the rounding of the law's dtype, as the simulator will get them."""
        packed = self._law.pack(theta, result_dtype(self._law))
        return packed if isinstance(packed, Tensor) else torch.cat([v.reshape(len(v), -1) for v in packed.values()], 1)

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
        if self._asked_for.tol is not None:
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

    @staticmethod
    def _rows(ids: Tensor, inputs: Packed) -> dict[int, Row]:
        if isinstance(inputs, Tensor):
            return dict(zip(ids.tolist(), inputs.cpu().numpy(), strict=True))
        columns = {name: column.cpu().numpy() for name, column in inputs.items()}
        return {run: {name: column[i, ...] for name, column in columns.items()} for i, run in enumerate(ids.tolist())}
