"""The highest point of a mixture's density. Shapes: B mixtures, S starts, K kernels, d dimensions.

With each kernel's responsibility r, precision P and pull g = P (mean − x), the log-density has the gradient E g and
the Hessian Cov g − E P. A step with E P alone never descends (Carreira-Perpiñán, Mode-finding for mixtures of Gaussian
distributions, 2000), and Newton's step is taken where it does better.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import PAIR_BLOCK, chunks
from torchmeso._gaussian.density import log_density, log_terms, whiteners
from torchmeso._gaussian.factor import gram
from torchmeso._mixture.parameters import RootedKernels

_STARTS = 32  # means, and as many points where two kernels meet
_STRIDES = (1.0, 4.0, 16.0)  # of the safe step, which is short where many kernels overlap
_MOST_STEPS = 200  # Newton needs a few; this ends the slow approach to a flat top
_CLOSE = 1e-6  # in squared deviations of the peak: a Newton step so short stays on it


def mode(kernels: RootedKernels) -> Tensor:
    """`(B, d)`, with the first derivatives that the vanishing gradient implies."""
    size, dim = kernels.mean.shape[1:]
    if not len(kernels.mean):
        return kernels.mean[:, 0]
    return torch.cat([_mode(RootedKernels(*some)) for some in chunks(_STARTS * dim * max(size, dim), *kernels)])


def _mode(kernels: RootedKernels) -> Tensor:
    with torch.no_grad():
        x = _highest(kernels, _climb(kernels, _starts(kernels)), 1)
    gradient, mean_precision, curvature = _derivatives(kernels, x)
    root, failed = torch.linalg.cholesky_ex(curvature.detach())
    root = torch.where(failed[..., None, None] > 0, torch.linalg.cholesky(mean_precision.detach()), root)
    step = torch.cholesky_solve(gradient[..., None], root)[..., 0]
    far = (step * gradient).sum(-1, keepdim=True) > _CLOSE
    return (x + step - step.detach() * far)[:, 0]


def _starts(kernels: RootedKernels) -> Tensor:
    """The highest means; and, as two ridges are highest where they cross, the highest products of two kernels."""
    size, dim = kernels.mean.shape[1:]
    means = _highest(kernels, kernels.mean, _STARTS)
    count = min(size, _STARTS, math.isqrt(2 * PAIR_BLOCK) // dim)
    if count < 2:
        return means
    log_peak, mean, inverse = whiteners(*kernels)
    chosen = log_peak.topk(count).indices[:, torch.triu_indices(count, count, 1, device=mean.device)]  # (B, 2, pairs)
    rows = torch.arange(len(mean), device=mean.device)[:, None, None]
    precision, mean = gram(inverse.mT)[rows, chosen], mean[rows, chosen]
    pull = precision[:, 1] @ (mean[:, 1] - mean[:, 0])[..., None]
    meetings = mean[:, 0] + torch.linalg.solve_ex(precision.sum(1), pull).result[..., 0].nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([means, _highest(kernels, meetings, _STARTS)], 1)


def _highest(kernels: RootedKernels, x: Tensor, count: int) -> Tensor:
    return x.take_along_dim(log_density(x, *kernels).topk(min(count, x.shape[1])).indices[..., None], 1)


def _climb(kernels: RootedKernels, x: Tensor) -> Tensor:
    for _ in range(_MOST_STEPS):
        gradient, *matrices = _derivatives(kernels, x)
        safe, newton = (torch.linalg.solve_ex(m, gradient[..., None]).result[..., 0] for m in matrices)
        steps = torch.stack([0 * safe, newton, *(stride * safe for stride in _STRIDES)], 2).nan_to_num(0.0, 0.0, 0.0)
        trials = x[:, :, None] + steps
        heights = log_density(trials.flatten(1, 2), *kernels).reshape(trials.shape[:-1]).nan_to_num(-math.inf)
        best, choice = heights.max(-1)
        x = trials.take_along_dim(choice[..., None, None], 2)[:, :, 0]
        if (best - heights[..., 0]).max() <= _CLOSE**2:
            break
    return x


def _derivatives(kernels: RootedKernels, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At x `(B, S, d)`: E g, E P, and minus the Hessian."""
    log_peak, mean, inverse = whiteners(*kernels)
    share, precision = log_terms(x, log_peak, mean, inverse).softmax(-1), gram(inverse.mT)
    pull = torch.einsum("bkij,bskj->bski", precision, mean[:, None] - x[:, :, None])
    gradient = torch.einsum("bsk,bski->bsi", share, pull)
    mean_precision, spread = torch.einsum("bsk,bkij->bsij", share, precision), pull - gradient[:, :, None]
    return gradient, mean_precision, mean_precision - (share[..., None] * spread).mT @ spread
