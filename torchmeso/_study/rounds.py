"""Which runs come next, worked out from what the file holds."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate import Design, estimate
from torchmeso._emulate.design import least_runs
from torchmeso._emulate.sequence import sequence, tilted_weights
from torchmeso._methods.base import Budget
from torchmeso._reliability.given import Given, explore
from torchmeso._reliability.search import least_for_a_limit
from torchmeso.errors import ModelError
from torchmeso.laws._base import Law
from torchmeso.points._kmeans import nearest

_LEAST_SOUGHT = 2  # times the runs that explore, before a search may stop at its `tol`


class Past(NamedTuple):
    """The runs so far, which all have an answer."""

    z: Tensor  # (n, dim)
    y: Tensor  # (n, ...), NaN for a failed run
    own: int  # how many are points of the sequence
    sought: int  # and how many were chosen to seek a failure

    def patched(self) -> Tensor:
        """A failed run borrows its nearest neighbour's output. That steers the runs, and never reaches a result."""
        failed = self.y.reshape(len(self.y), -1).isnan().any(-1)
        return (
            self.y.index_put((failed,), self.y[~failed][nearest(self.z[failed], self.z[~failed])])
            if failed.any()
            else self.y
        )


class Rounds:
    """For a density: the default method's design, replayed."""

    def __init__(self, law: Law, budget: Budget) -> None:
        self.budget, self._law, self._design, self._told = budget, law, Design(law, budget), 0

    def after(self, past: Past) -> Tensor:
        """The points of the next round; none when the runs are enough."""
        count = len(past.z)
        y = past.patched().reshape(count, 1, -1) if count else past.y
        if past.own < count:
            return self._beside_others(past, y)
        while 0 < len(asked := self._design.ask()) <= count - self._told:
            self._design.tell(y[self._told : self._told + len(asked)])
            self._told += len(asked)
        return asked[count - self._told :]

    def _beside_others(self, past: Past, y: Tensor) -> Tensor:
        """More of the sequence: up to the cap, or with a `tol` as many as there are runs, until it is met."""
        law, count, least = self._law, len(past.z), least_runs(self._law)
        more = (self.budget.runs or count) - count
        if self.budget.tol is not None:
            if count >= least and estimate(law, past.z, y, self.budget, tilted_weights(past.z)).report.converged:
                return past.z[:0]
            more = min(more, max(count, 2 * least))
        return sequence(past.own + more, law.dim, law.home)[past.own :]


def seek(law: Law, budget: Budget, past: Past, limit: Callable[[Tensor], Tensor]) -> Tensor:
    """For a failure: the points of the next round. `limit` takes the outputs to `(n, k)`."""
    count = len(past.z)
    assert budget.runs is not None
    first = explore(law, budget.runs)
    if not past.sought or count < least_for_a_limit(law):
        # Beside runs that are there already, half of what is left is kept for the later rounds.
        size = min(len(first), max((budget.runs - count) // 2, least_for_a_limit(law) - count, 1))
        return first[torch.arange(size, device=first.device) * len(first) // size]
    values = limit(past.patched())
    sound = values.isfinite().all(-1)
    if int(sound.sum()) < least_runs(law) + 1:
        raise ModelError(f"limit gave NaN or infinite values for {int((~sound).sum())} of {count} outputs: mend it.")
    given = Given(law, past.z[sound], values[sound])
    if (
        budget.tol is not None
        and count >= _LEAST_SOUGHT * len(first)
        and 3 * given.finding().relative_error <= budget.tol
    ):
        return past.z[:0]
    return given.next_round(budget.runs - count)
