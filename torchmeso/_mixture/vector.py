"""Mixtures in any number of dimensions."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmeso._gaussian.box import box_probability
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.factor import diagonal, factor
from torchmeso._gaussian.kernels import invertible
from torchmeso._mixture import arguments
from torchmeso._mixture.base import Mixture
from torchmeso._mixture.parameters import Parameters
from torchmeso._mixture.scalar import ScalarMixture


class GaussianMixture(Mixture):
    """A mixture of multivariate normal distributions, with the density Σₖ wₖ N(x; locₖ, Σₖ).

    It is a Pyro distribution and a `torch.distributions.MixtureSameFamily`. Every member is batched and differentiable.
    It computes in float64 and answers in the dtype that it was made in; lists and arrays alone mean float64. Singular
    kernels are legal: only `log_prob`, `entropy`, `mode` and divergences need a density.

    Args:
        loc: The kernels' means, `(*batch, K, d)`. The leading axes of all arguments broadcast against each other.
        covariance_matrix: Their covariances, `(*batch, K, d, d)`.
        scale_tril: Lower-triangular roots of the covariances, in place of `covariance_matrix`.
        weights: Their weights `(*batch, K)`, which are normalised; zeros are legal. The default is equal weights.
        logits: Log-weights, in place of `weights`.
        validate_args: Whether to check values, as in `torch.distributions`.

    Attributes:
        report: The `Report` of the verb that made the mixture, or `None`.

    Example:
        >>> import torchmeso as tm
        >>> mixture = tm.GaussianMixture([[0.0, 0.0]], [[1.0, 0.6], [0.6, 1.0]])
        >>> print(f"{mixture.probability(None, 0.0):.6f} {mixture.condition({1: 1.0}).mean[0]:.1f}")
        0.352416 0.6
    """

    support = constraints.real_vector  # type: ignore[assignment]
    _scalar = False

    def __init__(
        self,
        loc: Any,
        covariance_matrix: Any = None,
        *,
        scale_tril: Any = None,
        weights: Any = None,
        logits: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        if (covariance_matrix is None) == (scale_tril is None):
            raise ValueError("Pass exactly one of covariance_matrix and scale_tril.")
        given = arguments.as_tensors(
            loc=loc, covariance_matrix=covariance_matrix, scale_tril=scale_tril, weights=weights, logits=logits
        )
        name = "covariance_matrix" if scale_tril is None else "scale_tril"
        arguments.check_loc(given["loc"])
        dim = given["loc"].shape[-1]
        if given[name].shape[-2:] != (dim, dim):
            raise ValueError(
                f"{name} must have shape (*batch, K, {dim}, {dim}) to go with loc, but has shape "
                f"{tuple(given[name].shape)}. torch.diag_embed makes matrices from their diagonals."
            )
        self._construct(given, name, validate_args)

    @property
    def covariance_matrix(self) -> Tensor:
        """The kernels' covariances, `(*batch, K, d, d)`."""
        return self._shown(self._parameters.covariance)

    @property
    def scale_tril(self) -> Tensor:
        """Lower-triangular roots of the kernels' covariances. That of a singular kernel has a zero on its diagonal."""
        return self._shown(self._parameters.root)

    @property
    def covariance(self) -> Tensor:
        """The covariance of the whole mixture, `(*batch, d, d)`."""
        kernels = self._parameters.kernels
        return self._shown(kernels._replace(mean=kernels.mean - self._centre()[..., None, :]).moments()[1])

    @property
    def component_distribution(self) -> Distribution:
        """The kernels, as a batch of multivariate normal distributions."""
        return pyro.distributions.MultivariateNormal(self.loc, scale_tril=self.scale_tril, validate_args=False)

    def cdf(self, value: Any) -> Tensor:
        """The probability that no coordinate is above `value`: see `probability`."""
        return self.probability(None, value)

    @overload
    def marginal(self, index: int) -> ScalarMixture: ...

    @overload
    def marginal(self, index: Sequence[int] | slice) -> "GaussianMixture": ...

    def marginal(self, index: Any) -> Mixture:
        """The exact law of the coordinate `index` (a `ScalarMixture`), or of a list or slice of them, in that order."""
        if isinstance(index, slice):
            index = range(self.event_shape[0])[index]
        index = index.tolist() if hasattr(index, "tolist") else index
        several = isinstance(index, Iterable)
        columns = self._columns(index if several else [index], "index")
        parameters = Parameters.of(self._parameters.kernels.marginal(columns))
        return self._derive(GaussianMixture if several else ScalarMixture, parameters, self.batch_shape)

    def _marginals(self) -> ScalarMixture:
        """Every coordinate's marginal at once, with the batch shape `(*batch, d)`."""
        log_weight, mean, covariance = self._parameters.kernels
        variance = diagonal(covariance).mT[..., None, None]
        parameters = Parameters(log_weight[..., None, :].expand(mean.mT.shape), mean.mT[..., None], covariance=variance)
        return self._derive(ScalarMixture, parameters, self.batch_shape + self.event_shape)

    def condition(self, values: Mapping[int, Any]) -> "GaussianMixture":
        """The law of the other coordinates, in their order, given `values`, a dict `{index: value}`.

        Exact for this mixture, however far out the values are. They broadcast against the batch shape. The result
        has no `report`.
        """
        if not isinstance(values, Mapping):
            raise TypeError(f"values must be a dict such as {{1: 0.3}}, but got {type(values).__name__}.")
        seen = self._columns(values, "values")
        rest = [column for column in range(self.event_shape[0]) if column not in seen]
        if len(set(seen)) < len(seen) or not rest:
            raise ValueError("values must name each coordinate at most once, and leave at least one free.")
        y = self._read([self._read(value, "values") for value in values.values()], "values")
        arguments.check_finite(y, "values")
        batch_shape = self._broadcast(y.shape[:-1], "values")
        log_weight, mean, covariance = self._parameters.kernels
        if (diagonal(factor(invertible(log_weight, covariance[..., seen, :][..., seen]))) == 0).any():
            raise ValueError(
                f"values names the coordinates {seen}, which have no joint density: one is fixed, or follows from the "
                "others. Leave that one out."
            )
        root = invertible(log_weight, self._parameters.root)
        update, residual = conditional(root[..., rest, :], root[..., seen, :]), y[..., None, :] - mean[..., seen]
        mean = mean[..., rest] + update.shift(residual)
        covariance = update.covariance.expand(*mean.shape, len(rest))
        parameters = Parameters(log_weight + update.log_density(residual), mean, covariance=covariance)
        new = self._derive(GaussianMixture, parameters, batch_shape)
        new.report = None  # an L1 error of the joint law says nothing about one slice of it
        return new

    def probability(self, lower: Any = None, upper: Any = None) -> Tensor:
        """P(`lower` < X ≤ `upper`) for bounds `(..., d)`. `None` or an infinity leaves a side open.

        Deterministic and differentiable. The relative error is rounding with one bounded coordinate, and under 1e-10
        with two or three, far tails included (1e-4 for nearly singular kernels). With more it is about 1e-4, and some
        per cent where all the bounds lie far out.
        """
        low, high = self._bound(lower, "lower", -math.inf), self._bound(upper, "upper", math.inf)
        self._broadcast(low.shape[:-1], "lower")
        low, high = torch.broadcast_tensors(low, high)
        if (low > high).any():
            raise ValueError("lower must not be above upper, in any coordinate. Are they exchanged?")
        rows = self._rows(low.shape[:-1], "upper")
        kernels = self._parameters.kernels.reshape((rows.mixtures,))
        answer = rows.scatter(box_probability(rows.gather(low), rows.gather(high), kernels))
        return answer.to(torch.promote_types(self._answer_dtype(lower), self._answer_dtype(upper)))

    def _bound(self, value: Any, name: str, default: float) -> Tensor:
        if isinstance(value, list | tuple):
            value = [default if item is None else item for item in value]
        bound = self._read(default if value is None else value, name)
        if bound.ndim and bound.shape[-1:] != self.event_shape:
            raise ValueError(
                f"{name} must have shape (..., {self.event_shape[0]}), but has shape {tuple(bound.shape)}."
            )
        if bound.isnan().any():
            raise ValueError(f"{name} holds NaN. Use an infinity for an open side.")
        return bound.expand(*bound.shape[:-1], *self.event_shape)

    def _columns(self, indices: Iterable[Any], name: str) -> list[int]:
        dim, indices = self.event_shape[0], list(indices)
        if any(isinstance(index, bool) or not hasattr(index, "__index__") for index in indices):
            raise TypeError(f"{name} must name coordinates by whole numbers, but got {indices}.")
        if not indices or not all(-dim <= index < dim for index in indices):
            raise ValueError(f"{name} must name one or more of the coordinates 0 to {dim - 1}, but got {indices}.")
        return [operator.index(index) % dim for index in indices]
