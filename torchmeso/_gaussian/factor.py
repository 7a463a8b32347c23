"""Square roots of covariances, singular ones included.

Cholesky's algorithm needs pivots above its own rounding, so the variances are raised by that much, each relative to
itself. This is within the rounding error of the covariance, and does not depend on its units.
"""

import math

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere, vmapped

_LIFTS = (2.0, 2e3, 2e6)  # in d·eps; the later ones serve matrices that rounding has left slightly indefinite
_NULL_COLUMN = 16.0  # a column no longer than this many lifts holds the lift alone
_QUICK_LIFT = 200.0  # in d·eps: covers the rounding of the sums that a time step makes


def factor(covariance: Tensor) -> Tensor:
    """Return lower-triangular L with L Lᵀ = covariance. A direction without variance gives a column of zeros."""
    dim, eps = covariance.shape[-1], torch.finfo(covariance.dtype).eps
    variance = diagonal(covariance)
    varies = variance > 0
    scale = torch.where(varies, variance, 1.0).sqrt()
    eye = identity(dim, covariance)
    both = varies.unsqueeze(-1) & varies.unsqueeze(-2)
    correlation = torch.where(both, covariance / scale.unsqueeze(-1) / scale.unsqueeze(-2), eye)
    lift = correlation.new_zeros(*correlation.shape[:-2], 1, 1)
    root, failed = torch.linalg.cholesky_ex(correlation)
    for level in _LIFTS:
        if not anywhere(failed > 0):
            break
        lift = lift.masked_fill(failed[..., None, None] > 0, level * dim * eps)
        root, failed = torch.linalg.cholesky_ex(correlation + lift * eye)
    if not vmapped() and (not covariance.isfinite().all() or failed.any()):
        raise ValueError("A covariance is not finite and positive semidefinite, so it has no square root.")
    length = root.detach().square().sum(-2, keepdim=True)
    real = (length > _NULL_COLUMN * lift.clamp(min=dim * eps)) & varies.unsqueeze(-2)
    return scale.unsqueeze(-1) * root * real


def quick_factor(covariance: Tensor) -> Tensor:
    """`factor` for inner loops: few operations and no host round-trip. Gives NaN where `factor` would raise."""
    dim, limits = covariance.shape[-1], torch.finfo(covariance.dtype)
    if dim == 1:
        return (covariance + limits.tiny**0.5).sqrt()
    lift = diagonal(covariance.detach()) * (_QUICK_LIFT * dim * limits.eps) + limits.tiny**0.5
    if dim == 2:  # the closed form is several times faster than LAPACK's loop over matrices
        first, second = (diagonal(covariance) + lift).unbind(-1)
        top = first.sqrt()
        left = (covariance[..., 0, 1] + covariance[..., 1, 0]) / (2 * top)
        right = second.addcmul(left, left, value=-1).sqrt()
        return torch.stack([top, 0 * right, left, right], -1).unflatten(-1, (2, 2))
    root, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(lift))
    return root.masked_fill(failed[..., None, None] > 0, math.nan)


def gram(root: Tensor) -> Tensor:
    """root rootᵀ."""
    return root @ root.mT


def invert_root(root: Tensor) -> Tensor:
    """The inverse of lower-triangular matrices. For the smallest, closed forms are many times faster than LAPACK."""
    dim = root.shape[-1]
    if dim == 1:
        return root.reciprocal()
    if dim == 2:
        top, zero, left, right = root.flatten(-2).unbind(-1)
        top, right = top.reciprocal(), right.reciprocal()
        return torch.stack([top, zero, -left * top * right, right], -1).unflatten(-1, (2, 2))
    return torch.linalg.solve_triangular(root, identity(dim, root), upper=False)


def precision(covariance: Tensor) -> Tensor:
    """The inverse of positive definite matrices."""
    return gram(invert_root(quick_factor(covariance)).mT)


def identity(dim: int, like: Tensor) -> Tensor:
    return torch.eye(dim, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
