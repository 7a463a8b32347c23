"""A law followed by torch transforms, Pyro's normalising flows among them."""

from collections.abc import Iterator, Sequence

import torch
from pyro.distributions.transforms import LowerCholeskyAffine
from torch import Tensor
from torch.distributions import TransformedDistribution, transforms

from torchmeso.laws._base import Law, take, wide
from torchmeso.laws._families import constraint_ends
from torchmeso.laws._gaussian import linearised
from torchmeso.laws._support import Bounds, clamp_inside

# These promote their parameters to the argument's float64. Any other may hold a network, and runs in its own dtype.
_PROMOTING = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
    transforms.TanhTransform,
    transforms.AbsTransform,
    transforms.StickBreakingTransform,
    transforms.ReshapeTransform,
)
_AFFINE = (transforms.AffineTransform, LowerCholeskyAffine)


class Transformed(Law):
    """theta = steps(base(z))."""

    def __init__(self, base: Law, distribution: TransformedDistribution) -> None:
        self.base, self.steps = base, list(_flatten(distribution.transforms))
        self.batch_shape, self.event_shape = distribution.batch_shape, tuple(distribution.event_shape)
        self.dim, self.dtype, self.device, self.smooth = base.dim, base.dtype, base.device, base.smooth
        monotone = all(map(_is_monotone, self.steps))
        self.independent = monotone and base.independent and len(base.random) == base.size
        # The batch that the steps' own parameters have, and where in it each element lies.
        self.own_shape = _own_batch(self.steps, base.event_shape, len(self.event_shape), self.batch_shape)
        self.index: Tensor | None = None
        self.ends = self._ends(monotone)

    def transform(self, z: Tensor) -> Tensor:
        theta = self.apply(self.base.transform(z))
        return torch.where(_past(theta, self.ends, self.dtype), theta, clamp_inside(theta, self.ends))

    def apply(self, columns: Tensor) -> Tensor:
        """The steps alone, on the base's columns."""
        rows = columns.shape[:-1]
        spare = () if self.index is None else tuple(1 for _ in self.own_shape)
        x = columns.reshape((*rows, *spare, *self.base.event_shape))
        # Flows need not broadcast their argument against their parameters.
        x = x.expand(torch.broadcast_shapes(x.shape, (*self.own_shape, *self.base.event_shape)))
        for step in self.steps:
            x = self._step(step, x)
        x = x.reshape(*rows, self.own_shape.numel() if spare else 1, self.size)
        if self.index is None:
            return x.squeeze(-2)
        return x.gather(-2, self.index[..., None, None].expand(*rows, 1, self.size)).squeeze(-2)

    def bounds(self) -> Bounds:
        return self.ends

    def _ends(self, monotone: bool) -> Bounds:
        """The images of ends, where a monotone map gives them, and else the declared codomain.

        That is not the range: an affine image of an interval is declared the whole line, and Pyro's ELU positive.
        """
        full, columns = (*self.batch_shape, *self.event_shape), (*self.batch_shape, -1)
        codomain = constraint_ends(self.steps[-1].codomain if self.steps else None, self.home)
        declared = Bounds(*(end.expand(full).reshape(columns) for end in codomain))
        if monotone:
            first, second = (self.apply(end).detach() for end in self.base.bounds())
        elif _is_monotone(last := self.steps[-1]) and any(end.isfinite().any() for end in declared):
            domain = constraint_ends(last.domain, self.home)
            first, second = (self._step(last, end.expand(full)).detach().reshape(columns) for end in domain)
        else:
            return declared
        lower, upper = torch.minimum(first, second), torch.maximum(first, second)
        return Bounds(
            torch.where(_past(lower, declared, self.dtype), lower, torch.fmax(lower, declared.lower)),
            torch.where(_past(upper, declared, self.dtype), upper, torch.fmin(upper, declared.upper)),
        )

    def _step(self, step: transforms.Transform, x: Tensor) -> Tensor:
        return wide(step(x if isinstance(step, _PROMOTING) else x.to(self.dtype)))

    def _take(self, index: Tensor) -> Law:
        within = self.index
        if within is None and self.own_shape:
            within = torch.arange(self.own_shape.numel(), dtype=torch.long, device=self.home)
            within = within.reshape(self.own_shape).expand(self.batch_shape)
        return self.replaced(
            base=self.base.select(index),
            index=None if within is None else take(within, self.batch_shape, index),
            ends=Bounds(*(take(end, self.batch_shape, index) for end in self.ends)),
            batch_shape=index.shape,
        )


def transformed(base: Law, distribution: TransformedDistribution) -> Law:
    """The law of a transformed distribution; an affine image of a Gaussian is known to be Gaussian."""
    law = Transformed(base, distribution)
    kernels = base.gaussian if all(isinstance(step, _AFFINE) for step in law.steps) else None
    return linearised(law) if kernels is not None and kernels.size == 1 else law


def _is_monotone(step: transforms.Transform) -> bool:
    return step.domain.event_dim == 0 and step.bijective


def _past(theta: Tensor, ends: Bounds, dtype: torch.dtype | None) -> Tensor:
    """Which values lie further outside than rounding can have put them: by half the digits of the larger finite end."""
    lower, upper = (end.to(theta.device) for end in ends)
    size = torch.maximum(lower.abs().nan_to_num(posinf=0.0), upper.abs().nan_to_num(posinf=0.0))
    slack = size * torch.finfo(dtype or theta.dtype).eps ** 0.5
    return (theta < lower - slack) | (theta > upper + slack)


def _flatten(steps: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    for step in steps:
        if isinstance(step, transforms.ComposeTransform):
            yield from _flatten(step.parts)
        elif isinstance(step, transforms.IndependentTransform):
            yield from _flatten([step.base_transform])
        else:
            yield step


def _own_batch(
    steps: Sequence[transforms.Transform], shape: tuple[int, ...], event_ndim: int, batch_shape: torch.Size
) -> torch.Size:
    if not all(isinstance(step, _PROMOTING) for step in steps):
        return batch_shape  # other transforms need not declare the shapes of their parameters
    for step in steps:
        shape = step.forward_shape(shape)
    return torch.Size(shape[: len(shape) - event_ndim])
