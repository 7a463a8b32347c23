"""Bayes' rule for a mixture and one observation."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import broadcast
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._inference.observed import DEFAULT_NATS, as_observations, watching_the_cut
from torchmeso._inference.refinement import Updated, assimilate
from torchmeso._inference.splitting import keep
from torchmeso._methods.base import Budget
from torchmeso._mixture import GaussianMixture, ScalarMixture, from_kernels
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso._transport.observation import Observation, Prediction, as_noise, check_prediction
from torchmeso.errors import AccuracyWarning
from torchmeso.laws._convert import as_law

_MISFIT_PER_NAT = 0.02  # far tighter than the evidence needs, for the sake of the posterior's shape
_LEVELS = 4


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

    Each kernel is updated by cubature. Kernels that the observation favours are split first wherever it is nonlinear
    across them, or where its likelihood is far from Gaussian. Both results are differentiable.

    Args:
        mixture: The prior: a mixture, or a Gaussian. Turn any other law into a mixture with `approximate`.
        observe: From states `(n, d)` to the observation's mean `(n, m)`, or to a torch distribution with n rows.
        y: What was seen, `(*batch, m)`. NaN, or an array's mask, marks a missing component.
        noise_covariance: `(*batch, m, m)` or a number, to go with a mean; zero for an exact observation.
        kernels: The most kernels that the posterior may have.
        tol: The error to aim for in the log-evidence, in nats (default 0.05). `report.error` estimates it.

    Returns:
        The posterior, and the log-evidence log p(y) with shape `(*batch,)`.

    Example:
        >>> prior = tm.ScalarMixture(torch.zeros(1), torch.full((1,), 2.0))
        >>> posterior, log_evidence = tm.update(prior, lambda x: x, 2.0, 4.0)
        >>> round(posterior.mean.item(), 4), round(posterior.variance.item(), 4)
        (1.0, 2.0)
    """
    budget = Budget(kernels, None, tol)
    law = as_law(mixture, "mixture")
    prior = law.gaussian
    if prior is None:
        raise TypeError("mixture must be a Gaussian or a Gaussian mixture: pass tm.approximate(law) for any other law.")
    if not callable(observe):
        raise TypeError(f"observe must be a function of the state, but is a {type(observe).__name__}.")
    dtype = law.dtype or torch.float64
    value = as_observations(y, law.zeros())
    predict = _Predictor(observe, dtype, noise_covariance is not None)
    size = predict.size(prior)
    value = _as_observed(value, size)
    noise = as_noise(noise_covariance, size, law.home)
    predict.observe = watching_the_cut(observe, value, noise, 0)
    batch = broadcast(
        mixture=law.batch_shape, y=value.shape[:-1], noise_covariance=() if noise is None else noise.shape[:-2]
    )
    flat = Kernels(*(flatten(part, batch, rank) for part, rank in zip(prior, (1, 2, 3), strict=True)))
    aim = budget.tol or DEFAULT_NATS
    results = [
        _converge(
            flat.take(i), Observation(predict, row, None if noise is None else flatten(noise, batch, 2)[i], dtype), aim
        )
        for i, row in enumerate(flatten(value, batch, 1))
    ]
    posterior = stack([reduce(result.kernels, budget.kernels or result.kernels.size) for result, _ in results])
    error = max(error for _, error in results)
    if error > aim:
        warnings.warn(
            f"The log-evidence is good to about {error:.2g} nats, not tol = {aim:g}: the likelihood is too far from "
            "Gaussian for the kernels that fit in memory. Update with its components one at a time, or raise tol.",
            AccuracyWarning,
            stacklevel=2,
        )
    report = Report(predict.runs, posterior.size, error, max(result.lost for result, _ in results), error <= aim)
    log_evidence = torch.stack([result.log_evidence for result, _ in results]).reshape(batch).to(dtype)
    return from_kernels(posterior.reshape(batch), scalar=law.scalar, report=report, dtype=dtype), log_evidence


def flatten(tensor: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """Broadcast all but the last `rank` axes to `batch`, and make them one."""
    event = tensor.shape[tensor.ndim - rank :]
    return tensor.expand((*batch, *event)).reshape(batch.numel(), *event)


class _Predictor:
    """`observe` on rows in the working dtype, checked and counted."""

    def __init__(self, observe: Callable[[Tensor], Prediction], dtype: torch.dtype, has_noise: bool) -> None:
        self.observe, self._dtype, self._has_noise = observe, dtype, has_noise
        self.runs = 0

    def __call__(self, rows: Tensor) -> Prediction:
        return self._checked(rows)[0]

    def size(self, prior: Kernels) -> int:
        """The number of components observed, from a trial on the heaviest kernel's mean."""
        state = prior.mean.detach().flatten(0, -2)[prior.log_weight.argmax()]
        return self._checked(state.repeat(prior.dim + 1, 1))[1]  # rows cannot then be mistaken for columns

    def _checked(self, rows: Tensor) -> tuple[Prediction, int]:
        self.runs += len(rows)
        return check_prediction(self.observe(rows.to(self._dtype)), len(rows), self._has_noise)


def _as_observed(value: Tensor, size: int) -> Tensor:
    value = value.reshape(1) if value.ndim == 0 else value
    if value.shape[-1] != size:
        raise ValueError(
            f"y must have shape (*batch, {size}), since observe gives {size} components, but has shape "
            f"{tuple(value.shape)}."
        )
    return value


def _converge(prior: Kernels, observation: Observation, aim: float) -> tuple[Updated, float]:
    """Refine until a four times looser fit changes the log-evidence by less than `aim`; return that change too."""
    prior = keep(prior, prior.log_weight > -math.inf).normalised()
    if observation.value.isnan().all():
        return Updated(prior, prior.mean.new_zeros(()), 0.0, False, True), 0.0
    target = aim * _MISFIT_PER_NAT
    result = assimilate(prior, observation, target, for_shape=True)
    if not result.refined:
        return result, 0.0 if result.resolved else math.inf
    with torch.no_grad():
        coarse = assimilate(prior, observation, 4 * target, for_shape=True)
        if not result.resolved:  # the two fits have met the same limit, so they would agree
            coarse = assimilate(prior, observation, 25 * target)
    for _ in range(_LEVELS):
        error = abs(float(result.log_evidence.detach() - coarse.log_evidence.detach()))
        if error <= aim or not result.resolved:
            break
        target /= 4
        coarse, result = result, assimilate(prior, observation, target, for_shape=True)
    return result, error
