"""What the scalar and the vector mixture share."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pyro.distributions
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily

from torchmeso._autodiff import anywhere, recorded
from torchmeso._checks import check_count, working_dtype
from torchmeso._gaussian.density import log_density
from torchmeso._gaussian.factor import diagonal
from torchmeso._mixture.arguments import as_tensor, parameters_of
from torchmeso._mixture.expectation import expectation
from torchmeso._mixture.information import cross_entropy
from torchmeso._mixture.parameters import Parameters, RootedKernels, safe_sqrt
from torchmeso._mixture.peak import mode
from torchmeso._mixture.reduction import reduce
from torchmeso._mixture.rows import Rows
from torchmeso._mixture.sampling import draw
from torchmeso._report import Report

M = TypeVar("M", bound="Mixture")


class Mixture(MixtureSameFamily, TorchDistributionMixin):  # type: ignore[misc]
    """A weighted sum of Gaussian kernels. It computes in float64, and answers in the dtype it was made in.

    torch's constructor is not run, because its component distribution cannot hold a singular kernel.
    """

    has_rsample = True
    report: Report | None
    _scalar: ClassVar[bool]

    def _construct(self, given: dict[str, Tensor], name: str, validate_args: bool | None) -> None:
        if validate_args is not None:
            self._validate_args = validate_args
        self._fill(parameters_of(given, name, self._validate_args), given["loc"].dtype, None, None)

    @classmethod
    def _wrap(
        cls, parameters: Parameters, dtype: torch.dtype, report: Report | None, batch_shape: torch.Size | None = None
    ) -> Self:
        return cls.__new__(cls)._fill(parameters, dtype, report, batch_shape)

    def _fill(
        self, parameters: Parameters, dtype: torch.dtype, report: Report | None, batch: torch.Size | None
    ) -> Self:
        self._parameters, self._dtype, self.report = parameters, dtype, report
        self._num_component, dim = parameters.mean.shape[-2:]
        event_shape = torch.Size([] if self._scalar else [dim])
        Distribution.__init__(self, parameters.batch_shape if batch is None else batch, event_shape)
        return self

    def _derive(self, kind: type[M], parameters: Parameters, batch_shape: torch.Size) -> M:
        """A mixture computed from this one, with its report and its settings."""
        new = kind._wrap(parameters, self._dtype, self.report, batch_shape)
        for name in {"_validate_args", "has_rsample"} & self.__dict__.keys():
            setattr(new, name, getattr(self, name))
        if self.report is not None and new._num_component != self._num_component:
            new.report = dataclasses.replace(self.report, kernels=new._num_component)
        return new

    def _expanded(self, tensor: Tensor) -> Tensor:
        """From the parameters' batch shape to the distribution's, which `expand` may have made larger."""
        return tensor.expand((*self.batch_shape, *tensor.shape[len(self._parameters.batch_shape) :]))

    def _shown(self, tensor: Tensor) -> Tensor:
        return self._expanded(tensor.to(self._dtype))

    def _as_event(self, vector: Tensor) -> Tensor:
        return vector[..., 0] if self._scalar else vector

    def _read(self, value: Any, name: str) -> Tensor:
        return as_tensor(value, name, self._parameters.mean.dtype, self._parameters.mean.device)

    def _answer_dtype(self, value: Any) -> torch.dtype:
        """As in torch, a float64 argument gets a float64 answer from a float32 distribution."""
        return torch.promote_types(self._dtype, value.dtype) if isinstance(value, Tensor) else self._dtype

    def _broadcast(self, shape: Sequence[int], name: str) -> torch.Size:
        try:
            return torch.Size(np.broadcast_shapes(tuple(shape), self.batch_shape))
        except ValueError:
            raise ValueError(
                f"{name} has the leading shape {tuple(shape)}, which does not broadcast against the mixture's batch "
                f"shape {tuple(self.batch_shape)}. Add an axis of size one to it for each batch axis."
            ) from None

    def _rows(self, shape: Sequence[int], name: str) -> Rows:
        return Rows(self._broadcast(shape, name), self._parameters.batch_shape)

    @property
    def weights(self) -> Tensor:
        """The kernels' weights `(*batch, K)`, which sum to one."""
        return self._shown(self._parameters.log_weight.exp())

    @property
    def loc(self) -> Tensor:
        """The kernels' means, `(*batch, K, *event)`."""
        return self._as_event(self._shown(self._parameters.mean))

    @property
    def mean(self) -> Tensor:
        """The mean of the whole mixture, `(*batch, *event)`."""
        return self._as_event(self._shown(self._centre()))

    @property
    def variance(self) -> Tensor:
        """The variance of each coordinate of the whole mixture, `(*batch, *event)`."""
        return self._as_event(self._shown(self._variance()))

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each coordinate of the whole mixture, `(*batch, *event)`."""
        return self._as_event(self._shown(safe_sqrt(self._variance())))

    def _centre(self) -> Tensor:
        log_weight, mean = self._parameters.log_weight, self._parameters.mean
        # Summing offsets from one kernel gives a fixed coordinate exactly its value, and no variance.
        anchor = mean.detach().take_along_dim(log_weight.argmax(-1)[..., None, None], -2)
        return anchor[..., 0, :] + (log_weight.exp()[..., None] * (mean - anchor)).sum(-2)

    def _variance(self) -> Tensor:
        log_weight, mean, covariance = self._parameters.kernels
        spread = diagonal(covariance) + (mean - self._centre()[..., None, :]).square()
        return (log_weight.exp()[..., None] * spread).sum(-2)

    @property
    def mixture_distribution(self) -> torch.distributions.Categorical:
        """The law of the kernel's index."""
        return pyro.distributions.Categorical(logits=self._shown(self._parameters.log_weight), validate_args=False)

    def log_prob(self, value: Any) -> Tensor:
        """The log-density at `value` `(..., *event)`: good to 1e-9 nats, and to ten digits far out.

        Singular kernels have no density, and raise. It also runs under `torch.vmap`, `torch.func.grad` and
        `torch.compile(fullgraph=True)`, which hold all points × kernels × d numbers at once; the plain call never
        does. Compiled code cannot raise, and gives NaN instead.
        """
        x = self._read(value, "value")
        if not self._scalar and x.shape[-1:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {self.event_shape[0]}), but has shape {tuple(x.shape)}.")
        kernels, x = self._with_density(), x[..., None] if self._scalar else x
        rows = self._rows(x.shape[:-1], "value")
        x = rows.gather(x)
        if recorded() or anywhere(~x.isfinite()):
            self._refuse_nan(x, "value")
            outside = x.isinf().any(-1)
            answer = log_density(x.masked_fill(outside[..., None], 0.0), *kernels).masked_fill(outside, -math.inf)
        else:
            answer = log_density(x, *kernels)
        return rows.scatter(answer).to(self._answer_dtype(value))

    def _with_density(self) -> RootedKernels:
        """The flat kernels, which must have a density."""
        if not recorded() and self._parameters.singular:
            raise ValueError(
                "This mixture has no density: a kernel is singular, because some coordinate is fixed or is a function "
                "of the others. Take the marginal of the coordinates that vary freely, as in mixture.marginal(0). "
                "Moments, draws and probabilities need no density."
            )
        return self._parameters.flat()

    def entropy(self) -> Tensor:
        """−E log p(X) in nats, `(*batch,)`. Deterministic, and exact for one kernel.

        In one or two dimensions it is an adaptive integral, good to 1e-4; in two, hundreds of thin kernels or thousands
        of separate ones take a minute. More dimensions use the rule of `expect`, with no control of the error: some
        1e-3 of the value, and more where a narrow kernel lies inside a wide one. `torch.distributions.kl_divergence`
        works in the same way, and either side may also be one of torch's Gaussians or a `MixtureSameFamily` of them.
        """
        return self._shown(self._entropy())

    def _entropy(self) -> Tensor:
        return cross_entropy(self._with_density()).reshape(self._parameters.batch_shape)

    @property
    def mode(self) -> Tensor:
        """Where the density is highest, `(*batch, *event)`, with first derivatives. A lone kernel may be singular.

        The search climbs from the 32 highest means, and from the 32 highest points where two tall kernels meet. Of
        equal peaks it gives one.
        """
        if self._num_component == 1:
            return self.mean
        peak = mode(self._with_density())
        return self._as_event(self._shown(peak.reshape(*self._parameters.batch_shape, peak.shape[-1])))

    def _refuse_nan(self, value: Tensor, name: str) -> None:
        if self._validate_args and not recorded() and anywhere(value.isnan()):
            raise ValueError(f"{name} must be real, but holds NaN. Replace missing values, and mask their terms.")

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws `(*sample_shape, *batch, *event)` with unbiased gradients for weights, means and covariances.

        The weights' gradient comes from the draws that fall between kernels. Where modes lie more than about six
        deviations apart those are rare, so it is very noisy: use `expect`, or `has_rsample_(False)` in a guide.
        Singular kernels that do not share one plane have no such gradient, and `backward` says so.
        """
        rows = Rows((*sample_shape, *self.batch_shape), self._parameters.batch_shape)
        return self._as_event(rows.scatter(draw(rows.points, *self._parameters.flat()))).to(self._dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws `(*sample_shape, *batch, *event)`, from torch's global generator."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same mixture with the larger `batch_shape`. Nothing is copied."""
        batch_shape = torch.Size(batch_shape)
        if self._broadcast(batch_shape, "batch_shape") != batch_shape:
            raise ValueError(
                f"batch_shape {tuple(batch_shape)} is smaller than the mixture's {tuple(self.batch_shape)}."
            )
        return self._derive(type(self), self._parameters, batch_shape)

    def expect(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """E f(X) as `(*batch, ...)`, for `f` from rows `(n, *event)` to `(n, ...)`. Deterministic and differentiable.

        Each kernel gets a cubature rule: exact for polynomials of degree five at least up to 24 dimensions, and of
        degree three beyond. So `f` must be finite everywhere, and smooth on the scale of a kernel; for an indicator
        use `probability` or `sf`. In few dimensions the rule is Gauss-Hermite, with up to 131,072 nodes in all.
        """
        answer = expectation(lambda x: f(self._as_event(x).to(self._dtype)), *self._parameters.flat())
        return self._shown(answer.reshape((*self._parameters.batch_shape, *answer.shape[1:])))

    def reduce(self, kernels: int) -> Self:
        """A mixture of at most `kernels` kernels, close to this one and with exactly its mean and covariance.

        Some kernels are kept for the tails. Those that already overlap at the new spacing merge almost without loss,
        and much narrower ones leave an L1 error of about 0.01 in one or two dimensions; for less, pass `kernels=` to
        the verb. That error is not in `report.error`, which becomes `None`. Gradients hold the grouping fixed.
        """
        if check_count(kernels, "kernels") >= self._num_component:
            return self
        new = self._derive(type(self), Parameters.of(reduce(self._parameters.kernels, kernels)), self.batch_shape)
        if new.report is not None:
            new.report = dataclasses.replace(new.report, error=None)
        return new

    def pool(self, dim: int = 0) -> Self:
        """Average over the batch axis `dim`, exactly: its mixtures' kernels become those of one mixture."""
        axes = len(self.batch_shape)
        if not -axes <= dim < axes:
            raise ValueError(f"dim must be an axis of the batch shape {tuple(self.batch_shape)}, but got {dim}.")
        pooled = self._parameters.map(lambda t: self._expanded(t).movedim(dim % axes, axes - 1).flatten(axes - 1, axes))
        return self._derive(type(self), pooled, pooled.batch_shape)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The mixture in another dtype or on another device. Takes the arguments of `Tensor.to`."""
        like = self._parameters.mean.new_empty(0, dtype=self._dtype).to(*args, **kwargs)
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a floating-point type, but got {like.dtype}.")
        new = self._derive(type(self), self._parameters, self.batch_shape)
        new._dtype = like.dtype
        if like.device != self._parameters.mean.device:
            new._parameters = self._parameters.map(lambda t: t.to(like.device, working_dtype(like.device)))
        return new

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}(kernels={self._num_component}, {shapes}, dtype={self._dtype})"
