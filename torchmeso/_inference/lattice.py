"""The filter for one noisy state: kernels of no width on a fixed lattice.

A step turns each point into a Gaussian, which is read off at the points again, so it is a matrix of positive numbers.
Sums over a lattice that resolves every factor are exact to many digits, and far tails stay right in relative terms.
If the system does not read t, a gap of n steps is one matrix, made in log n products and shared by all such gaps.
"""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.observation import log_likelihood
from torchmeso._inference.problem import Pass, Problem, Unsuited, Want, disagreement, probing
from torchmeso._inference.splitting import keep, split
from torchmeso._inference.survey import survey
from torchmeso._inference.transitions import FLUSH, Lattice, Transitions
from torchmeso._systems.dynamics import count_steps

_MOST_POINTS = 1200
_LEVELS = 14
_MISFIT_PER_NAT = 0.02
_CHEAP_MARGIN = 0.1  # share of `tol` to aim for when shorter steps cost next to nothing
_HELD_STEPS = 8  # the most that share a matrix, if the system reads t
_SPACING = 0.9  # in deviations of a step: the sums are then wrong by exp(−2π² / 0.9²) = 3e-11
_SHARPEST = {Want.LIKELIHOOD: 0.45, Want.FILTERED: 0.2, Want.SMOOTHED: 0.2}  # the most that one point may hold
_EDGE = 1e-9  # probability on an end point at which the lattice is lengthened
_UNUSED = 1e-18  # probability below which points are trimmed
_UNSTABLE = 1e-6  # probability that a gap may lose on points where the step is unstable
_FAINTEST = 1e-140  # the least evidence that flushing cannot have harmed
_FAR = 1e-25  # evidence that lies further out than a Gaussian sum reaches
_MOST_STRETCH = 2.0  # past it, two coarse lattices may miss the same images and so agree
_ESCAPE = 5.0  # lattice lengths that an end's drift would cover in a gap
_CHECK_EVERY = 16  # rows of y between two looks at the lattice's ends
_WINDOW = (1.1, 1.5)  # width and spacing, in lattice spacings, of the windows that turn masses into kernels


class _Run(NamedTuple):
    result: Pass
    lattice: Lattice  # with its ends where the probability is
    peak: float  # the most that one point held
    stretch: float  # the furthest apart that a Map takes two neighbours, in deviations of its noise
    evidence: float  # the least likely row's, relative to the most that a state could give it


class _Overflow(Exception):
    def __init__(self, low: bool, high: bool) -> None:
        self.low, self.high = low, high


class _Unstable(Unsuited):
    pass


def choose(problem: Problem, want: Want, aim: float) -> tuple[Pass, Lattice]:
    """Refine the lattice and the step until two levels agree."""
    goal = aim * _CHEAP_MARGIN if problem.dynamics.discrete or problem.steady_system else aim
    lattice, coarse, best = _first_lattice(problem, goal), None, None
    far = False
    with contextlib.suppress(Unsuited):
        for _ in range(_LEVELS):
            try:
                with torch.set_grad_enabled(torch.is_grad_enabled() and coarse is not None):
                    run = _run_widening(problem, lattice, want)
            except _Unstable:
                hold = min(lattice.hold, _HELD_STEPS * lattice.step / 2)
                lattice, coarse = lattice.refined(2)._replace(hold=hold), None
                continue
            if run.peak > 1.5 * _SHARPEST[want]:
                lattice, coarse = run.lattice._replace(spacing=lattice.spacing / (2 if run.peak < 0.9 else 3)), None
                continue
            points = (run.lattice.high - run.lattice.low) / lattice.spacing * run.stretch / _MOST_STRETCH
            if run.stretch > _MOST_STRETCH and points < _MOST_POINTS / 2:  # more would be in vain where the Map jumps
                spacing = lattice.spacing * 0.9 * _MOST_STRETCH / run.stretch
                lattice, coarse = run.lattice._replace(spacing=spacing), None
                continue
            far = run.evidence < _FAR
            if coarse is not None:
                best = run.result._replace(error=disagreement(coarse, run.result)), run.lattice
                if best[0].error <= goal:
                    break
            lattice, coarse = run.lattice.refined(2), run.result
    if best is None or (best[0].error > aim and not far):
        raise Unsuited
    return best


def replay(problem: Problem, want: Want, lattice: Lattice) -> Pass:
    """Run with frozen choices, beside a coarser run that says whether they still serve."""
    try:
        run = _run_widening(problem, lattice, want)
    except _Unstable:
        return _run_widening(problem, lattice.refined(4), want).result._replace(error=math.inf)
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
    if not (dynamics.discrete or problem.steady_system):
        step = min(step, span / (2 * _HELD_STEPS))  # the cost is in the matrices, and not in the steps that share one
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
    return Lattice(
        mean,
        spacing,
        mean - reach,
        mean + reach,
        step,
        max(step, min(_HELD_STEPS * step, span / 2)),
        4 * goal * _MISFIT_PER_NAT,
    )


def _run_widening(problem: Problem, lattice: Lattice, want: Want) -> _Run:
    while True:
        if (lattice.high - lattice.low) / lattice.spacing > min(_MOST_POINTS, problem.cap or _MOST_POINTS):
            raise Unsuited
        try:
            return _run(problem, lattice, want)
        except _Overflow as overflow:
            if _escapes(problem, lattice):
                raise Unsuited from None
            more = 0.4 * (lattice.high - lattice.low)
            lattice = lattice._replace(low=lattice.low - more * overflow.low, high=lattice.high + more * overflow.high)


def _escapes(problem: Problem, lattice: Lattice) -> bool:
    """Whether an SDE's drift points out of the lattice so strongly that no longer one would hold the state."""
    if problem.dynamics.discrete:
        return False
    with torch.no_grad():
        low, high = problem.dynamics.drift(problem.t0, problem.y.new_tensor([[lattice.low], [lattice.high]]))[
            :, 0
        ].tolist()
    return max(-low, high) * max(end - begin for begin, end in problem.gaps) > _ESCAPE * (lattice.high - lattice.low)


def _run(problem: Problem, lattice: Lattice, want: Want) -> _Run:
    first = math.floor((lattice.low - lattice.origin) / lattice.spacing)
    last = math.ceil((lattice.high - lattice.origin) / lattice.spacing)
    x = lattice.origin + lattice.spacing * torch.arange(first, last + 1, dtype=problem.y.dtype, device=problem.y.device)
    kernels, increments, _ = problem.start(lattice.misfit)
    skipped = len(increments)
    steps = Transitions(problem, lattice, x, _narrowed(kernels, lattice.spacing / 2), skipped)
    table = _log_likelihoods(problem, x, skipped)
    top = table.detach().amax(-1, keepdim=True)
    likelihoods = threshold((table - top).exp(), FLUSH, 0.0).unbind()
    mass, predicted, filtered, totals = steps.start.log_weight.exp(), [], [], []
    for i, likelihood in enumerate(likelihoods):
        predicted.append(threshold(steps.forward(skipped + i, mass), FLUSH, 0.0))
        mass = predicted[-1] * likelihood
        totals.append(mass.sum())
        mass = threshold(mass / totals[-1], FLUSH, 0.0)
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
    return _Run(
        Pass(terms, marginals, lost),
        lattice._replace(**ends),
        float(masses.detach().max()),
        steps.stretch,
        float(torch.stack(totals).detach().min()),
    )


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

    with probing():
        if not any(problem.seen[skipped:]):
            return x.new_zeros(len(y), len(x))
        if problem.steady_observation:
            table = rows(problem.times[0], y)
        else:
            each = zip(problem.times[skipped:], y.unsqueeze(1), problem.seen[skipped:], strict=True)
            table = torch.cat([rows(t, row) if seen else x.new_zeros(1, len(x)) for t, row, seen in each])
    if not table.amax(-1).isfinite().all():
        raise Unsuited
    return table


def _smooth(steps: Transitions, filtered: list[Tensor], likelihoods: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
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
