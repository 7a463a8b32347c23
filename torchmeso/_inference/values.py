"""Reading what was observed, and warning of what does not suit Gaussian noise."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._gaussian.factor import diagonal
from torchmeso._systems.ivp import take_rows
from torchmeso.errors import AccuracyWarning

_REACH = 3.0  # deviations of the noise, within which a cut matters
_LOOKS, _SECTIONS = 8, 256  # segments that are searched for a jump, and the points on each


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


def watching_the_cut(observe: Callable[..., Any], y: Tensor, noise: Tensor | None, leading: int) -> Callable[..., Any]:
    """`observe`, which warns if it jumps by a turn close to y, as a bearing does. x follows `leading` arguments.

    Gaussian noise knows no turns, so it would rule out all states on the far side.
    """
    if noise is None or vmapped():
        return observe
    reach = _REACH * diagonal(noise.detach()).sqrt().reshape(-1, y.shape[-1]).amax(0)
    values = y.detach().reshape(-1, y.shape[-1]).abs().nan_to_num(0.0).amax(0)
    columns = (((values - math.pi).abs() < reach) & (reach < math.pi)).nonzero()[:, 0].tolist()
    looks = [_LOOKS]

    def watched(*arguments: Any) -> Any:
        result, x = observe(*arguments), arguments[leading]
        for column in columns if looks[0] > 0 and isinstance(result, Tensor) and len(result) == len(x) else ():
            angle = result.detach().reshape(len(x), -1)[:, column]
            low, high = angle.argmin(), angle.argmax()
            if -math.pi - 1e-6 <= angle[low] < -math.pi / 2 and math.pi / 2 < angle[high] <= math.pi + 1e-6:
                shares = torch.linspace(0, 1, _SECTIONS, dtype=x.dtype, device=x.device).unsqueeze(-1)
                rest = take_rows(arguments[leading + 1 :], high.expand(_SECTIONS))
                with torch.no_grad():
                    along = observe(*arguments[:leading], x[low].lerp(x[high], shares), *rest)
                looks[0] -= 1
                if along.reshape(_SECTIONS, -1)[:, column].diff().abs().max() > 1.9 * math.pi:
                    looks[0] = 0
                    message = (
                        f"Component {column} of observe jumps from π to −π close to y, like an angle, and Gaussian "
                        "noise rules out the states across that cut. Return torch.distributions.VonMises(angle, 1 / "
                        "variance) from observe in place of noise_covariance, or measure the angle from another axis."
                    )
                    warnings.warn(message, AccuracyWarning, stacklevel=caller_depth())
        return result

    return watched if columns else observe


def caller_depth() -> int:
    """The `stacklevel` at which a warning points at the line that called the library."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("torchmeso.", "torch.utils.")):
        frame, depth = frame.f_back, depth + 1
    return depth
