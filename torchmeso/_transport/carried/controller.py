"""Choosing the steps of carried cells, one at a time, from the cells as they are."""

import copy
import math
from bisect import bisect_right
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._gaussian.factor import identity
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS, require_within
from torchmeso._transport import work
from torchmeso._transport.carried import bends, meshing
from torchmeso._transport.carried.mesher import RUNG, Mesher
from torchmeso._transport.carried.meshing import Need
from torchmeso._transport.carried.steps import (
    Kind,
    State,
    Step,
    Taken,
    blur,
    composed,
    first_state,
    frame_of,
    internal,
    observation,
    take,
)
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.problem import Level, Problem, Runaway, Tick, Want
from torchmeso._transport.step.move import Moved, Span
from torchmeso._transport.step.observation import TOLERATED
from torchmeso._transport.step.passage import require_defined
from torchmeso._transport.step.probes import l1_distance
from torchmeso._transport.step.readout import beside_walls

_GROWTH = 5.0  # the noise of one span, in the windows' variance
_BEND = 0.6  # that of one span across a window, in its deviations, over the fifth root of the error
_STEP_SHARE = 0.3  # of the level's error, for a whole span in one Runge-Kutta step; a move takes two
_EXACT_SHARE = 1e-4  # the same where one Gaussian is exact, so that this error is the only one
_SHORTEST = 1e-7  # of the horizon: a point grows in the same proportions at every scale, so no shorter span helps it
_MOST_SUBSTEPS = 8  # for the sake of light kernels in the tails; those that need more are dropped
_BOOSTS = 5  # tries at windows for a step that checks its own result
_PATIENCE = 64  # steps, after which their number to the end is foreseen


class Controller:
    """Takes steps as it chooses them. `problem` has a system for each series."""

    def __init__(self, problem: Problem, level: Level, tick: Tick) -> None:
        self.problem, self.level, self.tick = problem, level, tick
        self.state, self.time = first_state(problem), problem.t0
        self.mesher = Mesher(problem, level, self.state, self.time)
        self.taken: list[Taken] = []
        self.work = 0.0
        self._span, self._moves = problem.horizon / (1 if problem.steady_system else 64), 0  # the span to try next
        self._neglected: list[float] = []  # the mesher's, at each result
        self._start_error = 0.0  # two runs may show a start alike, so their distance would miss it

    @property
    def kernels(self) -> Kernels:
        return self.state.moved.kernels.detach()

    def coarsening(self) -> float:
        """By what factor the error is over the level's, because its kernels did not suffice."""
        widenings = self.mesher.widenings
        return math.prod(widening ** (meshing.ORDER / len(widenings)) for widening in widenings)

    def unresolved(self) -> float:
        """The error along the directions without windows: a density's worst, and for a series that of all its rows."""
        errors = [*self._neglected, self.mesher.neglected]
        return max(max(errors) / 4, self._start_error) if self.problem.series is None else math.hypot(*errors) / 8

    def beside(self) -> float:
        """The most probability that has been beside a wall."""
        states = [one.state.moved.kernels.detach() for one in self.taken if not one.state.latent]
        if not (states and self.problem.walled):
            return 0.0
        shares = [(k.log_weight.exp() * beside_walls(self.problem.dynamics, k)).sum(-1).max() for k in states]
        return float(torch.stack(shares).max())

    def begin(self) -> None:
        """Everything that happens at `t0`."""
        problem, now = self.problem, self.problem.times[0] == self.time
        if now and problem.series is not None:
            self.observe(0)
        if now and problem.series is None and problem.want is Want.DENSITIES:
            self.show(0)
        if self.state.latent:
            enter = self._at_once(Kind.ENTER, (), lambda frame: self._bend_of(frame, lambda z: internal(problem, z)))
            self._keep(take(problem, self.state, enter))
            self.mesher.restart(self.state, self.time)
        if problem.want is Want.PASSAGE:
            cut = self._at_once(Kind.CUT, (), lambda frame: self._wall(self.time, frame, frame.root))
            self._keep(take(problem, self.state, cut))

    def run(self, end: float) -> None:
        """Go on to the time `end`."""
        problem = self.problem
        while self.time < end:
            self._move(end)
            row = bisect_right(problem.times, self.time) - 1
            if row >= 0 and problem.times[row] == self.time:
                if problem.series is not None:
                    self.observe(row)
                elif problem.want is Want.DENSITIES:
                    self.show(row)
            self.tick(self.time)

    def pin(self, end: float, substeps: int, narrow: bool) -> State:
        """The kernels for pinned cells, after one span to `end`. `narrow` ones are like points, and stay whole."""
        problem, span = self.problem, (self.time, end)
        step = Step(Kind.PIN, span, effort=substeps)
        if end > self.time and not narrow:
            mesher = copy.copy(self.mesher)
            with torch.no_grad():
                frame = frame_of(problem, self.kernels, span)
                bend = self._linearised(mesher, frame, span)[1]
                step = self._meshed(mesher, step, frame, mesher.need(self.state, frame, span, bend))
        self.taken.append(take(problem, self.state, step))
        assert self.taken[-1].handed is not None
        return self.taken[-1].handed

    def show(self, row: int) -> None:
        error = self.level.error / (16 if self.kernels.dim == 1 else 1)  # nothing has to carry these kernels on
        taken, mesher = self._shown_start(row, error) if self.state.latent else self._shown(row, error)
        self._keep(taken)
        self._neglected.append(mesher.neglected)
        self.mesher.widenings += mesher.widenings

    def _shown_start(self, row: int, error: float) -> tuple[Taken, Mesher]:
        """A start may have edges that its bend does not show, so its windows narrow until narrower ones agree."""
        taken, mesher = self._shown(row, error)
        for boost in range(1, _BOOSTS):
            if mesher.widening > 1:
                break
            finer, narrower = self._shown(row, error / 8**boost)
            gap = float(l1_distance(taken.kernels[row], finer.kernels[row]).max())
            if not gap > self.level.error / 2:
                self._start_error = gap
                break
            taken, mesher = finer, narrower
        return taken, mesher

    def _shown(self, row: int, error: float) -> tuple[Taken, Mesher]:
        def bend(frame: Whitening) -> Tensor:
            if self.problem.shows_state and not self.state.latent:
                return torch.zeros_like(frame.root)
            return self._bend_of(frame, composed(self.problem, self.state, self.problem.shown, self.time))

        mesher = copy.copy(self.mesher)
        mesher.level, mesher.widenings = self.level._replace(error=error), []
        return take(self.problem, self.state, self._at_once(Kind.SHOW, (row,), bend, mesher)), mesher

    def display(self, row: int, kernels: Kernels) -> Kernels:
        """What is reported at a row of `kernels`, which need not be the controller's own."""
        self.state, self.time = self.state._replace(moved=Moved(kernels), latent=False), self.problem.times[row]
        self.mesher.restart(self.state, self.time)
        self.show(row)
        return self.taken.pop().kernels[row]

    def observe(self, row: int) -> None:
        """A likelihood may be sharper than its bend says, so the windows narrow until the kernels' updates fit."""
        problem, mesher, now = self.problem, self.mesher, (self.time, self.time)
        if row >= len(problem.seen) or not problem.seen[row]:
            self._keep(take(problem, self.state, Step(Kind.OBSERVE, now, (row,), effort=1)))
            return
        with torch.no_grad():
            frame = frame_of(problem, self.kernels, now)
            bend = bends.of_observation(self.kernels, observation(problem, self.state, row))
        for boost in range(_BOOSTS):
            with torch.no_grad():
                need = mesher.need(self.state, frame, now, bend * 32**boost)
                step = self._meshed(mesher, Step(Kind.OBSERVE, now, (row,)), frame, need)
            trial = take(problem, self.state, step)
            misfit = (trial.state.misfit - self.state.misfit).masked_fill(trial.values[row].isneginf(), math.inf)
            if misfit.max() <= (2.5 * self.level.error) ** 2 or mesher.widening > 1:
                break
        self._keep(trial._replace(step=step._replace(effort=trial.state.passes)))
        self._neglected.append(mesher.neglected)
        mesher.accumulated = mesher.neglected = 0.0
        mesher.measure(self.state, self.time)

    def _bend_of(self, frame: Whitening, function: Callable[[Tensor], Tensor]) -> Tensor:
        return bends.of_function(self.kernels, frame, function)

    def _wall(self, t: float, frame: Whitening, slope: Tensor) -> Tensor:
        return bends.of_wall(self.problem, t, frame, slope, math.sqrt(2 * self.level.depth(1)) + 1)

    def _linearised(self, mesher: Mesher, frame: Whitening, span: Span) -> tuple[bends.Linearisation, Tensor]:
        """What a move would do, and its bend with that of a limit."""
        linearised = bends.of_move(self.problem, self.kernels, frame, span)
        mesher.causes = bends.causes(linearised, frame, self.problem.dynamics.discrete)
        if self.problem.want is not Want.PASSAGE:
            return linearised, linearised.before
        wall = self._wall(span[1], linearised.end, linearised.slope)
        mesher.causes = mesher.causes + frame.whitener.mT @ wall @ frame.whitener
        return linearised, linearised.before + wall

    @torch.no_grad()
    def _at_once(
        self, kind: Kind, rows: tuple[int, ...], bend: Callable[[Whitening], Tensor], mesher: Mesher | None = None
    ) -> Step:
        """A step that takes no time."""
        mesher, now = mesher or self.mesher, (self.time, self.time)
        frame = frame_of(self.problem, self.kernels, now)
        found = bend(frame)
        step = self._meshed(mesher, Step(kind, now, rows), frame, mesher.need(self.state, frame, now, found))
        if kind is Kind.CUT:
            mesher.record(frame, mesher.account(frame) + found)
        return step

    def _meshed(self, mesher: Mesher, step: Step, frame: Whitening, need: Need | float) -> Step:
        step = mesher.meshed(step, self.state, frame, need)
        if step.mesh is not None:
            neighbours = 1 if step.mesh.stencil is None else len(step.mesh.stencil.offsets)
            pairs = self.kernels.log_weight.numel() * neighbours
            self.work += work.of_deposit(pairs, self.kernels.dim, len(step.mesh.shape))
        return step

    def _keep(self, taken: Taken) -> None:
        self.state = taken.state
        self.taken.append(taken)
        kernels = self.state.moved.kernels
        self.work += work.of_step(kernels.mean.numel() * (taken.step.effort or 1), kernels.dim)

    def _move(self, end: float) -> None:
        problem, dynamics, kernels = self.problem, self.problem.dynamics, self.kernels
        if problem.want is Want.PASSAGE:
            likely = kernels.mean.masked_fill(kernels.log_weight.unsqueeze(-1) <= math.log(TOLERATED), math.nan)
            require_defined(problem, self.time, likely if dynamics.params is None else kernels.moments()[0][:, None])
        step, linearised, frame, bend = self._choose_move(end)
        substeps = problem.substeps(step.span[1] - step.span[0])
        for extra in (2**i for i in range(1 if dynamics.discrete else _MOST_SUBSTEPS.bit_length())):
            taken = take(problem, self.state, step._replace(effort=substeps * extra))
            if (taken.state.broken - self.state.broken).max() <= 100 * self.level.floor(1):
                break
        self._keep(taken)
        self.time = step.span[1]
        if self.state.broken.max() > TOLERATED:
            raise Runaway(self.state.broken > TOLERATED, self.time, float(self.state.broken.max()))
        self.mesher.carry(frame, bend, step.mesh, linearised)
        steps = self._moves = self._moves + 1
        if steps >= _PATIENCE and steps & (steps - 1) == 0:
            # Spans may still be growing, the less likely so the more of them have been taken.
            foreseen = (problem.times[-1] - self.time) / self._span / max(1, 512 / steps) ** 2
            remedy = "the time is long beside the system's fastest modes; remove those or shorten `t`"
            require_within(foreseen, MAX_STEPS, "time steps", remedy)

    @torch.no_grad()
    def _choose_move(self, end: float) -> tuple[Step, bends.Linearisation, Whitening, Tensor]:
        """Shorten the span until the Runge-Kutta step, the bend and the kernels' growth are all within bounds."""
        problem, error = self.problem, self.level.error
        while True:
            span, rows = self._next_span(end)
            frame, h = frame_of(problem, self.kernels, span), span[1] - span[0]
            linearised, bend = self._linearised(self.mesher, frame, span)
            asked = bend
            if rows and not problem.shows_state and problem.want is not Want.PASSAGE:
                asked = bend + self._bend_of(frame, lambda x: problem.shown(self.time, x))
            need = self.mesher.need(self.state, frame, span, asked)
            if problem.dynamics.discrete:
                break
            exact = problem.series is None and isinstance(need, float) and need < _EXACT_SHARE * error
            inexact = float(linearised.error.max()) / (error * (_EXACT_SHARE if exact else _STEP_SHARE))
            excess = max(inexact**0.2, self._outgrowth(frame, span, need, linearised.before))
            elapsed = max(self.time - problem.t0, _SHORTEST**2 * problem.horizon)
            scale = problem.horizon if inexact <= RUNG**5 else elapsed
            shortest = h <= max(_SHORTEST * scale, 16 * math.ulp(self.time))
            if shortest and inexact > 1e3 and self.time > problem.t0:
                raise Runaway(linearised.error >= linearised.error.max() / 2, self.time, 1.0)
            if excess <= RUNG or shortest:
                self._span = max(min(h / max(excess, 1e-9), 4 * self._span), min(h, _SHORTEST * problem.horizon / 2))
                break
            self._span = h / min(excess, 8.0)
        return self._meshed(self.mesher, Step(Kind.MOVE, span, rows), frame, need), linearised, frame, bend

    def _outgrowth(self, frame: Whitening, span: Span, need: Need | float, bend: Tensor) -> float:
        """By what factor the span is too long for its windows: it should neither widen nor bend their kernels much."""
        if not isinstance(need, Need) or not len(need.precision):
            return 0.0
        rows, precision = need.directions[: len(need.precision)], need.precision / self.mesher.widening
        noise = rows @ frame.whitener @ (2 * blur(self.problem, frame.origin, span)) @ (rows @ frame.whitener).mT
        growth = (noise * precision).sum((-2, -1)).max() / _GROWTH
        across = (rows @ bend @ bend @ rows.mT * torch.linalg.inv(precision + identity(len(rows), rows))).sum((-2, -1))
        return float(torch.maximum(growth, across.max().sqrt() / (_BEND * self.level.error**0.2)))

    def _next_span(self, end: float) -> tuple[Span, tuple[int, ...]]:
        """The span, and the rows that the move itself reports. Many deposits wear a density, so it may pass times."""
        problem, times = self.problem, self.problem.times
        first = bisect_right(times, self.time)
        if problem.dynamics.discrete:
            return (self.time, times[first]), (first,) * (problem.want is Want.PASSAGE)
        longest = problem.horizon * RUNG ** math.floor(math.log(self._span / problem.horizon, RUNG) + 1e-6)
        passing = self.mesher.windowed and problem.series is None and problem.knots is None
        last = max(first, bisect_right(times, self.time + longest) - 1) if passing else first
        stop = min(end, times[last])
        if problem.dynamics.fields.constant_noise is None or problem.want is Want.PASSAGE:
            stop = problem.dynamics.pieces(self.time, stop)[0][1]  # the drift's own steps stop there in any case
        count = math.ceil((stop - self.time) / longest * (1 - 1e-6))
        stop = stop if count <= 1 else self.time + (stop - self.time) / count
        inclusive = problem.want is Want.PASSAGE
        rows = (row for row in range(first, last + 1) if times[row] < stop or (inclusive and times[row] == stop))
        return (self.time, stop), tuple(rows)
