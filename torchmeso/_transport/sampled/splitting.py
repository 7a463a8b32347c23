"""Splitting the paths that are likely to fail, and thinning the others. Whatever the guess, the weights stay unbiased.

The chance of failing later is learnt from a pilot, backwards in time, as a logistic function of a quadratic in the
state. So it sees a velocity or a force that the limit itself does not, and does not care how that is written.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.density import inverse_within_span, monomials, triangle
from torchmeso._gaussian.factor import factor, identity

_DIRECTIONS = 6  # their quadratic has 28 terms, about as many as a pilot's failures can tell apart
_NEWTON, _STRIDE, _SETTLED = 24, 2.0, 0.1  # iterations; the most, and the least, that one changes the logits
_TINY = 1e-40  # a chance far below any that matters, whose products stay in range
_PLAIN = 0.1  # share of the paths that is placed as if nothing were known, in case the guess misses a way to fail
_EVEN = 0.9  # effective share of the paths, above which splitting would only add noise


class Committor(NamedTuple):
    """The chance of failing after some time."""

    origin: Tensor  # (B, 1, size)
    view: Tensor  # (B, size, r)
    form: Tensor  # (B, 1 + r, 1 + r): the logit, as a quadratic form in (1, z)

    def __call__(self, x: Tensor) -> Tensor:
        z = self.view.mT @ x.mT - (self.origin @ self.view).mT
        slope = self.form[:, 1:, :1].baddbmm(self.form[:, 1:, 1:], z)
        return ((slope * z).sum(1) + self.form[:, 0, :1]).clamp(min=math.log(_TINY)).sigmoid()

    @classmethod
    def fitted(cls, x: Tensor, chance: Tensor, weight: Tensor) -> "Committor":
        """To the `chance` `(B, n)` at points `(B, n, size)`. With their weights, it fits where failures come from."""
        origin, weight = x.mean(1, keepdim=True), (weight + _TINY).unsqueeze(1)
        view = inverse_within_span(factor((x - origin).mT @ (x - origin) / x.shape[1])).mT
        share = weight * chance.clamp(_TINY, 1 - 1e-6).unsqueeze(1)
        total = share.sum(-1, keepdim=True)
        share, weight = share / total, weight / total
        if x.shape[-1] > _DIRECTIONS:  # where the failing paths' mean, and their spread, differ most from the others'
            z = (x - origin) @ view
            mean = z.mT @ (share - weight / weight.sum(-1, keepdim=True)).mT
            axes = torch.linalg.eigh(z.mT @ (z * share.mT)).eigenvectors[..., 1 - _DIRECTIONS :]
            view = view @ torch.cat([mean / mean.norm(dim=1, keepdim=True).clamp(min=_TINY), axes], -1)
        terms = monomials((x - origin) @ view)
        eye = identity(terms.shape[1], x)
        # A prior of unit variance for each slope, and for the quadratic terms together. The constant term is free.
        bent = triangle(view.shape[-1] + 1, x.device)[1] > 0
        ridge = share.square().sum(-1, keepdim=True) * torch.where(bent, bent.sum(), 1 - 0.999 * eye[0])
        coefficients = weight.sum(-1, keepdim=True).reciprocal().logit() * eye[0]
        for _ in range(_NEWTON):
            guess = (coefficients @ terms).clamp(min=math.log(_TINY)).sigmoid()
            expected = weight * guess
            curvature = (terms * (expected * (1 - guess))) @ terms.mT + ridge * eye
            step = torch.linalg.solve_ex(curvature, terms @ (share - expected).mT - (ridge * coefficients).mT).result.mT
            reach = ((step @ terms).square() * (share + expected)).sum(-1, keepdim=True).div(2).sqrt()
            coefficients = coefficients + (step * (_STRIDE / reach).clamp(max=1.0)).nan_to_num(0.0, 0.0, 0.0)
            if not reach.max() > _SETTLED:
                break
        form = x.new_zeros(len(x), *[view.shape[-1] + 1] * 2)
        form[:, *triangle(view.shape[-1] + 1, x.device)] = coefficients[:, 0]
        return cls(origin, view, form)


def split(weight: Tensor, chance: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling in each group `(B, G, n)`: each new path's parent, and the factor on its weight."""
    count, tiny = weight.shape[-1], torch.finfo(weight.dtype).tiny
    slots = torch.arange(count, device=weight.device)
    plain, guided = (part / part.sum(-1, keepdim=True).clamp(min=tiny) for part in (weight, weight * chance))
    share = guided.lerp(plain, _PLAIN)
    share = share / share.sum(-1, keepdim=True).clamp(min=tiny)
    uneven = count * share.square().sum(-1, keepdim=True) > 1 / _EVEN
    total = share.cumsum(-1)
    parent = torch.searchsorted(total, (slots + offset) / count * total[..., -1:], right=True).clamp(max=count - 1)
    parent = parent.where(uneven, slots)
    return parent, (count * share.gather(-1, parent)).clamp(min=tiny).reciprocal().where(uneven, 1.0)
