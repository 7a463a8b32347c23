"""The smoother's backward step over one leg of the Gaussian-sum filter."""

import math

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.density import log_terms, whiteners
from torchmeso._gaussian.factor import gram, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.splitting import keep
from torchmeso._inference.survey import lifted_root, step_points
from torchmeso._mixture.reduction import reduce
from torchmeso._systems.dynamics import Dynamics, average

_FAINTEST = 1e-9  # share of the probability below which a smoothed kernel is pruned
_MOST_LATER = 1500  # kernels whose nodes are pulled back; the cost is their number times that of the earlier ones
_RIDGE = 1e-10  # of a kernel's variance: lets a direction without noise be conditioned on


def pull_back(dynamics: Dynamics, start: Kernels, knots: list[float], later: Kernels) -> Kernels:
    """The law at the leg's start given all of y, from the filter's kernels there and that law at the leg's end.

    Start and end are jointly a Gaussian mixture. Each node of `later` is shared among its kernels by their densities
    there, and each kernel takes a Rauch-Tung-Striebel step towards the nodes that it got.
    """
    rule = dynamics.rule
    nodes = dynamics.nodes(start, rule)
    moved = step_points(dynamics, nodes.flatten(0, 1), knots)
    ends, noise = (part.unflatten(0, nodes.shape[:2]) for part in moved[1:])
    sound = (ends.sum((-2, -1)) + noise.sum((-3, -2, -1))).isfinite()
    if not sound.all():
        return pull_back(dynamics, start.take(sound), knots, later)
    (_, before), (centre, after) = _cubature.deviations(rule, nodes), _cubature.deviations(rule, ends)
    noise = average(rule, noise)
    predicted = gram(after) + noise
    limits = torch.finfo(centre.dtype)
    ridge = _RIDGE * predicted.diagonal(dim1=-2, dim2=-1) + (1e3 * limits.eps * centre).square() + limits.tiny**0.25
    backward = conditional(before, after, noise + torch.diag_embed(ridge.detach()))
    weight, shift, scatter = _gather(Kernels(start.log_weight, centre, predicted), later, rule)
    covariance = backward.covariance + backward.gain @ scatter @ backward.gain.mT
    smoothed = Kernels(weight.log(), start.mean + backward.shift(shift), (covariance + covariance.mT) / 2)
    return keep(smoothed, weight > _FAINTEST).normalised()


def _gather(predicted: Kernels, later: Kernels, rule: _cubature.Rule) -> tuple[Tensor, Tensor, Tensor]:
    """For each predicted kernel: its share of `later`, and that share's mean (from its own) and covariance."""
    later = reduce(keep(later, later.log_weight > math.log(_FAINTEST)), _MOST_LATER).normalised()
    middle = later.moments()[0].detach()
    points = _cubature.place(rule, later.mean - middle, quick_factor(later.covariance)).flatten(0, 1)
    mass = (later.log_weight.exp().unsqueeze(-1) * rule.weights).reshape(-1, 1)
    table = mass * torch.cat(
        [torch.ones_like(mass), points, (points.unsqueeze(-1) * points.unsqueeze(-2)).flatten(1)], -1
    )
    ready = whiteners(predicted.log_weight, predicted.mean - middle, lifted_root(predicted.covariance, predicted.mean))
    dim, sums = predicted.dim, table.new_zeros(predicted.size, table.shape[-1])
    for _, rows in blocks(1, len(points), predicted.size * dim):
        terms = log_terms(points[rows], *ready)
        share = (terms - terms.detach().amax(-1, keepdim=True)).clamp(min=-100).softmax(-1)
        sums = sums + share.mT @ table[rows]
    weight = sums[:, 0]
    mean = sums[:, 1 : dim + 1] / weight.unsqueeze(-1)
    second = (sums[:, dim + 1 :] / weight.unsqueeze(-1)).unflatten(-1, (dim, dim))
    rounding = torch.diag_embed(second.diagonal(dim1=-2, dim2=-1) * (64 * dim * torch.finfo(mean.dtype).eps))
    return weight, mean - ready.mean, second + rounding - mean.unsqueeze(-1) * mean.unsqueeze(-2)
