"""The drift and the diffusion of a module written for torchsde, from whichever of its methods it has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import check_choice

_DRIFTS = ("f", "f_and_g", "f_and_g_prod")
_DIFFUSIONS = ("g", "f_and_g", "g_prod", "f_and_g_prod")
_TYPES = ("noise_type", "sde_type")


def is_sde_module(module: Any) -> bool:
    """Whether it was meant for torchsde. `f` and `g` alone do not show that: an ODE may have parts of those names."""
    types = [hasattr(module, name) for name in _TYPES]
    return all(types) or any(hasattr(module, name) for name in (_DIFFUSIONS if any(types) else _DIFFUSIONS[1:]))


def drift_and_diffusion(module: Any) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """Functions of `(t, x, *extra)` that give `(n, d)` and `(n, d, m)`."""
    for names in (_TYPES[:1], _TYPES[1:], _DRIFTS, _DIFFUSIONS):
        if not any(hasattr(module, name) for name in names):
            raise TypeError(
                f"system looks like a torchsde module, but has no {' or '.join(f'`{name}`' for name in names)}. "
                "Add that, or pass tm.SDE(drift, diffusion); if it has no noise, pass tm.ODE(system)."
            )
    noise = check_choice(module.noise_type, "noise_type", ("diagonal", "scalar", "additive", "general"))
    f, g = (next(name for name in names if hasattr(module, name)) for names in (_DRIFTS, _DIFFUSIONS))
    if g.endswith("_prod") and noise in ("additive", "general"):
        raise TypeError(
            f"system has {noise} noise but only `{g}`, which does not tell the number of Brownian motions. Add `g`."
        )

    def call(name: str, part: int, t: Tensor, x: Tensor, extra: tuple[Any, ...]) -> Tensor:
        # With diagonal or scalar noise, the product with ones is the diffusion itself.
        ones = (torch.ones_like(x if noise == "diagonal" else x[:, :1]),) if name.endswith("_prod") else ()
        value = getattr(module, name)(t, x, *ones, *extra)
        return value[part] if "_and_" in name else value

    def diffusion(t: Tensor, x: Tensor, *extra: Any) -> Tensor:
        value = call(g, 1, t, x, extra)
        if noise == "diagonal":
            return torch.diag_embed(value)
        return value.unsqueeze(-1) if g.endswith("_prod") else value

    return lambda t, x, *extra: call(f, 0, t, x, extra), diffusion
