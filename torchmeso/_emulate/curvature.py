"""How much a surrogate bends along each direction, measured against the local spread of its outputs.

With Γ the second derivatives, whitened by the local covariance, kernels of widths h leave an L1 error of about
Σ h_a² h_b² W_ab, where W_ab grows with |Γ_ab|. A slight bend across a thin direction counts for much.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import jacobian
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._emulate.surrogate import MOST_BENT, SLOPE_STEP, Surrogate

_PROBES = 64
_BEND_STEPS = (0.35, 0.025)  # wide, so that some probes straddle a kink; and a percent of the probability, for ripples
_RIPPLED = 2.0  # times the wide differences: what the narrow ones can give at a kink, by chance
_THIN = 1e-8  # a direction this much thinner than the outputs' own spread is one that differences cannot resolve
_FLAT = 1e-7  # a slope below this, in standardised outputs, is none
_TYPICAL = 0.9  # probes above this quantile lie on a fold, and are scaled back to it
_SKEW, _KURTOSIS = 0.6, 0.3  # the L1 error of one Gaussian, for each unit of |Γ| and of |Γ|²


class Curvature(NamedTuple):
    axes: Tensor  # (dim, dim), orthonormal columns, the most bent first
    cost: Tensor  # (P, dim, dim): W at each probe, along the axes
    weight: Tensor  # (P,)


def slopes_at_probes(surrogate: Surrogate) -> tuple[Tensor, Tensor]:
    """Probes `(P, dim)`, and the Jacobians `(P, T, C, d, dim)` there."""
    count = max(4, min(_PROBES, 16 * _PROBES // max(surrogate.shape[1], surrogate.dim, 1)))
    probes = sequence(count, surrogate.dim, surrogate.log_share.device, seed=1)
    if surrogate.dim == 0:
        return probes, probes.new_zeros(count, *surrogate.shape, 0)
    return probes, jacobian(surrogate.evaluate, probes, SLOPE_STEP).movedim(1, -1)


def is_singular(surrogate: Surrogate, slopes: Tensor, rounding: float) -> Tensor:
    """For each time, whether the outputs are confined to fewer dimensions than they number."""
    times, _, d = surrogate.shape
    if d == 1 or slopes.shape[-1] < d:
        return torch.full((times,), d > 1, device=slopes.device)
    length = slopes.norm(dim=-1, keepdim=True)
    thinnest = torch.linalg.svdvals(slopes * (length > _FLAT) / length.clamp(min=_FLAT))[..., -1]
    return thinnest.transpose(0, 1).flatten(1).median(-1).values < max(_THIN, rounding)


def curvature(surrogate: Surrogate, singular: Tensor) -> Curvature | None:
    """None in too many dimensions."""
    if not 0 < surrogate.dim <= MOST_BENT:
        return None
    probes, slopes = slopes_at_probes(surrogate)
    bends = _whiten(_hessians(surrogate, probes), slopes, surrogate.noise, singular)  # (P, T, C, d, dim, dim)
    share = weights(probes)[:, None, None] * surrogate.log_share.exp() / surrogate.shape[0]
    bends, share = bends.flatten(0, 2), share.expand(bends.shape[:3]).flatten()
    size = bends.flatten(1).norm(dim=-1)
    if size.max() > 0:
        ceiling = size[size > _THIN * size.median()].quantile(_TYPICAL)
        bends = bends * (ceiling / size.clamp(min=ceiling))[:, None, None, None]
        size = size.clamp(max=ceiling)
    spread = torch.einsum("p,pkab,pkcb->ac", share / size.clamp(min=_THIN), bends, bends)
    axes = torch.linalg.eigh(spread).eigenvectors.flip(-1)
    gamma = (axes.T @ bends @ axes).norm(dim=1)
    return Curvature(axes, _SKEW * gamma + _KURTOSIS * gamma.square(), share)


def _hessians(surrogate: Surrogate, probes: Tensor) -> Tensor:
    """Second differences `(P, T, C, d, dim, dim)`."""

    def over(step: float) -> Tensor:
        return jacobian(lambda u: jacobian(surrogate.evaluate, u, step / 2), probes, step / 2).movedim((1, 2), (-2, -1))

    wide, narrow = map(over, _BEND_STEPS)
    # The ratio grows with the square of a ripple's wave number. Once it restores the bend, and once more because
    # neighbouring kernels do not cancel a bend that changes within them.
    ratio = narrow.abs().mean(0) / (wide.abs().mean(0) + _FLAT)
    return wide * (ratio / _RIPPLED).clamp(min=1).square()


def _whiten(hessians: Tensor, slopes: Tensor, noise: Tensor | None, singular: Tensor) -> Tensor:
    """Divide by the local root covariance; at a singular time, by each output's own deviation."""
    d = slopes.shape[-2]
    local = slopes @ slopes.mT + (0 if noise is None else noise[:, None])
    scale = (local.diagonal(dim1=-2, dim2=-1) + _FLAT**2).sqrt()
    hessians = (hessians * (hessians.abs() > _FLAT**2)).flatten(-2) / scale[..., None]
    white = hessians / d**0.5
    if not singular.all():
        values, vectors = torch.linalg.eigh(local / scale[..., None] / scale[..., None, :])
        joint = vectors.mT @ hessians / values.clamp(min=_THIN**2).sqrt()[..., None]
        white = torch.where(singular[:, None, None, None], white, joint)
    return white.unflatten(-1, (slopes.shape[-1],) * 2)
