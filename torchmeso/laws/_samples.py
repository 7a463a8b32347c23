"""A smooth law that stands for a set of draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from torchmeso._gaussian.frame import Frame
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso.laws._base import Law, Recipe, as_tensor, common_dtype, float_dtype, wide
from torchmeso.laws._density_estimate import MOST_DRAWS, fit_white
from torchmeso.laws._gaussian_mixture import gaussian_mixture
from torchmeso.laws._mapped import Mapped
from torchmeso.laws._support import Bounds, constraint_ends
from torchmeso.points._kmeans import weighted_points

Support = constraints.Constraint | None


class _Quantity:
    """The checked draws (M, ...) of one name or group of columns, and the same in unconstrained coordinates."""

    def __init__(self, label: str, given: Any, support: Any) -> None:
        values, support = as_tensor(given), constraints.real if support is None else support
        if values.ndim == 0 or not values.numel():
            raise ValueError(f"{label} must hold draws along its first axis, but has shape {tuple(values.shape)}.")
        if not values.isfinite().all():
            raise ValueError(f"{label} holds NaN or infinite values: remove those rows.")
        if not isinstance(support, constraints.Constraint) or support.is_discrete:
            raise TypeError(
                f"support must be a continuous torch constraint, such as constraints.positive; got {support!r}."
            )
        self.label, self.support, self.shape = label, support, tuple(values.shape[1:])
        self.free, self.ends = biject_to(support).inv(wide(values)), constraint_ends(support, self.shape, values.device)
        inside = (values > self.ends.lower) & (values < self.ends.upper)
        if not (inside.all() and support.check(values).all() and self.free.isfinite().all()):
            raise ValueError(
                f"{label} has values outside its support {support}, or on its edge: widen `support`, or remove those "
                "rows."
            )

    def constrain(self, free: Tensor) -> Tensor:
        """Rows of unconstrained columns, as rows of values."""
        values = biject_to(self.support)(free.reshape(len(free), *self.free.shape[1:]))
        return values.reshape(len(free), math.prod(self.shape))


class Samples(Recipe):
    """The law that a set of draws came from, estimated as a Gaussian mixture of as many kernels as they can resolve.

    The mixture has up to 64 kernels, fitted to at most 30,000 draws. It keeps their modes, skew and dependence, and
    says nothing reliable about tails that they do not reach. A result's `report.error` counts the sampling error.

    The fit is made in the unconstrained coordinates of `support`, where it has exactly the draws' mean and covariance.
    Gradients reach `x` and `weights` through those two moments only.

    Args:
        x: Draws `(M, q)` or `(M,)`, or a dict of `(M, ...)` such as `mcmc.get_samples()`; the model then gets a dict.
        weights: `(M,)`, not negative; equal by default.
        support: A torch constraint for all the columns, a list with one for each (or None), or for a dict of draws a
            dict for some of its names. By default there is none, and the law reaches past the draws in every
            direction: to negative rates, for instance.

    Example:
        >>> import torch, torchmeso as tm
        >>> draws = {"rate": torch.linspace(0.01, 2, 200)}
        >>> posterior = tm.laws.Samples(draws, support={"rate": torch.distributions.constraints.positive})
        >>> bool((posterior.sample(1000)["rate"] > 0).all())
        True
    """

    def __init__(
        self, x: Any, weights: Any = None, *, support: Support | Sequence[Support] | Mapping[str, Support] = None
    ) -> None:
        self.x, self.weights, self.support = x, weights, support
        with torch.no_grad():
            free, weight = self._free(self._quantities())
            frame = Frame.of_points(free, weight)
            self._white = fit_white(frame.whiten(free), weight)

    def _law(self, name: str) -> Law:
        quantities = self._quantities()
        free, weight = self._free(quantities)
        kernels = Frame.of_points(free, weight).colour(self._white)
        law = gaussian_mixture(kernels, (kernels.dim,))
        if any(quantity.support is not constraints.real for quantity in quantities):
            law = _constrained(law, quantities)
        sources = list(self.x.values()) if isinstance(self.x, Mapping) else [self.x]
        tensors = [source for source in sources if isinstance(source, Tensor)]
        law = law.replaced(dtype=common_dtype(map(float_dtype, tensors)), device=tensors[0].device if tensors else None)
        law = law.replaced(draws=min(float(1 / weight.detach().square().sum()), MOST_DRAWS), fitted=kernels.size)
        if isinstance(self.x, Mapping):
            return law.replaced(layout={key: quantity.shape for key, quantity in zip(self.x, quantities, strict=True)})
        return law.replaced(event_shape=tuple(as_tensor(self.x).shape[1:]))

    def _quantities(self) -> list[_Quantity]:
        if isinstance(self.x, Mapping):
            supports = self.support if isinstance(self.support, Mapping) else dict.fromkeys(self.x, self.support)
            if unknown := [key for key in supports if key not in self.x]:
                raise ValueError(f"support names {unknown}, but x has only {list(self.x)}.")
            return [_Quantity(f"x[{key!r}]", values, supports.get(key)) for key, values in self.x.items()]
        if not isinstance(self.support, Sequence):
            return [_Quantity("x", self.x, self.support)]
        x = as_tensor(self.x)
        if x.shape[1:] != (len(self.support),):
            raise ValueError(
                f"support has {len(self.support)} entries, one a column, but x has shape {tuple(x.shape)}."
            )
        return [_Quantity(f"x[:, {i}]", x[:, i], support) for i, support in enumerate(self.support)]

    def _free(self, quantities: list[_Quantity]) -> tuple[Tensor, Tensor]:
        counts = {quantity.label: len(quantity.free) for quantity in quantities}
        if len(set(counts.values())) != 1:
            raise ValueError(f"x must hold the same number of draws of each quantity, but has {counts}.")
        free = torch.cat([quantity.free.reshape(len(quantity.free), -1) for quantity in quantities], -1)
        require_within(free.shape[-1], MAX_DIMENSION, "columns of x", "compress them, and use tm.laws.Latent")
        return weighted_points(free, self.weights, "x")


def _constrained(law: Law, quantities: list[_Quantity]) -> Law:
    def constrain(free: Tensor) -> Tensor:
        parts = free.flatten(0, -2).split([quantity.free[0].numel() for quantity in quantities], -1)
        return torch.cat([quantity.constrain(part) for quantity, part in zip(quantities, parts, strict=True)], -1)

    sides = zip(*(quantity.ends.reshape(-1) for quantity in quantities), strict=True)
    mapped = Mapped(law, constrain, Bounds(*map(torch.cat, sides)))
    return mapped.replaced(independent=mapped.dim == mapped.size == 1)
