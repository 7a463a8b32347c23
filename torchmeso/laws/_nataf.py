"""The correlation of two normals that gives their monotone images a wanted Pearson correlation.

With c_ik the k-th Hermite coefficient of the standardised marginal i, normals of correlation r give the images the
correlation sum_k c_ik c_jk r^k (Mehler's formula), which rises with r.
"""

import math

import torch
from torch import Tensor

from torchmeso.laws._base import Law

_EXTENT = 20.0  # in z: far enough for the variance of a lognormal with a log-scale of six
_NODES = 2001  # of the trapezoid rule, which bears a kink in a marginal better than Gauss-Hermite does
_MOST_TERMS = 200
_NEGLIGIBLE = 1e-13  # a share of the variance
_UNRESOLVED = 1e-8  # a node at the grid's end with this share of the variance shows that the integral diverges
_SLACK = 1e-6  # a correlation at its bound may pass it by the rounding of float32 parameters
_MOST_STEPS = 60


def normal_correlation(marginals: Law, sign: Tensor, wanted: Tensor, labels: list[str]) -> Tensor:
    """The correlations (*batch, q, q) in normal space. Marginal i rises with sign[i] z[i]."""
    diagonal = torch.eye(marginals.dim, dtype=torch.bool, device=wanted.device)
    wanted = wanted.masked_fill(diagonal, 0.0)
    terms = _hermite_coefficients(marginals, sign, (wanted != 0).any(-1), labels)
    with torch.no_grad():
        _require_attainable(terms, wanted, labels)
        r = _solve(terms, wanted)
    value, slope = _series(terms, r)
    step = (wanted - value) / slope.detach().clamp(min=_NEGLIGIBLE)
    return (r + step - step.detach()).masked_fill(diagonal, 1.0)  # the step carries the implicit gradient


def _hermite_coefficients(marginals: Law, sign: Tensor, tied: Tensor, labels: list[str]) -> list[Tensor]:
    z = torch.linspace(-_EXTENT, _EXTENT, _NODES, dtype=sign.dtype, device=sign.device)
    root = (-z.square() / 2).softmax(0).sqrt()
    x = marginals.transform(z.reshape(-1, *(1 for _ in sign.shape)) * sign)[..., marginals.random].movedim(0, -1)
    x = torch.where(tied.unsqueeze(-1), x - x[..., _NODES // 2, None], z)  # an uncorrelated one needs no variance
    x = root * (x - (x @ root.square()).unsqueeze(-1))
    x = x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    diverges = ~(x[..., [0, -1]].square().amax(-1) < _UNRESOLVED)
    if diverges.any():
        raise ValueError(
            f"{labels[int(diverges.nonzero()[0, -1])]} has no finite variance, or too heavy a tail to compute it, so "
            "it has no Pearson correlation. Use kind='spearman'."
        )
    terms: list[Tensor] = []
    previous, current = root, z * root  # orthonormal Hermite functions
    left = torch.ones_like(x[..., 0])
    while len(terms) < _MOST_TERMS and (left > _NEGLIGIBLE).any():
        terms.append(x @ current)
        left, k = left - terms[-1].detach().square(), len(terms)
        previous, current = current, (z * current - math.sqrt(k) * previous) / math.sqrt(k + 1)
    return terms


def _series(terms: list[Tensor], r: Tensor) -> tuple[Tensor, Tensor]:
    """The Pearson correlations that r gives, and their slopes, by Horner's rule."""
    value = slope = torch.zeros_like(r)
    for term in reversed(terms):
        inner = value + term.unsqueeze(-1) * term.unsqueeze(-2)
        value, slope = inner * r, inner + slope * r
    return value, slope


def _require_attainable(terms: list[Tensor], wanted: Tensor, labels: list[str]) -> None:
    least, most = (_series(terms, torch.full_like(wanted, end))[0] for end in (-1.0, 1.0))
    beyond = ((wanted < least - _SLACK) | (wanted > most + _SLACK)).nonzero()
    if len(beyond):
        at = tuple(beyond[0].tolist())
        raise ValueError(
            f"correlation: no joint law gives {labels[at[-2]]} and {labels[at[-1]]} the Pearson correlation "
            f"{wanted.expand_as(least)[at]:.4g}. These marginals allow only {least[at]:.4g} to {most[at]:.4g}; "
            "choose a value in that range, or use kind='spearman'."
        )


def _solve(terms: list[Tensor], wanted: Tensor) -> Tensor:
    """Newton's method, which gives way to bisection where it leaves its bracket."""
    r, low, high = wanted, torch.full_like(wanted, -1.0), torch.ones_like(wanted)
    for _ in range(_MOST_STEPS):
        value, slope = _series(terms, r)
        low, high = torch.where(value < wanted, r, low), torch.where(value > wanted, r, high)
        newton = r + (wanted - value) / slope
        previous, r = r, torch.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if (r - previous).abs().max() < _NEGLIGIBLE:
            break
    return r
