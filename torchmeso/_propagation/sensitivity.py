"""Which inputs matter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import explaining_transforms
from torchmeso._emulate.design import free_runs, most_runs, require_runs
from torchmeso._emulate.emulation import Emulation
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._emulate.sobol import indices
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget
from torchmeso._propagation.common import Responses
from torchmeso._propagation.static import require_model, result_dtype, simulator
from torchmeso._report import Report
from torchmeso._warning import warn
from torchmeso.laws._base import Law
from torchmeso.laws._convert import as_law

_AIM = 0.01  # the error of an index, without a cap: they are read to two digits
_AMPLE = 1e-4  # an emulator's error that moves no index by a thousandth of that


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The Sobol indices of q inputs, as `sensitivity` and `Study.sensitivity` return them.

    Each tensor is `(q,)` for a model that gives a number, and `(q, d)` for one that gives a row. Printing gives a
    table, and `tm.plot.sensitivity` a chart.

    Attributes:
        first: The share of the variance that each input explains alone.
        total: The share in which it takes part, interactions included. An input with none can be fixed.
        error: An estimate of the absolute error of both. The truth is meant to lie within three times this.
        names: The inputs' names: a dict's keys, or "x[0]", "x[1]" and so on.
        report: The number of runs. Its `error` is the largest of `error`.

    Example:
        >>> import torch, torchmeso as tm
        >>> normal = torch.distributions.Normal(0.0, 1.0)
        >>> result = tm.sensitivity(lambda x: x["a"] + x["a"] * x["b"], {"a": normal, "b": normal}, runs=32)
        >>> for name, first, total in zip(result.names, result.first, result.total):
        ...     print(f"{name} {first:.1f} {total:.1f}")
        a 0.5 1.0
        b 0.0 0.5
    """

    first: Tensor
    total: Tensor
    error: Tensor
    names: tuple[str, ...]
    report: Report

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        columns = (part.detach().reshape(len(self.names), -1).tolist() for part in (self.first, self.total, self.error))
        rows = (
            f"{name:<{width}}" + " |".join(f"  {a:.3f}  {b:.3f} ± {c:.1g}" for a, b, c in zip(*row, strict=True))
            for name, *row in zip(self.names, *columns, strict=True)
        )
        return "\n".join([f"{'':<{width}}  first  total", *rows])


@explaining_transforms
def sensitivity(model: Callable[[Any], Tensor | np.ndarray], law: Any, *, runs: int | None = None) -> Sensitivity:
    """The Sobol indices of `model(x)`, where x follows `law`, from the runs and the emulator of `pushforward`.

    Args:
        model: As for `pushforward`.
        law: Independent inputs, without a batch: a list or dict of scalar laws and numbers, or a Gaussian with a
            diagonal covariance. A constant has the indices 0.
        runs: The rows that the model is given, all in one call: at least q + 2 for q random inputs. Default: from
            1,024, as many as an error of 0.01 needs, up to the cap of `pushforward`.

    Returns:
        The indices and their errors. If the model is differentiable, so are the indices.

    Raises:
        ModelError: If the model gives NaN or infinite values.

    Warns:
        AccuracyWarning: If `runs` is not given, and the error stays over 0.01.

    Example:
        >>> import torch, torchmeso as tm
        >>> law = [torch.distributions.Normal(0.0, 1.0)] * 2
        >>> result = tm.sensitivity(lambda x: 3 * x[:, 0] + 4 * x[:, 1], law, runs=8)
        >>> [round(share, 2) for share in result.first.tolist()]
        [0.36, 0.64]
    """
    require_model(model)
    budget, inputs, responses = Budget(runs=runs), as_law(law, "law"), Responses("model")
    require_independent(inputs)
    cap = budget.runs or most_runs(inputs)
    require_runs(inputs, cap)
    require_within(cap * inputs.size, MAX_ELEMENTS, "numbers of the inputs", "pass a smaller `runs`")
    simulate, told, count = simulator(model, inputs, responses), list[Tensor](), budget.runs or free_runs(inputs)
    while True:
        z = sequence(count, inputs.dim, inputs.home)
        theta = inputs.transform(z)
        told.append(simulate(theta[sum(map(len, told)) :]))
        simulate.require_finite(theta, y := torch.cat(told), weights(z))
        result = of_runs(inputs, z, y[:, 0], None, responses.scalar, None if budget.runs else _AIM)
        if result.report.converged or count == cap:
            break
        count = min(cap, 4 * count)
    if not result.report.converged:
        message = f"The indices' estimated error is {result.report.error:.2g} after {count:,} runs. Pass more `runs`."
        warn(message)
    return result


def require_independent(law: Law) -> None:
    if law.batch_shape:
        raise ValueError(
            f"law has the batch shape {tuple(law.batch_shape)}, but sensitivity takes one law. Make its elements "
            "the inputs of one run with Independent(law, 1) or Pyro's .to_event(1), or call it for each."
        )
    if not law.dim:
        raise ValueError("law has no random input, so there is no variance to share out.")
    if not law.independent:
        raise ValueError(
            "law has inputs that depend on each other, and Sobol indices need independent ones: otherwise the variance "
            "has no unique share for each. Write the model as a function of independent inputs, and pass their laws "
            "as a list or dict."
        )


def of_runs(law: Law, z: Tensor, y: Tensor, weight: Tensor | None, scalar: bool, aim: float | None) -> Sensitivity:
    """From finite outputs `(n, d)` at the points z, which need a `weight` unless they are the sequence's."""
    require_runs(law, len(z))
    first, total, error = indices(Emulation(law, z, y[..., None], weight, _AMPLE))

    def by_column(values: Tensor) -> Tensor:
        table = values.new_zeros(law.size, values.shape[-1])
        table[law.random] = values
        return (table[:, 0] if scalar else table).to(result_dtype(law))

    report = Report(len(z), 0, float(error.max()), converged=float(error.max()) <= (aim or math.inf))
    return Sensitivity(by_column(first), by_column(total), by_column(error), column_names(law), report)


def column_names(law: Law) -> tuple[str, ...]:
    layout = {"x": (law.size,)} if law.layout is None else law.layout
    return tuple(f"{key}{list(at) or ''}" for key, shape in layout.items() for at in np.ndindex(shape))
