"""The filter for one noisy state: kernels of no width on a fixed lattice.

A step turns each point into a Gaussian, which is read off at the points again, so it is a matrix of positive numbers.
Sums over a lattice that resolves every factor are exact to many digits, and far tails stay right in relative terms.
If the system does not read t, a gap of n steps is one matrix, made in log n products and shared by all such gaps.
"""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus, threshold
from torch.utils.checkpoint import checkpoint

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.observation import log_likelihood
from torchmeso._inference.problem import Pass, Problem, Unsuited, Want, disagreement
from torchmeso._inference.splitting import keep, split
from torchmeso._inference.survey import step_points, survey
from torchmeso._inference.tilting import ramp
from torchmeso._systems.dynamics import count_steps

_MOST_POINTS = 1200
_LEVELS = 14
_MISFIT_PER_NAT = 0.02
_CHEAP_MARGIN = 0.1  # share of `tol` to aim for when shorter steps cost next to nothing
_SPACING = 0.9  # in deviations of a step: the sums are then wrong by exp(−2π² / 0.9²) = 3e-11
_THIN = (0.35, 0.6)  # a step's variance, in squared spacings, between which a three-point stencil takes over
_SHARPEST = {Want.LIKELIHOOD: 0.45, Want.FILTERED: 0.2, Want.SMOOTHED: 0.2}  # the most that one point may hold
_EDGE = 1e-9  # probability on an end point at which the lattice is lengthened
_UNUSED = 1e-18  # probability below which points are trimmed
_UNSTABLE = 1e-6  # probability that a gap may lose on points where the step is unstable
_FLUSH = 1e-150  # smaller entries become zero, since their products would be subnormal, and slow
_FAINTEST = 1e-120  # the least evidence that flushing cannot have harmed
_MOST_SKEW = 0.5
_KEPT_NUMBERS = 2**23  # matrix entries kept for the backward pass, past which they are made again instead
_CHECK_EVERY = 16  # rows of y between two looks at the lattice's ends
_WINDOW = (1.1, 1.5)  # width and spacing, in lattice spacings, of the windows that turn masses into kernels


class Lattice(NamedTuple):
    """The choices of this filter. Its ends may move without making the likelihood jump."""

    origin: float
    spacing: float
    low: float
    high: float
    step: float  # the longest
    misfit: float  # of the initial kernels

    def refined(self, factor: float) -> "Lattice":
        """Divide the error by about `factor`², for a factor of two or its inverse."""
        return self._replace(
            spacing=self.spacing / factor**0.5, step=self.step / factor, misfit=self.misfit / factor**2
        )


class _Run(NamedTuple):
    result: Pass
    lattice: Lattice  # with its ends where the probability is
    peak: float  # the most that one point held


class _Overflow(Exception):
    def __init__(self, low: bool, high: bool) -> None:
        self.low, self.high = low, high


class _Unstable(Unsuited):
    pass


def choose(problem: Problem, want: Want, aim: float) -> tuple[Pass, Lattice]:
    """Refine the lattice and the step until two levels agree."""
    steady = problem.steady_system
    goal = aim * _CHEAP_MARGIN if steady else aim
    lattice, coarse, best = _first_lattice(problem, goal), None, None
    with contextlib.suppress(Unsuited):
        for _ in range(_LEVELS):
            try:
                with torch.set_grad_enabled(torch.is_grad_enabled() and coarse is not None):
                    run = _run_widening(problem, lattice, want)
            except _Unstable:
                lattice, coarse = lattice.refined(2), None
                continue
            if run.peak > 1.5 * _SHARPEST[want]:
                lattice, coarse = run.lattice._replace(spacing=lattice.spacing / (2 if run.peak < 0.9 else 3)), None
                continue
            if coarse is not None:
                best = run.result._replace(error=disagreement(coarse, run.result)), run.lattice
                if best[0].error <= goal:
                    break
            lattice, coarse = run.lattice.refined(2), run.result
    if best is None or best[0].error > aim:
        raise Unsuited
    return best


def replay(problem: Problem, want: Want, lattice: Lattice) -> Pass:
    """Run with frozen choices, beside a coarser run that says whether they still serve."""
    run = _run_widening(problem, lattice, want)
    try:
        with torch.no_grad():
            error = disagreement(_run_widening(problem, run.lattice.refined(0.5), want).result, run.result)
    except Unsuited:
        error = math.inf
    return run.result._replace(error=error if run.peak < 0.9 else math.inf)


def _first_lattice(problem: Problem, goal: float) -> Lattice:
    dynamics = problem.dynamics
    spans = sorted(end - begin for begin, end in problem.gaps if end > begin)
    if dynamics.size != 1 or not spans or (problem.noise is not None and torch.linalg.cholesky_ex(problem.noise).info):
        raise Unsuited
    span = spans[len(spans) // 2]
    step = span / count_steps(span, problem.dt or span)
    allowed = min(0.1, 8 * goal / len(spans) ** 0.5)
    with torch.no_grad():
        kernels = problem.start(4 * goal * _MISFIT_PER_NAT).kernels
        for _ in range(_LEVELS):
            found = survey(dynamics, kernels, problem.t0, step, span)
            if found.step_error <= allowed:
                break
            step /= 2
        mean, variance = (float(part) for part in kernels.moments())
    noise = float(found.kick)
    if not noise > 0:
        raise Unsuited
    reach = 7 * math.sqrt(variance + noise * (1 if dynamics.discrete else span / step))
    spacing = min(_SPACING * noise**0.5, reach / 12)
    return Lattice(mean, spacing, mean - reach, mean + reach, step, 4 * goal * _MISFIT_PER_NAT)


def _run_widening(problem: Problem, lattice: Lattice, want: Want) -> _Run:
    while True:
        if (lattice.high - lattice.low) / lattice.spacing > min(_MOST_POINTS, problem.cap or _MOST_POINTS):
            raise Unsuited
        try:
            return _run(problem, lattice, want)
        except _Overflow as overflow:
            more = 0.4 * (lattice.high - lattice.low)
            lattice = lattice._replace(low=lattice.low - more * overflow.low, high=lattice.high + more * overflow.high)


def _run(problem: Problem, lattice: Lattice, want: Want) -> _Run:
    first = math.floor((lattice.low - lattice.origin) / lattice.spacing)
    last = math.ceil((lattice.high - lattice.origin) / lattice.spacing)
    x = lattice.origin + lattice.spacing * torch.arange(first, last + 1, dtype=problem.y.dtype, device=problem.y.device)
    kernels, increments, _ = problem.start(lattice.misfit)
    skipped = len(increments)
    steps = _Steps(problem, lattice, x, _narrowed(kernels, lattice.spacing / 2), skipped)
    table = _log_likelihoods(problem, x, skipped)
    top = table.detach().amax(-1, keepdim=True)
    likelihoods = threshold((table - top).exp(), _FLUSH, 0.0).unbind()
    mass, predicted, filtered, totals = steps.start.log_weight.exp(), [], [], []
    for i, likelihood in enumerate(likelihoods):
        predicted.append(threshold(steps.forward(skipped + i, mass), _FLUSH, 0.0))
        mass = predicted[-1] * likelihood
        totals.append(mass.sum())
        mass = threshold(mass / totals[-1], _FLUSH, 0.0)
        filtered.append(mass)
        if (i + 1) % _CHECK_EVERY == 0 or i + 1 == len(likelihoods):
            _check(*(torch.stack(part[-_CHECK_EVERY:]).detach() for part in (predicted, filtered, totals)))
    masses, ahead = torch.stack(filtered), torch.stack(predicted).detach()
    used = x[torch.maximum(ahead, masses.detach()).amax(0) > _UNUSED]
    ends = {
        "low": max(lattice.low, float(used[0]) - lattice.spacing),
        "high": min(lattice.high, float(used[-1]) + lattice.spacing),
    }
    marginals = []
    if want is Want.SMOOTHED:
        log_weight, masses = _smooth(steps, filtered, likelihoods)
        kernels = keep(steps.start._replace(log_weight=log_weight), log_weight > math.log(_UNUSED))
    if want is not Want.LIKELIHOOD:
        marginals = [kernels] * skipped + _as_kernels(masses, x, lattice.spacing)
    terms = torch.cat([*(term.unsqueeze(0) for term in increments), torch.stack(totals).log() + top.squeeze(-1)])
    lost = float((1 - ahead.sum(-1)).clamp(min=0).sum())
    return _Run(Pass(terms, marginals, lost), lattice._replace(**ends), float(masses.detach().max()))


def _check(predicted: Tensor, filtered: Tensor, totals: Tensor) -> None:
    """Raise for the first thing that went wrong in a few rows."""
    edge = torch.fmax(predicted[:, [0, -1]], filtered[:, [0, -1]]) > _EDGE
    unstable = predicted.sum(-1) < 1 - _UNSTABLE
    wrong = edge.any(-1) | unstable | ~(totals > _FAINTEST)
    if not wrong.any():
        return
    i = int(wrong.int().argmax())
    if edge[i].any():
        raise _Overflow(*edge[i].tolist())
    raise _Unstable if unstable[i] else Unsuited


def _narrowed(kernels: Kernels, width: float) -> Kernels:
    root = quick_factor(kernels.covariance)[:, 0]
    offset = root[:, 0] / (root[:, 0].square() + width**2).sqrt()
    if not float((root.detach() / width + 1).sum()) < 4 * _MOST_POINTS:
        raise Unsuited
    kernels = split(kernels, root, offset, torch.full_like(offset, 7.0))
    return keep(kernels, kernels.log_weight > math.log(_UNUSED))


def _log_likelihoods(problem: Problem, x: Tensor, skipped: int) -> Tensor:
    """log p(y[i] | x) as `(T − skipped, n)`."""
    y, points = problem.y[skipped:], x.unsqueeze(-1)

    def rows(t: float, y: Tensor) -> Tensor:
        return log_likelihood(problem.predict(t, points), y, problem.noise, problem.dynamics.dtype)

    try:
        if not any(problem.seen[skipped:]):
            return x.new_zeros(len(y), len(x))
        if problem.steady_observation:
            table = rows(problem.times[0], y)
        else:
            each = zip(problem.times[skipped:], y.unsqueeze(1), problem.seen[skipped:], strict=True)
            table = torch.cat([rows(t, row) if seen else x.new_zeros(1, len(x)) for t, row, seen in each])
    except ValueError as error:  # the lattice may reach where no kernel would; a real fault is then raised again
        raise Unsuited from error
    if not table.amax(-1).isfinite().all():
        raise Unsuited
    return table


class _Steps:
    """The (from, to) matrices that lead up to each row of y. The very first starts from kernels, not points."""

    def __init__(self, problem: Problem, lattice: Lattice, x: Tensor, start: Kernels, first: int) -> None:
        self.problem, self.lattice, self.x, self.start, self.first = problem, lattice, x, start, first
        self._uses = collections.Counter(self._key(i) for i in range(first, len(problem.gaps)))
        self._shared: dict[tuple[float, int], list[Tensor]] = {}
        made = sum(count if not problem.steady_system else 1 + math.log2(count) for _, count in self._matrices_made())
        self._remake = torch.is_grad_enabled() and made * len(x) ** 2 > _KEPT_NUMBERS

    def _matrices_made(self) -> Iterator[tuple[float, int]]:
        return iter(self._uses) if self.problem.steady_system else self._uses.elements()

    def _key(self, i: int) -> tuple[float, int]:
        """The length of a gap, without the rounding of its times, and its number of steps."""
        if self.problem.dynamics.discrete:
            return 1.0, 1
        begin, end = self.problem.gaps[i]
        return float(f"{end - begin:.10g}"), count_steps(end - begin, self.lattice.step)

    def _is_shared(self, i: int) -> bool:
        return self.problem.steady_system and i != self.first and self._uses[self._key(i)] > 1

    def forward(self, i: int, mass: Tensor) -> Tensor:
        if self._remake and not self._is_shared(i):
            return checkpoint(self._forward, i, mass, use_reentrant=False, preserve_rng_state=False)
        return self._forward(i, mass)

    def _forward(self, i: int, mass: Tensor) -> Tensor:
        for matrix in self.matrices(i):
            mass = mass @ matrix
        return mass

    def matrices(self, i: int) -> Iterator[Tensor]:
        (begin, end), (_, count) = self.problem.gaps[i], self._key(i)
        h, done = (end - begin) / count, 0
        if i == self.first:
            yield self._matrix(self.start, begin, h)
            done = 1
        if done == count:
            return
        points = Kernels(torch.zeros_like(self.x), self.x.unsqueeze(-1), self.x.new_zeros(len(self.x), 1, 1))
        if not self.problem.steady_system:
            yield from (self._matrix(points, begin + k * h, h) for k in range(done, count))
        elif self._is_shared(i):
            key = self._key(i)
            if key not in self._shared:
                self._shared[key] = _power(self._matrix(points, begin, h), count, self._uses[key])
            yield from self._shared[key]
        else:
            yield from _power(self._matrix(points, begin, h), count - done, 1)

    def _matrix(self, kernels: Kernels, t: float, h: float) -> Tensor:
        dynamics, x, spacing = self.problem.dynamics, self.x, self.lattice.spacing
        is_points = kernels is not self.start
        try:
            moved = step_points(dynamics, kernels.mean, [t, t + h]) if is_points else dynamics.step(kernels, t, t + h)
        except ValueError as error:
            raise Unsuited from error
        mean, variance = moved.mean[:, 0], moved.covariance[:, 0, 0]
        jump = (mean - kernels.mean[:, 0]).abs() + variance.sqrt()
        # A sound step of an SDE is short. Where the drift is too stiff for it, the points must hold no probability.
        sound = jump.isfinite() if dynamics.discrete else jump < 0.3 * (self.lattice.high - self.lattice.low)
        if not jump.isfinite().all():
            return self._without(kernels, jump.isfinite(), t, h)
        if not sound.all():
            mean, variance = torch.where(sound, mean, x[0]), torch.where(sound, variance, spacing**2)
        skew = None
        if is_points and not dynamics.discrete and dynamics.fields.constant_noise is None and len(variance) == len(x):
            skew = _skewness(moved.covariance[:, 0, 0], spacing)
        matrix = _read_off(x, mean, variance, skew, spacing)
        return matrix if sound.all() else matrix * sound.unsqueeze(-1)

    def _without(self, kernels: Kernels, finite: Tensor, t: float, h: float) -> Tensor:
        """Step again without the kernels that gave NaN, which would reach every gradient."""
        if self.problem.dynamics.discrete and not finite.any():
            raise Unsuited
        matrix = self.x.new_zeros(kernels.size, len(self.x))
        if not finite.any():
            return matrix
        rest = _Steps(self.problem, self.lattice, self.x, kernels.take(finite), self.first)
        return matrix.index_put((finite,), rest._matrix(rest.start, t, h))


def _power(matrix: Tensor, count: int, uses: int) -> list[Tensor]:
    """Factors whose product is `matrix` to the power `count`: squared for as long as that saves work."""
    size, odd = len(matrix), []
    # A product with a vector costs about as much as eight rows of a product of matrices, plus the cost of a call.
    saving = uses * (8 + 2e5 / size**2) / size
    while count > 1 and saving * (count // 2) > 1:
        if count % 2:
            odd.append(matrix)
        matrix, count = threshold(matrix @ matrix, _FLUSH, 0.0), count // 2
    while odd and count == 1 and saving > 1:
        matrix = threshold(matrix @ odd.pop(), _FLUSH, 0.0)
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
    matrix = (-0.5 * z.square()).clamp(min=1.1 * math.log(_FLUSH)).exp()
    if skew is not None:
        matrix = matrix * softplus(1 + skew.unsqueeze(-1) / 6 * z * (z.square() - 3), beta=12).clamp(min=1e-9)
    matrix = matrix / matrix.sum(-1, keepdim=True)
    if (variance < _THIN[1]).any():
        share = ramp((variance - _THIN[0]) / (_THIN[1] - _THIN[0]))
        matrix = share * matrix + (1 - share) * _stencil(offset, variance.clamp(max=_THIN[1]))
    return threshold(matrix, _FLUSH, 0.0)


def _stencil(offset: Tensor, variance: Tensor) -> Tensor:
    """Three points with the mean and the variance of a step that is too narrow for the lattice."""
    index = offset.detach().abs().argmin(-1, keepdim=True).clamp(1, offset.shape[-1] - 2)
    shift = -offset.gather(-1, index)
    second = torch.maximum(variance + shift.square(), shift.abs()).clamp(max=1)
    masses = torch.cat([(second - shift) / 2, 1 - second, (second + shift) / 2], -1).clamp(min=0)
    return torch.zeros_like(offset).scatter(-1, torch.cat([index - 1, index, index + 1], -1), masses)


def _smooth(steps: _Steps, filtered: list[Tensor], likelihoods: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The backward pass: the initial kernels' log-weights, and the masses at each row, given all of y."""
    message, smoothed = torch.ones_like(filtered[-1]), []
    for i in reversed(range(len(filtered))):
        smoothed.append(filtered[i] * message)
        message = message * likelihoods[i]
        for matrix in reversed(list(steps.matrices(steps.first + i))):
            message = matrix @ (message / message.max())
    masses = torch.stack(smoothed[::-1])
    log_weight = steps.start.log_weight + message.clamp(min=torch.finfo(message.dtype).tiny).log()
    return log_weight.log_softmax(-1), masses / masses.sum(-1, keepdim=True)


def _as_kernels(masses: Tensor, x: Tensor, spacing: float) -> list[Kernels]:
    """Merge each row of `(T, n)` masses under Gaussian windows, which keeps its mean and its variance."""
    width, pitch = (spacing * factor for factor in _WINDOW)
    centres = x[0] + pitch * torch.arange(int(len(x) / _WINDOW[1]) + 1, dtype=x.dtype, device=x.device)
    offset = x.unsqueeze(-1) - centres
    windows = (-0.5 * (offset / width).square()).softmax(-1)
    weight = masses @ windows
    held = weight.clamp(min=_UNUSED)
    shift = masses @ (windows * offset) / held
    variance = (masses @ (windows * offset.square()) / held - shift.square()).clamp(min=1e-4 * spacing**2)
    parts = zip(held.log(), (centres + shift).unsqueeze(-1), variance[..., None, None], weight > _UNUSED, strict=True)
    return [Kernels(*part).take(rows) for *part, rows in parts]
