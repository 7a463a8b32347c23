"""A system and its observations, as one distribution over a whole series."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import IndependentTransform, Transform, identity_transform

from torchmeso._checks import check_times
from torchmeso._gaussian.kernels import stack
from torchmeso._inference.display import Display
from torchmeso._inference.observation import Prediction, as_noise, check_prediction
from torchmeso._inference.positivity import keep_positive
from torchmeso._inference.problem import Pass, Problem, Want
from torchmeso._inference.simulation import simulate
from torchmeso._inference.solving import Plan, Solution, solve
from torchmeso._inference.update import DEFAULT_NATS, broadcast, flatten
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import Budget
from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.setting import Setting
from torchmeso._report import Report
from torchmeso._systems.dynamics import Dynamics
from torchmeso.errors import AccuracyWarning
from torchmeso.laws._base import Law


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
    Pyro model. A linear Gaussian model gets the exact Kalman filter, a single noisy state a lattice, and any other
    model a Gaussian sum; the last two are refined until they meet `tol`.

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
        self._check_plan()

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
        problems, batch, shape = self._problems(self._read(value), self._times)
        solutions = self._solve(problems, batch, Want.LIKELIHOOD, self._plan)
        totals = []
        for problem, (result, *_) in zip(problems, solutions, strict=True):
            if not isinstance(result, Pass):
                warnings.warn(f"log_prob is -inf. {result}", AccuracyWarning, stacklevel=2)
            totals.append(result.increments.sum() if isinstance(result, Pass) else _minus_infinity(problem))
        return torch.stack(totals).reshape(batch).expand(shape).to(self._setting.dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate series `(*sample_shape, *batch, T, m)`."""
        problems, batch, shape = self._problems(self._setting.times.new_zeros(self.event_shape), self._times)
        total = torch.Size([*sample_shape, *shape])
        owner = _indices(batch, total, self._setting.times.device)
        series = self._setting.times.new_zeros(total.numel(), *self.event_shape)
        for i, problem in enumerate(problems if total.numel() else ()):
            series[owner == i] = simulate(problem, total.numel() // len(problems))
        return series.reshape(*total, *self.event_shape).to(self._setting.dtype)

    def filter(self, y: Any, *, output: Callable[..., Tensor] | None = None) -> Evolution:
        """The state's law at each time, given the series up to and including that time.

        `output`, called like the system's functions, picks something else to report, such as a random parameter.
        """
        return self._marginals(self._read(y), self._times, self.t, Want.FILTERED, output, self._plan)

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
        y = torch.nn.functional.pad(y, (0, 0, 0, len(added)), value=math.nan)
        shown = t_new if isinstance(t_new, Tensor) else later.to(self._setting.caller.time_dtype)
        return self._marginals(y, self._times + added, shown, Want.FILTERED, output, None)

    def plan(self, y: Any) -> Plan:
        """Choose grids and steps for `y` at the present parameters, to pass as `method` to models at other ones."""
        problems, batch, _ = self._problems(self._read(y), self._times)
        solutions = self._solve(problems, batch, Want.LIKELIHOOD, None)
        error = max(result.error for result in _passes(solutions))
        choices = [solution.choice for solution in solutions]
        return Plan(batch, error, [self._t0, *self._times], problems[0].dynamics.size, choices)

    def __repr__(self) -> str:
        return f"StateSpaceModel(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _observed_size(self, has_noise: bool) -> int:
        setting = self._setting
        law = setting.inputs.element(0)
        with torch.no_grad():
            theta = law.transform(setting.times.new_zeros(1, law.dim)).repeat(setting.initial.size + 1, 1)
            prediction = setting.caller.raw(self._observe, self._times[0], *setting.split(theta))
        return check_prediction(prediction, len(theta), has_noise)[1]

    def _check_plan(self) -> None:
        plan, setting = self._plan, self._setting
        if plan is None:
            return
        if plan._times != [self._t0, *self._times]:
            raise ValueError(
                "method is a plan for other times `t` or another `t0`. Make one with this model's plan(y)."
            )
        size = setting.initial.size + (0 if setting.params is None else setting.params.dim)
        if plan._size != size:
            raise ValueError(
                f"method is a plan for {plan._size} states and random parameters, but this model has {size}. Make one "
                "with this model's plan(y)."
            )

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
        if y.isinf().any():
            raise ValueError("y holds infinite values. Mark what is missing with NaN.")
        return y

    def _problems(self, y: Tensor, times: list[float]) -> tuple[list[Problem], torch.Size, torch.Size]:
        """One problem for each distinct element, their batch shape, and the larger one that `expand` may have made."""
        setting, noise = self._setting, self._noise
        shape = broadcast(y=y.shape[:-2], model=self.batch_shape)
        laws, noises = setting.inputs.batch_shape, torch.Size() if noise is None else noise.shape[:-2]
        batch = torch.broadcast_shapes(y.shape[:-2], laws, noises)
        span = y.new_tensor([self._t0, times[-1]])
        bound, starts = zip(*(self._bind(i, span) for i in range(laws.numel())), strict=True)
        matrices = [None] if noise is None else list(flatten(noise, noises, 2).unbind())
        cap = self._budget.kernels
        which = (_indices(part, batch, y.device).tolist() for part in (laws, noises))
        problems = [
            Problem(bound[i], starts[i], self._observe, matrices[j], self._t0, times, series, setting.dt, cap)
            for i, j, series in zip(*which, flatten(y, batch, 2).unbind(), strict=True)
        ]
        return problems, batch, shape

    def _bind(self, i: int, span: Tensor) -> tuple[Dynamics, Law]:
        """The dynamics and the initial law of one element of their joint batch."""
        setting, batch = self._setting, self._setting.inputs.batch_shape
        initial = setting.initial.expand(batch).element(i)
        params = None if setting.params is None else setting.params.expand(batch).element(i)
        dynamics = Dynamics(setting.system, initial.size, params, setting.dtype, span)
        keep_positive(dynamics, initial, span)
        return dynamics, initial

    def _solve(self, problems: list[Problem], batch: torch.Size, want: Want, plan: Plan | None) -> list[Solution]:
        aim, planned = self._budget.tol or DEFAULT_NATS, None
        if plan is not None:
            if broadcast(method=plan.batch_shape, model=batch).numel() != batch.numel():
                raise ValueError(
                    f"method is a plan for the batch {tuple(plan.batch_shape)}, which does not broadcast to "
                    f"{tuple(batch)}. Make the plan from one series and one set of parameters."
                )
            index = _indices(plan.batch_shape, torch.broadcast_shapes(plan.batch_shape, batch), problems[0].y.device)
            planned = [plan._choices[i] for i in index.tolist()]
        solutions = solve(problems, want, aim, planned)
        error = max((result.error for result, *_ in solutions if isinstance(result, Pass)), default=0.0)
        depth = 3 if want is Want.LIKELIHOOD else 4  # of the user's call
        # The first text holds no figures, so that Python shows it once in a chain, and not at every proposal.
        if plan is not None and (error > max(aim, 1.01 * plan.error) or any(s.abandoned for s in solutions)):
            message = (
                "The plan no longer fits these parameters, so the result may miss tol or not be smooth. That is "
                "harmless in a sampler's warm-up; otherwise make a new plan near them, or with a smaller tol."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=depth)
        elif plan is None and error > aim:
            message = (
                f"The estimated error is {error:.2g} nats, over tol={aim:g}. Raise `kernels`, accept a larger `tol`, "
                "or look for an observation far outside what the model predicts."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=depth)
        return solutions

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
        problems, batch, shape = self._problems(y, times)
        passes = _passes(self._solve(problems, batch, want, plan))
        aim, count = self._budget.tol or DEFAULT_NATS, len(shown)
        display = Display(output, aim, self._budget.kernels)
        each = zip(problems, passes, strict=True)
        kernels = stack([display(problem.dynamics, times[-count:], run.marginals[-count:]) for problem, run in each])
        kernels = kernels.take(_indices(batch, shape, y.device)).reshape((*shape, count))
        error, lost = (max(values) for values in zip(*((result.error, result.lost) for result in passes), strict=True))
        runs = sum(dynamics.runs for dynamics in {problem.dynamics for problem in problems})
        report = Report(runs, kernels.size, error, lost, error <= aim)
        return Evolution._of(shown, kernels, scalar=display.responses.scalar, report=report, dtype=self._setting.dtype)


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


def _indices(own: torch.Size, shape: torch.Size, device: torch.device) -> Tensor:
    """For each element of `shape`, its flat index in the batch `own` that broadcasts to it."""
    return torch.arange(own.numel(), dtype=torch.long, device=device).reshape(own).expand(shape).flatten()


def _passes(solutions: list[Solution]) -> list[Pass]:
    """The results, unless one of them is a failure, which is raised."""
    passes = []
    for result, *_ in solutions:
        if not isinstance(result, Pass):
            raise result
        passes.append(result)
    return passes


def _minus_infinity(problem: Problem) -> Tensor:
    """−inf with a zero gradient, so that `backward` still works."""
    dynamics, point = problem.dynamics, problem.centre()
    moved = dynamics.transition(problem.t0, point)[0] if dynamics.discrete else dynamics.drift(problem.t0, point)
    tie = moved.sum() if moved.isfinite().all() else point.sum()
    return (tie if problem.noise is None else tie + problem.noise.sum()) * 0 - math.inf
