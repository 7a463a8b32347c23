"""The study file: one SQLite database of plain numbers and text. docs/simulators.md describes the format."""

import contextlib
import json
import math
import os
import sqlite3
import threading
import time
import uuid
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmeso._limits import MAX_FILE_BYTES, require_within

FORMAT = 1
APPLICATION = 0x746D7374  # "tmst", in SQLite's application_id
NUMBER = np.dtype("<f8")
PATIENCE = 60.0  # seconds to wait for another process's transaction
FLUSH_SHARE = 0.2  # of the time may go to waiting for the disk,
FLUSH_BURST = 0.25  # and so many seconds at a stretch

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, state TEXT NOT NULL, holder TEXT, error TEXT,"
    " z BLOB NOT NULL, input BLOB NOT NULL, output BLOB)",
    "CREATE INDEX runs_by_state ON runs (state, id)",
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Ledger:
    """The runs, numbered from zero, each of them `new`, `out`, `done` or `failed`; and settings, as JSON.

    The rollback journal, unlike a write-ahead log, leaves everything in the one file after each transaction.
    """

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        """Open the file, or make it with `settings`. An existing file is only read."""
        self.path = None if path is None else Path(path).expanduser().absolute()
        self._holder, self._lock = uuid.uuid4().hex, threading.RLock()
        self._next_flush = -math.inf
        if self.path is not None and self.path.is_file():
            require_within(self.path.stat().st_size, MAX_FILE_BYTES, f"bytes in {self.path}", "it is no study file")
        try:
            self._db = sqlite3.connect(self.path or ":memory:", PATIENCE, isolation_level=None, check_same_thread=False)
        except sqlite3.OperationalError:
            raise ValueError(f"path {self.path} cannot be opened: name a file in a folder that exists.") from None
        weakref.finalize(self, self._db.close)
        try:
            self._create_or_check(settings)
        except sqlite3.OperationalError:  # locked, read-only or full, which says nothing about the contents
            raise
        except sqlite3.DatabaseError as error:
            raise ValueError(f"path {self.path} is not a study file, or is damaged ({error}). Name another.") from None

    def _create_or_check(self, settings: dict[str, Any]) -> None:
        if self._is_blank():
            with self.transaction():
                if self._is_blank():
                    for statement in _SCHEMA:
                        self._db.execute(statement)
                    for name, value in settings.items():
                        self[name] = value
        if self._one("PRAGMA application_id") != APPLICATION:
            raise ValueError(f"path {self.path} is a database, but not a study file. Name another file.")
        if (version := self._one("PRAGMA user_version")) > FORMAT:
            raise ValueError(
                f"path {self.path} has the study format {version}, which is newer than this release's ({FORMAT}). "
                "Upgrade torchmeso."
            )

    def _is_blank(self) -> bool:
        return not (self._one("SELECT count(*) FROM sqlite_master") or self._one("PRAGMA application_id"))

    def _all(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()

    def _one(self, query: str, *values: Any) -> Any:
        rows = self._all(query, *values)
        return rows[0][0] if rows else None

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Whatever is written inside reaches the file whole or not at all, however the process ends.

        To outlast a power cut too, a commit must wait some milliseconds for the disk. It does, unless commits come so
        fast that the waiting would be a large share of the work.
        """
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            flush = time.monotonic() >= self._next_flush
            self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'OFF'}")
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield
                start = time.monotonic()
            if flush:
                waited = time.monotonic() - start
                self._next_flush = max(self._next_flush, start - FLUSH_BURST / FLUSH_SHARE) + waited / FLUSH_SHARE

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._one("SELECT value FROM settings WHERE name = ?", name) or "null")

    def __setitem__(self, name: str, value: Any) -> None:
        self._all("INSERT OR REPLACE INTO settings VALUES (?, ?)", name, json.dumps(value))

    def __len__(self) -> int:
        return self._one("SELECT coalesce(max(id) + 1, 0) FROM runs")

    def append(self, first: int, z: np.ndarray, inputs: np.ndarray) -> None:
        """Add new runs from the id `first` on. Any that another process has added meanwhile stand."""
        rows = ((first + i, _blob(z[i]), _blob(inputs[i])) for i in range(len(z)))
        with self.transaction():
            self._db.executemany("INSERT OR IGNORE INTO runs (id, state, z, input) VALUES (?, 'new', ?, ?)", rows)

    def ids(self, state: str, most: int = -1) -> list[int]:
        return [row[0] for row in self._all("SELECT id FROM runs WHERE state = ? ORDER BY id LIMIT ?", state, most)]

    def count(self, state: str) -> int:
        return self._one("SELECT count(*) FROM runs WHERE state = ?", state)

    def answered(self) -> int:
        """How many runs there are before the first that is neither done nor failed."""
        return min([len(self), *self.ids("new", 1), *self.ids("out", 1)])

    def hand_out(self, most: int) -> list[int]:
        """Mark as out at most `most` runs (-1: all): new ones, and then those that an earlier opening left out."""
        with self.transaction():
            ids = self.ids("new", most)
            query = "SELECT id FROM runs WHERE state = 'out' AND holder != ? ORDER BY id LIMIT ?"
            if len(ids) != most:
                ids += [row[0] for row in self._all(query, self._holder, max(most - len(ids), -1))]
            self._db.executemany(
                "UPDATE runs SET state = 'out', holder = ? WHERE id = ?", ((self._holder, i) for i in ids)
            )
        return ids

    def take_back(self) -> None:
        """Let `hand_out` give the runs that are out once more."""
        self._holder = uuid.uuid4().hex

    def reopen_failed(self) -> list[int]:
        with self.transaction():
            ids = self.ids("failed")
            self._all("UPDATE runs SET state = 'new' WHERE state = 'failed'")
        return ids

    def output(self, run: int) -> np.ndarray | None:
        blob = self._one("SELECT output FROM runs WHERE id = ?", run)
        return None if blob is None else np.frombuffer(blob, NUMBER)

    def finish(self, run: int, output: np.ndarray) -> None:
        self._all(
            "UPDATE runs SET state = 'done', holder = NULL, error = NULL, output = ? WHERE id = ?", _blob(output), run
        )

    def fail(self, run: int, error: str) -> None:
        self._all("UPDATE runs SET state = 'failed', holder = NULL, error = ? WHERE id = ?", error, run)

    def errors(self) -> dict[int, str]:
        return dict(self._all("SELECT id, error FROM runs WHERE state = 'failed' ORDER BY id"))

    def table(self, column: str, ids: Sequence[int], width: int) -> np.ndarray:
        """The `z`, `input` or `output` of these runs, a row each. NaN stands where there is no output."""
        rows = np.full((len(ids), width), np.nan)
        for row, run in zip(rows, ids, strict=True):
            if blob := self._one(f"SELECT {column} FROM runs WHERE id = ?", run):
                row[:] = np.frombuffer(blob, NUMBER)
        return rows


def _blob(values: np.ndarray) -> bytes:
    return values.astype(NUMBER).tobytes()
