"""The user's budget, with defaults for what it leaves open, as it applies to one element of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget
from torchmeso._methods.emulate.plan import Goal

DEFAULT_KERNELS = 8192
_MOST_KERNELS = 2**16  # past this no error estimate is affordable, and no result was seen to gain
_DEFAULT_TOTAL = 2**20  # kernels over all times and the whole batch
_DEFAULT_NUMBERS = 2**25  # in their covariances
FINEST = 2e-5  # the error aimed for when only caps are given
_SHARE_OF_TOL = 0.6  # for the mixture; in squares that leaves 0.8 for the emulator
_SHARE_OF_MISS = 0.2  # finer mixtures than this share of the emulator's own error only show that error better


@dataclass(frozen=True)
class Aims:
    budget: Budget
    elements: int = 1  # of the batch, which share the memory

    def kernels(self, times: int, d: int) -> int:
        """The cap on each mixture."""
        mixtures = times * self.elements
        require_within(mixtures * d * d, MAX_ELEMENTS, "numbers of the covariances", "ask for fewer times or outputs")
        if self.budget.kernels is not None:
            return min(self.budget.kernels, _MOST_KERNELS, max(1, 4 * _DEFAULT_NUMBERS // (mixtures * d * d)))
        return max(1, min(DEFAULT_KERNELS, _DEFAULT_TOTAL // mixtures, _DEFAULT_NUMBERS // (mixtures * d * d)))

    def goal(self, shape: Sequence[int], times: int, singular: Tensor, miss: float) -> Goal:
        """The goal for `times` of the outputs of `shape` (T, d), from an emulator that misses by `miss`."""
        aim = self.budget.aim
        error = max(FINEST if aim is None else _SHARE_OF_TOL * aim, _SHARE_OF_MISS * miss)
        return Goal(self.kernels(*shape), error, times, singular)

    def met(self, error: float) -> bool:
        return self.budget.aim is None or error <= self.budget.aim
