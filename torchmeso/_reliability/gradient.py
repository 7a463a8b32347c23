"""The gradient of a probability: the flux of its density through the limit."""

import torch
from torch import Tensor

from torchmeso._gaussian.tails import normal_cdf

# The step at the limit is blurred over this share of the mean distance from it. The bias is about half its square.
_BLUR = 0.12


def with_gradient(value: Tensor, margins: Tensor, weights: Tensor) -> Tensor:
    """`value` `(T,)`, with the gradient of a weighted sample's share of `margins` `(n, T)` at or below zero."""
    if not margins.requires_grad:
        return value
    sound = margins.isfinite().all(-1)
    margins, weights = margins[sound], weights[sound]
    size, failed = margins.detach().abs(), margins <= 0
    # Each side's mean distance. A side with no points gives NaN, and no gradient.
    depths = [weights @ (size * side) / (weights @ side.to(size.dtype)) for side in (failed, ~failed)]
    width = (_BLUR * torch.minimum(*depths)).nan_to_num(0.0)
    blurred = weights @ normal_cdf(-margins / torch.where(width > 0, width, torch.inf))
    return value + (blurred - blurred.detach())
