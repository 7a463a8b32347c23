"""Going on from where a run ended: on the same pinned cells, or as a new problem that starts from its kernels."""

import functools
from dataclasses import dataclass, fields, replace

from torch import Tensor

from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.noisy import StartLaw
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.pinned.march import Filtering
from torchmeso._transport.pinned.schedule import distinct, is_steady, schedule
from torchmeso._transport.pinned.weighing import Weighing
from torchmeso._transport.problem import Problem, Refit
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


class Stream:
    """Takes a filter on pinned cells over one more gap at a time, and keeps nothing of earlier ones but the weights."""

    def __init__(self, march: Filtering) -> None:
        self._march = march
        march.chain.growing = True

    def step(self, problem: Problem) -> None:
        """Go on to the problem's only row."""
        march, cells, steady = self._march, self._march.cells, is_steady(problem)
        (gap,), balances = schedule(problem, cells.lattice.span), march.weighing.imbalances
        march.problem = cells.problem = problem
        spans = [gap.part(i) for i in range(1 if steady else gap.steps)]
        if not steady or len(cells.spans) > _MATRICES:
            for kind in range(len(cells.spans)):
                cells.forget(kind)
            cells.spans = []
        cells.spans, kinds = distinct(problem, cells.spans + spans)
        cells.uses = [_ROWS * gap.steps * problem.copies if steady else 1] * len(cells.spans)
        march.chain.strains, march.entry_misfit = [], 0 * march.entry_misfit
        march.weighing = Weighing(problem, cells, march.chain.level)
        march.weighing.imbalances = balances if len(balances) < _ROWS else balances[_ROWS // 2 :]
        for kind in kinds[-len(spans) :]:
            march.chain.gauge(march.weight, kind)
            march.weight = march.chain.forward(march.weight, kind, gap.steps // len(spans))
        march.observe(0)

    def evidence(self) -> Tensor:
        """The log-evidence `(E,)` of the last row. Raises `Refit` if the lattice did not suit it."""
        march, level = self._march, self._march.chain.level
        leaked, _, misfit, surprise = march.losses()
        if not ((leaked + misfit <= level.error) & (surprise <= level.reach(march.problem.dynamics.size))).all():
            raise Refit
        return march.weighing.increments()[0]

    def kernels_now(self) -> Kernels:
        return self._march.cells.mixture(self._march.weight, self._march.needed())
