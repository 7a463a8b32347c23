"""From the stored outputs to the rows that a result is made of."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._emulate.design import least_runs
from torchmeso._emulate.sequence import tilted_weights, weights
from torchmeso._methods.base import Simulator, percent
from torchmeso._mixture.arguments import as_tensor
from torchmeso._propagation.common import Responses, describer
from torchmeso._reliability.verbs import real
from torchmeso._study.runs import RunTable
from torchmeso._systems.calling import check_rows
from torchmeso._warning import warn
from torchmeso.errors import ModelError

Output = Callable[[Tensor], Tensor] | int | Sequence[int] | slice | None
Limit = Callable[[Tensor], Tensor | np.ndarray]


class ReportedRuns(NamedTuple):
    z: Tensor  # (n, dim)
    y: Tensor  # (n, d)
    weight: Tensor | None  # None for points of the sequence
    scalar: bool


def reported(table: RunTable, report: Callable[[Tensor], Tensor], name: str, failed: Any) -> ReportedRuns:
    """What `report` makes of every usable run's output. Messages call it `name`."""
    if isinstance(failed, str) and failed != "raise":
        raise ValueError(f'failed must be "raise" or the value that a failed run stands for, but got {failed!r}.')
    ids, describe = _usable(table), describer(table.law)
    z, theta, outputs = (table.tensor(column, ids) for column in ("z", "input", "output"))
    plain = table.count("origin", "sequence") == len(table)
    weight = weights(z) if plain else tilted_weights(z)
    succeeded = ~outputs.reshape(len(ids), -1).isnan().any(-1)
    if not succeeded.all() and (isinstance(failed, str) or not succeeded.any()):
        first = int((~succeeded).nonzero()[0])
        raise ModelError(
            f"{int((~succeeded).sum())} of {len(ids)} runs failed, and stand for about "
            f"{percent(float(weight[~succeeded].sum() / weight.sum()))} of the probability. Mend the cause and call "
            "retry() and run(), or pass failed=, the value that they stand for; at least one run must succeed. "
            f"Run {ids[first]}, at the input {describe(theta[first])}, gave: {table.errors()[ids[first]]}"
        )
    values, responses = report(outputs[succeeded]).to(z.dtype), Responses(name)
    y = responses(values if succeeded.all() else _substitute(values, succeeded, failed))
    Simulator(lambda _: y[:, None], None, describe).require_finite(theta, y[:, None], weight)
    return ReportedRuns(z, y, None if plain else weight, responses.scalar)


def _usable(table: RunTable) -> list[int]:
    """The runs up to the first without an answer, since the quick ones alone would be biased; and all added ones."""
    count, least = table.answered(), least_runs(table.law)
    ids = table.db.column("SELECT id FROM runs WHERE id < ? OR origin = 'added' ORDER BY id", count)
    if count < len(table):
        news = f"The study is not done: run {count} is the first of {len(table)} without an answer"
        if len(ids) < least:
            raise ValueError(f"{news}, and a result needs the first {least}. Call run, or ask and tell.")
        warn(f"{news}, so this result uses only those before it.")
    return ids


def select(outputs: Tensor, output: Output) -> Tensor:
    """What is reported of the outputs `(n, ...)`, as `(n,)` or `(n, d)`."""
    if callable(output):
        return check_rows(output(outputs), len(outputs), "output")
    if output is not None:
        columns = outputs[:, None] if outputs.ndim == 1 else outputs
        try:
            outputs = columns[:, list(output) if isinstance(output, tuple) else output]  # type: ignore[index]
        except (IndexError, TypeError):
            raise ValueError(
                f"output must be a function, or columns from 0 to {columns.shape[1] - 1}, but got {output!r}."
            ) from None
    if outputs.ndim > 2:
        raise ValueError(
            f"Each run gave an array of shape {tuple(outputs.shape[1:])}. Pass output=, a function that makes a number "
            "or a row of each, such as lambda y: y.flatten(1)."
        )
    return outputs


def margins(outputs: Tensor, limit: Limit) -> Tensor:
    """The limit's values `(n, k)` at the outputs `(n, ...)`."""
    values = real(limit(outputs.clone()))
    values = torch.tensor(values.copy(), device=outputs.device) if isinstance(values, np.ndarray) else values
    return check_rows(values, len(outputs), "limit").reshape(len(outputs), -1).to(outputs.dtype)


def _substitute(values: Tensor, succeeded: Tensor, failed: Any) -> Tensor:
    """`values` in the rows that `succeeded`, and `failed` in the others."""
    stand_in = as_tensor(failed, "failed", values.dtype, values.device)
    if stand_in.shape not in ((), values.shape[1:]) or not stand_in.isfinite().all():
        raise ValueError(
            f"failed must be finite, and a number or a value of the result's shape {tuple(values.shape[1:])}, but got "
            f"{failed!r}. For a collapse, name a value beyond your limit."
        )
    return stand_in.expand(torch.Size((len(succeeded), *values.shape[1:]))).index_put((succeeded,), values)
