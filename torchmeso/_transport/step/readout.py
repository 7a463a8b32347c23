"""Kernels that narrow towards a wall. A Gaussian across a jump in the density would cost about its width in L1.

A kernel near a wall stands for a distance r from it with a noncentral chi law: of one dimension if the wall reflects,
which is the folded Gaussian, and of Bessel's dimension δ where the noise vanishes. At δ = 0 that has an atom on the
wall. The law is cut into pieces by windows that are even in log r near the wall, and even in r further out.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import in_any
from torchmeso._gaussian.factor import diagonal
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import Dynamics

_NEAR = (4.0, 4.5)  # in deviations: between these, splitting fades out
_RANGE, _POINTS = (0.005, 9.5), 256  # of r in deviations, for the pieces' moments
_TERMS = 40  # of the Poisson series in the noncentral chi
_WINDOW = 0.36  # in squared spacings: windows that sum to one within 0.2 %
_LIGHT = -25.0  # kernels with a smaller log-weight are left whole


@functools.cache
def _table(power: int) -> tuple[np.ndarray, np.ndarray]:
    """Points r, and their windows: narrow enough that in x = r to the `power` each piece is three deviations inside."""
    edges = np.linspace(math.log(_RANGE[0]), math.log(_RANGE[1]), _POINTS + 1)
    r = np.exp((edges[1:] + edges[:-1]) / 2)
    place = 2 * power * np.log(r / r[0]) + (0.4 + 0.4 * power) * r
    windows = np.exp(-((place[:, None] - np.arange(round(place[-1]) + 1)) ** 2) / (2 * _WINDOW) + 1e-300)
    return r, windows / windows.sum(-1, keepdims=True) * (edges[1] - edges[0])


def nearest_walls(dynamics: Dynamics, points: Tensor) -> Tensor:
    """For each coordinate of points `(..., size)`, its nearest wall if it has walls."""
    assert dynamics.fields.chart is not None
    return points.detach().round() * pad(dynamics.fields.chart.interval, (0, dynamics.size - dynamics.dim))


def bessel_dimension(dynamics: Dynamics, t: float, points: Tensor, i: int) -> Tensor:
    """δ at the wall of coordinate i that is nearest to points `(B, K, size)`: four times the drift over the noise."""
    chart, walls = dynamics.fields.chart, nearest_walls(dynamics, points)
    assert chart is not None
    points = torch.where(torch.arange(dynamics.size, device=points.device) == i, walls, points)
    inward = (1 - 2 * walls[..., i].remainder(2)) / torch.where(chart.interval[i], math.pi**2 / 4, 1.0)
    variance = diagonal(dynamics.noise(t, points))[..., i]
    return (1 + inward * dynamics.drift(t, points)[..., i] / variance.clamp(min=1e-150)).nan_to_num(1.0)


def beside_walls(dynamics: Dynamics, kernels: Kernels) -> Tensor:
    """`(B, K)`: the kernels that reach a wall."""
    assert dynamics.fields.chart is not None
    distance = kernels.mean - nearest_walls(dynamics, kernels.mean)
    near = distance.square() <= _NEAR[0] ** 2 * diagonal(kernels.covariance)
    return near[..., dynamics.fields.chart.walls].any(-1)


def graded(dynamics: Dynamics, t: float, kernels: Kernels) -> Kernels:
    """The same densities `(B, K, ...)`, in kernels that do not reach across a wall."""
    chart = dynamics.fields.chart
    assert chart is not None
    for i in chart.walls:
        wall, variance = nearest_walls(dynamics, kernels.mean)[..., i], kernels.covariance[..., i, i]
        distance = ((kernels.mean[..., i] - wall).abs() / variance.clamp(min=1e-40).sqrt()).detach()
        share = ((_NEAR[1] - distance) / (_NEAR[1] - _NEAR[0])).clamp(0, 1)
        share = share * (variance > 1e-40) * (kernels.log_weight > _LIGHT)
        split, whole = (in_any(mask.any(0)).nonzero()[:, 0] for mask in (share > 0, share < 1))
        if not len(split):
            continue
        near = Kernels(*(part[:, split] for part in kernels._replace(log_weight=_scaled(kernels.log_weight, share))))
        rest = kernels._replace(log_weight=_scaled(kernels.log_weight, 1 - share))
        dimension = bessel_dimension(dynamics, t, near.mean, i) if i in chart.roots else None
        pieces = _pieces(near, i, wall[:, split], dimension)
        kernels = Kernels(*(torch.cat([old[:, whole], new], 1) for old, new in zip(rest, pieces, strict=True)))
    return kernels


def _scaled(log_weight: Tensor, share: Tensor) -> Tensor:
    return log_weight + share.clamp(min=1e-140).log()


def _pieces(kernels: Kernels, i: int, wall: Tensor, dimension: Tensor | None) -> Kernels:
    r, windows = (
        torch.tensor(part, dtype=wall.dtype, device=wall.device) for part in _table(1 + (dimension is not None))
    )
    variance = kernels.covariance[..., i, i].clamp(min=1e-40)
    offset = (kernels.mean[..., i] - wall) / variance.sqrt()
    side, apart = 1 - 2 * (offset < 0).to(offset.dtype), offset.square().clamp(max=_NEAR[1] ** 2)
    delta = torch.ones_like(apart) if dimension is None else dimension.clamp(1e-12, 30.0)
    # The noncentral chi-square, times `unit`, with the mean and if possible the variance of the Gaussian's square.
    mean, half = 1 + apart, 1 + 2 * apart
    unit = half / (mean + (mean.square() - delta * half).clamp(min=1e-24).sqrt())
    # Below δ = 1 no Gaussian's square is wide enough, and those on the wall were shrunk: the usual width stands in.
    usual = variance.quantile(0.75, dim=-1, keepdim=True) / variance
    unit = torch.minimum(torch.where(delta < 1, torch.maximum(unit, usual), unit), mean / delta)
    rate, delta = ((mean / unit - delta) / 2).clamp(min=1e-30).unsqueeze(-1), delta.unsqueeze(-1)
    n = torch.arange(_TERMS, dtype=r.dtype, device=r.device)
    series = (
        n * (rate / 2).log() - rate - (n + 1).lgamma() - (n + delta / 2).lgamma() - (delta / 2 - 1) * math.log(2)
    ).exp()
    density = (series @ r ** (2 * n.unsqueeze(-1))) * (delta * r.log() - r.square() / 2).exp()  # in log r
    signed = r * (r * (unit * apart).clamp(min=1e-30).sqrt().unsqueeze(-1)).tanh()  # the mean of u, given r
    mass, first, second, leaning = ((density * part) @ windows for part in (1, r, r.square(), signed))
    inner = series[..., :1] * _RANGE[0] ** delta / delta  # all that is nearer than the points, with the density r^(δ−1)
    inside = [inner, inner * _RANGE[0] * delta / (delta + 1), inner * _RANGE[0] ** 2 * delta / (delta + 2), 0 * inner]
    mass, *sums = (torch.cat(pair, -1) for pair in zip(inside, (mass, first, second, leaning), strict=True))
    mass, scale = mass + 1e-140, (unit * variance).sqrt().unsqueeze(-1)
    first, second, leaning = (part / mass for part in sums)
    spread = (second - first.square()).clamp(min=1e-12) * scale.square()
    first, leaning = (side.unsqueeze(-1) * scale * part for part in (first, leaning))
    gain = (kernels.covariance[..., i] / variance.unsqueeze(-1)).unsqueeze(-2)  # of the other coordinates on this one
    others = gain * (torch.arange(kernels.dim, device=r.device) != i)
    centre = kernels.mean.unsqueeze(-2) - gain * (kernels.mean[..., i] - wall)[..., None, None]
    centre = centre + (gain - others) * first.unsqueeze(-1) + others * leaning.unsqueeze(-1)
    along, beside = (part.unsqueeze(-1) * part.unsqueeze(-2) for part in (gain, others))
    covariance = kernels.covariance.unsqueeze(-3) - along * variance[..., None, None, None]
    covariance = (
        covariance + along * spread[..., None, None] + beside * (first.square() - leaning.square())[..., None, None]
    )
    log_weight = kernels.log_weight.unsqueeze(-1) + mass.log().log_softmax(-1)
    return Kernels(*(part.flatten(1, 2) for part in (log_weight, centre, covariance)))
