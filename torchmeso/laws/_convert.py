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
from torchmeso.laws._base import Law, as_tensor
from torchmeso.laws._combine import Product
from torchmeso.laws._distributions import from_scipy, from_torch, is_scipy
from torchmeso.laws._gaussian import fixed
from torchmeso.laws._recipe import Recipe

# A law must be representable this many deviations out; 1e-9 of the probability lies further.
_PROBE = 6.0


def as_law(source: Any, name: str) -> Law:
    """The law of a distribution, a fixed tensor (*batch, p), or a list or dict of laws and constants.

    `name` is the argument that it was given as, for error messages.
    """
    if isinstance(source, Law):
        return source
    if isinstance(source, Mapping):
        parts = {key: _entry(value, f"{name}[{key!r}]") for key, value in source.items()}
        return _product(list(parts.values()), name).replaced(layout={k: part.event_shape for k, part in parts.items()})
    if isinstance(source, list | tuple):
        return _product([_entry(value, f"{name}[{i}]") for i, value in enumerate(source)], name)
    if isinstance(source, Tensor | np.ndarray | numbers.Real):
        return _constant(source, min(getattr(source, "ndim", 0), 1), name)
    return _representable(_random(source, name), name)


def join(first: Law, second: Law) -> Law:
    """Two independent laws as one: columns and z side by side, batches broadcast."""
    return Product([first, second], "initial and params")


def _product(parts: list[Law], name: str) -> Law:
    if not parts:
        raise ValueError(f"{name} is empty: give at least one law or number.")
    return Product(parts, name)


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
    if is_scipy(source):
        return from_scipy(source, name)
    raise TypeError(
        f"{name} must be a torch, Pyro or scipy.stats distribution, one of tm.laws, a tensor, or a list or dict "
        f"of these; got {source if isinstance(source, type) else type(source).__name__}."
    )


def _representable(law: Law, name: str) -> Law:
    """Refuse a law whose ordinary values overflow, or whose parameters are not valid."""
    require_within(law.dim, MAX_DIMENSION, f"random inputs in {name}", "compress them, and use tm.laws.Latent")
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
