"""How much a surrogate bends along each direction, measured against the local spread of its outputs.

With Γ the second derivatives, whitened by the local covariance, kernels of widths h leave an L1 error of about
Σ h_a² h_b² W_ab, where W_ab grows with |Γ_ab|. A slight bend across a thin direction counts for much.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import jacobian
from torchmeso._emulate.mixtures.surrogate import FLAT, MOST_BENT, STRAIGHT, THIN, Surrogate
from torchmeso._emulate.sequence import weights
from torchmeso._gaussian.factor import diagonal, gram

_BEND_STEPS = (0.35, 0.025)  # wide, so that some probes straddle a kink; and a percent of the probability, for ripples
_RIPPLED = 2.0  # times the wide differences: what the narrow ones can give at a kink, by chance
_TYPICAL = 0.9  # probes above this quantile lie on a fold, and are scaled back to it
_SKEW, _KURTOSIS = 0.6, 0.3  # the L1 error of one Gaussian, for each unit of |Γ| and of |Γ|²
_MOST_PROBES = 512  # over all times and components


class Curvature(NamedTuple):
    """Predicts the error of kernels with the variances h² `(..., dim)` along the axes."""

    axes: Tensor  # (dim, dim), orthonormal columns, the most bent first
    cost: np.ndarray  # (P, dim, dim): W at each probe
    weight: np.ndarray  # (P,)

    def error(self, variances: np.ndarray) -> float:
        local = self._local(variances)
        return float((local / (1 + local / 2)) @ self.weight)

    def loss(self, variances: np.ndarray) -> np.ndarray:
        """Like the error, but neither flat where that is at its ceiling nor ruled by a few probes."""
        return np.log(np.sqrt(self._local(variances)) @ self.weight + STRAIGHT**3)

    def relative_widths(self) -> Tensor:
        """The widths `(dim,)` at which every axis adds as much error as the most bent one does at the width one."""
        cost = self.axes.new_tensor(self.weight @ np.sqrt(self.cost).sum(-1))
        return (cost.max() / cost.clamp(min=STRAIGHT)).sqrt()

    def _local(self, variances: np.ndarray) -> np.ndarray:
        pairs = variances[..., :, None] * variances[..., None, :]
        return pairs.reshape(*variances.shape[:-1], -1) @ self.cost.reshape(len(self.cost), -1).T


def curvature(surrogate: Surrogate, singular: Tensor) -> Curvature | None:
    """None in too many dimensions."""
    if surrogate.dim > MOST_BENT:
        return None
    bends = _whitened(_hessians(surrogate), surrogate, singular)  # (P, T, C, d, dim, dim)
    share = weights(surrogate.probes)[:, None, None] * surrogate.log_share.exp()
    bends, share = bends.flatten(0, 2), share.expand(bends.shape[:3]).flatten()
    size = bends.flatten(1).norm(dim=-1)
    if size.max() > 0:
        ceiling = size[size > THIN * size.median()].quantile(_TYPICAL)
        bends = bends * (ceiling / size.clamp(min=ceiling))[:, None, None, None]
        size = size.clamp(max=ceiling)
    spread = torch.einsum("p,pkab,pkcb->ac", share / size.clamp(min=THIN), bends, bends)
    # Where bends are equal, as in a product, the inputs' own axes are taken, and not some that rounding has picked.
    preference = torch.linspace(STRAIGHT, 0, surrogate.dim, dtype=spread.dtype, device=spread.device).diag()
    axes = torch.linalg.eigh(spread + spread.trace() * preference).eigenvectors.flip(-1)
    chosen = share.argsort(descending=True, stable=True)[:_MOST_PROBES]
    gamma, weight = (axes.T @ bends[chosen] @ axes).norm(dim=1).cpu().numpy(), share[chosen].cpu().numpy()
    return Curvature(axes, _SKEW * gamma + _KURTOSIS * gamma**2, weight / weight.sum())


def _hessians(surrogate: Surrogate) -> Tensor:
    """Second differences `(P, T, C, d, dim, dim)`."""

    def over(step: float) -> Tensor:
        second = jacobian(lambda u: jacobian(surrogate.evaluate, u, step / 2), surrogate.probes, step / 2)
        return second.movedim((1, 2), (-2, -1))

    wide, narrow = map(over, _BEND_STEPS)
    # The ratio grows with the square of a ripple's wave number. Once it restores the bend, and once more because
    # neighbouring kernels do not cancel a bend that changes within them.
    ratio = narrow.abs().mean(0) / (wide.abs().mean(0) + FLAT)
    return wide * (ratio / _RIPPLED).clamp(min=1).square()


def _whitened(hessians: Tensor, surrogate: Surrogate, singular: Tensor) -> Tensor:
    """Divide by the local root covariance; at a singular time, by each output's own deviation."""
    local = gram(surrogate.slopes) + surrogate.noise[:, None]
    scale = (diagonal(local) + FLAT**2).sqrt()
    hessians = (hessians * (hessians.abs() > FLAT**2)).flatten(-2) / scale[..., None]
    white = hessians / surrogate.outputs**0.5
    if not singular.all():
        values, vectors = torch.linalg.eigh(local / scale[..., None] / scale[..., None, :])
        joint = vectors.mT @ hessians / values.clamp(min=THIN**2).sqrt()[..., None]
        white = torch.where(singular[:, None, None, None], white, joint)
    return white.unflatten(-1, (surrogate.dim,) * 2)
