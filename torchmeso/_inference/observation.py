"""What `observe` returns, read as a mean or as a likelihood, with missing values left out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from torchmeso._checks import check_covariance, working_dtype

Prediction = Tensor | Distribution
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class ImpossibleObservation(ValueError):
    """No state that the mixture reaches could have given the observation."""


class Observation(NamedTuple):
    """One observed vector, and how to predict it from rows of kernel coordinates."""

    predict: Callable[[Tensor], Prediction]
    value: Tensor  # (m,), NaN where missing
    noise: Tensor | None  # (m, m); None when `predict` gives a distribution
    dtype: torch.dtype  # the user's, in which `observe` works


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


def log_likelihood(prediction: Prediction, y: Tensor, noise: Tensor | None, dtype: torch.dtype) -> Tensor:
    """log p(y | state) as `(T, n)`, for `y` of shape `(T, m)` and a prediction from n states."""
    y = y.unsqueeze(-2)
    if isinstance(prediction, Tensor):
        assert noise is not None
        return _normal(prediction.to(y.dtype), noise, y)
    while isinstance(prediction, Independent):
        prediction = prediction.base_dist
    missing = y.isnan()
    if prediction.event_shape and bool((missing.any(-1) & ~missing.all(-1)).any()):
        if isinstance(prediction, MultivariateNormal):
            return _normal(prediction.loc.to(y.dtype), prediction.covariance_matrix.to(y.dtype), y)
        raise ValueError(
            f"y has a row that is partly missing, but the components of a {type(prediction).__name__} cannot be "
            "taken apart. Mark the whole row as missing, or return a distribution with independent components."
        )
    if prediction.event_shape:
        rows = ~missing.all(-1).squeeze(-1)
        terms = _within_support(prediction, y[rows].to(dtype), missing[rows].all(-1)).to(y.dtype)
        return terms.new_zeros(len(y), terms.shape[-1]).index_put((rows,), terms)
    if len(prediction.batch_shape) == 1:
        return _within_support(prediction, y[..., 0].to(dtype), missing[..., 0]).to(y.dtype)
    return _within_support(prediction, y.to(dtype), missing).to(y.dtype).sum(-1)


def hide(noise: Tensor, seen: Tensor) -> Tensor:
    """Give the missing components a standard normal noise of their own, which is independent of the rest."""
    identity = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device)
    return torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), noise, identity)


def hidden_density(seen: Tensor, like: Tensor) -> Tensor:
    """What the components that `hide` replaced add to a log-density when their residuals are zero."""
    return (~seen).sum(-1).to(like.dtype) * -_LOG_ROOT_TWO_PI


def _normal(mean: Tensor, covariance: Tensor, y: Tensor) -> Tensor:
    seen = ~y.isnan()
    residual = torch.where(seen, y - mean, 0.0)
    root = torch.linalg.cholesky(hide(covariance, seen))
    terms = MultivariateNormal(y.new_zeros(y.shape[-1]), scale_tril=root, validate_args=False).log_prob(residual)
    return terms - hidden_density(seen, y)


def _within_support(law: Distribution, y: Tensor, missing: Tensor) -> Tensor:
    """`law.log_prob(y)`, but zero where `missing`, and −inf where a support that follows the state leaves y out."""
    try:
        support = law.support
    except NotImplementedError:
        support = None
    legal = ~missing if support is None else support.check(y) & ~missing
    if legal.all():
        return law.log_prob(y)
    if legal.shape == missing.shape and law.batch_shape[0] > 1 and not (legal | missing).all():
        raise ValueError(f"y holds values outside the support of the {type(law).__name__} that observe returns.")
    if law.event_shape:
        return law.log_prob(y).masked_fill(~legal, -math.inf)
    filler = y.new_zeros(())
    if support is not None:
        bounds = [getattr(support, name, 0.0) for name in ("lower_bound", "upper_bound")]
        candidates = [0.5, 1.0, bounds[0] + 1, bounds[0], (bounds[0] + bounds[1]) / 2]
        for candidate in reversed(candidates):
            candidate = torch.as_tensor(candidate, dtype=y.dtype, device=y.device).detach()
            filler = torch.where(support.check(candidate), candidate, filler)
    terms = law.log_prob(torch.where(legal, y, filler))
    return terms.masked_fill(~legal, -math.inf).masked_fill(missing, 0.0)
