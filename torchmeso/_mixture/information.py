"""The cross-entropy −E_p log q of two mixtures, from which entropy and divergence follow.

A rule on each of p's kernels would miss a narrow kernel inside a wide one, and the corner that log q has between two
distant ones. So one or two dimensions are integrated adaptively, the second along lines that cross the first.
`mixtures` is (p, q), or (p,) for its entropy. Shapes: B pairs of mixtures, K kernels, P panels of n nodes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import blocks, chunks
from torchmeso._gaussian.density import log_density, whiteners
from torchmeso._gaussian.factor import diagonal, gram, invert_root, quick_factor
from torchmeso._mixture.expectation import affordable_rule
from torchmeso._mixture.panels import REACH, integrate
from torchmeso._mixture.parameters import RootedKernels
from torchmeso._warning import warn

_AIM = 1e-4  # nats
_PANEL = _AIM / 10  # for a panel's last terms, which overstate its error ten times at a corner and far more elsewhere
_SHARP = 0.25  # of the kernels' own widths: a crossing that is wider shows at the nodes of their panels
_NEGLIGIBLE = _AIM / 1e3  # probability in one crossing


def cross_entropy(*mixtures: RootedKernels) -> Tensor:
    """−E_p log q, `(B,)`."""
    p, q = mixtures[0], mixtures[-1]
    batch, size, dim = p.mean.shape
    if q.mean.shape[1] == 1:
        log_peak, mean, inverse = whiteners(*q)
        white = inverse @ torch.cat([p.root, (p.mean - mean)[..., None]], -1)
        return (p.log_weight.exp() * white.square().sum((-2, -1))).sum(-1) / 2 - log_peak[:, 0]
    total = p.mean.new_zeros(batch)
    if dim <= 2:
        for some, _ in blocks(batch, 1, (size + q.mean.shape[1]) * 32**dim):
            total[some] = _by_panels([mixture.take(some) for mixture in mixtures])
        return total
    rule = affordable_rule(p.mean)
    for some, kernels in blocks(batch, size, rule.nodes.numel()):
        nodes = _cubature.place(rule, p.mean[some, kernels], p.root[some, kernels])
        values = log_density(nodes.flatten(1, 2), *q.take(some)).reshape(nodes.shape[:-1])
        total[some] -= (p.log_weight[some, kernels].exp() * (values @ rule.weights)).sum(-1)
    return total


def _by_panels(mixtures: Sequence[RootedKernels]) -> Tensor:
    """In the coordinates in which p's average kernel is standard, so that neither units nor a shared tilt matter."""
    log_weight, mean, root = (part.detach() for part in mixtures[0])
    weight = log_weight.exp()[..., None]
    centre = (weight * mean).sum(1, keepdim=True)
    inverse = invert_root(quick_factor((weight[..., None] * gram(root)).sum(1, keepdim=True)))
    white = [m._replace(mean=(m.mean - centre) @ inverse[:, 0].mT, root=inverse @ m.root) for m in mixtures]
    value, mass = _integrals(white).unbind(-1)
    if not (missed := float((mass.detach() - 1).abs().max())) <= _AIM:
        message = (
            f"The quadrature misses {missed:.1g} of a mixture's probability, so the entropy or divergence is off: some "
            "kernels are too narrow for float64 at their distance from the others. Use -log_prob of draws instead."
        )
        warn(message)
    return value - diagonal(inverse[:, 0]).log().sum(-1)


def _integrals(mixtures: Sequence[RootedKernels]) -> Tensor:
    """∫ (−p log q, p) as `(B, 2)`, on panels that resolve the kernels of both."""
    log_weight, mean, root = (torch.cat(parts, 1).detach() for parts in zip(*mixtures, strict=True))
    live, tolerance = log_weight > -math.inf, mean.new_full((len(mean),), _PANEL)
    features = live.nonzero()[:, 0], mean[..., 0][live], root[..., 0, 0][live]
    if mean.shape[-1] == 1:  # where a hundredth of the tolerance costs next to nothing
        return integrate(lambda owner, x, _: _integrands(mixtures, owner, x[..., None]), *features, tolerance / 100)

    def along(owner: Tensor, x: Tensor, weight: Tensor) -> Tensor:
        """The integrals over the second coordinate, on the lines where the first is x."""
        z = (x[:, None] - mean[owner, :, 0]) / root[owner, :, 0, 0]
        line, slot = ((z.abs() < REACH) & live[owner]).nonzero(as_tuple=True)
        if not len(line):
            return x.new_zeros(len(x), 2)
        tilt, width = root[owner[line], slot, 1].unbind(-1)

        def values(line: Tensor, y: Tensor, _: Tensor) -> Tensor:
            return _integrands(mixtures, owner[line], torch.stack([x[line, None].expand_as(y), y], -1))

        return integrate(values, line, mean[owner[line], slot, 1] + tilt * z[line, slot], width, _PANEL / 10 / weight)

    def across(owner: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        lines = chunks(max(live.shape[1], 1024), owner.repeat_interleave(x.shape[1]), x.flatten(), weights.flatten())
        return torch.cat([along(*some) for some in lines]).unflatten(0, x.shape)

    owner, centre, width = map(torch.cat, zip(features, *_crossings(log_weight, mean, root), strict=True))
    return integrate(across, owner, centre, width, tolerance)


def _integrands(mixtures: Sequence[RootedKernels], owner: Tensor, x: Tensor) -> Tensor:
    """(−p log q, p) as `(P, n, 2)`, at the points `(P, n, d)` of the mixtures `owner` `(P,)`, which are in order."""
    slot = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner)
    used, place = owner.unique_consecutive(return_inverse=True)
    points = x.new_zeros(len(used), int(slot.max()) + 1, *x.shape[1:]).index_put_((place, slot), x)
    logs = [log_density(points.flatten(1, 2), *m.take(used)).reshape(points.shape[:-1])[place, slot] for m in mixtures]
    density = logs[0].exp()
    return torch.stack([-density * logs[-1], density], -1)


def _crossings(log_weight: Tensor, mean: Tensor, root: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Where two thin kernels cross, the integral across has a feature that is as thin: owner, centre and width."""
    scale, thickness = diagonal(root).unbind(-1)
    table, found = torch.stack([*mean.unbind(-1), scale, thickness, root[..., 1, 0] / scale, log_weight.exp()]), []
    for some, rows in blocks(len(scale), scale.shape[1], len(table) * scale.shape[1]):
        (x0, y0, s0, t0, slope0, w0), (x1, y1, s1, t1, slope1, w1) = table[:, some, rows, None], table[:, some, None]
        width = t0.hypot(t1) / (slope0 - slope1)
        centre = x0 + (y1 - y0 + slope1 * (x0 - x1)) / (slope0 - slope1)
        first, second = (
            w * width / s * (-((centre - x) / s).square() / 2).exp() for w, x, s in ((w0, x0, s0), (w1, x1, s1))
        )
        sharp = (width > 0) & (width < _SHARP * s0.minimum(s1)) & (first.minimum(second) > _NEGLIGIBLE)
        found.append((sharp.nonzero()[:, 0] + some.start, centre[sharp], width[sharp]))
    return found
