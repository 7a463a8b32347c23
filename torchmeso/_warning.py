"""Warnings that point at the line that called the library, however deep they arise."""

import inspect
import warnings

from torchmeso.errors import AccuracyWarning

_INSIDE = ("torchmeso", "torch", "torchdiffeq", "functools", "contextlib")


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
