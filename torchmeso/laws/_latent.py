"""The law of a decoder's output."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchmeso._checks import check_count
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso.laws._base import Law, Recipe, wide
from torchmeso.laws._gaussian import standard
from torchmeso.laws._mapped import Mapped
from torchmeso.laws._support import constraint_ends
from torchmeso.points import normal

_SAME_ROW = 1e-3  # of the largest output: more than a matrix product's rounding changes with the number of rows


class Latent(Recipe):
    """The law of `decoder(z)` for z ~ N(0, I) in `dim` dimensions: a VAE's or a GAN's generator, or any such map.

    The number of runs depends on `dim`, not on the size of the output. Gradients reach the decoder's parameters.

    Args:
        decoder: Maps `(n, dim)` to `(n,)`, `(n, q)`, `(n, ...)` (which the model gets flattened), or a dict of such
            tensors. It must be deterministic: call `.eval()` on a module with dropout or batch normalisation.
        dim: The length of z, at most 2,000.
        dtype: That in which to call the decoder. By default a module's own; for a plain function float64, or float32
            if it accepts only that.
        device: That on which to call it. By default a module's own, or the CPU.

    Example:
        >>> import torch, torchmeso as tm
        >>> field = tm.laws.Latent(lambda z: z * torch.linspace(0, 1, 5000), dim=1)
        >>> field.sample(3).shape
        torch.Size([3, 5000])
        >>> round(tm.pushforward(lambda x: x.mean(-1), field).stddev.item(), 2)
        0.5
    """

    def __init__(
        self,
        decoder: Callable[[Tensor], Any],
        dim: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(decoder):
            raise TypeError(f"decoder must be a function or a module, but got {type(decoder).__name__}.")
        self.decoder, self.dim = decoder, check_count(dim, "dim")
        require_within(self.dim, MAX_DIMENSION, "latent dimensions", "pass a smaller `dim`")
        self._dtype, self._device = dtype, None if device is None else torch.device(device)

    def _law(self, name: str) -> Law:
        dtype, device = self._placement()
        probe = normal(3, self.dim, "sobol", device=device or "cpu")
        with torch.no_grad():
            dtype = dtype or self._accepted_dtype(probe)
            probe = probe.to(dtype or probe.dtype)
            output = self.decoder(probe)
            rows = _columns(output, len(probe), name)
            _require_rowwise(rows[:2], _columns(self.decoder(probe[:2]), 2, name), name)

        def decode(z: Tensor) -> Tensor:
            flat = z.flatten(0, -2).to(probe.dtype)
            return _columns(self.decoder(flat), len(flat), name)

        layout = {key: tuple(value.shape[1:]) for key, value in output.items()} if isinstance(output, Mapping) else None
        ends = constraint_ends(None, (rows if layout else output).shape[1:], probe.device)
        law = Mapped(standard(self.dim, probe.device), decode, ends)
        return law.replaced(dtype=dtype, device=device, layout=layout)

    def _placement(self) -> tuple[torch.dtype | None, torch.device | None]:
        owner = getattr(self.decoder, "__self__", self.decoder)  # vae.decode belongs to the module vae
        tensors = itertools.chain(owner.parameters(), owner.buffers()) if isinstance(owner, nn.Module) else ()
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        return (self._dtype, self._device) if like is None else (self._dtype or like.dtype, self._device or like.device)

    def _accepted_dtype(self, probe: Tensor) -> torch.dtype | None:
        try:
            self.decoder(probe)
        except RuntimeError:  # a closure over a float32 network; any other fault shows again in the next call
            return torch.float32
        return None


def _columns(output: Any, rows: int, name: str) -> Tensor:
    parts = list(output.values()) if isinstance(output, Mapping) else [output]
    for part in parts:
        if not isinstance(part, Tensor) or part.shape[:1] != (rows,):
            got = f"shape {tuple(part.shape)}" if isinstance(part, Tensor) else type(part).__name__
            raise ValueError(f"{name}: the decoder must give a tensor with a row for each of {rows} z, but gave {got}.")
    return torch.cat([wide(part).reshape(rows, part.shape[1:].numel()) for part in parts], -1)


def _require_rowwise(first: Tensor, second: Tensor, name: str) -> None:
    if ((first - second).abs() > _SAME_ROW * first.abs().max()).any():
        raise ValueError(
            f"{name}: the decoder gave two answers for the same z. Call .eval() on a module with dropout or batch "
            "normalisation, and make any noise that it draws a part of z."
        )
