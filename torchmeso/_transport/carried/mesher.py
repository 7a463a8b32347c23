"""Choosing the windows of each step of carried cells, from an account of how far from Gaussian each density is.

The account is kept by direction. Every move adds its bend, the flow turns it, and the noise wears it away. Kernels go
on untouched until that would exceed the level's error.
"""

import math

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, gram, identity
from torchmeso._transport.carried import bends, meshing
from torchmeso._transport.carried.meshing import Need
from torchmeso._transport.carried.steps import State, Step, blur, frame_of
from torchmeso._transport.carried.windows import Mesh, Whitening
from torchmeso._transport.problem import Level, Problem
from torchmeso._transport.step.move import MOST_RANK, Span
from torchmeso._transport.step.probes import excess_information

RUNG = 2 ** (1 / 4)  # spans and windows change by whole rungs, so that nearby problems take the same ones


class Mesher:
    """A shallow copy chooses for a step that leaves the cells as they were."""

    def __init__(self, problem: Problem, level: Level, state: State, t: float) -> None:
        self.problem, self.level = problem, level
        self.widening = 1.0  # of the windows' variances, where the level's kernels do not suffice
        self.neglected = 0.0  # the largest error along directions that have no windows, since the last result
        self.widenings: list[float] = []
        self.restart(state, t)

    def restart(self, state: State, t: float) -> None:
        """For kernels in other coordinates, or of another origin."""
        self.windowed = False
        self.accumulated = 0.0  # the bend that the kernels have gathered without windows
        self.causes = torch.zeros_like(state.moved.kernels.covariance[:, 0].detach())  # as in `bends.causes`
        self.measure(state, t)

    @torch.no_grad()
    def measure(self, state: State, t: float) -> None:
        """Read the account off the mixtures themselves."""
        kernels = state.moved.kernels.detach()
        frame = frame_of(self.problem, kernels, (t, t))
        white = meshing.whitened(kernels, frame, torch.zeros_like(frame.root), identity(kernels.dim, frame.root))
        self.record(frame, bends.power(excess_information(white) / 4, 0.5, 1.0))

    def record(self, frame: Whitening, bend: Tensor) -> None:
        """A skew falls like the 3/2 power of the share of the variance that bears it, which moves like a covariance."""
        self._skewed = frame.root @ bends.power(bend, 2 / 3, 1.0) @ frame.root.mT

    def account(self, frame: Whitening) -> Tensor:
        return bends.power(frame.whitener @ self._skewed @ frame.whitener.mT, 1.5, 1.0)

    @torch.no_grad()
    def carry(self, frame: Whitening, bend: Tensor, mesh: Mesh | None, linearised: bends.Linearisation) -> None:
        """Take the account over a move."""
        slope, account = linearised.end.whitener @ linearised.slope, self.account(frame) + bend
        if mesh is not None and 0 < len(mesh.shape) < slope.shape[-1]:
            # The cells' means carry whatever the other directions owe to those with windows.
            inside = torch.linalg.pinv(mesh.shape) @ mesh.shape
            outside = identity(len(inside), inside) - inside
            account = inside @ account @ inside + outside @ account @ outside
        turned = slope @ bends.power(account, 2 / 3, 1.0) @ slope.mT
        self.record(linearised.end, bends.power(turned, 1.5, 1.0) + linearised.after / 2)

    def need(self, state: State, frame: Whitening, span: Span, bend: Tensor) -> Need | float:
        """The windows that a step with this `bend` asks for; or, if it can do without, the bend gathered by its end."""
        accumulated = self.accumulated + float(diagonal(bend).sum(-1).max())
        if not self.windowed and accumulated < self.level.error and self.problem.jumps is None:  # they multiply kernels
            return accumulated
        causes = frame.root.mT @ self.causes @ frame.root
        if span[0] < span[1]:
            bend = bends.power(self.account(frame) + bend, 1.0, 1.0)
        else:
            bend, causes = self.account(frame) + bend, causes + gram(bend)
        alive = (1 - state.failed.detach())[:, None, None]  # a sliver of survivors needs little accuracy
        kernels, noise = state.moved.kernels.detach(), blur(self.problem, frame.origin, span)
        return meshing.need(kernels, frame, noise, bend * (10 * alive).clamp(max=1), causes, self.level.error)

    def meshed(self, step: Step, state: State, frame: Whitening, need: Need | float) -> Step:
        """The step, with windows for this need."""
        if not isinstance(need, Need):
            self.accumulated, self.neglected = need, max(self.neglected, need)
            return step
        kernels = state.moved.kernels.detach()
        mesh, self.widening = meshing.fit(kernels, frame, need, self.level, max(1.0, self.widening / RUNG))
        rank = len(mesh.shape)
        self.windowed, self.accumulated = bool(rank), 0.0 if rank else need.errors[0]
        self.neglected = max(self.neglected, math.hypot(*need.errors[rank:]))
        self.widenings.append(self.widening)
        if kernels.dim <= MOST_RANK:
            return step._replace(mesh=mesh)
        return step._replace(mesh=mesh, directions=need.directions, core=max(len(need.precision), 2))
