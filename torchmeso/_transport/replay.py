"""Following a plan, and telling whether it still fits."""

import contextlib

import torch

from torchmeso._autodiff import vmapped
from torchmeso._transport.estimate import Solution, compared, estimate, subsample
from torchmeso._transport.pinned.schedule import is_steady
from torchmeso._transport.problem import Problem, Refit, Tick, Unsuited
from torchmeso._transport.runs import Route, Run, follow, ticking
from torchmeso._transport.step.observation import TOLERATED

_STRAIN = 1.3  # in squares, so about a seventh more, which the plan's margin on its error covers


def replay(problem: Problem, routes: tuple[Route, ...], ratio: float, error: float, progress: bool | None) -> Solution:
    """Follow a plan that had this `error`. The device is read a few times, however many steps there are.

    Pinned cells whose kernels are strained no more than they were then have that error still, without a second run.
    A system that reads t may change faster and show no more strain, so it always gets one.
    """
    with ticking(problem, "As planned", progress) as tick:
        run = _followed(problem, routes[1], tick)
        if run.strain is not None and is_steady(problem) and not vmapped():
            bound = _STRAIN * run.strain.new_tensor(routes[1].strain) + 1e-6
            unseen = estimate(problem, run, run, ratio) if run.kernels is None else run.unseen + 2 * run.lost
            if (run.strain <= bound).all() & (unseen <= error).all():
                return Solution(run, unseen.clamp(min=error) + run.broken, (routes[0], run.route), ratio)
        with torch.no_grad():
            some, index = subsample(problem, run)
            other = _followed(some, routes[0], tick)
    return Solution(run, compared(problem, index, other, run, ratio) + run.broken, (other.route, run.route), ratio)


def _followed(problem: Problem, route: Route, tick: Tick) -> Run:
    """If probability leaves pinned cells, again with more of them."""
    problem.dynamics.fields.checking = False
    run = follow(problem, route, tick)
    spilt = (run.lost + run.broken).max() > 1e3 * route.level.floor(problem.dynamics.size)
    if route.lattice is None or vmapped() or not spilt:
        return run
    if run.broken.max() > TOLERATED:
        route = route._replace(lattice=route.lattice._replace(substeps=4 * route.lattice.substeps))
    with contextlib.suppress(Refit, Unsuited):
        return follow(problem, route, tick, growing=True)
    return run
