"""What the verbs share: choosing the method, running it on a static problem, and judging the outcome."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso import _classic, _emulate
from torchmeso._checks import working_dtype
from torchmeso._classic import Classic
from torchmeso._gaussian.kernels import point_masses
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget, Outcome, Simulator, format_row
from torchmeso._methods.paths import Paths
from torchmeso._report import Report
from torchmeso._systems.calling import check_rows
from torchmeso._systems.signals import Track
from torchmeso._warning import warn
from torchmeso.laws._base import Law

Method = Adaptive | Classic


def choose_method(method: Any, budget: Budget) -> Method:
    if method is None:
        return Adaptive()
    if isinstance(method, Paths):
        refuse_without_noise(method)
    if not isinstance(method, Method):
        raise TypeError(f"method must be tm.Adaptive() or tm.Classic(), but got {method!r}.")
    if isinstance(method, Classic) and budget.tol is not None:
        raise ValueError("tol needs an estimate of the error, which Classic has not: pass `kernels`, or drop `method`.")
    return method


def refuse_without_noise(method: object) -> None:
    """`method` is `Paths`, a plan, or None."""
    if isinstance(method, Paths):
        raise ValueError(
            "method is tm.Paths, which serves only propagate and first_passage of a system with noise. Leave it out."
        )
    if method is not None:
        raise ValueError("method is a plan, which only a system with noise can follow. Leave it out.")


def require_output(output: Any) -> None:
    if output is not None and not callable(output):
        raise TypeError(f"output must be a function of (t, x), but got {type(output).__name__}.")


class Responses:
    """Gives a model's values a last axis, and remembers whether they came without one."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.shape: tuple[int, ...] | None = None

    def __call__(self, values: Tensor) -> Tensor:
        if self.shape is None:
            self.shape = tuple(values.shape[1:])
            require_within(values[0].numel(), MAX_DIMENSION, f"columns of {self.name}", "return fewer at a time")
        if values.shape[1:] != self.shape:
            raise ValueError(
                f"{self.name} must return the same columns at every call, but gave rows of shape {self.shape} and then "
                f"{tuple(values.shape[1:])}."
            )
        return values.reshape(len(values), -1)

    def of(self, function: Callable[..., Tensor] | None) -> Callable[..., Tensor] | None:
        """A function of (t, x), with its values checked and passed through these responses."""
        if function is None:
            return None
        return lambda t, x, *extra: self(check_rows(function(t, x, *extra), len(x), self.name))

    @property
    def scalar(self) -> bool:
        return self.shape == ()


def describer(law: Law) -> Callable[[Tensor], str]:
    """Writes one row of a law's columns for a message."""

    def describe(row: Tensor) -> str:
        packed = law.pack(row.unsqueeze(0), row.dtype)
        if isinstance(packed, Tensor):
            return format_row(packed[0])
        return f"{{{', '.join(f'{key!r}: {_entry(value)}' for key, value in packed.items())}}}"

    return describe


def _entry(value: Tensor | Track) -> str:
    if isinstance(value, Track):
        return f"element {int(value.rows)} of its Signal" if len(value.times) > 1 else "its Signal"
    return format_row(value.flatten()) if value.ndim > 1 else f"{value[0]:.6g}"


def carry(method: Method, law: Law, simulate: Simulator, budget: Budget) -> Outcome:
    if law.dim == 0:
        return _carry_point(method, law, simulate)
    if isinstance(method, Classic):
        return _classic.carry(method, law, simulate, budget)
    return _emulate.carry(law, simulate, budget)


def _carry_point(method: Method, law: Law, simulate: Simulator) -> Outcome:
    """Nothing is random: one run for each element of the batch, and one kernel without width."""
    z = torch.zeros(1, *law.batch_shape, 0, dtype=working_dtype(law.home), device=law.home)
    theta = law.transform(z).reshape(-1, law.size)
    y = simulate(theta)
    simulate.require_finite(theta, y)
    kernels = point_masses(y.reshape(*law.batch_shape, *y.shape[1:]).unsqueeze(-2))
    return Outcome(kernels, Report(len(theta), 1, None if isinstance(method, Classic) else 0.0))


def warn_if_short(report: Report, budget: Budget, law: Law | None = None) -> None:
    if not report.converged and budget.aim is not None and report.error is not None:
        caps = "Paths' `n` or `runs`" if report.method else "`kernels` or `runs`"
        remedy = f"Raise {caps}, ask for fewer outputs"
        if law is not None and law.draws < math.inf:
            remedy = f"It counts the sampling error of the law's {law.draws:,.0f} draws: give more of them"
        warn(
            f"The estimated error is {report.error:.2g}, over tol={budget.aim:g}, after {report.runs:,} runs and with "
            f"{report.kernels:,} kernels. {remedy}, or accept a larger `tol`."
        )
