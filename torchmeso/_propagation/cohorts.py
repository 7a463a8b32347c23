"""A batch of series as cohorts, each of which is solved in one computation.

Series that share their times are one cohort. So are those with their own, on a `Clock`, unless a function reads t:
then only those with equal times go together.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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


class Subset(NamedTuple):
    """Of the batch `(*lead, *tail)`, where times vary along `tail`, the part `(*lead, n)` with these flat `members`."""

    lead: torch.Size
    tail: torch.Size
    members: Tensor

    def of(self, value: Tensor, rank: int) -> Tensor:
        """That part of a tensor whose last `rank` axes are no batch."""
        batch, event = value.shape[: value.ndim - rank], value.shape[value.ndim - rank :]
        lead = batch[: max(len(batch) - len(self.tail), 0)]
        flat = value.expand((*lead, *self.tail, *event)).reshape(*lead, -1, *event)
        return flat.index_select(len(lead), self.members.to(value.device))

    def name(self, place: Sequence[int] = (0,)) -> str:
        """Of the series at that place in the part."""
        return series_name([*place[:-1], *map(int, np.unravel_index(int(self.members[place[-1]]), self.tail))])


@dataclass(frozen=True)
class Cohort:
    setting: Setting
    t0: float
    times: list[float]
    plan: Plan | None = None
    rows: Tensor | None = None  # (*batch, T): the place of each own time among the `times`; a padded one has the last
    knots: Tensor | None = None  # (*batch, 1 + R): on a clock, each series' real start and times
    subset: Subset | None = None  # if it is not the whole batch

    def placed(self, y: Tensor) -> Tensor:
        """Series `(..., T, m)` at the `times`, with NaN at those that are not theirs. T may be short of their own."""
        if self.rows is None:
            return y
        rows, count = self.rows[..., : y.shape[-2]], len(self.times)
        rows = rows.masked_fill(rows.diff(prepend=rows[..., :1] - 1) == 0, count)  # padding goes to a spare row
        y, index = torch.broadcast_tensors(y, rows.unsqueeze(-1))
        blank = torch.full((*y.shape[:-2], count + 1, y.shape[-1]), math.nan, dtype=y.dtype, device=y.device)
        return blank.scatter(-2, index, y)[..., :-1, :]

    def picked(self, values: Tensor, rank: int) -> Tensor:
        """From results at the `times`, which `rank` more axes follow, those at each series' own."""
        if self.rows is None:
            return values
        index = self.rows.expand(*values.shape[: -rank - 1], -1)
        return values.take_along_dim(index.reshape(*index.shape, *[1] * rank), index.ndim - 1)

    def picked_kernels(self, kernels: Kernels) -> Kernels:
        return Kernels(*(self.picked(part, rank) for rank, part in enumerate(kernels, 1)))

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds to a model's error what is needed to read it."""
        try:
            yield
        except ModelError as error:
            if self.knots is not None:
                error.args = (f"{error} (The series have their own times, so t counts their rows here.)",)
            if self.subset is not None:
                others = ", or another with its times" * (len(self.subset.members) > 1)
                error.args = (f"In {self.subset.name()}{others}: {error}",)
            raise


@dataclass(frozen=True, eq=False)
class CohortPlans(Plan):
    """One for each cohort."""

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
    return Cohort(setting, clock.t0, clock.times, plan, clock.rows, clock.knots)


def apart(timetable: Timetable, batch: torch.Size, plans: Plan | None) -> list[Cohort]:
    """The series of a `batch` that have equal times."""
    whole, split = timetable.setting, len(batch) - len(timetable.batch_shape)
    lead, tail = batch[:split], batch[split:]
    starts, times = timetable.t0.expand(tail).flatten(), timetable.t.expand(*tail, -1).reshape(tail.numel(), -1)
    filled = times.detach().nan_to_num(-math.inf).cummax(-1).values

    def cohort(members: Tensor) -> Cohort:
        subset, first = Subset(lead, tail, members), members[0]
        t0, rows = float(starts[first]), filled[first].unique(return_inverse=True)[1]
        own = times[first][rows.diff(prepend=rows[:1] - 1) > 0]
        initial, params = (
            law.select(subset.of(law.indices(), 0)) if law and law.batch_shape else law
            for law in (whole.initial, whole.params)
        )
        plan = plans and _plan_for(plans, [t0, *own.tolist()], subset)
        return Cohort(Setting(whole.system, initial, own, params, whole.dt), t0, own.tolist(), plan, rows, None, subset)

    owner = torch.cat([starts.unsqueeze(-1), filled], -1).unique(dim=0, return_inverse=True)[1]
    return [cohort(members) for members in owner.argsort(stable=True).split(owner.bincount().tolist())]


def joined(cohorts: Sequence[Cohort], parts: Sequence[Tensor], rank: int) -> Tensor:
    """The cohorts' results, whose last `rank` axes are no batch, as those of the whole batch."""
    subsets = [cohort.subset for cohort in cohorts if cohort.subset is not None]
    if not subsets:
        return parts[0]
    (lead, tail, _), event = subsets[0], parts[0].shape[parts[0].ndim - rank :]
    whole = [part.expand(*lead, len(subset.members), *event) for subset, part in zip(subsets, parts, strict=True)]
    order = torch.cat([subset.members for subset in subsets]).argsort()
    return torch.cat(whole, len(lead)).index_select(len(lead), order).reshape(*lead, *tail, *event)


def joined_outcome(cohorts: Sequence[Cohort], outcomes: Sequence[Outcome]) -> Outcome:
    size = max(outcome.kernels.size for outcome in outcomes)
    fields = zip(*(pad(outcome.kernels, size) for outcome in outcomes), strict=True)
    kernels = Kernels(*(joined(cohorts, parts, rank) for rank, parts in enumerate(fields, 2)))
    return Outcome(kernels, combined([outcome.report for outcome in outcomes]))


def joined_plan(cohorts: Sequence[Cohort], plans: Sequence[Plan]) -> Plan:
    if (subset := cohorts[0].subset) is None:
        return plans[0]
    error, verb = max(plan.error for plan in plans), f"{plans[0]._verb} with functions that read t"
    return CohortPlans(torch.Size([*subset.lead, *subset.tail]), error, [], plans[0]._size, verb, _parts=tuple(plans))


def _plan_for(plans: Plan, times: list[float], subset: Subset) -> Plan:
    for plan in plans._parts if isinstance(plans, CohortPlans) else ():
        if plan._times == times:
            return plan
    raise ValueError(
        f"method is a plan for other times than those of {subset.name()}. Where a function reads t, a plan serves "
        "only the times that it was made for: make a new one."
    )
