"""The study file: one SQLite database of plain numbers and text. docs/simulators.md describes the format."""

import contextlib
import json
import os
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmeso._limits import MAX_FILE_BYTES, require_within
from torchmeso._study import layout
from torchmeso._study.holders import Holders
from torchmeso._study.layout import APPLICATION, FORMAT, NUMBER, RUN_DIGEST

PATIENCE = 60.0  # seconds to wait for another process's transaction


class Ledger:
    """The runs, numbered from zero, each of them `new`, `out`, `done` or `failed`; and settings, as JSON.

    The rollback journal, unlike a write-ahead log, leaves everything in the one file after each transaction, and
    needs no shared memory, which a network folder lacks.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, settings: dict[str, Any], accept: Callable[["Ledger"], None]
    ) -> None:
        """Open the file, or make it with `settings`. Nothing is written to an existing one unless `accept` returns."""
        self.path = None if path is None else Path(path).expanduser().absolute()
        self._holders, self._lock = Holders(), threading.RLock()
        if self.path is not None and self.path.is_file():
            require_within(self.path.stat().st_size, MAX_FILE_BYTES, f"bytes in {self.path}", "it is no study file")
        try:
            self._connect(self.path or ":memory:")
        except sqlite3.OperationalError:
            raise ValueError(f"path {self.path} cannot be opened: name a file in a folder that exists.") from None
        try:
            version = self._create_or_check(settings)
        except sqlite3.DatabaseError as error:
            if not layout.means_damage(error):  # locked, read-only or full, which says nothing about the contents
                raise
            raise self._damaged(str(error)) from None
        accept(self)
        if version < FORMAT:
            self._migrate()

    def _connect(self, path: Path | str) -> None:
        self._db = layout.connect(path, PATIENCE)
        weakref.finalize(self, self._db.close)

    def _create_or_check(self, settings: dict[str, Any]) -> int:
        # A commit waits for the disk, the removal of its journal included, and so outlasts a power cut.
        self._all("PRAGMA synchronous = EXTRA")
        self._all("PRAGMA fullfsync = ON")
        if self._is_blank():
            with self.transaction():
                if self._is_blank():
                    layout.create(self._db)
                    for name, value in settings.items():
                        self[name] = value
        with self._db:
            self._all("BEGIN")  # no other process writes while this looks
            if self._one("PRAGMA application_id") != APPLICATION:
                raise ValueError(f"path {self.path} is a database, but not a study file. Name another file.")
            if (version := self._one("PRAGMA user_version")) > FORMAT:
                raise ValueError(
                    f"path {self.path} has the study format {version}, which is newer than this release's ({FORMAT}). "
                    "Upgrade torchmeso."
                )
            if self.path is not None and (fault := layout.fault(self._db, self.path.stat().st_size, version)):
                raise self._damaged(fault)
        return version

    def _damaged(self, fault: str) -> ValueError:
        assert self.path is not None
        if not layout.is_sqlite(self.path):
            return ValueError(f"path {self.path} is not a study file. Name another.")
        return ValueError(
            f"path {self.path} has been cut short or changed ({fault}). Go back to a copy, or save its intact runs "
            "with tm.Study.recover(law, damaged=this path, runs=..., path=a new file)."
        )

    def _migrate(self) -> None:
        """In one transaction, so that a kill leaves the old file. One that is read-only is migrated in memory."""
        try:
            with self.transaction():
                if self._one("PRAGMA user_version") < FORMAT:
                    layout.migrate(self._db)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
                raise
            source = self._db
            self._connect(":memory:")
            source.backup(self._db)
            layout.migrate(self._db)
            self._all("PRAGMA query_only = ON")

    def _is_blank(self) -> bool:
        cut = self.path is not None and self._one("PRAGMA page_count") == 0 < self.path.stat().st_size
        return not (cut or self._one("SELECT count(*) FROM sqlite_master") or self._one("PRAGMA application_id"))

    def _all(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()

    def _one(self, query: str, *values: Any) -> Any:
        rows = self._all(query, *values)
        return rows[0][0] if rows else None

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Whatever is written inside reaches the disk whole or not at all, however the process or the power ends."""
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                yield

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._one("SELECT value FROM settings WHERE name = ?", name) or "null")

    def __setitem__(self, name: str, value: Any) -> None:
        self._all("INSERT OR REPLACE INTO settings VALUES (?1, ?2, digest(?1, ?2))", name, json.dumps(value))

    def __len__(self) -> int:
        return self._one("SELECT coalesce(max(id) + 1, 0) FROM runs")

    def append(self, origin: str, z: np.ndarray, inputs: np.ndarray) -> range:
        """Add new runs, and return their ids."""
        with self.transaction():
            first, place = len(self), self.count(origin=origin)
            rows = ((first + i, origin, place + i, _blob(z[i]), _blob(inputs[i])) for i in range(len(z)))
            self._db.executemany(
                "INSERT INTO runs (id, state, origin, place, z, input) VALUES (?, 'new', ?, ?, ?, ?)", rows
            )
            self._all(f"UPDATE runs SET digest = {RUN_DIGEST} WHERE id >= ?", first)
            self["count"] = len(self)
        return range(first, first + len(z))

    def drop_unused(self) -> None:
        """Remove the runs at the end that were never handed out."""
        with self.transaction():
            last = "SELECT coalesce(max(id), -1) FROM runs WHERE state != 'new' OR error IS NOT NULL"
            self._all(f"DELETE FROM runs WHERE id > ({last})")
            self["count"] = len(self)

    def _update(self, ids: Sequence[int], **values: Any) -> None:
        columns = ", ".join(f"{name} = ?" for name in values)
        with self.transaction():
            self._db.executemany(f"UPDATE runs SET {columns} WHERE id = ?", ((*values.values(), run) for run in ids))
            self._db.executemany(f"UPDATE runs SET digest = {RUN_DIGEST} WHERE id = ?", ((run,) for run in ids))

    def ids(self, state: str, most: int = -1) -> list[int]:
        return [row[0] for row in self._all("SELECT id FROM runs WHERE state = ? ORDER BY id LIMIT ?", state, most)]

    def count(self, **where: str) -> int:
        ((column, value),) = where.items()
        return self._one(f"SELECT count(*) FROM runs WHERE {column} = ?", value)

    def answered(self) -> int:
        """How many runs there are before the first that is neither done nor failed."""
        return min([len(self), *self.ids("new", 1), *self.ids("out", 1)])

    def added_from(self, first: int) -> list[int]:
        return [row[0] for row in self._all("SELECT id FROM runs WHERE id >= ? AND origin = 'added'", first)]

    def hand_out(self, most: int) -> list[int]:
        """Mark as out at most `most` runs (-1: all): new ones, and then those that nobody is known to be making."""
        with self.transaction():
            ids = self.ids("new", most)
            if len(ids) != most:
                taken = self._holders.at_work(self["working"] or {})
                out = self._all("SELECT id, holder FROM runs WHERE state = 'out' ORDER BY id")
                ids = (ids + [run for run, holder in out if holder not in taken])[: most if most >= 0 else None]
            self._update(ids, state="out", holder=self._holders.name)
        return ids

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Meanwhile other processes leave this one's runs alone. Before and after, all that it has out are free."""
        self._holders = Holders()
        self.sign()
        try:
            yield
        finally:
            name, self._holders = self._holders.name, Holders()
            with self.transaction():
                self["working"] = {other: sign for other, sign in self["working"].items() if other != name}

    def sign(self) -> None:
        """Show that this process is still at work, if it is time to."""
        if self._holders.due:
            with self.transaction():
                self["working"] = self._holders.signed(self["working"] or {})

    def reopen_failed(self) -> list[int]:
        with self.transaction():
            ids = self.ids("failed")
            self._update(ids, state="new")
        return ids

    def output(self, run: int) -> np.ndarray | None:
        blob = self._one("SELECT output FROM runs WHERE id = ?", run)
        return None if blob is None else np.frombuffer(blob, NUMBER)

    def finish(self, run: int, output: np.ndarray) -> None:
        self._update([run], state="done", holder=None, error=None, output=_blob(output))

    def fail(self, run: int, error: str) -> None:
        self._update([run], state="failed", holder=None, error=error.encode(errors="replace").decode())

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
