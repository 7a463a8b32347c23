"""Between a cohort of series in the user's shapes, and the flat problem that the filters take."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._autodiff import vmapped
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.filtering import Filtered, filtered
from torchmeso._inference.observed import Observed, watching_the_cut
from torchmeso._inference.positivity import keep_positive
from torchmeso._inference.simulation import simulate
from torchmeso._methods.base import Outcome
from torchmeso._mixture.reduction import reduce
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.cohorts import Cohort
from torchmeso._propagation.timetable import series_name
from torchmeso._report import Report
from torchmeso._systems.dynamics import Dynamics
from torchmeso._transport.plan import Plan
from torchmeso._transport.problem import Problem, Series, Want
from torchmeso._transport.verbs import plan_of, report_of, warn_of_misfit
from torchmeso._warning import warn


class SeriesBatch:
    """The series `y` of a cohort. Results have the batch that varies, and no more."""

    def __init__(self, observed: Observed, cohort: Cohort, y: Tensor) -> None:
        self.observed, self.cohort, self.plan = observed, cohort, checked_plan(cohort)
        if self.plan is not None and vars(self.plan).get("_choices") is not None:  # as release 0.1.0 pickled it
            anew = SeriesBatch(observed, dataclasses.replace(cohort, plan=None), y).planned()
            vars(self.plan).update(vars(anew), _choices=None)
        noise, systems = observed.noise, cohort.setting.inputs.batch_shape
        if cohort.subset is not None:
            y, noise = cohort.subset.of(y, 2), noise if noise is None or noise.ndim == 2 else cohort.subset.of(noise, 2)
        y, self.noise = cohort.placed(y), noise
        batch = torch.broadcast_shapes(y.shape[:-2], systems, () if noise is None else noise.shape[:-2])
        if self.plan is not None:
            self.plan._check_batch(batch)
            systems = torch.broadcast_shapes(systems, self.plan._systems)
        self.rows = Rows(batch, systems)
        self.problem = self._problem(systems, self.series(y))

    def series(self, y: Tensor) -> Series:
        """Series at the cohort's times, sorted by their systems."""

        def gathered(matrices: Tensor) -> Tensor:
            return self.rows.gather(matrices.flatten(-2)).unflatten(-1, matrices.shape[-2:])

        observe = watching_the_cut(self.observed.observe, y, self.noise, 1)
        return Series(observe, gathered(y), None if self.noise is None else gathered(self.noise))

    def shaped(self, flat: Tensor) -> Tensor:
        """From a row for each series to the user's batch."""
        return self.rows.scatter(flat.unflatten(0, (self.rows.mixtures, -1)))

    def shaped_kernels(self, kernels: Kernels) -> Kernels:
        """`shaped`, and no more of them than the user wants."""
        return Kernels(*map(self.shaped, reduce(kernels, self.observed.budget.kernels or kernels.size)))

    def log_prob(self) -> Tensor:
        result = self._solve(self.problem, may_fail=True)
        if result.failure is not None:
            warn(f"log_prob is -inf. {result.failure}")
        return self.shaped(result.log_likelihood)

    def sample(self) -> Tensor:
        """A draw in place of each series."""
        with self.cohort.explaining():
            drawn = simulate(self.problem if self.cohort.knots is None else self.problem.unshared)
        return self.cohort.picked(self.shaped(drawn.flatten(0, 1)), 1)

    def marginals(self, want: Want, output: Callable[..., Tensor] | None, hidden: int) -> Outcome:
        problem = dataclasses.replace(self.problem, want=want, output=output, hidden=hidden)
        result = self._solve(problem)
        assert result.kernels is not None
        kernels = self.cohort.picked_kernels(self.shaped_kernels(result.kernels))
        if result.solution is not None:
            return Outcome(kernels, report_of(problem, result.solution, kernels.size, self.observed.aim))
        return Outcome(kernels, Report(problem.dynamics.runs, kernels.size, None if self.observed.classic else 0.0))

    @torch.no_grad()
    def paths(self, count: int) -> Tensor:
        """`(*batch, T, count, d)`. Cells are carried, since pinned ones would give paths on their lattice."""
        draw = self._solve(dataclasses.replace(self.problem, want=Want.SMOOTHED, pinnable=False)).draw
        assert draw is not None
        dynamics = self.problem.dynamics
        return self.cohort.picked(self.shaped(dynamics.fields.state(draw(count)[..., : dynamics.dim])), 2)

    @torch.no_grad()
    def planned(self) -> Plan:
        cohort, solution = self.cohort, self._solve(self.problem, planning=True).solution
        systems = cohort.setting.inputs.batch_shape
        batch = self.rows.shape if cohort.knots is None else systems  # minibatches may differ in size
        if solution is None:
            return Plan(batch, 0.0, [cohort.t0, *cohort.times], self.problem.dynamics.size, _verb(cohort))
        return plan_of(self.problem, solution, _verb(cohort), batch, systems)

    def _problem(self, systems: torch.Size, series: Series) -> Problem:
        cohort, setting = self.cohort, self.cohort.setting
        initial, params = (
            law and law.select(law.indices().expand(systems).flatten()) for law in (setting.initial, setting.params)
        )
        assert initial is not None
        span = setting.times.new_tensor([cohort.t0, cohort.times[-1]])
        dynamics = Dynamics(setting.system, initial.size, params, setting.dtype, span)
        keep_positive(dynamics, initial, span)
        knots = None if cohort.knots is None else self.rows.gather(cohort.knots.detach())
        return Problem.of(
            dynamics, initial, cohort.t0, cohort.times, Want.LIKELIHOOD, setting.dt, series=series, knots=knots
        )

    def _solve(self, problem: Problem, *, may_fail: bool = False, planning: bool = False) -> Filtered:
        plan, cohort = self.plan, self.cohort
        owner = None if plan is None else plan._owners(cohort.setting.inputs.batch_shape, problem.initial.home)
        with cohort.explaining():
            result = filtered(problem, self.observed, plan, owner, planning)
        if not vmapped():
            self._warn_if_inaccurate(result)
        if result.failure is not None and self.rows.shape:
            first, *others = self.shaped(result.log_likelihood).isneginf().nonzero().tolist()
            name = series_name(first) if cohort.subset is None else cohort.subset.name(first)
            result.failure.args = (f"{result.failure} This is in {name}{' and others' * bool(others)}.",)
        if result.failure is not None and not may_fail:
            raise result.failure
        return result

    def _warn_if_inaccurate(self, result: Filtered) -> None:
        given, solution, aim = self.cohort.plan, result.solution, self.observed.aim
        outgrown = given is not None and self.plan is None and given._routes
        if outgrown or (result.misfit is not None and result.misfit.any()):
            warn_of_misfit()
        elif self.plan is None and solution is not None and not solution.error.max() <= aim:
            warn(
                f"The estimated error is {solution.error.max():.2g} nats, over tol={aim:g}. Raise `kernels`, accept a "
                "larger `tol`, or look for an observation far outside what the model predicts."
            )


def checked_plan(cohort: Cohort) -> Plan | None:
    """The cohort's plan; None also if it is on a clock, and has more rows than the plan was made for."""
    plan, setting = cohort.plan, cohort.setting
    if plan is None:
        return None
    outgrown = cohort.knots is not None and len(cohort.times) >= len(plan._times) and plan._times[:1] == [cohort.t0]
    size = setting.initial.size + (0 if setting.params is None else setting.params.dim)
    plan._check(_verb(cohort), plan._times if outgrown else [cohort.t0, *cohort.times], size)
    return None if outgrown else plan


def _verb(cohort: Cohort) -> str:
    return "StateSpaceModel" if cohort.knots is None else "StateSpaceModel with own times"
