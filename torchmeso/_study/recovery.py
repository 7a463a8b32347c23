"""Reading what is left of a damaged study file into a new one."""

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

from torchmeso._emulate.sequence import sequence
from torchmeso._limits import MAX_FILE_BYTES, MAX_RUNS
from torchmeso._study import fingerprint
from torchmeso._study.database import Database
from torchmeso._study.runs import RunTable
from torchmeso._study.schema import NUMBER, RUN_DIGEST
from torchmeso.laws._base import Law

_LEAST_ROW_BYTES = 16  # so that the file's size bounds the ids


class IntactRun(NamedTuple):
    origin: str
    place: int  # among the runs of its origin
    z: np.ndarray
    input: np.ndarray
    output: np.ndarray


def intact(path: Path, law: Law) -> tuple[list[IntactRun], dict[str, Any]]:
    """The finished runs and the settings that can be trusted. The file itself is not touched.

    A cut page is filled up in two ways. What reads the same in both lies before the cut, digest or none.
    """
    (rows, settings), others = _read(path, b"\x00"), _read(path, b"\x01")
    rows, settings = rows & others[0], settings & others[1]
    runs = [IntactRun(*row[1:3], *(np.frombuffer(blob, NUMBER) for blob in row[3:])) for row in sorted(rows)]
    runs = [run for run in runs if all(np.isfinite(part).all() for part in run[2:])]
    if not runs:
        raise ValueError(f"damaged {path} holds no finished run that can be read.")
    if not fingerprint.gives(law, np.stack([run.z for run in runs]), np.stack([run.input for run in runs])):
        raise ValueError(f"damaged {path} was made for another law: its runs' inputs are not those of `law`.")
    return runs, {name: json.loads(value) for name, value in settings}


def restore(table: RunTable, runs: list[IntactRun], settings: dict[str, Any]) -> None:
    """Fill an empty table. The sequence keeps its order, with new runs in its gaps. Runs of other origins follow."""
    by_id = {run.place: run for run in runs if run.origin == "sequence"}
    z, inputs = table.at(sequence(max(by_id, default=-1) + 1, table.law.dim, table.law.home))
    for place, run in by_id.items():
        z[place], inputs[place] = run.z, run.input
    with table.db.transaction():
        table.append("sequence", z, inputs)
        for run in runs:
            at = run.place if run.origin == "sequence" else table.append(run.origin, run.z[None], run.input[None])[0]
            table.store(at, run.output.reshape(settings.get("shape", -1 if run.output.size > 1 else ())))
        table.db["columns"] = settings.get("columns")
        table.raise_cap(len(table))


def _read(path: Path, filler: bytes) -> tuple[set[Any], set[Any]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(_mended_copy(path, Path(folder), filler)) as db:
        if ("digest",) in _rows(db, "SELECT name FROM pragma_table_info('runs')"):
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


def _mended_copy(path: Path, folder: Path, filler: bytes) -> Database:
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
    return Database(copy)


def _rows(db: Database, query: str, *values: Any) -> Iterator[Any]:
    """As many as can be read."""
    with contextlib.suppress(sqlite3.DatabaseError, MemoryError):
        yield from db.connection.execute(query, values)
