"""`Adaptive` for a law alone, and for a law through a model. Each element of a batch is a problem of its own."""

import torch
from torch import Tensor

from torchmeso._methods.base import Budget, Outcome, Simulator, together
from torchmeso._methods.emulate.aims import Aims
from torchmeso._methods.emulate.analysis import rescaled
from torchmeso._methods.emulate.design import Design
from torchmeso._methods.emulate.distance import gap
from torchmeso._methods.emulate.mixture import Source, best_mixture, singular_times
from torchmeso._methods.emulate.sequence import sequence, weights
from torchmeso._methods.emulate.surrogate import Surrogate
from torchmeso._methods.emulate.views import Scaling
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report
from torchmeso.laws._base import Law

_SCALING_POINTS = 256
_FAILURE_RUNS = 256  # enough to give the share of failed runs to about 1 %


def carry(law: Law, simulate: Simulator, budget: Budget) -> Outcome:
    """The law of the model's outputs. The rounds of all elements go to the model together."""
    laws = _elements(law)
    designs = [Design(element, budget, len(laws)) for element in laws]
    while rounds := [(one, design, z) for one, design in zip(laws, designs, strict=True) if len(z := design.ask())]:
        theta = torch.cat([one.transform(z) for one, _, z in rounds])
        y = simulate(theta)
        if not y.isfinite().all():
            _refuse(simulate, theta, y, rounds)
        for (_, design, _), part in zip(rounds, y.split([len(z) for _, _, z in rounds]), strict=True):
            design.tell(part)
    return together([design.outcome() for design in designs], law.batch_shape)


def _refuse(simulate: Simulator, theta: Tensor, y: Tensor, rounds: list[tuple[Law, Design, Tensor]]) -> None:
    """Raise for failed runs. A small round says little of their share, so one element first gets some more."""
    sizes = [len(z) for _, _, z in rounds]
    failures = [int((~part.isfinite()).flatten(1).any(-1).sum()) for part in y.split(sizes)]
    worst = failures.index(max(failures))
    (law, design, z), theta, y = rounds[worst], theta.split(sizes)[worst], y.split(sizes)[worst]
    if len(more := design.spare(_FAILURE_RUNS - len(z))):
        z, theta, y = (
            torch.cat([z, more]),
            torch.cat([theta, law.transform(more)]),
            torch.cat([y, simulate(law.transform(more))]),
        )
    simulate.require_finite(theta, y, weights(z))


def approximate(law: Law, budget: Budget) -> Outcome:
    """The law's own mixture, as that of one time."""
    aims, gaussian = Aims(budget, law.batch_shape.numel()), law.gaussian
    if gaussian is not None and gaussian.size <= (budget.kernels or gaussian.size):
        return Outcome(gaussian.reshape((*law.batch_shape, 1)), Report(0, gaussian.size, 0.0))
    return together([_approximate(element, aims) for element in _elements(law)], law.batch_shape)


def _approximate(law: Law, aims: Aims) -> Outcome:
    z = sequence(_SCALING_POINTS, law.dim, law.home)
    scaling, shape = Scaling.of(law.transform(z)[:, None], weights(z)), (1, law.size)
    surrogate = Surrogate(
        lambda u: scaling.apply(law.transform(u)[:, None])[:, None], law.dim, (1, 1, law.size), z.new_zeros(1)
    )
    source = Source(lambda: surrogate, (lambda: surrogate) if law.smooth else None)
    with torch.no_grad():
        goal = aims.goal(shape, 1, singular_times(surrogate, 0.0), 0.0)
    if law.gaussian is not None:
        exact = law.gaussian.reshape((1,))
        kernels = reduce(exact, goal.kernels)
        inverse = Scaling(-scaling.centre / scaling.scale, 1 / scaling.scale)
        error, lost = (
            gap(rescaled(exact.detach(), inverse), rescaled(kernels.detach(), inverse), goal.singular).error,
            0.0,
        )
    else:
        with torch.no_grad():
            mixture = best_mixture(source, goal)
        kernels = rescaled(
            mixture.build(source) if law.transform(z[:1]).requires_grad else mixture.plan.kernels, scaling
        )
        error, lost = mixture.plan.coarseness.error, mixture.plan.lost
    return Outcome(kernels, Report(0, kernels.size, error, lost, aims.met(error)))


def _elements(law: Law) -> list[Law]:
    return [law.element(i) for i in range(law.batch_shape.numel())]
