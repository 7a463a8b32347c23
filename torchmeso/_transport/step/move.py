"""Carrying kernels over a span, with the third cumulants that this gives them.

A span is split by Simpson's rule: a sixth of the noise, half the drift, two thirds of the noise, the other half of the
drift, the last sixth. That has weak order two, and order four where the drift is linear and the noise additive. A bent
drift, or a noise that varies across a kernel, skews it; the next deposit takes that skew up.

Shapes: B systems, K kernels, d coordinates, of which the first c of a basis are the core.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso import _cubature as cubature
from torchmeso._gaussian.factor import diagonal, gram, identity, invert_root, quick_factor
from torchmeso._gaussian.kernels import Kernels, repeated
from torchmeso._systems.dynamics import Dynamics
from torchmeso._systems.runge_kutta import MERSON
from torchmeso._transport.step.jumps import Jumps
from torchmeso._transport.step.lattice import FAINTEST
from torchmeso._transport.step.readout import bessel_dimension, nearest_walls

MOST_RANK = 4  # directions with cells: each one more multiplies their number by about ten
_NO_DRIFT = 1e-3  # a Bessel dimension that is zero but for where the noise was read
Span = tuple[float, float]


class Basis(NamedTuple):
    """For more than `MOST_RANK` coordinates: directions in order of how much they bend."""

    rows: Tensor  # (B, d, d)
    columns: Tensor  # its inverse
    core: int


class Moved(NamedTuple):
    kernels: Kernels
    skew: Tensor | None = None  # (B, K, c, c, c)
    axes: Tensor | None = None  # (B, d, c): the core's directions, if they are not the coordinates
    slope: Tensor | None = None  # (B, K, d, d): of the end's mean in the start
    middle: Tensor | None = None  # (B, K, d): the mean half way
    spread: Tensor | None = None  # (B, K, d, d): the covariance half way
    overshoot: Tensor | None = None  # (B, K, dim): what stopping the drift at a wall has added to the mean of u²


class Nodes:
    """A rule of degree five in the core, with its cross terms, and central differences along the other directions."""

    def __init__(self, dim: int, like: Tensor, basis: Basis | None = None) -> None:
        self.basis, self.core = basis, min(dim, MOST_RANK) if basis is None else basis.core
        self.rule, self.rest = cubature.rule("cubature5", self.core, like), dim - self.core
        self.count, self.standard = len(self.rule.weights), self.rule.nodes
        if self.rest:
            axes = math.sqrt(3) * torch.eye(dim, dtype=like.dtype, device=like.device)[self.core :]
            self.standard = torch.cat([pad(self.standard, (0, self.rest, 0, 1)), axes, -axes])

    def place(self, kernels: Kernels) -> tuple[Tensor, Tensor]:
        """The nodes `(B, K, N, d)`, and each kernel's triangular root in the basis."""
        if self.basis is None:
            own = root = quick_factor(kernels.covariance)
        else:
            rows, columns = self.basis.rows.unsqueeze(1), self.basis.columns.unsqueeze(1)
            root = quick_factor(rows @ kernels.covariance @ rows.mT)
            own = columns @ root
        return kernels.mean.unsqueeze(-2) + self.standard @ own.mT, root

    def read(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`cubature.deviations` of values `(B, K, N, m)`. The root's columns: the core's nodes, slopes, bends."""
        mean, root = cubature.deviations(self.rule, values[..., : self.count, :])
        if not self.rest:
            return mean, root
        ahead, behind = (values[..., self.count + 1 :, :] - values[..., self.count, None, :]).chunk(2, -2)
        slope, bend = (ahead - behind) / math.sqrt(12), (ahead + behind) / math.sqrt(18)
        return mean + bend.sum(-2) / math.sqrt(2), torch.cat([root, slope.mT, bend.mT], -1)

    def in_core(self, columns: Tensor) -> Tensor:
        """The core's coordinates `(B, K, c, n)` of vectors `(B, K, d, n)`."""
        return columns if self.basis is None else self.basis.rows[:, None, : self.core] @ columns

    def regress(self, deviations: Tensor) -> Tensor:
        """From the root that `read` gave, the slopes in the core's standard normals."""
        return deviations[..., : self.count] @ (self.rule.nodes * self.rule.weights.sqrt().unsqueeze(-1))


def push(kernels: Kernels, function: Callable[[Tensor], Tensor], basis: Basis | None = None) -> tuple[Kernels, Tensor]:
    """Each kernel's moments under a function of points `(B, K, N, d)`, and the probability `(B,)` where it is NaN."""
    nodes = Nodes(kernels.dim, kernels.mean, basis)
    values = function(nodes.place(kernels)[0])
    undefined = ~values.isfinite().flatten(-2).all(-1)
    heaviest = kernels.log_weight.masked_fill(undefined, -math.inf).argmax(-1)[:, None, None, None]
    stand_in = values.detach().take_along_dim(heaviest, 1).nan_to_num(0.0, 0.0, 0.0)
    mean, deviations = nodes.read(torch.where(undefined[..., None, None], stand_in, values))
    log_weight, share = without(kernels.log_weight, undefined)
    return Kernels(log_weight, mean, gram(deviations)), share


def without(log_weight: Tensor, dropped: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised log-weights with next to nothing on the `dropped` kernels, and the probability that those had."""
    return log_weight.masked_fill(dropped, 2 * FAINTEST).log_softmax(-1), (log_weight.detach().exp() * dropped).sum(-1)


def move(
    dynamics: Dynamics,
    kernels: Kernels,
    spans: Sequence[Span],
    substeps: int = 1,
    basis: Basis | None = None,
    slopes: bool = False,
    jumps: Jumps | None = None,
    pinned: bool = False,
) -> Moved:
    """Carry the g-th of equal parts of the kernels over `spans[g]`, with `substeps` Runge-Kutta steps in each half.

    With `jumps`, which come in the middle of the span, each kernel becomes `jumps.size` neighbours. `pinned`
    kernels are points, and some may be on a wall.
    """
    if basis is None and kernels.dim > MOST_RANK:  # nothing bends yet, so any directions will do
        axes = identity(kernels.dim, kernels.mean).expand(len(kernels.mean), -1, -1)
        basis = Basis(axes, axes, 2)
    nodes = Nodes(kernels.dim, kernels.mean, basis)
    state = Moved(kernels, axes=None if basis is None else basis.columns[..., : basis.core])
    if dynamics.discrete:
        points, root = nodes.place(kernels)
        ends, noises = transitions(dynamics, points, spans)
        state, deviations = _recombine(nodes, state, root, torch.cat(ends, 1), slopes)
        return _add_noise(nodes, state, _joined(noises, points), deviations)
    early, late = [(a, (a + b) / 2) for a, b in spans], [((a + b) / 2, b) for a, b in spans]
    first, middle, last = zip(*(_kicks(dynamics, span) for span in spans), strict=True)
    state = half = _advect(dynamics, nodes, _diffuse(dynamics, nodes, state, first), early, substeps, slopes)
    state = _diffuse(dynamics, nodes, state, middle)
    if jumps is not None:
        state, half = _jump(dynamics, state, spans, jumps), Moved(repeated(half.kernels, jumps.size))
    _, centre, spread = ((a + b) / 2 for a, b in zip(half.kernels, state.kernels, strict=True))
    state = _diffuse(dynamics, nodes, _advect(dynamics, nodes, state, late, substeps, slopes), last)
    if state.overshoot is not None:
        state = _drawn_in(dynamics, spans[0][0], repeated(kernels, state.kernels.size // kernels.size), state, pinned)
    return state._replace(middle=centre, spread=spread)


def transitions(dynamics: Dynamics, points: Tensor, spans: Sequence[Span]) -> tuple[list[Tensor], list[Tensor]]:
    """A Map's ends and noises, for the g-th of equal parts of the points from the start of `spans[g]`."""
    each = [dynamics.transition(t, part) for (t, _), part in zip(spans, points.chunk(len(spans), 1), strict=True)]
    return [end for end, _ in each], [noise for _, noise in each]


def _kicks(dynamics: Dynamics, span: Span) -> list[list[tuple[float, float]]]:
    """For each of the three kicks, its parts as (time, duration). It has several only where a breakpoint cuts it."""
    (a, b), h = span, span[1] - span[0]
    if len(dynamics.pieces(a, b)) == 1 or dynamics.fields.constant_noise is not None:
        first, last = dynamics.within(a, b)
        return [[(first, h / 6)], [((a + b) / 2, 2 * h / 3)], [(last, h / 6)]]
    ends = (a, a + h / 6, b - h / 6, b)
    return [[((c + d) / 2, d - c) for c, d in dynamics.pieces(*part)] for part in pairwise(ends)]


def _jump(dynamics: Dynamics, state: Moved, spans: Sequence[Span], jumps: Jumps) -> Moved:
    kernels, chart = state.kernels, dynamics.fields.chart
    parts = zip(kernels.mean.chunk(len(spans), 1), spans, strict=True)
    expected = torch.cat([(b - a) * dynamics.jump_rate((a + b) / 2, x) for x, (a, b) in parts], 1)
    log_weight, mean, covariance = jumps.over(expected)
    if chart is not None and chart.walls:
        sign = pad(chart.folded(kernels.mean[..., : dynamics.dim])[1], (0, dynamics.size - dynamics.dim)).unsqueeze(2)
        mean, covariance = mean * sign, covariance * sign.unsqueeze(-1) * sign.unsqueeze(-2)
    sums = (own.unsqueeze(2) + added for own, added in zip(kernels, (log_weight, mean, covariance), strict=True))
    skew, slope, overshoot = (
        part if part is None else part.repeat_interleave(jumps.size, 1)
        for part in (state.skew, state.slope, state.overshoot)
    )
    return Moved(Kernels(*(part.flatten(1, 2) for part in sums)), skew, state.axes, slope, overshoot=overshoot)


def _drawn_in(dynamics: Dynamics, t: float, start: Kernels, state: Moved, pinned: bool) -> Moved:
    """Shrink kernels towards a wall until their mean distance is what it would be had the drift not been stopped there.

    That happens where the true drift is too weak to keep the state off the wall. With none, a state on the wall stays.
    """
    chart, (log_weight, mean, covariance) = dynamics.fields.chart, state.kernels
    assert chart is not None and state.overshoot is not None
    walls = nearest_walls(dynamics, mean)
    square = (mean - walls).square() + diagonal(covariance)
    left = 1 - pad(state.overshoot, (0, dynamics.size - dynamics.dim)) / square.clamp(min=1e-100)
    on_wall = (start.mean - nearest_walls(dynamics, start.mean)).square() + diagonal(start.covariance) < 1e-9 * square
    for i in chart.roots if pinned else ():
        with torch.no_grad():
            stays = on_wall[..., i] & (bessel_dimension(dynamics, t, start.mean, i) < _NO_DRIFT)
        left = left * ~(stays.unsqueeze(-1) & (torch.arange(dynamics.size, device=mean.device) == i))
    scale = left.clamp(min=1e-60).sqrt()
    kernels = Kernels(
        log_weight, walls + scale * (mean - walls), covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    )
    assert state.skew is not None
    if state.axes is not None:
        return state._replace(kernels=kernels, skew=state.skew * scale.amin(-1)[..., None, None, None] ** 3)
    return state._replace(kernels=kernels, skew=transform_skew(state.skew, torch.diag_embed(scale)))


@torch.no_grad()
def unstable(dynamics: Dynamics, mean: Tensor, span: Span, substeps: int, unit: Tensor) -> Tensor:
    """`(B, K)`: the points from which a first step is not finite, or errs by about its length and over `unit`.

    They are kept from the step, because a NaN would reach every gradient even from a kernel without weight.
    """
    if dynamics.discrete:
        end, noise = dynamics.transition(span[0], mean)
        return ~(end.square().sum(-1) + noise.sum((-2, -1))).isfinite()
    end, error = dynamics.flow(mean, span[0], span[0] + (span[1] - span[0]) / (2 * substeps), MERSON)
    assert error is not None
    sound = (error.abs() <= (0.05 * (end - mean).abs() + unit)[..., : dynamics.dim]).all(-1)
    return ~(sound & dynamics.noise(span[0], mean).sum((-2, -1)).isfinite())


def finite(moved: Moved, fallback: Kernels) -> tuple[Moved, Tensor]:
    """Put `fallback` in place of the kernels that are not finite, and say `(B, K)` which those were."""
    log_weight, mean, covariance = moved.kernels
    check = (mean.detach().square() + diagonal(covariance.detach()).square()).sum(-1)
    broken = ~(check if moved.skew is None else check + moved.skew.detach().sum((-3, -2, -1))).isfinite()
    mean = torch.where(broken.unsqueeze(-1), fallback.mean, mean)
    covariance = torch.where(broken[..., None, None], fallback.covariance, covariance)
    skew = None if moved.skew is None else moved.skew.masked_fill(broken[..., None, None, None], 0.0)
    return moved._replace(kernels=Kernels(log_weight, mean, covariance), skew=skew), broken


def transform_skew(skew: Tensor, matrix: Tensor) -> Tensor:
    """The third cumulants `(..., r, r, r)` of `matrix` `(..., r, c)` times a vector that has `skew`."""
    rank, core = matrix.shape[-2:]
    if rank == core == 1:
        return skew * matrix.unsqueeze(-1) ** 3
    flat = skew.flatten(-2)
    for _ in range(3):
        flat = matrix @ flat.reshape(*flat.shape[:-2], -1, core).mT
    return flat.unflatten(-1, (rank, rank))


def _advect(dynamics: Dynamics, nodes: Nodes, state: Moved, spans: list[Span], substeps: int, slopes: bool) -> Moved:
    points, root = nodes.place(state.kernels)
    if (together := dynamics.flows(points, spans, substeps)) is not None:
        return _recombine(nodes, state, root, together, slopes)[0]
    parts = zip(points.chunk(len(spans), 1), spans, strict=True)
    ends, _, beyond = zip(
        *(dynamics.overshooting_flow(part, *span, steps=substeps) for part, span in parts), strict=True
    )
    after = _recombine(nodes, state, root, ends[0] if len(ends) == 1 else torch.cat(ends, 1), slopes)[0]
    if beyond[0] is None:
        return after
    overshoot = torch.cat(beyond, 1)[..., : nodes.count, :].mT @ nodes.rule.weights
    return after._replace(overshoot=overshoot if state.overshoot is None else overshoot + state.overshoot)


def _recombine(nodes: Nodes, state: Moved, root: Tensor, ends: Tensor, slopes: bool) -> tuple[Moved, Tensor]:
    """The kernels that the nodes' ends make, and the core's deviations at its nodes."""
    mean, deviations = nodes.read(ends)
    core = nodes.in_core(deviations[..., : nodes.count])
    pairs = (core.unsqueeze(-2) * (core * nodes.rule.weights.rsqrt()).unsqueeze(-3)).flatten(-3, -2)
    skew, slope = (pairs @ core.mT).unflatten(-2, (nodes.core, nodes.core)), None
    if state.skew is not None:
        own = nodes.regress(core) @ invert_root(root[..., : nodes.core, : nodes.core])
        skew = skew + transform_skew(state.skew, own)
    if slopes:
        others = deviations[..., nodes.count : nodes.count + nodes.rest]
        slope = torch.cat([nodes.regress(deviations), others], -1) @ invert_root(root)
        slope = slope if nodes.basis is None else slope @ nodes.basis.rows.unsqueeze(1)
        slope = slope if state.slope is None else slope @ state.slope
    return Moved(Kernels(state.kernels.log_weight, mean, gram(deviations)), skew, state.axes, slope), core


def _diffuse(dynamics: Dynamics, nodes: Nodes, state: Moved, kicks: Sequence[list[tuple[float, float]]]) -> Moved:
    """Add the noise of each part's kick, by the midpoint rule, since noise that varies widens itself."""
    kernels = state.kernels

    def noise_at(points: Tensor) -> Tensor:
        parts = zip(points.chunk(len(kicks), 1), kicks, strict=True)
        return _joined(
            [functools.reduce(torch.add, (h * dynamics.noise(t, x) for t, h in own)) for x, own in parts], points
        )

    if dynamics.fields.constant_noise is not None:
        return _add_noise(nodes, state, noise_at(kernels.mean.unsqueeze(-2)), None)
    noise = noise_at(nodes.place(kernels)[0][..., : nodes.count, :])
    if noise.shape[-3] == 1:
        return _add_noise(nodes, state, noise, None)
    halfway = kernels._replace(covariance=kernels.covariance.add(_average(nodes, noise), alpha=0.5))
    points = nodes.place(halfway)[0][..., : nodes.count, :]
    offsets = nodes.in_core((points - kernels.mean.unsqueeze(-2)).mT) * nodes.rule.weights.sqrt()
    return _add_noise(nodes, state, noise_at(points), offsets)


def _joined(noises: Sequence[Tensor], points: Tensor) -> Tensor:
    """The noises of the parts of `points`, as `(B or 1, K or 1, N or 1, d, d)`."""
    if len(noises) == 1:
        return noises[0] if noises[0].ndim > 2 else noises[0][None, None, None]
    stacked = torch.stack(torch.broadcast_tensors(*noises))
    if stacked.ndim == 3:
        return stacked.repeat_interleave(points.shape[1] // len(noises), 0)[None, :, None]
    return stacked.transpose(0, 1).flatten(1, 2)


def _average(nodes: Nodes, noise: Tensor) -> Tensor:
    """The core's weights are positive, so this is a covariance. The other directions hardly vary it."""
    if noise.shape[-3] == 1:
        return noise.squeeze(-3)
    return noise[..., : nodes.count, :, :].movedim(-3, -1) @ nodes.rule.weights


def _add_noise(nodes: Nodes, state: Moved, noise: Tensor, offsets: Tensor | None) -> Moved:
    state = state._replace(kernels=state.kernels._replace(covariance=state.kernels.covariance + _average(nodes, noise)))
    if noise.shape[-3] == 1 or offsets is None:
        return state
    local = noise[..., : nodes.count, :, :]
    if nodes.basis is not None:
        rows = nodes.basis.rows[:, None, None, : nodes.core]
        local = rows @ local @ rows.mT
    part = ((offsets * nodes.rule.weights.sqrt()) @ local.flatten(-2)).unflatten(-1, local.shape[-2:])  # E[y ⊗ Q]
    skew = part + part.transpose(-3, -2) + part.transpose(-3, -1)
    return state._replace(skew=skew if state.skew is None else skew + state.skew)
