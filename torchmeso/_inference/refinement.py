"""The update of a whole mixture: tilt its kernels, and split those that matter and fit badly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.splitting import importance, keep, refine
from torchmeso._transport.observation import TOLERATED, ImpossibleObservation, Observation, undefined_observation
from torchmeso._transport.tilting import Tilted, tilt

NEGLIGIBLE = 1e-12  # share of the probability at which a kernel is pruned: the jump that this makes is invisible
_MOST_ROUNDS = 8
_MOST_NUMBERS = 2**17  # kernels times d² that refinement may make


class Updated(NamedTuple):
    kernels: Kernels  # normalised
    log_evidence: Tensor
    lost: float  # prior probability at which `observe` gave NaN
    refined: bool  # whether any kernel was split
    resolved: bool  # whether every kernel that asked for it was


def assimilate(kernels: Kernels, observation: Observation, target: float, *, for_shape: bool = False) -> Updated:
    """Condition normalised, unbatched `kernels` on `observation`, refining until each misfit is about `target`."""
    kernels, tilted, lost = _tilt_defined(kernels, observation, for_shape)
    refined, resolved = False, True
    for turn in range(_MOST_ROUNDS + 1 if math.isfinite(target) else 0):
        kernels, tilted, excess = _needs(kernels, tilted, target * 1.5**turn)
        wanted = excess > 1
        if not wanted.any():
            break
        room = _MOST_NUMBERS // kernels.dim**2 - kernels.size
        children = None if turn == _MOST_ROUNDS else refine(kernels, tilted.bend, excess, tilted.surprise, room)
        if children is None:
            resolved = False
            break
        parents, pieces = children
        pieces, fresh, undefined = _tilt_defined(pieces, observation, for_shape)
        lost += undefined
        kernels = Kernels(*(torch.cat([old[~parents], new]) for old, new in zip(kernels, pieces, strict=True)))
        tilted = Tilted(*(torch.cat([old[~parents], new]) for old, new in zip(tilted, fresh, strict=True)))
        refined = True
    posterior = Kernels(*tilted[:3])
    top = posterior.log_weight.detach().max()
    if top.isneginf():
        raise ImpossibleObservation
    posterior = keep(posterior, posterior.log_weight > top + math.log(NEGLIGIBLE))
    log_evidence = posterior.log_weight.logsumexp(-1)
    posterior = posterior._replace(log_weight=posterior.log_weight - log_evidence)
    return Updated(posterior, log_evidence, lost, refined, resolved)


def _tilt_defined(kernels: Kernels, observation: Observation, for_shape: bool) -> tuple[Kernels, Tilted, float]:
    """`tilt` the kernels on which `observe` is defined, and say what probability the others hold."""
    tilted, _ = tilt(kernels, observation, for_shape)
    sound = tilted.mean.isfinite().all(-1) & ~tilted.log_weight.isnan()
    if sound.all():
        return kernels, tilted, 0.0
    lost = float(kernels.log_weight.detach()[tilted.log_weight.isnan()].exp().sum())
    if lost > TOLERATED:
        raise undefined_observation(lost)
    if not sound.any():
        raise ImpossibleObservation
    # Once more without them, since a NaN would reach every gradient even from a kernel that is left out.
    kernels, tilted, more = _tilt_defined(kernels.take(sound), observation, for_shape)
    return kernels, tilted, lost + more


def _needs(kernels: Kernels, tilted: Tilted, target: float) -> tuple[Kernels, Tilted, Tensor]:
    """Drop the kernels that are out of the running, and say by what factor each other's misfit is too large."""
    if not tilted.log_weight.isfinite().all():
        tilted = _second_chance(kernels, tilted)
    top = tilted.log_weight.detach().max()
    top = top if top.isfinite() else tilted.hope.detach().max()
    running = tilted.hope >= top + math.log(NEGLIGIBLE)
    if not running.all():
        kernels, tilted = kernels.take(running), Tilted(*(part[running] for part in tilted))
    known = tilted.log_weight if tilted.log_weight.isfinite().any() else tilted.hope
    return kernels, tilted, tilted.misfit / target * importance(tilted.hope, known)


def _second_chance(kernels: Kernels, tilted: Tilted) -> Tilted:
    """A likelihood's support may lie between a kernel's nodes, so a kernel near the survivors gets split too."""
    alive = tilted.log_weight.isfinite()
    hope = kernels.log_weight
    if alive.any():
        mean, covariance = Kernels(*tilted[:3]).take(alive).detach().moments()
        root = quick_factor(kernels.covariance.detach() + covariance)
        gap = torch.linalg.solve_triangular(root, (kernels.mean.detach() - mean).unsqueeze(-1), upper=False)
        level = tilted.log_weight[alive].logsumexp(-1) - hope[alive].logsumexp(-1)
        hope = hope + level.detach() - gap.square().sum((-2, -1))
    identity = torch.eye(kernels.dim, dtype=hope.dtype, device=hope.device)
    return tilted._replace(
        hope=torch.where(alive, tilted.hope, hope),
        misfit=torch.where(alive, tilted.misfit, 0.05 if alive.any() else 1.0),
        bend=torch.where(alive[:, None, None], tilted.bend, identity),
    )
