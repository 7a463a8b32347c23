"""A look ahead from a mixture: how long a step may be, and along which directions one Gaussian would not do.

Everything is measured against the mixture's own covariance, so it follows any linear change of coordinates.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.tilting import bend_of, linear_fit, probing_rule
from torchmeso._systems.dynamics import Dynamics

_SITES = 5  # kernels around which the system is probed
_PROBE_WIDTH = 0.6  # of the mixture's deviation, so that the probes stay about where the probability is
_THINNEST = 1e-8  # variance, relative to each coordinate's, below which a direction is not resolved
_ROUNDING = 1e3  # in eps of the state: detail this fine may be the rounding of the user's functions
_GROWTH = (1.0, 8.0)  # of the noise's variance when a step doubles: 2 if it is direct, 8 if it is integrated


class Survey(NamedTuple):
    kick: Tensor  # (d, d): one step's noise
    floor: Tensor  # (d, d): what is added to the covariance before whitening, since finer detail is about to blur
    need: Tensor  # (d, d), whitened: the squared error, by direction, of carrying a single Gaussian
    own: Tensor  # (d, d), whitened: the kernels' mean covariance, plus `floor`
    blur: Tensor  # (d, d), whitened: `floor`
    structure: float  # how far from Gaussian the mixture already is
    step_error: float  # in deviations, summed over the span; infinite if the step is unstable


def frame(kernels: Kernels, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The mixture's mean, and the root of its covariance plus `floor`."""
    mean, covariance = kernels.moments()
    return mean, lifted_root(covariance + floor, mean)


def survey(dynamics: Dynamics, kernels: Kernels, t: float, h: float, span: float) -> Survey:
    """Probe one step of length `h` from `t`, as one of those that cover `span`. Call it without gradients."""
    sites = _sites(kernels)
    kick = step_points(dynamics, sites, [t, t + h]).covariance.nan_to_num(0.0, 0.0, 0.0)
    kick = kick[kick.diagonal(dim1=-2, dim2=-1).prod(-1).median(0).indices]
    floor = kick * (not dynamics.discrete)  # a Map's noise comes after its step, which may magnify any detail
    mean, root = frame(kernels, floor)
    rule = probing_rule(kernels.dim, mean.dtype, mean.device)
    width = _PROBE_WIDTH if kernels.size > 1 else 1.0
    nodes = _cubature.place(rule, sites, width * root).flatten(0, 1)
    moved = step_points(dynamics, nodes, [t, t + h])._replace(
        log_weight=(rule.weights / len(sites)).log().repeat(len(sites))
    )
    structure = _structure(kernels, mean, root)
    after = moved.moments()
    if after[1].isfinite().all():
        count = 1.0 if dynamics.discrete else span / h
        bend = count**2 * _bend(dynamics, rule, moved, after, width)
        error = 0.0 if dynamics.discrete else _step_error(dynamics, nodes, moved, t, h, count)
    else:
        bend, error = torch.eye(kernels.dim, dtype=mean.dtype, device=mean.device), math.inf
    own, blur = whitened(root, torch.stack([within(kernels) + floor, floor]))
    return Survey(kick, floor, structure + bend, own, blur, float(structure.trace().sqrt()), error)


def within(kernels: Kernels) -> Tensor:
    """The mean of the kernels' own covariances."""
    return (kernels.log_weight.softmax(-1)[:, None, None] * kernels.covariance).sum(0)


def _sites(kernels: Kernels) -> Tensor:
    """The means of a few kernels, spread evenly through the probability."""
    if kernels.size == 1:
        return kernels.mean
    ladder = (torch.arange(_SITES, dtype=kernels.mean.dtype, device=kernels.mean.device) + 0.5) / _SITES
    return kernels.mean[torch.searchsorted(kernels.log_weight.softmax(-1).cumsum(0), ladder)]


def step_points(dynamics: Dynamics, points: Tensor, knots: list[float]) -> Kernels:
    """Where points `(n, d)` go over the steps between `knots`, as n kernels."""
    log_weight = points.new_zeros(len(points))
    if dynamics.discrete:
        mean, noise = dynamics.transition(knots[0], points)
        return Kernels(log_weight, mean, noise.expand(*mean.shape, -1))
    kernels = Kernels(log_weight, points, points.new_zeros(*points.shape, points.shape[-1]))
    rule = _light_rule(dynamics, points)
    for t0, t1 in pairwise(knots):
        kernels = dynamics.step(kernels, t0, t1, rule)
    return kernels


def _light_rule(dynamics: Dynamics, like: Tensor) -> _cubature.Rule:
    """Kernels that have grown from points are narrow, so past one dimension degree three is enough for them."""
    return dynamics.rule if dynamics.size == 1 else _cubature.rule("cubature3", dynamics.size, like)


def lifted_root(covariance: Tensor, mean: Tensor) -> Tensor:
    """An invertible root, also where the covariance is singular."""
    limits = torch.finfo(mean.dtype)
    rounding = (1e4 * limits.eps * mean.detach()).square() + limits.tiny**0.25
    lift = _THINNEST * covariance.diagonal(dim1=-2, dim2=-1) + rounding
    return torch.linalg.cholesky_ex(covariance + torch.diag_embed(lift)).L


def _whiten(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False)


def whitened(root: Tensor, covariance: Tensor) -> Tensor:
    identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
    inverse = _whiten(root, identity)
    return inverse @ covariance @ inverse.mT


def _structure(kernels: Kernels, mean: Tensor, root: Tensor) -> Tensor:
    """The third and fourth cumulants of the whitened mixture, squared and gathered by direction."""
    if kernels.size == 1:
        return torch.zeros_like(root)
    weight = kernels.log_weight.softmax(-1)
    offset = _whiten(root, (kernels.mean - mean).mT).mT
    outer = offset.unsqueeze(-1) * offset.unsqueeze(-2)
    excess = outer + whitened(root, kernels.covariance)
    excess = excess - (weight[:, None, None] * excess).sum(0)
    third = ((weight.unsqueeze(-1) * offset).mT @ (excess - 2 / 3 * outer).flatten(1)).unflatten(-1, root.shape)
    third = (third + third.permute(1, 2, 0) + third.permute(2, 0, 1)).flatten(1)
    trace, length = excess.diagonal(dim1=-2, dim2=-1).sum(-1), offset.square().sum(-1)
    fourth = trace[:, None, None] * excess + 2 * excess @ excess - 2 * length[:, None, None] * outer
    fourth = (weight[:, None, None] * fourth).sum(0)
    return third @ third.mT / 6 + fourth @ fourth / 24  # the χ² distance from a Gaussian, by Edgeworth's series


def _bend(
    dynamics: Dynamics, rule: _cubature.Rule, moved: Kernels, after: tuple[Tensor, Tensor], width: float
) -> Tensor:
    """The squared skewness that one step makes, by direction: from the mean's curvature and the noise's slope."""
    dim, sites, (mean, covariance) = moved.dim, moved.size // len(rule.weights), after
    rounding = _ROUNDING * torch.finfo(dynamics.dtype).eps * mean
    scale = lifted_root(covariance + rounding.square().diag(), mean)
    _, _, rest = linear_fit(rule, _whiten(scale, moved.mean.mT).mT.unflatten(0, (sites, -1)))
    total, matrix = bend_of(rule, rest.square().sum(-2).mean(0) / width**4)
    # A residual He₂ along u gives total × (I + 4uuᵀ) on an exact rule: take away the part that has no direction.
    values, vectors = torch.linalg.eigh(matrix)
    values = (values - total).clamp(min=0)
    share = values / values.sum() if values.sum() > 0.1 * total else torch.full_like(values, 1 / dim)
    curvature = 3 * total * (vectors * share) @ vectors.mT
    _, slope, _ = linear_fit(rule, whitened(scale, moved.covariance).flatten(1).unflatten(0, (sites, -1)))
    return curvature + 0.5 * (slope.mT @ slope).mean(0) / width**2


def _step_error(dynamics: Dynamics, points: Tensor, whole: Kernels, t: float, h: float, count: float) -> float:
    """Compare one step with two of half the length, against the spread that the state will have by the span's end."""
    half = step_points(dynamics, points, [t, t + h / 2])
    halves = dynamics.step(half, t + h / 2, t + h, _light_rule(dynamics, points))
    weight = whole.log_weight.exp()
    noise, early = ((weight[:, None, None] * kernels.covariance).sum(0) for kernels in (halves, half))
    growth = (noise.diagonal() / early.diagonal()).nan_to_num(1.0).clamp(*_GROWTH) ** (0.5 * math.log2(count))
    mean, covariance = halves._replace(log_weight=whole.log_weight).moments()
    if not covariance.isfinite().all():
        return math.inf
    # A state that is known exactly is judged against its size, and the functions' rounding is no error of the step.
    least = torch.finfo(dynamics.dtype).eps ** 0.4 * ((mean - weight @ points).abs() * count + 1e-2 * mean.abs())
    scale = lifted_root(covariance - noise + growth.unsqueeze(-1) * noise * growth + least.square().diag(), mean)
    shift = _whiten(scale, (whole.mean - halves.mean).mT).square().sum(0)
    stretch = whitened(scale, whole.covariance - halves.covariance).square().sum((-2, -1))
    return count * float((weight @ (shift + 0.5 * stretch)).sqrt().nan_to_num(math.inf))
