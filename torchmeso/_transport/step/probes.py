"""What a few fixed points tell of a mixture: how far it is from Gaussian, and from another mixture."""

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.density import whiteners
from torchmeso._gaussian.factor import diagonal, gram, identity, precision, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.even import draws, shortfall

_SCORES = 64  # points for a mean over a mixture, which is then good to about a fifth
_COMPARED = 128  # points on which two mixtures are compared
_SINGULAR = 1e-10  # of a kernel's variance: a coordinate that others determine this closely leaves no joint density
_ATOM = 1e-5  # marginals are compared at this share of their spread, at which two near atoms are one
_MOST_MARGINALS = 8


def excess_information(kernels: Kernels) -> Tensor:
    """`(B, d, d)`: the mixtures' Fisher information beyond that of Gaussians with their covariances.

    It is zero along a Gaussian direction, and about the precision of one mode along a direction with several.
    """
    if kernels.size == 1:
        return torch.zeros_like(kernels.covariance[:, 0])
    root, (mean, covariance) = quick_factor(kernels.covariance), kernels.moments()
    x = draws(kernels.log_weight, kernels.mean, root, _SCORES)
    log_peak, centres, whitener = whiteners(kernels.log_weight, kernels.mean, root)
    white = whitener @ (x.mT.unsqueeze(1) - centres.unsqueeze(-1))  # (B, K, d, points)
    share = (log_peak.unsqueeze(-1) - 0.5 * white.square().sum(-2)).softmax(1)
    score = whitener.flatten(1, 2).mT @ (white * share.unsqueeze(-2)).flatten(1, 2)
    return gram(score - precision(covariance) @ (x - mean.unsqueeze(1)).mT) / _SCORES


@torch.no_grad()
def l1_distance(first: Kernels, second: Kernels) -> Tensor:
    """`(B,)` between mixtures `(B, K, ...)`. Where the first is singular, its worst marginal's."""
    mean, covariance = first.moments()
    spread = diagonal(covariance).sqrt()
    scale = torch.maximum(spread, 1e-7 * mean.abs()).clamp(min=1e-100).unsqueeze(1)
    first, second = (
        Kernels(
            k.log_weight, (k.mean - mean.unsqueeze(1)) / scale, k.covariance / scale[..., None] / scale[..., None, :]
        )
        for k in (first, second)
    )
    joint = _distance(first, second)
    if first.dim == 1:
        return joint
    variance = diagonal(first.covariance)
    thin = (diagonal(quick_factor(first.covariance)).square() < _SINGULAR * variance) | (variance < _ATOM**2)
    singular = (thin.any(-1) * first.log_weight.exp()).sum(-1) > 0.5
    if not anywhere(singular):
        return joint
    columns = torch.linspace(0, first.dim - 1, min(first.dim, _MOST_MARGINALS), device=mean.device).long()
    first, second = (
        Kernels(
            k.log_weight.repeat_interleave(len(columns), 0),
            k.mean[..., columns].mT.reshape(-1, k.size, 1),
            diagonal(k.covariance)[..., columns].mT.reshape(-1, k.size, 1, 1),
        )
        for k in (first, second)
    )
    return torch.where(singular, _distance(first, second).reshape(len(mean), -1).amax(-1), joint)


def _distance(first: Kernels, second: Kernels) -> Tensor:
    """∫|p − q| as E_p |1 − q/p|, and where q has much beyond p's points, as 2 E_p (1 − q/p)₊."""
    floor = _ATOM**2 * identity(first.dim, first.mean)
    p, q = ((k.log_weight, k.mean, quick_factor(k.covariance + floor)) for k in (first, second))
    gap = shortfall(p, q, _COMPARED)
    return torch.maximum(gap.abs().mean(-1), 2 * gap.mean(-1))
