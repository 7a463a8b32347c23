"""What the public laws share."""

from abc import ABC, abstractmethod

import torch

from torchmeso._checks import check_count
from torchmeso.laws._base import Law, Packed


class Recipe(ABC):
    """A description of a law. The law is built anew for each use, so it follows tensors that are being trained."""

    @abstractmethod
    def _law(self, name: str) -> Law:
        """The law; `name` is the argument that it was given as."""

    def sample(self, count: int, *, generator: torch.Generator | None = None) -> Packed:
        """Draw `count` values: a tensor (count, *batch, q), or a dict of tensors. Gradients pass through them."""
        law = self._law(type(self).__name__)
        z = law.zeros(check_count(count, "count"), *law.batch_shape, law.dim).normal_(generator=generator)
        rows = law.pack(law.transform(z), law.dtype or torch.float64)
        return rows.squeeze(-1) if law.scalar and isinstance(rows, torch.Tensor) else rows
