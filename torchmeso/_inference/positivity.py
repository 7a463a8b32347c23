"""Logarithmic coordinates for an ODE that keeps a positive start positive, as populations and concentrations do.

An ODE has no `support` to declare, but Gaussian kernels of such a state would reach below zero.
"""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmeso._autodiff import in_any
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
    positive = ~in_any(~((lower == 0) & upper.isinf()).all(0))
    if not positive.any():
        return
    with torch.no_grad():
        z = times.new_tensor([-0.8, 0.1, 1.3])[:, None, None].expand(-1, len(lower), 1)
        state = initial.transform(z.expand(-1, -1, initial.dim))
        points = torch.cat([state, z.expand(-1, -1, dynamics.size - dynamics.dim)], -1).transpose(0, 1).unsqueeze(1)
        own = torch.eye(dynamics.dim, dynamics.size, dtype=torch.bool, device=z.device)
        edges = torch.where((own & positive[:, None]).unsqueeze(1), points * _NEAR_ZERO, points)  # (B, dim, 3, size)
        for t in (float(times[0]), float(0.37 * times[0] + 0.63 * times[-1])):
            typical = dynamics.drift(t, points)[:, 0, :, : dynamics.dim].abs().amax(1)
            rate = dynamics.drift(t, edges).diagonal(dim1=1, dim2=3).abs().amax(1)
            positive = positive & ~in_any(~(rate <= _VANISHING * typical).all(0))
    if positive.any():
        support = constraints.greater_than(times.new_zeros(dynamics.dim).masked_fill(~positive, -math.inf))
        dynamics.fields = _ChartedFields(system, dynamics.dim, dynamics.dtype, times)
        dynamics.fields.chart = Chart(support, dynamics.dim, dynamics.dtype, times.device)
