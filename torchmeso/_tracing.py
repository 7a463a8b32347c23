"""Working under `torch.jit.trace`, which Pyro's `jit_compile` uses.

A trace repeats one call's operations on other values, with every branch and count of steps as it was then. Work that
chooses by the values must enter it as one Python step.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor


def as_one_step(work: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """`work(*tensors)`, which a trace calls anew each time. It has first derivatives for `tensors`, and no others."""
    return _Step.apply(work, *tensors)


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        with untraced(), torch.enable_grad():
            ctx.inputs = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]
            ctx.outputs = work(*ctx.inputs)
            values = [output.detach() for output in ctx.outputs]
        return tuple(value.clone() for value in values)  # the tracer wants to have seen each result made

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        live = [i for i, output in enumerate(ctx.outputs) if output.requires_grad]
        wanted = [tensor for tensor in ctx.inputs if tensor.requires_grad]
        outputs, weights = ([part[i] for i in live] for part in (ctx.outputs, slopes))
        found = iter(torch.autograd.grad(outputs, wanted, weights, retain_graph=True, allow_unused=True))
        return None, *(next(found) if tensor.requires_grad else None for tensor in ctx.inputs)
