"""From a filter's own coordinates to what the user asked to see."""

from collections.abc import Callable

from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._inference.refinement import TOLERATED
from torchmeso._inference.splitting import carry, keep_finite
from torchmeso._methods.base import percent
from torchmeso._mixture.reduction import reduce
from torchmeso._propagation.common import Responses
from torchmeso._systems.dynamics import Dynamics
from torchmeso.errors import ModelError

_MISFIT_PER_NAT = 0.04
_MOST_SHOWN = 4000  # kernels at each time, unless the user gave a cap


class Display:
    """Turns kernels into those of `output`, or of the user's state if that is None."""

    def __init__(self, output: Callable[..., Tensor] | None, aim: float, cap: int | None) -> None:
        self.output, self.target, self.cap = output, aim * _MISFIT_PER_NAT, cap or _MOST_SHOWN
        self.responses = Responses("output")

    def __call__(self, dynamics: Dynamics, times: list[float], marginals: list[Kernels]) -> Kernels:
        """Kernels `(T, K, ...)`."""
        each = zip(times, marginals, strict=True)
        return stack([reduce(self._one(dynamics, t, kernels), self.cap) for t, kernels in each])

    def _one(self, dynamics: Dynamics, t: float, kernels: Kernels) -> Kernels:
        if self.output is None:
            state = kernels.marginal(slice(dynamics.dim))
            return state if dynamics.fields.chart is None else carry(state, dynamics.fields.state, self.target)[0]
        kernels, _ = carry(kernels, lambda x: self.responses(dynamics.call(self.output, "output", t, x)), self.target)
        kernels, share = keep_finite(kernels)
        if share > TOLERATED:
            raise ModelError(
                f"output gave NaN or infinite values for about {percent(share)} of the probability at t = {t:.6g}. "
                "Make it valid wherever the state may be."
            )
        return kernels
