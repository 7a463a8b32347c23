"""The exact densities of the paper's Examples I and II, and the figure that sets estimates beside them."""

import math

import matplotlib.pyplot as plt
import torch

from reference import maps


def example_one_density(x):
    z = torch.stack([2 * x[..., 0] - 5 * x[..., 1], 3 * x[..., 1] - x[..., 0]], -1)
    return maps.log_normal(z).exp()


def example_two_density(x):
    radius, along = x.unbind(-1)
    inside = radius * (-(radius**2) / 2).exp() / (math.pi * (radius**2 - along**2).sqrt())
    return torch.where(along.abs() < radius, inside, 0.0)


def density_of(mixture):
    return lambda x: mixture.log_prob(x).exp()


def side_by_side(densities, limits, top, labels=("$x_1$", "$x_2$")):
    """A row of contour plots, one for each title and density, on one colour scale that ends at `top`."""
    first, second = (torch.linspace(*ends, count, **maps.CPU) for ends, count in zip(limits, (241, 240), strict=True))
    grid = torch.stack(torch.meshgrid(first, second, indexing="xy"), -1)
    levels = torch.linspace(0.02 * top, top, 13)
    figure, axes = plt.subplots(
        1, len(densities), figsize=(3.5 * len(densities) + 0.8, 3.5), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (title, density) in zip(axes, densities.items(), strict=True):
        image = ax.contourf(first, second, density(grid), levels=levels, cmap="Blues", extend="max")
        ax.set(title=title, xlabel=labels[0])
    axes[0].set_ylabel(labels[1])
    figure.colorbar(image, ax=axes, label="density", format="%.2g")
    return figure
