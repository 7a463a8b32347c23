"""A study's runs in its file, numbered from zero. Each is `new`, `out`, `done` or `failed`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._emulate import Design
from torchmeso._limits import MAX_DIMENSION, MAX_ELEMENTS, MAX_FILE_BYTES, require_within
from torchmeso._methods.base import Budget
from torchmeso._propagation.static import result_dtype
from torchmeso._study.heartbeat import Heartbeat
from torchmeso._study.schema import NUMBER, RUN_DIGEST, open_study
from torchmeso.laws._base import Law, Packed

MAX_OUTPUT = 2**26  # numbers from one run: SQLite holds a gigabyte in a row
ROW_BYTES = 120  # of the file for each run, beside its numbers

Answer = np.ndarray | str  # a run's output, or why it has none


def as_array(values: Any) -> np.ndarray:
    """Numbers, arrays, tensors and lists of them, as float64. What is masked is NaN."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.numpy() if values.is_complex() else values.double().numpy()
    elif isinstance(values, list | tuple):
        values = [item if isinstance(item, float) else as_array(item) for item in values]
    array = np.asanyarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"outputs must be real numbers, an array or a tensor, but got {values!r:.80}.")
    return np.asarray(np.ma.filled(array.astype(np.float64), math.nan))


class RunTable:
    """At most `runs` runs of `law`, or more if the file allows more. With `joint`, one `tol` holds all outputs."""

    def __init__(self, path: Path | None, law: Law, runs: int, joint: bool) -> None:
        self.law, self._joint = law, joint
        self._require_room(runs, 1)  # before a file is made
        self.db = open_study(path, law, runs)
        self.heartbeat = Heartbeat(self.db)
        self.raise_cap(runs)

    def __len__(self) -> int:
        return self.db.one("SELECT coalesce(max(id) + 1, 0) FROM runs")

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one run's output."""
        return tuple(self.db["shape"] or ())

    def ids(self, state: str, most: int = -1) -> list[int]:
        return self.db.column("SELECT id FROM runs WHERE state = ? ORDER BY id LIMIT ?", state, most)

    def count(self, column: str, value: str) -> int:
        return self.db.one(f"SELECT count(*) FROM runs WHERE {column} = ?", value)

    def answered(self) -> int:
        """How many runs there are before the first that is neither done nor failed."""
        return min([len(self), *self.ids("new", 1), *self.ids("out", 1)])

    def errors(self) -> dict[int, str]:
        return dict(self.db.all("SELECT id, error FROM runs WHERE state = 'failed' ORDER BY id"))

    def output(self, run: int) -> np.ndarray | None:
        blob = self.db.one("SELECT output FROM runs WHERE id = ?", run)
        return None if blob is None else np.frombuffer(blob, NUMBER)

    def array(self, column: str, ids: Sequence[int]) -> np.ndarray:
        """The `z`, `input` or `output` of these runs, a row each. NaN stands where there is no output."""
        shape = self.shape if column == "output" else (self.law.dim if column == "z" else self.law.size,)
        rows = np.full((len(ids), math.prod(shape)), np.nan)
        for row, run in zip(rows, ids, strict=True):
            if blob := self.db.one(f"SELECT {column} FROM runs WHERE id = ?", run):
                row[:] = np.frombuffer(blob, NUMBER)
        return rows.reshape(len(ids), *shape)

    def tensor(self, column: str, ids: Sequence[int]) -> Tensor:
        return torch.from_numpy(self.array(column, ids)).to(self.law.zeros())

    def inputs(self, ids: Sequence[int]) -> Packed:
        """In the form and the dtype of the law."""
        rows = self.tensor("input", ids).to(result_dtype(self.law))
        return self.law.pack(rows, rows.dtype)

    def at(self, z: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The points, and their inputs with the rounding of the law's dtype, as the simulator will get them."""
        return as_array(z), as_array(self.law.replaced(layout=None).pack(self.law.transform(z), result_dtype(self.law)))

    def append(self, origin: str, z: np.ndarray, inputs: np.ndarray) -> range:
        """Add new runs, and return their ids."""
        with self.db.transaction():
            first, place = len(self), self.count("origin", origin)
            rows = ((first + i, origin, place + i, _blob(z[i]), _blob(inputs[i])) for i in range(len(z)))
            self.db.connection.executemany(
                "INSERT INTO runs (id, state, origin, place, z, input) VALUES (?, 'new', ?, ?, ?, ?)", rows
            )
            self.db.all(f"UPDATE runs SET digest = {RUN_DIGEST} WHERE id >= ?", first)
            self.db["count"] = len(self)
        return range(first, first + len(z))

    def drop_unused(self) -> None:
        """Remove the runs at the end that were never handed out."""
        with self.db.transaction():
            last = "SELECT coalesce(max(id), -1) FROM runs WHERE state != 'new' OR error IS NOT NULL"
            self.db.all(f"DELETE FROM runs WHERE id > ({last})")
            self.db["count"] = len(self)

    def update(self, ids: Sequence[int], **values: Any) -> None:
        columns = ", ".join(f"{name} = ?" for name in values)
        with self.db.transaction():
            each = self.db.connection.executemany
            each(f"UPDATE runs SET {columns} WHERE id = ?", ((*values.values(), run) for run in ids))
            each(f"UPDATE runs SET digest = {RUN_DIGEST} WHERE id = ?", ((run,) for run in ids))

    def hand_out(self, most: int) -> list[int]:
        """Mark as out at most `most` runs (-1: all): new ones, and then those that nobody is known to be making."""
        with self.db.transaction():
            ids = self.ids("new", most)
            if len(ids) != most:
                taken = {self.heartbeat.name, *self.heartbeat.living()}
                out = self.db.all("SELECT id, holder FROM runs WHERE state = 'out' ORDER BY id")
                ids = (ids + [run for run, holder in out if holder not in taken])[: most if most >= 0 else None]
            self.update(ids, state="out", holder=self.heartbeat.name)
        return ids

    def store(self, run: int, answer: Answer) -> bool:
        """Write one answer, inside a transaction. Returns whether the run succeeded."""
        if (stored := self.output(run)) is not None:
            if isinstance(answer, str) or not np.array_equal(stored, answer.ravel()):
                raise ValueError(f"ids holds {run}, which has another output already. A stored run is never replaced.")
            return True
        if isinstance(answer, str) or not np.isfinite(answer).all():
            error = answer if isinstance(answer, str) else "The output holds NaN or infinite values."
            self.update([run], state="failed", holder=None, error=error.encode(errors="replace").decode())
            return False
        self.require_shape(answer.shape)
        self.update([run], state="done", holder=None, error=None, output=_blob(answer))
        return True

    def raise_cap(self, runs: int) -> None:
        """Allow `runs` in all, unless more are allowed already."""
        self._require_room(max(runs, self.db["runs"]), math.prod(self.shape))
        if runs > self.db["runs"]:  # or else nothing is written, so that a read-only file opens
            with self.db.transaction():
                self.db["runs"] = max(runs, self.db["runs"])

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """The first output fixes the shape of all."""
        known = self.db["shape"]
        if known is None and 0 not in shape:
            self._require_room(self.db["runs"], math.prod(shape))
            self.db["shape"] = shape
        elif list(shape) != known:
            wanted = "at least one number" if known is None else f"the shape {tuple(known)}, as before"
            raise ValueError(f"outputs must have {wanted} for each run, but a run has the shape {shape}.")

    def _require_room(self, runs: int, width: int) -> None:
        remedy = "pass a smaller `runs`, or return fewer numbers from each"
        require_within(width, MAX_OUTPUT, "numbers from one run", "return fewer")
        if self._joint:
            require_within(width, MAX_DIMENSION, "numbers from one run, held to `tol`,", "return fewer, or drop `tol`")
        size = runs * (ROW_BYTES + NUMBER.itemsize * (self.law.dim + self.law.size + width))
        require_within(size, MAX_FILE_BYTES, "bytes in the study's file", remedy)
        require_within(runs * width, MAX_ELEMENTS, "numbers in the study's outputs", remedy)
        Design(self.law, Budget(runs=runs))  # refuses too few runs, and too many


def _blob(values: np.ndarray) -> bytes:
    return np.asarray(values, NUMBER).tobytes()
