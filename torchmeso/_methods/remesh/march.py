"""Marching a mixture through time at one level: choosing steps, and deciding when to remesh."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_STEPS, require_within
from torchmeso._methods.remesh.checkpoint import checkpointed
from torchmeso._methods.remesh.directions import Directions
from torchmeso._methods.remesh.level import Level
from torchmeso._methods.remesh.linearity import Probe
from torchmeso._methods.remesh.mesh import Mesh, refit, widened
from torchmeso._methods.remesh.stepper import State, Stepper
from torchmeso._systems.dynamics import Dynamics

_RUNG = 2 ** (1 / 4)  # steps come in whole rungs, so that nearby problems take the same ones
_FIRST_STEP = 1 / 128  # of the span
_SHORTEST_STEP = 1e-12  # of the span
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.2, 4.0  # of the step's change
_UNSTABLE = 0.5  # an error, in a kernel's deviations, that not even the lightest kernel may have
_GAUSSIAN_STEP_ERROR = 1e-3  # of the level's: without windows steps are cheap, and theirs is the only error
_ROUGH_STEP_ERROR, _ROUGH_EVIDENCE = 0.1, 2
_DUE = 0.6  # of the level's growth: time to remesh
_OVERDUE = 1.7  # a step that grows the kernels this much is taken again
_SPLIT = 0.6  # of the resolution: an output's skew is not taken up by a later remeshing, so it must be small
_INFANCY = 1e-6  # of the span: whatever shape a point has grown into by then is forgotten
_LOOK_AHEAD = 30.0  # in elapsed times: how long the noise is trusted to go on widening a young density
_RUNAWAY = 1 / 16  # of the step that the bulk allows: kernels that need less are dropped, if they weigh under
_NEGLIGIBLE = 1e-7
_MOST_LOST = 1e-5
_PATIENCE = 2000  # steps, after which their number to the end is foreseen


class Runaway(Exception):
    """Kernels with the probability `share` could not be carried past `time`."""

    def __init__(self, time: float, share: float, step: float) -> None:
        self.time, self.share, self.step = time, share, step


class March:
    """Kernels go on as they are until the system has bent them, and are remeshed regularly from then on."""

    bulk = 0.0  # see `refit`

    def __init__(
        self,
        dynamics: Dynamics,
        start: Kernels,
        times: list[float],
        level: Level,
        directions: Directions,
        dt: float | None,
    ) -> None:
        self.dynamics, self.level = dynamics, level
        self.stepper, self.probe = Stepper(dynamics, directions, level.rank, start.mean), Probe(dynamics, start.mean)
        self.state, self.mesh = State(start), Mesh()
        self.origin, self.time, self.end = times[0], times[0], times[-1]
        self.span = times[-1] - times[0]
        self.largest = dt or math.inf
        self.step = min(_FIRST_STEP * self.span, self.largest)
        self.longest = 0.0  # of the steps taken
        self.bend = 0.0  # gathered before the first remeshing
        self.growth = 0.0  # since the last one, as a share of the level's
        self.lost = 0.0
        self.rejected = (math.nan, 0.0, 0.0)  # the last step that was: its start, its length and its error
        self.rough = 0  # retaken steps in a row whose error fell slowly
        self.steps, self.pairs, self.most_kernels = 0, 0, start.size
        self.resolutions: list[float] = []  # of each remeshing, after any widening

    @property
    def windowed(self) -> bool:
        return self.mesh.whitener is not None

    def try_step(self, target: float) -> None:
        """One attempt at a step towards `target`; `time` tells whether it stood."""
        t0, t1 = self.time, self._next_time(target)
        local = widened(self.level, self.mesh.rungs)
        tolerance = local.step_error * (1.0 if self.windowed or not self.level.rank else _GAUSSIAN_STEP_ERROR)
        state, errors = checkpointed(self.stepper.advance, self.state, t0, t1, tolerance)
        # A point grows in the same proportions at every scale, so no shorter step would do better.
        infant = t1 - self.origin < _INFANCY * self.span and not self.dynamics.discrete and not self.windowed
        errors = 0 * errors if infant else errors
        error, growth, wild = self._measure(state, errors)
        tolerance = max(tolerance, self._roughness(t1 - t0, error) * local.resolution**2)
        growth /= local.growth
        allowed = (t1 - t0) * min(_SAFETY * (tolerance / max(error, 1e-300)) ** 0.2, 1 / max(growth, 1e-300))
        if wild > 0:
            self._tame(errors, wild, t1 - t0, allowed)
        elif not self.dynamics.discrete and (error > tolerance or growth > _OVERDUE):
            self.rejected = (t0, t1 - t0, error)
            self._shorten(max(allowed, _LEAST_FACTOR * (t1 - t0)), 1.0)
        elif self.windowed or infant or self._stays_gaussian(state, t0, t1, target):
            self.state, self.time, self.growth = state, t1, self.growth + growth
            self.step, self.longest = min(allowed, _MOST_FACTOR * self.step), max(self.longest, t1 - t0)
            if self.growth > _DUE or (self.windowed and self.dynamics.discrete):
                self.remesh()

    def _roughness(self, h: float, error: float) -> float:
        """Where the drift jumps in the state, the error is proportional to the step, and shorter ones gain nothing."""
        time, longer, larger = self.rejected
        if self.windowed and time == self.time and h < 0.9 * longer:
            self.rough = self.rough + 1 if larger * (h / longer) ** 2 < error else 0
        return _ROUGH_STEP_ERROR if self.rough >= _ROUGH_EVIDENCE else 0.0

    def _next_time(self, target: float) -> float:
        self.steps += 1
        if self.dynamics.discrete:
            return target
        step = min(self.span * _RUNG ** math.floor(math.log(self.step / self.span, _RUNG)), self.largest)
        if self.steps % _PATIENCE == 0:
            foreseen = self.steps * self.span / max(self.time - self.origin, step)
            require_within(
                foreseen, MAX_STEPS, "time steps", "the system is stiff; remove its fastest modes or shorten `t`"
            )
        count = math.ceil((target - self.time) / step * (1 - 1e-6))
        return target if count <= 1 else self.time + (target - self.time) / count

    @torch.no_grad()
    def _measure(self, state: State, errors: Tensor) -> tuple[float, float, float]:
        """The step's mean error and mean growth, and the probability of the kernels that it could not carry."""
        weight = state.kernels.log_weight.softmax(0).clamp(min=torch.finfo(errors.dtype).tiny)
        tame = errors <= _UNSTABLE
        growth = torch.zeros_like(errors)
        if self.mesh.whitener is not None:
            change = (state.kernels.covariance - self.state.kernels.covariance) @ self.mesh.whitener.mT
            growth = torch.linalg.vector_norm(change.mT @ self.mesh.whitener.mT, dim=(-1, -2))
        columns = torch.stack([torch.where(tame, errors, 0.0), torch.where(tame, growth, 0.0), ~tame])
        return tuple((columns @ weight).tolist())

    def _tame(self, errors: Tensor, wild: float, h: float, allowed: float) -> None:
        """Some kernels went astray: take a shorter step, or drop them if they are negligible and hold all back."""
        if wild < _NEGLIGIBLE and (self.dynamics.discrete or h < _RUNAWAY * min(allowed, self.longest)):
            self.state, self.lost = self.state.take(errors <= _UNSTABLE), self.lost + wild
            self.step = self.step / _RUNAWAY**0.5
            if self.lost > _MOST_LOST:
                raise Runaway(self.time + h, self.lost, self.longest)
        elif self.dynamics.discrete:
            raise Runaway(self.time + h, self.lost + wild, h)
        else:
            self._shorten(h / 2, wild)

    def _shorten(self, step: float, share: float) -> None:
        self.step = step
        if step < max(_SHORTEST_STEP * self.span, 4 * math.ulp(self.time)):
            raise Runaway(self.time, min(self.lost + share, 1.0), self.longest)

    def _stays_gaussian(self, state: State, t0: float, t1: float, target: float) -> bool:
        """Whether a step may stand without windows. If not, it is set up to be taken again."""
        if not self.level.rank:
            return True
        bend = self.bend_of(state, t0, t1, target)
        if self.bend + bend <= self.level.bend:
            self.bend += bend
            return True
        if t0 > self.origin or self.dynamics.discrete or self._spread_out(state):
            self.remesh()
        else:  # a point has nothing to put windows on yet
            self._shorten((t1 - t0) / 4, 1.0)
        return False

    def bend_of(self, state: State, t0: float, t1: float, target: float) -> float:
        """The error that the step to `state` makes by going without windows."""
        ahead = 0.0 if self.dynamics.discrete else min(target - t1, _LOOK_AHEAD * (t1 - self.origin))
        return self.probe.of_step(self.state.kernels, state.kernels, t0, t1, ahead)

    def _spread_out(self, state: State) -> bool:
        """Whether the start is about as wide, along the windows' directions, as it is one step later."""
        directions = self.stepper.directions
        before, after = (directions @ s.kernels.detach().moments()[1] @ directions.mT for s in (self.state, state))
        return not torch.linalg.cholesky_ex(4 * before - after).info

    def remesh(self) -> None:
        # A map can change the density's features altogether in one step.
        kernels, self.mesh = self._refit(Mesh() if self.dynamics.discrete else self.mesh, self.level)
        self.state, self.growth = State(kernels), 0.0
        self.resolutions.append(widened(self.level, self.mesh.rungs).resolution)

    def split(self) -> Kernels:
        """The present mixture in narrower kernels, to go through a bent output. The march is left as it is."""
        finer = replace(self.level, resolution=_SPLIT * self.level.resolution)
        kernels, mesh = self._refit(self.mesh, finer)
        if not self.windowed:
            self.resolutions.append(widened(self.level, mesh.rungs).resolution)
        return kernels

    def _refit(self, mesh: Mesh, level: Level) -> tuple[Kernels, Mesh]:
        try:
            kernels, mesh = refit(self.state, self.stepper.directions, level, mesh, self.bulk)
        except FloatingPointError:
            raise Runaway(self.time, 1.0, self.longest) from None
        self.pairs, self.most_kernels = self.pairs + mesh.pairs, max(self.most_kernels, kernels.size)
        return kernels, mesh
