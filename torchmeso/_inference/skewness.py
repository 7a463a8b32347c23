"""The third cumulants that a leg gives its kernels, for the next remeshing to take up.

A Gaussian cannot hold them. Dropping them costs κ² for a bent drift, where κ is the kernels' share of the variance,
but κ itself for a noise that varies with the state.
"""

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.tilting import linear_fit
from torchmeso._systems.dynamics import Dynamics

MOST_DIMENSIONS = 6  # past it the dynamics' rule has degree three, which sees no skew


def skew_of(dynamics: Dynamics, start: Kernels, end: Kernels, t0: float, t1: float) -> Tensor:
    """`(K, d, d, d)`, to first order in the bend; over time by the trapezoidal rule."""
    if dynamics.discrete:
        return _of_map(dynamics, start, t0)
    (early, first), (late, second) = _rate(dynamics, start, t0), _rate(dynamics, end, t1)
    flow = torch.linalg.matrix_exp((first + second) * ((t1 - t0) / 2))
    return (transported(early, flow) + late) * ((t1 - t0) / 2)


def transported(skew: Tensor, matrix: Tensor) -> Tensor:
    """The third cumulants of `matrix @ x`."""
    for _ in range(3):
        skew = (matrix @ skew.flatten(1, 2).mT).unflatten(-1, skew.shape[1:3])
    return skew


def _rate(dynamics: Dynamics, kernels: Kernels, t: float) -> tuple[Tensor, Tensor]:
    """How fast the third cumulants grow, besides their transport; and the drift's Jacobian."""
    root = quick_factor(kernels.covariance)
    nodes = _cubature.place(dynamics.rule, kernels.mean, root)
    _, slope, rest = linear_fit(dynamics.rule, dynamics.drift(t, nodes))
    skew = _third(dynamics.rule, root, rest, dynamics.noise(t, nodes))
    # Along a direction without spread the slope is rounding, and there is no skew for it to carry.
    length = root.diagonal(dim1=-2, dim2=-1)
    least = torch.finfo(dynamics.dtype).eps ** 0.5 * (kernels.mean.abs() + root.abs().sum(-1)).detach()
    return skew, torch.linalg.solve_triangular(
        root + torch.diag_embed(least + length * 1e-9), slope, upper=False, left=False
    )


def _of_map(dynamics: Dynamics, kernels: Kernels, t: float) -> Tensor:
    ends, noise = dynamics.transition(t, dynamics.nodes(kernels, dynamics.rule))
    _, slope, rest = linear_fit(dynamics.rule, ends)
    return _third(dynamics.rule, slope, rest, noise)


def _third(rule: _cubature.Rule, linear: Tensor, rest: Tensor, noise: Tensor) -> Tensor:
    """E[a a b] and E[a Q] in their three orders, for a linear part a, its residual b and the noise's covariance Q."""
    offset = linear @ rule.nodes.mT  # (K, d, N)
    part = (rest * rule.weights.sqrt()) @ (offset.unsqueeze(1) * offset.unsqueeze(2)).flatten(1, 2).mT
    if noise.ndim > 2:
        part = part + (offset * rule.weights) @ noise.flatten(-2)
    part = part.unflatten(-1, (linear.shape[-2],) * 2)
    return part + part.transpose(1, 2) + part.transpose(1, 3)
