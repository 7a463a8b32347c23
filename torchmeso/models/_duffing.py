"""The Duffing oscillator under white noise."""

import math
from collections.abc import Mapping

import torch
from scipy import integrate
from torch import Tensor

from torchmeso._systems import ODE, SDE
from torchmeso.models._coefficients import coefficient, overrides

_PARAMS = ("damping", "linear", "cubic", "amplitude", "frequency")


class Duffing:
    """The oscillator x'' + damping x' + linear x + cubic x³ = amplitude cos(frequency t) + √noise B'.

    The state is (x, x'). Calling it as `duffing(t, x, params)` gives the drift. `params` is a dict that may replace
    any coefficient but `noise` run by run; another key is refused. Each coefficient is one number or a scalar tensor.

    Args:
        damping: The coefficient of x'; by default 0.4.
        linear: The coefficient of x. A negative one makes two wells, as the default of −1 does.
        cubic: The coefficient of x³; by default 0.1.
        noise: The variance that the velocity gains in a unit of time; by default 0.8.
        amplitude: The size of the harmonic force; by default 0.
        frequency: Its angular frequency; by default 1.

    Example:
        >>> import torch, torchmeso as tm
        >>> duffing = tm.models.Duffing(damping=0.5, linear=1.0, cubic=0.0, noise=1.0)  # tends to N(0, I)
        >>> duffing(0.0, torch.tensor([[1.0, 2.0]])).tolist()
        [[2.0, -2.0]]
        >>> print(f"{duffing.stationary_log_prob(torch.zeros(2)).exp():.4f}")  # 1 / 2π
        0.1592
    """

    def __init__(
        self,
        damping: float | Tensor = 0.4,
        linear: float | Tensor = -1.0,
        cubic: float | Tensor = 0.1,
        noise: float | Tensor = 0.8,
        *,
        amplitude: float | Tensor = 0.0,
        frequency: float | Tensor = 1.0,
    ) -> None:
        values = dict(zip((*_PARAMS, "noise"), (damping, linear, cubic, amplitude, frequency, noise), strict=True))
        self._values = {name: coefficient(value, name) for name, value in values.items()}
        for name, value in self._values.items():
            if value.ndim:
                raise ValueError(f"`{name}` must be one number. For a batch of values, give them in `params`.")
        if noise < 0:
            raise ValueError(f"`noise` is a variance per unit of time and cannot be negative, but is {noise}.")
        self._forced = isinstance(amplitude, Tensor) or amplitude != 0

    def __call__(self, t: Tensor | float, x: Tensor, params: Mapping[str, Tensor] | None = None) -> Tensor:
        """The drift at the time `t` and the states `x` `(n, 2)`, with the coefficients that `params` replaces."""
        if x.shape[-1] != 2:
            raise ValueError(f"The state is (position, velocity), so it has shape (n, 2), not {tuple(x.shape)}.")
        c = {**self._values, **overrides(params, _PARAMS, "Duffing")}
        q, v = x.unbind(-1)
        force = -c["damping"] * v - q * (c["linear"] + c["cubic"] * q * q)
        if self._forced or (params is not None and "amplitude" in params):
            force = force + c["amplitude"] * torch.cos(c["frequency"] * t)
        return torch.stack([v, force], -1)

    def system(self) -> SDE | ODE:
        """The oscillator as an `SDE`, or as an `ODE` when `noise` is zero."""
        noise = self._values["noise"]
        if noise == 0:
            return ODE(self)
        return SDE(self, torch.stack([torch.zeros_like(noise), noise.sqrt()])[:, None])

    def stationary_log_prob(self, x: Tensor) -> Tensor:
        """The exact stationary log-density at `x` `(..., 2)`: −2 damping · energy / noise, normalised.

        It is a reference to compare with, and carries no gradient for the coefficients.
        """
        damping, linear, cubic, amplitude, _, noise = (value.item() for value in self._values.values())
        if amplitude or min(damping, noise) <= 0 or cubic < 0 or (cubic == 0 and linear <= 0):
            raise ValueError(
                "A stationary density needs positive `damping` and `noise`, no `amplitude`, and a spring that "
                "confines: a positive `cubic`, or none and a positive `linear`."
            )
        temperature = noise / (2 * damping)
        a, b = linear / (2 * temperature), cubic / (4 * temperature)
        q, v = x.unbind(-1)
        log_velocity = -v * v / (2 * temperature) - math.log(2 * math.pi * temperature) / 2
        return log_velocity - q * q * (a + b * q * q) - _log_partition(a, b)


def _log_partition(a: float, b: float) -> float:
    """log ∫ exp(−a q² − b q⁴) dq."""
    if b == 0:
        return math.log(math.pi / a) / 2
    well = math.sqrt(max(-a / (2 * b), 0.0))
    floor = -b * well**4
    # Forty widths from a well the integrand is below the smallest float.
    reach = 40 * min(b**-0.25, abs(a) ** -0.5 if a else math.inf)
    area, _ = integrate.quad(
        lambda q: math.exp(floor - q * q * (a + b * q * q)), max(well - reach, 0.0), well + reach, points=[well]
    )
    return math.log(2 * area) - floor
