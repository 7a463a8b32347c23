"""The one place where a user's function is called."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._systems.signals import read

_TIME_RESOLUTION = 1e-4  # of the span: a dtype that rounds the times by more cannot stand for them


class Caller:
    """Calls `f(t, x, *extra)` in the user's dtype, and returns a checked result in the dtype of x."""

    def __init__(self, dtype: torch.dtype, times: Tensor) -> None:
        self.dtype, self.device = dtype, times.device
        first, last = times[[0, -1]].tolist()
        resolved = torch.finfo(dtype).eps * max(abs(first), abs(last)) <= _TIME_RESOLUTION * (last - first)
        self.time_dtype = dtype if resolved or first == last else times.dtype

    def time(self, t: float | Tensor) -> Tensor:
        return torch.as_tensor(t, dtype=self.time_dtype, device=self.device)

    def raw(self, function: Callable[..., Any], t: float | Tensor, x: Tensor, extra: tuple[Any, ...]) -> Any:
        """The function's result, whatever it is."""
        return function(self.time(t), x.to(self.dtype), *read(extra, t))

    def vector(
        self, function: Callable[..., Any], name: str, t: float | Tensor, x: Tensor, extra: tuple[Any, ...]
    ) -> Tensor:
        """A result with the shape of x."""
        value = self.raw(function, t, x, extra)
        if not isinstance(value, Tensor) or value.shape != x.shape:
            raise wrong_shape(name, f"(n, d) = {tuple(x.shape)}", value, "Stack the coordinates along the last axis.")
        return value.to(x.dtype)

    def rows(
        self, function: Callable[..., Any], name: str, t: float | Tensor, x: Tensor, extra: tuple[Any, ...]
    ) -> Tensor:
        """A result `(n,)` or `(n, k)`."""
        return check_rows(self.raw(function, t, x, extra), len(x), name).to(x.dtype)


def check_rows(value: Any, rows: int, name: str) -> Tensor:
    if not isinstance(value, Tensor) or value.ndim not in (1, 2) or len(value) != rows or value.numel() == 0:
        raise wrong_shape(name, f"(n,) or (n, d) with n = {rows}", value, "Give one row for each row of its input.")
    if value.is_complex():
        raise ValueError(f"{name} must return real values; stack the real and imaginary parts as columns.")
    return value


def wrong_shape(name: str, expected: str, value: Any, remedy: str) -> Exception:
    if not isinstance(value, Tensor):
        return TypeError(f"{name} must return a tensor of shape {expected}, but returned {type(value).__name__}.")
    return ValueError(f"{name} must return the shape {expected}, but returned {tuple(value.shape)}. {remedy}")
