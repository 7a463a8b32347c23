"""Choosing the steps of carried cells, one at a time, from the cells as they are.

The survey keeps account of how far from Gaussian each density is, by direction. Every move adds its bend, the flow
turns it, and the noise wears it away. Kernels go on untouched until that would exceed the level's error.
"""

import math
from bisect import bisect_right
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, gram, identity
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS, require_within
from torchmeso._systems.dynamics import count_steps
from torchmeso._transport import bends, meshing
from torchmeso._transport.carried import (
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
from torchmeso._transport.meshing import Need
from torchmeso._transport.move import MOST_RANK, Moved, Span
from torchmeso._transport.observation import TOLERATED
from torchmeso._transport.probes import excess_information
from torchmeso._transport.problem import Level, Problem, Runaway, Tick, Want
from torchmeso._transport.readout import beside_walls
from torchmeso._transport.walls import require_defined
from torchmeso._transport.windows import Whitening

_GROWTH = 5.0  # the noise of one span, in the windows' variance
_BEND = 0.6  # that of one span across a window, in its deviations, over the fifth root of the error
_STEP_SHARE = 0.3  # of the level's error, for a whole span in one Runge-Kutta step; a move takes two
_EXACT_SHARE = 1e-4  # the same where one Gaussian is exact, so that this error is the only one
_RUNG = 2 ** (1 / 4)  # spans come in whole rungs, so that nearby problems take the same ones
_SHORTEST = 1e-7  # of the horizon: a point grows in the same proportions at every scale, so no shorter span helps it
_MOST_SUBSTEPS = 8  # for the sake of light kernels in the tails; those that need more are dropped
_PATIENCE = 64  # steps, after which their number to the end is foreseen


class Survey:
    """Takes steps as it chooses them. `problem` has a system for each series."""

    def __init__(self, problem: Problem, level: Level, tick: Tick) -> None:
        self.problem, self.level, self.tick = problem, level, tick
        self.state, self.time = first_state(problem), problem.t0
        self.taken: list[Taken] = []
        self.span = problem.horizon / (1 if problem.steady_system else 64)
        self.windowed, self.widening = False, 1.0
        self.debt = 0.0  # the bend that the kernels have gathered without windows
        self.neglected = 0.0  # the largest error along directions that have none, since the last result
        self.unseen: list[float] = []  # the same, at each result
        self.widenings: list[float] = []
        self.work, self.moves = 0.0, 0
        self.causes = torch.zeros_like(self.kernels.covariance[:, 0])
        self._measure()

    @property
    def kernels(self) -> Kernels:
        return self.state.moved.kernels.detach()

    def coarsening(self) -> float:
        """By what factor the error is over the level's, because its kernels did not suffice."""
        return math.exp(meshing.ORDER * sum(map(math.log, self.widenings)) / max(len(self.widenings), 1))

    def unresolved(self) -> float:
        """The error along the directions without windows: a density's worst, and for a series that of all its rows."""
        errors = [*self.unseen, self.neglected]
        return max(errors) / 4 if self.problem.series is None else math.hypot(*errors) / 8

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
            self._apply(
                Kind.ENTER, (), lambda frame: bends.of_function(self.kernels, frame, lambda z: internal(problem, z))
            )
            self.windowed, self.debt, self.causes = False, 0.0, torch.zeros_like(self.kernels.covariance[:, 0])
            self._measure()
        if problem.want is Want.PASSAGE:
            self._apply(Kind.CUT, (), lambda frame: bends.of_wall(problem, self.time, frame, frame.root, self._reach))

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
            kept = self.windowed, self.widening, self.debt
            with torch.no_grad():
                frame = frame_of(problem, self.kernels, span)
                bend = self._outlook(frame, span)[1]
                step = self._step(Kind.PIN, span, (), frame, self._need(frame, span, bend))._replace(effort=substeps)
            self.windowed, self.widening, self.debt = kept
        self.taken.append(take(problem, self.state, step))
        assert self.taken[-1].handed is not None
        return self.taken[-1].handed

    def _outlook(self, frame: Whitening, span: Span) -> tuple[bends.Outlook, Tensor]:
        """What a move would do, and its bend with that of a limit."""
        outlook = bends.of_move(self.problem, self.kernels, frame, span)
        self.causes = bends.causes(outlook, frame, self.problem.dynamics.discrete)
        if self.problem.want is not Want.PASSAGE:
            return outlook, outlook.before
        wall = bends.of_wall(self.problem, span[1], outlook.end, outlook.slope, self._reach)
        self.causes = self.causes + frame.whitener.mT @ wall @ frame.whitener
        return outlook, outlook.before + wall

    def show(self, row: int) -> None:
        def bend(frame: Whitening) -> Tensor:
            if self.problem.shows_state and not self.state.latent:
                return torch.zeros_like(frame.root)
            return bends.of_function(
                self.kernels, frame, composed(self.problem, self.state, self.problem.shown, self.time)
            )

        kept, level = (self.windowed, self.widening, self.debt, self.neglected), self.level
        if self.kernels.dim == 1:  # nothing has to carry these kernels on
            self.level = level._replace(error=level.error / 16)
        self._apply(Kind.SHOW, (row,), bend)
        self.level = level
        self.unseen.append(self.neglected)
        self.windowed, self.widening, self.debt, self.neglected = kept

    def observe(self, row: int) -> None:
        """A likelihood may be sharper than its bend says, so the windows narrow until the kernels' updates fit."""
        problem, now = self.problem, (self.time, self.time)
        if row >= len(problem.seen) or not problem.seen[row]:
            self._keep(take(problem, self.state, Step(Kind.OBSERVE, now, (row,), effort=1)))
            return
        with torch.no_grad():
            frame = frame_of(problem, self.kernels, now)
            bend = bends.of_observation(self.kernels, observation(problem, self.state, row))
        for boost in range(5):
            with torch.no_grad():
                step = self._step(Kind.OBSERVE, now, (row,), frame, self._need(frame, now, bend * 32**boost))
            trial = take(problem, self.state, step)
            misfit = (trial.state.misfit - self.state.misfit).masked_fill(trial.values[row].isneginf(), math.inf)
            if misfit.max() <= (2.5 * self.level.error) ** 2 or self.widening > 1:
                break
        self._keep(trial._replace(step=step._replace(effort=trial.state.passes)))
        self.unseen.append(self.neglected)
        self.debt = self.neglected = 0.0
        self._measure()

    @torch.no_grad()
    def _measure(self) -> None:
        """Read the account off the mixtures themselves."""
        now = (self.time, self.time)
        frame, kernels = frame_of(self.problem, self.kernels, now), self.kernels
        white = meshing.whitened(
            kernels, frame, blur(self.problem, frame.origin, now), identity(kernels.dim, frame.root)
        )
        self._record(frame, bends.power(excess_information(white) / 4, 0.5, 1.0))

    def _record(self, frame: Whitening, bend: Tensor) -> None:
        """A skew falls like the 3/2 power of the share of the variance that bears it, which moves like a covariance."""
        self.bearer = frame.root @ bends.power(bend, 2 / 3, 1.0) @ frame.root.mT

    def _account(self, frame: Whitening) -> Tensor:
        return bends.power(frame.whitener @ self.bearer @ frame.whitener.mT, 1.5, 1.0)

    @property
    def _reach(self) -> float:
        return math.sqrt(2 * self.level.depth(1)) + 1

    def _need(self, frame: Whitening, span: Span, bend: Tensor) -> Need | float:
        """The windows that the step with this `bend` asks for; or, if it can do without, the debt that it leaves."""
        debt = self.debt + float(diagonal(bend).sum(-1).max())
        if not self.windowed and debt < self.level.error and self.problem.jumps is None:  # jumps multiply kernels
            return debt
        causes = frame.root.mT @ self.causes @ frame.root
        if span[0] < span[1]:
            bend = bends.power(self._account(frame) + bend, 1.0, 1.0)
        else:
            bend, causes = self._account(frame) + bend, causes + gram(bend)
        alive = (1 - self.state.failed.detach())[:, None, None]  # a sliver of survivors needs little accuracy
        return meshing.need(
            self.kernels,
            frame,
            blur(self.problem, frame.origin, span),
            bend * (10 * alive).clamp(max=1),
            causes,
            self.level.error,
        )

    def _step(self, kind: Kind, span: Span, rows: tuple[int, ...], frame: Whitening, need: Need | float) -> Step:
        if not isinstance(need, Need):
            self.debt, self.neglected = need, max(self.neglected, need)
            return Step(kind, span, rows)
        mesh, self.widening = meshing.fit(self.kernels, frame, need, self.level, max(1.0, self.widening / _RUNG))
        rank = len(mesh.shape)
        self.windowed, self.debt = bool(rank), 0.0 if rank else need.errors[0]
        self.neglected = max(self.neglected, math.hypot(*need.errors[rank:]))
        self.widenings.append(self.widening)
        self.work += (
            20.0 * len(frame.root) * self.kernels.size * (1 if mesh.stencil is None else len(mesh.stencil.offsets))
        )
        if self.kernels.dim <= MOST_RANK:
            return Step(kind, span, rows, mesh)
        return Step(kind, span, rows, mesh, None, need.directions, max(len(need.precision), 2))

    def _apply(self, kind: Kind, rows: tuple[int, ...], bend: Callable[[Whitening], Tensor]) -> None:
        now = (self.time, self.time)
        with torch.no_grad():
            frame = frame_of(self.problem, self.kernels, now)
            found = bend(frame)
            step = self._step(kind, now, rows, frame, self._need(frame, now, found))
            if kind is Kind.CUT:
                self._record(frame, self._account(frame) + found)
        self._keep(take(self.problem, self.state, step))

    def _keep(self, taken: Taken) -> None:
        self.state = taken.state
        self.taken.append(taken)
        kernels = self.state.moved.kernels
        self.work += 4e6 + 400.0 * kernels.mean.numel() * (kernels.dim + 8) * (taken.step.effort or 1)

    def _move(self, end: float) -> None:
        problem, dynamics = self.problem, self.problem.dynamics
        if problem.want is Want.PASSAGE:
            alive = self.kernels.log_weight.unsqueeze(-1) > math.log(TOLERATED)
            require_defined(
                problem,
                self.time,
                self.kernels.mean.masked_fill(~alive, math.nan)
                if dynamics.params is None
                else self.kernels.moments()[0].unsqueeze(1),
            )
        with torch.no_grad():
            step, outlook, frame, bend = self._choose_move(end)
        substeps = (
            1 if problem.dt is None or dynamics.discrete else count_steps((step.span[1] - step.span[0]) / 2, problem.dt)
        )
        for extra in (2**i for i in range(1 if dynamics.discrete else _MOST_SUBSTEPS.bit_length())):
            taken = take(problem, self.state, step._replace(effort=substeps * extra))
            if (taken.state.broken - self.state.broken).max() <= 100 * self.level.floor(1):
                break
        self._keep(taken)
        self.time = step.span[1]
        if self.state.broken.max() > TOLERATED:
            raise Runaway(self.state.broken > TOLERATED, self.time, float(self.state.broken.max()))
        with torch.no_grad():
            slope = outlook.end.whitener @ outlook.slope
            account = self._account(frame) + bend
            if step.mesh is not None and 0 < len(step.mesh.shape) < self.kernels.dim:
                # The cells' means carry whatever the other directions owe to those with windows.
                inside = torch.linalg.pinv(step.mesh.shape) @ step.mesh.shape
                outside = identity(len(inside), inside) - inside
                account = inside @ account @ inside + outside @ account @ outside
            turned = slope @ bends.power(account, 2 / 3, 1.0) @ slope.mT
            self._record(outlook.end, bends.power(turned, 1.5, 1.0) + outlook.after / 2)
        steps = self.moves = self.moves + 1
        if steps >= _PATIENCE and steps & (steps - 1) == 0:
            # Spans may still be growing, the less likely so the more of them have been taken.
            foreseen = (problem.times[-1] - self.time) / self.span / max(1, 512 / steps) ** 2
            remedy = "the time is long beside the system's fastest modes; remove those or shorten `t`"
            require_within(foreseen, MAX_STEPS, "time steps", remedy)

    def _choose_move(self, end: float) -> tuple[Step, bends.Outlook, Whitening, Tensor]:
        """Shorten the span until the Runge-Kutta step, the bend and the kernels' growth are all within bounds."""
        problem, error = self.problem, self.level.error
        while True:
            span, rows = self._next_span(end)
            frame, h = frame_of(problem, self.kernels, span), span[1] - span[0]
            outlook, bend = self._outlook(frame, span)
            asked = bend
            if rows and not problem.shows_state and problem.want is not Want.PASSAGE:
                asked = bend + bends.of_function(self.kernels, frame, lambda x: problem.shown(self.time, x))
            need = self._need(frame, span, asked)
            if problem.dynamics.discrete:
                break
            exact = problem.series is None and isinstance(need, float) and need < _EXACT_SHARE * error
            inexact = float(outlook.error.max()) / (error * (_EXACT_SHARE if exact else _STEP_SHARE))
            excess = max(inexact**0.2, self._outgrowth(frame, span, need, outlook.before))
            scale = (
                problem.horizon if inexact <= _RUNG**5 else max(self.time - problem.t0, _SHORTEST**2 * problem.horizon)
            )
            shortest = h <= max(_SHORTEST * scale, 16 * math.ulp(self.time))
            if shortest and inexact > 1e3 and self.time > problem.t0:
                raise Runaway(outlook.error >= outlook.error.max() / 2, self.time, 1.0)
            if excess <= _RUNG or shortest:
                self.span = max(min(h / max(excess, 1e-9), 4 * self.span), min(h, _SHORTEST * problem.horizon / 2))
                break
            self.span = h / min(excess, 8.0)
        return self._step(Kind.MOVE, span, rows, frame, need), outlook, frame, bend

    def _outgrowth(self, frame: Whitening, span: Span, need: Need | float, bend: Tensor) -> float:
        """By what factor the span is too long for its windows: it should neither widen nor bend their kernels much."""
        if not isinstance(need, Need) or not len(need.precision):
            return 0.0
        rows, precision = need.directions[: len(need.precision)], need.precision / self.widening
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
        longest = problem.horizon * _RUNG ** math.floor(math.log(self.span / problem.horizon, _RUNG) + 1e-6)
        passing = self.windowed and problem.series is None and problem.knots is None
        last = max(first, bisect_right(times, self.time + longest) - 1) if passing else first
        stop = min(end, times[last])
        if problem.dynamics.fields.constant_noise is None or problem.want is Want.PASSAGE:
            stop = problem.dynamics.pieces(self.time, stop)[0][1]  # the drift's own steps stop there in any case
        count = math.ceil((stop - self.time) / longest * (1 - 1e-6))
        stop = stop if count <= 1 else self.time + (stop - self.time) / count
        inclusive = problem.want is Want.PASSAGE
        return (self.time, stop), tuple(
            row for row in range(first, last + 1) if times[row] < stop or (inclusive and times[row] == stop)
        )

    def display(self, row: int, kernels: Kernels) -> Kernels:
        """What is reported at a row of `kernels`, which need not be the survey's own."""
        self.state, self.time = self.state._replace(moved=Moved(kernels), latent=False), self.problem.times[row]
        self.windowed, self.debt, self.causes = False, 0.0, torch.zeros_like(kernels.covariance[:, 0].detach())
        self._measure()
        self.show(row)
        return self.taken.pop().kernels[row]
