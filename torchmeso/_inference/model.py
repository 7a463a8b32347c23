"""A system and its observations, as one distribution over a whole series."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import IndependentTransform, Transform, identity_transform

from torchmeso._autodiff import anywhere, in_any
from torchmeso._checks import broadcast, check_count
from torchmeso._classic import Classic
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.batch import SeriesBatch, checked_plan
from torchmeso._inference.observed import Observed, as_observations
from torchmeso._inference.online import Online
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget, Outcome
from torchmeso._propagation.cohorts import Cohort, CohortPlans, apart, joined, joined_outcome, joined_plan, together
from torchmeso._propagation.common import Responses, require_output
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.setting import Setting
from torchmeso._propagation.timetable import Timetable, read_times, rounding, series_name
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Want
from torchmeso._transport.step.observation import Prediction, as_noise, check_prediction

R = TypeVar("R")
Output = Callable[..., Tensor] | None


class _SeriesSupport(constraints.Constraint):
    """Real matrices in which NaN marks what is missing."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1).any(-1)


@biject_to.register(_SeriesSupport)
@transform_to.register(_SeriesSupport)
def _unconstrained(_: _SeriesSupport) -> Transform:
    return IndependentTransform(identity_transform, 2)


class StateSpaceModel(TorchDistribution):
    """The law of a series `(T, m)` that is observed from a system, with the system's state integrated out.

    `log_prob` is deterministic and differentiable in every tensor of the model but `t`, so it can be the likelihood of
    a Pyro model. A batch of series or of parameters is one computation, unless the series have their own times and a
    function reads `t`: then it is one for each distinct row of `t`.

    The model gets the first filter that suits it. One that is affine, with Gaussian noise and a Gaussian or mixture
    start, gets the exact Kalman filter. One with no noise and nothing random is solved by the system's own solver. Any
    other is refined until it meets `tol`, and warns if it cannot.

    Args:
        system: A `tm.ODE`, `tm.SDE` or `tm.Map`. A `Map` takes one step from each time to the next.
        initial: The law of the state at `t0`, or a fixed tensor `(*batch, d)`.
        t: The increasing times of the observations: `(T,)`, or `(*batch, T)` with NaN at the end of shorter series.
            For the state between observations, add those times, with NaN in `y`.
        observe: Called like the system's functions, as `observe(t, x)` or `observe(t, x, params)`. Gives the
            observation's mean, `(n, m)` or `(n,)`, or a torch distribution with n rows.
        noise_covariance: `(*batch, m, m)` or a number, to go with a mean; zero for exact observations.
        t0: The time of `initial`, a number or `(*batch,)`. Default: the first of `t`.
        params: A tensor `(*batch, p)`, a law, or a dict of laws, numbers, tensors and signals. Fixed values are
            conditioned on. Laws are integrated out, and each random parameter costs as much as a coordinate of the
            state. Under plates, pass sampled values here and not through a function's closure.
        dt: The largest time step. Default: chosen to meet `tol`.
        kernels: The most kernels to carry, and to return at each time.
        tol: The error to aim for in the log-likelihood, in nats (default 0.05). For an `Evolution` it also covers
            each mean and deviation, with a shift of one deviation counted as one nat.
        method: A `Plan` from `plan`, which makes `log_prob` smooth in the parameters. Default: choose anew.
            `tm.Classic()` with `kernels=1` is the cubature Kalman filter. It has no estimate of its error; with `dt`
            its cost is fixed, and it works under `torch.vmap` without a plan.
        validate_args: As in torch. Shapes are checked in any case.

    Attributes:
        t: The times as they were given.

    Example:
        A random walk from 0 has the variance 2 after two steps, so a reading of 3 with unit noise moves it to 2.

        >>> import torch, torchmeso as tm
        >>> walk = tm.Map(lambda t, x: x, torch.eye(1))
        >>> model = tm.StateSpaceModel(walk, torch.zeros(1), [0, 1, 2], lambda t, x: x, 1.0)
        >>> y = torch.tensor([[0.0], [float("nan")], [3.0]])
        >>> model.smooth(y).mean[:, 0]
        tensor([0., 1., 2.])
        >>> round(model.log_prob(y).item(), 3)
        -3.887
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = _SeriesSupport()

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
        self._timetable = timetable = Timetable.of(system, initial, t, t0, params, dt)
        self._setting = setting = timetable.setting
        self.t, self._plan = setting.as_given(t, timetable.t), method if isinstance(method, Plan) else None
        size = _observed_size(setting, observe, noise_covariance is not None)
        noise = as_noise(noise_covariance, size, setting.times.device)
        self._observed = Observed(observe, noise, Budget(kernels, None, tol), classic)
        self._varying = broadcast(  # `expand` adds axes along which nothing varies
            t=timetable.batch_shape, **setting.batch_shapes, noise_covariance=() if noise is None else noise.shape[:-2]
        )
        super().__init__(self._varying, torch.Size([timetable.t.shape[-1], size]), validate_args)
        if self._plan is not None and (cohort := together(timetable, self._plan, observe)) is not None:
            checked_plan(cohort)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "StateSpaceModel":
        """The same model with the larger `batch_shape`."""
        shape = torch.Size(batch_shape)
        if broadcast(batch_shape=shape, model=self.batch_shape) != shape:
            raise ValueError(f"batch_shape {tuple(shape)} does not contain the model's, {tuple(self.batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = shape
        return new

    def log_prob(self, value: Any) -> Tensor:
        """The log-likelihood `(*batch,)` of the series `value` `(*batch, T, m)`.

        NaN, or an array's mask, marks what is missing. Where the system diverges, or the series is impossible, the
        result is −inf for that series alone, with an `AccuracyWarning`. The other members raise an error there.
        """
        y, shape = self._read(value)
        return joined(*self._each(SeriesBatch.log_prob, y, self._plan), 0).expand(shape).to(self._setting.dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series `(*sample_shape, *batch, T, m)` from the global random state, with NaN at padded times."""
        blank = self._setting.times.new_zeros(()).expand(*sample_shape, *self.batch_shape, *self.event_shape)
        drawn = joined(*self._each(SeriesBatch.sample, blank), 2) if blank.numel() else blank
        return drawn.masked_fill(self._timetable.t.isnan().unsqueeze(-1), math.nan).to(self._setting.dtype)

    def filter(self, y: Any, *, output: Output = None) -> Evolution:
        """The state's law at each time, given the series up to and including that time.

        Args:
            y: The series, as for `log_prob`.
            output: Called like the system's functions, it picks something else to report, such as a random parameter.
        """
        return self._evolution(y, Want.DENSITIES, output, self._plan, self._timetable, self.t)

    def smooth(self, y: Any, *, output: Output = None) -> Evolution:
        """The state's law at each time, given the whole series. `y` and `output` are as for `filter`."""
        return self._evolution(y, Want.SMOOTHED, output, self._plan, self._timetable, self.t)

    def forecast(self, y: Any, t_new: Any, *, output: Output = None) -> Evolution:
        """The state's law at later times, given the series. A plan covers `t` only, so this makes its own choices.

        Args:
            y: The series, as for `log_prob`.
            t_new: Times from each series' last one on, `(S,)` or `(*batch, S)`. A `Map` takes one step to each.
            output: As for `filter`.
        """
        later = read_times(t_new, "t_new", self._setting.times.device).detach()
        timetable = self._timetable.extended(later, rounding(self.t, t_new))
        return self._evolution(y, Want.DENSITIES, output, None, timetable, self._setting.as_given(t_new, later))

    def sample_paths(self, y: Any, n: int) -> Tensor:
        """`n` whole paths of the state given the series `y`, `(n, *batch, T, d)`, from the global random state.

        They keep the joint law over time that `smooth` leaves out. They have no gradients, and make their own choices
        in place of a plan's.
        """
        (y, shape), count = self._read(y), check_count(n, "n")
        drawn = joined(*self._each(lambda batch: batch.paths(count), y.expand(*shape, -1, -1)), 3)
        return drawn.movedim(-2, 0).contiguous().to(self._setting.dtype)

    def online(self) -> Online:
        """A filter that starts at `t0`, and whose `step(t, y)` takes one observation at a time, at any later times.

        Example:
            >>> import torch, torchmeso as tm
            >>> walk = tm.Map(lambda t, x: x, torch.eye(1))
            >>> online = tm.StateSpaceModel(walk, torch.zeros(1), [0], lambda t, x: x, 1.0).online()
            >>> posterior, log_evidence = online.step(1, [3.0])
            >>> round(posterior.mean.item(), 3), round(posterior.variance.item(), 3)
            (1.5, 0.5)
        """
        return Online(self._observed, self._timetable, self.batch_shape, self.event_shape[1])

    def plan(self, y: Any) -> Plan:
        """Choose grids and steps for `y` at the present parameters, to pass as `method` to models at other ones.

        The plan serves any series at the same times. If the series have their own times and no function reads `t`, it
        serves batches at any times with no more rows, where a signal's times count as rows.
        """
        if self._observed.classic is not None:
            raise ValueError("The cubature filter needs no plan: pass `dt` to fix its steps.")
        return joined_plan(*self._each(SeriesBatch.planned, self._read(y)[0]))

    def __repr__(self) -> str:
        return f"StateSpaceModel(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _read(self, y: Any) -> tuple[Tensor, torch.Size]:
        """The series, and the batch shape of a result."""
        y, (length, size), timetable = as_observations(y, self._setting.times), self.event_shape, self._timetable
        if y.shape[-2:] != self.event_shape:
            remedy = " Add the last axis with y[..., None]." if size == 1 and y.shape[-1:] == (length,) else ""
            raise ValueError(
                f"y must have shape (*batch, T, m) = (*batch, {length}, {size}), with a row for each time in `t` and a "
                f"column for each component that observe gives, but has shape {tuple(y.shape)}.{remedy}"
            )
        shape = broadcast(y=y.shape[:-2], t=timetable.batch_shape, model=self.batch_shape)
        if timetable.batch_shape and anywhere(stray := timetable.t.isnan() & ~y.isnan().all(-1)):
            *series, row = in_any(stray).nonzero()[0].tolist()
            raise ValueError(
                f"In {series_name(series)}, y has a value in row {row}, where t is NaN. Pad y with NaN wherever t is."
            )
        return y, shape

    def _each(
        self,
        work: Callable[[SeriesBatch], R],
        y: Tensor,
        plan: Plan | None = None,
        output: Output = None,
        timetable: Timetable | None = None,
    ) -> tuple[list[Cohort], list[R]]:
        """The cohorts of the batch, and the result of `work` on each."""
        timetable = timetable or self._timetable
        if (whole := together(timetable, plan, self._observed.observe, output)) is not None:
            cohorts = [whole]
        else:  # if it is only `output` that reads t, the plan is for a clock
            batch = torch.broadcast_shapes(y.shape[:-2], self._varying, timetable.batch_shape)
            cohorts = apart(timetable, batch, plan if output is None or isinstance(plan, CohortPlans) else None)
        return cohorts, [work(SeriesBatch(self._observed, cohort, y)) for cohort in cohorts]

    def _evolution(
        self, y: Any, want: Want, output: Output, plan: Plan | None, timetable: Timetable, t: Tensor
    ) -> Evolution:
        """At the times `t`, which are the timetable's last ones."""
        require_output(output)
        (y, shape), responses, count = self._read(y), Responses("output"), t.shape[-1]
        shape = broadcast(t_new=t.shape[:-1], model=shape)

        def marginals(batch: SeriesBatch) -> Outcome:
            hidden = 0 if timetable.batch_shape else len(batch.cohort.times) - count
            return batch.marginals(want, responses.of(output), hidden)

        kernels, report = joined_outcome(*self._each(marginals, y, plan, output, timetable))
        last = [part.narrow(-rank, -count, count) for rank, part in enumerate(kernels, 2)]
        kernels = Kernels(*(part.expand(*shape, *part.shape[-rank:]) for rank, part in enumerate(last, 2)))
        return Evolution._of(t, kernels, scalar=responses.scalar, report=report, dtype=self._setting.dtype)


@torch.no_grad()
def _observed_size(setting: Setting, observe: Callable[..., Prediction], has_noise: bool) -> int:
    count = setting.initial.size + 1  # rows cannot then be mistaken for columns
    prediction = setting.caller.raw(observe, float(setting.times[0]), *setting.typical_rows(count))
    return check_prediction(prediction, count, has_noise)[1]
