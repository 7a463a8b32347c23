"""One time step of kernels, with the third cumulants that it makes and an estimate of its error.

An SDE's step is split by Simpson's rule: a sixth of the noise, half the drift, two thirds of the noise, the other half
of the drift, the last sixth. That has weak order two, and order four where the drift is linear and the noise additive.

A kernel that goes through a bent drift, or gets a noise that varies across it, comes out skewed. The skew of the window
coordinates y is carried beside the kernels until the next remeshing takes it up.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso import _cubature as cubature
from torchmeso._gaussian.factor import gram, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.remesh.directions import Directions
from torchmeso._methods.remesh.windows import inverse
from torchmeso._systems.dynamics import Dynamics
from torchmeso._systems.runge_kutta import MERSON

_CORE = 4  # leading directions that get a rule of degree five, with its cross terms
_SMALL_CORE = 2  # the same, where there are more directions than that anyway
_NO_SPREAD = 1e-10  # of a coordinate's size: a deviation below this is rounding
_NOISE_BEND = 0.05  # Simpson's error, over the square of the relative second difference of the noise


class State(NamedTuple):
    kernels: Kernels
    skew: Tensor | None = None  # (K, r, r, r)

    def take(self, index: Tensor) -> "State":
        return State(self.kernels.take(index), None if self.skew is None else self.skew[index])


class Stencil:
    """A rule of degree five in the first `core` directions, and differences along each of the others.

    Those are central, unless the functions are known to be `linear` there.
    """

    def __init__(self, size: int, core: int, linear: bool, like: Tensor) -> None:
        self.rule, self.rest = cubature.rule("cubature5", core, like), size - core
        self.nodes = self.rule.nodes
        if self.rest:
            axes = torch.eye(size, dtype=like.dtype, device=like.device)[core:]
            others = [axes] if linear else [math.sqrt(3) * axes, -math.sqrt(3) * axes]
            self.nodes = torch.cat([pad(self.nodes, (0, self.rest, 0, 1)), *others])

    def read(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`cubature.deviations` of values `(K, N, m)`; the root's first columns are those of the core's nodes."""
        if not self.rest:
            return cubature.deviations(self.rule, values)
        count = len(self.rule.weights)
        mean, root = cubature.deviations(self.rule, values[:, :count])
        ahead, *behind = (values[:, count + 1 :] - values[:, count : count + 1]).split(self.rest, -2)
        if not behind:
            return mean, torch.cat([root, ahead.mT], -1)
        slope, bend = (ahead - behind[0]) / math.sqrt(12), (ahead + behind[0]) / math.sqrt(18)
        return mean + bend.sum(-2) / math.sqrt(2), torch.cat([root, slope.mT, bend.mT], -1)


class Stepper:
    """The window coordinates y are the first `rank` of the `directions`."""

    def __init__(self, dynamics: Dynamics, directions: Directions, rank: int, like: Tensor) -> None:
        size, basis = dynamics.size, directions.basis
        self.dynamics, self.basis, self.rank = dynamics, basis, rank
        self.unbasis = None if basis is None else torch.linalg.inv(basis)
        self.directions = (torch.eye(size, dtype=like.dtype, device=like.device) if basis is None else basis)[:rank]
        core = size if size <= _CORE else max(rank, _SMALL_CORE)
        self.stencil = Stencil(size, core, directions.bent < core, like)

    def nodes(self, kernels: Kernels) -> Tensor:
        """The stencil's nodes in each kernel. y moves with the first few alone."""
        if self.basis is None or self.unbasis is None:
            root = quick_factor(kernels.covariance)
        else:
            root = self.unbasis @ quick_factor(self.basis @ kernels.covariance @ self.basis.mT)
        return (kernels.mean.unsqueeze(-2) + (root @ self.stencil.nodes.mT).mT).contiguous()

    def advance(self, state: State, t0: float, t1: float, tolerance: float) -> tuple[State, Tensor]:
        """The state at t1, and each kernel's error in its own deviations. A lost kernel has the error NaN."""
        if self.dynamics.discrete:
            return self._iterate(state, t0)
        middle, h, start = (t0 + t1) / 2, t1 - t0, state.kernels
        state, first = self._diffuse(state, t0, h / 6)
        state, early = self._advect(state, t0, middle)
        state, second = self._diffuse(state, middle, 2 * h / 3)
        state, late = self._advect(state, middle, t1)
        state, third = self._diffuse(state, t1, h / 6)
        with torch.no_grad():
            dim, end = self.dynamics.dim, state.kernels
            spread = _deviation(end.covariance)[:, :dim]
            travel = (end.mean - start.mean)[:, :dim].abs()
            # A coordinate without spread is judged by how far it moves, and none can beat the drift's rounding.
            fixed = spread <= _NO_SPREAD * (end.mean[:, :dim].abs() + travel)
            rounding = 10 * torch.finfo(self.dynamics.dtype).eps / tolerance
            scale = spread + travel * (fixed + rounding) + torch.finfo(spread.dtype).tiny
            error = (early + late) / scale
            if self.dynamics.fields.constant_noise is None:
                bend = (first - 2 * second + third).diagonal(dim1=-2, dim2=-1)[..., :dim] * h / scale / scale
                error = error + _NOISE_BEND * bend.square()
            return state, error.amax(-1)

    def _advect(self, state: State, t0: float, t1: float) -> tuple[State, Tensor]:
        nodes = self.nodes(state.kernels)
        ends, error = self.dynamics.flow(nodes, t0, t1, MERSON)
        assert error is not None
        return self._recombine(state, nodes, ends)[0], error.abs().amax(-2)

    def _iterate(self, state: State, t: float) -> tuple[State, Tensor]:
        nodes = self.nodes(state.kernels)
        ends, noise = self.dynamics.transition(t, nodes)
        state, offsets = self._recombine(state, nodes, ends)
        state = self._add_noise(state, noise, offsets, 1.0)
        return state, 0 * state.kernels.covariance.detach().sum((-1, -2))

    def _recombine(self, state: State, nodes: Tensor, ends: Tensor) -> tuple[State, Tensor]:
        """The kernels that the nodes' ends make, and y's `deviations` `(K, r, core nodes)`."""
        mean, root = self.stencil.read(ends)
        kernels, weights = Kernels(state.kernels.log_weight, mean, gram(root)), self.stencil.rule.weights
        after = self._project(root[..., : len(weights)])
        if not self.rank:
            return State(kernels), after
        shape = (len(mean), self.rank, self.rank, self.rank)
        wide = after.permute(1, 2, 0).contiguous()  # products run many times faster with the kernels last
        pairs = (wide.unsqueeze(1) * (wide * weights.rsqrt().unsqueeze(-1))).flatten(0, 1)
        skew = (pairs.unsqueeze(1) * wide).sum(2).flatten(0, 1).mT.reshape(shape)
        if state.skew is not None:
            before = self._offsets(state.kernels, nodes)
            slope = after @ before.mT @ inverse(_regular(gram(before)))
            old = state.skew
            for _ in range(3):
                old = slope @ old.reshape(len(mean), -1, self.rank).mT
            skew = skew + old.reshape(shape)
        return State(kernels, skew), after

    def _offsets(self, kernels: Kernels, nodes: Tensor) -> Tensor:
        weights = self.stencil.rule.weights
        return self._project((nodes[:, : len(weights)] - kernels.mean.unsqueeze(-2)).mT) * weights.sqrt()

    def _project(self, columns: Tensor) -> Tensor:
        return columns[..., : self.rank, :] if self.basis is None else self.directions @ columns

    def _diffuse(self, state: State, t: float, h: float) -> tuple[State, Tensor]:
        """Add the noise of a time h, by the midpoint rule; also returns its rate."""
        kernels, constant = state.kernels, self.dynamics.fields.constant_noise is not None
        nodes = kernels.mean if constant else self.nodes(kernels)
        noise, offsets = self.dynamics.noise(t, nodes), None
        if noise.ndim > 2:
            nodes = self.nodes(kernels._replace(covariance=kernels.covariance.add(self._average(noise), alpha=h / 2)))
            noise, offsets = self.dynamics.noise(t, nodes), self._offsets(kernels, nodes)
        return self._add_noise(state, noise, offsets, h), self._average(noise.detach())

    def _average(self, noise: Tensor) -> Tensor:
        if noise.ndim == 2:
            return noise
        # The core's weights are positive, so the average is a covariance. The other directions hardly vary it.
        return noise[:, : len(self.stencil.rule.weights)].movedim(-3, -1) @ self.stencil.rule.weights

    def _add_noise(self, state: State, noise: Tensor, offsets: Tensor | None, h: float) -> State:
        kernels = state.kernels._replace(covariance=state.kernels.covariance.add(self._average(noise), alpha=h))
        if noise.ndim == 2 or offsets is None or not self.rank:
            return State(kernels, state.skew)
        weights = self.stencil.rule.weights
        local = self._project(self._project(noise[:, : len(weights)]).mT).flatten(-2)  # (K, N, r²)
        part = ((offsets * weights.sqrt()) @ local).unflatten(-1, (self.rank, self.rank))  # E[(y − ȳ) ⊗ Q]
        skew = h * (part + part.transpose(1, 2) + part.transpose(1, 3))
        return State(kernels, skew if state.skew is None else skew + state.skew)


def _deviation(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).sqrt()


def _regular(covariance: Tensor) -> Tensor:
    """Invertible, also for a kernel without width; its skew is zero, so the slope does not matter."""
    limits = torch.finfo(covariance.dtype)
    lift = covariance.detach().diagonal(dim1=-2, dim2=-1) * limits.eps**0.75 + limits.tiny**0.2
    return covariance + torch.diag_embed(lift)
