"""The best mixture of a surrogate: each way that suits it is tried, until one meets the goal."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.emulate.cloud import plan_cloud
from torchmeso._methods.emulate.curvature import curvature, is_singular, slopes_at_probes
from torchmeso._methods.emulate.distance import gap
from torchmeso._methods.emulate.lattice import plan_lattice, plan_scattered, plan_single
from torchmeso._methods.emulate.plan import Goal, Plan
from torchmeso._methods.emulate.surrogate import Surrogate, bent_directions
from torchmeso._mixture.reduction import reduce

_CLOUD_OUTPUTS = 4  # in more dimensions points say too little of a density
_CLOUD_FLOOR = (1e-3, 8e-3)  # no cloud does better than this, for one output and for more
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
    best = None
    for least, attempt in _attempts(source, goal):
        if best is not None and best.plan.coarseness.error <= max(goal.error, least):
            continue
        mixture = attempt()
        if mixture is not None and (best is None or mixture.plan.coarseness.merit < best.plan.coarseness.merit):
            best = mixture
    assert best is not None
    return best


def _attempts(source: Source, goal: Goal) -> Iterator[tuple[float, Callable[[], Mixture | None]]]:
    """Each way, after the least error that it can hope for."""
    full = (source.parts or source.whole)()
    directions = bent_directions(full) if source.parts else None
    d = full.shape[2]

    def narrowed(surrogate: Surrogate) -> Surrogate:
        return surrogate if directions is None else surrogate.along(directions)

    def cloud() -> Mixture:
        plan = plan_cloud(narrowed(source.whole()), goal)
        return Mixture(plan, lambda source: plan.build(narrowed(source.whole())))

    def laid_out(plan: Plan | None) -> Mixture | None:
        if plan is None:
            return None
        capped = _within_cap(plan, goal)
        return Mixture(capped, lambda source: capped.build(narrowed((source.parts or source.whole)())))

    surrogate = narrowed(full)
    if source.parts and surrogate.dim == 0:
        yield 0.0, lambda: laid_out(plan_single(surrogate, goal, 0.0))
        return
    bends = curvature(surrogate, goal.singular) if source.parts else None
    if bends is not None:
        yield 0.0, lambda: laid_out(plan_lattice(surrogate, bends, goal))
    if source.parts and d > 1 and surrogate.dim > 2:
        yield _SCATTER_FLOOR, lambda: laid_out(plan_scattered(surrogate, bends, goal))
    yield (_CLOUD_FLOOR[d > 1] if d <= _CLOUD_OUTPUTS else 2.0), cloud


def _within_cap(plan: Plan, goal: Goal) -> Plan:
    """A law with more components than the cap allows kernels gives too many even unsplit."""
    if plan.kernels.size <= goal.kernels:
        return plan
    kernels = reduce(plan.kernels, goal.kernels)
    coarseness = plan.coarseness + gap(plan.kernels, kernels, goal.singular)
    return plan._replace(build=lambda s: reduce(plan.build(s), goal.kernels), kernels=kernels, coarseness=coarseness)
