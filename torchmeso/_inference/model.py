"""A system and its observations, as one distribution over a whole series."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import IndependentTransform, Transform, identity_transform

from torchmeso._autodiff import anywhere, vmapped
from torchmeso._checks import check_times
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.filtering import Filtered, filtered
from torchmeso._inference.positivity import keep_positive
from torchmeso._inference.simulation import simulate
from torchmeso._inference.update import DEFAULT_NATS, broadcast
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget
from torchmeso._mixture.reduction import reduce
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.common import Responses
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.setting import Setting
from torchmeso._report import Report
from torchmeso._systems.calling import check_rows
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.observation import Prediction, as_noise, check_prediction
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Series, Want
from torchmeso._transport.verbs import plan_of, report_of, warn_of_misfit
from torchmeso.errors import AccuracyWarning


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
        t: The increasing times of the observations, `(T,)`.
        observe: Called like the system's functions. Gives the observation's mean `(n, m)`, or a torch distribution.
        noise_covariance: `(*batch, m, m)` or a number, to go with a mean; zero for exact observations.
        t0: The time of `initial`. Default: `t[0]`.
        params: Fixed values `(*batch, p)` or a dict, which are conditioned on; laws among them are integrated out.
        dt: The largest time step. Default: chosen to meet `tol`.
        kernels: The most kernels to carry, and to return at each time.
        tol: The error to aim for in the log-likelihood, in nats (default 0.05).
        method: A `Plan` from `plan`, which makes `log_prob` smooth in the parameters. Default: choose anew.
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
        method: Plan | Adaptive | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not callable(observe):
            raise TypeError(f"observe must be a function of (t, x), but is a {type(observe).__name__}.")
        if not isinstance(method, Plan | Adaptive | None):
            raise TypeError(f"method must be tm.Adaptive() or the result of model.plan(y), but got {method!r}.")
        self._setting = setting = Setting(system, initial, t, params, dt)
        self._observe, self._budget = observe, Budget(kernels, None, tol)
        self.t = t if isinstance(t, Tensor) else setting.times.to(setting.caller.time_dtype)
        self._times: list[float] = setting.times.tolist()
        self._t0 = _read_t0(t0, self._times[0], self.t)
        self._plan = method if isinstance(method, Plan) else None
        size = self._observed_size(noise_covariance is not None)
        self._noise = as_noise(noise_covariance, size, setting.times.device)
        batch = broadcast(
            initial=setting.initial.batch_shape,
            params=() if setting.params is None else setting.params.batch_shape,
            noise_covariance=() if self._noise is None else self._noise.shape[:-2],
        )
        super().__init__(batch, torch.Size([len(self._times), size]), validate_args)
        if self._plan is not None:
            size = setting.initial.size + (0 if setting.params is None else setting.params.dim)
            self._plan._check("StateSpaceModel", [self._t0, *self._times], size)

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
        problem, rows, shape = self._problem(self._read(value), self._times, Want.LIKELIHOOD, self._plan)
        result = self._solve(problem, self._plan)
        total = result.log_likelihood
        if result.failure is not None:
            warnings.warn(f"log_prob is -inf. {result.failure}", AccuracyWarning, stacklevel=2)
            total = _minus_infinity(problem).index_put((result.elements,), total)
        return rows.scatter(total.reshape(problem.systems, -1)).expand(shape).to(self._setting.dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series `(*sample_shape, *batch, T, m)`."""
        shape = (*sample_shape, *self.batch_shape, *self.event_shape)
        blank = self._setting.times.new_zeros(()).expand(shape)
        if not blank.numel():
            return blank.to(self._setting.dtype)
        problem, rows, _ = self._problem(blank, self._times, Want.LIKELIHOOD, None)
        return rows.scatter(simulate(problem)).to(self._setting.dtype)

    def filter(self, y: Any, *, output: Callable[..., Tensor] | None = None) -> Evolution:
        """The state's law at each time, given the series up to and including that time.

        `output`, called like the system's functions, picks something else to report, such as a random parameter.
        """
        return self._marginals(self._read(y), self._times, self.t, Want.DENSITIES, output, self._plan)

    def smooth(self, y: Any, *, output: Callable[..., Tensor] | None = None) -> Evolution:
        """The state's law at each time, given the whole series. `output` is as in `filter`."""
        return self._marginals(self._read(y), self._times, self.t, Want.SMOOTHED, output, self._plan)

    def forecast(self, y: Any, t_new: Any, *, output: Callable[..., Tensor] | None = None) -> Evolution:
        """The state's law at the times `t_new`, from `t[-1]` on, given the series. `output` is as in `filter`.

        A `Map` takes one step to each new time. A plan covers `t` only, so a forecast makes its own choices.
        """
        y, later = self._read(y), check_times(t_new, "t_new", self._setting.times.device)
        first = _snapped(float(later[0]), self._times[-1], self.t, t_new)
        if first < self._times[-1]:
            raise ValueError(
                f"t_new must not start before the last observation, at {self._times[-1]:.10g}, but starts at "
                f"{later[0]:.10g}. For earlier times, put them in `t` with NaN in y, and call smooth."
            )
        added = [t for t in [first, *later[1:].tolist()] if t > self._times[-1]]
        shown = t_new if isinstance(t_new, Tensor) else later.to(self._setting.caller.time_dtype)
        return self._marginals(y, self._times + added, shown, Want.DENSITIES, output, None)

    def plan(self, y: Any) -> Plan:
        """Choose grids and steps for `y` at the present parameters, to pass as `method` to models at other ones."""
        problem, rows, _ = self._problem(self._read(y), self._times, Want.LIKELIHOOD, None)
        with torch.no_grad():
            result = self._solve(problem, None)
        if result.failure is not None:
            raise result.failure
        if result.solution is None:
            return Plan(rows.shape, 0.0, [self._t0, *self._times], problem.dynamics.size)
        return plan_of(problem, result.solution, "StateSpaceModel", rows.shape, self._setting.inputs.batch_shape)

    def __repr__(self) -> str:
        return f"StateSpaceModel(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _observed_size(self, has_noise: bool) -> int:
        setting = self._setting
        law = setting.inputs.element(0)
        with torch.no_grad():
            theta = law.transform(setting.times.new_zeros(1, law.dim)).repeat(setting.initial.size + 1, 1)
            prediction = setting.caller.raw(self._observe, self._times[0], *setting.split(theta))
        return check_prediction(prediction, len(theta), has_noise)[1]

    def _read(self, y: Any) -> Tensor:
        times = self._setting.times
        y = y.to(times) if isinstance(y, Tensor) else torch.tensor(y, dtype=times.dtype, device=times.device)
        length, size = self.event_shape
        if y.shape[-2:] != self.event_shape:
            remedy = " Add the last axis with y[..., None]." if size == 1 and y.shape[-1:] == (length,) else ""
            raise ValueError(
                f"y must have shape (*batch, T, m) = (*batch, {length}, {size}), with a row for each time in `t` and a "
                f"column for each component that observe gives, but has shape {tuple(y.shape)}.{remedy}"
            )
        if anywhere(y.isinf()):
            raise ValueError("y holds infinite values. Mark what is missing with NaN.")
        return y

    def _problem(
        self, y: Tensor, times: list[float], want: Want, plan: Plan | None
    ) -> tuple[Problem, Rows, torch.Size]:
        """The batch as systems and their series; its order; and the larger shape that `expand` may have made."""
        setting, noise = self._setting, self._noise
        shape = broadcast(y=y.shape[:-2], model=self.batch_shape)
        systems = setting.inputs.batch_shape
        batch = torch.broadcast_shapes(y.shape[:-2], systems, () if noise is None else noise.shape[:-2])
        if plan is not None:
            plan._check_batch(batch)
            if vars(plan).get("_choices") is not None:  # as release 0.1.0 pickled it
                vars(plan).update(vars(self.plan(y)), _choices=None)
            systems = torch.broadcast_shapes(systems, plan._systems)
        rows = Rows(batch, systems)
        initial, params = (
            law and law.select(law.indices().expand(systems).flatten()) for law in (setting.initial, setting.params)
        )
        span = setting.times.new_tensor([self._t0, times[-1]])
        dynamics = Dynamics(setting.system, setting.initial.size, params, setting.dtype, span)
        assert initial is not None
        keep_positive(dynamics, initial, span)

        def sorted_(matrices: Tensor) -> Tensor:
            return rows.gather(matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])

        series = Series(self._observe, sorted_(y), None if noise is None else sorted_(noise))
        return Problem.of(dynamics, initial, self._t0, times, want, setting.dt, None, series), rows, shape

    @property
    def _aim(self) -> float:
        return self._budget.tol or DEFAULT_NATS

    def _solve(self, problem: Problem, plan: Plan | None) -> Filtered:
        owner = None if plan is None else plan._owners(self._setting.inputs.batch_shape, problem.initial.home)
        result = filtered(problem, self._budget, self._aim, plan, owner)
        depth = 3 if problem.want is Want.LIKELIHOOD else 4  # of the user's call
        if vmapped():
            return result
        if result.misfit.any():
            warn_of_misfit(depth)
        elif plan is None and result.solution is not None and not result.solution.error.max() <= self._aim:
            message = (
                f"The estimated error is {result.solution.error.max():.2g} nats, over tol={self._aim:g}. Raise "
                "`kernels`, accept a larger `tol`, or look for an observation far outside what the model predicts."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=depth)
        return result

    def _marginals(
        self,
        y: Tensor,
        times: list[float],
        shown: Tensor,
        want: Want,
        output: Callable[..., Tensor] | None,
        plan: Plan | None,
    ) -> Evolution:
        """The evolution at the last `len(shown)` of `times`."""
        if output is not None and not callable(output):
            raise TypeError(f"output must be a function of (t, x), but got {type(output).__name__}.")
        responses = Responses("output")
        problem, rows, shape = self._problem(y, times, want, plan)
        checked = output and (lambda t, x, *extra: responses(check_rows(output(t, x, *extra), len(x), "output")))
        problem = dataclasses.replace(problem, output=checked, hidden=len(times) - len(shown))
        result = self._solve(problem, plan)
        if result.failure is not None:
            raise result.failure
        assert result.kernels is not None
        kernels = reduce(result.kernels, self._budget.kernels or result.kernels.size)
        parts = (rows.scatter(part.unflatten(0, (problem.systems, -1))) for part in kernels)
        kernels = Kernels(*(part.expand(*shape, *part.shape[len(rows.shape) :]) for part in parts))
        if result.solution is None:
            report = Report(problem.dynamics.runs, kernels.size, 0.0)
        else:
            report = report_of(problem, result.solution, kernels.size, self._aim)
        return Evolution._of(shown, kernels, scalar=responses.scalar, report=report, dtype=self._setting.dtype)


def _read_t0(t0: Any, first: float, t: Tensor) -> float:
    if t0 is None:
        return first
    try:
        start = float(t0)
    except (TypeError, ValueError):
        raise TypeError(f"t0 must be a number, but got {t0!r}.") from None
    start = _snapped(start, first, t, t0)
    if not -math.inf < start <= first:
        raise ValueError(f"t0 must be a finite time no later than t[0] = {first:.10g}, but got {start:.10g}.")
    return start


def _snapped(time: float, known: float, *sources: Any) -> float:
    """`known`, if `time` differs from it only by the rounding of the tensors that the two came in."""
    dtypes = [source.dtype for source in sources if isinstance(source, Tensor) and source.is_floating_point()]
    eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)
    return known if abs(time - known) <= eps * abs(known) / 2 else time


def _minus_infinity(problem: Problem) -> Tensor:
    """−inf for each series, with a zero gradient, so that `backward` still works."""
    assert problem.series is not None
    dynamics, point, noise = problem.dynamics, problem.centre, problem.series.noise
    moved = dynamics.transition(problem.t0, point)[0] if dynamics.discrete else dynamics.drift(problem.t0, point)
    tie = moved.sum() if moved.isfinite().all() else point.sum()
    return ((tie if noise is None else tie + noise.sum()) * 0 - math.inf).repeat(problem.systems * problem.copies)
