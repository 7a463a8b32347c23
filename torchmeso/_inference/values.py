"""Reading what was observed."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import anywhere


def as_observations(y: Any, like: Tensor) -> Tensor:
    """A tensor in which NaN marks what is missing, or masked."""
    y = _filled(y)
    y = y.to(like) if isinstance(y, Tensor) else torch.tensor(y, dtype=like.dtype, device=like.device)
    if anywhere(y.isinf()):
        raise ValueError("y holds infinite values. Mark what is missing with NaN.")
    return y


def _filled(y: Any) -> Any:
    if isinstance(y, torch.masked.MaskedTensor):
        return torch.where(y.get_mask(), y.get_data(), math.nan)
    if isinstance(y, np.ndarray):
        return np.ma.filled(y.astype(np.float64, order="C"), math.nan)
    if isinstance(y, list | tuple):  # its rows may be masked arrays
        return [item.tolist() if isinstance(item, np.ndarray) else item for item in map(_filled, y)]
    return y
