"""What the emulators share: their data, their result, and the score by which they are compared.

Shapes: n runs, q inputs, m outputs. Inputs and outputs are expected on a scale of about one.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.factor import identity

Function = Callable[[Tensor], Tensor]

EXACT = 1e-11  # a residual that a least-squares fit in float64 cannot be relied on to beat
AMPLE = 1e-7  # no mixture shows an error this small, so no better emulator is sought
CLEAR_GAIN = 0.9  # a richer model must lower the score by this factor; less is within the score's own noise
_HELD_OUT = 0.2  # share of the runs that has no say in settings with many degrees of freedom
_SLOPE_STEP = 1e-4  # central differences are then good to about 1e-9, between truncation and rounding
_LEAST_ROWS = 256  # in a block, so that a product with many outputs still runs at full speed


class TrainingSet(NamedTuple):
    """Runs to fit. Every leading part of the rows should cover the inputs evenly, as a Sobol sequence does."""

    x: Tensor  # (n, q)
    y: Tensor  # (n, m)
    weight: Tensor  # (n,), the probability that each run stands for, up to a factor
    floor: float = EXACT  # the rounding of y: a fit this close is exact
    zero: Tensor | None = None  # (m,): the y that stands for an output of zero, if y has been shifted

    def head(self, rows: int) -> "TrainingSet":
        return self._replace(x=self.x[:rows], y=self.y[:rows], weight=self.weight[:rows])

    def detach(self) -> "TrainingSet":
        return self._replace(x=self.x.detach(), y=self.y.detach())

    @property
    def row_scale(self) -> Tensor:
        """The factor `(n, 1)` on each row of a least-squares problem: tails count more than their probability."""
        return (self.weight / self.weight.mean()).pow(0.25).unsqueeze(-1)


class Model(Protocol):
    """A family with all its settings chosen. Its fit is differentiable in x and y."""

    def fit(self, data: TrainingSet) -> "Emulator": ...


class Emulator(NamedTuple):
    """A fitted model."""

    model: Model
    predict: Function  # (N, q) to (N, m)
    residual: Tensor  # (n, m): each run less its prediction from the other runs
    cost: int  # of one prediction, in numbers worked on
    smooth: bool = True
    frame: Tensor | None = None  # (q, r): rows are near each other where they are in `x @ frame`


def column_scores(residual: Tensor, weight: Tensor) -> Tensor:
    """The size `(m,)` of residuals: the geometric mean of their 2-norm and their ½-norm.

    The first guards the moments against wild tails. The second is what a density feels: a few runs on the wrong side
    of a jump harm it less than a ripple through all of them.
    """
    weight = weight / weight.sum()
    size = residual.abs().nan_to_num(nan=torch.inf).clamp(max=1 / EXACT)
    return (weight @ size.square()).pow(0.25) * (weight @ size.sqrt())


def score(residual: Tensor, data: TrainingSet) -> float:
    """One number for all columns, never below the rounding. Hard columns count most, but not alone."""
    return float(column_scores(residual, data.weight).clamp(min=data.floor).sqrt().mean().square())


def is_exact(value: float, data: TrainingSet) -> bool:
    """Whether no model can clearly beat this score."""
    return CLEAR_GAIN * value <= data.floor


def searched_rows(data: TrainingSet) -> int:
    """How many of the runs may steer a search. The others are kept to tell its `optimism`."""
    return round((1 - _HELD_OUT) * len(data.x))


def optimism(residual: Tensor, data: TrainingSet, rows: int) -> float:
    """By how much leaving one out understates the error, when settings were chosen on the first `rows` runs."""
    size = data.weight * (residual.abs() + data.floor).sqrt().sum(-1)
    ratio = (size[rows:].sum() / data.weight[rows:].sum()) / (size.sum() / data.weight.sum())
    return max(1.0, float(ratio) ** 2)


def best_of(emulators: Iterable[Emulator], data: TrainingSet) -> Emulator:
    """The emulator with the lowest score; on a near tie, the earliest. It looks no further than an exact one."""
    scored = ((score(emulator.residual, data), emulator) for emulator in emulators)
    least, best = next(scored)
    while not is_exact(least, data) and (other := next(scored, None)):
        if other[0] < CLEAR_GAIN * least:
            least, best = other
    return best


def in_blocks(function: Function, x: Tensor, cost: int, *tracked: Tensor) -> Tensor:
    """`function(x)` for rows that each take `cost` numbers of work space, which is not kept for the backward pass.

    `tracked` are the tensors in `function` that may need gradients.
    """
    parts = x.split(max(_LEAST_ROWS, BLOCK // max(cost, 1)))
    if len(x) * cost > 16 * BLOCK and torch.is_grad_enabled() and any(t.requires_grad for t in (x, *tracked)):
        return torch.cat([checkpoint(function, part, use_reentrant=False, preserve_rng_state=False) for part in parts])
    return torch.cat([function(part) for part in parts])


def jacobian(function: Function, x: Tensor, step: float = _SLOPE_STEP) -> Tensor:
    """Central differences `(N, q, ...)` of a function of rows."""
    shift = step * identity(x.shape[-1], x)
    ahead, behind = function(torch.cat([x[:, None] + shift, x[:, None] - shift]).flatten(0, 1)).chunk(2)
    return ((ahead - behind) / (2 * step)).unflatten(0, x.shape)
