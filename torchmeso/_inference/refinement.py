"""The update of a whole mixture: tilt its kernels, and split those that matter and fit badly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmeso._gaussian.factor import identity, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._inference.splitting import refine
from torchmeso._transport.observation import TOLERATED, ImpossibleObservation, Observation, undefined_observation
from torchmeso._transport.tilting import Tilted, tilt

_NEGLIGIBLE = 1e-12  # share of the probability at which a kernel is pruned: the jump that this makes is invisible
_SLIGHT = 1e-2  # share of the posterior below which a kernel's misfit counts in proportion: an edge is then left be
_MISFIT_PER_NAT = 0.02  # far tighter than the evidence needs, for the sake of the posterior's shape
_MOST_LEVELS = 4  # of the misfit, each a quarter of the last
_MOST_ROUNDS = 8  # of splitting, at one level
_MOST_NUMBERS = 2**17  # kernels times d² that refinement may make


class Updated(NamedTuple):
    kernels: Kernels  # normalised
    log_evidence: Tensor
    lost: float  # prior probability at which `observe` gave NaN
    refined: bool  # whether any kernel was split
    resolved: bool  # whether every kernel that asked for it was


def updated_within(prior: Kernels, observation: Observation, aim: float) -> tuple[Updated, float]:
    """Refine until a four times looser fit changes the log-evidence by less than `aim`; return that change too."""
    prior = prior.take(prior.log_weight > -math.inf).normalised()
    if observation.value.isnan().all():
        return Updated(prior, prior.mean.new_zeros(()), 0.0, False, True), 0.0
    target = aim * _MISFIT_PER_NAT
    result = _updated(prior, observation, target)
    if not result.refined:
        return result, 0.0 if result.resolved else math.inf
    with torch.no_grad():  # two fits that meet the same limit would agree, so the looser must then be far looser
        coarse = _updated(prior, observation, (4 if result.resolved else 25) * target, result.resolved)
    for _ in range(_MOST_LEVELS):
        error = abs(float(result.log_evidence.detach() - coarse.log_evidence.detach()))
        if error <= aim or not result.resolved:
            break
        target /= 4
        coarse, result = result, _updated(prior, observation, target)
    return result, error


def _updated(kernels: Kernels, observation: Observation, target: float, for_shape: bool = True) -> Updated:
    """Condition normalised, unbatched `kernels` on `observation`, refining until each misfit is about `target`."""
    kernels, tilted, lost = _tilt_defined(kernels, observation, for_shape)
    refined, resolved = False, True
    for turn in range(_MOST_ROUNDS + 1):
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
    posterior = posterior.take(posterior.log_weight > top + math.log(_NEGLIGIBLE))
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
    running = tilted.hope >= top + math.log(_NEGLIGIBLE)
    if not running.all():
        kernels, tilted = kernels.take(running), Tilted(*(part[running] for part in tilted))
    known = tilted.log_weight if tilted.log_weight.isfinite().any() else tilted.hope
    return kernels, tilted, tilted.misfit / target * _importance(tilted.hope, known)


def _importance(log_weight: Tensor, reference: Tensor) -> Tensor:
    """How much a kernel's misfit matters, from 0 to 1, in a mixture with the log-weights `reference`."""
    total = reference.logsumexp(-1)
    typical = (2 * reference).logsumexp(-1) - total  # log-weight of the kernel under a typical draw
    return (0.5 * logsigmoid(log_weight - typical + 2) + logsigmoid(log_weight - total - math.log(_SLIGHT))).exp()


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
    return tilted._replace(
        hope=torch.where(alive, tilted.hope, hope),
        misfit=torch.where(alive, tilted.misfit, 0.05 if alive.any() else 1.0),
        bend=torch.where(alive[:, None, None], tilted.bend, identity(kernels.dim, hope)),
    )
