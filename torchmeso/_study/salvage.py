"""Reading what is left of a damaged study file."""

import contextlib
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmeso._limits import MAX_FILE_BYTES, MAX_RUNS
from torchmeso._study import layout
from torchmeso._study.layout import NUMBER, RUN_DIGEST

_LEAST_ROW_BYTES = 16  # so that the file's size bounds the ids


class Run(NamedTuple):
    origin: str
    place: int  # among the runs of its origin
    z: np.ndarray
    input: np.ndarray
    output: np.ndarray


def intact(path: Path) -> tuple[list[Run], dict[str, Any]]:
    """The finished runs and the settings that can be trusted. The file itself is not touched.

    A cut page is filled up in two ways. What reads the same in both lies before the cut, digest or none.
    """
    (rows, settings), others = _read(path, b"\x00"), _read(path, b"\x01")
    rows, settings = rows & others[0], settings & others[1]
    runs = [Run(*row[1:3], *(np.frombuffer(blob, NUMBER) for blob in row[3:])) for row in sorted(rows)]
    runs = [run for run in runs if all(np.isfinite(part).all() for part in run[2:])]
    return runs, {name: json.loads(value) for name, value in settings}


def _read(path: Path, filler: bytes) -> tuple[set[Any], set[Any]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(_mended_copy(path, Path(folder), filler)) as db:
        if _has_digests(db):
            columns, sound, sound_setting = "origin, place", f"digest IS {RUN_DIGEST}", "digest IS digest(name, value)"
        else:
            columns, sound, sound_setting = "'sequence', id", "typeof(output) = 'blob'", "json_valid(value)"
        query = f"SELECT name, value FROM settings NOT INDEXED WHERE name != 'law' AND {sound_setting}"
        settings = set(_rows(db, query))
        count = min(int(dict(settings).get("runs", MAX_RUNS)), path.stat().st_size // _LEAST_ROW_BYTES)
        # A scan ends at the first bad page, and a search by id goes astray within a cut one: each finds what it can.
        query = f"SELECT id, {columns}, z, input, output FROM runs NOT INDEXED WHERE state = 'done' AND {sound}"
        found = {row for run in range(count) for row in _rows(db, f"{query} AND id = ?", run)}
        return found.union(_rows(db, query)), settings


def _mended_copy(path: Path, folder: Path, filler: bytes) -> sqlite3.Connection:
    """A copy with as many pages as its header counts. SQLite then refuses only the rows on those that were lost."""
    copy, journal = folder / "study", Path(f"{path}-journal")
    shutil.copyfile(path, copy)
    if journal.exists():
        shutil.copyfile(journal, f"{copy}-journal")
    with copy.open("r+b") as file:
        header = file.read(32)
        if page := int.from_bytes(header[16:18]):
            file.write(filler * (-file.seek(0, os.SEEK_END) % page))
            file.truncate(max(file.tell(), min(page * int.from_bytes(header[28:]), MAX_FILE_BYTES)))  # sparse zeros
    return layout.connect(copy, 0.0)


def _has_digests(db: sqlite3.Connection) -> bool:
    return any(name == "digest" for (name,) in _rows(db, "SELECT name FROM pragma_table_info('runs')"))


def _rows(db: sqlite3.Connection, query: str, *values: Any) -> Iterator[Any]:
    """As many as can be read."""
    with contextlib.suppress(sqlite3.DatabaseError, MemoryError):
        yield from db.execute(query, values)
