"""From the stored outputs to the rows that a result is made of."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._mixture.arguments import as_tensor
from torchmeso._reliability.verbs import real
from torchmeso._systems.calling import check_rows

Output = Callable[[Tensor], Tensor] | int | Sequence[int] | slice | None
Limit = Callable[[Tensor], Tensor | np.ndarray]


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


def substitute(values: Tensor, succeeded: Tensor, failed: Any) -> Tensor:
    """`values` in the rows that `succeeded`, and `failed` in the others."""
    stand_in = as_tensor(failed, "failed", values.dtype, values.device)
    if stand_in.shape not in ((), values.shape[1:]) or not stand_in.isfinite().all():
        raise ValueError(
            f"failed must be finite, and a number or a value of the result's shape {tuple(values.shape[1:])}, but got "
            f"{failed!r}. For a collapse, name a value beyond your limit."
        )
    return stand_in.expand(torch.Size((len(succeeded), *values.shape[1:]))).index_put((succeeded,), values)
