"""Solving a problem without a plan: on pinned cells if they suit it, and otherwise on carried ones."""

import contextlib

from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget
from torchmeso._systems.fields import OutOfRuns
from torchmeso._transport import work
from torchmeso._transport.estimate import Solution
from torchmeso._transport.pinned.levels import PinnedRefinement
from torchmeso._transport.problem import Problem, Unsuited
from torchmeso._transport.refinement import CarriedRefinement, Refinement

MOST_KERNELS = 20_000  # of carried cells, unless the user gives a cap
_STEP_COPIES = 40  # a step holds about this many arrays of the kernels' size


def solve(problem: Problem, budget: Budget, aim: float | None, progress: bool | None) -> Solution:
    """Reach `aim`; without one, make the best use of the budget's caps."""
    most = _most_kernels(problem, budget)
    search: Refinement | None = None
    try:
        with work.capped(problem.dynamics, budget, problem.elements):
            with contextlib.suppress(Unsuited):
                search = PinnedRefinement(problem, budget, aim, most, progress)
                return search.solve()
            order = search.order if search else 1.0  # a jump that the pilot found slows carried cells too
            search = CarriedRefinement(problem, budget, aim, most, progress)
            search.order = min(search.order, order)
            return search.solve()
    except OutOfRuns:
        if search is None or search.best is None:
            raise ValueError(
                f"runs={budget.runs} is too few. With noise, each row of each call of the drift counts: about 3e4 "
                "runs for one coordinate, and 3e5 for two. Raise `runs`, or cap the cost with `kernels`."
            ) from None
        return search.best


def _most_kernels(problem: Problem, budget: Budget) -> int:
    problem.require_few_coordinates()
    stored = max(sum(map(problem.shows, range(len(problem.times)))), _STEP_COPIES * (problem.copies == 1))
    each = problem.elements * (problem.dynamics.size + 1) ** 2 * stored
    remedy = "lower `kernels`, or ask for fewer times or a smaller batch"
    require_within(each * (budget.kernels or 16), MAX_ELEMENTS, "numbers in the kernels", remedy)
    return budget.kernels or max(16, min(MOST_KERNELS, MAX_ELEMENTS // (4 * max(each, 1))))
