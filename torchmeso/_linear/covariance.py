"""Covariances in two parts, so that a wide prior cannot swamp the noise that is added to it.

A covariance is root rootᵀ + rest. The root is what is left of the prior, and cancels in deviations, where float64 has
twice the digits that it has in variances. The rest is what the noises have made. Joseph's form keeps the two apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.conditioning import inverse_root
from torchmeso._gaussian.factor import diagonal, factor, gram, identity

CANCELLED = 1e-5  # of a variance: a smaller remainder, in a correction at once, would have lost too many digits
_MARGIN = 16.0  # a variance within this factor of the bound on its rounding is none


class SplitCovariance(NamedTuple):
    root: Tensor  # (..., d, r)
    rest: Tensor  # (..., d, d)
    rounding: Tensor | None = None  # (..., d, d): a bound on the error, if it is followed

    @classmethod
    def of(cls, covariance: Tensor) -> "SplitCovariance":
        root = factor(covariance)
        left = covariance - gram(root)  # nothing, but it has the gradient along directions without variance
        return cls(root, left - left.detach())

    @property
    def whole(self) -> Tensor:
        whole = gram(self.root) + self.rest
        return whole if self.rounding is None else whole + self.rounding  # which keeps it positive semidefinite

    def with_rounding(self) -> "SplitCovariance":
        return self._replace(rounding=0 * self.rest.detach())

    def each(self, change: Callable[[Tensor], Tensor]) -> "SplitCovariance":
        rounding = None if self.rounding is None else change(self.rounding)
        return SplitCovariance(change(self.root), change(self.rest), rounding)

    def at(self, index: int | slice | tuple[int, ...]) -> "SplitCovariance":
        return self.each(lambda part: part[index])

    def mapped(self, matrix: Tensor, noise: Tensor | None = None) -> "SplitCovariance":
        """Of matrix x + noise, for a square matrix."""
        rest, rounding = matrix @ self.rest @ matrix.mT, self.rounding
        if rounding is not None:
            fixed = matrix.detach()
            rounding = fixed @ rounding @ fixed.mT + torch.diag_embed(self._error(fixed.abs(), True)[..., 0])
        return SplitCovariance(matrix @ self.root, rest if noise is None else rest + noise, rounding)

    def _error(self, size: Tensor, square: bool = False) -> Tensor:
        """`(..., k, 1)`: what a product with a matrix of that `size` rounds the variances by."""
        eps = size.shape[-1] * torch.finfo(size.dtype).eps
        part = diagonal(self.rest.detach()).abs().sqrt().unsqueeze(-1)
        whole = part + self.root.detach().norm(dim=-1, keepdim=True)
        return eps * (size @ part).square() + (eps * (size @ whole + whole if square else size @ whole)).square()

    def floor(self, matrix: Tensor) -> Tensor:
        """`(..., k, 1)`: the variances of matrix x that cannot be told from none."""
        matrix = matrix.detach()
        carried = 0.0 if self.rounding is None else (matrix @ self.rounding * matrix).sum(-1, keepdim=True)
        return _MARGIN * (self._error(matrix.abs()) + carried)


class Correction(NamedTuple):
    """What seeing y = matrix x + noise does to x."""

    posterior: SplitCovariance
    gain: Tensor  # (..., d, m)
    whitener: Tensor  # (..., m, m), lower triangular
    variance: Tensor  # (..., m, 1): of each component; one by one, given the earlier ones, and zero if it is rounding


def at_once(prior: SplitCovariance, matrix: Tensor, noise: Tensor) -> Correction:
    """For components that neither x nor each other come close to determining."""
    image, cross, turned = matrix @ prior.root, matrix @ prior.rest, matrix.mT
    covariance = gram(image) + cross @ turned + noise
    whitener = inverse_root(covariance)
    gain = (whitener @ (image @ prior.root.mT + cross)).mT @ whitener
    half = prior.rest - gain @ cross
    after = SplitCovariance(prior.root - gain @ image, half - (half @ turned - gain @ noise) @ gain.mT)
    return Correction(after, gain, whitener, covariance if noise.shape[-1] == 1 else diagonal(covariance).unsqueeze(-1))


@torch.no_grad()
def kept_digits(prior: SplitCovariance, correction: Correction, matrix: Tensor) -> Tensor:
    """`(..., m, 1)`: where a correction at once can be trusted."""
    left = diagonal(correction.whitener).square().reciprocal().unsqueeze(-1)
    return (left >= CANCELLED * correction.variance) & (left * CANCELLED > prior.floor(matrix))


def one_by_one(prior: SplitCovariance, matrix: Tensor, noise: Tensor, least: Tensor | None = None) -> Correction:
    """The modified Gram-Schmidt process on x and the noise together, for any y.

    A component with no variance left, or not more than `least` `(..., m, 1)`, tells nothing and is passed over.
    """
    size, dim = matrix.shape[-2:]
    rounding = torch.zeros_like(prior.rest) if prior.rounding is None else prior.rounding
    corner = (0, size, 0, size)
    rest = pad(prior.rest, corner) + pad(noise, (dim, 0, dim, 0))
    joint = SplitCovariance(pad(prior.root, (0, 0, 0, size)), rest, pad(rounding, corner))
    eye = identity(dim + size, matrix)
    rows, gain, whiteners, variances = pad(matrix, (0, size)) + eye[dim:], 0 * eye[:, dim:], [], []
    for i, row in enumerate(rows.split(1, -2)):
        cross = joint.root @ (image := row @ joint.root).mT + (part := joint.rest @ row.mT)
        variance = gram(image) + row @ part
        variance = variance * (variance > joint.floor(row))
        useful = variance > (0.0 if least is None else least[..., i : i + 1, :])
        scale = torch.where(useful, variance, 1.0).rsqrt()
        own, innovation = cross * (useful * scale.square()), eye[dim + i, dim:] - row @ gain
        joint, gain = joint.mapped(eye - own @ row), gain + own @ innovation
        whiteners.append(scale * innovation)
        variances.append(variance)
    assert joint.rounding is not None
    after = SplitCovariance(joint.root[..., :dim, :], joint.rest[..., :dim, :dim], joint.rounding[..., :dim, :dim])
    return Correction(after, gain[..., :dim, :], torch.cat(whiteners, -2), torch.cat(variances, -2))
