"""The matrices that move probability between the points of a lattice, for a system with one noisy state."""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus, threshold
from torch.utils.checkpoint import checkpoint

from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.problem import Problem, Unsuited, probing
from torchmeso._inference.survey import step_points
from torchmeso._inference.tilting import ramp
from torchmeso._systems.dynamics import count_steps

_THIN = (0.35, 0.6)  # a step's variance, in squared spacings, between which a three-point stencil takes over
FLUSH = 1e-150  # smaller entries become zero, since their products would be subnormal, and slow
_MOST_SKEW = 0.5
_KEPT_NUMBERS = 2**24  # matrix entries kept for the backward pass, past which they are made again instead
_HELD = 1e-5  # probability on a point from which its image must be resolved
_LONGEST_JUMP = 0.3  # of the lattice's length: an SDE's step that goes further is unstable


class Lattice(NamedTuple):
    """The choices of the lattice filter. Its ends may move without making the likelihood jump."""

    origin: float
    spacing: float
    low: float
    high: float
    step: float  # the longest
    hold: float  # the longest time for which a system that reads t is held at one value of it
    misfit: float  # of the initial kernels

    def refined(self, factor: float) -> "Lattice":
        """Divide the error by about `factor`²."""
        times = {"step": self.step / factor, "hold": self.hold / factor}
        return self._replace(spacing=self.spacing / factor**0.5, misfit=self.misfit / factor**2, **times)


class _Gap(NamedTuple):
    length: float  # without the rounding of its times, so that equal gaps are found equal
    parts: int  # each with a matrix of its own
    steps: int  # in each part


class Transitions:
    """The (from, to) matrices that lead up to each row of y. The very first starts from kernels, not points.

    Attributes:
        stretch: The furthest apart that a Map has taken two occupied neighbours, in deviations of its noise.
    """

    def __init__(self, problem: Problem, lattice: Lattice, x: Tensor, start: Kernels, first: int) -> None:
        self.problem, self.lattice, self.x, self.start, self.first = problem, lattice, x, start, first
        self.stretch = 0.0
        self._stretches: Tensor | None = None  # under the latest matrix
        self._gaps = {i: self._divide(*problem.gaps[i]) for i in range(first, len(problem.gaps))}
        self._uses = collections.Counter(self._gaps.values())
        self._shared: dict[_Gap, list[Tensor]] = {}
        made = sum(gap.parts for gap in (self._uses if problem.steady_system else self._gaps.values()))
        self._remake = torch.is_grad_enabled() and made * len(x) ** 2 > _KEPT_NUMBERS

    def forward(self, i: int, mass: Tensor) -> Tensor:
        """Carry masses over the gap before row i."""
        if self._remake and mass.requires_grad and not self._is_shared(i):
            return checkpoint(self._forward, i, mass, use_reentrant=False, preserve_rng_state=False)
        return self._forward(i, mass)

    def matrices(self, i: int) -> Iterator[Tensor]:
        """The factors of the gap before row i, in the order in which they act."""
        (begin, end), gap = self.problem.gaps[i], self._gaps[i]
        if self._is_shared(i):
            if gap not in self._shared:
                self._shared[gap] = _power(
                    self._from_points(begin, (end - begin) / gap.steps), gap.steps, self._uses[gap]
                )
            yield from self._shared[gap]
            return
        h = (end - begin) / (gap.parts * gap.steps)
        if i == self.first:
            yield self._from_kernels(self.start, begin, h)
        for part in range(gap.parts):
            taken = int(i == self.first and part == 0)
            if gap.steps > taken:
                middle = begin + h * (part * gap.steps + (gap.steps + taken - 1) / 2)
                yield from _power(self._from_points(middle, h), gap.steps - taken, 1)

    def _divide(self, begin: float, end: float) -> _Gap:
        if self.problem.dynamics.discrete:
            return _Gap(1.0, 1, 1)
        parts = 1 if self.problem.steady_system else count_steps(end - begin, self.lattice.hold)
        return _Gap(float(f"{end - begin:.10g}"), parts, count_steps((end - begin) / parts, self.lattice.step))

    def _is_shared(self, i: int) -> bool:
        return self.problem.steady_system and i != self.first and self._uses[self._gaps[i]] > 1

    def _forward(self, i: int, mass: Tensor) -> Tensor:
        for matrix in self.matrices(i):
            if self._stretches is not None and i != self.first:
                self.stretch = max(self.stretch, float((self._stretches * (mass[1:] > _HELD)).max()))
            mass = mass @ matrix
        return mass

    def _from_points(self, t: float, h: float) -> Tensor:
        dynamics, x, spacing = self.problem.dynamics, self.x, self.lattice.spacing
        with probing():
            moved = step_points(dynamics, x.unsqueeze(-1), [t, t + h])
        mean, variance = moved.mean[:, 0], moved.covariance[:, 0, 0]
        if not (mean + variance).isfinite().all():
            return self._from_kernels(Kernels(torch.zeros_like(x), x.unsqueeze(-1), x.new_zeros(len(x), 1, 1)), t, h)
        if dynamics.discrete:
            self._stretches = (mean.diff().abs() / variance[1:].clamp(min=spacing**2).sqrt()).detach()
        varying = not dynamics.discrete and dynamics.fields.constant_noise is None
        return self._matrix(x, mean, variance, _skewness(variance, spacing) if varying else None)

    def _from_kernels(self, kernels: Kernels, t: float, h: float) -> Tensor:
        with probing():
            moved = self.problem.dynamics.step(kernels, t, t + h)
        mean, variance = moved.mean[:, 0], moved.covariance[:, 0, 0]
        finite = (mean + variance).isfinite()
        if finite.all():
            return self._matrix(kernels.mean[:, 0], mean, variance, None)
        if not finite.any():
            raise Unsuited
        # Once more without those that gave NaN, which would reach every gradient.
        rows = self._from_kernels(kernels.take(finite), t, h)
        return rows.new_zeros(kernels.size, len(self.x)).index_put((finite,), rows)

    def _matrix(self, source: Tensor, mean: Tensor, variance: Tensor, skew: Tensor | None) -> Tensor:
        """Where the drift is too stiff for the step, the row is empty: the filter sees to it that nothing is there."""
        x, spacing = self.x, self.lattice.spacing
        sound = (mean - source).abs() + variance.sqrt() < _LONGEST_JUMP * (self.lattice.high - self.lattice.low)
        if self.problem.dynamics.discrete or sound.all():
            return _read_off(x, mean, variance, skew, spacing)
        mean, variance = torch.where(sound, mean, x[0]), torch.where(sound, variance, spacing**2)
        return _read_off(x, mean, variance, skew, spacing) * sound.unsqueeze(-1)


def _power(matrix: Tensor, count: int, uses: int) -> list[Tensor]:
    """Factors whose product is `matrix` to the power `count`: squared for as long as that saves work."""
    size, odd = len(matrix), []
    # A product with a vector costs about as much as eight rows of a product of matrices, plus the cost of a call.
    saving = uses * (8 + 2e5 / size**2) / size
    while count > 1 and saving * (count // 2) > 1:
        if count % 2:
            odd.append(matrix)
        matrix, count = threshold(matrix @ matrix, FLUSH, 0.0), count // 2
    while odd and count == 1 and saving > 1:
        matrix = threshold(matrix @ odd.pop(), FLUSH, 0.0)
    return [matrix] * count + odd


def _skewness(variance: Tensor, spacing: float) -> Tensor:
    """Noise that grows with the state skews a step by 1.5 v′/√v. Without that, the order would be one."""
    deviation = variance.clamp(min=torch.finfo(variance.dtype).tiny ** 0.5).sqrt()
    return _MOST_SKEW * (3 / _MOST_SKEW * torch.gradient(deviation, spacing=spacing)[0]).tanh()


def _read_off(x: Tensor, mean: Tensor, variance: Tensor, skew: Tensor | None, spacing: float) -> Tensor:
    """Rows of masses on the points x with the given moments. What lies beyond an end lands on it."""
    offset = (x - mean.clamp(x[0], x[-1]).unsqueeze(-1)) / spacing
    variance = variance.unsqueeze(-1) / spacing**2
    z = offset * variance.clamp(min=_THIN[0] / 2).rsqrt()
    matrix = (-0.5 * z.square()).clamp(min=1.1 * math.log(FLUSH)).exp()
    if skew is not None:
        matrix = matrix * softplus(1 + skew.unsqueeze(-1) / 6 * z * (z.square() - 3), beta=12).clamp(min=1e-9)
    matrix = matrix / matrix.sum(-1, keepdim=True)
    if (variance < _THIN[1]).any():
        share = ramp((variance - _THIN[0]) / (_THIN[1] - _THIN[0]))
        matrix = share * matrix + (1 - share) * _stencil(offset, variance.clamp(max=_THIN[1]))
    return threshold(matrix, FLUSH, 0.0)


def _stencil(offset: Tensor, variance: Tensor) -> Tensor:
    """Three points with the mean and the variance of a step that is too narrow for the lattice."""
    index = offset.detach().abs().argmin(-1, keepdim=True).clamp(1, offset.shape[-1] - 2)
    shift = -offset.gather(-1, index)
    second = torch.maximum(variance + shift.square(), shift.abs()).clamp(max=1)
    masses = torch.cat([(second - shift) / 2, 1 - second, (second + shift) / 2], -1).clamp(min=0)
    return torch.zeros_like(offset).scatter(-1, torch.cat([index - 1, index, index + 1], -1), masses)
