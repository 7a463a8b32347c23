"""What every way of making a mixture is asked for, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchmeso._emulate.distance import ATOM_WIDTH, NO_GAP, Gap, gap
from torchmeso._emulate.surrogate import Surrogate
from torchmeso._gaussian.kernels import Kernels


class Goal(NamedTuple):
    kernels: int  # at most
    error: float  # good enough
    times: int  # how many mixtures the plan will have to make, of which it is tried on a few
    singular: Tensor  # (T,), for those few
    tails: bool = False  # whether a scalar's tails are to be right in relative terms too
    resolution: float = ATOM_WIDTH  # of the spread, at which marginals are compared

    def gap(self, first: Kernels, second: Kernels) -> Gap:
        return gap(first, second, self.singular, self.resolution)


class Plan(NamedTuple):
    """The discrete choices behind a mixture. They are made on a few times, without gradients, and serve all."""

    build: Callable[[Surrogate], Kernels]
    kernels: Kernels  # what `build` gave for the few times
    coarseness: Gap  # between the mixture and the surrogate's own law
    doubt: Callable[[], Gap] = lambda: NO_GAP  # between the surrogate's law and the model's
    lost: float = 0.0
