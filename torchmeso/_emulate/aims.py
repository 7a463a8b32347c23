"""The user's budget, with defaults for what it leaves open, as it applies to one element of a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchmeso._emulate.mixtures.base import Goal
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget, Outcome
from torchmeso.laws._base import Law

DEFAULT_NUMBERS = 2**25  # in the outputs of all runs, and in the covariances of all kernels
FINEST = 2e-5  # the error aimed for when only caps are given
_DEFAULT_KERNELS = 8192  # the most without a cap
_MOST_KERNELS = 2**16  # past this no error estimate is affordable, and no result was seen to gain
_DEFAULT_TOTAL = 2**20  # kernels over all times and the whole batch
_SHARE_OF_TOL = 0.6  # for the mixture; in squares that leaves 0.8 for the emulator
_SHARE_OF_SCORE = 0.2  # finer mixtures than this share of the emulator's own error only show that error better
_SHARE_OF_AIM = 0.01  # a ripple this small would have to be finer than a hundredth of the spread to reach the aim


@dataclass(frozen=True)
class Aims:
    budget: Budget
    elements: int = 1  # of the batch, which share the memory

    def kernels(self, times: int, d: int) -> int:
        """The cap on each mixture."""
        mixtures = times * self.elements
        require_within(mixtures * d * d, MAX_ELEMENTS, "numbers of the covariances", "ask for fewer times or outputs")
        if self.budget.kernels is not None:
            return min(self.budget.kernels, _MOST_KERNELS, max(1, 4 * DEFAULT_NUMBERS // (mixtures * d * d)))
        return max(1, min(_DEFAULT_KERNELS, _DEFAULT_TOTAL // mixtures, DEFAULT_NUMBERS // (mixtures * d * d)))

    def goal(self, shape: Sequence[int], times: int, singular: Tensor, score: float, resolution: float) -> Goal:
        """The goal for `times` of the outputs of `shape` (T, d), from an emulator that is off by `score`."""
        aim, tails = self.budget.aim, shape[1] == 1 and self.budget.kernels is None
        error = max(FINEST if aim is None else _SHARE_OF_TOL * aim, _SHARE_OF_SCORE * score)
        return Goal(self.kernels(*shape), error, times, singular, tails, resolution)

    @property
    def ample(self) -> float:
        """A score so small that no better emulator is sought."""
        return _SHARE_OF_AIM * (self.budget.aim or 0.0)

    def met(self, error: float) -> bool:
        return self.budget.aim is None or error <= self.budget.aim


def with_sampling_error(outcome: Outcome, law: Law, budget: Budget) -> Outcome:
    """Count the error of a law that was estimated from n draws.

    A fit of p parameters is off by p/2n nats, and so by √(2p/πn) in L1. They are those that the result can show, of
    one kernel more than the draws could resolve.
    """
    kernels, report = outcome
    if math.isinf(law.draws) or report.error is None:
        return outcome
    d = min(kernels.dim, law.dim)
    parameters = (law.fitted + 1) * (d + 1) * (d + 2) / 2 - 1
    error = min(2.0, math.hypot(report.error, math.sqrt(2 * parameters / (math.pi * law.draws))))
    return Outcome(kernels, replace(report, error=error, converged=Aims(budget).met(error)))
