"""The regions of failure: the likeliest point of each, found on the emulator, and its share of the probability."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmeso._reliability.margins import Margins

_STARTS = 96  # of the search for design points: a region with a percent of them is likely to get one
_STEPS = 12
_SHARES = (1.0, 0.5, 0.2, 0.05)  # of a full step
_SECANT_STEPS = 8
_BEYOND = 1.05  # times its distance: a step along the limit may have cut a little inside it
_SETTLED = 1e-5  # of the distance: a step that gains less is the last
_SAME = 0.95  # the cosine between design points of one region, at least
_MOST_COMPARED = 1024  # points, each with all others


class Regions(NamedTuple):
    z: Tensor  # (R, dim), the nearest to the origin first
    share: Tensor  # (R,)


def find_regions(margins: Margins, z: Tensor) -> Regions:
    """From points `z`, drawn evenly by probability from the side of the limit that the origin is not on."""
    points = nearest_by_direction(_descend(margins, z[:: math.ceil(len(z) / _STARTS)]), _SAME)
    # A point belongs to the region whose tangent plane it lies furthest beyond.
    region, count = (z @ normalize(points, dim=-1).T - points.norm(dim=-1)).argmax(-1).unique(return_counts=True)
    return Regions(points[region], count.to(z.dtype) / len(z))


def nearest_by_direction(z: Tensor, cosine: float) -> Tensor:
    """The points that have no nearer one within this `cosine` of their direction, the nearest to the origin first."""
    z = z[z.square().sum(-1).argsort()[:_MOST_COMPARED]]
    unit = normalize(z, dim=-1)
    return z[~((unit @ unit.T).tril(-1) > cosine).any(-1)]


def _descend(margins: Margins, z: Tensor) -> Tensor:
    """Hasofer and Lind's iteration, which turns each point towards its normal, kept to steps that bring it nearer.

    At a corner the normal alternates between the faces, so the mean of the last two is tried as well.
    """
    z, shares = _onto_limit(margins, z), z.new_tensor(_SHARES)[:, None, None]
    before = torch.zeros_like(z)
    for _ in range(_STEPS):
        normal = margins.normals(z)
        normal = normal * (normal * z).sum(-1, keepdim=True).sign()
        distance = z.norm(dim=-1, keepdim=True)
        targets = distance * torch.stack([normal, normalize(normal + before, dim=-1)])[:, None]
        moved = _onto_limit(margins, (z + shares * (targets - z)).flatten(0, 2))
        tries = torch.cat([z, moved]).view(-1, *z.shape)
        least, best = tries.norm(dim=-1).min(0)
        z, before = tries[best, torch.arange(len(z), device=z.device)], normal
        if (least > (1 - _SETTLED) * distance[:, 0]).all():
            break
    return z


def _onto_limit(margins: Margins, z: Tensor) -> Tensor:
    """Each point moved along its ray to where the margin changes sign, or to twice as far if it does not by then."""
    side, z = margins(torch.zeros_like(z[:1]))[:, -1:], _BEYOND * z

    def at(reach: Tensor) -> Tensor:
        return margins(reach * z)[:, -1:] * side.sign()

    low, high = torch.zeros_like(z[:, :1]), torch.ones_like(z[:, :1])
    inside, outside = side.abs().expand_as(low), at(high)
    found = outside <= 0

    def secant() -> Tensor:
        return low.lerp(high, (inside / (inside - outside)).nan_to_num(1.0).clamp(0, 1))

    for step in range(_SECANT_STEPS):  # the secant, and in turn with it bisection, which a jump cannot stall
        middle = (low + high) / 2 if step % 2 else secant()
        value = at(middle)
        past = value <= 0
        low, high = torch.where(past, low, middle), torch.where(past, middle, high)
        inside, outside = torch.where(past, inside, value), torch.where(past, value, outside)
    return z * torch.where(found, secant(), 2.0)
