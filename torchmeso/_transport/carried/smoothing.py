"""The smoother's backward step over one move of carried cells."""

import torch
from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.conditioning import Conditional, conditional
from torchmeso._gaussian.density import from_monomials, log_terms, whiteners
from torchmeso._gaussian.factor import diagonal, gram, quick_factor
from torchmeso._gaussian.kernels import Kernels, heaviest
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.step.lattice import FAINTEST, terms
from torchmeso._transport.step.move import Moved
from torchmeso._transport.step.tilting import probing_rule

_MOST_LATER = 1500  # kernels whose nodes are pulled back; the cost is their number times that of the earlier ones


def backward_step(start: Kernels, moved: Moved, dtype: torch.dtype) -> tuple[Tensor, Conditional]:
    """The root of each kernel at the move's end, and its start given its end."""
    assert moved.slope is not None
    end = moved.kernels
    lifted, root = Whitening.of(end.mean, end.covariance, dtype).root, quick_factor(start.covariance)
    image = moved.slope.nan_to_num(0.0, 0.0, 0.0) @ root
    return lifted, conditional(root, image, gram(lifted) - gram(image))


def pull_back(start: Kernels, moved: Moved, later: Kernels, dtype: torch.dtype) -> Kernels:
    """The law at the move's start given all of y, from the filter's kernels there and that law at the move's end.

    Start and end are jointly a Gaussian mixture. Each node of `later` is shared among its kernels by their densities
    there, and each kernel takes a Rauch-Tung-Striebel step towards the nodes that it got.
    """
    end, (lifted, backward) = moved.kernels, backward_step(start, moved, dtype)
    log_weight, shift, scatter = _gather(end, lifted, heaviest(later, _MOST_LATER).normalised())
    covariance = backward.covariance + backward.gain @ scatter @ backward.gain.mT
    return Kernels(log_weight, start.mean + backward.shift(shift), (covariance + covariance.mT) / 2)


def _gather(predicted: Kernels, root: Tensor, later: Kernels) -> tuple[Tensor, Tensor, Tensor]:
    """For each predicted kernel: its share of `later`, and that share's mean (from its own) and covariance."""
    rule, middle = probing_rule(later.dim, root), later.moments()[0].detach().unsqueeze(1)
    points = cubature.place(rule, later.mean - middle, quick_factor(later.covariance)).flatten(1, 2)
    table = (
        terms(points) * (later.log_weight.clamp(min=FAINTEST).exp().unsqueeze(-1) * rule.weights).flatten(1)[..., None]
    )
    ready = whiteners(predicted.log_weight, predicted.mean - middle, root)
    sums = table.new_zeros(len(table), predicted.size, table.shape[-1])
    for _, rows in blocks(1, points.shape[1], predicted.mean.numel()):
        exponent = log_terms(points[:, rows], *ready)
        share = (exponent - exponent.detach().amax(-1, keepdim=True)).clamp(min=FAINTEST / 2).softmax(-1)
        sums = sums + share.mT @ table[:, rows]
    mean, scatter = from_monomials(sums / sums[..., :1], later.dim)
    rounding = 64 * later.dim * torch.finfo(mean.dtype).eps * (mean.square() + diagonal(scatter)).detach()
    return sums[..., 0].log().log_softmax(-1), mean - ready.mean, scatter + torch.diag_embed(rounding)
