"""All pairs of points and kernels, a cache-sized block at a time, in bounded memory with gradients too."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchmeso._autodiff import transformed

BLOCK = 2**18  # numbers in a block: small enough for the cache, large enough to hide the cost of a call
PAIR_BLOCK = 4 * BLOCK  # for pairs, whose two matrix products need this many to keep several threads busy


def blocks(batch: int, rows: int, cost: int) -> Iterator[tuple[slice, slice]]:
    """Cover a ``(batch, rows)`` table whose entries each take ``cost`` numbers of work space."""
    height = max(1, min(rows, PAIR_BLOCK // max(cost, 1)))
    depth = max(1, PAIR_BLOCK // (height * max(cost, 1)))
    for first in range(0, batch, depth):
        for start in range(0, rows, height):
            yield slice(first, first + depth), slice(start, start + height)


def chunks(cost: int, *tables: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The tables in matching pieces along their first axis, whose entries each take ``cost`` numbers of work space."""
    return zip(*(table.split(max(1, PAIR_BLOCK // cost)) for table in tables), strict=True)


def blockwise(
    function: Callable[..., Tensor],
    cost: int,
    x: Tensor,
    *tables: Tensor,
    value: Callable[..., Tensor] | None = None,
) -> Tensor:
    """``function(x (B, N, ...), *tables (B, ...)) -> (B, N)``, keeping no block for the backward pass.

    ``value`` is a faster twin of ``function`` that need not be differentiable.
    """
    if x.shape[0] * x.shape[1] * cost <= BLOCK // 8 or transformed():  # torch.func cannot see into the blocks
        return function(x, *tables)
    return _Blockwise.apply(function, value or function, cost, x, *tables)


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Tensor], value: Callable[..., Tensor], cost: int, x: Tensor, *tables: Tensor
    ) -> Tensor:
        ctx.function, ctx.cost = function, cost
        ctx.save_for_backward(x, *tables)
        out = x.new_empty(x.shape[:2])
        for some, rows in blocks(x.shape[0], x.shape[1], cost):
            out[some, rows] = value(x[some, rows], *(table[some] for table in tables))
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, again = ctx.saved_tensors, torch.is_grad_enabled()
        totals = {i: torch.zeros_like(inputs[i]) for i, wanted in enumerate(ctx.needs_input_grad[3:]) if wanted}
        for some, rows in blocks(grad.shape[0], grad.shape[1], ctx.cost):
            places: list[Any] = [(some, rows), *[some] * (len(inputs) - 1)]
            with torch.enable_grad():
                parts = [tensor[place] for tensor, place in zip(inputs, places, strict=True)]
                out = ctx.function(*parts)
            pieces = torch.autograd.grad(out, [parts[i] for i in totals], grad[some, rows], create_graph=again)
            for i, piece in zip(totals, pieces, strict=True):
                totals[i][places[i]] += piece
        return None, None, None, *(totals.get(i) for i in range(len(inputs)))
