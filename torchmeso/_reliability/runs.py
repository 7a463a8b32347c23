"""The limit as a function of a standard normal z, with a count of its runs."""

import math
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchmeso._checks import working_dtype
from torchmeso._methods.base import Simulator
from torchmeso.laws._base import Law

if TYPE_CHECKING:
    from torchmeso._reliability.regions import Regions

# A first passage is judged relative to its value at each time, but to no less than this share of its last value.
EARLY_FLOOR = 0.01
MOST_NUMBERS = 2**24  # in the points or the margins that are held at a time
_MOST_COLUMNS = 256  # of all times together; beyond it neighbouring columns of a limit are merged by their minimum


class Finding(NamedTuple):
    """The probabilities of failure by each of T times."""

    value: Tensor  # (T,)
    error: Tensor  # (T,)
    broken: float = 0.0  # the probability of runs that gave no number, which `value` counts as failures
    log_unit: float = 0.0  # those three are in units of its exponential, so that none underflows
    regions: "Regions | None" = None

    @property
    def probability(self) -> float:
        """Of failure by the last time."""
        return float(self.value.detach()[-1]) * math.exp(self.log_unit)

    @property
    def relative_error(self) -> float:
        value = self.value.detach()
        if not value[-1] > 0:
            return math.inf if self.error[-1] > 0 else 0.0
        return float((self.error / error_scale(value)).max())


def error_scale(value: Tensor) -> Tensor:
    """What the errors of the probabilities `(T,)` are relative to."""
    return value.clamp(min=EARLY_FLOOR * value[-1])


class Runs:
    """Runs an unbatched law's inputs through a limit, never more than `cap` of them. It also holds the random state.

    `simulate` gives `(n, S, k)`: the least of each of k columns in each of S spans of time (one for a static limit).
    Failure is reported by the ends of the spans `ends`, `(T,)`.
    """

    def __init__(self, law: Law, simulate: Simulator, ends: Tensor, cap: int) -> None:
        self.law, self.simulate, self.ends, self.cap = law, simulate, ends, cap
        self.dim, self.used = law.dim, 0
        self.most_points = 2 ** int(math.log2(MOST_NUMBERS / max(law.dim, len(ends), 8)))
        self.random = np.random.default_rng(0)
        self._scale: Tensor | None = None
        self._offender: tuple[Tensor, Tensor] | None = None

    @property
    def left(self) -> int:
        return self.cap - self.used

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=working_dtype(self.law.home), device=self.law.home)

    def normal(self, *shape: int) -> Tensor:
        return self.tensor(self.random.standard_normal(shape))

    def choice(self, size: int, count: int) -> Tensor:
        """`count` indices below `size` in random order, which repeat only if they must, and then evenly."""
        return torch.as_tensor(self.random.permutation(max(size, count))[:count] % size, device=self.law.home)

    def systematic(self, chances: Tensor) -> Tensor:
        """Indices, each drawn `chances` times on average and as evenly as that allows."""
        total = chances.cumsum(0)
        marks = self.tensor(np.arange(math.ceil(float(total[-1]))) + self.random.random())
        return torch.searchsorted(total, marks[marks < total[-1]], right=True)

    def __call__(self, z: Tensor) -> Tensor:
        """The columns `(n, S, k)`, each in units of its own spread; NaN where a run gave no number."""
        assert len(z) <= self.left
        self.used += len(z)
        rows = max(1, MOST_NUMBERS // 2 // max(self.law.size, 8 * (int(self.ends[-1]) + 1)))
        return torch.cat([self._run(block) for block in z.split(rows)])

    def _run(self, z: Tensor) -> Tensor:
        theta = self.law.transform(z)
        values = self.simulate(theta)
        sound = values.isfinite().flatten(1).all(-1)
        if self._offender is None and not sound.all():
            row = z.square().sum(-1).masked_fill(sound, math.inf).argmin()
            self._offender = theta[row].detach(), values[row].detach()
        return self.scaled(values)

    def scaled(self, values: Tensor) -> Tensor:
        """The columns of a limit's values `(n, S, k)`. The first values that it is given set their units."""
        if self._scale is None:
            self._scale = _spread(values.detach()[values.isfinite().flatten(1).all(-1)])
        return _merge_columns(values.masked_fill(~values.isfinite(), math.nan) / self._scale)

    def margins(self, columns: Tensor) -> Tensor:
        """The least value so far at each reported time, `(n, T)`; −inf from where a run gave no number."""
        least = columns.amin(-1).nan_to_num(-math.inf)
        return least if least.shape[1] == 1 else least.cummin(1).values[:, self.ends]

    def refuse(self, share: float) -> NoReturn:
        """Raise the standard error, for runs without a number that stand for the probability `share`."""
        assert self._offender is not None
        theta, values = self._offender
        share = min(share, 1.0)
        pair = torch.stack([values, torch.zeros_like(values)])
        self.simulate.require_finite(theta.expand(2, -1), pair, theta.new_tensor([share, 1 - share]))
        raise AssertionError("require_finite raises")


def _spread(values: Tensor) -> Tensor:
    """A robust scale for each column, `(k,)`. Signs survive it, and a minimum across columns no longer has units."""
    if not len(values):
        return values.new_ones(values.shape[-1])
    least = values.amin(1)
    spread = (least - least.median(0).values).abs().median(0).values
    for fallback in ((least - least.mean(0)).abs().mean(0), least.abs().amax(0), torch.ones_like(spread)):
        spread = torch.where(
            spread > 16 * torch.finfo(least.dtype).eps * least.abs().median(0).values, spread, fallback
        )
    return spread


def _merge_columns(values: Tensor) -> Tensor:
    spans, count = values.shape[1:]
    size = -(-count // max(1, _MOST_COLUMNS // spans))
    if size == 1:
        return values
    return torch.cat([values, values[..., -1:].expand(-1, -1, -count % size)], -1).unflatten(-1, (-1, size)).amin(-1)
