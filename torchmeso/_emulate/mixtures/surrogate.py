"""A cheap function of a law, seen as a function of a standard normal u.

Shapes: N points, P probes, T times, C components of the law, d outputs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Function, jacobian
from torchmeso._emulate.sequence import sequence
from torchmeso._emulate.views import View
from torchmeso._gaussian.factor import factor, gram

MOST_BENT = 12  # directions whose second derivatives are worth taking
STRAIGHT = 1e-6  # a relative change of slope, or the L1 error that it causes, that counts as none
FLAT = 1e-7  # a slope below this, in standardised outputs, is none
THIN = 1e-8  # a direction this much thinner than the outputs' own spread is one that differences cannot resolve
POINTS = 2**14  # at which a mixture is checked, and from which the first cloud is made
_TAIL = 1e-8  # the probability beyond those points
_PROBES = 64  # at most
_COST_OF_COMPONENT = 40  # in the map from N(0, I) to a mixture, which inverts distribution functions


@dataclass(frozen=True, eq=False)
class Surrogate:
    """y = evaluate(u) + N(0, noise), for u ~ N(0, I). Outputs are centred, and on a scale of about one."""

    view: View
    predict: Function  # from rows in the view's coordinates to (N, T·d)
    times: int
    outputs: int
    like: Tensor  # has the dtype and the device
    continuous: bool = True  # whether `predict` is
    residual: Function | None = None  # like `predict`: its cross-validated error thereabouts
    predict_cost: int = 1  # for one row, in numbers worked on
    by_component: bool = False  # whether u is a place in each Gaussian of the law, or else the law's own z
    bent: Tensor | None = None  # orthonormal columns: u holds the coordinates along these, and `noise` the rest

    @cached_property
    def _law_components(self) -> int:
        gaussian = self.view.law.gaussian
        return gaussian.size if gaussian else 1

    @property
    def smooth(self) -> bool:
        """Whether `split` has no jumps, so that a narrow kernel's image is nearly Gaussian."""
        return self.continuous and (self._law_components > 1 or self.view.law.smooth)

    @cached_property
    def split(self) -> "Surrogate":
        """The same law, one Gaussian component at a time where that can serve."""
        return replace(self, by_component=True) if self.continuous and self._law_components > 1 else self

    @cached_property
    def _gaussians(self) -> tuple[Tensor, Tensor, Tensor]:
        """The components' log-weights, means and roots."""
        law = self.view.law
        gaussian = law.gaussian
        assert gaussian is not None
        log_weight, mean, covariance = (part.to(self.like) for part in gaussian.take(gaussian.log_weight.isfinite()))
        return log_weight.log_softmax(-1), mean, factor(covariance)[..., law.random]

    @property
    def log_share(self) -> Tensor:
        """The log-weights `(C,)`."""
        return self._gaussians[0] if self.by_component else self.like.new_zeros(1)

    @property
    def components(self) -> int:
        return len(self.log_share)

    @property
    def dim(self) -> int:
        if self.bent is not None:
            return self.bent.shape[-1]
        return len(self.view.law.random) if self.by_component else self.view.law.dim

    @property
    def cost(self) -> int:
        """Of one evaluation, in numbers worked on."""
        return self.predict_cost + (0 if self.by_component else _COST_OF_COMPONENT * (self._law_components - 1))

    def evaluate(self, u: Tensor, function: Function | None = None) -> Tensor:
        """The values `(N, T, C, d)` at points `(N, dim)` of `function`, by default `predict`."""
        u = u if self.bent is None else u @ self.bent.T
        if self.by_component:
            _, mean, root = self._gaussians
            rows = self.view.of_inputs((mean + torch.einsum("cij,nj->nci", root, u)).flatten(0, 1))
        else:
            rows = self.view.of_normals(u)
        return (function or self.predict)(rows).reshape(len(u), -1, self.times, self.outputs).transpose(1, 2)

    @cached_property
    def noise(self) -> Tensor:
        """The covariance `(T, d, d)` that the directions across `bent` add, or zeros that broadcast to it."""
        if self.bent is None:
            return self.like.new_zeros(self.times, 1, 1)
        across = torch.linalg.qr(self.bent, mode="complete").Q[:, self.dim :].T
        ahead, behind = replace(self, bent=None).evaluate(torch.cat([across, -across]))[:, :, 0].chunk(2)
        return gram(((ahead - behind) / 2).permute(1, 2, 0))

    def points(self, count: int) -> Tensor:
        """Points `(count, variables)` of the sequence, for `draws`: those of the noise come last."""
        variables = self.dim + (0 if self.bent is None else self.outputs)
        return sequence(count, variables, self.like.device, tail=_TAIL, seed=2)

    def draws(self, u: Tensor) -> Tensor:
        """The outputs `(T, N·C, d)` at points `(N, variables)`."""
        y = self.evaluate(u[:, : self.dim]).transpose(0, 1)
        if self.bent is not None:
            y = y + (u[:, self.dim :] @ factor(self.noise).mT).unsqueeze(2)
        return y.flatten(1, 2)

    @cached_property
    def probes(self) -> Tensor:
        """The points `(P, dim)` at which derivatives are taken: fewer where each is dear."""
        count = max(4, min(_PROBES, 16 * _PROBES // max(self.components, self.dim)))
        return sequence(count, self.dim, self.like.device, seed=1)

    @cached_property
    def slopes(self) -> Tensor:
        """The Jacobians `(P, T, C, d, dim)` at the probes."""
        return jacobian(self.evaluate, self.probes).movedim(1, -1)

    def singular(self, rounding: float) -> Tensor:
        """For each time, whether the outputs are confined to fewer dimensions than they number."""
        if not 1 < self.outputs <= self.dim:
            return torch.full((self.times,), self.outputs > 1, device=self.like.device)
        length = self.slopes.norm(dim=-1, keepdim=True)
        thinnest = torch.linalg.svdvals(self.slopes * (length > FLAT) / length.clamp(min=FLAT))[..., -1]
        return thinnest.transpose(0, 1).flatten(1).median(-1).values < max(THIN, rounding)

    def bent_directions(self) -> Tensor | None:
        """The few directions `(dim, r)` outside which the slope is constant; None if there is no such saving."""
        if self.dim <= 3 or self.components > 1:
            return None
        probes = sequence(2 * MOST_BENT, self.dim, self.like.device)
        slopes = torch.cat([jacobian(self.evaluate, some).flatten(2) for some in probes.split(8)])
        size = slopes.square().mean(0).sum(0).sqrt().clamp(min=STRAIGHT)
        change = ((slopes - slopes.mean(0)) / size).transpose(0, 1).flatten(1)  # (dim, probes · outputs)
        vectors, values, _ = torch.linalg.svd(change, full_matrices=False)
        rank = int((values > STRAIGHT * len(probes) ** 0.5).sum())
        return vectors[:, :rank] if rank <= min(MOST_BENT, self.dim - 1) else None
