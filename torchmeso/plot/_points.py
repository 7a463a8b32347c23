"""Points with their Voronoi cells."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import Voronoi

from torchmeso.plot._canvas import INK, around, array, axes, coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Four extra points this many extents away close every cell, and own nothing that is in view.
_FAR = 10.0


def points(x: Any, dims: Sequence[int] = (0, 1), *, cells: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Draw points `(n, d)` and the borders of their Voronoi cells.

    Args:
        x: The points, such as `tm.points.normal(89, 2)` or a mixture's `loc`.
        dims: The two coordinates to show. The cells are those of the points in this plane.
        cells: Whether to draw the cells.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import torchmeso as tm
        >>> from matplotlib import pyplot
        >>> ax = tm.plot.points(tm.points.normal(13, 2))
        >>> len(ax.collections[-1].get_offsets())
        13
        >>> pyplot.close(ax.figure)
    """
    table = array(x)
    if table.ndim != 2 or not len(table) or not np.isfinite(table).all():
        raise ValueError(f"x must hold finite points with shape (n, d), but has shape {table.shape}.")
    plane = table[:, coordinates(dims, table.shape[1], "dims", (2,))]
    ax, extent = axes(ax), np.ptp(plane, axis=0).max() or 1.0
    if cells:
        from matplotlib.collections import LineCollection

        ax.add_collection(LineCollection(list(_borders(plane, extent)), colors="0.65", linewidths=0.6))
    ax.scatter(plane[:, 0], plane[:, 1], s=9, color=INK, zorder=3)
    ax.set(xlim=around(plane[:, 0], extent), ylim=around(plane[:, 1], extent))
    return ax


def _borders(plane: np.ndarray, extent: float) -> np.ndarray:
    """The cells' edges, `(edges, 2, 2)`."""
    centre = plane.mean(0)
    corners = _FAR * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    diagram = Voronoi(np.vstack([(plane - centre) / extent, corners]))
    edges = np.array(diagram.ridge_vertices)[(diagram.ridge_points < len(plane)).all(-1)]
    return centre + extent * diagram.vertices[edges]
