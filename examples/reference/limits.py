"""Limit states with known probabilities of failure: closed forms, or one-dimensional integrals by scipy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, stats
from torch.distributions import Independent, Normal

tail = stats.norm.sf


class Problem(NamedTuple):
    limit: Callable
    law: Any
    probability: float


def standard(dim, dtype=torch.float64):
    return Independent(Normal(torch.zeros(dim, dtype=dtype), torch.ones(dim, dtype=dtype)), 1)


def over_normal(conditional, low=-12.0, high=12.0):
    """The mean of ``conditional(u)`` over a standard normal u between two bounds."""
    edges = np.linspace(low, high, 49)[1:-1]
    return integrate.quad(lambda u: stats.norm.pdf(u) * conditional(u), low, high, points=edges, epsabs=0, limit=500)[0]


def axes(dim, count):
    """Orthonormal directions ``(dim, count)`` that lie along no input."""
    return torch.tensor(np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, count)))[0])


def four_branch(near=3.0, far=6.0, columns=False):
    def limit(z):
        along, across = (z[:, 0] + z[:, 1]) / math.sqrt(2), z[:, 0] - z[:, 1]
        curved, straight = near + 0.1 * across**2, far / math.sqrt(2)
        branches = torch.stack([curved - along, curved + along, straight - across, straight + across], -1)
        return branches if columns else branches.amin(-1)

    probability = 2 * tail(far / 2) + over_normal(lambda u: 2 * tail(near + 0.2 * u**2), -far / 2, far / 2)
    return Problem(limit, standard(2), probability)


def plane(dim, beta):
    normal = axes(dim, 1)[:, 0]
    return Problem(lambda z: beta - z @ normal.to(z), standard(dim), tail(beta))


def parabola(dim, beta, curvature):
    """A negative curvature bends the limit towards the origin, and gives two design points."""
    frame = axes(dim, 2)

    def limit(z):
        u, v = (z @ frame.to(z)).unbind(-1)
        return beta - u + curvature * v**2

    return Problem(limit, standard(dim), over_normal(lambda v: tail(beta + curvature * v**2)))


def series(dim, betas):
    """Independent modes of different steepness, of which the limit shows only the least."""
    frame, beta = axes(dim, len(betas)), torch.tensor(betas, dtype=torch.float64)
    steepness = 2.0 ** torch.arange(len(betas))
    probability = -math.expm1(stats.norm.logcdf(betas).sum())
    return Problem(lambda z: (steepness * (beta - z @ frame)).amin(-1), standard(dim), probability)


def parallel(dim, betas):
    frame, beta = axes(dim, len(betas)), torch.tensor(betas, dtype=torch.float64)
    return Problem(lambda z: (beta - z @ frame).amax(-1), standard(dim), tail(betas).prod())


def sphere(dim, probability):
    radius = stats.chi.isf(probability, dim)
    return Problem(lambda z: radius - z.norm(dim=-1), standard(dim), probability)


def island():
    """A disc of radius 1 whose centre is 4 from the origin."""
    return Problem(lambda z: (z - z.new_tensor([3.2, -2.4])).norm(dim=-1) - 1, standard(2), stats.ncx2.cdf(1, 2, 16))


def hyperbola(level=12.5):
    probability = 4 * over_normal(lambda u: tail(level / u), 1e-9)
    return Problem(lambda z: level - (z[:, 0] * z[:, 1]).abs(), standard(2), probability)


def wave():
    probability = over_normal(lambda u: tail(4 + math.sin(5 * u) - u**2 / 4))
    return Problem(lambda z: 4 + torch.sin(5 * z[:, 0]) - z[:, 0] ** 2 / 4 - z[:, 1], standard(2), probability)


def cliff():
    """The slope leads to a far region, and most of the probability lies behind a sudden drop on the other side."""

    def limit(z):
        gentle = 5.0 - z[:, 0]
        return torch.where(z[:, 1] < -3.8, -gentle.abs(), gentle)

    return Problem(limit, standard(2), tail(3.8) + tail(5) * tail(-3.8))


def verdict(dim, beta):
    """A limit that says only pass or fail."""
    limit, law, probability = plane(dim, beta)
    return Problem(lambda z: limit(z).sign(), law, probability)


def exponentials(count, probability):
    level = stats.gamma.ppf(probability, count)
    return Problem(lambda x: x.sum(-1) - level, count * [stats.expon()], probability)


def resistance_and_load():
    """A lognormal resistance against a Gumbel load, by name and in engineering units."""
    resistance, load = stats.lognorm(0.1, scale=3e8), stats.gumbel_r(1e8, 1.2e7)
    probability = over_normal(lambda u: load.sf(3e8 * math.exp(0.1 * u)))
    return Problem(lambda x: x["resistance"] - x["load"], {"resistance": resistance, "load": load}, probability)


def product(count, beta):
    """A product of lognormal factors against a capacity: flat on the safe side and explosive on the other."""
    capacity = math.exp(0.5 * math.sqrt(count) * beta)
    return Problem(lambda x: capacity - x.prod(-1), count * [stats.lognorm(0.5)], tail(beta))


def largest(dim, beta):
    return Problem(lambda z: beta - z.amax(-1), standard(dim), -math.expm1(dim * stats.norm.logcdf(beta)))


def switch():
    """A limit that jumps in the third of three inputs, and is likeliest to fail right at the jump."""

    def limit(x):
        first, second, third = x.unbind(-1)
        return torch.where(third <= 5, first - second - third, third - second)

    below = over_normal(lambda u: tail((6 - u) / 1.25**0.5), high=1.0)
    law = [stats.norm(10, 0.5), stats.norm(0, 1), stats.norm(4, 1)]
    return Problem(limit, law, below + over_normal(lambda u: tail(4 + u), low=1.0))
