"""A batch of series as cohorts, each of which is solved in one computation.

Series that share their times are one `Cohort`. Those with their own are one `ClockCohort`, unless a function reads t:
then only those with equal times go together, each set as a `PartialCohort`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, pad
from torchmeso._methods.base import Outcome
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Timetable, series_name
from torchmeso._report import combined
from torchmeso._systems.clock import Clock
from torchmeso._systems.definitions import Map
from torchmeso._transport.plan import Plan
from torchmeso.errors import ModelError


@dataclass(frozen=True)
class Cohort:
    """`rank` counts a tensor's last axes that are neither batch nor time."""

    setting: Setting
    t0: float
    times: list[float]
    plan: Plan | None

    @property
    def knots(self) -> Tensor | None:
        """On a clock, each series' real start and times, `(*batch, 1 + T)`."""
        return None

    def part(self, value: Tensor, rank: int) -> Tensor:
        """The cohort's part of a tensor that has the whole batch."""
        return value

    def placed(self, y: Tensor) -> Tensor:
        """From the whole batch's series, the cohort's at its `times`."""
        return y

    def picked(self, values: Tensor, rank: int) -> Tensor:
        """From results at the `times`, those at each series' own."""
        return values

    def picked_kernels(self, kernels: Kernels) -> Kernels:
        return Kernels(*(self.picked(part, rank) for rank, part in enumerate(kernels, 1)))

    def name(self, place: tuple[int, ...]) -> str:
        """Of the series at that place in the cohort."""
        return series_name(place)

    def explained(self, error: ModelError) -> str:
        return str(error)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds to a model's error what is needed to read it."""
        try:
            yield
        except ModelError as error:
            error.args = (self.explained(error),)
            raise


@dataclass(frozen=True)
class ClockCohort(Cohort):
    clock: Clock

    @property
    def knots(self) -> Tensor:
        return self.clock.knots

    def placed(self, y: Tensor) -> Tensor:
        return self.clock.placed(y)

    def picked(self, values: Tensor, rank: int) -> Tensor:
        return self.clock.picked(values, rank)

    def explained(self, error: ModelError) -> str:
        return f"{error} (The series have their own times, so t counts their rows here.)"


@dataclass(frozen=True)
class PartialCohort(Cohort):
    """Its batch is `(*lead, n)`: the axes along which times vary, `tail`, are flattened and indexed."""

    lead: torch.Size
    tail: torch.Size
    index: Tensor  # (n,)
    rows: Tensor  # (T,): for each padded time, its place among the `times`

    def part(self, value: Tensor, rank: int) -> Tensor:
        return _part(value, rank, self.tail, self.index)

    def placed(self, y: Tensor) -> Tensor:
        return self.part(y, 2)[..., : int(self.rows[y.shape[-2] - 1]) + 1, :]

    def picked(self, values: Tensor, rank: int) -> Tensor:
        return values.index_select(-rank - 1, self.rows)

    def name(self, place: tuple[int, ...]) -> str:
        return series_name((*place[:-1], *_place(self.index[place[-1]], self.tail)))

    def explained(self, error: ModelError) -> str:
        return f"In {self.name((0,))}{', or another with its times' * (len(self.index) > 1)}: {error}"


@dataclass(frozen=True, eq=False)
class CohortPlans(Plan):
    """One for each `PartialCohort`."""

    _parts: tuple[Plan, ...] = field(default=(), repr=False)


def together(timetable: Timetable, plan: Plan | None, *functions: Callable[..., Any] | None) -> Cohort | None:
    """The whole batch as one cohort. None if it has own times, and the system or one of the `functions` reads t."""
    real = timetable.setting
    if not timetable.batch_shape:
        return Cohort(real, float(timetable.t0), sorted(set(timetable.t.tolist())), plan)
    if real.reads_time(*functions):
        return None
    least = 0 if plan is None else len(plan._times) - 1  # shorter series are padded to the plan's length
    clock = Clock.of(timetable.t, timetable.start, timetable.params, timetable.eps, isinstance(real.system, Map), least)
    params = real.params if clock.params is timetable.params else clock.params
    setting = Setting(real.system, real.initial, clock.times, params, clock.longest_step(real.dt))
    return ClockCohort(setting, clock.t0, clock.times, plan, clock)


def apart(timetable: Timetable, batch: torch.Size, plans: Plan | None) -> list[Cohort]:
    """The series of a `batch` that have equal times."""
    whole, split = timetable.setting, len(batch) - len(timetable.batch_shape)
    lead, tail = batch[:split], batch[split:]
    starts, times = timetable.t0.expand(tail).flatten(), timetable.t.expand(*tail, -1).reshape(tail.numel(), -1)
    filled = times.detach().nan_to_num(-math.inf).cummax(-1).values

    def cohort(index: Tensor) -> Cohort:
        t0, (distinct, rows) = float(starts[index[0]]), filled[index[0]].unique(return_inverse=True)
        initial, params = (
            law.select(_part(law.indices(), 0, tail, index)) if law and law.batch_shape else law
            for law in (whole.initial, whole.params)
        )
        own = times[index[0]][rows.diff(prepend=rows[:1] - 1) > 0]  # `distinct`, with its gradients
        plan = plans and _plan_for(plans, [t0, *distinct.tolist()], _place(index[0], tail))
        setting = Setting(whole.system, initial, own, params, whole.dt)
        return PartialCohort(setting, t0, distinct.tolist(), plan, lead, tail, index, rows)

    owner = torch.cat([starts.unsqueeze(-1), filled], -1).unique(dim=0, return_inverse=True)[1]
    return [cohort(index) for index in owner.argsort(stable=True).split(owner.bincount().tolist())]


def joined(cohorts: Sequence[Cohort], parts: Sequence[Tensor], rank: int) -> Tensor:
    """The cohorts' results, whose last `rank` axes are no batch, as those of the whole batch."""
    partial = [cohort for cohort in cohorts if isinstance(cohort, PartialCohort)]
    if not partial:
        return parts[0]
    lead, tail, event = partial[0].lead, partial[0].tail, parts[0].shape[parts[0].ndim - rank :]
    whole = [part.expand(*lead, len(cohort.index), *event) for cohort, part in zip(partial, parts, strict=True)]
    order = torch.cat([cohort.index for cohort in partial]).argsort()
    return torch.cat(whole, len(lead)).index_select(len(lead), order).reshape(*lead, *tail, *event)


def joined_outcome(cohorts: Sequence[Cohort], outcomes: Sequence[Outcome]) -> Outcome:
    size = max(outcome.kernels.size for outcome in outcomes)
    fields = zip(*(pad(outcome.kernels, size) for outcome in outcomes), strict=True)
    kernels = Kernels(*(joined(cohorts, parts, rank) for rank, parts in enumerate(fields, 2)))
    return Outcome(kernels, combined([outcome.report for outcome in outcomes]))


def joined_plan(cohorts: Sequence[Cohort], plans: Sequence[Plan]) -> Plan:
    cohort, plan = cohorts[0], plans[0]
    if not isinstance(cohort, PartialCohort):
        return plan
    error, verb = max(plan.error for plan in plans), f"{plan._verb} with functions that read t"
    return CohortPlans(torch.Size([*cohort.lead, *cohort.tail]), error, [], plan._size, verb, _parts=tuple(plans))


def _part(value: Tensor, rank: int, tail: torch.Size, index: Tensor) -> Tensor:
    batch, event = value.shape[: value.ndim - rank], value.shape[value.ndim - rank :]
    lead = batch[: max(len(batch) - len(tail), 0)]
    flat = value.expand((*lead, *tail, *event)).reshape(*lead, -1, *event)
    return flat.index_select(len(lead), index.to(value.device))


def _place(flat: Tensor, shape: torch.Size) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(int(flat), shape))


def _plan_for(plans: Plan, times: list[float], place: tuple[int, ...]) -> Plan:
    for plan in plans._parts if isinstance(plans, CohortPlans) else ():
        if plan._times == times:
            return plan
    raise ValueError(
        f"method is a plan for other times than those of {series_name(place)}. Where a function reads t, a plan serves "
        "only the times that it was made for: make a new one."
    )
