"""A density at each of a row of times."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

import torch
from torch import Tensor

from torchmeso._autodiff import in_any
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture import GaussianMixture, ScalarMixture, from_kernels
from torchmeso._report import Report
from torchmeso._transport.plan import Plan

if TYPE_CHECKING:
    import xarray

AnyMixture = GaussianMixture | ScalarMixture


class Evolution(Sequence[AnyMixture]):
    """A sequence of mixtures, one for each time, as `propagate` and `StateSpaceModel` return it.

    An index gives a mixture, and a slice an `Evolution`. Where the mixtures are scalar, the summaries have no last
    axis.

    Attributes:
        t: The times as they were given: `(T,)`, or `(*batch, T)`, where a padded time repeats the last mixture.
        report: The cost and the accuracy of the whole evolution.
        plan: For `propagate` with noise, the `Plan` that was used, to pass back as `method`. Otherwise `None`.

    Example:
        >>> import torch, torchmeso as tm
        >>> halving = tm.Map(lambda t, x: x / 2)
        >>> evolution = tm.propagate(halving, torch.distributions.Normal(8.0, 4.0), [0, 1, 2])
        >>> evolution.mean[:, 0].round(decimals=2)
        tensor([8., 4., 2.])
        >>> round(evolution[-1].stddev.item(), 2)
        1.0
    """

    t: Tensor
    report: Report | None
    plan: Plan | None = None
    _kernels: Kernels  # (*batch, T, K, ...), in the working dtype
    _scalar: bool
    _dtype: torch.dtype

    def __init__(self) -> None:
        raise TypeError("An Evolution is not made directly: it comes from tm.propagate, a StateSpaceModel or tm.load.")

    @classmethod
    def _of(
        cls,
        t: Tensor,
        kernels: Kernels,
        *,
        scalar: bool,
        report: Report | None,
        dtype: torch.dtype,
        plan: Plan | None = None,
    ) -> "Evolution":
        new = cls.__new__(cls)
        new.t, new.report, new.plan = t, report, plan
        new._kernels, new._scalar, new._dtype = kernels, scalar, dtype
        return new

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of each mixture."""
        return self._kernels.log_weight.shape[:-2]

    def __len__(self) -> int:
        return self.t.shape[-1]

    def __iter__(self) -> Iterator[AnyMixture]:
        return map(self.__getitem__, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> AnyMixture: ...

    @overload
    def __getitem__(self, index: slice) -> "Evolution": ...

    def __getitem__(self, index: int | slice) -> "AnyMixture | Evolution":
        axis = len(self.batch_shape)
        if isinstance(index, slice):
            chosen = torch.tensor(range(len(self))[index], dtype=torch.long, device=self._kernels.mean.device)
            kernels = Kernels(*(part.index_select(axis, chosen) for part in self._kernels))
            return self._like(self.t[..., chosen.to(self.t.device)], kernels, self.report)
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"The index {index} is outside an evolution of {len(self)} times.")
        kernels = Kernels(*(part.select(axis, operator.index(index)) for part in self._kernels))
        used = in_any(~kernels.log_weight.isneginf().reshape(-1, kernels.size).all(0))  # times differ in their counts
        if not used.all():
            kernels = Kernels(*(part.index_select(axis, used.nonzero()[:, 0]) for part in kernels))
        return self._mixture(kernels)

    def _like(self, t: Tensor, kernels: Kernels, report: Report | None) -> "Evolution":
        return self._of(t, kernels, scalar=self._scalar, report=report, dtype=self._dtype)

    def _mixture(self, kernels: Kernels) -> AnyMixture:
        return from_kernels(kernels, scalar=self._scalar, report=self.report, dtype=self._dtype)

    @property
    def mean(self) -> Tensor:
        """The mean at each time, `(*batch, T, d)`."""
        return self._mixture(self._kernels).mean

    @property
    def stddev(self) -> Tensor:
        """Each coordinate's standard deviation at each time, `(*batch, T, d)`."""
        return self._mixture(self._kernels).stddev

    def quantile(self, p: Any) -> Tensor:
        """Each coordinate's quantiles at each time: `(*p.shape, *batch, T, d)`, for a number or a tensor `p`."""
        mixture = self._mixture(self._kernels)
        marginals = mixture if isinstance(mixture, ScalarMixture) else mixture._marginals()
        level = torch.as_tensor(p, dtype=self._kernels.mean.dtype, device=self._kernels.mean.device)
        if not ((level >= 0) & (level <= 1)).all():
            raise ValueError(f"p must be a probability from 0 to 1, but got {p}.")
        return marginals.icdf(level.reshape(level.shape + (1,) * len(marginals.batch_shape))).to(self._dtype)

    def pool(self, dim: int = 0) -> "Evolution":
        """Average over the batch axis `dim`, exactly: at each time, its mixtures' kernels become those of one.

        The series along `dim` must have the same times. A forecast for a batch of posterior draws, pooled, is the
        forecast over the posterior.
        """
        axes = len(self.batch_shape)
        if not -axes <= dim < axes:
            raise ValueError(f"dim must be an axis of the batch shape {tuple(self.batch_shape)}, but got {dim}.")
        t, own = self.t, dim % axes - axes - 1
        if t.ndim >= -own:
            if not t.isclose(t.narrow(own, 0, 1), 0.0, 0.0, equal_nan=True).all():
                raise ValueError(f"The series along dim={dim} have different times, so they cannot be pooled.")
            t = t.select(own, 0)
        parts = (part.movedim(dim % axes, axes).flatten(axes, axes + 1) for part in self._kernels.normalised())
        pooled = Kernels(*parts).normalised()
        return self._like(t, pooled, self.report and dataclasses.replace(self.report, kernels=pooled.size))

    def to_xarray(self) -> "xarray.Dataset":
        """The variables `mean`, `stddev`, `kernel_weight`, `kernel_mean` and `kernel_covariance`, without gradients.

        The dimensions are `batch_0`, ..., `t`, `kernel`, `coordinate` and `coordinate_2`; scalar mixtures lack the last
        two. Times with fewer kernels are padded with weight zero. The report's fields are the attributes. Where
        series have their own times, the dimension is `row`, and the coordinate `t` has the batch's dimensions too.
        It needs `torchmeso[xarray]`.
        """
        try:
            import xarray
        except ImportError as error:
            remedy = "Run pip install xarray, or install the extra torchmeso[xarray]."
            raise ImportError(f"to_xarray needs xarray. {remedy}") from error
        mixture = self._mixture(self._kernels)
        lead = [*(f"batch_{i}" for i in range(len(self.batch_shape))), "t" if self.t.ndim == 1 else "row"]
        t = self.t if self.t.ndim == 1 else self.t.expand(*self.batch_shape, -1)
        event = [] if self._scalar else ["coordinate", "coordinate_2"]
        covariance = mixture.scale.square() if isinstance(mixture, ScalarMixture) else mixture.covariance_matrix
        variables = {
            "mean": ([*lead, *event[:1]], mixture.mean),
            "stddev": ([*lead, *event[:1]], mixture.stddev),
            "kernel_weight": ([*lead, "kernel"], mixture.weights),
            "kernel_mean": ([*lead, "kernel", *event[:1]], mixture.loc),
            "kernel_covariance": ([*lead, "kernel", *event], covariance),
        }
        report = {} if self.report is None else dataclasses.asdict(self.report)
        return xarray.Dataset(
            {name: (axes, value.numpy(force=True).copy()) for name, (axes, value) in variables.items()},
            coords={"t": (lead[-t.ndim :], t.numpy(force=True).copy())},
            # NetCDF has no None and no booleans.
            attrs={key: int(v) if isinstance(v, bool) else v for key, v in report.items() if v is not None},
        )

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={() if self._scalar else (self._kernels.dim,)}"
        return f"Evolution(times={len(self)}, {shapes}, report={self.report})"
