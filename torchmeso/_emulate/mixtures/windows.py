"""From a cloud of weighted points to a few kernels.

Gaussian windows share the points out. Each kernel takes the moments of its share, so the mixture has exactly the
cloud's mean and covariance, and gradients reach the points.
Shapes: T clouds, N points, d outputs, F monomials, K windows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.mixtures.distance import CLOSED, ROUNDING
from torchmeso._gaussian.blocks import blocks
from torchmeso._gaussian.density import (
    coefficients,
    expanded_terms,
    from_monomials,
    monomials,
    quick_exp,
    whiteners,
    work_space,
)
from torchmeso._gaussian.factor import diagonal, identity
from torchmeso._gaussian.kernels import Kernels

WINDOW_AXES = 6  # windows live in this many principal directions at most
EM_STEPS = 20  # after each split
_NO_SPREAD = 1e-13  # of the largest variance: a direction with less holds rounding only
_NARROWEST = 1e-10  # a window's variance, of the whole's; narrower ones cancel in the monomial expansion
_SPLIT = 0.65  # deviations by which the halves of a window move apart, each way
_PRIOR = 0.2  # points' worth of belief that a window is round, which keeps those on a few points from collapsing
_REACH = 5.2  # of the windows for scalars, in normal scores: 1e-7 lies beyond
_END_POINTS = 16  # beyond the last window, which give its variance to a third
_OVERLAP = 0.8  # their width over their spacing
_LEAST_RANK = 1e-9  # keeps normal scores within six
_TINY = 1e-200  # stands for zero in a quotient


class PrincipalAxes(NamedTuple):
    """y = centre + root x, with x white and its principal direction first."""

    centre: Tensor  # (T, 1, d)
    root: Tensor  # (T, d, d)
    inverse: Tensor  # (T, d, d)

    @staticmethod
    def of(y: Tensor, weight: Tensor) -> "PrincipalAxes":
        y, weight = y.detach(), weight / weight.sum()
        centre = y[:, :1] + weight[None] @ (y - y[:, :1])
        values, vectors = torch.linalg.eigh((y - centre).mT @ (weight[:, None] * (y - centre)))
        values, vectors = values.flip(-1)[:, None], vectors.flip(-1)
        real = values > _NO_SPREAD * values[..., :1] + _TINY
        spread = torch.where(real, values, 1.0).sqrt()
        return PrincipalAxes(centre, vectors * spread * real, (vectors / spread * real).mT)


class Cloud:
    """Points `(T, N, d)` as weighted monomials of their white coordinates. Scalars are sorted, and put into `bins`."""

    def __init__(self, y: Tensor, weight: Tensor, axes: PrincipalAxes, bins: int) -> None:
        x, weight = (y - axes.centre) @ axes.inverse.mT, (weight / weight.sum()).expand(y.shape[:2])
        self._axes, self._dim = axes, y.shape[-1]
        terms, self._weight, self._members = _rows(x, weight, bins)
        self._shared = torch.cat([self._members[:, None], terms * self._weight[:, None]], 1)  # (T, 1 + F, N)
        self._window_dim = d = min(self._dim, WINDOW_AXES)
        leading = (d + 1) * (d + 2) // 2  # the monomials of the leading axes come first
        self._terms, self._leading = terms.detach()[:, :leading], self._shared.detach()[:, : 1 + leading]

    def kernels(self, windows: Kernels) -> Kernels:
        """The moments of each window's share, in the points' own coordinates."""
        log_weight, mean, covariance = _moments(self._share(windows, self._shared)[0][:, 1:], self._dim)
        centre, root, _ = self._axes
        return Kernels(log_weight, centre + mean @ root.mT, root[:, None] @ covariance @ root[:, None].mT)

    def log_likelihood(self, windows: Kernels) -> Tensor:
        """The points' mean log-density `(T,)` under the windows."""
        return self._share(windows, self._leading)[1]

    def settled(self, windows: Kernels, steps: int) -> Kernels:
        """The windows after some steps of EM."""
        for _ in range(steps):
            windows = _windows(self._share(windows, self._leading)[0], windows.dim)
        return windows

    def doublings(self, most: int) -> Iterator[Kernels]:
        """Windows that are split and settled in turn: 1, 2, 4 and so on, the last time `most`."""
        windows = _windows(self._leading.sum(-1, keepdim=True), self._window_dim)
        yield windows
        while windows.size < most:
            windows = self.settled(_split(windows, min(2 * windows.size, most)), EM_STEPS)
            yield windows

    def by_rank(self, size: int) -> Kernels:
        """Windows for scalars, evenly spaced in normal scores.

        This is the weighted lattice on the quantile function: of fourth order, where EM from split windows stalls.
        """
        weight, passed = self._weight, self._members.cumsum(-1)
        scores = _scores(weight.cumsum(-1) - weight / 2)
        inner = (passed > _END_POINTS) & (passed - self._members < passed[:, -1:] - _END_POINTS)
        # As far as so many random points would bear, or further where a weighted cloud has put more into a tail.
        borne = max(math.log1p(float(passed[0, -1])) ** 0.6, float((scores * inner).abs().amax(-1).min()))
        reach = min(_REACH, 1.2 * (size - 1) ** 0.5, borne)
        centres = torch.linspace(-reach, reach, size, dtype=weight.dtype, device=weight.device)
        width = _OVERLAP * 2 * reach / (size - 1) if size > 1 else 1.0
        totals = weight.new_zeros(*self._leading.shape[:2], size)
        for some, rows in blocks(len(weight), weight.shape[-1], size):
            exponent = ((scores[some, rows, None] - centres) / width).square_().mul_(-0.5)
            share = quick_exp(exponent.sub_(exponent.amax(-1, keepdim=True)))
            totals[some] += self._leading[some, :, rows] / share.sum(-1)[:, None] @ share
        return _windows(totals, 1)

    def _share(self, windows: Kernels, shared: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's part `(T, M, K)` of the sums of `shared (T, M, N)`, and the log-likelihood `(T,)`."""
        root = torch.linalg.cholesky(windows.covariance)
        table, ceiling = coefficients(whiteners(windows.log_weight.clamp(min=CLOSED), windows.mean, root))
        totals, likelihood = table.new_zeros(*shared.shape[:2], windows.size), ceiling[:, 0].clone()
        space = work_space(table)
        for some, rows in blocks(len(shared), shared.shape[-1], sum(table.shape[1:])):
            parts, total, log_total = expanded_terms(self._terms[some, :, rows], table[some], space)
            kept = parts.clone() if shared.requires_grad else parts  # the next block reuses the space
            totals[some] += (shared[some, :, rows] / total[:, None]) @ kept
            likelihood[some] += (log_total * self._weight[some, rows]).sum(-1)
        return totals, likelihood


def _rows(x: Tensor, weight: Tensor, bins: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each point or bin: the mean monomials `(T, F, N)`, the weight `(T, N)` and the number of points `(T, N)`."""
    times, size, d = x.shape
    if d == 1:
        x, order = x.sort(1)
        weight = weight.gather(-1, order[..., 0])
    if d > 1 or size <= bins:
        return monomials(x), weight, torch.ones_like(weight)
    rank = (weight.cumsum(-1) - weight / 2).clamp(0, 1)
    # Half of the bins are even in the arcsine of the rank, for spikes and edges, and half in its score, for tails.
    place = rank.sqrt().asin() / math.pi + (_scores(rank) / _scores(rank.new_ones(())) + 1) / 4
    index = (bins * place).long().clamp(0, bins - 1)
    parts = (torch.ones_like(weight), weight, weight * x[..., 0], weight * x[..., 0].square())
    count, mass, *sums = (x.new_zeros(times, bins).scatter_add(-1, index, part) for part in parts)
    return torch.stack([torch.ones_like(mass), *(part / mass.clamp(min=_TINY) for part in sums)], 1), mass, count


def _scores(rank: Tensor) -> Tensor:
    return torch.special.ndtri(rank.clamp(_LEAST_RANK, 1 - _LEAST_RANK))


def _moments(sums: Tensor, d: int) -> Kernels:
    """Kernels from weighted sums `(T, F, K)` of monomials. One without weight becomes padding."""
    alive = sums[:, 0] > _TINY**0.25
    mass = torch.where(alive, sums[:, 0], 1.0)
    mean, covariance = from_monomials((sums / mass[:, None]).mT, d)
    second = (mean.square() + diagonal(covariance)).detach().sum(-1, keepdim=True)
    covariance = covariance + torch.diag_embed(ROUNDING * (1 + second).expand_as(mean))
    return Kernels(mass.log().masked_fill(~alive, -math.inf), mean, covariance)


def _windows(totals: Tensor, d: int) -> Kernels:
    """EM's next windows. One with too few points for a covariance is closed, unless it is the fullest."""
    count, (log_weight, mean, covariance) = totals[:, 0], _moments(totals[:, 1:], d)
    prior = diagonal(covariance).mean(-1) * (_PRIOR * d / count.clamp(min=1.0)) ** 2
    lift = (_NARROWEST * (1 + mean.square().sum(-1)) + prior)[..., None, None] * identity(d, mean)
    closed = (count < d + 1.5) & (count < count.amax(-1, keepdim=True))
    return Kernels(log_weight.masked_fill(closed, -math.inf), mean, covariance + lift)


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
