"""The Gaussian update, written once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, gram, identity


class Conditional(NamedTuple):
    """What seeing y does to x, when the two are jointly Gaussian. None of it depends on the value seen."""

    gain: Tensor  # (..., d, m)
    covariance: Tensor  # (..., d, d), of x given y
    whitener: Tensor  # (..., m, m): the inverse of the lower root of y's covariance; NaN where that is singular

    def shift(self, residual: Tensor) -> Tensor:
        """How far x's mean moves when y is `residual` `(..., m)` from its own."""
        return (self.gain * residual.unsqueeze(-2)).sum(-1)

    def log_density(self, residual: Tensor) -> Tensor:
        """y's log-density at `residual` from its mean."""
        white = (self.whitener * residual.unsqueeze(-2)).sum(-1)
        log_scale = diagonal(self.whitener).log()
        return (log_scale - 0.5 * white.square()).sum(-1) - 0.5 * residual.shape[-1] * math.log(2 * math.pi)


def conditional(x_root: Tensor, y_root: Tensor, noise: Tensor | None = None) -> Conditional:
    """Condition x = x_root ξ on y = y_root ξ + N(0, noise), with ξ standard normal.

    The roots are `(..., d, r)` and `(..., m, r)`: a factor L and H L for a linear observation, or two sets of
    `_cubature.deviations` for a nonlinear one. Joseph's form keeps the covariance valid when the noise is zero.
    """
    y_covariance = gram(y_root) if noise is None else gram(y_root) + noise
    whitener = inverse_root(y_covariance)
    gain = x_root @ (whitener @ y_root).mT @ whitener
    covariance = gram(x_root - gain @ y_root)
    if noise is not None:
        covariance = covariance + gain @ noise @ gain.mT
    return Conditional(gain, covariance, whitener)


def inverse_root(covariance: Tensor) -> Tensor:
    """The inverse of the lower root, with no lift: NaN where the covariance is singular."""
    if covariance.shape[-1] == 1:
        return covariance.rsqrt().masked_fill(covariance <= 0, math.nan)
    root, failed = torch.linalg.cholesky_ex(covariance)
    eye = identity(root.shape[-1], root)
    return torch.linalg.solve_triangular(root, eye, upper=False).masked_fill(failed[..., None, None] > 0, math.nan)
