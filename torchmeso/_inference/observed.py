"""Reading what was observed, and warning of what does not suit Gaussian noise."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._classic import Classic
from torchmeso._gaussian.factor import diagonal
from torchmeso._methods.base import Budget
from torchmeso._systems.ivp import take_rows
from torchmeso._transport.step.observation import Prediction
from torchmeso._warning import warn

DEFAULT_NATS = 0.05  # of `tol`
_REACH = 3.0  # deviations of the noise, within which a cut matters
_LOOKS, _SECTIONS = 8, 256  # segments that are searched for a jump, and the points on each


class Observed(NamedTuple):
    """What a model has besides its system and its times."""

    observe: Callable[..., Prediction]
    noise: Tensor | None  # (*batch, m, m)
    budget: Budget
    classic: Classic | None  # for the cubature filter

    @property
    def aim(self) -> float:
        return self.budget.tol or DEFAULT_NATS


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
    looks = _LOOKS

    def watched(*arguments: Any) -> Any:
        nonlocal looks
        result, x = observe(*arguments), arguments[leading]
        for column in columns if looks > 0 and isinstance(result, Tensor) and len(result) == len(x) else ():
            if (ends := _opposite_rows(result.detach().reshape(len(x), -1)[:, column])) is None:
                continue
            looks -= 1
            if _along(observe, arguments, leading, *ends)[:, column].diff().abs().max() > 1.9 * math.pi:
                looks = 0
                warn(
                    f"Component {column} of observe jumps from π to −π close to y, like an angle, and Gaussian noise "
                    "rules out the states across that cut. Return torch.distributions.VonMises(angle, 1 / variance) "
                    "from observe in place of noise_covariance, or measure the angle from another axis."
                )
        return result

    return watched if columns else observe


def _opposite_rows(angle: Tensor) -> tuple[Tensor, Tensor] | None:
    """The rows of the least and the largest value, if these could be angles on the two sides of the cut."""
    low, high = angle.argmin(), angle.argmax()
    opposite = -math.pi - 1e-6 <= angle[low] < -math.pi / 2 and math.pi / 2 < angle[high] <= math.pi + 1e-6
    return (low, high) if opposite else None


@torch.no_grad()
def _along(observe: Callable[..., Any], arguments: tuple[Any, ...], leading: int, start: Tensor, end: Tensor) -> Tensor:
    """`observe` on the segment between two rows of x."""
    x, rest = arguments[leading], take_rows(arguments[leading + 1 :], end.expand(_SECTIONS))
    shares = torch.linspace(0, 1, _SECTIONS, dtype=x.dtype, device=x.device).unsqueeze(-1)
    return observe(*arguments[:leading], x[start].lerp(x[end], shares), *rest).reshape(_SECTIONS, -1)
