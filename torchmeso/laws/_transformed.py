"""A law followed by torch transforms, Pyro's normalising flows among them."""

import functools
from collections.abc import Iterator, Sequence

import torch
from pyro.distributions.transforms import LowerCholeskyAffine
from torch import Tensor
from torch.distributions import TransformedDistribution, transforms

from torchmeso.laws._base import Law, wide
from torchmeso.laws._gaussian import linearised
from torchmeso.laws._mapped import Mapped
from torchmeso.laws._support import Bounds, clamp_inside, constraint_ends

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


class _Transformed(Mapped):
    def _inside(self, theta: Tensor) -> Tensor:
        """A declared codomain may be wrong, so only what rounding has put outside is moved."""
        return torch.where(_past(theta, self.ends, self.dtype), theta, clamp_inside(theta, self.ends))


def transformed(base: Law, distribution: TransformedDistribution) -> Law:
    """The law of a transformed distribution; an affine image of a Gaussian is known to be Gaussian."""
    steps = list(_flatten(distribution.transforms))
    ends = _ends(base, steps, distribution.batch_shape + distribution.event_shape)
    law = _Transformed(base, functools.partial(_apply, steps, base.dtype), ends, _own_batch(steps, distribution))
    law.independent = all(map(_is_monotone, steps)) and base.independent and len(base.random) == base.size
    kernels = base.gaussian if all(isinstance(step, _AFFINE) for step in steps) else None
    return linearised(law) if kernels is not None and kernels.size == 1 else law


def _apply(steps: Sequence[transforms.Transform], dtype: torch.dtype | None, x: Tensor) -> Tensor:
    for step in steps:
        x = wide(step(x if isinstance(step, _PROMOTING) else x.to(dtype)))
    return x


def _ends(base: Law, steps: Sequence[transforms.Transform], shape: torch.Size) -> Bounds:
    """The images of ends, where a monotone map gives them, and else the declared codomain.

    That is not the range: an affine image of an interval is declared the whole line, and Pyro's ELU positive.
    """
    declared = constraint_ends(steps[-1].codomain if steps else None, shape, base.home)
    if all(map(_is_monotone, steps)):
        before = base.bounds().reshape(*shape)
    elif _is_monotone(steps[-1]) and any(end.isfinite().any() for end in declared):
        steps, before = steps[-1:], constraint_ends(steps[-1].domain, shape, base.home)
    else:
        return declared
    first, second = (_apply(steps, base.dtype, end).detach() for end in before)
    lower, upper = torch.minimum(first, second), torch.maximum(first, second)
    return Bounds(
        torch.where(_past(lower, declared, base.dtype), lower, torch.fmax(lower, declared.lower)),
        torch.where(_past(upper, declared, base.dtype), upper, torch.fmin(upper, declared.upper)),
    )


def _is_monotone(step: transforms.Transform) -> bool:
    return step.domain.event_dim == 0 and step.bijective


def _past(theta: Tensor, ends: Bounds, dtype: torch.dtype | None) -> Tensor:
    """Which values lie further outside than rounding can have put them: by half the digits of the larger finite end."""
    size = torch.maximum(*(end.abs().nan_to_num(posinf=0.0) for end in ends))
    slack = size * torch.finfo(dtype or theta.dtype).eps ** 0.5
    return (theta < ends.lower - slack) | (theta > ends.upper + slack)


def _flatten(steps: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    for step in steps:
        if isinstance(step, transforms.ComposeTransform):
            yield from _flatten(step.parts)
        elif isinstance(step, transforms.IndependentTransform):
            yield from _flatten([step.base_transform])
        else:
            yield step


def _own_batch(steps: Sequence[transforms.Transform], distribution: TransformedDistribution) -> tuple[int, ...]:
    """The batch that the steps' own parameters have."""
    if not all(isinstance(step, _PROMOTING) for step in steps):
        return distribution.batch_shape  # other transforms need not declare the shapes of their parameters
    shape = transforms.ComposeTransform(list(steps)).forward_shape(distribution.base_dist.event_shape)
    return tuple(shape[: len(shape) - len(distribution.event_shape)])
