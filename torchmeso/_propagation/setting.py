"""A system with its start, its parameters and its times: read and checked once, for every verb that takes them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import check_positive, check_times, working_dtype
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso._methods.base import Simulator, format_row
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._propagation.common import describer
from torchmeso._systems.calling import Caller
from torchmeso._systems.clock import paced_rows
from torchmeso._systems.definitions import SDE, as_system
from torchmeso._systems.dynamics import count_steps
from torchmeso._systems.fields import Extra
from torchmeso._systems.signals import as_params
from torchmeso._systems.trajectories import solve
from torchmeso.errors import DivergenceError
from torchmeso.laws._combine import Product
from torchmeso.laws._convert import as_law, join


@dataclass(frozen=True)
class _Trajectories(Simulator):
    """Tells when paths blow up, between the output times too."""

    losses: list[float] = field(default_factory=list)  # as `solve` notes them

    def require_finite(self, theta: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        try:
            super().require_finite(theta, y, weights)
        except DivergenceError as error:
            assert self.times is not None and error.time is not None
            time = max(self.losses, default=None)
            if time is None or ((self.times > time) & (self.times < error.time)).any():  # an output failed later still
                raise
            message = f"{error} The last of those paths is lost near t = {time:.6g}."
            raise DivergenceError(message, min(time, error.time), error.share) from None


class Setting:
    """`inputs` is the joint law of the start and the parameters, with the state's columns first."""

    def __init__(self, system: Any, initial: Any, t: Any, params: Any, dt: float | None) -> None:
        self.system = as_system(system)
        self.initial = as_law(initial, "initial")
        if self.initial.layout is not None:
            raise TypeError("initial cannot have names, since the state is a tensor (n, d): pass a list.")
        self.params = None if params is None else as_params(params, self.initial, t)
        self.inputs = self.initial if self.params is None else join(self.initial, self.params)
        self.initial, self.params = (_on(law, self.inputs.device) for law in (self.initial, self.params))
        require_within(self.initial.size, MAX_DIMENSION, "coordinates of the state", "use a reduced model")
        self.dtype = self.inputs.dtype or working_dtype(self.inputs.home)
        self.times = check_times(t, "t", self.inputs.home)
        self.dt = None if dt is None else check_positive(dt, "dt")
        if self.dt is not None:
            count_steps((self.times[-1] - self.times[0]).item(), self.dt)
        self.caller = Caller(self.dtype, self.times)

    @property
    def batch_shapes(self) -> dict[str, Sequence[int]]:
        return {"initial": self.initial.batch_shape, "params": () if self.params is None else self.params.batch_shape}

    def noisy(self, output: Callable[..., Tensor] | None, batch: torch.Size | None = None) -> NoisyProblem:
        batch = batch or self.inputs.batch_shape
        params = None if self.params is None else self.params.expand(batch)
        return NoisyProblem(self.system, self.initial.expand(batch), params, self.times, self.dtype, output, self.dt)

    def split(self, theta: Tensor) -> tuple[Tensor, Extra]:
        """Rows of `inputs` as states, and the arguments that follow the states in a callback."""
        dim, size = self.initial.size, self.inputs.size
        return theta[:, :dim], () if self.params is None else (self.params.pack(theta[:, dim:size], self.dtype),)

    def typical_rows(self, count: int) -> tuple[Tensor, Extra]:
        """`split` of so many copies of a typical input, on which to try a function."""
        law = self.inputs.element(0)
        return self.split(law.transform(self.times.new_zeros(1, law.dim)).repeat(count, 1))

    @torch.no_grad()
    def reads_time(self, *functions: Callable[..., Any] | None) -> bool:
        """Whether the system or any of the `functions` reads t. A solver's options are in real time too."""
        system, blind, rows = self.system, self.caller.blind(), self.typical_rows(2)
        own = [getattr(system, name, None) for name in ("f", "drift", "diffusion", "step", "noise_covariance")]
        try:
            for function in filter(callable, [*own, *(getattr(system, "jumps", None) or ())[:1], *functions]):
                blind.raw(function, self.times[0], *rows)
        except Exception:  # any use of t fails somehow; a fault of the function's own shows at its next call
            return True
        return bool(getattr(system, "options", None))

    def as_given(self, t: Any, times: Tensor) -> Tensor:
        """The user's `t` if it is a tensor, and otherwise the `times` that were read from it."""
        return t if isinstance(t, Tensor) else times.to(self.caller.time_dtype)

    def simulator(
        self, output: Callable[..., Tensor] | None, progress: bool | None, lengths: Tensor | None = None
    ) -> Simulator:
        """The paths of a system without noise, as a function of `inputs`.

        On a clock, whose gaps have the `lengths` `(B, T)`, one more column tells each row's series.
        """
        system = self.system
        assert not isinstance(system, SDE)
        losses: list[float] = []

        def run(theta: Tensor) -> Tensor:
            start, extra = self.split(theta)
            own, rows = (system, extra) if lengths is None else paced_rows(system, extra, lengths[theta[:, -1].long()])
            paths = solve(own, start, self.times, rows, self.dtype, dt=self.dt, progress=progress, losses=losses)
            if output is None:
                return paths.movedim(0, 1)
            shown = [self.caller.rows(output, "output", t, x, extra) for t, x in zip(self.times, paths, strict=True)]
            # An output can hide a divergence, for instance behind a comparison.
            broken = ~paths.isfinite().all(-1, keepdim=True)
            return torch.stack(shown).masked_fill(broken, torch.nan).movedim(0, 1)

        return _Trajectories(run, self.times, self._describe, losses)

    def _describe(self, row: Tensor) -> str:
        start = f"initial = {format_row(row[: self.initial.size])}"
        rest = row[self.initial.size : self.inputs.size]
        return start if self.params is None else f"{start}, params = {describer(self.params)(rest)}"


def _on(law: Any, device: torch.device | None) -> Any:
    """A law of lists, numbers or scipy has no device of its own, so it takes that of the other inputs."""
    if law is None or law.device is not None or device in (None, law.home):
        return law
    return (law if isinstance(law, Product) else Product([law], "initial")).replaced(device=device)
