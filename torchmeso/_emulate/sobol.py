"""Sobol's shares of the variance, read from an emulator by picking and freezing inputs.

With A and B two independent points, and ABᵢ the point A with its input i from B (Saltelli 2010; Jansen 1999),

    first = E f(B) (f(ABᵢ) − f(A)) / V,    total = E (f(ABᵢ) − f(A))² / 2V.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._emulate.emulation import Candidate, Emulation
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._emulate.sequence import spread
from torchmeso.points import normal

_REPLICATES = 8  # scramblings, whose scatter is the error of the integration
_POINTS = (2**8, 2**13)  # in each, at least and at most
_WORK = 2**27  # evaluations × the cost of each, for one of them
_WILD = 30.0  # spreads; a larger residual is an extrapolation


class Indices(NamedTuple):
    """Each `(dim, T)`."""

    first: Tensor
    total: Tensor
    error: Tensor


def indices(emulation: Emulation) -> Indices:
    """For independent inputs, and an emulation with one output at each of its T times."""
    choice = emulation.scores.argmin(0)
    groups = [emulation.times[choice == index] for index in choice.unique()]
    parts = [_of_candidate(emulation, emulation.candidates[int(choice[times[0]])], times) for times in groups]
    order = torch.cat(groups).argsort()
    return Indices(*(torch.cat(fields, -1)[:, order] for fields in zip(*parts, strict=True)))


def _of_candidate(emulation: Emulation, candidate: Candidate, times: Tensor) -> Indices:
    surrogate, z, y = emulation.surrogate(candidate, times), emulation.z, emulation.y[:, times, 0]
    runs, dim = z.shape
    affordable = _WORK // ((dim + 2) * (surrogate.predict_cost + dim + len(times)))
    count = 1 << min(max(affordable, _POINTS[0]), _POINTS[1]).bit_length() - 1
    pairs = (normal(count, 2 * dim, "sobol", seed=seed, dtype=z.dtype, device=z.device) for seed in range(_REPLICATES))
    found = [_variances(surrogate, *pair.chunk(2, -1)) for pair in pairs]
    whole, *parts = (torch.stack(part) for part in zip(*found, strict=True))
    varies = (y != y[:1]).any(0)  # a constant has no variance to share
    shares = torch.stack(parts) / torch.where(varies, whole, 1.0) * varies  # (2, replicates, dim, T)
    first, total = shares.mean(1)
    # What the emulator misses may belong to any input, and is also noise in the n runs that fixed each share.
    missed = (emulation.weight @ candidate.emulator.residual[:, times].clamp(-_WILD, _WILD).square()) * varies
    missed = (missed / torch.where(varies, whole.mean(0) + missed, 1.0)).detach()
    from_runs = missed + 2 * (total.detach() * missed / runs).sqrt() + emulation.unseen[times]
    error = from_runs.hypot(shares.detach().std(1).amax(0) / _REPLICATES**0.5).clamp(max=1)
    return Indices(first.clamp(min=0).minimum(total).clamp(max=1), total.clamp(max=1), error)


def _variances(surrogate: Surrogate, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The variance `(1, T)`, and each input's first and total parts `(dim, T)` of it.

    Unbounded inputs are spread as widely as the runs, since much of a variance may lie in a tail.
    """
    view, predict = surrogate.view, surrogate.predict
    lower, upper = view.law.bounds()
    wide = 1 + (spread(a.shape[-1]) - 1) * (upper - lower).isinf()[view.law.random].to(a)
    weight = ((a.square() + b.square()) @ (1 - wide.square()) / 2).softmax(0)
    a, b = view.of_normals(wide * a), view.of_normals(wide * b)
    at_a, at_b = predict(a), predict(b)
    mean = weight @ (at_a + at_b) / 2
    first, total = [], []
    for picked in torch.eye(a.shape[-1], dtype=torch.bool, device=a.device):
        change = predict(torch.where(picked, b, a)) - at_a
        first.append(weight @ ((at_b - mean) * change))
        total.append(weight @ change.square() / 2)
    return weight[None] @ ((at_a - mean).square() + (at_b - mean).square()) / 2, torch.stack(first), torch.stack(total)
