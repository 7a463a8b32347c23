"""Bayes' rule for a mixture and one observation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._autodiff import explaining_transforms
from torchmeso._checks import broadcast
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.observed import DEFAULT_NATS, as_observations, watching_the_cut
from torchmeso._inference.refinement import updated_within
from torchmeso._methods.base import Budget
from torchmeso._mixture import GaussianMixture, ScalarMixture, from_kernels
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso._transport.step.observation import Observation, Prediction, as_noise, check_prediction
from torchmeso._warning import warn
from torchmeso.laws._convert import as_law


@explaining_transforms
def update(
    mixture: Any,
    observe: Callable[[Tensor], Prediction],
    y: Any,
    noise_covariance: Any = None,
    *,
    kernels: int | None = None,
    tol: float | None = None,
) -> tuple[GaussianMixture | ScalarMixture, Tensor]:
    """Condition a mixture on an observation.

    A linear observation is exact, and adds no kernels. Otherwise the kernels that the observation favours are split
    first, often into thousands, wherever it is nonlinear across them or its likelihood is far from Gaussian. Both
    results are differentiable.

    Args:
        mixture: The prior: a mixture, or a Gaussian. Turn any other law into a mixture with `approximate`.
        observe: From states `(n, d)` to the observation's mean, `(n, m)` or `(n,)`, or to a torch distribution with n
            rows. Give an angle `VonMises` noise, since Gaussian noise would rule out the states across the cut at ±π.
        y: What was seen, `(*batch, m)`. NaN, or an array's mask, marks a missing component. A row may be partly
            missing if the components are independent or jointly Gaussian.
        noise_covariance: `(*batch, m, m)` or a number, to go with a mean; zero for an exact observation.
        kernels: The most kernels that the posterior may have. Pass it if you will update the posterior again.
        tol: The error to aim for in the log-evidence, in nats (default 0.05). `report.error` estimates it.

    Returns:
        The posterior, and the log-evidence log p(y) with shape `(*batch,)`.

    Example:
        A prior and a reading with equal variances meet half way.

        >>> import torch, torchmeso as tm
        >>> prior = tm.ScalarMixture(torch.zeros(1), torch.full((1,), 2.0))
        >>> posterior, log_evidence = tm.update(prior, lambda x: x, 2.0, 4.0)
        >>> round(posterior.mean.item(), 4), round(posterior.variance.item(), 4)
        (1.0, 2.0)
    """
    budget, law = Budget(kernels, None, tol), as_law(mixture, "mixture")
    prior, dtype, aim = law.gaussian, law.dtype or torch.float64, budget.tol or DEFAULT_NATS
    if prior is None:
        raise TypeError("mixture must be a Gaussian or a Gaussian mixture: pass tm.approximate(law) for any other law.")
    if not callable(observe):
        raise TypeError(f"observe must be a function of the state, but is a {type(observe).__name__}.")
    value, predict = torch.atleast_1d(as_observations(y, law.zeros())), _Predictor(observe, dtype, noise_covariance)
    if value.shape[-1] != (size := predict.size(prior)):
        raise ValueError(
            f"y must have shape (*batch, {size}), since observe gives {size} components, but has shape "
            f"{tuple(value.shape)}."
        )
    noise = as_noise(noise_covariance, size, law.home)
    predict.observe = watching_the_cut(observe, value, noise, 0)
    batch = broadcast(
        mixture=law.batch_shape, y=value.shape[:-1], noise_covariance=() if noise is None else noise.shape[:-2]
    )
    flat = Kernels(*(_flat(part, batch, rank) for rank, part in enumerate(prior, 1)))
    observation = Observation(predict, _flat(value, batch, 1), None if noise is None else _flat(noise, batch, 2), dtype)
    result = updated_within(flat, observation, aim)
    posterior, error = reduce(result.kernels, budget.kernels or result.kernels.size), float(result.error.max())
    if error > aim:
        warn(
            f"The log-evidence is good to about {error:.2g} nats, not tol = {aim:g}: the likelihood is too far from "
            "Gaussian for the kernels that fit in memory. Update with its components one at a time, or raise tol."
        )
    report = Report(predict.runs, posterior.size, error, float(result.lost.max()), error <= aim)
    log_evidence = result.log_evidence.reshape(batch).to(dtype)
    return from_kernels(posterior.reshape(batch), scalar=law.scalar, report=report, dtype=dtype), log_evidence


def _flat(tensor: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """The last `rank` axes, for each element of the `batch` in flat order."""
    event = tensor.shape[tensor.ndim - rank :]
    return tensor.expand((*batch, *event)).reshape(batch.numel(), *event)


class _Predictor:
    """`observe` on rows in the working dtype, checked and counted."""

    def __init__(self, observe: Callable[[Tensor], Prediction], dtype: torch.dtype, noise_covariance: Any) -> None:
        self.observe, self.runs = observe, 0
        self._dtype, self._has_noise = dtype, noise_covariance is not None

    def __call__(self, points: Tensor) -> Prediction:
        return self._checked(points.flatten(0, -2))[0]

    def size(self, prior: Kernels) -> int:
        """The number of components observed, from a trial on the heaviest kernel's mean."""
        state = prior.mean.detach().flatten(0, -2)[prior.log_weight.argmax()]
        return self._checked(state.repeat(prior.dim + 1, 1))[1]  # rows cannot then be mistaken for columns

    def _checked(self, rows: Tensor) -> tuple[Prediction, int]:
        self.runs += len(rows)
        return check_prediction(self.observe(rows.to(self._dtype)), len(rows), self._has_noise)
