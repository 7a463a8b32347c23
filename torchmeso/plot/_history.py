"""One coordinate of an evolution against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmeso._checks import check_count
from torchmeso._mixture import GaussianMixture, ScalarMixture
from torchmeso._propagation import Evolution
from torchmeso.plot._canvas import INK, array, axes, coordinates, require_unbatched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_REACH = 3.5  # deviations on either side of the mean that the default limits hold, at every time
# The colours saturate at this quantile of the times' peaks: a start from a point would leave all else blank.
_SATURATION = 0.8


@torch.no_grad()
def fan(
    evolution: Evolution,
    index: int = 0,
    *,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    color: str = INK,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a fan chart: the median, and central bands that hold the probabilities `levels`.

    Args:
        evolution: An unbatched evolution.
        index: The coordinate to show.
        levels: The probability inside each band.
        color: The colour of the median and the bands, which carry labels for `ax.legend()`.
        ax: Where to draw.
    """
    index = _check(evolution, index)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.9, but got {levels}.")
    widest_first = sorted(levels, reverse=True)
    wanted = [0.5, *(p for level in widest_first for p in ((1 - level) / 2, (1 + level) / 2))]
    median, *edges = np.array([array(_marginal(evolution, i, index).icdf(wanted)) for i in range(len(evolution))]).T
    t, ax = array(evolution.t), axes(ax)
    for level, low, high in zip(widest_first, edges[::2], edges[1::2], strict=True):
        ax.fill_between(t, low, high, color=color, alpha=0.2, linewidth=0, label=f"{100 * level:g} %")
    ax.plot(t, median, color=color, linewidth=1, label="median")
    ax.set_xlabel("time")
    ax.margins(x=0)
    return ax


@torch.no_grad()
def density_history(
    evolution: Evolution,
    index: int = 0,
    *,
    limits: Sequence[float] | None = None,
    resolution: int = 200,
    cmap: "str | Colormap" = "Blues",
    colorbar: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a coordinate's density against time as an image.

    Each cell shows its probability over its height, so a density thinner than a cell, or a fixed state, is seen too.

    Args:
        evolution: An unbatched evolution.
        index: The coordinate to show.
        limits: `(low, high)` of the coordinate; by default 3.5 deviations around the mean at every time.
        resolution: Cells along the coordinate.
        cmap: A matplotlib colour map. It is read at the square root of the density, to show the tails.
        colorbar: Whether to add a colour bar.
        ax: Where to draw.
    """
    index = _check(evolution, index)
    low, high = _limits(evolution, index) if limits is None else limits
    if not low < high:
        raise ValueError(f"limits must be (low, high), but got {limits}.")
    edges = np.linspace(low, high, check_count(resolution, "resolution", 2) + 1)
    at = torch.from_numpy(edges).to(evolution.mean.device)
    below = np.array([array(_marginal(evolution, i, index).cdf(at)) for i in range(len(evolution))])
    values = np.diff(below).clip(0).T / (edges[1] - edges[0])
    ax = axes(ax)
    from matplotlib.colors import PowerNorm

    norm = PowerNorm(0.5, 0, np.quantile(values.max(0), _SATURATION) or 1.0)
    t, centres = array(evolution.t), (edges[1:] + edges[:-1]) / 2
    mesh = ax.pcolormesh(t, centres, values, shading="nearest", cmap=cmap, norm=norm, rasterized=True)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="density", extend="max", pad=0.015)
    ax.set_xlabel("time")
    return ax


def _check(evolution: Evolution, index: int) -> int:
    if not isinstance(evolution, Evolution):
        raise TypeError(f"evolution must be an Evolution, as from tm.propagate, but got {type(evolution).__name__}.")
    require_unbatched(evolution[0].batch_shape, "evolution")
    return coordinates(index, evolution[0].event_shape.numel(), "index", (1,))[0]


def _marginal(evolution: Evolution, time: int, index: int) -> ScalarMixture:
    mixture = evolution[time]
    return mixture.marginal(index) if isinstance(mixture, GaussianMixture) else mixture


def _limits(evolution: Evolution, index: int) -> tuple[float, float]:
    mean, spread = (array(x).reshape(len(evolution), -1)[:, index] for x in (evolution.mean, evolution.stddev))
    low, high = (mean - _REACH * spread).min(), (mean + _REACH * spread).max()
    return (low, high) if low < high else (low - 0.5, high + 0.5)
