"""Working under `torch.vmap` and `torch.func.grad`, and keeping little for a backward pass."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils.checkpoint import checkpoint

P = ParamSpec("P")
T = TypeVar("T")
_FEW_TIMES = 8  # a call under `vmap` costs about as much as this many plain ones
_SMALL_STEP = 2**14  # numbers: the inside of a smaller step takes less memory than a checkpoint takes time


def transformed() -> bool:
    """Whether any transform of `torch.func` is active."""
    return torch._C._are_functorch_transforms_active()


def vmapped() -> bool:
    """Whether `torch.vmap` is active, so that no branch may depend on one element's values."""
    return transformed() and any(
        layer.key() == _functorch.TransformType.Vmap for layer in _functorch.get_interpreter_stack()
    )


def explaining_transforms(verb: Callable[P, T]) -> Callable[P, T]:
    """Add the cause and the remedy to what torch raises where a verb cannot work under `torch.func`."""

    @functools.wraps(verb)
    def explaining(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return verb(*args, **kwargs)
        except RuntimeError as error:
            if transformed():
                error.add_note(
                    f"tm.{verb.__name__} chooses runs and steps from the values, which torch.vmap and torch.func do "
                    "not always allow. Give the inputs a batch axis, and take gradients by backward()."
                )
            raise

    return explaining


def recorded() -> bool:
    """Whether `torch.compile` or `torch.jit.trace` is recording the operations, to repeat them on other values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def in_any(mask: Tensor) -> Tensor:
    """`mask`; under `vmap`, where it holds for any of the mapped elements, which can then be read."""
    return _InAny.apply(mask) if vmapped() else mask


def anywhere(mask: Tensor) -> bool:
    """`bool(mask.any())`, also under `vmap`."""
    return bool(in_any(mask.any()))


class _InAny(torch.autograd.Function):
    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], mask: Tensor) -> tuple[Tensor, None]:
        return _InAny.apply(mask.any(in_dims[0])), None


def at_times(work: Callable[[Any, Tensor], Tensor], times: Sequence[float], points: Tensor) -> Tensor | None:
    """`work(t, part)` for the g-th of equal parts of points `(B, n, ...)` at `times[g]`, joined, in one call.

    None where the caller should loop: for few times, and for a function that branches on t or reads it as a number.
    """
    if len(times) > _FEW_TIMES:
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            parts = points.unflatten(1, (len(times), -1))
            return torch.vmap(work, (0, 1), 1)(points.new_tensor(times), parts).flatten(1, 2)
    return None


def checkpointed(work: Callable[..., T], numbers: int, *arguments: Any) -> T:
    """`work(*arguments)`. If it handles many `numbers`, the backward pass repeats it in place of storing its inside.

    Tensors that `work` reaches through closures get their gradients too. `torch.func` allows no checkpoints.
    """
    if numbers <= _SMALL_STEP or not torch.is_grad_enabled() or transformed():
        return work(*arguments)
    return checkpoint(work, *arguments, use_reentrant=False, preserve_rng_state=False)
