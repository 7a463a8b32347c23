"""The densities of a system with noise at its output times."""

import torch

from torchmeso._gaussian.factor import gram, quick_factor
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import DEFAULT_TOL, Budget, Outcome, format_row, percent, together
from torchmeso._methods.emulate.distance import gap
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._methods.remesh.level import Level
from torchmeso._methods.remesh.march import March
from torchmeso._methods.remesh.search import WORKABLE, Search
from torchmeso._methods.remesh.solver import Solver
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso.errors import ModelError

_DEFAULT_KERNELS = 20_000
_DEFAULT_ELEMENTS = 2**25  # numbers in a result, and in one step's kernels, where the user sets no cap
_STEP_COPIES = 40  # a step holds about this many arrays of the kernels' size
_FRESH = 0.3  # of the growth between remeshings: younger kernels have too little skew to need one before they are read
_COMPARED_TIMES = 48
_SINGULAR = 1e-10  # of a kernel's variance: a coordinate that others determine this closely leaves no joint density
_MACRO = Level(resolution=0.1, rank=0, kernels=1)


def evolve(problem: NoisyProblem, budget: Budget, progress: bool | None) -> Outcome:
    """The elements of a batch are solved one by one, since each finds its own windows and steps."""
    batch = problem.initial.batch_shape
    return together([_evolve(problem.element(i), budget, progress) for i in range(batch.numel())], batch)


def affordable_kernels(problem: NoisyProblem, budget: Budget, stored_times: int) -> int:
    """The user's cap, or the default one; refused if the result, or a step, could not be held."""
    size = problem.initial.size + (0 if problem.params is None else problem.params.dim)
    each = (size + 1) ** 2 * max(stored_times, _STEP_COPIES)
    if budget.kernels is None:
        require_within(each * WORKABLE[1], MAX_ELEMENTS, "numbers in the kernels", "ask for fewer times")
        return max(WORKABLE[1], min(_DEFAULT_KERNELS, 4 * _DEFAULT_ELEMENTS // each))
    require_within(
        each * budget.kernels, MAX_ELEMENTS, "numbers in the kernels", "lower `kernels` or ask for fewer times"
    )
    return budget.kernels


def _evolve(problem: NoisyProblem, budget: Budget, progress: bool | None) -> Outcome:
    most = affordable_kernels(problem, budget, len(problem.times))
    solver = Densities(problem, budget, budget.aim or DEFAULT_TOL / 10, progress)
    trial, error = Search(solver, budget, most).run()
    kernels = trial.result
    if kernels.size > most:
        # So few kernels cannot be remeshed well, nor their error be told. One kernel is carried as it is.
        alone = most == 1 and solver.start.size == 1 and budget.runs is None
        kernels = solver.trial(_MACRO).result if alone else reduce(kernels, most)
        error = min(2.0, error + solver.distance(kernels, trial.result))
    return Outcome(kernels, Report(solver.dynamics.runs, kernels.size, error, trial.lost, error <= (budget.aim or 2.0)))


class Densities(Solver[Kernels]):
    def solve(self, march: March) -> Kernels:
        readings = []
        for target in self.times:
            self.run(march, target)
            readings.append(self._read(march))
        return stack(readings)

    def _read(self, march: March) -> Kernels:
        if march.growth > _FRESH:
            march.remesh()
        kernels = march.state.kernels.normalised()
        if self.shows_state:
            return kernels.marginal(slice(self.dynamics.dim))
        if march.level.rank:
            with torch.no_grad():
                bend = march.probe.of_values(kernels, self.shown(march.time, march.probe.points(kernels)))
            if not bend <= march.level.bend:
                kernels = march.split().normalised()
        nodes = march.stepper.nodes(kernels)
        values = self.shown(march.time, nodes)
        self._require_finite(march.time, kernels, nodes, values)
        mean, root = march.stepper.stencil.read(values)
        return Kernels(kernels.log_weight, mean, gram(root))

    def _require_finite(self, t: float, kernels: Kernels, nodes: torch.Tensor, values: torch.Tensor) -> None:
        broken = ~values.isfinite().all(-1)
        if broken.any():
            weight = (kernels.log_weight.detach().exp().unsqueeze(-1) * broken / broken.shape[-1]).flatten()
            state = self.dynamics.fields.state(nodes.detach().flatten(0, 1)[weight.argmax(), : self.dynamics.dim])
            raise ModelError(
                f"output gave NaN or infinite values at t = {t:.6g} for about {percent(float(weight.sum()))} of the "
                f"probability, for instance at the state {format_row(state)}. Give the system a `support` on which "
                "it is defined, or mend it."
            )

    @torch.no_grad()
    def distance(self, first: Kernels, second: Kernels) -> float:
        """The worst L1 distance over the times; of many, over a selection that is denser early."""
        count, device = len(self.times), first.mean.device
        if count > _COMPARED_TIMES:
            picked = torch.linspace(0, 1, _COMPARED_TIMES, dtype=first.mean.dtype, device=device) ** 1.5 * (count - 1)
            first, second = (kernels.take(picked.round().long().unique()) for kernels in (first, second))
        mean, covariance = first.moments()
        deviation = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        scale = torch.where(deviation > 0, deviation, mean.abs().clamp(min=1.0)).unsqueeze(-2)
        first, second = (
            Kernels(
                k.log_weight,
                (k.mean - mean.unsqueeze(-2)) / scale,
                k.covariance / scale[..., None] / scale[..., None, :],
            )
            for k in (first, second)
        )
        variance = first.covariance.diagonal(dim1=-2, dim2=-1)
        pivots = quick_factor(first.covariance).diagonal(dim1=-2, dim2=-1).square()
        return gap(first, second, ~((pivots > _SINGULAR * variance) & (variance > 0)).flatten(1).all(-1)).error
