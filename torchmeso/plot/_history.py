"""One coordinate of an evolution against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from torchmeso._checks import check_count
from torchmeso._mixture import ScalarMixture, from_kernels
from torchmeso._propagation import Evolution
from torchmeso.plot._canvas import INK, array, axes, coordinates, ranges, require_unbatched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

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

    A fan hides a second mode inside its bands; `density_history` shows it.

    Args:
        evolution: An unbatched evolution.
        index: The coordinate to show.
        levels: The probability inside each band.
        color: The colour of the median and the bands, which carry labels for `ax.legend()`.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch, torchmeso as tm
        >>> from matplotlib import pyplot
        >>> start = torch.distributions.Normal(1.0, 0.1)
        >>> evolution = tm.propagate(lambda t, x: -x, start, torch.linspace(0, 1, 11))
        >>> ax = tm.plot.fan(evolution, levels=(0.5, 0.9))
        >>> ax.get_legend_handles_labels()[1]
        ['90 %', '50 %', 'median']
        >>> pyplot.close(ax.figure)
    """
    marginals = _marginals(evolution, index)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.9, but got {levels}.")
    widest_first = sorted(levels, reverse=True)
    wanted = [0.5, *(p for level in widest_first for p in ((1 - level) / 2, (1 + level) / 2))]
    median, *edges = array(marginals.icdf([[p] for p in wanted]))
    t, ax = array(evolution.t), axes(ax)
    from matplotlib.colors import to_rgb

    # Solid tints, because see-through bands would all look alike in a legend.
    tints = 1 - np.linspace(0, 0.55, len(levels) + 1)[1:, None] * (1 - np.array(to_rgb(color)))
    for level, low, high, tint in zip(widest_first, edges[::2], edges[1::2], tints, strict=True):
        ax.fill_between(t, low, high, color=tint, linewidth=0, label=f"{100 * level:g} %")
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
    The colours saturate at the peak that four times in five stay under.

    Args:
        evolution: An unbatched evolution.
        index: The coordinate to show.
        limits: `(low, high)` of the coordinate; by default enough for 99.8 % of the probability at every time.
        resolution: Cells along the coordinate.
        cmap: A matplotlib colour map. It is read at the square root of the density, to show the tails.
        colorbar: Whether to add a colour bar.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch, torchmeso as tm
        >>> from matplotlib import pyplot
        >>> start = torch.distributions.Normal(1.0, 0.1)
        >>> evolution = tm.propagate(lambda t, x: -x, start, torch.linspace(0, 1, 11))
        >>> ax = tm.plot.density_history(evolution, limits=(0, 2))
        >>> print("{:.1f} to {:.1f}".format(*ax.get_ylim()))
        0.0 to 2.0
        >>> pyplot.close(ax.figure)
    """
    marginals = _marginals(evolution, index)
    low, high = ranges([marginals], limits)[0]
    edges = np.linspace(low, high, check_count(resolution, "resolution", 2) + 1)
    values = np.diff(array(marginals.cdf(edges[:, None].tolist())), axis=0).clip(0) / (edges[1] - edges[0])
    ax = axes(ax)
    from matplotlib.colors import PowerNorm

    norm = PowerNorm(0.5, 0, np.quantile(values.max(0), _SATURATION) or 1.0)
    t, centres = array(evolution.t), (edges[1:] + edges[:-1]) / 2
    mesh = ax.pcolormesh(t, centres, values, shading="nearest", cmap=cmap, norm=norm, rasterized=True)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="density", extend="max", pad=0.015)
    ax.set_xlabel("time")
    return ax


def _marginals(evolution: Evolution, index: int) -> ScalarMixture:
    """One coordinate at every time, as a batch `(T,)`."""
    if not isinstance(evolution, Evolution):
        raise TypeError(f"evolution must be an Evolution, as from tm.propagate, but got {type(evolution).__name__}.")
    require_unbatched(evolution.batch_shape, "evolution")
    kernels = evolution._kernels.marginal(coordinates(index, evolution._kernels.dim, "index", (1,)))
    return cast(ScalarMixture, from_kernels(kernels, scalar=True))
