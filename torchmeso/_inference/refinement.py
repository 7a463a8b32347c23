"""The update of mixtures `(B, K, ...)`: tilt their kernels, and split those that matter and fit badly.

Each mixture goes its own way, so it gets the same result in any batch. Those that go the same way go together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchmeso._gaussian.factor import identity, quick_factor
from torchmeso._gaussian.kernels import Kernels, join
from torchmeso._inference.splitting import affordable, refine
from torchmeso._transport.step.observation import TOLERATED, ImpossibleObservation, Observation, undefined_observation
from torchmeso._transport.step.tilting import Tilted, tilt

Table = TypeVar("Table", Kernels, Tilted)
_NEGLIGIBLE = 1e-12  # share of the probability at which a kernel is pruned: the jump that this makes is invisible
_SLIGHT = 1e-2  # share of the posterior below which a kernel's misfit counts in proportion: an edge is then left be
_MISFIT_PER_NAT = 0.02  # far tighter than the evidence needs, for the sake of the posterior's shape
_MOST_LEVELS = 4  # of the misfit, each a quarter of the last
_MOST_ROUNDS = 8  # of splitting, at one level
_MOST_NUMBERS = 2**17  # kernels times d² that refinement may make of one mixture, and of those that go together


class Updated(NamedTuple):
    kernels: Kernels  # normalised
    log_evidence: Tensor
    lost: Tensor  # prior probability at which `observe` gave NaN
    error: Tensor  # in nats; until it is estimated, NaN if any kernel was split
    resolved: Tensor  # whether every kernel that asked to be split was

    def take(self, rows: Tensor) -> "Updated":
        return Updated(self.kernels.take(rows), *(part[rows] for part in self[1:]))  # type: ignore[index]


def updated_within(prior: Kernels, observation: Observation, aim: float) -> Updated:
    """Refine until a four times looser fit changes the log-evidence by less than `aim`."""
    prior = _kept(prior.log_weight > -math.inf, prior).normalised()

    def at(rows: Tensor, target: float, for_shape: bool = True) -> Updated:
        own = observation.take(rows)
        return _refined(*_tilt_defined(prior.take(rows), own, for_shape), own, target, for_shape, 0)

    def converged(rows: Tensor, result: Updated, coarse: Tensor, target: float, levels: int) -> Updated:
        result = result._replace(error=(result.log_evidence - coarse).detach().abs())
        return _branch(
            (result.error > aim) & result.resolved & (levels > 0),
            lambda i: converged(rows[i], at(rows[i], target / 4), result.log_evidence[i], target / 4, levels - 1),
            result.take,
        )

    def checked(rows: Tensor, result: Updated, target: float) -> Updated:
        with torch.no_grad():  # two fits that meet the same limit would agree, so the looser must then be far looser
            coarse = _branch(
                result.resolved, lambda i: at(rows[i], 4 * target), lambda i: at(rows[i], 25 * target, False)
            )
        return converged(rows, result, coarse.log_evidence, target, _MOST_LEVELS)

    def seen(rows: Tensor) -> Updated:
        result = at(rows, aim * _MISFIT_PER_NAT)
        return _branch(
            result.error.isnan(), lambda i: checked(rows[i], result.take(i), aim * _MISFIT_PER_NAT), result.take
        )

    zero = prior.mean.new_zeros(len(prior.mean))
    return _branch(~observation.value.isnan().all(-1), seen, Updated(prior, zero, zero, zero, zero == 0).take)


def _branch(mask: Tensor, first: Callable[[Tensor], Updated], second: Callable[[Tensor], Updated]) -> Updated:
    """`first` of the rows in the mask and `second` of the others, joined in the rows' order."""
    rows = mask.nonzero()[:, 0], (~mask).nonzero()[:, 0]
    parts = [work(own) for work, own in zip((first, second), rows, strict=True) if len(own)]
    if len(parts) == 1:
        return parts[0]
    kernels = join([part.kernels for part in parts])
    return Updated(kernels, *map(torch.cat, list(zip(*parts, strict=True))[1:])).take(torch.cat(rows).argsort())


def _refined(
    kernels: Kernels, tilted: Tilted, lost: Tensor, observation: Observation, target: float, for_shape: bool, turn: int
) -> Updated:
    """Split the `kernels` until each misfit is about `target`, which loosens from each turn to the next."""
    kernels, tilted, asked = _needs(kernels, tilted, target * 1.5**turn)
    room = (_MOST_NUMBERS // kernels.dim**2 - (kernels.log_weight > -math.inf).sum(-1)) * (turn < _MOST_ROUNDS)
    excess, children = affordable(asked, tilted.surprise, room)

    def finished(rows: Tensor) -> Updated:
        posterior = Kernels(*tilted[:3]).take(rows)
        top = posterior.log_weight.detach().amax(-1, keepdim=True)
        if top.isneginf().any():
            raise ImpossibleObservation
        posterior = _kept(posterior.log_weight > top + math.log(_NEGLIGIBLE), posterior)
        resolved = ~(asked[rows] > 1).any(-1)
        error = torch.full_like(lost[rows], math.nan) if turn else (0 * lost[rows]).masked_fill(~resolved, math.inf)
        return Updated(posterior.normalised(), posterior.log_weight.logsumexp(-1), lost[rows], error, resolved)

    def split(rows: Tensor) -> Updated:
        if len(rows) > 1 and len(rows) * (kernels.size + children[rows].max()) * kernels.dim**2 > _MOST_NUMBERS:
            smaller = children[rows].argsort().argsort() < len(rows) // 2
            return _branch(smaller, lambda i: split(rows[i]), lambda i: split(rows[i]))
        old, known, own = kernels.take(rows), Tilted(*(part[rows] for part in tilted)), observation.take(rows)
        new, fresh, undefined = _tilt_defined(refine(old, known.bend, excess[rows], known.surprise), own, for_shape)
        both = join([old, new], 1)
        found = Tilted(*(torch.cat(pair, 1) for pair in zip(known, fresh, strict=True)))
        kept = torch.cat([~(excess[rows] > 1), new.log_weight < math.inf], 1) & (both.log_weight > -math.inf)
        return _refined(_kept(kept, both), _kept(kept, found), lost[rows] + undefined, own, target, for_shape, turn + 1)

    return _branch(children > 0, split, finished)


def _kept(mask: Tensor, table: Table) -> Table:
    """The kernels in the mask. Shorter rows are padded with weightless copies of their first."""
    if mask.all():
        return table
    order = mask.argsort(dim=-1, descending=True, stable=True)[:, : int(mask.sum(-1).max())]
    real = mask.gather(1, order)
    index = torch.arange(len(mask), device=mask.device).unsqueeze(-1), order.where(real, order[:, :1])
    table = type(table)(*(part[index] for part in table))
    return table._replace(log_weight=table.log_weight.masked_fill(~real, -math.inf))


def _tilt_defined(kernels: Kernels, observation: Observation, for_shape: bool) -> tuple[Kernels, Tilted, Tensor]:
    """`tilt` the kernels on which `observe` is defined, and say what probability the others hold."""
    tilted, _ = tilt(kernels, observation, for_shape)
    sound = tilted.mean.isfinite().all(-1) & ~tilted.log_weight.isnan()
    lost = (kernels.log_weight.detach().exp() * tilted.log_weight.isnan()).sum(-1)
    if sound.all():
        return kernels, tilted, lost
    if lost.max() > TOLERATED:
        raise undefined_observation(float(lost.max()))
    sound = sound & (kernels.log_weight > -math.inf)
    if not sound.any(-1).all():
        raise ImpossibleObservation
    # Once more without them, since a NaN would reach every gradient even from a kernel that is left out.
    kernels, tilted, more = _tilt_defined(_kept(sound, kernels), observation, for_shape)
    return kernels, tilted, lost + more


def _needs(kernels: Kernels, tilted: Tilted, target: float) -> tuple[Kernels, Tilted, Tensor]:
    """Drop the kernels that are out of the running, and say by what factor each other's misfit is too large."""
    if not tilted.log_weight.isfinite().all():
        tilted = _second_chance(kernels, tilted)
    alive = tilted.log_weight.isfinite().any(-1, keepdim=True)
    top = tilted.log_weight.where(alive, tilted.ceiling).detach().amax(-1, keepdim=True)
    running = tilted.ceiling >= top + math.log(_NEGLIGIBLE)
    kernels, tilted = _kept(running, kernels), _kept(running, tilted)
    ceiling = tilted.ceiling.masked_fill(kernels.log_weight.isneginf(), -math.inf)
    return kernels, tilted, tilted.misfit / target * _importance(ceiling, tilted.log_weight.where(alive, ceiling))


def _importance(log_weight: Tensor, reference: Tensor) -> Tensor:
    """How much a kernel's misfit matters, from 0 to 1, in a mixture with the log-weights `reference`."""
    total = reference.logsumexp(-1, keepdim=True)
    typical = (2 * reference).logsumexp(-1, keepdim=True) - total  # log-weight of the kernel under a typical draw
    return (0.5 * logsigmoid(log_weight - typical + 2) + logsigmoid(log_weight - total - math.log(_SLIGHT))).exp()


def _second_chance(kernels: Kernels, tilted: Tilted) -> Tilted:
    """A likelihood's support may lie between a kernel's nodes, so a kernel near the survivors gets split too."""
    alive = tilted.log_weight.isfinite()
    some = alive.any(-1, keepdim=True)
    with torch.no_grad():
        mean, covariance = Kernels(tilted.log_weight.where(some, 0.0), *tilted[1:3]).moments()
        root = quick_factor(kernels.covariance + covariance.unsqueeze(1))
        gap = torch.linalg.solve_triangular(root, (kernels.mean - mean.unsqueeze(1)).unsqueeze(-1), upper=False)
        before = kernels.log_weight.masked_fill(~alive, -math.inf).logsumexp(-1, keepdim=True)
        gain = (tilted.log_weight.logsumexp(-1, keepdim=True) - before - gap.square().sum((-2, -1))).where(some, 0.0)
    return tilted._replace(
        ceiling=torch.where(alive, tilted.ceiling, kernels.log_weight + gain),
        misfit=torch.where(alive, tilted.misfit, torch.ones_like(gain).masked_fill(some, 0.05)),
        bend=torch.where(alive[..., None, None], tilted.bend, identity(kernels.dim, gain)),
    )
