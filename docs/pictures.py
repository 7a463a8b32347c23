"""Redraw the manual's pictures: `make pictures`.

The tutorial's come from its own code blocks. Each shows the figure that the block before it left open.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.patches import Polygon
from PIL import Image
from scipy import stats

DOCS = Path(__file__).parent
BLUE, RED, GREY = "#14456b", "#b5452f", "#9aa5ad"


def shrink(source, target):
    """A palette of 128 colours looks the same at a third of the size."""
    Image.open(source).convert("RGB").quantize(128, Image.Quantize.MEDIANCUT, kmeans=1).save(target, optimize=True)


def save(figure, path):
    figure.savefig(path, dpi=110)
    plt.close(figure)
    shrink(path, path)


def draw_page(page):
    names = {}
    for code, picture in re.findall(r"^```python\n(.*?)^```|^!\[.*?\]\((.*?)\)", page.read_text("utf-8"), re.S | re.M):
        if code:
            exec(code, names)
        else:
            save(plt.gcf(), page.parent / picture)


def bend(z):
    """The model of the upper row, from points `(..., 2)` to points."""
    radius, angle = 3.6 + 0.33 * z[..., 1], 0.42 * z[..., 0]
    return np.stack([radius * np.sin(angle), radius * np.cos(angle)], -1)


def draw_without_noise(axes):
    runs = 1.15 * stats.norm.ppf(stats.qmc.Sobol(2, seed=3).random(32))
    turn = np.linspace(0, 2 * np.pi, 60)
    circle = np.stack([np.cos(turn), np.sin(turn)], -1)
    for radius in (1, 2, 3):
        axes[0].add_patch(Polygon(radius * circle, color=BLUE, alpha=0.1, linewidth=0))
    axes[0].plot(*runs.T, ".", color=RED)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-3, 3, 37)]), -1)
    for line in [*grid[::4], *grid.swapaxes(0, 1)[::4]]:
        axes[1].plot(*bend(line).T, color=GREY, linewidth=0.7)
    axes[1].plot(*bend(runs).T, ".", color=RED)
    step = 1e-5 * np.eye(2)
    for centre in grid[::4, ::4].reshape(-1, 2):
        if np.linalg.norm(centre) < 2.9:
            style = {"facecolor": (BLUE, 0.75 * np.exp(-centre @ centre / 2)), "edgecolor": (BLUE, 0.5), "lw": 0.5}
            slope = (bend(centre + step) - bend(centre)) / 1e-5
            axes[2].add_patch(Polygon(centre + 0.42 * circle, **style))
            axes[3].add_patch(Polygon(bend(centre) + 0.42 * circle @ slope, **style))
    for ax in axes[::2]:
        ax.set(xlim=(-4.5, 4.5), ylim=(-3.3, 3.3), aspect="equal")
    for ax in axes[1::2]:
        ax.set(xlim=(-4.6, 4.6), ylim=(-0.7, 6.05), aspect="equal")
    return ["1. Run the model", "2. Fit an emulator to the runs", "3. Cover the law with kernels", "4. Carry each one"]


def draw_with_noise(axes):
    x, cells, width = np.linspace(-2, 2, 400), np.linspace(-1.8, 1.8, 19), 0.11

    def show(ax, weights, means, widths):
        kernels = weights[:, None] * stats.norm.pdf(x, means[:, None], widths[:, None])
        for kernel in kernels:
            ax.fill_between(x, kernel, facecolor=(BLUE, 0.15), edgecolor=(BLUE, 0.6), linewidth=0.5)
        ax.plot(x, kernels.sum(0), color=BLUE)
        ax.set_ylim(-0.06, 1.25)
        return kernels.sum(0)

    weights = stats.norm.pdf(cells, 0, 0.42) * (cells[1] - cells[0])
    show(axes[0], weights, cells, np.full_like(cells, width))
    growth = np.exp(2 * 1.0)  # the flow of x' = x − x³ over a span of 1
    means = cells * np.sqrt(growth / (1 + cells**2 * (growth - 1)))
    variance = width**2 * (growth / (1 + cells**2 * (growth - 1)) ** 3) + 0.17**2
    show(axes[1], weights, means, np.sqrt(variance))
    seen, noise = 0.7, 1.1**2
    weights = weights * stats.norm.pdf(seen, means, np.sqrt(variance + noise))
    gain = variance / (variance + noise)
    density = show(axes[2], weights / weights.sum(), means + gain * (seen - means), np.sqrt((1 - gain) * variance))
    axes[2].plot(x, 1.15 * np.exp(-((x - seen) ** 2) / (2 * noise)), "--", color=RED, linewidth=1)
    weights = np.interp(cells, x, density)
    show(axes[3], weights / weights.sum(), cells, np.full_like(cells, width))
    for ax in axes[::3]:
        ax.plot(cells, np.full_like(cells, -0.03), "|", color="black", markersize=4)
    return [
        "1. Kernels on a lattice",
        "2. Move: drift and noise",
        "3. Weigh by an observation",
        "4. Deposit, and repeat",
    ]


def method():
    """A sketch of the two engines, with far fewer kernels than they use."""
    figure = plt.figure(figsize=(9, 4.6), layout="constrained")
    rows = {"Without noise": draw_without_noise, "With noise, in each time step": draw_with_noise}
    for row, (name, draw) in zip(figure.subfigures(2), rows.items(), strict=True):
        row.suptitle(name, x=0.01, ha="left", weight="bold")
        axes = row.subplots(1, 4)
        for ax, title in zip(axes, draw(axes), strict=True):
            ax.set_title(title, fontsize=10)
            ax.set_axis_off()
    return figure


if __name__ == "__main__":
    draw_page(DOCS / "tutorial.md")
    save(method(), DOCS / "pictures" / "method.png")
    shrink(DOCS.parent / "figures" / "shear_frame.png", DOCS / "pictures" / "shear_frame.png")
