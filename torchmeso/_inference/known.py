"""A system without noise, from a known start and with fixed parameters: one path each, and nothing to integrate out."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels, point_masses
from torchmeso._systems.clock import paced_rows
from torchmeso._systems.definitions import ODE, Map, is_noisy
from torchmeso._systems.trajectories import solve
from torchmeso._transport.problem import Problem, Runaway, Want
from torchmeso._transport.step.observation import log_likelihood, undefined_observation


def is_known(problem: Problem) -> bool:
    fields = problem.dynamics.fields
    return problem.start.dim == 0 and not is_noisy(fields.system) and fields.chart is None


def filtered(problem: Problem) -> tuple[Tensor, Kernels | None, Callable[[int], Tensor]]:
    """The log-likelihoods, the paths as kernels without width if they are wanted, and a function that repeats them."""
    problem = problem if problem.knots is None else problem.unshared
    total, states = followed(problem)

    def draw(count: int) -> Tensor:
        return states.repeat_interleave(problem.copies, 0).unsqueeze(2).expand(-1, -1, count, -1)

    if problem.want is Want.LIKELIHOOD:
        return total, None, draw
    shown = [problem.shown(t, states[:, i]) for i, t in enumerate(problem.times) if problem.shows(i)]
    return total, point_masses(torch.stack(shown, 1).repeat_interleave(problem.copies, 0).unsqueeze(-2)), draw


def followed(problem: Problem) -> tuple[Tensor, Tensor]:
    """The log-likelihoods `(E,)`, and the paths `(B, T, d)`."""
    assert problem.series is not None
    (_, y, noise), states, count = problem.series, _paths(problem), len(problem.seen)
    # Where `observe` leaves t unread, one call serves all times.
    blocks = [slice(count)] if problem.steady_weighing else [slice(i, i + 1) for i in range(count) if problem.seen[i]]
    total = 0 * states[:, 0].sum(-1)
    for rows in blocks:
        x, values = states[:, rows], y[:, :, rows].transpose(0, 1).flatten(1, 2)  # (N, B × rows, m)
        own = None if noise is None else noise.transpose(0, 1).repeat_interleave(x.shape[1], 1)
        prediction = problem.predict(problem.times[rows.start or 0], x)
        terms = log_likelihood(prediction, values, own, problem.dynamics.dtype)
        total = total + terms.reshape(problem.copies, problem.systems, -1).sum(-1)
    total = total.expand(problem.copies, -1).mT.flatten()
    if total.isnan().any():
        raise undefined_observation(1.0)
    return total, states


def _paths(problem: Problem) -> Tensor:
    """By the system's own solver."""
    dynamics, system = problem.dynamics, problem.dynamics.fields.system
    assert isinstance(system, ODE | Map)
    start, extra = dynamics.rows(problem.centre)
    times = start.new_tensor(sorted({problem.t0, *problem.times}))
    if problem.knots is not None:
        system, extra = paced_rows(system, extra, problem.knots[:, 0].diff())
    losses: list[float] = []
    states = solve(system, start, times, extra, dynamics.dtype, dt=problem.dt, progress=False, losses=losses)
    dynamics.fields.runs += len(start)
    if (broken := ~states.isfinite().all(-1)).any():
        raise Runaway(broken.any(0), max(losses, default=float(times[broken.any(-1)][0])), 1.0)
    return states[-len(problem.times) :].transpose(0, 1)
