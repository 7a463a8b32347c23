"""One SQLite connection that threads may share, with transactions, checksums, and settings as JSON."""

import contextlib
import hashlib
import json
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PATIENCE = 60.0  # seconds to wait for another process's transaction


class Database:
    """A file, or memory if there is no path.

    The rollback journal, unlike a write-ahead log, leaves everything in the one file after each transaction, and
    needs no shared memory, which a network folder lacks.
    """

    def __init__(self, path: Path | None) -> None:
        self._lock = threading.RLock()
        self.connection = sqlite3.connect(path or ":memory:", PATIENCE, isolation_level=None, check_same_thread=False)
        self.connection.create_function("digest", -1, digest, deterministic=True)
        self.connection.text_factory = lambda text: text.decode(errors="replace")  # damage then shows in the digest
        self.close = weakref.finalize(self, self.connection.close)

    def all(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self.connection.execute(query, values).fetchall()

    def column(self, query: str, *values: Any) -> list[Any]:
        return [row[0] for row in self.all(query, *values)]

    def one(self, query: str, *values: Any) -> Any:
        return next(iter(self.column(query, *values)), None)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Whatever is written inside reaches the disk whole or not at all, however the process or the power ends."""
        with self._lock:
            if self.connection.in_transaction:
                yield
                return
            with self.connection:
                self.all("BEGIN IMMEDIATE")
                yield

    def __getitem__(self, name: str) -> Any:
        return json.loads(self.one("SELECT value FROM settings WHERE name = ?", name) or "null")

    def __setitem__(self, name: str, value: Any) -> None:
        self.all("INSERT OR REPLACE INTO settings VALUES (?1, ?2, digest(?1, ?2))", name, json.dumps(value))


def digest(*values: object) -> bytes:
    """Eight bytes of BLAKE2b over the values: each a blob as it is, or else its text, after its length."""
    hashed = hashlib.blake2b(digest_size=8)
    for value in values:
        data = value if isinstance(value, bytes) else b"" if value is None else str(value).encode()
        hashed.update(len(data).to_bytes(8, "little"))
        hashed.update(data)
    return hashed.digest()
