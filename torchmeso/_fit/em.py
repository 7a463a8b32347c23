"""Expectation-maximisation for Gaussian mixtures, by default of the covariances alone."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmeso._checks import check_choice, check_count, check_positive, working_dtype
from torchmeso._fit import shapes
from torchmeso._fit.shapes import Standardisation
from torchmeso._fit.statistics import Points, Statistics, statistics
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_ELEMENTS, MAX_KERNELS, require_within
from torchmeso._mixture import GaussianMixture, arguments
from torchmeso._mixture.parameters import Parameters
from torchmeso._warning import warn

LEARNABLE = ("covariance", "weights", "loc")
COUNT_SLACK = 1e-6  # in points: soft counts carry rounding


class MixtureEM(nn.Module):
    """Fits a Gaussian mixture to points by EM: `em(x, sample_weight=None)` returns a `GaussianMixture`.

    By default only the covariances move, as in Yin, Luo and Kareem's scheme. The module's state is the start of the
    fit, so a call can be repeated. Gradients reach the points and the start through all the iterations, at several
    times the cost.

    Nothing is added to the covariances. A kernel that is responsible for no more points than there are dimensions
    keeps the covariance that it has, and one that collapses onto repeated points gives an `AccuracyWarning`. Constant
    or dependent columns give singular adaptive kernels.

    Args:
        loc: The kernels' means, `(*batch, K, d)`.
        weights: Their weights, `(*batch, K)`. The default is equal weights.
        covariance_matrix: The covariances to start from, `(*batch, K, d, d)`. The default is the scatter of the
            points in each kernel's Voronoi cell.
        shape: `"adaptive"`, the default, gives each kernel a full covariance, and a fit that does not depend on the
            columns' units. `"homogeneous"` gives all one sphere. `"inscribed"` gives each the sphere whose standard
            deviation is half the distance to the nearest other mean. Spheres are round in the units of `x`.
        learn: What moves, of `"covariance"`, `"weights"` and `"loc"`; by default the first.
        max_iter: The most iterations; 100 by default.
        tol: Stop when an iteration changes the mean log-likelihood by less than this; 1e-5 by default. With 0, run
            them all.

    Attributes:
        log_likelihood: The last call's mean log-likelihood of a point after each iteration, `(iterations, *batch)`.

    Example:
        >>> import torch, torchmeso as tm
        >>> x = torch.tensor([[20000.0], [20001.0], [20002.0], [20003.0]])
        >>> tm.MixtureEM(x[:1], learn=("covariance", "loc"))(x).variance
        tensor([1.2500])
    """

    loc: Tensor
    weights: Tensor
    covariance_matrix: Tensor | None

    def __init__(
        self,
        loc: Any,
        *,
        weights: Any = None,
        covariance_matrix: Any = None,
        shape: str = "adaptive",
        learn: Collection[str] = ("covariance",),
        max_iter: int = 100,
        tol: float = 1e-5,
    ) -> None:
        super().__init__()
        self.shape = check_choice(shape, "shape", shapes.SHAPES)
        self.learn = tuple(
            check_choice(name, "learn", LEARNABLE) for name in ([learn] if isinstance(learn, str) else learn)
        )
        self.max_iter = check_count(max_iter, "max_iter")
        self.tol = 0.0 if tol == 0 else check_positive(tol, "tol")
        given = arguments.as_tensors(loc=loc, weights=weights, covariance_matrix=covariance_matrix)
        arguments.check_loc(given["loc"])
        size, dim = given["loc"].shape[-2:]
        require_within(size, MAX_KERNELS, "kernels in loc", "fit fewer")
        stand_in = torch.eye(dim, dtype=given["loc"].dtype, device=given["loc"].device)
        start = GaussianMixture(**{"covariance_matrix": stand_in} | given, validate_args=True)
        self.register_buffer("loc", start.loc.clone())
        self.register_buffer("weights", start.weights.clone())
        self.register_buffer(
            "covariance_matrix", None if covariance_matrix is None else start.covariance_matrix.clone()
        )
        self.log_likelihood = self.loc.new_empty(0, *start.batch_shape).detach()

    def extra_repr(self) -> str:
        """The settings, for printing."""
        return f"kernels={self.loc.shape[-2]}, shape={self.shape!r}, learn={self.learn}"

    def forward(self, x: Tensor, sample_weight: Tensor | None = None) -> GaussianMixture:
        """Fit the mixture, to each element of a batch by itself.

        Args:
            x: The points, `(*batch, M, d)`.
            sample_weight: Their weights, `(*batch, M)`, not negative; equal by default.
        """
        x = x if isinstance(x, Tensor) else arguments.as_tensor(x, "x", self.loc.dtype, self.loc.device)
        dtype = torch.promote_types(x.dtype, self.loc.dtype)
        batch_shape, x, weight = self._read(x, sample_weight)

        def flat(tensor: Tensor) -> Tensor:
            tail = tensor.shape[self.loc.ndim - 2 :]
            return tensor.to(x.device, x.dtype).expand(*batch_shape, *tail).reshape(-1, *tail)

        white, loc = Standardisation.of(x, weight, self.shape), flat(self.loc)
        points, mean = Points(white.enter(x), weight), white.enter(loc)
        given = None if self.covariance_matrix is None else flat(self.covariance_matrix)
        log_weight = arguments.logits_of({"weights": flat(self.weights)}, validate=False).log_softmax(-1)
        start = Kernels(log_weight, mean, self._start(points, mean, white, given))
        fitted, history = self._iterate(points, start, white)
        self.log_likelihood = (history - white.log_volume).detach().reshape(-1, *batch_shape).to(dtype)
        loc = white.centre + fitted.mean @ white.basis.mT if "loc" in self.learn else loc
        root = white.basis[:, None] @ torch.linalg.cholesky(fitted.covariance)
        parameters = Parameters(fitted.log_weight, loc, root=root).map(lambda t: t.reshape(*batch_shape, *t.shape[1:]))
        return GaussianMixture._wrap(parameters, dtype, None)

    def _read(self, x: Tensor, sample_weight: Any) -> tuple[tuple[int, ...], Tensor, Tensor]:
        """The batch shape, and the checked points `(B, M, d)` and their weights `(B, M)` in the working dtype."""
        size, dim = self.loc.shape[-2:]
        if x.ndim < 2 or x.shape[-1] != dim or x.shape[-2] == 0:
            raise ValueError(f"x must have shape (*batch, M, {dim}) to go with loc, but has shape {tuple(x.shape)}.")
        arguments.check_finite(x, "x")
        x, count = x.to(working_dtype(x.device)), x.shape[-2]
        weight = x.new_ones(count) if sample_weight is None else _read_weights(sample_weight, x)
        try:
            batch_shape = np.broadcast_shapes(x.shape[:-2], weight.shape[:-1], self.loc.shape[:-2])
        except ValueError:
            raise ValueError(
                f"The batch shapes of x {tuple(x.shape[:-2])}, sample_weight {tuple(weight.shape[:-1])} and loc "
                f"{tuple(self.loc.shape[:-2])} must broadcast."
            ) from None
        numbers = math.prod(batch_shape) * dim * max(count, size * dim)
        require_within(numbers, MAX_ELEMENTS, "numbers in this fit", "fit the batch in parts, or fewer points")
        weight = (weight / weight.sum(-1, keepdim=True)).expand(*batch_shape, count)
        return batch_shape, x.expand(*batch_shape, count, dim).reshape(-1, count, dim), weight.reshape(-1, count)

    def _start(self, points: Points, mean: Tensor, white: Standardisation, given: Tensor | None) -> Tensor:
        if given is None:
            return shapes.starting_covariance(self.shape, points, mean, white)
        covariance = white.inverse[:, None] @ given @ white.inverse[:, None].mT + white.filler
        usable = shapes.has_width(covariance, mean)
        if usable.all():
            return covariance
        if "covariance" not in self.learn:
            raise ValueError("covariance_matrix holds a singular kernel, which gives the points no likelihood.")
        # A cluster of one or two points has no covariance to start from.
        return torch.where(usable[..., None, None], covariance, self._start(points, mean, white, None))

    def _iterate(self, points: Points, kernels: Kernels, white: Standardisation) -> tuple[Kernels, Tensor]:
        found, history = statistics(points, kernels), []
        moving = torch.ones_like(found.log_likelihood, dtype=torch.bool)
        collapsed = torch.zeros_like(kernels.log_weight, dtype=torch.bool)
        for _ in range(self.max_iter):
            moved, stuck = self._maximise(points, kernels, found, white)
            kernels = Kernels(*(_where(moving, new, old) for new, old in zip(moved, kernels, strict=True)))
            collapsed = _where(moving, stuck, collapsed)
            previous, found = found.log_likelihood, statistics(points, kernels)
            history.append(found.log_likelihood.detach())
            moving = moving & ((found.log_likelihood - previous).abs() >= self.tol)
            if not moving.any():
                break
        if collapsed.any():
            warn(
                f"{int(collapsed.sum())} kernels collapsed onto points of x that are repeated or lie in one plane, "
                "and keep the last width they had. x has too few distinct points there: use fewer kernels."
            )
        return kernels, torch.stack(history)

    def _maximise(
        self, points: Points, kernels: Kernels, found: Statistics, white: Standardisation
    ) -> tuple[Kernels, Tensor]:
        """The M-step, and which kernels have collapsed. Whatever it leaves in place cannot lower the likelihood."""
        log_weight, mean, covariance = kernels
        if "weights" in self.learn:
            least = torch.finfo(mean.dtype).tiny
            log_weight = found.mass.clamp_min(least).log().masked_fill(log_weight == -math.inf, -math.inf)
        if "loc" in self.learn:
            mean = _where(found.members > COUNT_SLACK, found.mean, mean)
        collapsed = torch.zeros_like(log_weight, dtype=torch.bool)
        if "covariance" not in self.learn:
            return Kernels(log_weight, mean, covariance), collapsed
        if self.shape == "inscribed":
            return Kernels(log_weight, mean, shapes.inscribed(points, mean)), collapsed
        offset = found.mean - mean
        scatter = found.covariance + offset[..., :, None] * offset[..., None, :] + white.filler
        supported = found.members > kernels.dim + 1 - COUNT_SLACK
        if self.shape == "homogeneous":
            scatter, supported = shapes.homogeneous(found.mass, scatter), torch.ones_like(supported)
        wide = shapes.has_width(scatter, mean if self.shape == "adaptive" else mean.abs().amax(1, keepdim=True))
        return Kernels(log_weight, mean, _where(supported & wide, scatter, covariance)), supported & ~wide


def _read_weights(sample_weight: Any, x: Tensor) -> Tensor:
    weight = arguments.as_tensor(sample_weight, "sample_weight", x.dtype, x.device)
    if weight.shape[-1:] != x.shape[-2:-1]:
        raise ValueError(
            f"sample_weight must have shape (*batch, {x.shape[-2]}), one for each point, but has {tuple(weight.shape)}."
        )
    if not (weight.isfinite().all() and (weight >= 0).all() and (weight.sum(-1) > 0).all()):
        raise ValueError("sample_weight must be finite, not negative, and not all zero. Pass log-weights' softmax.")
    return weight


def _where(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`torch.where` for a mask of the leading axes."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (new.ndim - mask.ndim)), new, old)
