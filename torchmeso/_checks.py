"""Checks of arguments that several parts share. Each error names the argument and the remedy."""

import math
import numbers
import operator
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere

_ROUNDING = 100  # in machine epsilons of the correlations: what forming a covariance may have cost


def working_dtype(device: torch.device) -> torch.dtype:
    """The dtype for the library's own arithmetic: float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def broadcast(**shapes: Sequence[int]) -> torch.Size:
    """The batch shape that the named arguments make together."""
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Add axes of size one to line them up."
        ) from None


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return operator.index(value)


def check_positive(value: Any, name: str) -> float:
    """Return `value` as a finite, positive float."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but got {value}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")
    return value


def check_times(t: Any, name: str, device: torch.device) -> Tensor:
    """Return `t` as a finite, strictly increasing `(T,)` tensor in the working dtype."""
    times = torch.as_tensor(t, dtype=working_dtype(device), device=device)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"{name} must be a row of times with shape (T,), but has shape {tuple(times.shape)}.")
    if not times.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinite times.")
    stalls = (times.diff() <= 0).nonzero()
    if len(stalls):
        i = int(stalls[0])
        raise ValueError(
            f"{name} must be strictly increasing, but {name}[{i + 1}] = {times[i + 1]:.10g} follows "
            f"{name}[{i}] = {times[i]:.10g}. Sort the times and drop repeats; use float64 for large times."
        )
    return times


def check_covariance(matrix: Tensor, name: str) -> None:
    """Require `(..., d, d)` matrices to be symmetric and positive semidefinite, to rounding and in any units."""
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be a covariance with shape (..., d, d), but has shape {tuple(matrix.shape)}.")
    slack = _ROUNDING * torch.finfo(matrix.dtype).eps * matrix.shape[-1]
    matrix = matrix.detach().to(working_dtype(matrix.device))
    if anywhere(~matrix.isfinite()):
        raise ValueError(f"{name} must be finite, but holds NaN or infinite values.")
    variance = matrix.diagonal(dim1=-2, dim2=-1)
    if anywhere(variance < 0):
        raise ValueError(f"{name} is not a covariance: it has the negative variance {variance.min():.4g}.")
    scale = variance.sqrt().unsqueeze(-1) * variance.sqrt().unsqueeze(-2)
    if anywhere((matrix - matrix.mT).abs() > slack * scale):
        raise ValueError(f"{name} is not a covariance: it is not symmetric. If it is a factor L, pass L @ L.mT.")
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    correlation = torch.where(matrix == 0, 0.0, matrix / scale)
    if anywhere(~correlation.isfinite()) or anywhere(torch.linalg.cholesky_ex(correlation + slack * identity).info > 0):
        raise ValueError(
            f"{name} is not a covariance: it is not positive semidefinite, so some combination of the coordinates "
            "would have a negative variance. Check its off-diagonal entries, or build it as L @ L.mT."
        )
