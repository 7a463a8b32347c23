"""Which runs come next, worked out from what the file holds."""

import dataclasses

import torch
from torch import Tensor

from torchmeso._emulate import Design, estimate
from torchmeso._emulate.design import least_runs
from torchmeso._emulate.sequence import sequence, tilted_weights
from torchmeso._methods.base import Budget
from torchmeso._reliability.given import Given, explore
from torchmeso._reliability.search import least_for_a_limit
from torchmeso._study.outputs import Limit, margins
from torchmeso._study.runs import RunTable
from torchmeso.errors import ModelError
from torchmeso.points._kmeans import nearest

_LEAST_SOUGHT = 2  # times the runs that explore, before a search may stop at its `tol`


class RoundPlanner:
    """Adds rounds of runs to the table: for a density, or with a `limit` for the probability of failure."""

    def __init__(self, table: RunTable, budget: Budget, limit: Limit | None) -> None:
        self._table, self._law, self._budget, self._limit = table, table.law, budget, limit
        self._restart()
        # A finish is dear to find, so it is kept: in the file, unless it rests on a limit, which the file cannot know.
        self._memory = table.db if limit is None else dict[str, object](finished=None)

    @property
    def budget(self) -> Budget:
        """With the file's cap on runs, which another process may have raised."""
        return dataclasses.replace(self._budget, runs=self._table.db["runs"])

    def forget(self) -> None:
        """Answers will change, and with them what follows."""
        self._table.db["finished"] = self._memory["finished"] = None
        self._restart()

    def _restart(self) -> None:
        self._designed_for = self.budget
        self._design, self._told = Design(self._law, self._designed_for), 0

    @torch.no_grad()
    def advance(self) -> bool:
        """Add the next round, once every run has an answer. Returns whether the study is done."""
        table, count, budget = self._table, len(self._table), self.budget
        finish = [count, *dataclasses.astuple(budget)]
        if table.answered() == count < table.db["runs"] and self._memory["finished"] != finish:
            z = self._next_round(count, budget)
            with table.db.transaction():
                if len(table) == count:  # or else another process has planned meanwhile
                    if len(z):
                        table.append("sequence" if self._limit is None else "sought", *table.at(z))
                    else:
                        self._memory["finished"] = finish
        return table.answered() == len(table)

    def _next_round(self, count: int, budget: Budget) -> Tensor:
        """Its points; none when the runs are enough, or nothing but failures."""
        z, y = self._table.tensor("z", range(count)), self._table.tensor("output", range(count))
        failed = y.unsqueeze(-1).flatten(1).isnan().any(-1)
        if failed.any():
            if failed.all():
                return z[:0]
            # A failed run borrows its nearest neighbour's output. That steers the runs, and never reaches a result.
            y[failed] = y[~failed][nearest(z[failed], z[~failed])]
        if self._limit is not None:
            return self._sought(z, y, budget, self._limit)
        y, own = y.unsqueeze(-1).flatten(1).unsqueeze(1), self._table.count("origin", "sequence")
        return self._replayed(y, budget) if own == count else self._beside_others(z, y, budget, own)

    def _replayed(self, y: Tensor, budget: Budget) -> Tensor:
        """The round that the default method would make after these outputs."""
        if budget != self._designed_for:
            self._restart()
        while 0 < len(asked := self._design.ask()) <= len(y) - self._told:
            self._design.tell(y[self._told : self._told + len(asked)])
            self._told += len(asked)
        return asked[len(y) - self._told :]

    def _beside_others(self, z: Tensor, y: Tensor, budget: Budget, own: int) -> Tensor:
        """More of the sequence after its `own` first: up to the cap, or doubling the runs until a `tol` is met."""
        law, count, least = self._law, len(z), least_runs(self._law)
        more = (budget.runs or count) - count
        if budget.tol is not None:
            if count >= least and estimate(law, z, y, budget, tilted_weights(z)).report.converged:
                return z[:0]
            more = min(more, max(count, 2 * least))
        return sequence(own + more, law.dim, law.home)[own:]

    def _sought(self, z: Tensor, y: Tensor, budget: Budget, limit: Limit) -> Tensor:
        """First points that explore, and then points where the sign of the limit is in doubt."""
        assert budget.runs is not None
        law, count, first = self._law, len(z), explore(self._law, budget.runs)
        if not self._table.count("origin", "sought") or count < least_for_a_limit(law):
            # Beside runs that are there already, half of what is left is kept for the later rounds.
            size = min(len(first), max((budget.runs - count) // 2, least_for_a_limit(law) - count, 1))
            return first[torch.arange(size, device=first.device) * len(first) // size]
        values = margins(y, limit)
        sound = values.isfinite().all(-1)
        if int(sound.sum()) < least_runs(law) + 1:
            raise ModelError(f"limit gave NaN or infinity for {int((~sound).sum())} of {count} outputs: mend it.")
        given = Given(law, z[sound], values[sound])
        if budget.tol and count >= _LEAST_SOUGHT * len(first) and 3 * given.finding().relative_error <= budget.tol:
            return z[:0]
        return given.next_round(budget.runs - count)
