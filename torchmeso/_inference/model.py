"""A system and its observations, as one distribution over a whole series."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import IndependentTransform, Transform, identity_transform

from torchmeso._autodiff import anywhere, in_any
from torchmeso._checks import broadcast, check_count, check_times
from torchmeso._classic import Classic
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.batch import Apart, Marginals, Observed, Together
from torchmeso._inference.online import Online
from torchmeso._inference.values import as_observations
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget
from torchmeso._propagation.common import require_output
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Plans, Timetable, are_own, checked_times, rounding, series_name
from torchmeso._transport.observation import Prediction, as_noise, check_prediction
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want

Output = Callable[..., Tensor] | None


class _Series(constraints.Constraint):
    """Real matrices in which NaN marks what is missing."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1).any(-1)


@biject_to.register(_Series)
@transform_to.register(_Series)
def _unconstrained(_: _Series) -> Transform:
    return IndependentTransform(identity_transform, 2)


class StateSpaceModel(TorchDistribution):
    """The law of a series `(T, m)` that is observed from a system, with the system's state integrated out.

    `log_prob` is deterministic and differentiable in every tensor of the model, so it can be the likelihood of a
    Pyro model. A linear Gaussian model gets the exact Kalman filter; any other is refined until it meets `tol`. A batch
    of series or of parameters is one computation.

    Args:
        system: A `tm.ODE`, `tm.SDE` or `tm.Map`. A `Map` takes one step from each time to the next.
        initial: The law of the state at `t0`, or a fixed tensor `(*batch, d)`.
        t: The increasing times of the observations: `(T,)`, or `(*batch, T)` with NaN at the end of shorter series.
        observe: Called like the system's functions. Gives the observation's mean `(n, m)`, or a torch distribution.
        noise_covariance: `(*batch, m, m)` or a number, to go with a mean; zero for exact observations.
        t0: The time of `initial`, a number or `(*batch,)`. Default: the first of `t`.
        params: Fixed values `(*batch, p)` or a dict, which are conditioned on; laws among them are integrated out.
        dt: The largest time step. Default: chosen to meet `tol`.
        kernels: The most kernels to carry, and to return at each time.
        tol: The error to aim for in the log-likelihood, in nats (default 0.05).
        method: A `Plan` from `plan`, which makes `log_prob` smooth in the parameters. Default: choose anew.
            `tm.Classic()` with `kernels=1` is the cubature Kalman filter, whose cost `dt` fixes.
        validate_args: As in torch. Shapes are checked in any case.

    Example:
        >>> walk = tm.Map(lambda t, x: x, torch.eye(1))
        >>> model = tm.StateSpaceModel(walk, torch.zeros(1), torch.arange(3.0), lambda t, x: x, 1.0)
        >>> model.log_prob(torch.tensor([[0.0], [float("nan")], [1.0]]))
        tensor(-2.5538)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = _Series()

    def __init__(
        self,
        system: Any,
        initial: Any,
        t: Any,
        observe: Callable[..., Prediction],
        noise_covariance: Any = None,
        *,
        t0: Any = None,
        params: Any = None,
        dt: float | None = None,
        kernels: int | None = None,
        tol: float | None = None,
        method: Plan | Adaptive | Classic | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not callable(observe):
            raise TypeError(f"observe must be a function of (t, x), but is a {type(observe).__name__}.")
        if not isinstance(method, Plan | Adaptive | Classic | None):
            raise TypeError(f"method must be tm.Adaptive(), tm.Classic() or from model.plan(y), but got {method!r}.")
        classic = method if isinstance(method, Classic) else None
        if classic is not None and (kernels != 1 or tol is not None or classic.shape == "point"):
            raise ValueError(
                "With method=tm.Classic(), a StateSpaceModel is the cubature Kalman filter: one Gaussian with a width, "
                "and no estimate of its error. Pass kernels=1 and no `tol`, or leave `method` out."
            )
        self._timetable = own = Timetable.of(system, initial, t, t0, params, dt) if are_own(t, t0) else None
        self._setting = setting = Setting(system, initial, t, params, dt) if own is None else own.setting
        times = setting.times if own is None else own.t
        self.t = t if isinstance(t, Tensor) else times.to(setting.caller.time_dtype)
        self._t0 = _read_t0(t0 if own is None else None, float(setting.times[0]), self.t)
        self._params, self._plan = params, method if isinstance(method, Plan) else None
        size = _observed_size(setting, observe, noise_covariance is not None)
        noise = as_noise(noise_covariance, size, times.device)
        self._observed = Observed(observe, noise, Budget(kernels, None, tol), classic)
        self._varying = broadcast(
            t=() if own is None else own.batch_shape,
            **setting.batch_shapes,
            noise_covariance=() if noise is None else noise.shape[:-2],
        )
        super().__init__(self._varying, torch.Size([times.shape[-1], size]), validate_args)
        if self._plan is not None:
            self._batch(self._plan)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "StateSpaceModel":
        """The same model with a larger batch."""
        shape = torch.Size(batch_shape)
        if broadcast(batch_shape=shape, model=self.batch_shape) != shape:
            raise ValueError(f"batch_shape {tuple(shape)} does not contain the model's, {tuple(self.batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = shape
        return new

    def log_prob(self, value: Any) -> Tensor:
        """The log-likelihood of series `(*batch, T, m)`, in which NaN is missing.

        Where the system diverges, or the series is impossible, it is −inf and comes with an `AccuracyWarning`.
        """
        y, shape = self._read(value)
        return self._batch(self._plan).log_prob(y).expand(shape).to(self._setting.dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series `(*sample_shape, *batch, T, m)`, with NaN at padded times."""
        shape = (*sample_shape, *self.batch_shape, *self.event_shape)
        blank = self._setting.times.new_zeros(()).expand(shape)
        drawn = self._batch(None).sample(blank) if blank.numel() else blank
        if self._timetable is not None:
            drawn = drawn.masked_fill(self._timetable.t.isnan().unsqueeze(-1), math.nan)
        return drawn.to(self._setting.dtype)

    def filter(self, y: Any, *, output: Output = None) -> Evolution:
        """The state's law at each time, given the series up to and including that time.

        `output`, called like the system's functions, picks something else to report, such as a random parameter.
        """
        y, shape = self._read(y)
        return self._evolution(self.t, self._batch(self._plan, output).marginals(y, Want.DENSITIES, output), shape)

    def smooth(self, y: Any, *, output: Output = None) -> Evolution:
        """The state's law at each time, given the whole series. `output` is as in `filter`."""
        y, shape = self._read(y)
        return self._evolution(self.t, self._batch(self._plan, output).marginals(y, Want.SMOOTHED, output), shape)

    def forecast(self, y: Any, t_new: Any, *, output: Output = None) -> Evolution:
        """The state's law at the times `t_new`, from each series' last time on, given the series.

        `t_new` is shaped like `t`, and `output` is as in `filter`. A `Map` takes one step to each new time. A plan
        covers `t` only, so a forecast makes its own choices.
        """
        (y, shape), setting, own = self._read(y), self._setting, self._timetable
        later = (checked_times if are_own(t_new) else check_times)(t_new, "t_new", setting.times.device).detach()
        shown = t_new if isinstance(t_new, Tensor) else later.to(setting.caller.time_dtype)
        shape, eps = broadcast(t_new=later.shape[:-1], model=shape), rounding(self.t, t_new)
        times = setting.times.detach() if own is None else own.t.detach()
        times = _extended(times, later, eps)
        if own is None and later.ndim == 1:
            times = times.unique()
            batch: Together | Apart = Together(self._observed, setting, self._t0, times.tolist(), None)
        else:
            own = own or Timetable(setting, times, times.new_tensor(self._t0), self._params, eps)
            batch = self._batch(None, output, dataclasses.replace(own, t=times))
        return self._evolution(shown, batch.marginals(y, Want.DENSITIES, output, later.shape[-1]), shape)

    def sample_paths(self, y: Any, n: int) -> Tensor:
        """`n` whole paths of the state given the series, `(n, *batch, T, d)`, from the global random state.

        They have no gradients, and make their own choices in place of a plan's.
        """
        (y, shape), count = self._read(y), check_count(n, "n")
        drawn = self._batch(None).paths(y.expand(*shape, -1, -1), count)
        return drawn.movedim(-2, 0).contiguous().to(self._setting.dtype)

    def online(self) -> Online:
        """A filter that starts at `t0` and takes one observation at a time, at any later times: see `Online.step`."""
        own, setting = self._timetable, self._setting
        start = setting.times.new_tensor(self._t0)
        if own is not None:
            start = own.t.detach()[..., 0] if own.start is None else own.start
            start = start.flatten()[0] if (start == start.flatten()[0]).all() else start
        return Online(
            self._observed, setting, self._params, start, (*self.batch_shape, self.event_shape[1]), rounding(self.t)
        )

    def plan(self, y: Any) -> Plan:
        """Choose grids and steps for `y` at the present parameters, to pass as `method` to models at other ones."""
        if self._observed.classic is not None:
            raise ValueError("The cubature filter needs no plan: pass `dt` to fix its steps.")
        return self._batch(None).planned(self._read(y)[0])

    def __repr__(self) -> str:
        return f"StateSpaceModel(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _read(self, y: Any) -> tuple[Tensor, torch.Size]:
        """The series, and the batch shape of a result."""
        y, (length, size) = as_observations(y, self._setting.times), self.event_shape
        if y.shape[-2:] != self.event_shape:
            remedy = " Add the last axis with y[..., None]." if size == 1 and y.shape[-1:] == (length,) else ""
            raise ValueError(
                f"y must have shape (*batch, T, m) = (*batch, {length}, {size}), with a row for each time in `t` and a "
                f"column for each component that observe gives, but has shape {tuple(y.shape)}.{remedy}"
            )
        own = self._timetable
        shape = broadcast(y=y.shape[:-2], t=() if own is None else own.batch_shape, model=self.batch_shape)
        if own is not None and anywhere(stray := own.t.isnan() & ~y.isnan().all(-1)):
            *series, row = in_any(stray).nonzero()[0].tolist()
            raise ValueError(
                f"In {series_name(series)}, y has a value in row {row}, where t is NaN. Pad y with NaN wherever t is."
            )
        return y, shape

    def _batch(self, plan: Plan | None, output: Output = None, own: Timetable | None = None) -> Together | Apart:
        require_output(output)
        own, observed = own or self._timetable, self._observed
        if own is None:
            return Together(observed, self._setting, self._t0, self._setting.times.tolist(), plan)
        if own.shares_a_clock(observed.observe, output):
            clock, setting = own.on_clock(plan)
            return Together(observed, setting, clock.t0, clock.times, plan, clock)
        return Apart(observed, own, self._varying, plan if output is None or isinstance(plan, Plans) else None)

    def _evolution(self, t: Tensor, result: Marginals, shape: torch.Size) -> Evolution:
        kernels = Kernels(*(part.expand(*shape, *part.shape[-rank:]) for rank, part in enumerate(result.kernels, 2)))
        return Evolution._of(t, kernels, scalar=result.scalar, report=result.report, dtype=self._setting.dtype)


def _observed_size(setting: Setting, observe: Callable[..., Prediction], has_noise: bool) -> int:
    law = setting.inputs.element(0)
    with torch.no_grad():
        theta = law.transform(setting.times.new_zeros(1, law.dim)).repeat(setting.initial.size + 1, 1)
        prediction = setting.caller.raw(observe, float(setting.times[0]), *setting.split(theta))
    return check_prediction(prediction, len(theta), has_noise)[1]


def _extended(times: Tensor, later: Tensor, eps: float) -> Tensor:
    """Each series' times, padding included, and then the `later` ones."""
    batch = torch.broadcast_shapes(times.shape[:-1], later.shape[:-1])
    times, later = times.expand(*batch, -1), later.expand(*batch, -1)
    last = times.nan_to_num(-math.inf).amax(-1)
    first = torch.where((later[..., 0] - last).abs() <= eps * last.abs() / 2, last, later[..., 0])
    if len(early := (first < last).nonzero()):
        place = tuple(early[0].tolist())
        raise ValueError(
            f"t_new must not start before the last observation, at {last[place]:.10g} in {series_name(list(place))}, "
            f"but starts at {first[place]:.10g}. For earlier times, put them in `t` with NaN in y, and call smooth."
        )
    return torch.cat([times, first.unsqueeze(-1), later[..., 1:]], -1)


def _read_t0(t0: Any, first: float, t: Tensor) -> float:
    if t0 is None:
        return first
    try:
        start = float(t0)
    except (TypeError, ValueError):
        raise TypeError(f"t0 must be a number, but got {t0!r}.") from None
    start = first if abs(start - first) <= rounding(t, t0) * abs(first) / 2 else start
    if not -math.inf < start <= first:
        raise ValueError(f"t0 must be a finite time no later than t[0] = {first:.10g}, but got {start:.10g}.")
    return start
