"""The way from tensors to matplotlib, which is imported only when something is drawn."""

import operator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._mixture import ScalarMixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#14456b"
_MARGIN = 0.05  # of the extent of what is drawn, shown around it
_TAIL = 1e-3  # of the probability, on each side, that is not counted in that extent


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        remedy = "Run pip install matplotlib, or install the extra torchmeso[plot]."
        raise ImportError(f"torchmeso.plot needs matplotlib. {remedy}") from error
    return pyplot.subplots(layout="constrained")[1]


def array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        return values.detach().cpu().to(torch.float64).numpy()
    return np.asarray(values, dtype=np.float64)


def coordinates(wanted: Any, size: int, name: str, counts: tuple[int, ...]) -> list[int]:
    """`wanted`, one index or several, as distinct indices below `size`."""
    indices = [operator.index(i) for i in np.atleast_1d(wanted)]
    distinct = list(dict.fromkeys(i % size for i in indices if -size <= i < size))
    if len(distinct) != len(indices) or len(indices) not in counts:
        many = " or ".join(map(str, counts))
        raise ValueError(f"{name} must pick {many} of the coordinates 0 to {size - 1}, but got {wanted}.")
    return distinct


def ranges(marginals: list[ScalarMixture], limits: Any) -> np.ndarray:
    """`(low, high)` for each coordinate: the `limits`, or what shows every element of its marginal's batch."""
    if limits is None:
        return np.array([around(array(marginal.icdf([[_TAIL], [1 - _TAIL]]))) for marginal in marginals])
    ends = np.atleast_2d(array(limits))
    if ends.shape != (len(marginals), 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise ValueError(f"limits must be (low, high) for each of {len(marginals)} coordinates, but got {limits}.")
    return ends


def around(values: np.ndarray, otherwise: float = 10.0) -> tuple[float, float]:
    """Limits that show the values. If they are all the same, their extent is taken to be `otherwise`."""
    margin = _MARGIN * (np.ptp(values) or otherwise)
    return values.min() - margin, values.max() + margin


def require_unbatched(batch_shape: tuple[int, ...], name: str) -> None:
    if batch_shape:
        raise ValueError(
            f"{name} has the batch shape {tuple(batch_shape)}, and a plot shows one density. "
            "Average over the batch with .pool(), or compute one element alone."
        )
