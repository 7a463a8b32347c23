"""Memory for gradients: keep the kernels between steps, and redo the inside of a step on the way back."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch.utils.checkpoint import checkpoint

from torchmeso._methods.remesh.stepper import State

T = TypeVar("T")
_FEW_KERNELS = 16  # the inside of such a step is smaller than the bookkeeping of a checkpoint


def checkpointed(work: Callable[..., T], state: State, *arguments: Any) -> T:
    """`work(state, *arguments)`. Tensors that `work` reaches through closures get their gradients too."""
    kernels = state.kernels
    if kernels.size * kernels.dim <= _FEW_KERNELS or not any(part.requires_grad for part in kernels):
        return work(state, *arguments)
    return checkpoint(work, state, *arguments, use_reentrant=False, preserve_rng_state=False)
