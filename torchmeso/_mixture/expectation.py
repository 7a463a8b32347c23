"""Expectations under mixtures, by cubature on each kernel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._gaussian.blocks import chunks

_NODES = 2**17  # nodes for one mixture, past which its kernels get the rule of degree five
_MAX_ORDER = 48  # nodes an axis; the outermost is then 13 deviations out
_MAX_DEGREE_FIVE = 24  # dimensions; that rule's size grows faster than their square


def expectation(f: Callable[[Tensor], Tensor], log_weight: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """E f(X) as `(B, ...)` for kernels `(B, K, ...)`. `f` maps `(n, d)` to `(n, ...)` and sees no weightless kernel."""
    rule = affordable_rule(mean)
    owner, slot = (log_weight > -math.inf).nonzero(as_tuple=True)
    terms = []
    for live in chunks(rule.nodes.numel(), owner, slot):
        nodes = _cubature.place(rule, mean[live], root[live])
        values = _call(f, nodes.flatten(0, 1)).unflatten(0, nodes.shape[:2]).to(mean.dtype)
        terms.append(torch.einsum("k,kn...,n->k...", log_weight[live].exp(), values, rule.weights))
    return mean.new_zeros(len(mean), *terms[0].shape[1:]).index_add(0, owner, torch.cat(terms))


def affordable_rule(mean: Tensor) -> _cubature.Rule:
    """The best rule that the mixture's size affords. Many kernels are narrow ones, which need less."""
    size, dim = mean.shape[-2:]
    order = min(_MAX_ORDER, int((_NODES / size) ** (1 / dim)))
    if order > 3:
        return _cubature.gauss_hermite(order, dim, mean)
    return _cubature.rule("cubature5" if dim <= _MAX_DEGREE_FIVE else "sobol", dim, mean)


def _call(f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    values = f(x)
    if not isinstance(values, Tensor) or values.shape[:1] != x.shape[:1]:
        got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise ValueError(f"f must return a tensor with a row for each of the {len(x)} rows it gets, but gave {got}.")
    if not values.isfinite().all():
        row = x[~values.isfinite().reshape(len(x), -1).all(-1)][0]
        raise ValueError(
            f"f gave NaN or infinity at {row.tolist()}. A Gaussian kernel reaches everywhere, so f must be finite "
            "everywhere: clamp its argument to where it is defined."
        )
    return values
