"""A system's drift and noise on plain rows, in Itô's form and in the coordinates that kernels live in."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._checks import check_covariance, working_dtype
from torchmeso._gaussian.factor import factor, gram
from torchmeso._systems.calling import Caller, wrong_shape
from torchmeso._systems.definitions import ODE, SDE, Map, System
from torchmeso._systems.support import Chart

Extra = tuple[Any, ...]  # () or (params,), aligned with the rows

# Stratonovich's correction differences the diffusion over the noise of this share of the whole span, in units of
# eps^(2/3): there the rounding and the truncation errors of a central difference balance.
_DIFFERENCE_TIME = 4.0


class OutOfRuns(Exception):
    """The next call would pass `Fields.most_runs`."""


class Fields:
    """Rows u are `(n, dim)`. Noise that is the same for all rows comes with a first axis of length one."""

    def __init__(self, system: System, dim: int, dtype: torch.dtype, times: Tensor) -> None:
        self.system, self.dim = system, dim
        self.caller = Caller(dtype, times)
        self.runs, self.most_runs = 0, math.inf
        self.checking = True  # whether values may be read back from the device, to check them
        support, reflect, angles = (getattr(system, name, None) for name in ("support", "reflect", "angles"))
        plain = support is None and reflect is None and not angles
        self.chart = None if plain else Chart(support, dim, dtype, times.device, reflect, angles or ())
        self._difference = (_DIFFERENCE_TIME * torch.finfo(dtype).eps ** (2 / 3) * float(times[-1] - times[0])) ** 0.5
        self._noise_root: Tensor | None = None  # of dB
        self._diffusion: Tensor | None = None  # (1, d, m), if the user gave a matrix
        self._noise: Tensor | None = None  # (1, d, d), likewise
        self._read_matrices(system, times.device)
        self._constant = self._constant_noise()

    def _read_matrices(self, system: System, device: torch.device) -> None:
        dtype = working_dtype(device)
        if isinstance(system, SDE):
            if system.noise_covariance is not None:
                self._noise_root = factor(system.noise_covariance.to(device, dtype))
            if isinstance(system.diffusion, Tensor):
                self._require_rows(system.diffusion, "diffusion")
                self._diffusion = self._whitened(system.diffusion.to(device, dtype).unsqueeze(0))
                self._noise = gram(self._diffusion)
        elif isinstance(system, Map) and isinstance(system.noise_covariance, Tensor):
            self._require_rows(system.noise_covariance, "noise_covariance")
            self._noise = system.noise_covariance.to(device, dtype).unsqueeze(0)
        elif isinstance(system, ODE) or system.noise_covariance is None:
            self._noise = torch.zeros(1, self.dim, self.dim, dtype=dtype, device=device)

    def _require_rows(self, matrix: Tensor, name: str) -> None:
        if len(matrix) != self.dim:
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}, but the state has {self.dim} coordinates, and it needs a row "
                "for each. If `initial` is a batch that was meant as one state, use Independent(initial, 1)."
            )

    @property
    def constant_noise(self) -> Tensor | None:
        """The noise's covariance `(dim, dim)`, if it is known to depend on nothing."""
        return self._constant

    def _constant_noise(self) -> Tensor | None:
        chart, silent = self.chart, isinstance(self.system, Map) and self.system.noise_covariance is None
        if self._noise is None or chart is None or silent:
            return None if self._noise is None else self._noise[0]
        noise = self._noise[0] / chart.extent / chart.extent.unsqueeze(-1)
        shared = (noise != 0) & ~torch.eye(self.dim, dtype=torch.bool, device=noise.device)
        # A fold mirrors the noise that its coordinate shares with others.
        mirrored = bool(chart.walls) and (anywhere(shared[chart.walls]) or (self.dim > 1 and noise.requires_grad))
        return None if chart.curved or mirrored else noise

    def state(self, u: Tensor) -> Tensor:
        """The user's coordinates. Within a support they are legal also where u has diverged, and that stays NaN."""
        return u if self.chart is None else self.chart.state(u.nan_to_num(0.0))

    def count(self, rows: int) -> None:
        if self.runs + rows > self.most_runs:
            raise OutOfRuns
        self.runs += rows

    def drift(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        """du/dt of an ODE or SDE; where the noise vanishes at a wall, the rate of the chart's straight coordinate."""
        system = self.system
        assert not isinstance(system, Map)
        self.count(len(u))
        if isinstance(system, ODE):
            return self.caller.vector(system.f, "f", t, u, extra)
        drift, chart = self.caller.vector(system.drift, "drift", t, self.state(u), extra), self.chart
        if chart is not None:
            u = chart.off_walls(u)
            slope, bend = chart.derivatives(u)
            drift = drift / slope
            if system.kind == "ito" and chart.curved:
                drift = drift - 0.5 * bend * self.diffusion(t, u, extra).square().sum(-1)
        # Stratonovich's equation obeys the chain rule, so it is converted after the change of coordinates.
        if system.kind == "stratonovich" and self.constant_noise is None:
            drift = drift + self._stratonovich_drift(t, u, extra)
        return drift if chart is None else chart.straightened(drift, slope)

    def _stratonovich_drift(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        """½ Σⱼ (gⱼ·∇) gⱼ, by central differences, so the diffusion need not be differentiable."""
        total = torch.zeros_like(u)
        for j, column in enumerate(self.diffusion(t, u, extra).unbind(-1)):
            ahead, behind = (self.diffusion(t, u + sign * self._difference * column, extra)[..., j] for sign in (1, -1))
            if self.chart is not None and self.chart.walls:  # a fold between the two flips the sign
                ahead, behind = (part.abs() * column.sign() for part in (ahead, behind))
            total = total + (ahead - behind)
        return total / (4 * self._difference)

    def diffusion(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        """An SDE's `(n or 1, dim, m)`, for a standard Brownian motion."""
        matrix, u = self._diffusion, u if self.chart is None else self.chart.off_walls(u)
        if matrix is None:
            assert isinstance(self.system, SDE) and callable(self.system.diffusion)
            value = self.caller.raw(self.system.diffusion, t, self.state(u), extra)
            if not isinstance(value, Tensor) or value.ndim != 3 or value.shape[:2] not in (u.shape, (1, self.dim)):
                remedy = "For one noise per coordinate, return torch.diag_embed(scales)."
                raise wrong_shape("diffusion", f"(n, d, m) = ({len(u)}, {self.dim}, m)", value, remedy)
            matrix = self._whitened(_unexpanded(value).to(u.dtype))
        return matrix if self.chart is None else matrix / self.chart.derivatives(u)[0].unsqueeze(-1)

    def _whitened(self, matrix: Tensor) -> Tensor:
        if self._noise_root is None:
            return matrix
        if matrix.shape[-1] != len(self._noise_root):
            raise ValueError(
                f"noise_covariance has shape {tuple(self._noise_root.shape)}, but diffusion has {matrix.shape[-1]} "
                "columns: it needs a row and a column for each."
            )
        return matrix @ self._noise_root

    def noise(self, t: float, u: Tensor, extra: Extra) -> Tensor:
        """The covariance `(n or 1, dim, dim)` that an ODE or SDE adds in a unit of time."""
        constant = self.constant_noise
        return gram(self.diffusion(t, u, extra)) if constant is None else constant.unsqueeze(0)

    def transition(self, t: float, u: Tensor, extra: Extra) -> tuple[Tensor, Tensor]:
        """The mean `(n, dim)` and covariance `(n or 1, dim, dim)` of a Map's next state."""
        assert isinstance(self.system, Map)
        self.count(len(u))
        x = self.state(u)
        mean, noise = self.caller.vector(self.system.step, "step", t, x, extra), self._map_noise(t, x, extra)
        if self.chart is None:
            return mean, noise
        # Gaussian noise would leave the support. On a half-line this is the lognormal of the same mean and variance.
        mean = self.chart.coordinates(mean)
        slope, bend = self.chart.derivatives(mean)
        ratio = (noise.diagonal(dim1=-2, dim2=-1) * (bend / slope).square()).clamp(min=torch.finfo(u.dtype).eps)
        scale = (ratio.log1p() / ratio).sqrt() / slope
        noise = noise * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        return mean - 0.5 * bend * noise.diagonal(dim1=-2, dim2=-1), noise

    def _map_noise(self, t: float, x: Tensor, extra: Extra) -> Tensor:
        if self._noise is not None:
            return self._noise
        assert isinstance(self.system, Map) and callable(self.system.noise_covariance)
        value = self.caller.raw(self.system.noise_covariance, t, x, extra)
        square = (self.dim, self.dim)
        if not isinstance(value, Tensor) or value.shape not in ((len(x), *square), (1, *square), square):
            remedy = "For independent noises, return torch.diag_embed(variances)."
            raise wrong_shape("noise_covariance", f"(n, d, d) = {(len(x), *square)}", value, remedy)
        value = _unexpanded(value.reshape(-1, *square))
        # Rows that are not finite have diverged, which the caller reports with their probability.
        if self.checking:
            check_covariance(value[value.isfinite().all(-1).all(-1)], "noise_covariance")
        return value.to(x.dtype)


def _unexpanded(rows: Tensor) -> Tensor:
    return rows[:1] if rows.stride(0) == 0 else rows
