"""Times that differ between the series of a batch: checking them, and choosing how the batch is run."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import broadcast, working_dtype
from torchmeso._gaussian.kernels import Kernels, pad
from torchmeso._propagation.setting import Setting
from torchmeso._systems.clock import Clock
from torchmeso._systems.definitions import Map
from torchmeso._transport.plan import Plan
from torchmeso.errors import ModelError
from torchmeso.laws._base import as_tensor


def are_own(t: Any, t0: Any = None) -> bool:
    """Whether the times have a batch."""
    several = isinstance(t0, Tensor | np.ndarray | list | tuple) and _numbers(t0, "t0").numel() > 1
    return several or _numbers(t, "t").ndim > 1


def _numbers(value: Any, name: str) -> Tensor:
    try:
        return as_tensor(value)
    except ValueError:
        raise ValueError(
            f"{name} must be a tensor or an array of times. If the series differ in length, pad their ends with NaN."
        ) from None


def series_name(index: list[int]) -> str:
    return f"series {index[0] if len(index) == 1 else tuple(index)}" if index else "every series"


def checked_times(t: Any, name: str, device: torch.device) -> Tensor:
    """`(*batch, T)` in the working dtype: increasing, with NaN at the ends only."""
    times = _numbers(t, name).to(device, working_dtype(device))
    if times.ndim == 0 or not times.numel():
        raise ValueError(f"{name} must have the shape (*batch, T), but has shape {tuple(times.shape)}.")
    padded = times.isnan()
    before = torch.nn.functional.pad(times.detach(), (1, -1), value=-math.inf)
    faults = (
        (times.isinf(), "is infinite. Pad a shorter series with NaN"),
        (padded.all(-1, keepdim=True), "is NaN, like all its times. Leave an empty series out"),
        (before.isnan() & ~padded, "follows a NaN. NaN may only pad the end; mark a missing value in y"),
        (times <= before, "follows {:.10g}, but times must be strictly increasing. Sort them and drop repeats"),
    )
    for mask, text in faults:
        if mask.any():
            place = mask.nonzero()[0].tolist()
            entry = f"{name}[{', '.join(map(str, place))}] = {times[tuple(place)]:.10g}"
            raise ValueError(f"In {series_name(place[:-1])}, {entry} {text.format(before[tuple(place)])}.")
    return times


def rounding(*sources: Any) -> float:
    """The relative rounding of the tensors that times came in."""
    dtypes = [source.dtype for source in sources if isinstance(source, Tensor) and source.is_floating_point()]
    return max(torch.finfo(dtype).eps for dtype in [torch.float64, *dtypes])


@dataclass(frozen=True)
class Timetable:
    """`setting` is in real time, and has every time of any series."""

    setting: Setting
    t: Tensor  # (*batch, T)
    start: Tensor | None  # (*batch,), if it is not the first time
    params: Any  # as given
    eps: float

    @classmethod
    def of(cls, system: Any, initial: Any, t: Any, t0: Any, params: Any, dt: float | None) -> "Timetable":
        given = _numbers(t, "t")
        times, eps = checked_times(given, "t", given.device).detach(), rounding(t, t0)
        setting = Setting(system, initial, given.detach()[~times.isnan()].unique(), params, dt)
        times, start = given.to(setting.times), None if t0 is None else _numbers(t0, "t0").detach().to(setting.times)
        broadcast(t=times.shape[:-1], t0=() if start is None else start.shape, **setting.batch_shapes)
        if start is not None:
            first, start = torch.broadcast_tensors(times.detach()[..., 0], start)
            start = torch.where((start - first).abs() <= eps * first.abs() / 2, first, start)
            if len(late := (~(start.isfinite() & (start <= first))).nonzero()):
                place = tuple(late[0].tolist())
                raise ValueError(
                    f"In {series_name(list(place))}, t0 = {start[place]:.10g}, but it must be finite and no later than "
                    f"the first time, {first[place]:.10g}."
                )
        return cls(setting, times, start, params, eps)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.t.shape[:-1], () if self.start is None else self.start.shape)

    def shares_a_clock(self, *functions: Callable[..., Any] | None) -> bool:
        """Whether neither the system nor the `functions` read t. A solver's options are in real time too."""
        setting, system = self.setting, self.setting.system
        own = [getattr(system, name, None) for name in ("f", "drift", "diffusion", "step", "noise_covariance")]
        blind, law = setting.caller.blind(), setting.inputs.element(0)
        with torch.no_grad():
            rows = setting.split(law.transform(setting.times.new_zeros(1, law.dim)).repeat(2, 1))
            try:
                for function in filter(callable, [*own, *(getattr(system, "jumps", None) or ())[:1], *functions]):
                    blind.raw(function, setting.times[0], *rows)
            except Exception:  # any use of t fails somehow; a fault of the function's own shows at its next call
                return False
        return not getattr(system, "options", None)

    def on_clock(self, plan: Plan | None = None) -> tuple[Clock, Setting]:
        """Series that are shorter than those of a `plan` are padded to its length."""
        real, least = self.setting, 0 if plan is None else len(plan._times) - 1
        clock = Clock.of(self.t, self.start, self.params, self.eps, isinstance(real.system, Map), least)
        params = real.params if clock.params is self.params else clock.params
        return clock, Setting(real.system, real.initial, clock.times, params, clock.longest_step(real.dt))

    def groups(self, batch: torch.Size) -> "Groups":
        """The series of a `batch` that have equal times."""
        split = len(batch) - len(self.batch_shape)
        lead, tail = batch[:split], batch[split:]
        times = self.t.expand(*tail, -1).reshape(tail.numel(), -1)
        start = times[:, 0] if self.start is None else self.start.expand(tail).flatten()
        keys = torch.cat([start.unsqueeze(-1), times.nan_to_num(math.inf)], -1).detach()
        owner = keys.unique(dim=0, return_inverse=True)[1]
        indices = owner.argsort(stable=True).split(owner.bincount().tolist())
        return Groups(Group(self.setting, lead, tail, i, float(keys[i[0], 0]), times[i[0]]) for i in indices)


@dataclass(frozen=True)
class Group:
    """Its batch is `(*lead, n)`. The axes along which times vary, `tail`, are flattened and indexed."""

    whole: Setting
    lead: torch.Size
    tail: torch.Size
    index: Tensor
    t0: float
    padded: Tensor  # (T,)

    @property
    def rows(self) -> Tensor:
        """For each padded time, its place among the distinct ones."""
        return self.padded.detach().nan_to_num(-math.inf).cummax(0).values.unique(return_inverse=True)[1]

    @property
    def setting(self) -> Setting:
        whole, new = self.whole, self.rows.diff(prepend=self.rows[:1] - 1) > 0
        initial, params = (
            law.select(self.tensor(law.indices(), 0)) if law and law.batch_shape else law
            for law in (whole.initial, whole.params)
        )
        return Setting(whole.system, initial, self.padded[new], params, whole.dt)

    def tensor(self, value: Tensor, rank: int) -> Tensor:
        """This group's part of a tensor whose last `rank` axes are no batch."""
        batch, event = value.shape[: value.ndim - rank], value.shape[value.ndim - rank :]
        lead = batch[: max(len(batch) - len(self.tail), 0)]
        flat = value.expand((*lead, *self.tail, *event)).reshape(*lead, -1, *event)
        return flat.index_select(len(lead), self.index.to(value.device))

    def plan(self, plans: Plan | None, times: list[float]) -> Plan | None:
        """This group's own among `plans`, which is for its `times`, start included."""
        if plans is None:
            return None
        for plan in plans._parts if isinstance(plans, Plans) else ():
            if plan._times == times:
                return plan
        raise ValueError(
            f"method is a plan for other times than those of {self.name}. Where a function reads t, a plan serves "
            "only the times that it was made for: make a new one."
        )

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            error.args = (f"In {self.name}: {error}",)
            raise

    @property
    def name(self) -> str:
        first = series_name([int(i) for i in np.unravel_index(int(self.index[0]), self.tail)])
        return first if len(self.index) == 1 else f"{first}, or another with its times"


class Groups(tuple[Group, ...]):
    def joined(self, parts: list[Tensor], rank: int) -> Tensor:
        """The groups' results, whose last `rank` axes are no batch, as those of the whole batch."""
        lead, event = self[0].lead, parts[0].shape[parts[0].ndim - rank :]
        whole = [part.expand(*lead, len(group.index), *event) for group, part in zip(self, parts, strict=True)]
        order = torch.cat([group.index for group in self]).argsort()
        return torch.cat(whole, len(lead)).index_select(len(lead), order).reshape(*lead, *self[0].tail, *event)

    def joined_kernels(self, parts: list[Kernels]) -> Kernels:
        """From kernels at each group's distinct times."""
        fields = zip(*(pad(kernels, max(part.size for part in parts)) for kernels in parts), strict=True)
        return Kernels(
            *(
                self.joined([x.index_select(-rank, group.rows) for group, x in zip(self, own, strict=True)], rank)
                for rank, own in enumerate(fields, 2)
            )
        )


@dataclass(frozen=True, eq=False)
class Plans(Plan):
    """One for each group of series with equal times."""

    _parts: tuple[Plan, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, parts: list[Plan], batch: torch.Size) -> "Plans":
        error, verb = max(plan.error for plan in parts), f"{parts[0]._verb} with functions that read t"
        return cls(batch, error, [], parts[0]._size, verb, _parts=tuple(parts))
