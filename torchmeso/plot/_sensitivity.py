"""Sobol indices as bars."""

from typing import TYPE_CHECKING

import numpy as np

from torchmeso._checks import check_count
from torchmeso._propagation.sensitivity import Sensitivity
from torchmeso.plot._canvas import INK, array, axes, coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sensitivity(result: Sensitivity, index: int = 0, *, most: int = 20, ax: "Axes | None" = None) -> "Axes":
    """Draw each input's first index inside its total, with the error, and the largest total on top.

    Args:
        result: What `tm.sensitivity` or `Study.sensitivity` gave.
        index: The output to show.
        most: How many inputs to show.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import torch, torchmeso as tm
        >>> from matplotlib import pyplot
        >>> law = dict.fromkeys("ab", torch.distributions.Normal(0.0, 1.0))
        >>> ax = tm.plot.sensitivity(tm.sensitivity(lambda p: 3 * p["a"] + 4 * p["b"], law, runs=16))
        >>> [f"{bar.get_width():.2f}" for bar in ax.patches[:2]]  # 9 / 25 and 16 / 25
        ['0.36', '0.64']
        >>> pyplot.close(ax.figure)
    """
    if not isinstance(result, Sensitivity):
        raise TypeError(f"result must be what tm.sensitivity returns, but got {type(result).__name__}.")
    table = np.stack([array(result.first), array(result.total), array(result.error)]).reshape(3, len(result.names), -1)
    first, total, error = table[..., coordinates(index, table.shape[-1], "index", (1,))[0]]
    shown = np.argsort(-total, kind="stable")[: check_count(most, "most")][::-1]
    ax, places = axes(ax), np.arange(len(shown))
    ax.barh(places, total[shown], xerr=error[shown], color=INK, alpha=0.3, label="total")
    ax.barh(places, first[shown], height=0.45, color=INK, label="first")
    ax.set_yticks(places, [result.names[i] for i in shown])
    ax.set_xlim(left=0)
    ax.set_xlabel("share of the variance")
    ax.legend(loc="lower right")
    return ax
