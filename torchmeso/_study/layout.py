"""The tables of a study file, the migration from older ones, and how damage to them shows."""

import contextlib
import hashlib
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 2
APPLICATION = 0x746D7374  # "tmst", in SQLite's application_id
NUMBER = np.dtype("<f8")
RUN_DIGEST = "digest(id, state, error, origin, place, z, input, output)"
_MAGIC = b"SQLite format 3\0"

_FORMAT_1 = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, state TEXT NOT NULL, holder TEXT, error TEXT,"
    " z BLOB NOT NULL, input BLOB NOT NULL, output BLOB)",
    "CREATE INDEX runs_by_state ON runs (state, id)",
    f"PRAGMA application_id = {APPLICATION}",
)
_TO_FORMAT_2 = (
    "ALTER TABLE settings ADD COLUMN digest BLOB",
    "ALTER TABLE runs ADD COLUMN origin TEXT NOT NULL DEFAULT 'sequence'",
    "ALTER TABLE runs ADD COLUMN place INTEGER",
    "ALTER TABLE runs ADD COLUMN digest BLOB",
    "INSERT INTO settings (name, value) SELECT 'count', count(*) FROM runs",
    "UPDATE settings SET digest = digest(name, value)",
    "UPDATE runs SET place = id",
    f"UPDATE runs SET digest = {RUN_DIGEST}",
    "PRAGMA user_version = 2",
)


def connect(path: Path | str, patience: float) -> sqlite3.Connection:
    db = sqlite3.connect(path, patience, isolation_level=None, check_same_thread=False)
    db.create_function("digest", -1, digest, deterministic=True)
    db.text_factory = lambda text: text.decode(errors="replace")  # so that damaged text shows in its digest
    return db


def digest(*values: object) -> bytes:
    """Eight bytes of BLAKE2b over the values: each a blob as it is, or else its text, after its length."""
    hashed = hashlib.blake2b(digest_size=8)
    for value in values:
        data = value if isinstance(value, bytes) else b"" if value is None else str(value).encode()
        hashed.update(len(data).to_bytes(8, "little"))
        hashed.update(data)
    return hashed.digest()


def create(db: sqlite3.Connection) -> None:
    """A new file is an empty one of format 1, migrated: both kinds then have the very same tables."""
    for statement in _FORMAT_1:
        db.execute(statement)
    migrate(db)


def migrate(db: sqlite3.Connection) -> None:
    for statement in _TO_FORMAT_2:
        db.execute(statement)


def fault(db: sqlite3.Connection, size: int, version: int) -> str | None:
    """What is wrong with a file of `size` bytes, if anything. SQLite sees neither a cut last page nor a new value."""

    def one(query: str) -> Any:
        return (db.execute(query).fetchone() or [None])[0]

    if size < (whole := one("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")):
        return f"it has {size:,} of its {whole:,} bytes"
    if (verdict := one("PRAGMA integrity_check(1)")) != "ok":
        return " ".join(str(verdict).split())
    names = {row[0] for row in db.execute("SELECT name FROM settings")}
    shaped = "shape" in names or one("SELECT id FROM runs WHERE state = 'done'") is None
    if not (shaped and {"law", "runs"} <= names) or version != (2 if "count" in names else 1):
        return "a setting is missing"
    if version == 1:  # which has no digests
        return None
    if (name := one("SELECT name FROM settings WHERE digest IS NOT digest(name, value)")) is not None:
        return f"the setting {name!r} does not match its digest"
    if (run := one(f"SELECT id FROM runs WHERE digest IS NOT {RUN_DIGEST}")) is not None:
        return f"run {run} does not match its digest"
    if not one("SELECT (SELECT count(*) FROM runs) = (SELECT value + 0 FROM settings WHERE name = 'count')"):
        return "runs are missing"
    return None


def means_damage(error: sqlite3.DatabaseError) -> bool:
    """Whether the error lies in the file's contents. A missing table or column is a plain SQLITE_ERROR."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
    return code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_TOOBIG)


def is_sqlite(path: Path) -> bool:
    with contextlib.closing(path.open("rb")) as file:
        return _MAGIC.startswith(file.read(len(_MAGIC)))
