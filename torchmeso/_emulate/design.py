"""The rounds of runs, and the result that any set of runs gives."""

import math

import torch
from torch import Tensor

from torchmeso._emulate.aims import DEFAULT_NUMBERS, FINEST, Aims, with_sampling_error
from torchmeso._emulate.density import DensityEstimate
from torchmeso._emulate.emulation import Emulation
from torchmeso._emulate.sequence import sequence
from torchmeso._gaussian.kernels import point_masses
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget, Outcome
from torchmeso._report import Report
from torchmeso.laws._base import Law

FREE_RUNS = 1024  # the least without a cap: some seven of them then meet a feature that holds a percent
DEFAULT_RUNS = 8192  # the most without a cap
_DEFAULT_RUNS_PER_INPUT = 64  # or this many, if that is more
_FIRST_ROUND = 32  # or two runs to each input: enough to show that a model is affine
_USUAL_AIM = 2e-3  # about what a cap on kernels alone allows
_NEAR = 2.0  # within this factor of the aim the runs are doubled; further off, quadrupled
_NEGLIGIBLE = 0.3  # of the mixture's own error, below which more runs change nothing


def least_runs(law: Law) -> int:
    """One more than an affine function has coefficients, so that there is a run to check it on."""
    return law.dim + 2 if law.dim else 1


def free_runs(law: Law) -> int:
    """The runs that are made before anything is believed, where the user gives no cap."""
    return max(FREE_RUNS, 2 * least_runs(law))


def most_runs(law: Law) -> int:
    """The cap, where the user gives none."""
    return max(DEFAULT_RUNS, _DEFAULT_RUNS_PER_INPUT * law.dim)


def require_runs(law: Law, runs: int) -> None:
    if runs < least_runs(law):
        raise ValueError(
            f"runs={runs} is too few for a law with {law.dim} random inputs: at least {least_runs(law)} are needed. "
            "Raise `runs`, or fix some of the inputs."
        )


class Design:
    """Chooses the runs for a law, a round at a time. The same answers lead to the same rounds.

    A cap on runs alone is spent in one round. With an error to aim for, rounds grow until it is met. The members of
    a batched law share their points z, and so every factorisation: to the emulator they are more output times.
    """

    def __init__(self, law: Law, budget: Budget, elements: int = 1) -> None:
        """`elements` counts the whole batch, of which `law` may be a part."""
        if budget.runs is not None:
            require_runs(law, budget.runs)
        self.law, self._elements, self._members = law, elements, law.batch_shape.numel()
        self._aims, self._cap = Aims(budget, math.ceil(elements / self._members)), most_runs(law)
        self._wanted = max(_FIRST_ROUND, 2 * least_runs(law))
        if budget.runs is not None:
            self._cap = budget.runs
            self._wanted = self._cap if budget.tol is None else min(self._wanted, self._cap)
            require_within(
                elements * self._cap * law.size, MAX_ELEMENTS, "numbers of the inputs", "pass a smaller `runs`"
            )
        if law.dim == 0:
            self._cap = self._wanted = 1
        self._told: list[Tensor] = []
        self._estimate: DensityEstimate | None = None

    @property
    def _runs(self) -> int:
        return sum(len(y) for y in self._told)

    def ask(self) -> Tensor:
        """The points `z (n, dim)` of the next round; none when the design is finished."""
        return sequence(self._wanted, self.law.dim, self.law.home)[self._runs :]

    def spare(self, count: int) -> Tensor:
        """Up to `count` points that come after the next round, as far as the cap allows."""
        return sequence(min(self._cap, self._wanted + max(count, 0)), self.law.dim, self.law.home)[self._wanted :]

    def tell(self, y: Tensor) -> None:
        """Take the finite outputs `(n, members · T, d)` of the round that `ask` gives."""
        self._told.append(y)
        self._estimate = None
        free = self._aims.budget.runs is None
        if free:  # the first round has shown the size of an output
            self._cap = min(self._cap, DEFAULT_NUMBERS * self._members // (y[0].numel() * self._elements))
        if self._runs < self._cap:
            wanted = FREE_RUNS if free and self._runs < FREE_RUNS else self._runs * self._growth()
            self._wanted = min(self._cap, wanted)

    def outcome(self) -> Outcome:
        """What `estimate` makes of the runs so far, for a law with randomness."""
        return self._density().outcome()

    def _density(self) -> DensityEstimate:
        if self._estimate is None:
            y = torch.cat(self._told)
            emulation = Emulation(self.law, sequence(len(y), self.law.dim, y.device), y, None, self._aims.ample)
            self._estimate = DensityEstimate(emulation, self._aims, self._members)
        return self._estimate

    def _growth(self) -> int:
        """By what factor the runs should grow; 1 to stop."""
        density, aim = self._density(), self._aims.budget.aim
        if density.emulation.scores.amin(0).max() > _NEAR * (aim or _USUAL_AIM):
            return 4
        shortfall = 0.0
        for group in density.groups:
            if aim is None or group.distance.error > aim:
                shortfall = max(shortfall, group.from_runs.error / max(group.from_kernels.error, aim or FINEST))
        return 1 if shortfall <= _NEGLIGIBLE else 2 if shortfall < _NEAR else 4


def estimate(law: Law, z: Tensor, y: Tensor, budget: Budget, weight: Tensor | None = None, members: int = 1) -> Outcome:
    """The result `(T, K, ...)` of any runs, given as to `Emulation`. The times may be those of several `members`."""
    if not law.dim:
        return Outcome(point_masses(y[0, :, None]), Report(len(y), 1, 0.0))
    require_runs(law, len(z))
    aims = Aims(budget)
    outcome = DensityEstimate(Emulation(law, z, y, weight, aims.ample), aims, members).outcome()
    return with_sampling_error(outcome, law, budget)
