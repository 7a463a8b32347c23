"""How far functions are from linear across kernels. While they are close, kernels stay Gaussian and need no windows."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import Dynamics
from torchmeso.points import normal

_SPARE_POINTS = 24  # beyond those that a linear fit takes up
_REACH = 1.5  # in deviations: the points lie this much wider than the kernel, to feel what its tails do
_ROUNDING = 8.0  # in eps of a function's values


class Probe:
    """Scattered points: a symmetric rule cannot tell an odd function, such as x³, from a line."""

    def __init__(self, dynamics: Dynamics, like: Tensor) -> None:
        self.dynamics = dynamics
        count = dynamics.size + _SPARE_POINTS
        self.standard = _REACH * normal(count, dynamics.size, "sobol", dtype=like.dtype, device=like.device)
        self.linear = torch.linalg.qr(pad(self.standard, (1, 0), value=1.0)).Q

    def points(self, kernels: Kernels) -> Tensor:
        return kernels.mean.unsqueeze(-2) + (quick_factor(kernels.covariance) @ self.standard.mT).mT

    @torch.no_grad()
    def of_step(self, before: Kernels, after: Kernels, t0: float, t1: float, ahead: float) -> float:
        """What a step adds to the error, in the deviations that the noise will have made after the time `ahead`."""
        if self.dynamics.discrete:
            kernels, h, points = before, 1.0, self.points(before)
            values, noise = self.dynamics.transition(t0, points)
        else:
            kernels, h, points = after, t1 - t0, self.points(after)
            values, noise = self.dynamics.drift(t1, points), self.dynamics.noise(t1, points)
        weight = kernels.log_weight.softmax(0)
        mean_noise = noise if noise.ndim == 2 else noise.mean(1)
        reference = (after.covariance + ahead * mean_noise).movedim(0, -1) @ weight
        bend = self._residual(kernels, values, reference)
        if noise.ndim > 2:
            scale = reference.diagonal().sqrt().clamp(min=torch.finfo(noise.dtype).tiny ** 0.5)
            bend = bend + (noise.std(1) / scale / scale[:, None]).amax((-1, -2))
        return h * float(weight @ bend)

    @torch.no_grad()
    def of_values(self, kernels: Kernels, values: Tensor) -> float:
        """The same for a function with `values` at `points(kernels)`, in its own deviations."""
        weight, offsets = kernels.log_weight.softmax(0), values - values.mean(1, keepdim=True)
        reference = (offsets.mT @ offsets).movedim(0, -1) @ weight / len(self.standard)
        return float(weight @ self._residual(kernels, values, reference))

    def _residual(self, kernels: Kernels, values: Tensor, reference: Tensor) -> Tensor:
        offsets = values - values[:, :1]
        residual = offsets - self.linear @ (self.linear.mT @ offsets)
        # Rounding x shifts a value by eps·|x|/deviation of its range.
        spread = kernels.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        remoteness = torch.where(spread > 0, kernels.mean.abs() / spread, 0.0).amax(-1)[:, None, None]
        size = values.abs().amax(1, keepdim=True) + remoteness * offsets.abs().amax(1, keepdim=True)
        residual = residual.masked_fill(residual.abs() <= _ROUNDING * torch.finfo(self.dynamics.dtype).eps * size, 0.0)
        white = torch.linalg.solve_triangular(quick_factor(reference), residual.flatten(0, 1).mT, upper=False)
        return white.square().sum(0).reshape(kernels.size, -1).mean(-1).sqrt()
