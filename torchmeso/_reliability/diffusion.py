"""First passage of a system with noise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._methods.base import Budget
from torchmeso._methods.noisy import NoisyProblem
from torchmeso._methods.remesh.absorption import Passage
from torchmeso._methods.remesh.densities import affordable_kernels
from torchmeso._methods.remesh.search import Search
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.estimate import Estimate
from torchmeso._report import Report, combined


def first_passage(
    system: Any,
    initial: Any,
    t: Any,
    limit: Callable[..., Tensor],
    *,
    params: Any,
    dt: float | None,
    rtol: float,
    kernels: int | None,
    runs: int | None,
) -> Estimate:
    problem, budget = Setting(system, initial, t, params, dt).noisy(limit), Budget(kernels, runs, rtol)
    batch = problem.initial.batch_shape
    values, errors, reports = zip(
        *(_solve(problem.element(i), budget, rtol) for i in range(batch.numel())), strict=True
    )
    value, error = (torch.stack(parts).reshape(*batch, -1).to(problem.dtype) for parts in (values, errors))
    return Estimate(value, error, combined(reports))


def _solve(problem: NoisyProblem, budget: Budget, rtol: float) -> tuple[Tensor, Tensor, Report]:
    solver = Passage(problem, budget, rtol / 2, None)
    trial, error = Search(solver, budget, affordable_kernels(problem, budget, 1)).run()
    report = Report(solver.dynamics.runs, trial.kernels, error, trial.lost, error <= rtol)
    return trial.result, error * solver.scale(trial.result), report
