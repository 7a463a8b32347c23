"""Coefficients that a model is built with and that `params` may replace run by run."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor


def coefficient(value: object, name: str, device: torch.device | None = None) -> Tensor:
    """`value` as a finite float64 tensor that keeps its gradient."""
    if device is None:
        device = value.device if isinstance(value, Tensor) else torch.device("cpu")
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be made of numbers, not {type(value).__name__}. A random one goes in `params`."
        ) from error
    if not torch.isfinite(tensor).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Give finite numbers.")
    return tensor


def overrides(params: object, known: Collection[str], model: str) -> Mapping[str, Tensor]:
    """`params` as a dict. A misspelt key is refused: it would leave its coefficient fixed without a word."""
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise TypeError(f"{model} takes `params` as a dict with keys among {', '.join(known)}.")
    for key in params:
        if key not in known:
            raise ValueError(f"`params` has the key {key!r}, which {model} does not know. Use {', '.join(known)}.")
    return params
