"""Logarithmic coordinates for an ODE that keeps a positive start positive, as populations and concentrations do.

An ODE has no `support` to declare, but Gaussian kernels of such a state would reach below zero.
"""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._systems.definitions import ODE
from torchmeso._systems.dynamics import Dynamics
from torchmeso._systems.fields import Extra, Fields
from torchmeso._systems.support import Chart
from torchmeso.laws._base import Law

_NEAR_ZERO = 1e-12  # of a coordinate's typical size
_VANISHING = 1e-9  # a rate this far below its typical size is taken to vanish with its coordinate


class _ChartedFields(Fields):
    chart: Chart

    @property
    def constant_noise(self) -> Tensor:
        return self.chart.lower.new_zeros(self.dim, self.dim)

    def drift(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        return super().drift(t, self.state(u), extra) / self.chart.derivatives(u)[0]


def keep_positive(dynamics: Dynamics, initial: Law, times: Tensor) -> None:
    """Give `dynamics` a chart for each coordinate that starts on (0, ∞) and whose rate vanishes at zero."""
    system = dynamics.fields.system
    if not isinstance(system, ODE) or initial.gaussian is not None:
        return
    lower, upper = initial.bounds()
    positive = (lower == 0) & upper.isinf()
    if not positive.any():
        return
    with torch.no_grad():
        z = times.new_tensor([[-0.8], [0.1], [1.3]])
        points = torch.cat(
            [initial.transform(z.expand(-1, initial.dim)), z.expand(-1, dynamics.size - dynamics.dim)], -1
        )
        own = torch.eye(dynamics.dim, dynamics.size, dtype=torch.bool, device=z.device)
        edges = torch.where(own.unsqueeze(1) & positive[:, None, None], points * _NEAR_ZERO, points)  # (dim, 3, size)
        for t in (float(times[0]), float(0.37 * times[0] + 0.63 * times[-1])):
            typical = dynamics.drift(t, points)[:, : dynamics.dim].abs().amax(0)
            rate = dynamics.drift(t, edges).diagonal(dim1=0, dim2=2).abs().amax(0)
            positive = positive & (rate <= _VANISHING * typical)
    if positive.any():
        support = constraints.greater_than(torch.zeros_like(lower).masked_fill(~positive, -math.inf))
        dynamics.fields = _ChartedFields(system, dynamics.dim, dynamics.dtype, times)
        dynamics.fields.chart = Chart(support, dynamics.dim, dynamics.dtype, times.device)
