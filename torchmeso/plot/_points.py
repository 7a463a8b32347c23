"""Points with their Voronoi cells."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import Voronoi

from torchmeso.plot._canvas import INK, array, axes, coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.08  # of the points' extent, shown around them
# Four extra points this many extents away close every cell, and own nothing that is in view.
_FAR = 10.0


def points(x: Any, dims: Sequence[int] = (0, 1), *, cells: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Draw points `(n, d)` and the borders of their Voronoi cells.

    Args:
        x: The points, such as `tm.points.normal(89, 2)` or a mixture's `loc`.
        dims: The two coordinates to show. The cells are those of the points in this plane.
        cells: Whether to draw the cells.
        ax: Where to draw.
    """
    table = array(x)
    if table.ndim != 2 or not len(table) or not np.isfinite(table).all():
        raise ValueError(f"x must hold finite points with shape (n, d), but has shape {table.shape}.")
    plane = table[:, coordinates(dims, table.shape[1], "dims", (2,))]
    low, high = plane.min(0), plane.max(0)
    extent = np.where(high > low, high - low, (high - low).max() or 1.0)
    ax = axes(ax)
    if cells:
        from matplotlib.collections import LineCollection

        ax.add_collection(LineCollection(list(_borders(plane, extent.max())), colors="0.65", linewidths=0.6))
    ax.scatter(plane[:, 0], plane[:, 1], s=9, color=INK, zorder=3)
    view = np.stack([low - _MARGIN * extent, high + _MARGIN * extent], -1)
    ax.set(xlim=view[0], ylim=view[1])
    return ax


def _borders(plane: np.ndarray, extent: float) -> np.ndarray:
    """The cells' edges, `(edges, 2, 2)`."""
    centre = plane.mean(0)
    corners = _FAR * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    diagram = Voronoi(np.vstack([(plane - centre) / extent, corners]))
    edges = np.array(diagram.ridge_vertices)[(diagram.ridge_points < len(plane)).all(-1)]
    return centre + extent * diagram.vertices[edges]
