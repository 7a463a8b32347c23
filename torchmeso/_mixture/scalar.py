"""Mixtures on the line."""

from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmeso._autodiff import anywhere
from torchmeso._gaussian import tails
from torchmeso._gaussian.blocks import blockwise
from torchmeso._mixture import arguments
from torchmeso._mixture.base import Mixture
from torchmeso._mixture.parameters import Parameters


class ScalarMixture(Mixture):
    """A mixture of normal distributions, with the density Σₖ wₖ N(x; locₖ, scaleₖ²).

    Args:
        loc: The kernels' means, `(*batch, K)`. All arguments broadcast against each other.
        scale: Their standard deviations. Zero makes an atom: everything but `log_prob` still works.
        weights: Their weights, which are normalised; zeros are legal. The default is equal weights.
        logits: Log-weights, in place of `weights`.
        validate_args: Whether to check values, as in `torch.distributions`.

    Example:
        >>> mixture = ScalarMixture([-1.0, 3.0], [1.0, 2.0], weights=[0.25, 0.75])
        >>> print(f"{mixture.mean:.1f} {mixture.sf(25.0):.3e}")
        2.0 1.433e-28
    """

    support = constraints.real  # type: ignore[assignment]
    _scalar = True

    def __init__(
        self, loc: Any, scale: Any, *, weights: Any = None, logits: Any = None, validate_args: bool | None = None
    ) -> None:
        validate = self._validate_args if validate_args is None else validate_args
        given = arguments.as_tensors(loc=loc, scale=scale, weights=weights, logits=logits)
        shape = arguments.kernel_shape(**{name: value.shape for name, value in given.items()})
        loc, scale = given["loc"], given["scale"]
        if validate:
            arguments.check_finite(loc, "loc")
            arguments.check_finite(scale, "scale")
            if anywhere(scale < 0):
                raise ValueError(
                    f"scale holds standard deviations, which cannot be negative, but has {scale.min():.4g}."
                )
        logits = arguments.logits_of(given, validate).expand(shape)
        parameters = Parameters(logits, loc.expand(shape)[..., None], root=scale.expand(shape)[..., None, None])
        self._fill(parameters, loc.dtype, validate_args=validate_args)

    @property
    def scale(self) -> Tensor:
        """The kernels' standard deviations, `(*batch, K)`."""
        return self._shown(self._parameters.root[..., 0, 0])

    @property
    def component_distribution(self) -> Distribution:
        """The kernels, as a batch of normal distributions."""
        return pyro.distributions.Normal(self.loc, self.scale, validate_args=False)

    def cdf(self, value: Any) -> Tensor:
        """P(X ≤ value), with relative accuracy down to the dtype's smallest number."""
        return self._tail(value, upper=False)

    def sf(self, value: Any) -> Tensor:
        """P(X > value), with relative accuracy down to the dtype's smallest number."""
        return self._tail(value, upper=True)

    def icdf(self, value: Any) -> Tensor:
        """The quantile at the probability `value`, to rounding, with first derivatives for it and the parameters."""
        p = self._read(value, "value")
        if not ((p >= 0) & (p <= 1)).all():
            raise ValueError("value must hold probabilities, from 0 to 1: the 95 % quantile is icdf(0.95).")
        return self._quantile(torch.where(p > 0.5, 1.0 - p, p), p > 0.5).to(self._answer_dtype(value))

    def cvar(self, p: Any) -> Tensor:
        """The mean above the quantile `p`, from 0 to below 1: q + E (X − q)₊ / (1 − p), where q = icdf(p)."""
        level = self._read(p, "p")
        if not ((level >= 0) & (level < 1)).all():
            raise ValueError("p must hold probabilities from 0 to below 1: the mean of the top 5 % is cvar(0.95).")
        rows = self._rows(level.shape, "p")
        level = rows.gather(level[..., None])[..., 0]
        tables, whole = self._tables(), level == 0
        start = tails.quantile(torch.minimum(level, 1 - level).masked_fill(whole, 0.5), level > 0.5, *tables)
        above = start + blockwise(_excess, 4 * tables[0].shape[-1], start, *tables) / (1 - level)
        mean = (tables[0] * tables[1]).sum(-1, keepdim=True)
        return rows.scatter(torch.where(whole, mean, above)).to(self._answer_dtype(p))

    def _quantile(self, mass: Tensor, upper: Tensor) -> Tensor:
        """The point with `mass` above it where `upper`, and below it elsewhere, in the working dtype."""
        rows = self._rows(mass.shape, "value")
        mass, upper = (rows.gather(part[..., None])[..., 0] for part in (mass, upper))
        return rows.scatter(tails.quantile(mass, upper, *self._tables()))

    def _tail(self, value: Any, upper: bool) -> Tensor:
        x = self._read(value, "value")
        self._refuse_nan(x, "value")
        rows = self._rows(x.shape, "value")
        mass = tails.tail(rows.gather(x[..., None])[..., 0], *self._tables(), upper=upper)
        return rows.scatter(mass).to(self._answer_dtype(value))

    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        log_weight, mean, root = self._parameters.flat()
        return log_weight.exp(), mean[..., 0], root[..., 0, 0]


def _excess(x: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """E (X − x)₊ for `x (B, N)`. A kernel gives σ (φ(u) + u Φ(u)), with u = (μ − x) / σ."""
    ahead, atom = mean[:, None] - x[..., None], scale[:, None] == 0
    scale = scale[:, None].masked_fill(atom, 1.0)
    u = ahead / scale
    smooth = scale * (-u.square() / 2).exp() / tails.SQRT_2PI + ahead * tails.normal_cdf(u)
    return (torch.where(atom, ahead.relu(), smooth) * weight[:, None]).sum(-1)
