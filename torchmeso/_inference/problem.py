"""One series and one model, without a batch: what the three filters are given, and what they give back."""

import contextlib
import copy
import enum
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.observation import Observation, Prediction, check_prediction
from torchmeso._inference.refinement import TOLERATED, assimilate
from torchmeso._inference.splitting import carry, keep, keep_finite
from torchmeso._methods.base import percent
from torchmeso._systems.calling import Caller
from torchmeso._systems.dynamics import Dynamics
from torchmeso.laws._base import Law

_CONVERGENCE = 2.0  # a finer level has a quarter of the error, so a third of the difference; this leaves a margin


class Want(enum.Enum):
    LIKELIHOOD = enum.auto()
    FILTERED = enum.auto()
    SMOOTHED = enum.auto()


class Pass(NamedTuple):
    """One run over a series."""

    increments: Tensor  # (T,): log p(y[i] | y[:i])
    marginals: list[Kernels]  # in the kernels' own coordinates; empty if only the likelihood was wanted
    lost: float = 0.0
    error: float = 0.0  # in nats


class Unsuited(Exception):
    """This filter cannot serve the problem, and a more general one must."""


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """Around calls at points where the model need not be defined. A real fault is raised again by the next filter."""
    try:
        yield
    except ValueError as error:
        raise Unsuited from error


class Start(NamedTuple):
    kernels: Kernels
    increments: list[Tensor]  # of the first row of y, if it is at t0; otherwise empty
    misfit: float  # of the kernels to the initial law


@dataclass(frozen=True)
class Problem:
    """Kernels live in the internal coordinates of `dynamics`."""

    dynamics: Dynamics
    initial: Law
    observe: Callable[..., Any]
    noise: Tensor | None  # (m, m)
    t0: float
    times: list[float]
    y: Tensor  # (T, m), in the working dtype
    dt: float | None
    cap: int | None

    @functools.cached_property
    def gaps(self) -> list[tuple[float, float]]:
        """The span that leads up to each row of y. The first is empty if the initial law is at that row's time."""
        return list(zip([self.t0, *self.times[:-1]], self.times, strict=True))

    @functools.cached_property
    def seen(self) -> list[bool]:
        """Whether each row of y holds anything."""
        return (~self.y.isnan().all(-1)).tolist()

    def predict(self, t: float, points: Tensor) -> Prediction:
        """What `observe` gives at points `(n, size)`."""
        return self._predict(self.dynamics.fields.caller, t, points)

    def _predict(self, caller: Caller, t: float, points: Tensor) -> Prediction:
        state, extra = self.dynamics.rows(points)
        value = caller.raw(self.observe, t, self.dynamics.fields.state(state), extra)
        return check_prediction(value, len(points), self.noise is not None)[0]

    def observation(self, i: int) -> Observation:
        return Observation(functools.partial(self.predict, self.times[i]), self.y[i], self.noise, self.dynamics.dtype)

    def start(self, target: float, *, observed: bool = True) -> Start:
        """The law at t0; if `observed`, given any row of y at t0, which is then judged inside the law's support."""
        kernels, internal = self._source()
        increments = []
        if observed and self.t0 == self.times[0]:
            increments = [self.y.new_zeros(())]
            if self.seen[0]:
                observation = self.observation(0)
                if internal is not None:
                    observation = observation._replace(predict=lambda z: self.predict(self.t0, internal(z)))
                kernels, increments[0], *_ = assimilate(kernels, observation, target)
        if internal is None:
            return Start(kernels, increments, 0.0)
        kernels, misfit = carry(kernels, internal, target)
        kernels, outside = keep_finite(kernels)
        if outside > TOLERATED:
            raise ValueError(
                f"initial puts probability outside the system's support (kernels that hold {percent(outside)} reach "
                "past it). Use a law that stays inside, such as a LogNormal for a positive state."
            )
        return Start(kernels, increments, misfit)

    def _source(self) -> tuple[Kernels, Callable[[Tensor], Tensor] | None]:
        """Gaussian kernels that give the initial law, and their map to internal coordinates unless they are in them."""
        law, chart, like = self.initial, self.dynamics.fields.chart, self.y
        kernels = law.gaussian
        if kernels is None:
            identity = torch.eye(law.dim, dtype=like.dtype, device=like.device)
            kernels = Kernels(like.new_zeros(1), like.new_zeros(1, law.dim), identity.unsqueeze(0))
        kernels = Kernels(*(part.to(like) for part in keep(kernels, kernels.log_weight.isfinite())))
        if law.gaussian is not None and chart is None:
            return self.dynamics.augment(kernels), None
        width, transformed = kernels.dim, law.gaussian is None

        def internal(rows: Tensor) -> Tensor:
            state = law.transform(rows[:, :width]) if transformed else rows[:, :width]
            return torch.cat([state if chart is None else chart.coordinates(state), rows[:, width:]], -1)

        return self.dynamics.augment(kernels), internal

    def centre(self) -> Tensor:
        """A typical initial point `(1, size)`."""
        state = self.initial.transform(self.y.new_zeros(1, self.initial.dim)).to(self.y)
        chart = self.dynamics.fields.chart
        state = state if chart is None else chart.coordinates(state)
        if not state.isfinite().all():
            raise ValueError("initial lies outside the system's support, or on its edge. Start strictly inside it.")
        return pad(state, (0, self.dynamics.size - self.dynamics.dim))

    @functools.cached_property
    def steady_system(self) -> bool:
        """Whether the system's functions leave t unread, so that all steps of one length are the same."""
        blind = copy.copy(self.dynamics)
        blind.fields = copy.copy(blind.fields)
        blind.fields.caller = self._blind_caller()
        t, point = self.t0, self.centre().detach()
        if blind.discrete:
            return _succeeds(lambda: blind.transition(t, point))
        return _succeeds(lambda: (blind.drift(t, point), blind.noise(t, point)))

    @functools.cached_property
    def steady_observation(self) -> bool:
        """Whether `observe` leaves t unread."""
        return _succeeds(lambda: self._predict(self._blind_caller(), self.t0, self.centre().detach()))

    def _blind_caller(self) -> Caller:
        return _BlindCaller(self.dynamics.dtype, self.y.new_tensor([self.t0, self.times[-1]]))


def disagreement(coarse: Pass, fine: Pass) -> float:
    """An estimate of the finer pass's error. Moments count too, a shift of one deviation as one nat."""
    difference = (fine.increments - coarse.increments).detach()
    error = torch.maximum(difference.sum().abs(), difference.norm()) / _CONVERGENCE  # terms may cancel by chance
    for first, second in zip(coarse.marginals, fine.marginals, strict=True):
        (mean, covariance), (other, wide) = first.detach().moments(), second.detach().moments()
        spread, wider = covariance.diagonal().sqrt(), wide.diagonal().sqrt()
        scale = spread + wider + torch.finfo(mean.dtype).eps ** 0.25 * mean.abs()  # an exact observation has no spread
        error = torch.maximum(
            error, 2 * (((mean - other).abs() + (spread - wider).abs()) / scale).nan_to_num(0.0).max()
        )
    return float(error)


class _NoTime:
    """Stands in for t, and fails at any use."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("t was read")

    __eq__ = __ne__ = __bool__ = __hash__ = __repr__ = _refuse


class _BlindCaller(Caller):
    def time(self, t: float | Tensor) -> Any:
        return _NoTime()


def _succeeds(call: Callable[[], Any]) -> bool:
    try:
        with torch.no_grad():
            call()
    except Exception:  # whatever the use of t, it fails somehow; a fault of the function's own shows at its next call
        return False
    return True
