"""Quantiles that only scipy has, as differentiable functions of a standard normal z, true in both tails."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

Array = NDArray[np.float64]

# Beyond this the normal's tail probability is no longer a normal float64.
REACH = 37.0
# A fourth-order difference with this step balances truncation (h^4) against rounding (1e-15 / h).
_STEP = 1e-3
# Below this log-quantile the first term of the tail's series is exact to rounding, and scipy's inverse may underflow.
_LEADING_TERM_BELOW = -200.0


class _ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Array], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return _call(function, *inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        slopes = (
            gradients[0] * _slope(ctx.function, ctx.saved_tensors, position) if needed else None
            for position, needed in enumerate(ctx.needs_input_grad[1:])
        )
        return None, *slopes


def _call(function: Callable[..., Array], *inputs: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        values = function(*(tensor.detach().cpu().double().numpy() for tensor in inputs))
    return torch.as_tensor(np.asarray(values), dtype=inputs[0].dtype, device=inputs[0].device)


def _slope(function: Callable[..., Array], inputs: tuple[Tensor, ...], position: int) -> Tensor:
    step = _STEP * inputs[position] if position else _STEP

    def moved(steps: int) -> Tensor:
        return _call(function, *inputs[:position], inputs[position] + steps * step, *inputs[position + 1 :])

    return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) / (12 * step)


def through_numpy(function: Callable[..., Array], z: Tensor, *shapes: Tensor) -> Tensor:
    """An elementwise numpy function of z and of positive shape parameters, with gradients for all of them."""
    values: Tensor = _ThroughNumpy.apply(function, *torch.broadcast_tensors(z, *shapes))
    return values


def from_nearer_tail(
    lower: Callable[..., Array], upper: Callable[..., Array], p: Array, q: Array, *shapes: Array
) -> Array:
    """A quantile from whichever of p = P(below) and q = P(above) is smaller, and so exact."""
    left = p <= q
    values = np.empty_like(p)
    values[left] = lower(*(shape[left] for shape in shapes), p[left])
    values[~left] = upper(*(shape[~left] for shape in shapes), q[~left])
    return values


def log_gamma_quantile(z: Array, a: Array) -> Array:
    """log x for x ~ Gamma(a, 1)."""
    leading = (special.log_ndtr(z) + special.gammaln(a + 1)) / a
    x = from_nearer_tail(special.gammaincinv, special.gammainccinv, special.ndtr(z), special.ndtr(-z), a)
    return np.where(leading < _LEADING_TERM_BELOW, leading, np.log(x))


def logit_beta_quantile(z: Array, a: Array, b: Array) -> Array:
    """log(x / (1 - x)) for x ~ Beta(a, b), which resolves both ends."""
    return _logit_beta(special.ndtr(z), special.ndtr(-z), a, b)


def _logit_beta(p: Array, q: Array, a: Array, b: Array) -> Array:
    # Past one half, solve for 1 - x ~ Beta(b, a) instead.
    mirror = np.where(p <= q, p > special.betainc(a, b, 0.5), q < special.betainc(b, a, 0.5))
    p, q, a, b = (np.where(mirror, other, this) for this, other in ((p, q), (q, p), (a, b), (b, a)))
    leading = (np.log(p) + np.log(a) + special.betaln(a, b)) / a
    x = from_nearer_tail(special.betaincinv, special.betainccinv, p, q, a, b)
    logit = np.where(leading < _LEADING_TERM_BELOW, leading, special.logit(x))
    return np.where(mirror, -logit, logit)


def student_quantile(z: Array, df: Array) -> Array:
    """Student's t, from t^2 / df = x / (1 - x) with x ~ Beta(1/2, df/2)."""
    half = np.abs(z) / np.sqrt(2)
    logit = _logit_beta(special.erf(half), special.erfc(half), np.full_like(df, 0.5), df / 2)
    return np.asarray(np.sign(z) * np.sqrt(df) * np.exp(logit / 2))


def log_student_stretch(radius: Array, df: Array, dim: int) -> Array:
    """log(r' / r), where r' is the radius of a standard multivariate t at the quantile of a normal's radius r."""
    # The ratio has a limit at the centre, where the probability inside the radius underflows.
    least = max(special.gammaincinv(dim / 2, 1e-200), 1e-14)
    half_square = np.clip(radius**2 / 2, least, special.gammainccinv(dim / 2, 1e-300))
    p, q = special.gammainc(dim / 2, half_square), special.gammaincc(dim / 2, half_square)
    logit = _logit_beta(p, q, np.full_like(df, dim / 2), df / 2)
    return np.asarray((np.log(df / (2 * half_square)) + logit) / 2)
