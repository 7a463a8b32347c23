"""The density of one mixture."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmeso._checks import check_count
from torchmeso._mixture import GaussianMixture, ScalarMixture
from torchmeso.plot._canvas import INK, array, axes, coordinates, ranges, require_unbatched

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ELLIPSES = 600  # more would hide the density


@torch.no_grad()
def density(
    mixture: GaussianMixture | ScalarMixture,
    dims: int | Sequence[int] | None = None,
    *,
    ellipses: bool = True,
    limits: Sequence[float] | Sequence[Sequence[float]] | None = None,
    levels: int = 12,
    resolution: int = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw filled contours of a joint density with its kernels' ellipses, or a scalar density as a curve.

    Args:
        mixture: An unbatched mixture; `pool()` a batch first.
        dims: The one or two coordinates to show; by default the first two.
        ellipses: Whether to outline each kernel at one standard deviation, fainter for less weight. Of a large
            mixture only the 600 heaviest are drawn.
        limits: `(low, high)` for each coordinate shown; by default enough for 99.8 % of each marginal.
        levels: About how many contours.
        resolution: Grid points along each axis.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import torchmeso as tm
        >>> from matplotlib import pyplot
        >>> ax = tm.plot.density(tm.ScalarMixture([0.0], [1.0]), limits=(-3, 3))
        >>> print(f"{ax.lines[0].get_ydata().max():.3f}")  # 1 / √(2π)
        0.399
        >>> pyplot.close(ax.figure)
    """
    if not isinstance(mixture, GaussianMixture | ScalarMixture):
        raise TypeError(f"mixture must be a mixture, but got {type(mixture).__name__}. Of an Evolution, pass one time.")
    require_unbatched(mixture.batch_shape, "mixture")
    resolution = check_count(resolution, "resolution", 2)
    if isinstance(mixture, ScalarMixture):
        low, high = ranges([mixture], limits)[0]
        return _curve(mixture, np.linspace(low, high, 2 * resolution), ax)
    size = mixture.event_shape[0]
    shown = coordinates(range(min(size, 2)) if dims is None else dims, size, "dims", (1, 2))
    marginals = [mixture.marginal(i) for i in shown]
    if len(shown) == 1:
        return density(marginals[0], limits=limits, resolution=resolution, ax=ax)
    plane = mixture.marginal(shown)
    x, y = (np.linspace(low, high, resolution) for low, high in ranges(marginals, limits))
    grid = torch.from_numpy(np.stack(np.meshgrid(x, y), -1)).to(plane.loc.device)
    values = array(plane.log_prob(grid).exp())
    ax = axes(ax)
    ax.contourf(x, y, values, levels=levels, cmap="Blues")
    if ellipses:
        _outline(plane, ax)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), xlabel=f"$x_{{{shown[0]}}}$", ylabel=f"$x_{{{shown[1]}}}$")
    return ax


def _curve(mixture: ScalarMixture, x: np.ndarray, ax: "Axes | None") -> "Axes":
    values = array(mixture.log_prob(torch.from_numpy(x).to(mixture.loc.device)).exp())
    ax = axes(ax)
    (line,) = ax.plot(x, values)
    ax.fill_between(x, values, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylabel("density")
    return ax


def _outline(plane: GaussianMixture, ax: "Axes") -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    weights = array(plane.weights)
    heaviest = np.argsort(weights)[-_MOST_ELLIPSES:]
    angle = np.linspace(0, 2 * np.pi, 49)
    circle = np.stack([np.cos(angle), np.sin(angle)], -1)
    rings = array(plane.loc)[heaviest, None] + circle @ array(plane.scale_tril)[heaviest].swapaxes(-1, -2)
    colours = to_rgba_array(INK, alpha=0.7 * np.sqrt(weights[heaviest] / weights.max()))
    ax.add_collection(LineCollection(list(rings), colors=colours, linewidths=0.5))
