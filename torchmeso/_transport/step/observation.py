"""What `observe` returns, read as a mean or as a likelihood, with missing values left out."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, constraints

from torchmeso._checks import check_covariance, working_dtype
from torchmeso._gaussian.factor import diagonal, identity, invert_root, quick_factor
from torchmeso._methods.base import percent
from torchmeso.errors import ModelError

Prediction = Tensor | Distribution
TOLERATED = 1e-5  # share of the probability that may give NaN: the far tails of kernels at the edge of a domain
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class ImpossibleObservation(ValueError):
    """No state that the mixture reaches could have given the observation."""

    def __init__(self) -> None:
        super().__init__(
            "y has no density: no state that the mixture reaches could have given it, or it is an exact observation "
            "of something that is already fixed. Check y, or give the observation some noise."
        )


def undefined_observation(share: float) -> ModelError:
    return ModelError(
        f"observe gave NaN for about {percent(share)} of the probability. Make it valid wherever the state may "
        "be, or keep the state legal with `support` or by working in its logarithm."
    )


class Observation(NamedTuple):
    """An observed vector for each mixture of a batch, and how to predict it from points `(*batch, n, d)`."""

    predict: Callable[[Tensor], Prediction]
    value: Tensor  # (*batch, m), NaN where missing
    noise: Tensor | None  # (*batch, m, m); None when `predict` gives a distribution
    dtype: torch.dtype  # the user's, in which `observe` works
    checking: bool = True  # as in `log_likelihood`

    def take(self, rows: Tensor) -> "Observation":
        return self._replace(value=self.value[rows], noise=None if self.noise is None else self.noise[rows])


def as_noise(noise_covariance: Any, size: int, device: torch.device) -> Tensor | None:
    """`noise_covariance` as `(*batch, m, m)` in the working dtype. A number is every component's variance."""
    if noise_covariance is None:
        return None
    dtype = working_dtype(device)
    own = isinstance(noise_covariance, Tensor) and noise_covariance.is_floating_point()
    noise = noise_covariance if own else torch.as_tensor(noise_covariance, dtype=dtype, device=device)
    if noise.ndim < 2 and noise.numel() == 1:
        noise = noise.reshape(()) * torch.eye(size, dtype=noise.dtype, device=noise.device)
    if noise.shape[-2:] != (size, size):
        raise ValueError(
            f"noise_covariance must be a number or have shape ({size}, {size}), since the observation has {size} "
            f"components, but has shape {tuple(noise.shape)}. For a row of variances, pass torch.diag(variances)."
        )
    check_covariance(noise, "noise_covariance")
    return noise.to(device=device, dtype=dtype)


def check_prediction(prediction: Any, rows: int, has_noise: bool) -> tuple[Prediction, int]:
    """Return what `observe` gave for `rows` states, a mean as `(n, m)`, and its number of components m."""
    if isinstance(prediction, Distribution):
        if has_noise:
            raise ValueError("observe returns a distribution, which holds its own noise: leave noise_covariance out.")
        shape = prediction.batch_shape + prediction.event_shape
    elif isinstance(prediction, Tensor):
        if not has_noise:
            raise ValueError(
                "observe returns a mean, so noise_covariance is needed: pass 0 for an exact observation, "
                "or return a torch distribution from observe."
            )
        shape = prediction.shape
        prediction = prediction.unsqueeze(-1) if len(shape) == 1 else prediction
    else:
        raise TypeError(f"observe must return a tensor or a torch distribution, but gave {type(prediction).__name__}.")
    if len(shape) not in (1, 2) or shape[0] != rows:
        raise ValueError(
            f"observe must give one row for each of the {rows} states, with shape (n, m) or (n,), but gave shape "
            f"{tuple(shape)}. Pick columns as x[:, 0]."
        )
    return prediction, shape[1] if len(shape) == 2 else 1


def log_likelihood(
    prediction: Prediction, y: Tensor, noise: Tensor | None, dtype: torch.dtype, checking: bool = True
) -> Tensor:
    """log p(y | state) as `(S, B, n)`, for `y` `(S, B, m)`, `noise` `(S, B, m, m)` and a prediction from B × n states.

    Without `checking`, nothing is read from the device, and a y that no state can give is −inf and not an error.
    """
    batch, size = y.shape[-2:]
    y = y.unsqueeze(-2)
    while isinstance(prediction, Independent):
        prediction = prediction.base_dist
    if isinstance(prediction, Tensor):
        assert noise is not None
        return _normal(prediction.to(y.dtype).reshape(batch, -1, size), noise.unsqueeze(-3), y)
    if isinstance(prediction, MultivariateNormal):
        covariance = prediction.covariance_matrix.to(y.dtype).reshape(batch, -1, size, size)
        return _normal(prediction.loc.to(y.dtype).reshape(batch, -1, size), covariance, y)
    missing = y.isnan()
    if checking and prediction.event_shape and (missing.any(-1) & ~missing.all(-1)).any():
        raise ValueError(
            f"y has a row that is partly missing, but the components of a {type(prediction).__name__} cannot be "
            "taken apart. Mark the whole row as missing, or return a distribution with independent components."
        )
    shape = prediction.batch_shape + prediction.event_shape
    rows = y.to(dtype).expand(-1, -1, shape[0] // batch, -1).reshape(-1, *shape)
    terms = _within_support(prediction, rows, checking).to(y.dtype)
    return terms.reshape(len(y), batch, shape[0] // batch, -1).sum(-1)


def hide(noise: Tensor, seen: Tensor) -> Tensor:
    """Give the missing components a standard normal noise of their own, which is independent of the rest."""
    return torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), noise, identity(noise.shape[-1], noise))


def hidden_density(seen: Tensor, like: Tensor) -> Tensor:
    """What the components that `hide` replaced add to a log-density when their residuals are zero."""
    return (~seen).sum(-1).to(like.dtype) * -_LOG_ROOT_TWO_PI


def _normal(mean: Tensor, covariance: Tensor, y: Tensor) -> Tensor:
    seen = ~y.isnan()
    whitener = invert_root(quick_factor(hide(covariance, seen)))
    level = diagonal(whitener).log().sum(-1) - seen.sum(-1).to(y.dtype) * _LOG_ROOT_TWO_PI
    residual = torch.where(seen, y - mean, 0.0)
    if y.shape[-1] == 1:
        return level.add((residual[..., 0] * whitener[..., 0, 0]).square(), alpha=-0.5)
    return level.add((whitener * residual.unsqueeze(-2)).sum(-1).square().sum(-1), alpha=-0.5)


def _within_support(law: Distribution, y: Tensor, checking: bool) -> Tensor:
    """`law.log_prob(y)`, but zero where y is missing, and −inf where a support that follows the state leaves it out."""
    missing = y.isnan().all(-1) if law.event_shape else y.isnan()
    try:
        support = law.support
    except NotImplementedError:
        support = None
    support = support or constraints.independent(constraints.real, len(law.event_shape))
    legal = support.check(y) & ~missing
    bounds = [getattr(support, name, 0.0) for name in ("lower_bound", "upper_bound")]
    if checking and not any(getattr(bound, "ndim", 0) for bound in bounds) and not (legal | missing).all():
        raise ValueError(f"y holds values outside the support of the {type(law).__name__} that observe returns.")
    if law.event_shape:
        filled = y.nan_to_num(1 / y.shape[-1])
    else:  # any legal value will do, as long as it keeps NaN out of the gradients
        filled = y
        for candidate in (0.5, 1.0, bounds[0] + 1, bounds[0], (bounds[0] + bounds[1]) / 2):
            value = torch.as_tensor(candidate, dtype=y.dtype, device=y.device).detach()
            filled = torch.where(support.check(filled), filled, value)
    unchecked = copy.copy(law)
    unchecked._validate_args = False
    return unchecked.log_prob(filled).masked_fill(~legal, -math.inf).masked_fill(missing, 0.0)
