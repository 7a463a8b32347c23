"""Tables of runs that were made elsewhere: their columns by name, and the points z behind their inputs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._propagation.sensitivity import column_names
from torchmeso._study.crews import as_array
from torchmeso.laws._base import Law
from torchmeso.laws._combine import Product
from torchmeso.laws._copula import _Correlated
from torchmeso.laws._gaussian import linearised

_REACH = 8.0  # deviations: beyond them a quantile function tells no two values apart, and 6e-16 of a law lies
_HALVINGS = 56  # leave z to rounding
_DIGITS = 1e-6  # of a value or of its spread: a table may have been written with seven digits


def read_inputs(law: Law, inputs: Any) -> np.ndarray:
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
    random = [names[column] for column in law.random]
    missing, unknown = [name for name in random if name not in columns], [name for name in columns if name not in names]
    if missing or unknown:
        faults = [
            f"{fault} {found}"
            for fault, found in (("lacks the columns", missing), ("has the unknown columns", unknown))
            if found
        ]
        raise ValueError(f"inputs {' and '.join(faults)}. The law has {list(names)}.")
    count, middle = _length(columns, "inputs"), as_array(law.transform(law.zeros(1, law.dim)))[0]
    return np.stack([columns.get(name, np.full(count, value)) for name, value in zip(names, middle, strict=True)], -1)


def read_outputs(outputs: Any, known: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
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


def require_finite(rows: np.ndarray, name: str, labels: tuple[str, ...] | None = None) -> None:
    if len(faults := np.argwhere(~np.isfinite(rows.reshape(len(rows), -1)))):
        row, column = faults[0]
        where = f" in {labels[column]!r}" if labels else ""
        raise ValueError(f"Row {row} of {name} has NaN or an infinite value{where}. Fill it in, or remove the row.")


def normals(law: Law, rows: np.ndarray) -> Tensor:
    """The points `z (n, dim)` that the law takes to the rows."""
    theta = torch.from_numpy(rows).to(law.zeros())
    with torch.no_grad():
        z = _inverse(law, theta)
        spread = (
            law.transform(torch.eye(law.dim + 1, law.dim, dtype=z.dtype, device=z.device)).diff(dim=0).abs().amax(0)
        )
        outside = ~((law.transform(z) - theta).abs() <= _DIGITS * (theta.abs() + spread))
    outside |= (z.abs() > _REACH).any(-1, keepdim=True) & _furthest(law, theta, spread)
    if outside.any():
        row, column = outside.nonzero()[0].tolist()
        raise ValueError(
            f"Row {row} of inputs has {column_names(law)[column]!r} = {rows[row, column]:.9g}, which the law does not "
            f"give: it is outside the support, or over {_REACH:g} deviations out. Check the units and the law, or "
            "remove the row."
        )
    return z


def _furthest(law: Law, theta: Tensor, spread: Tensor) -> Tensor:
    """In each row, the column that is furthest from the middle of the law."""
    away = (theta - law.transform(law.zeros(1, law.dim))).abs() / spread.masked_fill(spread == 0, math.inf)
    return away == away.amax(-1, keepdim=True)


def _inverse(law: Law, theta: Tensor) -> Tensor:
    """The z whose image is nearest to theta."""
    gaussian = law.gaussian
    if gaussian is not None and gaussian.size == 1:
        affine = linearised(law)
        scale = affine.root.norm(dim=-1).clamp(min=torch.finfo(theta.dtype).tiny)[law.random]
        return ((theta - affine.mean)[:, law.random] / scale) @ torch.linalg.pinv(
            affine.root[law.random] / scale[:, None]
        ).T
    if law.independent:
        return _bisect(law, theta[:, law.random])
    if isinstance(law, Product):
        shares = theta.split([part.size for part in law.parts], -1)
        return torch.cat(
            [_inverse(part, share.to(part.home)).to(theta) for part, share in zip(law.parts, shares, strict=True)], -1
        )
    if isinstance(law, _Correlated):
        return _inverse(law.normals, _inverse(law.marginals, theta))
    raise ValueError(
        "add needs the standard normal point behind each row, and can find it for independent inputs, Gaussians and "
        "copulas only. A mixture of vectors, a flow, a decoder or dependent draws may reach a row from many points or "
        "from none. Describe the inputs by tm.laws.Copula, or let the study choose its runs."
    )


def _bisect(law: Law, theta: Tensor) -> Tensor:
    """For independent inputs, each of which rises or falls with its own z."""
    low, high = torch.full_like(theta, -_REACH), torch.full_like(theta, _REACH)
    rising = (law.transform(high[:1]) > law.transform(low[:1]))[:, law.random]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = (law.transform(middle)[:, law.random] < theta) == rising
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return (low + high) / 2


def _has_names(table: Any) -> bool:
    """Whether it is a dict, a DataFrame or a structured array."""
    return (
        isinstance(table, Mapping)
        or hasattr(table, "columns")
        or bool(getattr(getattr(table, "dtype", None), "names", None))
    )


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
