"""The one step of sampled paths: half the jumps, half the noise, the drift, and the other halves in reverse.

That has weak order two if the noise is additive, and otherwise order one. Points are `(B, n, size)` in the internal
coordinates, but for those whose noise vanishes at a wall. These are straight, and may overshoot the wall: the system is
then read on it (full truncation), which absorbs or sends back as the drift there says.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.factor import quick_factor
from torchmeso._mixture.even import standard
from torchmeso._systems.clock import Paced
from torchmeso._systems.definitions import ODE
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.fields import Extra
from torchmeso._systems.runge_kutta import MERSON, RK4, Tableau, runge_kutta
from torchmeso._transport.problem import Problem

_LEAST_NOISY_STEPS = 16  # in a span, if the steps have order one only
_MOST_STEPS = 2**13
_LEAST_CHECKED, _CHECKED = 16, 512  # paths of each system
_BETWEEN_CHECKS = 32  # steps
_UNSTABLE = 0.75  # a step that answers a kick with three of its deviations, at any one path
_SEEDS = 2**31
_MIDPOINT = Tableau(((1 / 2,),), (0, 1))  # beside a square root no higher order pays


class Draw(NamedTuple):
    """The chance in half a step. A step of twice the length takes two at once, and so follows the same path."""

    normal: Tensor  # (B or 1, n, m)
    seed: int  # of the jumps


class Increment(NamedTuple):
    t0: float
    t1: float
    early: Sequence[Draw]
    late: Sequence[Draw]


class Stepped(NamedTuple):
    end: Tensor
    way: tuple[Tensor, Tensor, Tensor]  # the start, middle and end of the part without jumps
    centre: Tensor  # the last kick's Gaussian: its mean,
    root: Tensor  # and a root of its covariance, (B or 1, n or 1, size, m)
    score: Tensor | float  # zero, with the gradient of the log-likelihood of the jumps' times


class Stepper:
    """With `shared`, all systems of the batch meet the same noise, so their differences are smooth."""

    def __init__(self, problem: Problem, seed: int, shared: bool = True) -> None:
        self.problem, self.dynamics, self.like = problem, problem.dynamics, problem.centre.detach()
        self.generator = torch.Generator(self.like.device).manual_seed(seed)
        self.systems = 1 if shared else problem.systems
        chart = self.dynamics.fields.chart
        self.rooted = chart if chart is not None and chart.roots else None
        self.tableau = RK4 if self.rooted is None else _MIDPOINT
        self.extra = self.dynamics.size - self.dynamics.dim
        self._length, self._unchecked = math.inf, 1  # of `walk`'s steps; paths from a narrow start have yet to spread
        self.noises = self.dynamics.dim
        if not self.dynamics.discrete:
            self.noises = self._diffusion(problem.t0, *self.dynamics.rows(self.like)).shape[-1]

    def random(self, kind: str, *shape: int, generator: torch.Generator | None = None) -> Tensor:
        """`(B or 1, *shape)`. Single precision draws several times faster, and its grain is far below any error."""
        values = self.like.new_empty(self.systems, *shape, dtype=torch.float32)
        return getattr(values, f"{kind}_")(generator=generator or self.generator).to(self.like.dtype)

    def draw(self, count: int) -> Draw:
        seed = 0 if self.dynamics.jumps is None else int(self.random("uniform", 1)[0] * _SEEDS)
        return Draw(self.random("normal", count, self.noises), seed)

    def increment(self, t0: float, t1: float, count: int) -> Increment:
        return Increment(t0, t1, [] if self.dynamics.discrete else [self.draw(count)], [self.draw(count)])

    def increments(self, t0: float, t1: float, count: int) -> tuple[list[Increment], list[Increment]]:
        """A span in two steps, and in one with the same noise. A Map has only the one."""
        if self.dynamics.discrete:
            return [self.increment(t0, t1, count)], []
        first, second = self.increment(t0, (t0 + t1) / 2, count), self.increment((t0 + t1) / 2, t1, count)
        return [first, second], [Increment(t0, t1, [*first.early, *first.late], [*second.early, *second.late])]

    def start(self, z: Tensor) -> Tensor:
        """From the start's standard normals `(B or 1, n, q)`."""
        u = self.problem.start.transform(z.expand(self.problem.systems, -1, -1).transpose(0, 1))
        u, chart = u.transpose(0, 1).to(z).contiguous(), self.rooted
        if chart is None:
            return u
        state, rest = u.split([self.dynamics.dim, self.extra], -1)
        return torch.cat([chart.rooted(chart.straight(state), state), rest], -1)

    def inner(self, x: Tensor) -> Tensor:
        """The internal coordinates of points, or of the state's rows."""
        if self.rooted is None:
            return x
        dim = self.dynamics.dim
        return torch.cat([self.rooted.bent(x[..., :dim]), x[..., dim:]], -1)

    def step(self, x: Tensor, increment: Increment) -> Stepped:
        dynamics, (t0, t1, early, late) = self.dynamics, increment
        if dynamics.discrete:
            centre, noise = dynamics.transition(t0, x)
            root = quick_factor(noise[..., : dynamics.dim, : dynamics.dim])
            root = pad(root if root.ndim > 2 else root[None, None], (0, 0, 0, self.extra))
            end = _kicked(centre, root, late)
            return Stepped(end, (x, x, end), centre, root, 0.0)
        (first, last), half = dynamics.within(t0, t1), (t1 - t0) / 2
        before, score = self._jump(x, first, half, early)
        centre, middle, _ = self._flow(
            _kicked(before, self.root(first, before) * half**0.5, early), t0, t1, self.tableau
        )
        root = self.root(last, centre) * half**0.5
        after = _kicked(centre, root, late)
        end, more = self._jump(after, last, half, late)
        return Stepped(end, (before, middle, after), centre, root, score + more)

    def root(self, t: float, x: Tensor) -> Tensor:
        """The diffusion, `(B or 1, n or 1, size, m)`."""
        constant = self.dynamics.fields.constant_noise is not None and not self.dynamics.fields.chart
        matrix = self._diffusion(t, *((x[0, :1], ()) if constant else self.dynamics.rows(self.inner(x))))
        if self.rooted is not None:
            slope = self.rooted.derivatives(self.inner(x)[..., : self.dynamics.dim].flatten(0, 1))[0]
            matrix = self.rooted.straightened(matrix.movedim(-1, 0), slope).movedim(0, -1)
        matrix = pad(matrix, (0, 0, 0, self.extra)) if self.extra else matrix
        matrix = matrix.unsqueeze(0) if len(matrix) == 1 else matrix.unflatten(0, x.shape[:2])
        return matrix * self.dynamics._pace(t, 4).sqrt() if isinstance(self.dynamics, Paced) else matrix

    def _diffusion(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        fields = self.dynamics.fields
        return u.new_zeros(1, fields.dim, 1) if isinstance(fields.system, ODE) else fields.diffusion(t, u, extra)

    def _flow(self, x: Tensor, t0: float, t1: float, tableau: Tableau) -> tuple[Tensor, Tensor, Tensor | None]:
        """The end, the middle as the stages tell it, and the error if the tableau has one."""
        dynamics, chart, stages = self.dynamics, self.rooted, []
        (rows, extra), (first, last) = dynamics.rows(x), dynamics.within(t0, t1)

        def drift(t: float, y: Tensor) -> Tensor:
            stages.append(y)
            t, u = min(max(t, first), last), self.inner(y)
            rate = dynamics.fields.drift(t, u, extra)
            if chart is not None:  # a straight coordinate has no term of Itô's
                slope, bend = chart.derivatives(chart.off_walls(u))
                ito = 0.5 * bend * dynamics.fields.diffusion(t, u, extra).square().sum(-1)
                rate = chart.rooted(rate + chart.straightened(ito, slope), rate)
            if isinstance(dynamics, Paced):
                rate = (rate.unflatten(0, x.shape[:2]) * dynamics._pace(t, 3)).flatten(0, 1)
            return rate

        end, error = runge_kutta(drift, t0, rows, t1 - t0, tableau)
        end, middle = (part.unflatten(0, x.shape[:2]) for part in (end, stages[1].lerp(stages[:3][-1], 0.5)))
        if self.extra:
            end, middle = (torch.cat([part, x[..., dynamics.dim :]], -1) for part in (end, middle))
        return end, middle, None if error is None else error.unflatten(0, x.shape[:2])

    def _jump(self, x: Tensor, t: float, span: float, draws: Sequence[Draw]) -> tuple[Tensor, Tensor | float]:
        """Jumps alone, exactly: one exponential wait after another until the span is over."""
        if self.dynamics.jumps is None:
            return x, 0.0
        law, chart, dim, score = self.dynamics.jumps[1], self.dynamics.fields.chart, self.dynamics.dim, 0 * x[..., 0]
        for draw in draws:
            generator = torch.Generator(x.device).manual_seed(draw.seed)
            left = torch.full_like(score, span / len(draws))
            while True:
                rate = self.dynamics.jump_rate(t, x)
                wait = self.random("exponential", x.shape[1], generator=generator) / rate.detach()
                jumping = (wait < left) & (wait > 0)
                score = score + rate.where(jumping, 1.0).log() - rate * wait.fmin(left)
                left = (left - wait).where(jumping, 0.0)
                if not jumping.any():
                    break
                z = self.random("normal", x.shape[1], law.dim, generator=generator).expand(len(x), -1, -1)
                size = law.transform(z[jumping]).to(x)
                if chart is not None:
                    size = size / chart.extent * chart.folded(x[jumping][:, :dim])[1]
                x = x.index_put((jumping,), x[jumping] + pad(size, (0, self.extra)))
        return x, score - score.detach()

    def walk(self, x: Tensor, stops: Sequence[float], span: float, error: float) -> Iterator[tuple[float, Tensor]]:
        """Each time and the points then, from the first of the `stops` through the others.

        Steps are chosen to err by `error` deviations over `span`. The caller may change the points in place.
        """
        t = stops[0]
        for stop in (b for i in range(1, len(stops)) for _, b in self.dynamics.pieces(stops[i - 1], stops[i])):
            while t < stop:
                steps = self._count(x[:, :_CHECKED], t, stop, span, 1.3 * self._length, error)
                step, begin = (stop - t) / steps, t
                for i in range(1, min(steps, self._unchecked) + 1):
                    later = stop if i == steps else begin + i * step
                    x, t = self.step(x, self.increment(t, later, x.shape[1])).end, later
                    yield t, x
                self._length = step if steps > 1 else max(step, self._length)
                self._unchecked = min(2 * self._unchecked, _BETWEEN_CHECKS)

    def _count(self, x: Tensor, t: float, stop: float, span: float, guess: float, error: float) -> int:
        if self.dynamics.discrete:
            return 1
        x = x.repeat(1, math.ceil(_LEAST_CHECKED / x.shape[1]), 1)
        root = self.root(self.dynamics.within(t, stop)[0], x)
        longest = span / _LEAST_NOISY_STEPS if root.shape[1] > 1 or self.dynamics.jumps else span
        count = count_steps(stop - t, min(guess, self.problem.dt or span, longest))
        kicks = root.square().sum(-1).mean(1, keepdim=True).sqrt()
        while (
            span * count < _MOST_STEPS * (stop - t) and not self._error(x, kicks, t, (stop - t) / count, span) <= error
        ):
            count *= 2
        return count

    def _error(self, x: Tensor, kicks: Tensor, t: float, h: float, span: float) -> float:
        """Of the steps over a span: Runge and Kutta's, and that of taking noise and drift in turn, (h × rate)² / 12."""
        jolt, dim = kicks * h**0.5 * standard(x.shape[1], x.shape[2], x), self.dynamics.dim
        end, (jolted, _, error) = self._flow(x, t, t + h, RK4)[0], self._flow(x + jolt, t, t + h, MERSON)
        assert error is not None
        response = jolted - end - jolt
        spread = (kicks * span**0.5 + response.abs() * (span / h) ** 1.5)[..., :dim]
        scale = spread + (0.01 * (end - x)[..., :dim].abs() * (span / h)).amax(1, keepdim=True) + 1e-150
        felt = kicks * h**0.5 > torch.finfo(self.dynamics.dtype).eps ** 0.75 * x.abs()
        split = (response / (kicks * h**0.5 + 1e-150) * felt).square().amax(-1) / 12
        if not split.max() <= _UNSTABLE:
            return math.inf
        return float(((error.abs() / scale).amax(-1) * span / h + split).mean(-1).max())


def along(root: Tensor, weights: Tensor) -> Tensor:
    """The root's columns in these amounts `(B or 1, n, m)`."""
    if root.shape[-1] == 1:
        return root[..., 0] * weights
    return weights @ root[:, 0].mT if root.shape[1] == 1 else (root * weights.unsqueeze(-2)).sum(-1)


def _kicked(x: Tensor, root: Tensor, draws: Sequence[Draw]) -> Tensor:
    normal = draws[0].normal if len(draws) == 1 else (draws[0].normal + draws[1].normal) * 0.5**0.5
    return x.addcmul(root[..., 0], normal) if root.shape[-1] == 1 else x + along(root, normal)
