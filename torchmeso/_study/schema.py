"""The tables of a study file, and opening one: it is made, or else checked and migrated."""

import sqlite3
from pathlib import Path

import numpy as np

from torchmeso._limits import MAX_FILE_BYTES, require_within
from torchmeso._study import fingerprint
from torchmeso._study.database import Database
from torchmeso.laws._base import Law

FORMAT = 2
APPLICATION = 0x746D7374  # "tmst", in SQLite's application_id
NUMBER = np.dtype("<f8")
RUN_DIGEST = "digest(id, state, error, origin, place, z, input, output)"
_MAGIC = b"SQLite format 3\0"
# The errors that lie in a file's contents. A missing table or column is a plain SQLITE_ERROR.
_DAMAGE = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_TOOBIG)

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


def open_study(path: Path | None, law: Law, runs: int) -> Database:
    """Open the file, or make it. Nothing is written to one that is refused."""
    if path is not None and path.is_file():
        require_within(path.stat().st_size, MAX_FILE_BYTES, f"bytes in {path}", "it is no study file")
    try:
        db = Database(path)
    except sqlite3.OperationalError:
        raise ValueError(f"path {path} cannot be opened: name a file in a folder that exists.") from None
    if path is None:
        _create(db, law, runs)
        return db
    try:
        # A commit waits for the disk, the removal of its journal included, and so outlasts a power cut.
        db.all("PRAGMA synchronous = EXTRA")
        db.all("PRAGMA fullfsync = ON")
        if _is_blank(db, path):
            with db.transaction():
                if _is_blank(db, path):  # still, now that no other process can write
                    _create(db, law, runs)
        fault = _fault(db, path)
    except sqlite3.DatabaseError as error:
        if _code(error) not in _DAMAGE:  # locked, read-only or full, which says nothing about the contents
            raise
        fault = str(error)
    if fault:
        raise _damaged(path, fault)
    if difference := fingerprint.difference(law, db["law"]):
        raise ValueError(
            f"path {path} was made for another law: {difference}. Pass the law that it was made for, or name a new "
            "file."
        )
    return db if db.one("PRAGMA user_version") == FORMAT else _migrated(db)


def _is_blank(db: Database, path: Path) -> bool:
    cut = db.one("PRAGMA page_count") == 0 < path.stat().st_size
    return not (cut or db.one("SELECT count(*) FROM sqlite_master") or db.one("PRAGMA application_id"))


def _create(db: Database, law: Law, runs: int) -> None:
    """A new file is an empty one of format 1, migrated: both kinds then have the very same tables."""
    for statement in (*_FORMAT_1, *_TO_FORMAT_2):
        db.all(statement)
    db["law"], db["runs"] = fingerprint.describe(law), runs


def _migrated(db: Database) -> Database:
    """In one transaction, so that a kill leaves the old file. One that is read-only is migrated in memory."""
    try:
        with db.transaction():
            if db.one("PRAGMA user_version") < FORMAT:
                for statement in _TO_FORMAT_2:
                    db.all(statement)
        return db
    except sqlite3.OperationalError as error:
        if _code(error) not in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
            raise
    copy = Database(None)
    db.connection.backup(copy.connection)
    _migrated(copy).all("PRAGMA query_only = ON")
    return copy


def _fault(db: Database, path: Path) -> str | None:
    """How the file is damaged, if it is. SQLite itself sees neither a cut last page nor a new value."""
    with db.connection:
        db.all("BEGIN")  # no other process writes while this looks
        if db.one("PRAGMA application_id") != APPLICATION:
            raise ValueError(f"path {path} is a database, but not a study file. Name another file.")
        if (version := db.one("PRAGMA user_version")) > FORMAT:
            raise ValueError(f"path {path} has the study format {version}, newer than {FORMAT}. Upgrade torchmeso.")
        if (size := path.stat().st_size) < (whole := db.one("PRAGMA page_count") * db.one("PRAGMA page_size")):
            return f"it has {size:,} of its {whole:,} bytes"
        if (verdict := db.one("PRAGMA integrity_check(1)")) != "ok":
            return " ".join(str(verdict).split())
        names = set(db.column("SELECT name FROM settings"))
        shaped = "shape" in names or not db.one("SELECT count(*) FROM runs WHERE state = 'done'")
        if not (shaped and {"law", "runs"} <= names) or version != (2 if "count" in names else 1):
            return "a setting is missing"
        if version == 1:  # which has no digests
            return None
        if (name := db.one("SELECT name FROM settings WHERE digest IS NOT digest(name, value)")) is not None:
            return f"the setting {name!r} does not match its digest"
        if (run := db.one(f"SELECT id FROM runs WHERE digest IS NOT {RUN_DIGEST}")) is not None:
            return f"run {run} does not match its digest"
        return None if db.one("SELECT count(*) FROM runs") == db["count"] else "runs are missing"


def _damaged(path: Path, fault: str) -> ValueError:
    with path.open("rb") as file:
        if not _MAGIC.startswith(file.read(len(_MAGIC))):
            return ValueError(f"path {path} is not a study file. Name another.")
    return ValueError(
        f"path {path} has been cut short or changed ({fault}). Go back to a copy, or save its intact runs with "
        "tm.Study.recover(law, damaged=this path, runs=..., path=a new file)."
    )


def _code(error: sqlite3.DatabaseError) -> int:
    """SQLite's primary result code."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
