"""From a cloud of weighted points to a few kernels: split, settle by EM, and stop when held-out points say so.

EM only shapes the windows that share the points out. Each kernel then takes the moments of its share, so the mixture
has exactly the cloud's mean and covariance, and gradients reach the points.
Shapes: T clouds, N points, d outputs, F monomials, K windows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import coefficients, expanded_terms, from_monomials, monomials, whiteners, work_space
from torchmeso._gaussian.kernels import Kernels

WINDOW_AXES = 6  # windows live in this many principal directions at most
_NO_SPREAD = 1e-13  # of the largest variance: a direction with less holds rounding only
_NARROWEST = 1e-10  # a window's variance, of the whole's; narrower ones cancel in the monomial expansion
_ROUNDING = 1e-14  # of a second moment: what subtracting the squared mean may cost
_SPLIT = 0.65  # deviations by which the halves of a window move apart, each way
_PRIOR = 0.2  # points' worth of belief that a window is round, which keeps those on a few points from collapsing
_REACH = 5.2  # of the windows for scalars, in normal scores: 1e-7 lies beyond
_END_POINTS = 16  # beyond the last window, which give its variance to a third
_OVERLAP = 0.8  # their width over their spacing
_FAR = 24.0  # widths; further off a share would be subnormal, and slow
_LEAST_RANK = 1e-9
_TINY = 1e-200
CLOSED = -1e15  # a finite log-weight under which a window gets nothing


class Cloud(NamedTuple):
    """Points, or bins of them, as weighted monomials of their whitened coordinates."""

    terms: Tensor  # (T, F, N)
    weight: Tensor  # (T, N)
    members: Tensor  # (T, N): how many points


class Frame(NamedTuple):
    """y = centre + root x, with x white and its principal direction first."""

    centre: Tensor  # (T, 1, d)
    root: Tensor  # (T, d, d)
    inverse: Tensor  # (T, d, d)

    @staticmethod
    def of(y: Tensor, weight: Tensor) -> "Frame":
        y, weight = y.detach(), weight / weight.sum()
        centre = y[:, :1] + weight[None] @ (y - y[:, :1])
        values, vectors = torch.linalg.eigh((y - centre).mT @ (weight[:, None] * (y - centre)))
        values, vectors = values.flip(-1)[:, None], vectors.flip(-1)
        real = values > _NO_SPREAD * values[..., :1] + _TINY
        spread = torch.where(real, values, 1.0).sqrt()
        return Frame(centre, vectors * spread * real, (vectors / spread * real).mT)

    def whiten(self, y: Tensor) -> Tensor:
        return (y - self.centre) @ self.inverse.mT

    def restore(self, kernels: Kernels) -> Kernels:
        root = self.root[:, None]
        return Kernels(
            kernels.log_weight, self.centre + kernels.mean @ self.root.mT, root @ kernels.covariance @ root.mT
        )


def gather(x: Tensor, weight: Tensor, bins: int) -> Cloud:
    """The cloud of white points `(T, N, d)`. Scalars go into `bins` bins by rank, the finest in the tails."""
    times, size, d = x.shape
    weight = (weight / weight.sum()).expand(times, size)
    if d > 1:
        return Cloud(monomials(x), weight, torch.ones_like(weight))
    ordered, order = x[..., 0].sort(-1)
    weight = weight.gather(-1, order)
    if size <= bins:
        return Cloud(monomials(ordered.unsqueeze(-1)), weight, torch.ones_like(weight))
    rank = (weight.cumsum(-1) - weight / 2).clamp(0, 1)
    # Half of the bins are even in the arcsine of the rank, for spikes and edges, and half in its score, for tails.
    place = rank.sqrt().asin() / math.pi + (_scores(rank) / _scores(rank.new_ones(())) + 1) / 4
    index = (bins * place).long().clamp(0, bins - 1)
    parts = (torch.ones_like(weight), weight, weight * ordered, weight * ordered.square())
    count, mass, *sums = (x.new_zeros(times, bins).scatter_add(-1, index, part) for part in parts)
    return Cloud(torch.stack([torch.ones_like(mass), *(part / mass.clamp(min=_TINY) for part in sums)], 1), mass, count)


def _totals(cloud: Cloud, windows: Kernels) -> tuple[Tensor, Tensor]:
    """Each window's count of points and sums of monomials `(T, 1 + F, K)`; and the log-likelihood `(T,)`."""
    log_weight = windows.log_weight.clamp(min=CLOSED)
    table, ceiling = coefficients(whiteners(log_weight, windows.mean, torch.linalg.cholesky(windows.covariance)))
    times, _, size = cloud.terms.shape
    space = work_space(table)
    read = cloud.terms.detach()[:, : table.shape[1]]  # the monomials of the leading axes come first
    carried = _carried(cloud)
    totals, likelihood = table.new_zeros(times, carried.shape[1], windows.size), ceiling[:, 0].clone()
    for some, rows in blocks(times, size, sum(table.shape[1:])):
        parts, total, log_total = expanded_terms(read[some, :, rows], table[some], space)
        kept = parts.clone() if carried.requires_grad else parts  # the next block reuses the space
        totals[some] += (carried[some, :, rows] / total[:, None]) @ kept
        likelihood[some] += (log_total * cloud.weight[some, rows]).sum(-1)
    return totals, likelihood


def _kernels(totals: Tensor, d: int) -> Kernels:
    """Moments from sums. A window without points becomes padding."""
    mass = totals[:, 1]
    alive = mass > _TINY**0.25
    mass = torch.where(alive, mass, 1.0)
    mean, covariance = from_monomials((totals[:, 1:] / mass[:, None]).mT, d)
    second = (mean.square() + covariance.diagonal(dim1=-2, dim2=-1)).detach().sum(-1, keepdim=True)
    covariance = covariance + torch.diag_embed(_ROUNDING * (1 + second).expand_as(mean))
    return Kernels(mass.log().masked_fill(~alive, -math.inf), mean, covariance)


def _axes(cloud: Cloud) -> int:
    return (math.isqrt(8 * cloud.terms.shape[1] + 1) - 3) // 2


def _windows(totals: Tensor, d: int) -> Kernels:
    """The next windows. One with too few points for a covariance is closed, unless it is the fullest."""
    log_weight, mean, covariance = _kernels(totals, d)
    count, identity = totals[:, 0], torch.eye(d, dtype=mean.dtype, device=mean.device)
    size = covariance.diagonal(dim1=-2, dim2=-1).mean(-1)
    lift = _NARROWEST * (1 + mean.square().sum(-1)) + size * (_PRIOR * d / count.clamp(min=1.0)) ** 2
    closed = (count < d + 1.5) & (count < count.amax(-1, keepdim=True))
    return Kernels(log_weight.masked_fill(closed, -math.inf), mean, covariance + lift[..., None, None] * identity)


def _leading(cloud: Cloud) -> Cloud:
    d = min(_axes(cloud), WINDOW_AXES)
    return cloud._replace(terms=cloud.terms.detach()[:, : (d + 1) * (d + 2) // 2])


def settle(cloud: Cloud, windows: Kernels, steps: int) -> Kernels:
    """The windows after some steps of EM."""
    cloud = _leading(cloud)
    for _ in range(steps):
        windows = _windows(_totals(cloud, windows)[0], windows.dim)
    return windows


def _split(windows: Kernels, size: int) -> Kernels:
    """Halve the heaviest windows along their longest axes, up to `size` in all. Closed windows make room."""
    order = windows.log_weight.argsort(dim=-1, descending=True, stable=True)
    time = torch.arange(len(order), device=order.device)[:, None]
    log_weight, mean, covariance = (part[time, order] for part in windows)
    count = size - windows.size
    values, vectors = torch.linalg.eigh(covariance[:, :count])
    axis = vectors[..., -1] * vectors[..., :1, -1].sign().add(0.5).sign()
    shift = _SPLIT * values[..., -1:].sqrt() * axis
    half, narrowed = log_weight[:, :count] - math.log(2), covariance[:, :count] - shift[..., None] * shift[..., None, :]
    return Kernels(
        torch.cat([half, half, log_weight[:, count:]], 1),
        torch.cat([mean[:, :count] - shift, mean[:, :count] + shift, mean[:, count:]], 1),
        torch.cat([narrowed, narrowed, covariance[:, count:]], 1),
    )


def doublings(cloud: Cloud, most: int, steps: int) -> Iterator[Kernels]:
    """Settled windows: 1, 2, 4 and so on, the last time `most`."""
    cloud = _leading(cloud)
    windows = _windows(_carried(cloud).sum(-1, keepdim=True), _axes(cloud))
    yield windows
    while windows.size < most:
        windows = settle(cloud, _split(windows, min(2 * windows.size, most)), steps)
        yield windows


def by_rank(cloud: Cloud, size: int) -> Kernels:
    """Windows for sorted scalars, evenly spaced in normal scores.

    This is the weighted lattice on the quantile function: of fourth order, where EM from halved windows stalls.
    """
    weight = cloud.weight
    scores, passed = _scores(weight.cumsum(-1) - weight / 2), cloud.members.cumsum(-1)
    peopled = (passed > _END_POINTS) & (passed - cloud.members < passed[:, -1:] - _END_POINTS)
    # As far as so many random points would bear, or further where a weighted cloud has put more into a tail.
    borne = max(math.log1p(float(passed[0, -1])) ** 0.6, float((scores * peopled).abs().amax(-1).min()))
    reach = min(_REACH, 1.2 * (size - 1) ** 0.5, borne)
    centres = torch.linspace(-reach, reach, size, dtype=weight.dtype, device=weight.device)
    width = _OVERLAP * 2 * reach / (size - 1) if size > 1 else 1.0
    carried, totals = _carried(cloud).detach(), weight.new_zeros(len(weight), 4, size)
    for some, rows in blocks(len(weight), weight.shape[-1], size):
        distance = ((scores[some, rows, None] - centres) / width).clamp_(-_FAR, _FAR)
        totals[some] += carried[some, :, rows] @ distance.square_().mul_(-0.5).softmax(-1)
    return _windows(totals, 1)


def _scores(rank: Tensor) -> Tensor:
    return torch.special.ndtri(rank.clamp(_LEAST_RANK, 1 - _LEAST_RANK))


def _carried(cloud: Cloud) -> Tensor:
    """What the windows share out, `(T, 1 + F, N)`."""
    return torch.cat([cloud.members[:, None], cloud.terms * cloud.weight[:, None]], 1)


def share_out(cloud: Cloud, windows: Kernels) -> Kernels:
    """The kernels, in white coordinates, that the windows make of the cloud."""
    return _kernels(_totals(cloud, windows)[0], _axes(cloud))


def likelihood(cloud: Cloud, windows: Kernels) -> Tensor:
    """The mean log-density `(T,)` of the cloud under the windows."""
    return _totals(_leading(cloud), windows)[1]
