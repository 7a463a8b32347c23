"""A problem with noise, as the verbs hand it to a method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.definitions import System
from torchmeso._systems.dynamics import Dynamics
from torchmeso.laws._base import Law


@dataclass(frozen=True)
class NoisyProblem:
    """`initial` and `params` have the same batch shape."""

    system: System
    initial: Law
    params: Law | None
    times: Tensor  # (T,), in the working dtype
    dtype: torch.dtype  # the user's
    output: Callable[..., Tensor] | None = None
    dt: float | None = None

    def element(self, i: int) -> "NoisyProblem":
        """One element of the batch, by flat index."""
        params = None if self.params is None else self.params.element(i)
        return replace(self, initial=self.initial.element(i), params=params)

    def dynamics(self) -> Dynamics:
        return Dynamics(self.system, self.initial.size, self.params, self.dtype, self.times)


class StartLaw(Law):
    """The law at the first time, in the internal coordinates of `dynamics`."""

    def __init__(self, initial: Law, dynamics: Dynamics) -> None:
        self.initial, self.dynamics = initial, dynamics
        self.dim = initial.dim + dynamics.size - dynamics.dim
        self.event_shape = (dynamics.size,)
        self.batch_shape, self.dtype, self.device = initial.batch_shape, initial.dtype, initial.device
        self.independent, self.smooth = initial.independent or initial.dim == 0, initial.smooth

    def transform(self, z: Tensor) -> Tensor:
        state = self._coordinates(self.initial.transform(z[..., : self.initial.dim]))
        return torch.cat([state, z[..., self.initial.dim :].expand(*state.shape[:-1], -1)], -1)

    def _coordinates(self, x: Tensor) -> Tensor:
        chart = self.dynamics.fields.chart
        if chart is None:
            return x
        u = chart.coordinates(x)
        if not vmapped() and not u.isfinite().all():
            raise ValueError(
                f"initial reaches {x.detach()[~u.isfinite()][0]:.6g}, outside the system's support, on an edge that "
                "is never reached, or outside the walls of `reflect`. Start from a point or a law strictly inside, "
                "such as a LogNormal for a positive state."
            )
        return u

    def _take(self, index: Tensor) -> Law:
        return StartLaw(self.initial.select(index), self.dynamics)

    @property
    def gaussian(self) -> Kernels | None:
        kernels = self.initial.gaussian
        chart = self.dynamics.fields.chart
        if kernels is None or (chart is not None and chart.bounded and self.initial.dim > 0):
            return None
        return self.dynamics.augment(kernels._replace(mean=self._coordinates(kernels.mean)))

    @property
    def random(self) -> list[int]:
        return [*self.initial.random, *range(self.dynamics.dim, self.dynamics.size)]
