"""What every input becomes: a map from a standard normal, theta = T(z)."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import check_count, working_dtype
from torchmeso._gaussian.kernels import Kernels
from torchmeso.laws._support import Bounds, cast_inside

Packed = Tensor | dict[str, Tensor]
Layout = dict[str, tuple[int, ...]]


class Law(ABC):
    """A batch of random vectors, each given as a map from a standard normal.

    Attributes:
        dim: the length of z.
        event_shape: the shape of one value; theta holds it flattened, in `size` columns.
        batch_shape: the shape of the batch.
        dtype, device: the user's, or None for a law that has none (scipy, numbers).
        layout: for a dict, each name's shape, in the order of the columns.
        independent: whether column `random[i]` is a monotone function of z[i] alone.
        smooth: False where the map has jumps.
        draws, fitted: for a law that was estimated, from how many independent draws, and with how many kernels.
    """

    dim: int
    event_shape: tuple[int, ...] = ()
    batch_shape: torch.Size = torch.Size()
    dtype: torch.dtype | None = None
    device: torch.device | None = None
    layout: Layout | None = None
    independent: bool = False
    smooth: bool = True
    draws: float = math.inf
    fitted: int = 0
    _batched: tuple[str, ...] = ()  # the attributes whose leading axes are the batch's, for `select`

    @abstractmethod
    def transform(self, z: Tensor) -> Tensor:
        """Map float64 z (n, *batch or 1s, dim) to float64 theta (n, *batch, size), inside the support."""

    @property
    def size(self) -> int:
        """The number of columns of theta."""
        return math.prod(self.event_shape)

    @property
    def scalar(self) -> bool:
        """Whether a value is a number, not a vector."""
        return self.event_shape == ()

    @property
    def home(self) -> torch.device:
        """Where the law's own tensors are."""
        return self.device or torch.device("cpu")

    @property
    def gaussian(self) -> Kernels | None:
        """The law itself as kernels (*batch, K, ...), if it is Gaussian, a Gaussian mixture or fixed."""
        return None

    @property
    def random(self) -> list[int]:
        """The columns that are not constant."""
        return list(range(self.size))

    def bounds(self) -> Bounds:
        """The ends of each column's support, (*batch, size); infinite for a constant column."""
        far = self.zeros(*self.batch_shape, self.size) + math.inf
        return Bounds(-far, far)

    def zeros(self, *shape: int) -> Tensor:
        """Zeros in the working dtype, on the law's device."""
        return torch.zeros(shape, dtype=working_dtype(self.home), device=self.home)

    def select(self, index: Tensor) -> "Law":
        """The elements at the given flat batch indices, as a batch of the indices' shape."""
        return self._take(index.to(self.home))

    def element(self, i: int) -> "Law":
        """One element of the batch, by flat index."""
        return self.select(torch.tensor(i, dtype=torch.long, device=self.home)) if self.batch_shape else self

    def expand(self, batch_shape: torch.Size) -> "Law":
        """The law broadcast to a larger batch."""
        return self if batch_shape == self.batch_shape else self.select(self.indices().expand(batch_shape))

    def indices(self) -> Tensor:
        """Each element's flat index, (*batch,)."""
        return torch.arange(self.batch_shape.numel(), dtype=torch.long, device=self.home).reshape(self.batch_shape)

    def pack(self, theta: Tensor, dtype: torch.dtype) -> Packed:
        """Rows (n, size), of any elements of the batch, as a callback gets them."""
        rows = theta.to(dtype) if dtype == theta.dtype else cast_inside(theta, self._edges, dtype)
        if self.layout is None:
            return rows
        columns = rows.split([math.prod(shape) for shape in self.layout.values()], -1)
        return {
            key: column.reshape((*rows.shape[:-1], *shape))
            for (key, shape), column in zip(self.layout.items(), columns, strict=True)
        }

    def replaced(self, **attributes: object) -> Self:
        """A shallow copy with some attributes changed."""
        other = copy.copy(self)
        for key in vars(self):
            if isinstance(getattr(type(self), key, None), functools.cached_property):
                delattr(other, key)
        vars(other).update(attributes)
        return other

    @functools.cached_property
    def _edges(self) -> Bounds:
        """The ends that `pack` keeps values off."""
        return self.bounds()

    def _take(self, index: Tensor) -> "Law":
        taken = {name: self._elements(getattr(self, name), index) for name in self._batched}
        return self.replaced(**taken, batch_shape=index.shape)

    def _elements(self, part: Any, index: Tensor) -> Any:
        """`select` for a tensor, a law, or a list or named tuple of them. A law may broadcast, or have more axes."""
        batch = self.batch_shape
        if isinstance(part, Tensor):
            return part.reshape(batch.numel(), *part.shape[len(batch) :])[index]
        if isinstance(part, Law):
            own = part.indices().to(self.home).expand(batch + part.batch_shape[len(batch) :])
            return part.select(self._elements(own, index))
        items = [self._elements(item, index) for item in part]
        return items if isinstance(part, list) else part._make(items)


class Recipe(ABC):
    """A public description of a law. The law is built anew for each use, so it follows tensors that are trained."""

    @abstractmethod
    def _law(self, name: str) -> Law:
        """The law; `name` is the argument that it was given as."""

    def sample(self, count: int, *, generator: torch.Generator | None = None) -> Packed:
        """Draw values, through which gradients pass.

        Args:
            count: How many.
            generator: The source of randomness; by default torch's global one.

        Returns:
            A tensor `(count, *batch, q)`, without the last axis for a scalar law; or a dict, if the law has names.
        """
        law = self._law(type(self).__name__)
        z = law.zeros(check_count(count, "count"), *law.batch_shape, law.dim).normal_(generator=generator)
        rows = law.pack(law.transform(z), law.dtype or torch.float64)
        return rows.squeeze(-1) if law.scalar and isinstance(rows, Tensor) else rows


def wide(tensor: Tensor) -> Tensor:
    """The tensor in the working dtype."""
    return tensor.to(working_dtype(tensor.device))


def as_tensor(values: Any) -> Tensor:
    """A floating-point tensor as it is; integers, numbers and arrays in float64, the last two on the CPU."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() else wide(values)
    return torch.tensor(np.array(values, dtype=np.float64), dtype=torch.float64, device="cpu")


def common_dtype(dtypes: Iterable[torch.dtype | None]) -> torch.dtype | None:
    """The widest of those that are given."""
    given = [dtype for dtype in dtypes if dtype is not None]
    return functools.reduce(torch.promote_types, given) if given else None


def float_dtype(tensor: Tensor) -> torch.dtype | None:
    """The dtype that a tensor asks for: none, if it holds integers."""
    return tensor.dtype if tensor.is_floating_point() else None
