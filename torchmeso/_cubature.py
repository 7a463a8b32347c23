"""Rules for expectations under N(0, I), as nodes and weights, and the one routine that reads moments from them.

Every weight is positive, so a covariance read from any rule is a valid one.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchmeso._checks import check_choice
from torchmeso._gaussian.factor import gram
from torchmeso._limits import MAX_ELEMENTS, MAX_RULE_NODES, require_within
from torchmeso.points._sets import cube_array

_Table = tuple[np.ndarray, np.ndarray]
_SAMPLED_NODES_PER_AXIS = 8
_SMALLER_RULE = "use rule='cubature3', which has two nodes an axis"


class Rule(NamedTuple):
    nodes: Tensor  # (N, d)
    weights: Tensor  # (N,)


def rule(name: str, dim: int, like: Tensor) -> Rule:
    """The rule called `name` in `dim` dimensions, with the dtype and device of `like`."""
    return _as_rule(_table(check_choice(name, "rule", RULES), dim), like)


def gauss_hermite(order: int, dim: int, like: Tensor) -> Rule:
    """The product rule with `order` nodes an axis, of degree 2·order − 1."""
    return _as_rule(_gauss_hermite(dim, order), like)


def place(rule: Rule, mean: Tensor, root: Tensor) -> Tensor:
    """The nodes `(..., N, d)` of kernels with means `(..., d)` and covariance roots `(..., d, r)`."""
    return mean.unsqueeze(-2) + (root @ rule.nodes.mT).mT


def deviations(rule: Rule, values: Tensor) -> tuple[Tensor, Tensor]:
    """From values `(..., N, m)` at the nodes: their mean `(..., m)`, and a root `(..., m, N)` of their covariance."""
    anchor = values[..., :1, :].detach()  # a constant then has exactly its value, and no variance
    offset = (values - anchor).mT
    shift = offset @ rule.weights
    return anchor.squeeze(-2) + shift, (offset - shift.unsqueeze(-1)) * rule.weights.sqrt()


def moments(rule: Rule, values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `(..., m)` and covariance `(..., m, m)` of values `(..., N, m)` at the nodes."""
    mean, root = deviations(rule, values)
    return mean, gram(root)


def _as_rule(table: _Table, like: Tensor) -> Rule:
    return Rule(*(torch.tensor(part, dtype=like.dtype, device=like.device) for part in table))


@functools.lru_cache(maxsize=32)
def _table(name: str, dim: int) -> _Table:
    return RULES[name](dim) if dim else (np.zeros((1, 0)), np.ones(1))


def _require_size(nodes: float, dim: int) -> None:
    require_within(nodes, MAX_RULE_NODES, f"nodes of this rule in {dim} dimensions", _SMALLER_RULE)
    require_within(nodes * dim, MAX_ELEMENTS, f"numbers of this rule in {dim} dimensions", _SMALLER_RULE)


def _axes(dim: int, radius: float) -> np.ndarray:
    return radius * np.concatenate([np.eye(dim), -np.eye(dim)])


def _equal(nodes: np.ndarray) -> _Table:
    return nodes, np.full(len(nodes), 1 / len(nodes))


def _cubature3(dim: int) -> _Table:
    """The spherical-radial rule of degree three."""
    return _equal(_axes(dim, math.sqrt(dim)))


def _unscented(dim: int) -> _Table:
    """Sigma points, of degree three. κ = 3 − d matches the fourth moments, but only as long as it is positive."""
    kappa = max(3 - dim, 1)
    nodes = np.concatenate([np.zeros((1, dim)), _axes(dim, math.sqrt(dim + kappa))])
    return nodes, np.concatenate([[kappa], np.full(2 * dim, 0.5)]) / (dim + kappa)


def _cubature5(dim: int) -> _Table:
    """Degree five on the axes and the corners of a cube, of which an orthogonal array keeps O(d²) or a few more."""
    if dim <= 2:
        return _gauss_hermite(dim)
    _require_size(dim**3 / 2, dim)
    corners = _orthogonal_array(dim) * math.sqrt((dim + 2) / (dim - 2))
    weights = np.concatenate([np.full(2 * dim, 4.0), np.full(len(corners), (dim - 2) ** 2 / len(corners))])
    return np.concatenate([_axes(dim, math.sqrt((dim + 2) / 2)), corners]), weights / (dim + 2) ** 2


def _orthogonal_array(dim: int) -> np.ndarray:
    """Rows of signs in which every product of one to five columns averages to zero.

    A column is the parity of the row's number under a bit mask. No four masks cancel, and mirroring the rows
    takes care of the odd products.
    """
    masks: list[int] = [0]
    sums: list[set[int]] = [{0}, {0}, {0}, {0}]  # sums[k]: what up to k masks can add up to
    for mask in itertools.count(1):
        if len(masks) == dim:
            break
        if mask not in sums[3]:
            masks.append(mask)
            for k in (3, 2, 1):
                sums[k] |= {mask ^ other for other in sums[k - 1]}
    bits = np.arange(masks[-1].bit_length())
    rows = (np.arange(2 ** len(bits))[:, None] >> bits) & 1
    signs = 1.0 - 2 * (rows @ ((np.array(masks)[:, None] >> bits) & 1).T % 2)
    return np.concatenate([signs, -signs])


@functools.lru_cache(maxsize=32)
def _gauss_hermite(dim: int, order: int = 3) -> _Table:
    _require_size(order**dim, dim)
    nodes, weights = special.roots_hermitenorm(order)
    index = np.indices((order,) * dim).reshape(dim, order**dim).T
    return nodes[index], (weights / weights.sum())[index].prod(-1)


def _symmetrised(half: np.ndarray) -> _Table:
    """Mirror and whiten sampled points, which makes them a rule of degree three."""
    white = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return _equal(np.concatenate([white, -white]))


def _half_count(dim: int) -> int:
    """Half the nodes of a sampled rule: a power of two, at which Sobol points are balanced."""
    return 1 << max(3, math.ceil(math.log2(_SAMPLED_NODES_PER_AXIS * dim / 2)))


RULES: dict[str, Callable[[int], _Table]] = {
    "cubature3": _cubature3,
    "cubature5": _cubature5,
    "unscented": _unscented,
    "gauss-hermite": _gauss_hermite,
    "sobol": lambda dim: _symmetrised(special.ndtri(cube_array(_half_count(dim), dim, "sobol", 0))),
    "random": lambda dim: _symmetrised(np.random.default_rng(0).standard_normal((_half_count(dim), dim))),
}
