"""The cross-entropy −E_p log q of two mixtures, from which entropy and divergence follow.

A rule on each of p's kernels would miss a narrow kernel inside a wide one, and the corner that log q has between two
distant ones. So one or two dimensions are integrated adaptively, the second along lines that cross the first.
Shapes: B pairs of mixtures, K kernels, L lines, P panels of n nodes.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import PAIR_BLOCK, blocks
from torchmeso._gaussian.density import log_density, whiteners
from torchmeso._gaussian.factor import gram, identity, quick_factor
from torchmeso._mixture.expectation import affordable_rule
from torchmeso._mixture.panels import REACH, cover, integrate
from torchmeso.errors import AccuracyWarning

_AIM = 1e-4  # nats
_PANEL = _AIM / 10  # for a panel's last terms, which overstate its error ten times at a corner and far more elsewhere
_SHARP = 0.25  # of the kernels' own widths: a crossing that is wider shows at the nodes of their panels
_NEGLIGIBLE = _AIM / 1e3  # probability in one crossing


class Table(NamedTuple):
    log_weight: Tensor  # (B, K)
    mean: Tensor  # (B, K, d)
    root: Tensor  # (B, K, d, d)

    def take(self, index: Tensor | slice) -> "Table":
        return Table(*(part[index] for part in self))

    def mended(self) -> "Table":
        """With a root that can be inverted for each weightless kernel too."""
        live = (self.log_weight > -math.inf)[..., None, None]
        return self._replace(root=torch.where(live, self.root, identity(self.root.shape[-1], self.root)))


def cross_entropy(p: Table, q: Table) -> Tensor:
    """−E_p log q, `(B,)`. Pass the same table twice for its entropy."""
    if q.mean.shape[1] == 1:
        return _under_gaussian(p, q)
    size, dim = p.mean.shape[1:]
    if dim > 2:
        return _by_cubature(p, q)
    parts = []
    for some, _ in blocks(len(p.mean), 1, (size + q.mean.shape[1]) * 32**dim):
        first = p.take(some)
        parts.append(_by_panels(first, first if q is p else q.take(some)))
    return torch.cat(parts) if parts else p.log_weight.sum(-1)


def _under_gaussian(p: Table, q: Table) -> Tensor:
    log_peak, mean, inverse = whiteners(*q)
    white = inverse @ torch.cat([p.root, (p.mean - mean)[..., None]], -1)
    return (p.log_weight.exp() * white.square().sum((-2, -1))).sum(-1) / 2 - log_peak[:, 0]


def _by_cubature(p: Table, q: Table) -> Tensor:
    rule, total = affordable_rule(p.mean), p.mean.new_zeros(len(p.mean))
    for some, kernels in blocks(len(p.mean), p.mean.shape[1], rule.nodes.numel()):
        log_weight, mean, root = (part[some, kernels] for part in p)
        nodes = _cubature.place(rule, mean, root)
        values = log_density(nodes.flatten(1, 2), *q.take(some)).reshape(nodes.shape[:-1])
        total[some] -= (log_weight.exp() * (values @ rule.weights)).sum(-1)
    return total


def _by_panels(p: Table, q: Table) -> Tensor:
    """In the coordinates in which p's average kernel is standard, so that neither units nor a shared tilt matter."""
    with torch.no_grad():
        weight = p.log_weight.exp()[..., None]
        centre = (weight * p.mean).sum(1, keepdim=True)
        frame = quick_factor((weight[..., None] * gram(p.root)).sum(1, keepdim=True))
        inverse = torch.linalg.solve_triangular(frame, identity(frame.shape[-1], frame), upper=False)
    tables = [
        Table(log_weight, (inverse @ (mean - centre)[..., None])[..., 0], inverse @ root).mended()
        for log_weight, mean, root in ((p,) if q is p else (p, q))
    ]
    value, mass = _Integral(tables).total().unbind(-1)
    if not (missed := float((mass.detach() - 1).abs().max())) <= _AIM:
        message = (
            f"The quadrature misses {missed:.1g} of a mixture's probability, so the entropy or divergence is off: some "
            "kernels are too narrow for float64 at their distance from the others. Use -log_prob of draws instead."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return value + frame[:, 0].diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _Integral:
    """∫ (−p log q, p) for `tables` (p, q) or (p,), in one or two dimensions."""

    def __init__(self, tables: list[Table]) -> None:
        self.tables = tables
        log_weight, mean, root = (torch.cat(parts, 1).detach() for parts in zip(*tables, strict=True))
        self.weight, self.mean, self.root = log_weight.exp(), mean, root  # of the kernels of both
        self.live = log_weight > -math.inf

    def total(self) -> Tensor:
        tolerance = self.mean.new_full((len(self.mean),), _PANEL)
        features = self.live.nonzero()[:, 0], self.mean[..., 0][self.live], self.root[..., 0, 0][self.live]
        if self.mean.shape[-1] == 1:  # where a hundredth of the tolerance costs next to nothing
            return integrate(lambda owner, x, _: self._values(owner, x[..., None]), cover(*features), tolerance / 100)
        panels = cover(*map(torch.cat, zip(features, *self._crossings(), strict=True)))
        return integrate(self._across, panels, tolerance)

    def _values(self, owner: Tensor, x: Tensor) -> Tensor:
        """The integrands `(P, n, 2)` at the points `(P, n, d)` of the mixtures `owner` `(P,)`, which are in order."""
        slot = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner)
        used, place = owner.unique_consecutive(return_inverse=True)
        points = x.new_zeros(len(used), int(slot.max()) + 1, *x.shape[1:]).index_put_((place, slot), x)
        logs = [
            log_density(points.flatten(1, 2), *table.take(used)).reshape(points.shape[:-1])[place, slot]
            for table in self.tables
        ]
        density = logs[0].exp()
        return torch.stack([-density * logs[-1], density], -1)

    def _across(self, owner: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        """The integrals `(P, n, 2)` over the second coordinate, where the first is x `(P, n)`."""
        lines = owner.repeat_interleave(x.shape[1]), x.flatten(), weights.flatten()
        step = max(1, PAIR_BLOCK // max(self.live.shape[1], 1024))
        parts = [self._along(*some) for some in zip(*(part.split(step) for part in lines), strict=True)]
        return torch.cat(parts).unflatten(0, x.shape)

    def _along(self, owner: Tensor, x: Tensor, weight: Tensor) -> Tensor:
        z = (x[:, None] - self.mean[owner, :, 0]) / self.root[owner, :, 0, 0]
        line, slot = ((z.abs() < REACH) & self.live[owner]).nonzero(as_tuple=True)
        if not len(line):
            return x.new_zeros(len(x), 2)
        mean, (tilt, width) = self.mean[owner[line], slot, 1], self.root[owner[line], slot, 1].unbind(-1)

        def values(line: Tensor, y: Tensor, _: Tensor) -> Tensor:
            return self._values(owner[line], torch.stack([x[line, None].expand_as(y), y], -1))

        return integrate(values, cover(line, mean + tilt * z[line, slot], width), _PANEL / 10 / weight)

    def _crossings(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Where two thin kernels cross, the integral across has a feature that is as thin: owner, centre and width."""
        scale, thickness = self.root[..., 0, 0], self.root[..., 1, 1]
        slope, (x, y) = self.root[..., 1, 0] / scale, self.mean.unbind(-1)
        table = torch.stack([x, y, scale, thickness, slope, self.weight], -1)
        found = []
        for some, rows in blocks(len(x), x.shape[1], x.shape[1] * table.shape[-1]):
            one, other = table[some, rows, None], table[some, None]
            (x0, x1), (y0, y1), (s0, s1), (t0, t1), (b0, b1), (w0, w1) = zip(
                one.unbind(-1), other.unbind(-1), strict=True
            )
            width = t0.hypot(t1) / (b0 - b1)
            centre = x0 + (y1 - y0 + b1 * (x0 - x1)) / (b0 - b1)
            first, second = (
                w * width / s * (-((centre - m) / s).square() / 2).exp() for w, m, s in ((w0, x0, s0), (w1, x1, s1))
            )
            sharp = (width > 0) & (width < _SHARP * s0.minimum(s1)) & (first.minimum(second) > _NEGLIGIBLE)
            found.append((sharp.nonzero()[:, 0] + some.start, centre[sharp], width[sharp]))
        return found
