"""An emulator for jumps and kinks: around each run, the local polynomial of a neighbourhood that lies on its side.

This is the idea of essentially non-oscillatory interpolation. Nothing rings, and no value falls into a jump's gap.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Emulator, TrainingSet, in_blocks
from torchmeso._gaussian.blocks import BLOCK
from torchmeso._gaussian.density import monomials
from torchmeso.points._kmeans import nearest

_RUNS_PER_TERM = 2.5  # in a neighbourhood
_RIDGE = 1e-12  # relative to the diagonal: neighbours may lie on a line


@dataclass(frozen=True)
class Patches:
    """Piecewise polynomials, one piece to each run's Voronoi cell."""

    degree: int  # 1 or 2

    def neighbours(self, inputs: int) -> int:
        return math.ceil(_RUNS_PER_TERM * math.comb(inputs + self.degree, self.degree))

    def fit(self, data: TrainingSet) -> Emulator:
        x, sites = data.x, data.x.detach()
        count = self.neighbours(x.shape[-1])
        near = in_blocks(lambda part: torch.cdist(part, sites).topk(count, largest=False).indices, sites, len(sites))
        local = self._terms(x[near] - x[:, None])  # (n, k, P): the neighbours, as a run sees them
        normal = local.mT @ local
        ridge = _RIDGE * normal.detach().diagonal(dim1=-2, dim2=-1) + torch.finfo(x.dtype).eps ** 2
        solver = torch.linalg.solve(normal + torch.diag_embed(ridge), local.mT)  # (n, P, k)
        seen = self._terms(sites[:, None] - sites[near])  # (n, k, P): a run, as its neighbours see it
        width = max(1, 16 * BLOCK // local.numel())
        parts = [_pieces(y, near, local.detach(), seen, solver) for y in data.y.split(width, -1)]
        coefficients, source = (torch.cat(part, -1) for part in zip(*parts, strict=True))
        columns = torch.arange(data.y.shape[-1], device=x.device)
        coefficients, origin = coefficients.mT[source, columns], x[source]  # (n, m, P) and (n, m, q)

        def piece(points: Tensor, run: Tensor) -> Tensor:
            return (self._terms(points[:, None] - origin[run]) * coefficients[run]).sum(-1)

        shift = data.y - piece(x, near[:, 0])  # so that each piece passes through its run

        def evaluate(points: Tensor) -> Tensor:
            run = nearest(points.detach(), sites)
            return piece(points, run) + shift[run]

        residual = (data.y - piece(x, near[:, 1]) - shift[near[:, 1]]).detach()
        cost = coefficients[0].numel()
        return Emulator(self, lambda x: in_blocks(evaluate, x, cost, shift), residual, cost + 2 * len(x), smooth=False)

    def _terms(self, offset: Tensor) -> Tensor:
        if self.degree == 2:
            return monomials(offset).mT
        return torch.cat([torch.ones_like(offset[..., :1]), offset], -1)


def _pieces(y: Tensor, near: Tensor, local: Tensor, seen: Tensor, solver: Tensor) -> tuple[Tensor, Tensor]:
    """Each neighbourhood's coefficients `(n, P, m)`, and the neighbourhood `(n, m)` from which each run takes its."""
    coefficients = solver @ y[near]
    with torch.no_grad():
        roughness = (local @ coefficients - y[near]).abs().amax(1)  # (n, m)
        miss = ((seen.unsqueeze(-1) * coefficients[near]).sum(-2) - y[:, None]).abs()  # (n, k, m)
        return coefficients, near.gather(1, (roughness[near] + miss).argmin(1))
