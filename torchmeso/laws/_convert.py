"""From whatever the user gave to a law."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmeso._autodiff import anywhere
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso.laws._base import Law, Recipe, as_tensor
from torchmeso.laws._combine import Product
from torchmeso.laws._distributions import from_torch
from torchmeso.laws._gaussian import fixed
from torchmeso.laws._scipy import from_scipy

# A law must be representable this many deviations out; 1e-9 of the probability lies further.
_PROBE = 6.0


def as_law(source: Any, name: str) -> Law:
    """The law of a distribution, a fixed tensor (*batch, p), or a list or dict of laws and constants.

    `name` is the argument that it was given as, for error messages.
    """
    if isinstance(source, Law):
        return source
    if isinstance(source, Tensor | np.ndarray | numbers.Real):
        return _constant(source, min(getattr(source, "ndim", 0), 1), name)
    if not isinstance(source, Mapping | list | tuple):
        return _representable(_limited(_random(source, name), name), name)
    if not source:
        raise ValueError(f"{name} is empty: give at least one law or number.")
    items = source.items() if isinstance(source, Mapping) else enumerate(source)
    parts: dict[Any, Law] = {key: _entry(value, f"{name}[{key!r}]") for key, value in items}
    layout = {key: part.event_shape for key, part in parts.items()} if isinstance(source, Mapping) else None
    return _limited(Product(list(parts.values()), name, layout), name)


def join(first: Law, second: Law) -> Law:
    """Two independent laws as one: columns and z side by side, batches broadcast."""
    name = "initial and params"
    return _limited(Product([first, second], name), name)


def _entry(source: Any, name: str) -> Law:
    """One item of a list or dict, where a tensor is a batch of numbers."""
    if isinstance(source, Tensor | np.ndarray | numbers.Real):
        return _constant(source, 0, name)
    law = as_law(source, name)
    if law.layout is not None:
        raise TypeError(f"{name} has names of its own, and they cannot be nested: put them all in one dict.")
    return law


def _constant(source: Any, event_ndim: int, name: str) -> Law:
    given = isinstance(source, Tensor)
    value = source if given else as_tensor(source)
    if value.is_complex() or value.numel() == 0:
        raise ValueError(f"{name} must hold at least one real number; got {value.dtype} of shape {tuple(value.shape)}.")
    if anywhere(~value.isfinite()):
        raise ValueError(f"{name} holds NaN or infinite values: a fixed input must be finite.")
    law = fixed(value, event_ndim)
    return law if given else law.replaced(dtype=None, device=None)


def _random(source: Any, name: str) -> Law:
    if isinstance(source, Recipe):
        return source._law(name)
    if isinstance(source, Distribution):
        return from_torch(source, name)
    if any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__):
        return from_scipy(source, name).replaced(dtype=None, device=None)
    raise TypeError(
        f"{name} must be a torch, Pyro or scipy.stats distribution, one of tm.laws, a tensor, or a list or dict "
        f"of these; got {source if isinstance(source, type) else type(source).__name__}."
    )


def _limited(law: Law, name: str) -> Law:
    remedy = "describe it by fewer variables, as tm.laws.Latent and tm.laws.RandomProcess do"
    require_within(law.dim, MAX_DIMENSION, f"random inputs in {name}", remedy)
    return law


def _representable(law: Law, name: str) -> Law:
    """Refuse a law whose ordinary values overflow, or whose parameters are not valid."""
    dtype = law.dtype or torch.float64
    reach = _PROBE if law.independent else _PROBE / max(law.dim, 1) ** 0.5
    z = law.zeros(3, *law.batch_shape, law.dim)
    z[0], z[2] = -reach, reach
    with torch.no_grad():
        theta = law.replaced().transform(z)  # on a copy, so that nothing without a gradient is cached
    if anywhere(theta.isnan()):
        raise ValueError(f"{name} gives NaN values: check that its parameters are finite and in their range.")
    if anywhere(~theta.to(dtype).isfinite()):
        wider = "" if dtype == torch.float64 else ", or use float64"
        raise ValueError(
            f"{name} overflows {dtype} within {_PROBE:g} standard deviations. Check its parameters (a LogNormal "
            f"takes the mean and standard deviation of the logarithm, not of the value){wider}."
        )
    return law
