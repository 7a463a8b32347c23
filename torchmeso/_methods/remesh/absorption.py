"""An absorbing boundary: the probability that a system with noise has reached a limit.

The kernels are cut at the boundary after each remeshing. A path can also cross and come back between two cuts, so the
boundary is moved inwards by the depth that such a path reaches on average: −ζ(½)/√(2π) deviations of the limit's own
noise (the continuity correction of Broadie, Glasserman and Kou), and a third of the sag of the smooth path.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import gram
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf
from torchmeso._methods.remesh.level import Level
from torchmeso._methods.remesh.march import March
from torchmeso._methods.remesh.solver import Solver
from torchmeso._methods.remesh.stepper import State
from torchmeso.errors import ModelError

_CONTINUITY = 0.5825971579
_COUNTED = 0.38  # a cut runs a quarter of an interval ahead of its time, so it is counted with this smaller depth
_CLEAR = 7.0  # in deviations: a kernel this far from the boundary does not feel it
_FAR = 14.0  # and one this far loses nothing
_GONE = -6.0  # and one this far beyond it is absorbed whole
_SURVIVORS = 1e-5  # less than this is not followed further: it would be a sliver that takes ever finer windows
_TRAVEL = 1.0  # in the density's deviations, times the resolution: the most that it may approach between two cuts
_SAG = 0.5  # in a kernel's, likewise: the most that a path may dip between two cuts
_SMALL_SHARE, _SMALLEST = 0.01, 1e-9  # errors are relative to at least this share of the last value, and to this


class _Past(NamedTuple):
    """The limit at each kernel's mean over the last interval, `(K, k)`."""

    deviation: Tensor  # of its own noise
    sag: Tensor  # of its smooth path, under the chord
    dip: Tensor  # how far under its present value that path has been
    fall: Tensor


class AbsorbingMarch(March):
    """Its kernels' weights sum to the probability of survival."""

    # A cut's edge is as sharp as the steps are short, so steps that followed it would shorten without end.
    bulk = 0.2

    def __init__(self, solver: "Passage", level: Level) -> None:
        ends = [solver.times[0], solver.times[-1]]
        super().__init__(solver.dynamics, solver.start, ends, level, solver.directions, solver.problem.dt)
        self.limit = solver.limit
        self.cut_off = solver.start.log_weight.new_zeros(())
        self.cut_times, self.reached = [self.time], [self.cut_off]
        self.longest_interval = math.inf
        if self.level.rank and self._clearance(self.state.kernels, self.time, 0.0) < _CLEAR and self._has_width():
            super().remesh()
        self._cut()

    def _has_width(self) -> bool:
        directions = self.stepper.directions
        return bool((directions @ self.state.kernels.moments()[1] @ directions.mT).diagonal().all())

    def try_step(self, target: float) -> None:
        if not self.dynamics.discrete:
            self.step = min(self.step, self.longest_interval)
        super().try_step(target)
        interval = self.time - self.cut_times[-1]
        if interval and not self.windowed:
            self._cut()
        elif interval and (self.time == target or interval > 0.6 * self.longest_interval):
            self.remesh()

    def remesh(self) -> None:
        super().remesh()
        if self.time > self.cut_times[-1]:
            self._cut()

    def bend_of(self, state: State, t0: float, t1: float, target: float) -> float:
        if self._clearance(state.kernels, t1, t1 - t0) < _CLEAR:
            return math.inf
        return super().bend_of(state, t0, t1, target)

    @torch.no_grad()
    def _clearance(self, kernels: Kernels, t: float, interval: float) -> float:
        """The least distance from the boundary over the last `interval`, in deviations."""
        mean, root = self.stepper.stencil.read(self.limit(t, self.stepper.nodes(kernels)))
        past = self._look_back(kernels, t, interval)
        return float(((mean - past.dip - _CLEAR * past.deviation / 2) / _length(root)).min())

    def _look_back(self, kernels: Kernels, t: float, interval: float) -> _Past:
        now = self.limit(t, kernels.mean)
        if self.dynamics.discrete or not interval:
            return _Past(*[torch.zeros_like(now)] * 4)
        noise = self.dynamics.noise(t, kernels.mean).expand_as(kernels.covariance)
        jolted = self.stepper.nodes(kernels._replace(covariance=interval * noise))
        halfway = self.dynamics.flow(kernels.mean, t, t - interval / 2)[0]
        middle = self.limit(t - interval / 2, halfway)
        first = self.limit(t - interval, self.dynamics.flow(halfway, t - interval / 2, t - interval)[0])
        sag = ((first + now) / 2 - middle).clamp(min=0)
        deviation = _length(self.stepper.stencil.read(self.limit(t, jolted))[1])
        return _Past(deviation, sag, (now - middle + sag / 4).clamp(min=0), first - now)

    def _cut(self) -> None:
        kernels, interval, size = self.state.kernels, self.time - self.cut_times[-1], self.dynamics.size
        nodes = self.stepper.nodes(kernels)
        mean, root = self.stepper.stencil.read(torch.cat([nodes, self.limit(self.time, nodes)], -1))
        past = self._look_back(kernels, self.time, interval)
        margin = _CONTINUITY * past.deviation + past.sag / 3
        # Under a drift μ that beats the noise σ, a path returns from no deeper than σ²/2μ.
        pull = 2 * past.fall.clamp(min=0) / past.deviation.clamp(min=torch.finfo(mean.dtype).tiny ** 0.1)
        counted = past.deviation * (_COUNTED**-4 + pull**4) ** -0.25 + past.sag / 3
        self._limit_interval(kernels.log_weight.softmax(0), mean[:, size:], _length(root[:, size:]), past, interval)
        joint, reached, skew = Kernels(kernels.log_weight, mean, gram(root)), self.cut_off, None
        for i, bound in enumerate(margin.unbind(-1)):
            reached = reached + _weight_below(joint, size + i, counted[:, i])
            self.cut_off = self.cut_off + _weight_below(joint, size + i, bound)
            joint, lean = _truncate(joint, size + i, bound)
            y = lean[:, :size] @ self.stepper.directions.mT
            cube = y[:, :, None, None] * y[:, None, :, None] * y[:, None, None, :]
            skew = cube if skew is None else skew + cube
        self.cut_times.append(self.time)
        self.reached.append(reached)
        alive = ~joint.log_weight.isneginf()
        if joint.log_weight.detach().exp().sum() > _SURVIVORS:
            self.state = State(joint.marginal(slice(size)), skew if self.level.rank else None).take(alive)
        else:
            self.time = self.end

    @torch.no_grad()
    def _limit_interval(self, weight: Tensor, mean: Tensor, spread: Tensor, past: _Past, interval: float) -> None:
        """Near the boundary, keep the sag of the paths small, and the travel of the whole density too."""
        weight, resolution = weight.unsqueeze(-1), self.level.resolution
        near = weight * normal_cdf(1 - (mean - past.sag) / spread)
        sagging = (near * past.sag / spread).sum() / near.sum().clamp(min=_SMALLEST) / (_SAG * resolution)
        centre = (weight * mean).sum(0)
        width = (weight * (spread.square() + (mean - centre).square())).sum(0).sqrt()
        room = (centre - _CLEAR * width).clamp(min=0) + _TRAVEL * resolution * width
        excess = float(torch.maximum(sagging.sqrt() * self.windowed, ((weight * past.fall).sum(0) / room).max()))
        self.longest_interval = interval / excess if excess > 0 else math.inf


def _length(root: Tensor) -> Tensor:
    return (root.square().sum(-1) + torch.finfo(root.dtype).tiny ** 0.5).sqrt()


def _distance(joint: Kernels, column: int, bound: Tensor) -> tuple[Tensor, Tensor]:
    """How many of its deviations `column` lies above `bound`, and that deviation. A point on the bound is far below."""
    tiny, variance = torch.finfo(bound.dtype).tiny, joint.covariance[:, column, column]
    spread, above = (variance + tiny**0.5).sqrt(), joint.mean[:, column] - bound
    on_it = (variance < tiny**0.25) & (above < tiny**0.125)
    return (above / spread).masked_fill(on_it, -math.inf), spread


def _weight_below(joint: Kernels, column: int, bound: Tensor) -> Tensor:
    distance = _distance(joint, column, bound)[0]
    share = normal_cdf(-distance.clamp(_GONE, _FAR)) * (distance < _FAR)
    return (joint.log_weight.exp() * share.masked_fill(distance < _GONE, 1.0)).sum()


def _truncate(joint: Kernels, column: int, bound: Tensor) -> tuple[Kernels, Tensor]:
    """The moments of what has `column` above `bound`, and v such that its skew is v ⊗ v ⊗ v."""
    distance, spread = _distance(joint, column, bound)
    a = distance.clamp(_GONE, _FAR)
    log_kept = torch.special.log_ndtr(a)
    mills = (-a * a / 2 - log_kept).exp() / math.sqrt(2 * math.pi)
    along = joint.covariance[:, :, column] / spread.unsqueeze(-1)
    narrowing = (mills * (mills + a))[:, None, None] * along.unsqueeze(-1) * along.unsqueeze(-2)
    third = mills * ((a + mills) * (a + 2 * mills) - 1)
    log_weight = (joint.log_weight + log_kept).masked_fill(distance < _GONE, -math.inf)
    kept = Kernels(log_weight, joint.mean + mills.unsqueeze(-1) * along, joint.covariance - narrowing)
    return kept, third.pow(1 / 3).unsqueeze(-1) * along


def _between(early: Tensor, late: Tensor, share: Tensor) -> Tensor:
    """Interpolate probabilities by their normal quantiles, in which a Gaussian's crossing is a straight line."""
    curved = (early > 0) & (late < 1) & (share > 0)
    low, high = (torch.special.ndtri(torch.where(curved, p, 0.5)) for p in (early, late))
    return torch.where(curved, normal_cdf(torch.lerp(low, high, share)), torch.lerp(early, late, share))


class Passage(Solver[Tensor]):
    """The problem's `output` is the limit. Results are the probabilities `(T,)` of having reached it."""

    smooth = False  # a cut has an edge
    whole_output = True

    def limit(self, t: float, points: Tensor) -> Tensor:
        values = self.dynamics.call(self.problem.output, "limit", t, points).reshape(*points.shape[:-1], -1)
        if (values.isnan().any(-1) & points.isfinite().all(-1)).any():
            raise ModelError(f"limit gave NaN at t = {t:.6g}. Give the system a `support` on which it is defined.")
        return values

    def shown(self, t: float, points: Tensor) -> Tensor:
        return self.limit(t, points)

    def march(self, level: Level) -> AbsorbingMarch:
        return AbsorbingMarch(self, level)

    def solve(self, march: March) -> Tensor:
        """Cuts that are closer than the windows need would wear the boundary away, so outputs are interpolated."""
        assert isinstance(march, AbsorbingMarch)
        for target in self.times if self.dynamics.discrete else self.times[-1:]:
            self.run(march, target)
        times = self.problem.times.detach()
        knots = times.new_tensor([*march.cut_times[1:], math.inf])
        values = torch.stack([*march.reached[1:], march.reached[-1]]).clamp(max=1.0)
        after = torch.searchsorted(knots, times).clamp(min=1)
        share = (times - knots[after - 1]) / (knots[after] - knots[after - 1])
        return _between(values[after - 1], values[after], share)

    def scale(self, result: Tensor) -> Tensor:
        """What errors are relative to."""
        return result.detach().clamp(min=max(_SMALL_SHARE * float(result[-1].detach()), _SMALLEST))

    def distance(self, first: Tensor, second: Tensor) -> float:
        return float(((first - second).detach().abs() / self.scale(first)).max())
