"""A cheap function of a standard normal, whose law is to become a mixture."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Function, jacobian
from torchmeso._emulate.sequence import sequence
from torchmeso._gaussian.factor import factor

SLOPE_STEP = 1e-4  # central differences are then good to about 1e-9, between truncation and rounding
MOST_BENT = 12  # directions whose second derivatives are worth taking
_STRAIGHT = 1e-6  # a slope that varies by less than this share of itself is constant
_PROBES = 24


@dataclass(frozen=True)
class Surrogate:
    """y = evaluate(u) + N(0, noise), for u ~ N(0, I), at T times and for each of C components of the input law.

    Outputs are standardised: centred, and on a scale of about one.
    """

    evaluate: Function  # (N, dim) to (N, T, C, d)
    dim: int
    shape: tuple[int, int, int]  # T, C, d
    log_share: Tensor  # (C,)
    noise: Tensor | None = None  # (T, d, d): what the straight directions add, once `along` has left them out
    miss: Function | None = None  # like `evaluate`: the cross-validated error of the nearest run
    cost: int = 1  # of one evaluation, in numbers worked on

    @property
    def variables(self) -> int:
        """The normal variables of a draw, those of the noise included."""
        return self.dim + (0 if self.noise is None else self.shape[2])

    def draws(self, u: Tensor) -> Tensor:
        """The outputs `(T, N·C, d)` at points `(N, variables)`."""
        y = self.evaluate(u[:, : self.dim]).transpose(0, 1)
        if self.noise is not None:
            y = y + (u[:, self.dim :] @ factor(self.noise).mT).unsqueeze(2)
        return y.flatten(1, 2)

    def along(self, directions: Tensor) -> "Surrogate":
        """The same law from the coordinates along orthonormal `directions`, across which the function is linear."""
        across = torch.linalg.qr(directions, mode="complete").Q[:, directions.shape[-1] :].T
        ahead, behind = self.evaluate(torch.cat([across, -across]))[:, :, 0].chunk(2)
        slope = ((ahead - behind) / 2).permute(1, 2, 0)  # (T, d, dim − r)
        miss = self.miss
        return replace(
            self,
            evaluate=lambda u: self.evaluate(u @ directions.T),
            dim=directions.shape[-1],
            noise=slope @ slope.mT,
            miss=miss and (lambda u: miss(u @ directions.T)),
        )


def bent_directions(surrogate: Surrogate) -> Tensor | None:
    """The few directions `(dim, r)` outside which the slope is constant; None if there is no such saving."""
    dim = surrogate.dim
    if dim <= 3 or surrogate.shape[1] > 1:
        return None
    probes = sequence(_PROBES, dim, surrogate.log_share.device)
    slopes = torch.cat([jacobian(surrogate.evaluate, some, SLOPE_STEP).flatten(2) for some in probes.split(8)])
    size = slopes.square().mean(0).sum(0).sqrt().clamp(min=_STRAIGHT)
    change = ((slopes - slopes.mean(0)) / size).transpose(0, 1).flatten(1)  # (dim, probes · outputs)
    vectors, values, _ = torch.linalg.svd(change, full_matrices=False)
    rank = int((values > _STRAIGHT * _PROBES**0.5).sum())
    return vectors[:, :rank] if rank <= min(MOST_BENT, dim - 1) else None
