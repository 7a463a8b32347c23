"""A linear system's exact transitions over the gaps between times."""

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.factor import identity
from torchmeso._linear.kalman import Affine
from torchmeso._transport.problem import Problem


def transitions(problem: Problem, system: Affine, spans: list[float]) -> Affine:
    """Over the gaps that are not empty; on a clock, for each series."""
    if problem.knots is None:
        if problem.dynamics.discrete:
            return system
        lengths, which = system.offset.new_tensor(spans or [0.0]).unique(return_inverse=True)
        return Affine(*(part[which] for part in _integrate(system, lengths.unsqueeze(-1))))
    lengths = problem.knots.diff().flatten(0, 1).mT[-max(len(spans), 1) :].contiguous()
    system = Affine(*(part.repeat_interleave(problem.copies, 1) for part in system))
    if not problem.dynamics.discrete:
        return _integrate(system, lengths)
    moving = (lengths > 0)[..., None, None]
    matrix = torch.where(moving, system.matrix, identity(problem.dynamics.size, lengths))
    return Affine(matrix, system.offset * moving[..., 0], system.noise * moving)


def _integrate(rates: Affine, lengths: Tensor) -> Affine:
    """A linear SDE's exact transitions over `lengths` `(T, B or 1)`, by Van Loan's exponential and then doubling."""
    dim = rates.offset.shape[-1]
    drift = torch.cat([rates.matrix[0], rates.offset[0].unsqueeze(-1)], -1)
    drift = torch.nn.functional.pad(drift, (0, 0, 0, 1))  # on (x, 1)
    noise = torch.nn.functional.pad(rates.noise[0], (0, 1, 0, 1))
    unit = noise.detach().abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(noise.dtype).tiny ** 0.25)
    rate, doublings = rates.matrix.detach().abs().sum(-1) * lengths.amax(0).unsqueeze(-1), 0
    while anywhere(rate > 2.0**doublings):
        doublings += 1
    block = torch.cat([torch.cat([drift, noise / unit], -1), torch.cat([torch.zeros_like(drift), -drift.mT], -1)], -2)
    short = torch.linalg.matrix_exp(block * (lengths / 2.0**doublings)[..., None, None])
    matrix, right = short[:, :, : dim + 1].chunk(2, -1)
    noise = right @ matrix.mT * unit
    for _ in range(doublings):
        matrix, noise = matrix @ matrix, matrix @ noise @ matrix.mT + noise
    noise = (noise + noise.mT) / 2
    return Affine(matrix[..., :dim, :dim], matrix[..., :dim, dim], noise[..., :dim, :dim])
