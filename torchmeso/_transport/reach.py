"""Whether a lattice would fit, from the first steps of a small one. Only counts decide, so the answer repeats."""

import torch

from torchmeso._methods.base import DEFAULT_TOL, Budget
from torchmeso._systems.fields import OutOfRuns
from torchmeso._transport import work
from torchmeso._transport.carried.controller import Controller
from torchmeso._transport.planner import MOST_KERNELS
from torchmeso._transport.problem import Level, Problem, Runaway, Want
from torchmeso._transport.step.move import MOST_RANK

_TRIAL = Level(DEFAULT_TOL, 200)
_MOVES, _MOVES_IN_DOUBT = 12, 48
# Paths hold only a density's marginals, so a lattice that holds the joint density this well is the better answer.
_BEARABLE = {Want.DENSITIES: 0.05, Want.PASSAGE: 0.02}


class _Verdict(Exception):
    pass


def hopeless(problem: Problem, budget: Budget, error: float) -> bool:
    """Whether a lattice with this error should give way to paths."""
    return error > max(budget.aim or 0.0, _BEARABLE[problem.want])


@torch.no_grad()
def beyond_lattices(problem: Problem, budget: Budget) -> bool:
    """Whether too much bends along directions that get no windows, and the most cells would not bring them any."""
    if problem.dynamics.size <= MOST_RANK:
        return False

    def judge(_: float) -> None:
        mesh, cells = (
            controller.taken[-1].step.mesh,
            controller.kernels.size * controller.mesher.widening ** (MOST_RANK / 2),
        )
        full = cells > MOST_KERNELS or (mesh is not None and len(mesh.shape) == MOST_RANK)
        beyond = full and hopeless(
            problem, budget, controller.mesher.neglected / 4
        )  # the share that a run would report
        doubtful = full and controller.mesher.neglected > 4 * _TRIAL.error
        if beyond or len(controller.taken) >= (_MOVES_IN_DOUBT if doubtful else _MOVES):
            raise _Verdict(beyond)
        controller.mesher.windowed = True  # so that every step counts its directions

    try:
        with work.capped(problem.dynamics, budget, problem.systems / 4):
            controller = Controller(problem, _TRIAL, judge)
            controller.begin()
            controller.mesher.windowed = True
            controller.run(problem.times[-1])
    except _Verdict as verdict:
        return bool(verdict.args[0])
    except (OutOfRuns, Runaway):  # the planner tells of these
        pass
    return False
