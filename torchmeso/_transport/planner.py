"""Choosing levels until the error meets the aim, or until the caps, or the size of the next plan, stop that.

A run is laid out for an error ε, and all its errors are about proportional to ε. So the distance between two runs,
over the ratio of their ε less one, estimates the error of the finer. That is the only estimate.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.factor import diagonal
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget
from torchmeso._progress import progress_bar
from torchmeso._systems.fields import OutOfRuns
from torchmeso._transport import pilot as piloting
from torchmeso._transport.carried import spread_of
from torchmeso._transport.cells import Lattice
from torchmeso._transport.divergence import require_finite_paths
from torchmeso._transport.flux import log_gap
from torchmeso._transport.observation import TOLERATED
from torchmeso._transport.pilot import REFERENCE, Diverging, Pilot
from torchmeso._transport.probes import l1_distance
from torchmeso._transport.problem import DEEPEST, Level, Problem, Refit, Run, Runaway, Unsuited, Want
from torchmeso._transport.runs import Route, Tick, follow, passage_scale, plan_carried, plan_pinned
from torchmeso._transport.schedule import is_steady, snapped, usual_gap

_RATIO, _LEAST_RATIO, _MOST_RATIO = 2.5, 1.6, 4.0  # of the errors of two runs
_FINEST, _COARSEST = 1e-8, 0.1
_FIRST_KERNELS, _MOST_KERNELS = 1500, 20_000  # of carried cells, unless the user gives a cap
_WORK, _WORK_FOR_A_TOL = 2e10, 1e11  # of one run
_FAR_OUT = 57.0  # nats: past 1e-25 the Gaussian tails of short spans decide, and two levels may share their error
_WITNESSES, _FEW = 8, 32  # series that stand for a batch; and systems whose cost is mostly overhead
_UNREACHED = 1e-3  # so little probability beside a wall does not slow the convergence
_STRAIN = 1.3  # in squares, so about a seventh more, which the plan's margin on its error covers
_LONG = 1e3  # spans: one Gaussian would be exact, but powers of a matrix cost less
_COMPARED_TIMES, _COMPARED_POINTS = 16, 128
_STEP_COPIES = 40  # a step holds about this many arrays of the kernels' size


class Solution(NamedTuple):
    run: Run
    error: Tensor  # (E,)
    routes: tuple[Route, Route]  # coarse and fine
    ratio: float


def solve(problem: Problem, budget: Budget, aim: float | None, progress: bool | None) -> Solution:
    """Reach `aim`; without one, make the best use of the budget's caps."""
    size, elements = problem.dynamics.size, problem.systems * problem.copies
    problem.require_few_coordinates()
    stored = sum(map(problem.shows, range(len(problem.times))))
    each = elements * (size + 1) ** 2 * max(stored, _STEP_COPIES * (problem.copies == 1))
    require_within(
        each * (budget.kernels or 16),
        MAX_ELEMENTS,
        "numbers in the kernels",
        "lower `kernels`, or ask for fewer times or a smaller batch",
    )
    most = budget.kernels or max(16, min(_MOST_KERNELS, MAX_ELEMENTS // (4 * max(each, 1))))
    fields = problem.dynamics.fields
    fields.most_runs = (budget.runs or math.inf) * elements
    search = _Search(problem, budget, aim, most, progress)
    try:
        with contextlib.suppress(Unsuited):
            search.pilot = _pilot(problem)
            halved = search.pilot.rough or (size == 1 and _skewed_at_a_wall(problem))
            search.order = min(search.order, 0.5 if halved else 1.0)
            return search.run()
        search.pilot, search.best, search.most = None, None, most
        return search.run()
    except OutOfRuns:
        if search.best is None:
            raise ValueError(
                f"runs={budget.runs} is too few. With noise, each row of each call of the drift counts: about 3e4 "
                "runs for one coordinate, and 3e5 for two. Raise `runs`, or cap the cost with `kernels`."
            ) from None
        return search.best
    finally:
        fields.most_runs = math.inf  # a backward pass repeats steps


def _pilot(problem: Problem) -> Pilot:
    """Raises `Unsuited` where cells are better carried: with many coordinates, or where one Gaussian is exact."""
    dynamics, noise = problem.dynamics, problem.series and problem.series.noise
    if (
        not problem.horizon
        or not problem.pinnable
        or (problem.knots is not None and (dynamics.discrete or problem.rooted))
        or dynamics.size > min(3, dynamics.dim)
        or (noise is not None and torch.linalg.cholesky_ex(noise).info.any())
    ):
        raise Unsuited
    if dynamics.fields.constant_noise is not None and not dynamics.fields.constant_noise.any():
        raise Unsuited
    if problem.knots is not None and (problem.series is None or not problem.steady_system or not problem.even.horizon):
        raise Unsuited
    try:
        pilot = piloting.fly(problem.even)
    except Diverging:
        if problem.series is None and problem.want is not Want.PASSAGE:
            require_finite_paths(problem)
        raise
    plain = (
        not (pilot.rough or problem.jumps or problem.walled)
        and problem.series is None
        and problem.want is not Want.PASSAGE
    )
    if pilot.bend < 1e-5 and plain and problem.horizon < _LONG * pilot.span:
        raise Unsuited
    return pilot


def _first_level(problem: Problem, error: float, rough: bool) -> float:
    """A guess at the pinned level that has this error. It decides the time that is spent, and not the accuracy."""
    line, passage, series = problem.dynamics.size == 1, problem.want is Want.PASSAGE, problem.series is not None
    few = problem.systems <= _FEW
    # With its skew, a span errs by more than its square, above all in a smooth density.
    level = REFERENCE * (error / REFERENCE) ** (0.8 if line or series or passage or error > REFERENCE else 0.5)
    powers = problem.steady_system or (problem.stepwise and len(problem.dynamics.breakpoints) <= _FEW // 4)
    if line and powers and (few or rough or series):  # short spans cost next to nothing, and a third run would not
        if series:
            return level / (32 if few else 8) / (16 if rough else 1)
        return min(level, REFERENCE) / (128 if rough else 1 if problem.timed else 8)
    if problem.timed:
        level = level if problem.steady_system else level / 4
        return level if line else max(level, REFERENCE / _RATIO)
    return level / 4 if passage else level


@contextlib.contextmanager
def _ticks(problem: Problem, label: str, progress: bool | None) -> Iterator[Tick]:
    with progress_bar(problem.horizon, label, progress) as bar:
        yield (lambda t: None) if bar.disable else lambda t: bar.update(max(0.0, t - problem.t0 - bar.n))


class _Search:
    def __init__(self, problem: Problem, budget: Budget, aim: float | None, most: int, progress: bool | None) -> None:
        self.problem, self.budget, self.aim, self.most, self.progress = problem, budget, aim, most, progress
        self.pilot: Pilot | None = None
        self.best: Solution | None = None
        self.last: Lattice | None = None  # of the last run
        self.widest: Tensor | None = None  # the spacings that the observations allow
        self.substeps, self.deeper = 1, 0.0
        # Of the error in the level. A jump in the drift halves it, and where the noise vanishes it is a little less.
        self.order = 0.4 if problem.rooted else 0.5 if problem.walled else 1.0

    def run(self) -> Solution:
        problem, aim, self.deeper = self.problem, self.aim, 6.0 * self.problem.timed
        error = aim or (REFERENCE if self.budget.runs is None else 3 * REFERENCE)
        if problem.series is not None:  # the gaps' errors mostly cancel
            error = min(error, 5 * error / math.sqrt(len(problem.seen)))
        if self.pilot is None:
            kernels = self.budget.kernels or min(self.most, _FIRST_KERNELS)
            # The coarser run must be converging too. A smoother draws on the tails of the filter.
            error /= 8 if problem.want is Want.SMOOTHED else 3
        else:
            error = _first_level(problem, error, self.order < 1)
            kernels = self.most = self.budget.kernels or 4 * self.most  # a pinned cell costs less than a carried one
        step = _RATIO ** (1 / self.order if self.pilot else 1)
        error = min(error, _COARSEST / step)
        coarse = None
        if self.pilot and problem.series and not problem.dynamics.discrete and problem.dynamics.size > 1:
            longest = REFERENCE * (usual_gap(problem.even) / self.pilot.span) ** 2
            if longest < 1.5 * error:  # no span is longer than a gap, so a finer run must check this one
                coarse, ratio, step = self._at(longest, kernels), 0.25**self.order, 4.0
                self.problem, index = _witnesses(problem, coarse)
                with torch.no_grad():
                    check = self._at(longest / step, kernels)
                errors = _compared(self.problem, index, check, coarse, ratio)
                self.problem, self.last = problem, coarse.route.lattice
                self.best = Solution(coarse, errors, (check.route, coarse.route), ratio)
                if errors.max() <= (aim or 0.0):
                    return self.best
        with torch.no_grad():
            coarse = coarse or self._at(error * step, kernels if self.pilot else max(1, math.ceil(kernels / 1.5)))
            while self.pilot and self.budget.kernels and coarse.size * _LEAST_RATIO > 1.3 * self.most:
                if coarse.error > _COARSEST or problem.series is not None:
                    raise Unsuited
                coarse = self._at(
                    coarse.error * min(max(_LEAST_RATIO * coarse.size / self.most, _RATIO), _MOST_RATIO), kernels
                )
        error = coarse.route.level.error / step
        while True:
            runs = problem.dynamics.runs
            fine = self._at(error, kernels)
            if problem.walled and fine.beside < _UNREACHED and not (self.pilot and self.pilot.rough):
                self.order = 1.0
            # Windows converge a little more slowly than they are laid out to where a density has a sharp flank.
            ratio = min(max(coarse.error / fine.error, 1.3) ** self.order, 2 * _MOST_RATIO) ** (
                1.0 if self.pilot else 0.9
            )
            earlier = self.best and float(self.best.error.max())
            errors = estimate(problem, coarse, fine, ratio)
            if self.best and self.pilot and _skewed_at_a_wall(problem):  # two runs may agree by chance
                errors = torch.maximum(errors, self.best.error / ratio)
            self.best = Solution(fine, errors, (coarse.route, fine.route), ratio)
            found, pace = float(self.best.error.max()), self.order
            if problem.timed and problem.dynamics.size > 1:
                pace = pace / 2
            elif earlier and self.order < 1:  # beside some walls the error falls more slowly still
                pace = min(max(math.log(earlier / found) / math.log(max(coarse.error / fine.error, 1.3)), 0.05), pace)
            stride = self._stride(coarse, fine, found, pace, problem.dynamics.runs - runs)
            if stride is None:
                return self.best
            error, coarse = fine.route.level.error / stride[0], fine
            if self.pilot is None:
                kernels = min(self.most, max(kernels, math.ceil(1.2 * fine.size * stride[1])))

    def _stride(self, coarse: Run, fine: Run, error: float, pace: float, runs: int) -> tuple[float, float] | None:
        """By what factors to lower the error and to raise the size; None to stop."""
        problem, aim = self.problem, self.aim
        doubt = float(_doubt(fine).max())
        least = max(aim or 10 * _FINEST, 3 * doubt, 1.5 * float(_spill(problem, fine).max()))
        if not error > least or fine.route.level.error <= _FINEST:
            return None
        if (doubt or problem.timed) and self.pilot is None:  # carried cells follow a tail only as one wide Gaussian
            return None
        aim = aim and least
        if self.pilot is None and fine.size >= self.most and fine.error > _MOST_RATIO * fine.route.level.error:
            return None
        # The size grows like a power of 1 / ε, and the work by the spans' number as well.
        power = math.log(fine.size / coarse.size) / math.log(max(coarse.error / fine.error, 1.3))
        power = min(max(power, 0.2), 1.2)
        most_work = _WORK if self.budget.tol is None else _WORK_FOR_A_TOL
        most_work *= max(1.0, problem.systems * problem.copies / 16)
        if (
            aim is not None
            and fine.work * (error / aim / (3 if pace == 1 else 1)) ** min((power + 0.4) / pace, 20) > most_work
        ):
            return None  # out of reach, and to say so now is better than to say so later
        ratio = _MOST_RATIO if aim is None else min(max(1.3 * error / aim, _RATIO), _MOST_RATIO)
        ratio **= 1 / self.order
        while ratio >= _LEAST_RATIO:
            actual = ratio
            if self.last is not None and self.pilot and not problem.dynamics.discrete:
                actual = (self.last.span / snapped(problem.even, self.last.span / ratio**0.5, self.last.span)) ** 2
            growth, cost = actual**power, actual ** (power + 0.4)
            unshown = self.pilot and not self.budget.kernels and (problem.series or problem.want is Want.PASSAGE)
            fits = fine.size * growth <= 1.2 * self.most or fine.size == 1 or unshown
            if (
                fits
                and fine.work * cost <= most_work
                and problem.dynamics.runs + runs * cost <= problem.dynamics.fields.most_runs
            ):
                return ratio, growth
            ratio /= 1.1
        return None

    def _at(self, error: float, kernels: int) -> Run:
        """One run; again with deeper tails for as long as the answer lies near their end."""
        while True:
            level = Level(error, kernels, self.deeper)
            with _ticks(self.problem, f"Level {error:.1g}", self.progress) as tick:
                run = (
                    plan_carried(self.problem, level, tick)
                    if self.pilot is None
                    else self._pinned(self.pilot, level, tick)
                )
            require_sound(self.problem, run)
            short = float(shortfall(self.problem, run).max())
            if self.pilot and self.problem.series:  # what left the cells counts as if it had been the likeliest of all
                short = max(short, float((run.lost.max() / max(level.error, (self.aim or 0.0) / 4)).log()))
            if not short > 0 or self.deeper >= DEEPEST or (self.pilot is None and run.size >= kernels / 1.2):
                return run
            self.deeper = min(DEEPEST, self.deeper + max(short + 3, self.deeper / 2))

    def _pinned(self, pilot: Pilot, level: Level, tick: Tick) -> Run:
        problem, usual = self.problem.even, piloting.longest_span(self.problem.even, pilot)
        span = usual
        if not problem.dynamics.discrete:
            span = snapped(
                problem,
                min(usual * math.sqrt(level.error / REFERENCE), problem.horizon / 2),
                self.last.span if self.last else math.inf,
            )
            level = level._replace(error=min(REFERENCE * (span / usual) ** 2, 2 * level.error))
        for _ in range(8):
            lattice, size = piloting.lattice_for(problem, pilot, span, level, self.widest, self.last)
            lattice = lattice._replace(substeps=max(lattice.substeps, self.substeps))
            most = piloting.affordable(problem, lattice, min(usual, span * 3), level.error)
            # The first run is the coarser of two.
            if max(size, len(lattice.cells) / 2) > most * (
                3 if self.last else _RATIO ** (-0.3 * problem.dynamics.size)
            ):
                raise Unsuited
            try:
                run = plan_pinned(self.problem, level, lattice, max(3 * most, len(lattice.cells)), tick)
                self.last = run.route.lattice
                return run if problem.dynamics.discrete else run._replace(error=REFERENCE * (span / usual) ** 2)
            except Refit as refit:
                if refit.finer is not None:
                    self.widest = diagonal(lattice.frame.root) / refit.finer
                elif problem.dynamics.discrete or self.substeps >= 16:
                    break
                else:
                    self.substeps = 2 * lattice.substeps
        raise Unsuited


def require_sound(problem: Problem, run: Run) -> None:
    if run.broken.max() > TOLERATED and run.route.lattice is None:
        raise Runaway(run.broken > TOLERATED, problem.times[-1], float(run.broken.max()))


def shortfall(problem: Problem, run: Run) -> Tensor:
    """`(E,)`: by how many nats the tails stop short of where the answer lies."""
    level, surprise = run.route.level, run.surprise
    if problem.want is Want.PASSAGE and run.values is not None:
        surprise = -passage_scale(run.values)[:, 0].log() + 5 * problem.timed
    return surprise + 2 - (level.depth(problem.dynamics.size) + math.log(level.error))


@torch.no_grad()
def estimate(problem: Problem, coarse: Run, fine: Run, ratio: float) -> Tensor:
    """The finer run's error, `(E,)`: in L1, in nats for a series, or relative for a passage."""
    unseen = fine.unseen + 2 * fine.lost
    if problem.series is not None:
        assert fine.values is not None and coarse.values is not None
        difference = (fine.values - coarse.values).nan_to_num(0.0, 1.0, 1.0)
        gap = torch.maximum(difference.sum(-1).abs(), difference.norm(dim=-1))  # the terms may cancel by chance
        if fine.kernels is not None and coarse.kernels is not None:
            gap = torch.maximum(gap, _moment_gap(fine.kernels, coarse.kernels))
        beyond = 0.1 * shortfall(problem, fine).clamp(min=0) + _doubt(fine)
        return torch.hypot(gap / abs(ratio - 1), unseen + beyond)
    if fine.values is not None and coarse.values is not None:
        scale = passage_scale(fine.values)
        gap = ((fine.values - coarse.values).abs() / scale).amax(-1)
        if fine.curve is not None:
            shared = 2 * coarse.route.lattice.span if _skewed_at_a_wall(problem) and coarse.route.lattice else 0.0
            gap = torch.maximum(gap, log_gap(fine.curve, coarse.curve, shared))
        order = 0.75 if problem.dynamics.size == 1 else 0.5  # a wall is a jump in the density unless noise crosses it
        return torch.hypot(gap / (ratio**order - 1), fine.unseen + fine.lost / scale[:, 0] + _spill(problem, fine))
    assert fine.kernels is not None and coarse.kernels is not None
    gap = density_gap(fine.kernels, coarse.kernels)
    # Runs that are far apart are not yet converging, and their distance is the best guess.
    return torch.hypot(gap / (1 + (ratio - 2) / (1 + (4 * gap).square())), unseen).clamp(max=2.0)


def _skewed_at_a_wall(problem: Problem) -> bool:
    """Noise that depends on the state skews a span, which a wall's cut ignores: the error is first order in the span.

    The density of a passage time in one state has spans so short that other errors lead.
    """
    short = problem.timed and problem.dynamics.size == 1
    return problem.want is Want.PASSAGE and problem.dynamics.fields.constant_noise is None and not short


def _spill(problem: Problem, run: Run) -> Tensor:
    """Gaussians in place of a density that ends at a wall spill over it, which moves it by a hundredth of their width.

    That width falls like the fifth root of the level, too slowly for two runs to show. A rarer passage feels it more.
    """
    if problem.want is not Want.PASSAGE or run.values is None or problem.dynamics.discrete:
        return 0 * run.lost
    if run.route.lattice is not None:  # the same holds for the bridge where the noise vanishes, which it does not know
        return 0 * run.lost + 1e-3 * (problem.rooted and run.beside > _UNREACHED)
    rarity = (-2 * passage_scale(run.values)[:, 0].clamp(0.01, 1.0).log()).sqrt()
    return 0.004 * run.error**0.2 * (1 + rarity) * (run.values[:, -1] > 0)


def _doubt(run: Run) -> Tensor:
    """In nats: a thousandth of how much too far out the observations lie."""
    return 1e-3 * (run.surprise - _FAR_OUT).clamp(min=0)


def density_gap(first: Kernels, second: Kernels) -> Tensor:
    """`(E,)`: the worst L1 distance over the times; of many, over a selection that is denser early."""
    count, elements = first.mean.shape[1], len(first.mean)
    rows = sorted({round((count - 1) * (i / (_COMPARED_TIMES - 1)) ** 1.5) for i in range(_COMPARED_TIMES)})
    first, second = (Kernels(*(part[:, rows].flatten(0, 1) for part in k)) for k in (first.detach(), second.detach()))
    return l1_distance(first, second, _COMPARED_POINTS).reshape(elements, -1).amax(-1)


def _moment_gap(first: Kernels, second: Kernels) -> Tensor:
    """A shift of a mean or a deviation by one deviation counts as one nat."""
    (mean, spread), (other, wider) = spread_of(first), spread_of(second)
    scale = spread + wider + torch.finfo(mean.dtype).eps ** 0.25 * mean.abs()  # an exact observation has no spread
    return 2 * (((mean - other).abs() + (spread - wider).abs()) / scale).nan_to_num(0.0).flatten(1).amax(-1)


def _witnesses(problem: Problem, run: Run) -> tuple[Problem, Tensor | None]:
    """Of many series that share a system, those with the least likely observations stand for all in a second run."""
    if (
        problem.want is not Want.LIKELIHOOD
        or problem.copies <= 2 * _WITNESSES
        or run.route.lattice is None
        or vmapped()
    ):
        return problem, None
    assert run.values is not None
    index = run.values.detach().amin(-1).reshape(problem.systems, -1).topk(_WITNESSES, largest=False).indices
    return problem.some_series(index), index


def _compared(problem: Problem, index: Tensor | None, other: Run, run: Run, ratio: float) -> Tensor:
    """`estimate`, where the `other` run has only the series at `index`."""
    if index is None:
        return estimate(problem, other, run, ratio)
    copies = len(run.lost) // problem.systems
    flat = (index + copies * torch.arange(problem.systems, device=index.device).unsqueeze(-1)).flatten()
    own = {name: getattr(run, name)[flat] for name in ("values", "lost", "unseen", "surprise")}
    worst = estimate(problem, other, run._replace(**own), ratio).reshape(problem.systems, -1).amax(-1)
    return torch.maximum(worst.repeat_interleave(copies), estimate(problem, run, run, ratio))


def replay(problem: Problem, routes: tuple[Route, ...], ratio: float, error: float, progress: bool | None) -> Solution:
    """Follow a plan that had this `error`. The device is read a few times, however many steps there are.

    Pinned cells whose kernels are strained no more than they were then have that error still, without a second run.
    A system that reads t may change faster and show no more strain, so it always gets one.
    """
    with _ticks(problem, "As planned", progress) as tick:
        run = _followed(problem, routes[1], tick)
        if run.strain is not None and is_steady(problem) and not vmapped():
            bound = _STRAIN * run.strain.new_tensor(routes[1].strain) + 1e-6
            unseen = estimate(problem, run, run, ratio) if run.kernels is None else run.unseen + 2 * run.lost
            if (run.strain <= bound).all() & (unseen <= error).all():
                return Solution(run, unseen.clamp(min=error) + run.broken, (routes[0], run.route), ratio)
        with torch.no_grad():
            some, index = _witnesses(problem, run)
            other = _followed(some, routes[0], tick)
    return Solution(run, _compared(some, index, other, run, ratio) + run.broken, (other.route, run.route), ratio)


def _followed(problem: Problem, route: Route, tick: Tick) -> Run:
    """If probability leaves pinned cells, again with more of them."""
    problem.dynamics.fields.checking = False
    run = follow(problem, route, tick)
    spilt = (run.lost + run.broken).max() > 1e3 * math.exp(-route.level.depth(problem.dynamics.size))
    if route.lattice is None or vmapped() or not spilt:
        return run
    if run.broken.max() > TOLERATED:
        route = route._replace(lattice=route.lattice._replace(substeps=4 * route.lattice.substeps))
    with contextlib.suppress(Refit, Unsuited):
        return follow(problem, route, tick, growing=True)
    return run
