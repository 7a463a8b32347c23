"""A leg of the Gaussian-sum filter: one remeshing, and the time steps that follow it.

The windows are laid in the mixture's own whitened frame, which follows the parameters smoothly. A leg keeps only what
is discrete: the directions, how badly each needs windows, and the number of steps.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.refinement import TOLERATED
from torchmeso._inference.skewness import MOST_DIMENSIONS, skew_of, transported
from torchmeso._inference.survey import Survey, frame, lifted_root, survey, whitened, within
from torchmeso._methods.base import divergence
from torchmeso._methods.remesh.cover import cover
from torchmeso._methods.remesh.windows import Footprints, Grid, footprints, remesh_skewed
from torchmeso._systems.definitions import ODE, is_noisy
from torchmeso._systems.dynamics import Dynamics, count_steps

_PITCH = 1.5  # spacing of the windows, in their widths
_FRINGE = 4.5  # deviations past the outer kernels that the windows cover, for guessing their number
_MOST_RANK = 4
_STRUCTURED = 0.2  # distance from a Gaussian past which the mixture may hold modes narrower than its spread
_GROWTH = 2.2  # of the kernels' variance, at which a leg ends
_MOST_STEPS = 8  # in one leg
_STIFF = ", or is too stiff for the steps that a gap may take (if so, pass a small `dt`)"
_RETRIES = 3  # halvings of the step after kernels were lost
_EXTINCT = 3e-3  # what is lost counts towards the error, in nats
_RUNAWAY = 1e6  # a kernel's variance, relative to the bulk's, at which it is taken to diverge
_BULK = 9.0  # log-weights this close to the largest make the bulk


class Leg(NamedTuple):
    begin: float
    end: float
    steps: int
    floor: Tensor  # (d, d): added to the covariance that makes the frame
    axes: Tensor  # (d, d): orthonormal rows in the frame, by falling score
    scores: list[float]  # the error of a single Gaussian along each
    widest: list[float]  # bounds on each axis's squared window width
    narrowest: list[float]
    reach: list[float]  # half the mixture's extent along each axis
    growth: float  # of the kernels' variance

    def halved(self, windowed: bool) -> list["Leg"]:
        """The same leg with half the step; in two parts if the kernels would otherwise outgrow their windows."""
        leg = self._replace(floor=self.floor / 2, narrowest=[bound / 2 for bound in self.narrowest])
        if not (windowed and self.growth > _GROWTH**0.5):
            return [leg._replace(steps=2 * self.steps)]
        middle = (self.begin + self.end) / 2
        return [leg._replace(end=middle), leg._replace(begin=middle)]

    def knots(self, dynamics: Dynamics) -> list[float]:
        """The steps' ends. They stay just off a breakpoint, so that f is read on the proper side of its jump."""
        begin, end, jumps = self.begin, self.end, breakpoints(dynamics)
        if jumps:
            nudge = 2 * torch.finfo(dynamics.fields.caller.time_dtype).eps * max(abs(begin), abs(end))
            begin, end = begin + nudge * (begin in jumps), end - nudge * (end in jumps)
        return [begin + (end - begin) * i / self.steps for i in range(self.steps)] + [end]


class Windows(NamedTuple):
    widths: list[float]  # along the leg's first axes, in deviations of the mixture; none: a single Gaussian
    neglected: float  # the error along the axes whose windows are missing, or wider than they should be


def breakpoints(dynamics: Dynamics) -> list[float]:
    system = dynamics.fields.system
    return sorted(system.breakpoints.tolist()) if isinstance(system, ODE) and system.breakpoints is not None else []


def windows_for(leg: Leg, allowed: float, fineness: float, cap: int) -> Windows:
    """Kernels that keep the share κ of the variance leave κ² of the error; get that to `allowed`, as `cap` permits."""
    squares = []
    for score, widest, narrowest in zip(leg.scores[:_MOST_RANK], leg.widest, leg.narrowest, strict=False):
        if score > allowed:
            kept = min(math.sqrt(allowed / score), 0.5 * fineness)
            squares.append(max(min(kept / (1 - kept), widest * fineness), narrowest))
    wanted = list(squares)
    while squares and _count(squares, leg.reach) > cap:
        if min(squares) >= 1:
            squares.pop()
        else:
            squares = [max(square, 1.2 * min(squares)) for square in squares]
    short = [
        score * (_kept(has) ** 2 - _kept(due) ** 2)
        for score, has, due in zip(leg.scores, squares, wanted, strict=False)
    ]
    return Windows([math.sqrt(square) for square in squares], math.hypot(*short, *leg.scores[len(squares) :]))


def misfit(leg: Leg, windows: Windows, need: Tensor) -> float:
    """The error that these windows leave when the need, by direction, is `need`."""
    squares = (leg.axes @ need * leg.axes).sum(-1).tolist()
    kept = [_kept(width**2) for width in windows.widths] + [1.0] * len(squares)
    return math.sqrt(sum(max(square, 0.0) * share**4 for square, share in zip(squares, kept, strict=False)))


def _kept(square: float) -> float:
    return square / (1 + square)


def _count(squares: list[float], reach: list[float]) -> float:
    ball = math.pi ** (len(squares) / 2) / math.gamma(len(squares) / 2 + 1)
    return ball * math.prod(
        math.sqrt(far**2 / square + _FRINGE**2) / _PITCH for square, far in zip(squares, reach, strict=False)
    )


def regrid(kernels: Kernels, skew: Tensor | None, leg: Leg, windows: Windows, faintest: float, cap: int) -> Kernels:
    """Remesh on the leg's windows, leaving out those that would hold less than `faintest`."""
    if windows.widths:
        mean, root = frame(kernels, leg.floor)
        rows = leg.axes[: len(windows.widths)] / (_PITCH * mean.new_tensor(windows.widths)).unsqueeze(-1)
        grid = Grid(torch.linalg.solve_triangular(root, rows, upper=False, left=False), mean, 1 / _PITCH)
        prints = footprints(kernels, grid)
        found = cover(kernels.log_weight, prints, faintest, cap)
        if found is None:
            return regrid(kernels, skew, leg, Windows([2 * width for width in windows.widths], 0.0), faintest, cap)
        skew = None if skew is None else transported(skew, grid.projection)
        if (order := found.order) is not None:
            kernels, prints = kernels.take(order), Footprints(*(part[order] for part in prints))
            skew = None if skew is None else skew[order]
        return remesh_skewed(kernels, skew, grid, prints, found.cells, found.blocks)[0].normalised()
    if kernels.size == 1:
        return kernels
    mean, covariance = kernels.moments()
    return Kernels(mean.new_zeros(1), mean.unsqueeze(0), covariance.unsqueeze(0))


def skew_after(dynamics: Dynamics, start: Kernels, end: Kernels, leg: Leg, windows: Windows) -> Tensor | None:
    """The skew that the leg made, where it is worth a remeshing: noise keeps kernels wide, whatever their windows."""
    if not windows.widths or dynamics.size > MOST_DIMENSIONS or not is_noisy(dynamics.fields.system):
        return None
    if dynamics.discrete and (dynamics.fields.constant_noise is not None or len(windows.widths) < dynamics.size):
        return (
            None  # a Map's windows suit the state before its step, and a second remeshing would cost more than it won
        )
    return skew_of(dynamics, start, end, leg.begin, leg.end).nan_to_num(0.0, 0.0, 0.0)


def advance(dynamics: Dynamics, kernels: Kernels, knots: list[float]) -> tuple[Kernels, Kernels, float]:
    """Take the steps. Return the kernels that stay finite, before and after, and the share of the others."""
    moved = kernels
    for t0, t1 in pairwise(knots):
        moved = dynamics.step(moved, t0, t1)
    sound = _sound(moved)
    if sound.all():
        return kernels, moved, 0.0
    lost = float(kernels.log_weight.detach()[~sound].exp().sum())
    if lost > _tolerated(dynamics):
        raise divergence(knots[-1], min(lost, 1.0))
    if not moved.mean.requires_grad:
        return kernels.take(sound).normalised(), moved.take(sound).normalised(), lost
    # Once more without them, since a NaN would reach every gradient even from a kernel that is left out.
    kernels, moved, more = advance(dynamics, kernels.take(sound).normalised(), knots)
    return kernels, moved, lost + more


def _tolerated(dynamics: Dynamics) -> float:
    """The share that a leg may lose. Paths may reach a support's edge, as when an epidemic dies out."""
    return TOLERATED if dynamics.fields.chart is None or dynamics.discrete else _EXTINCT


def _sound(kernels: Kernels) -> Tensor:
    log_weight, mean, covariance = kernels.detach()
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    finite = (mean.abs() + variance).sum(-1) < torch.finfo(mean.dtype).max ** 0.25
    bulk = finite & (log_weight > log_weight.max() - _BULK)
    if kernels.size == 1 or not bulk.any():
        return finite
    centre = mean[bulk].median(0).values
    spread = (variance + (mean - centre).square())[bulk].median(0).values + (1e-8 * centre).square()
    return finite & ((variance <= _RUNAWAY * spread) | (spread == 0)).all(-1)


class Scout:
    """Chooses legs as it goes.

    Use it without gradients. `most` bounds the steps in a gap, unless `largest` asks for more.
    """

    def __init__(
        self, dynamics: Dynamics, allowed: float, largest: float | None, faintest: float, cap: int, most: int
    ) -> None:
        self.most = most
        self.dynamics, self.allowed, self.faintest, self.cap = dynamics, allowed, faintest, cap
        self.largest = largest or math.inf
        self.step = self.largest
        self.legs: list[list[Leg]] = []

    def cross(self, kernels: Kernels, begin: float, end: float) -> tuple[list[tuple[Kernels, Leg]], Kernels, float]:
        """Carry kernels over a gap: each leg with the kernels that it starts from, the last kernels, the share lost."""
        trail, lost, t, skew = [], 0.0, begin, None
        for stop in [*(jump for jump in breakpoints(self.dynamics) if begin < jump < end), end]:
            while t < stop:
                leg, start, kernels, more = self._leg(kernels, skew, t, stop, end - begin)
                windows = windows_for(leg, self.allowed, 1.0, self.cap)
                skew = skew_after(self.dynamics, start, kernels, leg, windows)
                trail.append((start, leg))
                t, lost = leg.end, lost + more
        if skew is not None:
            kernels = regrid(kernels, skew, leg, windows, self.faintest, self.cap)
        self.legs.append([leg for _, leg in trail])
        return trail, kernels, lost

    def _leg(
        self, kernels: Kernels, skew: Tensor | None, t: float, stop: float, span: float
    ) -> tuple[Leg, Kernels, Kernels, float]:
        shortest = min(span / self.most, self.largest)
        for retry in range(_RETRIES + 1):
            count, found = self._settle_step(kernels, t, stop, span, shortest)
            leg = _leg_from(found, kernels, t, stop, count)
            start = regrid(kernels, skew, leg, windows_for(leg, self.allowed, 1.0, self.cap), self.faintest, self.cap)
            leg, moved = self._until_grown(start, leg)
            sound = _sound(moved)
            lost = float(start.log_weight[~sound].exp().sum())
            h = (stop - t) / count
            if lost < 0.01 * _tolerated(self.dynamics) or self.dynamics.discrete or h <= shortest or retry == _RETRIES:
                break
            self.step = max(h / 3, shortest)
        if lost > _tolerated(self.dynamics):
            raise divergence(leg.end, min(lost, 1.0), "" if self.dynamics.discrete else _STIFF)
        if not retry:
            self.step = min(h * min(2.0, (0.5 * self.allowed / max(found.step_error, 1e-30)) ** 0.25), self.largest)
            self.step = max(self.step, h)
        if lost:
            start, moved = start.take(sound).normalised(), moved.take(sound).normalised()
        return leg, start, moved, lost

    def _settle_step(self, kernels: Kernels, t: float, stop: float, span: float, shortest: float) -> tuple[int, Survey]:
        """The number of steps to `stop` at which the survey finds their error small enough."""
        count = 1 if self.dynamics.discrete else count_steps(stop - t, min(self.step, stop - t))
        while True:
            h = (stop - t) / count
            inset = 1e-6 * h * bool(breakpoints(self.dynamics))
            found = survey(self.dynamics, kernels, t + inset, h - 2 * inset, span)
            if found.step_error <= self.allowed or self.dynamics.discrete or h <= shortest:
                return count, found
            factor = min(4.0, 1.1 * (found.step_error / self.allowed) ** 0.4)
            count = min(math.ceil(count * factor), math.ceil((stop - t) / shortest) + 1)

    def _until_grown(self, kernels: Kernels, leg: Leg) -> tuple[Leg, Kernels]:
        """Step on until the kernels have outgrown their windows; return the leg as far as it went."""
        root = lifted_root(within(kernels) + leg.floor, kernels.mean[0])
        for steps, (t0, t1) in enumerate(pairwise(leg.knots(self.dynamics)), 1):
            kernels = self.dynamics.step(kernels, t0, t1)
            relative = whitened(root, within(kernels))
            growth = float(torch.linalg.eigvalsh(relative)[-1]) if relative.isfinite().all() else math.inf
            if growth > _GROWTH or steps == _MOST_STEPS:
                break
        end = leg.end if steps == leg.steps else t1
        return leg._replace(end=end, steps=steps, growth=growth), kernels


def _leg_from(found: Survey, kernels: Kernels, begin: float, end: float, steps: int) -> Leg:
    values, vectors = torch.linalg.eigh(found.need.nan_to_num(0.0, 1e12, -1e12))
    axes = vectors.mT.flip(0)
    own, blur = (axes @ torch.stack([found.own, found.blur]) * axes).sum(-1).tolist()
    # Windows much wider than the kernels would merge narrow modes; narrower than a step's noise, they would be wasted.
    widest = [4 * max(square, 1e-8) if found.structure > _STRUCTURED else math.inf for square in own]
    scores = values.flip(0).clamp(min=0).sqrt().tolist()
    narrowest = [0.5 * square for square in blur]
    return Leg(begin, end, steps, found.floor, axes, scores, widest, narrowest, _reach(kernels, found.floor, axes), 1.0)


def _reach(kernels: Kernels, floor: Tensor, axes: Tensor) -> list[float]:
    rows = torch.linalg.solve_triangular(frame(kernels, floor)[1], axes, upper=False, left=False)
    depth = (_FRINGE**2 + 2 * (kernels.log_weight - kernels.log_weight.max())).clamp(min=0).unsqueeze(-1)
    centre, radius = kernels.mean @ rows.mT, (depth * (rows @ (kernels.covariance + floor) * rows).sum(-1)).sqrt()
    counted = depth[:, 0] > 0
    return (((centre + radius)[counted].amax(0) - (centre - radius)[counted].amin(0)) / 2).tolist()
