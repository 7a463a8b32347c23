"""Tables of runs that were made elsewhere: their columns by name, and their place in a study."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchmeso._propagation.sensitivity import column_names
from torchmeso._study.inverse import normals
from torchmeso._study.runs import RunTable, as_array
from torchmeso.laws._base import Law


def add_runs(table: RunTable, inputs: Any, outputs: Any) -> list[int]:
    """Store all the rows or none, and return their ids."""
    db, rows = table.db, _read_inputs(table.law, inputs)
    _require_finite(rows, "inputs", column_names(table.law))
    z = normals(table.law, rows).cpu().numpy()
    with db.transaction():
        values, db["columns"] = _read_outputs(outputs, db["columns"])
        if len(values) != len(rows):
            raise ValueError(f"outputs must have a row for each of the {len(rows)} inputs, but has {len(values)}.")
        _require_finite(values, "outputs")
        if values[0].size == 1 == math.prod(table.shape):  # a single column is the same with or without an axis
            values = values.reshape(len(values), *table.shape)
        table.require_shape(values.shape[1:])
        if _match(table, rows, values)[1]:  # new runs take the room of those that were only planned
            table.drop_unused()
        ids, fresh = _match(table, rows, values)
        table.raise_cap(len(table) + len(fresh))
        table.append("added", z[fresh], rows[fresh])
        for run, value in zip(ids, values, strict=True):
            table.store(run, value)
    return ids


def _match(table: RunTable, rows: np.ndarray, values: np.ndarray) -> tuple[list[int], list[int]]:
    """Each row's id, and the rows that are new to the study. The same inputs must give the same output."""
    count = len(table)
    known = {tuple(row): run for run, row in enumerate(table.array("input", range(count)))}
    ids, fresh, first = [], list[int](), dict[int, int]()
    for i, (row, value) in enumerate(zip(rows, values, strict=True)):
        ids.append(run := known.setdefault(tuple(row), count + len(fresh)))
        if run == count + len(fresh):
            fresh.append(i)
        stored = table.output(run)
        before = values[first.setdefault(run, i)] if stored is None else stored
        if not np.array_equal(np.ravel(before), np.ravel(value)):
            raise ValueError(
                f"Row {i} has the inputs of {f'row {first[run]}' if stored is None else f'the stored run {run}'}, "
                "but another output. A study takes a simulator without noise: keep one of them, or their mean."
            )
    return ids, fresh


def _read_inputs(law: Law, inputs: Any) -> np.ndarray:
    """The rows `(n, size)`, in the order of the law's columns. A constant may be left out of a table with names."""
    if not _has_names(inputs):
        rows = _numbers(inputs, "inputs")
        rows = rows[:, None] if rows.ndim == 1 and law.size == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != law.size:
            raise ValueError(
                f"inputs must have the shape (n, {law.size}), with a column for each of {list(column_names(law))}, but "
                f"has {rows.shape}."
            )
        return rows
    if law.layout is None:
        raise ValueError(
            "inputs has named columns, but the law has no names to match them by. Give the law as a dict, or pass an "
            "array whose columns are in the law's order."
        )
    columns, names = _by_name(law, inputs), column_names(law)
    faults = {
        "lacks the columns": [names[column] for column in law.random if names[column] not in columns],
        "has the unknown columns": [name for name in columns if name not in names],
    }
    if found := " and ".join(f"{fault} {which}" for fault, which in faults.items() if which):
        raise ValueError(f"inputs {found}. The law has {list(names)}.")
    count, middle = _length(columns, "inputs"), as_array(law.transform(law.zeros(1, law.dim)))[0]
    return np.stack([columns.get(name, np.full(count, value)) for name, value in zip(names, middle, strict=True)], -1)


def _read_outputs(outputs: Any, known: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """The outputs `(n, ...)`, and their columns' names, if they have any. Those that are `known` keep their order."""
    if not _has_names(outputs):
        return _numbers(outputs, "outputs"), known
    columns = _columns(outputs, "outputs")
    if known is not None and set(known) != set(columns):
        raise ValueError(f"outputs has the columns {list(columns)}, but the study's are {known}.")
    _length(columns, "outputs")
    if len({column.shape for column in columns.values()}) > 1:
        raise ValueError("outputs must have columns of one shape: stack them into one array.")
    names = known or list(columns)
    return (columns[names[0]] if len(names) == 1 else np.stack([columns[name] for name in names], 1)), names


def _require_finite(rows: np.ndarray, name: str, labels: tuple[str, ...] | None = None) -> None:
    if len(faults := np.argwhere(~np.isfinite(rows.reshape(len(rows), -1)))):
        row, column = faults[0]
        where = f" in {labels[column]!r}" if labels else ""
        raise ValueError(f"Row {row} of {name} has NaN or an infinite value{where}. Fill it in, or remove the row.")


def _has_names(table: Any) -> bool:
    """Whether it is a dict, a DataFrame or a structured array."""
    structured = isinstance(table, np.ndarray) and table.dtype.names is not None
    return structured or isinstance(table, Mapping) or hasattr(table, "columns")


def _columns(table: Any, name: str) -> dict[str, np.ndarray]:
    keys = list(table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", table))
    if len({str(key) for key in keys}) < len(keys) or not keys:
        raise ValueError(f"{name} must have columns, each with a name of its own, but has {keys}.")
    return {str(key): _numbers(table[key], f"{name}[{key!r}]") for key in keys}


def _by_name(law: Law, inputs: Any) -> dict[str, np.ndarray]:
    """Columns `(n,)` under `column_names`. A vector may come whole, or as "name[0]", "name[1]" and so on."""
    assert law.layout is not None
    shapes, columns = {str(key): shape for key, shape in law.layout.items()}, dict[str, np.ndarray]()
    for key, values in _columns(inputs, "inputs").items():
        shape = shapes.get(key, ())
        if values.shape[1:] != shape:
            raise ValueError(f"inputs[{key!r}] must have the shape {('n', *shape)}, but has {values.shape}.")
        columns |= {f"{key}{list(at) or ''}": values[(slice(None), *at)] for at in np.ndindex(shape)}
    return columns


def _length(columns: dict[str, np.ndarray], name: str) -> int:
    lengths = {key: len(values) for key, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{name} must have columns of one length, but has {lengths}.")
    return next(iter(lengths.values()))


def _numbers(values: Any, name: str) -> np.ndarray:
    """As float64, with NaN for what is masked. Text is read if it is a plain number."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(object), math.nan)
    try:
        array = as_array(values)
    except (TypeError, ValueError):
        array = _cell_by_cell(np.asarray(values, dtype=object), name)
    if array.ndim == 0 or not len(array):
        raise ValueError(f"{name} must have a row for each run, but has the shape {array.shape}.")
    return array


def _cell_by_cell(cells: np.ndarray, name: str) -> np.ndarray:
    array = np.empty(cells.shape)
    for at, cell in np.ndenumerate(cells):
        try:
            array[at] = float(cell)
        except (TypeError, ValueError):
            raise ValueError(f"Row {at[0] if at else 0} of {name} has {cell!r:.40}, which is not a number.") from None
    return array
