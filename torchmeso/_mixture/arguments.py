"""Reading and checking what a mixture is made from."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._checks import check_covariance, working_dtype
from torchmeso._gaussian.factor import diagonal
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso._mixture.parameters import Parameters


def as_tensors(**arguments: Any) -> dict[str, Tensor]:
    """The arguments that are not None, on the tensors' device and in their common dtype (float64 if they have none)."""
    given = {name: value for name, value in arguments.items() if value is not None}
    tensors = [value for value in given.values() if isinstance(value, Tensor)]
    device = tensors[0].device if tensors else torch.get_default_device()
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floats) if floats else working_dtype(device)
    return {name: as_tensor(value, name, dtype, device) for name, value in given.items()}


def as_tensor(value: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor, an array, a number or nested lists of numbers, as a tensor."""
    if isinstance(value, Tensor):
        return value.to(device, dtype)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack(torch.broadcast_tensors(*(as_tensor(item, name, dtype, device) for item in value)), -1)
    try:
        return torch.tensor(value.copy() if isinstance(value, np.ndarray) else value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or numbers, but got {type(value).__name__}: {error}") from None


def logits_of(given: dict[str, Tensor], validate: bool) -> Tensor:
    """Unnormalised log-weights from `weights`, from `logits`, or equal."""
    if "weights" in given and "logits" in given:
        raise ValueError("Pass either weights or logits, not both.")
    if "weights" in given:
        weights = given["weights"].to(working_dtype(given["weights"].device))
        if validate and anywhere(~((weights.isfinite() & (weights >= 0)).all(-1) & (weights.sum(-1) > 0))):
            raise ValueError("weights must be finite, not negative, and not all zero. Pass log-weights as logits=.")
        return weights.masked_fill(weights == 0, 1.0).log().masked_fill(weights == 0, -math.inf)
    if "logits" in given:
        if validate and anywhere(~given["logits"].amax(-1).isfinite()):
            raise ValueError("logits must hold no NaN or +inf, and not only -inf (which stands for zero weight).")
        return given["logits"]
    return given["loc"].new_zeros(())


def parameters_of(given: dict[str, Tensor], name: str, validate: bool) -> Parameters:
    """The kernels with means `loc` `(..., d)`, whose covariances or roots `(..., d, d)` are the argument `name`."""
    loc, matrix = given["loc"], given[name]
    shapes = {key: value.shape for key, value in given.items()} | {"loc": loc.shape[:-1], name: matrix.shape[:-2]}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{key} has {tuple(shape)}" for key, shape in shapes.items())
        raise ValueError(f"The arguments must agree on the shape (*batch, K) of the kernels, but {listed}.") from None
    if not shape or shape[-1] == 0:
        raise ValueError("loc must have an axis of kernels, with at least one on it: loc[None] makes one kernel.")
    if validate:
        check_finite(loc, "loc")
        (check_covariance if name == "covariance_matrix" else _check_root)(matrix, name)
    logits, mean = logits_of(given, validate).expand(shape), loc.expand(*shape, -1)
    if name == "covariance_matrix":
        return Parameters(logits, mean, covariance=(0.5 * (matrix + matrix.mT)).expand(*shape, -1, -1))
    return Parameters(logits, mean, root=matrix.expand(*shape, -1, -1))


def _check_root(root: Tensor, name: str) -> None:
    check_finite(root, name)
    if name == "scale" and anywhere(root < 0):
        raise ValueError(f"scale holds standard deviations, which cannot be negative, but has {root.min():.4g}.")
    if name != "scale" and (anywhere(root.triu(1) != 0) or anywhere(diagonal(root) < 0)):
        raise ValueError(
            f"{name} must be lower triangular with no negative number on its diagonal. For any other factor L, "
            "pass covariance_matrix=L @ L.mT."
        )


def check_loc(loc: Tensor) -> None:
    """Require the shape `(*batch, K, d)`."""
    if loc.ndim < 2 or 0 in loc.shape[-2:]:
        raise ValueError(
            f"loc must have shape (*batch, K, d), but has shape {tuple(loc.shape)}. Use loc[None] for one kernel, "
            "or loc[:, None] for one dimension."
        )
    require_within(loc.shape[-1], MAX_DIMENSION, "coordinates in loc", "keep only those that you need")


def check_finite(value: Tensor, name: str) -> None:
    if anywhere(~value.isfinite()):
        raise ValueError(f"{name} must be finite, but holds NaN or infinite values.")
