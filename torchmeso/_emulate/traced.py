"""A map's mixture under `torch.jit.trace`.

Only the model's runs are recorded, at fixed points z. All that follows is one step, which chooses anew at each call.
"""

import math
from collections.abc import Callable

from torch import Tensor

from torchmeso._emulate.aims import Aims, with_sampling_error
from torchmeso._emulate.design import estimate, free_runs, require_runs
from torchmeso._emulate.sequence import sequence, weights
from torchmeso._gaussian.kernels import Kernels, pad
from torchmeso._methods.base import Budget, Outcome, Simulator
from torchmeso._report import Report
from torchmeso._tracing import as_one_step, untraced
from torchmeso.laws._base import Law
from torchmeso.laws._gaussian import standard


def carry(law: Law, simulate: Simulator, budget: Budget, judge: Callable[[Report], None]) -> Outcome:
    """`judge` gets the report of every call. The outcome has that of the first, and is padded to the cap on kernels."""
    with untraced():
        dim, batch = int(law.dim), [int(size) for size in law.batch_shape]
        require_runs(law, count := budget.runs or free_runs(law))
        z, reports = sequence(int(count), dim, law.home), list[Report]()
        points = z.view(len(z), *(1 for _ in batch), dim)
    theta = law.transform(points).flatten(0, -2)

    def mixtures(theta: Tensor, y: Tensor) -> Kernels:
        members = math.prod(batch)
        simulate.require_finite(theta, y, weights(z).repeat_interleave(members))
        # The law's own coordinates change with its parameters, and those of z do not.
        outcome = estimate(standard(dim, z.device), z, y.view(len(z), members, -1), budget, members=members)
        kernels, report = with_sampling_error(outcome, law, budget)
        reports[:] = [report]
        judge(report)
        return pad(kernels, Aims(budget).kernels(members, y.shape[-1])).reshape((*batch, 1))

    return Outcome(Kernels(*as_one_step(mixtures, theta.detach(), simulate(theta))), reports[0])
