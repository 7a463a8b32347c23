"""The best mixture of a surrogate: each way that suits it is tried, until one meets the goal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.cloud import plan_cloud
from torchmeso._emulate.curvature import curvature, is_singular, slopes_at_probes
from torchmeso._emulate.lattice import TAIL_RATIO, Lattices, plan_scattered, plan_single
from torchmeso._emulate.plan import Goal, Plan
from torchmeso._emulate.surrogate import Surrogate, bent_directions
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.reduction import reduce

_CLOUD_OUTPUTS = 4  # in more dimensions points say too little of a density
_CLOUD_FLOOR = (1e-3, 2e-2, 0.2)
_SCARCE = 256  # kernels
_SCATTER_FLOOR = 5e-3


class Source(NamedTuple):
    """A function of the inputs, to be seen through either form of their law."""

    whole: Callable[[], Surrogate]  # through the law's map from N(0, I), with one component
    parts: Callable[[], Surrogate] | None  # through Gaussian components where it has them; None if it has jumps


class Mixture(NamedTuple):
    plan: Plan
    build: Callable[[Source], Kernels]


def singular_times(surrogate: Surrogate, rounding: float) -> Tensor:
    if surrogate.shape[2] == 1 or surrogate.shape[2] > surrogate.dim:
        return torch.full(surrogate.shape[:1], surrogate.shape[2] > 1, device=surrogate.log_share.device)
    return is_singular(surrogate, slopes_at_probes(surrogate)[1], rounding)


def best_mixture(source: Source, goal: Goal) -> Mixture:
    contest = _Contest(source, goal)
    surrogate = contest.narrowed((source.parts or source.whole)())
    d = surrogate.shape[2]
    if source.parts is None:
        contest.cloud()
    elif surrogate.dim == 0:
        contest.lay_out(plan_single(surrogate, goal, 0.0))
    else:
        bends = curvature(surrogate, goal.singular)
        lattices = bends and Lattices(surrogate, bends, goal)
        enough = max(goal.error / (TAIL_RATIO if goal.tails else 1), _CLOUD_FLOOR[0])
        if d == 1 and surrogate.dim > 2 and not (lattices and lattices.promise < enough):
            contest.cloud()
        elif lattices:
            contest.lay_out(lattices.plan())
        many = surrogate.dim > (2 if goal.singular.any() else min(max(d, 2), 4))
        if d > 1 and many and contest.error > max(goal.error, _SCATTER_FLOOR):
            contest.lay_out(plan_scattered(surrogate, bends, goal, contest.error))
        if contest.best is None or (
            d <= _CLOUD_OUTPUTS and contest.error > max(goal.error, _cloud_floor(surrogate, goal))
        ):
            contest.cloud()
    assert contest.best is not None
    return contest.best


def _cloud_floor(surrogate: Surrogate, goal: Goal) -> float:
    """The error below which a cloud will not beat a layout: it gains where inputs merge, or kernels are scarce."""
    d = surrogate.shape[2]
    return _CLOUD_FLOOR[0 if d == 1 else 1 if surrogate.dim > d or goal.kernels <= _SCARCE else 2]


class _Contest:
    """The best mixture so far."""

    def __init__(self, source: Source, goal: Goal) -> None:
        self._source, self._goal, self._had_cloud = source, goal, False
        self._directions = bent_directions(source.parts()) if source.parts else None
        self.best: Mixture | None = None

    @property
    def error(self) -> float:
        return self.best.plan.coarseness.error if self.best else math.inf

    def narrowed(self, surrogate: Surrogate) -> Surrogate:
        return surrogate if self._directions is None else surrogate.along(self._directions)

    def cloud(self) -> None:
        if not self._had_cloud:
            self._had_cloud = True
            plan = plan_cloud(self.narrowed(self._source.whole()), self._goal, self.error)
            self._enter(Mixture(plan, lambda source: plan.build(self.narrowed(source.whole()))))

    def lay_out(self, plan: Plan | None) -> None:
        if plan is not None:
            capped = _within_cap(plan, self._goal)
            self._enter(Mixture(capped, lambda source: capped.build(self.narrowed((source.parts or source.whole)()))))

    def _enter(self, mixture: Mixture) -> None:
        if self.best is None or mixture.plan.coarseness.merit < self.best.plan.coarseness.merit:
            self.best = mixture


def _within_cap(plan: Plan, goal: Goal) -> Plan:
    """A law with more components than the cap allows kernels gives too many even unsplit."""
    if plan.kernels.size <= goal.kernels:
        return plan
    kernels = reduce(plan.kernels, goal.kernels)
    coarseness = plan.coarseness + goal.gap(plan.kernels, kernels)
    return plan._replace(build=lambda s: reduce(plan.build(s), goal.kernels), kernels=kernels, coarseness=coarseness)
