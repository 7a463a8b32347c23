"""`Adaptive` for a law alone, and for a law through a model."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmeso._emulate.aims import Aims, with_sampling_error
from torchmeso._emulate.density import in_order
from torchmeso._emulate.design import Design
from torchmeso._emulate.direct import MOST_INPUTS, DirectSearch, Piece
from torchmeso._emulate.mixtures.distance import ATOM_WIDTH, resolution
from torchmeso._emulate.mixtures.selection import best_mixture
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._emulate.views import Scaling, View
from torchmeso._methods.base import Budget, Outcome, Simulator, together
from torchmeso._mixture.reduction import reduce
from torchmeso._report import Report, combined
from torchmeso.laws._base import Law

_SCALING_POINTS = 256  # of a law, which give its centre and scale to a few percent
_FAILURE_RUNS = 256  # enough to give the share of failed runs to about 1 %
_FEW = 4  # elements, which gain less from sharing their choices than from having their own
_GROUP = 256  # elements that share their choices, at most


def carry(law: Law, simulate: Simulator, budget: Budget) -> Outcome:
    """The law of the model's outputs. The rounds of all elements go to the model together."""
    flat = law.select(law.indices().flatten()) if law.batch_shape else law
    count, left, pieces, runs = law.batch_shape.numel(), law.indices().flatten(), [], 0
    # A mixture is best carried kernel by kernel, in coordinates that are its own.
    shares = count > _FEW and law.smooth and (law.gaussian is None or law.gaussian.size == 1)
    if shares and law.dim <= MOST_INPUTS and simulate.times is None and budget.runs is budget.kernels is None:
        direct = DirectSearch(flat, simulate, Aims(budget, count))
        left, pieces, runs = direct.left, direct.pieces, direct.runs
    groups = left.tensor_split(math.ceil(len(left) / (_GROUP if shares else 1))) if len(left) else ()
    designs = [Design(flat.select(g) if len(g) > 1 else flat.element(int(g)), budget, count) for g in groups]
    _run_rounds(designs, simulate)
    for group, design in zip(groups, designs, strict=True):
        kernels, report = design.outcome()
        pieces.append(Piece(group, kernels.reshape((len(group), -1)), report))
    elements, mixtures, reports = zip(*pieces, strict=True)
    report = combined(reports)
    kernels = in_order(elements, mixtures).reshape((*law.batch_shape, -1))
    return with_sampling_error(Outcome(kernels, replace(report, runs=report.runs + runs)), law, budget)


def _inputs(law: Law, z: Tensor) -> Tensor:
    """The rows `(n · members, size)` of an unbatched law or a flat batch."""
    return law.transform(z[:, None] if law.batch_shape else z).flatten(0, -2)


def _run_rounds(designs: list[Design], simulate: Simulator) -> None:
    while rounds := [(design, z) for design in designs if len(z := design.ask())]:
        inputs = [_inputs(design.law, z) for design, z in rounds]
        outputs = simulate(torch.cat(inputs)).split([len(theta) for theta in inputs])
        failures = [float((~y.isfinite()).flatten(1).any(-1).double().mean()) for y in outputs]
        if max(failures):
            worst = failures.index(max(failures))
            _refuse(simulate, *rounds[worst], outputs[worst])
        for (design, z), y in zip(rounds, outputs, strict=True):
            design.tell(y.reshape(len(z), -1, y.shape[-1]))


def _refuse(simulate: Simulator, design: Design, z: Tensor, y: Tensor) -> None:
    """Raise for failed runs. A small round says little of their share, so the worst element first gets some more."""
    y = y.unflatten(0, (len(z), -1))
    worst = int((~y.isfinite()).flatten(2).any(-1).sum(0).argmax())
    law, y = design.law.element(worst), y[:, worst]
    if len(more := design.spare(_FAILURE_RUNS - len(z))):
        z, y = torch.cat([z, more]), torch.cat([y, simulate(law.transform(more))])
    simulate.require_finite(law.transform(z), y, weights(z))


def approximate(law: Law, budget: Budget) -> Outcome:
    """The law's own mixture, as that of one time."""
    aims, gaussian = Aims(budget, law.batch_shape.numel()), law.gaussian
    if gaussian is not None and gaussian.size <= (budget.kernels or gaussian.size):
        outcome = Outcome(gaussian.reshape((*law.batch_shape, 1)), Report(0, gaussian.size, 0.0))
    else:
        outcome = together([_approximate(law.element(i), aims) for i in range(aims.elements)], law.batch_shape)
    return with_sampling_error(outcome, law, budget)


def _approximate(law: Law, aims: Aims) -> Outcome:
    z = sequence(_SCALING_POINTS, law.dim, law.home)
    theta = law.transform(z)
    scaling = Scaling.of(theta[:, None], weights(z))
    surrogate = Surrogate(View(law, None), lambda u: scaling.apply(law.transform(u)), 1, law.size, z)
    with torch.no_grad():
        goal = aims.goal((1, law.size), 1, surrogate.singular(0.0), 0.0, resolution(theta))
    if law.gaussian is not None:
        exact = law.gaussian.reshape((1,))
        kernels, inverse = reduce(exact, goal.kernels), Scaling(-scaling.offset, 1 / scaling.scale)
        pair = (inverse.restore(mixture.detach()) for mixture in (exact, kernels))
        error, lost = goal._replace(resolution=ATOM_WIDTH).distance(*pair).error, 0.0
    else:
        with torch.no_grad():
            fit = best_mixture(surrogate, goal)
        kernels = scaling.restore(fit.build(surrogate) if theta.requires_grad else fit.kernels)
        error, lost = fit.distance.error, fit.lost
    return Outcome(kernels, Report(0, kernels.size, error, lost, aims.met(error)))
