"""Splitting the paths that are likely to fail, and thinning the others. Whatever the guess, the weights stay unbiased.

The chance of failing later is learnt from a pilot, backwards in time, as a logistic function of a quadratic in the
state. So it sees a velocity or a force that the limit itself does not, and does not care how that is written.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.density import inverse_within_span, monomials
from torchmeso._gaussian.factor import factor, identity

_DIRECTIONS = 6  # their quadratic has 28 terms, about as many as a pilot's failures can tell apart
_NEWTON, _STRIDE = 8, 2.0  # iterations, and the most that one changes the logits where they matter
_PLAIN = 0.1  # share of the paths that is placed as if nothing were known, in case the guess misses a way to fail
_POWER = 0.8  # the best is between the chance's root, for one split, and the chance itself, for perfect later ones
_EVEN = 0.8  # effective share of the paths, above which splitting would only add noise


class Prospect(NamedTuple):
    """The chance of failing after some time."""

    origin: Tensor  # (B, 1, size)
    view: Tensor  # (B, size, r)
    coefficients: Tensor  # (B, 1, F)

    def __call__(self, x: Tensor) -> Tensor:
        return (self.coefficients @ monomials((x - self.origin) @ self.view))[:, 0].sigmoid()

    @classmethod
    def fitted(cls, x: Tensor, chance: Tensor, counts: Tensor) -> "Prospect":
        """To the `chance` `(B, n)` at those points `(B, n, size)` that count."""
        origin, chance = x.mean(1, keepdim=True), (chance * counts).clamp(min=1e-30).unsqueeze(1)
        view = inverse_within_span(factor((x - origin).mT @ (x - origin) / x.shape[1])).mT
        total = chance.sum(-1, keepdim=True)
        if x.shape[-1] > _DIRECTIONS:  # where the failing paths' mean, and their spread, differ most from the others'
            z = (x - origin) @ view
            mean = z.mT @ (chance / total).mT
            axes = torch.linalg.eigh(z.mT @ (z * (chance / total).mT)).eigenvectors[..., 1 - _DIRECTIONS :]
            view = view @ torch.cat([mean / mean.norm(dim=1, keepdim=True).clamp(min=1e-30), axes], -1)
        terms, counts = monomials((x - origin) @ view), counts.unsqueeze(1)
        eye = identity(terms.shape[1], x)
        # A unit normal prior, against as many failures as the chances are worth. The constant term is free.
        ridge = chance.square().sum(-1, keepdim=True) / total * (1 - 0.999 * eye[0])
        coefficients = (total / (counts.sum(-1, keepdim=True) + 1)).logit() * eye[0]
        for _ in range(_NEWTON):
            guess = (coefficients @ terms).sigmoid() * counts
            curvature = (terms * (guess * (1 - guess))) @ terms.mT + ridge * eye
            step = torch.linalg.solve_ex(curvature, terms @ (chance - guess).mT - (ridge * coefficients).mT).result.mT
            reach = ((step @ terms).square() * (chance + guess)).sum(-1, keepdim=True) / (chance + guess).sum(-1, keepdim=True)
            coefficients = coefficients + (step * (_STRIDE * reach.rsqrt()).clamp(max=1.0)).nan_to_num(0.0, 0.0, 0.0)
        return cls(origin, view, coefficients)


def split(weight: Tensor, chance: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling in each group `(B, G, n)`: each new path's parent, and the factor on its weight."""
    count, tiny = weight.shape[-1], torch.finfo(weight.dtype).tiny
    slots = torch.arange(count, device=weight.device)
    plain, guided = (part / part.sum(-1, keepdim=True).clamp(min=tiny) for part in (weight, weight * chance**_POWER))
    share = guided.lerp(plain, _PLAIN)
    share = share / share.sum(-1, keepdim=True).clamp(min=tiny)
    uneven = count * share.square().sum(-1, keepdim=True) > 1 / _EVEN
    total = share.cumsum(-1)
    parent = torch.searchsorted(total, (slots + offset) / count * total[..., -1:], right=True).clamp(max=count - 1)
    parent = parent.where(uneven, slots)
    return parent, (count * share.gather(-1, parent)).clamp(min=tiny).reciprocal().where(uneven, 1.0)
