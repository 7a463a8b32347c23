"""Going on from where a run ended: on the same pinned cells, or as a new problem that starts from its kernels."""

import functools
import math
from dataclasses import dataclass, fields, replace

from torch import Tensor

from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.noisy import StartLaw
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.cells import SINKS
from torchmeso._transport.pinned import March
from torchmeso._transport.problem import Problem, Refit
from torchmeso._transport.schedule import distinct, is_steady, schedule
from torchmeso.laws._base import Law
from torchmeso.laws._gaussian import Gaussian

_MATRICES = 8  # kinds of span whose matrices are kept
_ROWS = 16  # over which the lattice's resolution is judged


class _Outline(Law):
    """A Gaussian in the internal coordinates, as a law of the user's state."""

    def __init__(self, inner: Law, dynamics: Dynamics) -> None:
        self.inner, self.dynamics = inner, dynamics
        self.dim, self.event_shape = inner.dim, inner.event_shape
        self.batch_shape, self.device = inner.batch_shape, inner.device

    def transform(self, z: Tensor) -> Tensor:
        return self.dynamics.fields.state(self.inner.transform(z))

    def _take(self, index: Tensor) -> Law:
        return _Outline(self.inner.select(index), self.dynamics)


class _Start(StartLaw):
    kernels: Kernels

    @property
    def gaussian(self) -> Kernels:
        return self.kernels


@dataclass(frozen=True)
class Resumed(Problem):
    """Each series starts from its own `kernels` `(E, K, ...)`. `initial` only tells probes and pilots where to look."""

    kernels: Kernels | None = None

    @classmethod
    def at(cls, problem: Problem, kernels: Kernels) -> "Resumed":
        pooled = Kernels(*(part.unflatten(0, (problem.systems, -1)).flatten(1, 2) for part in kernels))
        mean, covariance = pooled.marginal(slice(problem.dynamics.dim)).moments()
        outline = _Outline(Gaussian(mean, factor(covariance)), problem.dynamics)
        known = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        return replace(cls(**known, kernels=kernels), initial=outline)

    @functools.cached_property
    def start(self) -> StartLaw:
        assert self.kernels is not None
        start = _Start(self.initial, self.dynamics)
        start.kernels = self.kernels
        return start

    @property
    def first_series(self) -> Problem:
        return self.unshared


class Stream(March):
    """A march that takes one more gap at a time, and keeps nothing of the earlier ones but their last weights."""

    def __init__(self, march: March) -> None:
        vars(self).update(vars(march))
        self.growing, self.usage = True, None

    def step(self, problem: Problem) -> None:
        """Go on to the problem's only row."""
        cells, (gap,) = self.cells, schedule(problem, self.cells.lattice.span)
        self.problem = cells.problem = problem
        spans = [gap.part(i) for i in range(1 if is_steady(problem) else gap.steps)]
        if not is_steady(problem) or len(cells.spans) > _MATRICES:
            for kind in range(len(cells.spans)):
                cells.forget(kind)
            cells.spans = []
        cells.spans, kinds = distinct(problem, cells.spans + spans)
        cells.uses = [_ROWS * gap.steps * problem.copies if is_steady(problem) else 1] * len(cells.spans)
        self.strains, self.entry_misfit = [], 0 * self.entry_misfit
        self.sinks, self.evidences, self.rarities, self.values, self._table = [], [], [], {}, None
        self.imbalances = (
            self.imbalances[1 - _ROWS :] if len(self.imbalances) < _ROWS else self.imbalances[_ROWS // 2 :]
        )
        for kind in kinds[-len(spans) :]:
            self._gauge(kind)
            self._advance(kind, gap.steps // len(spans))
        self._observe(0)
        self.sinks.append(self.weight[:, :SINKS])

    def evidence(self) -> Tensor:
        """The log-evidence `(E,)` of the last row. Raises `Refit` if the lattice did not suit it."""
        leaked, _, aliased, surprise = self.losses()
        reach = -math.log(self.floor / self.level.error) - 2
        if not ((leaked + aliased <= self.level.error) & (surprise <= reach)).all():
            raise Refit
        return self.increments()[0]

    def kernels_now(self) -> Kernels:
        return self.mixture(self.weight, self.needed())
