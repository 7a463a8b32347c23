"""Mixtures on the line."""

from collections.abc import Callable
from typing import Any

import pyro.distributions
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmeso._gaussian import tails
from torchmeso._gaussian.blocks import blockwise
from torchmeso._mixture import arguments
from torchmeso._mixture.base import Mixture


class ScalarMixture(Mixture):
    """A mixture of normal distributions, with the density Σₖ wₖ N(x; locₖ, scaleₖ²).

    It is a Pyro distribution and a `torch.distributions.MixtureSameFamily`. Every member is batched and differentiable.
    It computes in float64 and answers in the dtype that it was made in; lists and arrays alone mean float64.

    Args:
        loc: The kernels' means, `(*batch, K)`. All arguments broadcast against each other.
        scale: Their standard deviations. Zero makes an atom: whatever needs no density still works.
        weights: Their weights, which are normalised; zeros are legal. The default is equal weights.
        logits: Log-weights, in place of `weights`.
        validate_args: Whether to check values, as in `torch.distributions`.

    Attributes:
        report: The `Report` of the verb that made the mixture, or `None`.

    Example:
        >>> import torchmeso as tm
        >>> mixture = tm.ScalarMixture([-1.0, 3.0], [1.0, 2.0], weights=[0.25, 0.75])
        >>> print(f"{mixture.mean:.1f} {mixture.sf(25.0):.3e}")
        2.0 1.433e-28
    """

    support = constraints.real  # type: ignore[assignment]
    _scalar = True

    def __init__(
        self, loc: Any, scale: Any, *, weights: Any = None, logits: Any = None, validate_args: bool | None = None
    ) -> None:
        given = arguments.as_tensors(loc=loc, scale=scale, weights=weights, logits=logits)
        given |= {"loc": given["loc"][..., None], "scale": given["scale"][..., None, None]}
        self._construct(given, "scale", validate_args)

    @property
    def scale(self) -> Tensor:
        """The kernels' standard deviations, `(*batch, K)`."""
        return self._shown(self._parameters.root[..., 0, 0])

    @property
    def component_distribution(self) -> Distribution:
        """The kernels, as a batch of normal distributions."""
        return pyro.distributions.Normal(self.loc, self.scale, validate_args=False)

    def cdf(self, value: Any) -> Tensor:
        """P(X ≤ `value`), with relative accuracy down to the dtype's smallest number."""
        return self._tail(value, upper=False)

    def sf(self, value: Any) -> Tensor:
        """P(X > `value`), with relative accuracy down to the dtype's smallest number."""
        return self._tail(value, upper=True)

    def icdf(self, value: Any) -> Tensor:
        """The quantile at the probability `value`, to rounding, with first derivatives for it and the parameters."""
        p = self._read(value, "value")
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError("value must hold probabilities, from 0 to 1: the 95 % quantile is icdf(0.95).")
        return self._at(p, "value", _quantile).to(self._answer_dtype(value))

    def cvar(self, p: Any) -> Tensor:
        """The mean above the quantile `p`, from 0 to below 1: to rounding, with first derivatives."""
        level = self._read(p, "p")
        if not ((level >= 0) & (level < 1)).all():
            raise ValueError("p must hold probabilities from 0 to below 1: the mean of the top 5 % is cvar(0.95).")
        return self._at(level, "p", _mean_above).to(self._answer_dtype(p))

    def _tail(self, value: Any, upper: bool) -> Tensor:
        x = self._read(value, "value")
        self._refuse_nan(x, "value")
        return self._at(x, "value", lambda *tables: tails.tail(*tables, upper=upper)).to(self._answer_dtype(value))

    def _at(self, x: Tensor, name: str, function: Callable[..., Tensor]) -> Tensor:
        """`function(x (B, N), weight, mean, scale (B, K))`, for an x that broadcasts against the batch."""
        rows, (log_weight, mean, root) = self._rows(x.shape, name), self._parameters.flat()
        x = rows.gather(x[..., None])[..., 0]
        return rows.scatter(function(x, log_weight.exp(), mean[..., 0], root[..., 0, 0]))


def _quantile(p: Tensor, *kernels: Tensor) -> Tensor:
    return tails.quantile((1.0 - p).where(p > 0.5, p), p > 0.5, *kernels)


def _mean_above(p: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """q + E (X − q)₊ / (1 − p), where q is the quantile p."""
    start = _quantile(p.masked_fill(p == 0, 0.5), weight, mean, scale)
    above = start + blockwise(_excess, 4 * mean.shape[-1], start, weight, mean, scale) / (1 - p)
    return above.where(p > 0, (weight * mean).sum(-1, keepdim=True))


def _excess(x: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """E (X − x)₊. A kernel gives σ (φ(u) + u Φ(u)), with u = (μ − x) / σ."""
    ahead, atom = mean[:, None] - x[..., None], scale[:, None] == 0
    scale = scale[:, None].masked_fill(atom, 1.0)
    u = ahead / scale
    smooth = scale * (-u.square() / 2).exp() / tails.SQRT_2PI + ahead * tails.normal_cdf(u)
    return (smooth.where(~atom, ahead.relu()) * weight[:, None]).sum(-1)
