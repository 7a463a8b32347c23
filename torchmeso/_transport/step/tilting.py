"""Each kernel times the likelihood, as a Gaussian, with a measure of how well a Gaussian serves.

The work is done in each kernel's own coordinates z, in which it is N(0, I), so singular kernels need no care. The
nodes are moved to the posterior and the fit is repeated, so a likelihood may be far sharper than the kernel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso import _cubature
from torchmeso._cubature import Rule
from torchmeso._gaussian.conditioning import conditional
from torchmeso._gaussian.factor import diagonal, gram, invert_root, precision, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.step.observation import Observation, hidden_density, hide, log_likelihood

_MOST_PASSES = 12
_SETTLED = 3e-3  # mean square move of a proposal, in its deviations, that the quadrature takes in its stride
_FRESH = 1e-5  # mean square error of a linearisation, in deviations of the observation, that is not worth a pass
_FADE = 10.0  # a pass fades in while its reason grows by this factor
_THINNEST = 1e-4  # a curved ridge thinner than this share of the kernel's variance is not followed
_DAMPED_LINE = 0.04  # misfit from which passes fade out: they would wander, and the kernel is split if it matters
_DAMPED_PARABOLA = 0.08
_WIDEST = 0.25  # least precision of a proposal, relative to its kernel's
_DEPTH = 30.0  # nats below the best node at which a node outside the support counts in a fit
_CELL = 0.05  # variance that a node stands for; it keeps a kernel wide when a bad fit leaves one node all the weight
_ABSORBED = 0.2  # share of a small misfit that still matters once quadrature has put it into the moments
_INFLATION = 9.0  # factor on the residual's variance when asking how much weight a kernel might deserve
_MOST_DIMENSIONS_AT_DEGREE_FIVE = 16
_ROUNDING = 2e3  # in d·eps: ten times what `quick_factor` adds to a variance


class Tilted(NamedTuple):
    """For each kernel, the posterior and what refinement needs to know."""

    log_weight: Tensor  # (K,): the prior's, plus the log-evidence; NaN where `observe` gave NaN
    mean: Tensor  # (K, d)
    covariance: Tensor  # (K, d, d)
    ceiling: Tensor  # (K,): the log-weight that it may prove to have once split
    misfit: Tensor  # (K,): relative variance that the fit leaves unexplained
    bend: Tensor  # (K, d, d): the directions in z that the misfit comes from
    surprise: Tensor  # (K,): how many deviations out the observation may lie


def probing_rule(dim: int, like: Tensor, quadratic: bool = False) -> Rule:
    """A rule with nodes enough to show what a linear fit (or a quadratic one) leaves out."""
    if dim <= 2:
        return _cubature.gauss_hermite((7 if quadratic else 5) if dim == 1 else 4, dim, like)
    name = "cubature5" if quadratic or dim <= _MOST_DIMENSIONS_AT_DEGREE_FIVE else "unscented"
    return _cubature.rule(name, dim, like)


def tilt(kernels: Kernels, observation: Observation, for_shape: bool, passes: int | None = None) -> tuple[Tilted, int]:
    """Update kernels `(*batch, K, ...)`, and say how many passes that took. Given `passes`, nothing is read back.

    With `for_shape`, misfit also counts if it harms the density but not the moments.
    """
    return (_tilt_by_likelihood if observation.noise is None else _tilt_by_mean)(
        kernels, observation, for_shape, passes
    )


def linear_fit(rule: Rule, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress `(..., N, m)` values on the nodes: mean `(..., m)`, slope `(..., m, d)`, residual root `(..., m, N)`."""
    mean, root = _cubature.deviations(rule, values)
    basis = rule.nodes * rule.weights.sqrt().unsqueeze(-1)
    slope = root @ basis
    return mean, slope, root - slope @ basis.mT


def bend_of(rule: Rule, square: Tensor) -> tuple[Tensor, Tensor]:
    """From weighted squared residuals `(..., N)`: their sum, and a matrix that is large along where they grow."""
    outer = rule.nodes.unsqueeze(-1) * rule.nodes.unsqueeze(-2)
    return square.sum(-1), (square @ outer.flatten(1)).unflatten(-1, outer.shape[1:])


def _tilt_by_mean(
    kernels: Kernels, observation: Observation, for_shape: bool, passes: int | None
) -> tuple[Tilted, int]:
    """Iterated posterior linearisation (García-Fernández et al., 2015); the residual counts as more noise."""
    assert observation.noise is not None
    seen = ~observation.value.isnan().unsqueeze(-2)
    y, noise = observation.value.unsqueeze(-2).nan_to_num(0.0), hide(observation.noise.unsqueeze(-3), seen)
    rule = probing_rule(kernels.dim, y)
    root = quick_factor(kernels.covariance)
    identity = torch.eye(kernels.dim, dtype=y.dtype, device=y.device)
    floor = identity * torch.finfo(observation.dtype).eps ** 0.4  # nodes stay far enough apart to give a slope

    def fit(mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nodes = _cubature.place(rule, mean, spread)
        values = observation.predict(nodes.flatten(-3, -2))
        assert isinstance(values, Tensor)
        return linear_fit(rule, torch.where(seen.unsqueeze(-2), values.to(y.dtype).reshape(*nodes.shape[:-1], -1), 0.0))

    point, spread = torch.zeros_like(kernels.mean), identity.expand_as(root)
    for turn in range(passes or _MOST_PASSES):
        level, slope, rest = fit(_placed(kernels.mean, root, point), root @ spread if turn else root)
        innovation = y - level
        if turn:
            slope = torch.linalg.solve_triangular(spread, slope, upper=False, left=False)
            innovation = innovation + (slope * point.unsqueeze(-2)).sum(-1)
        update = conditional(identity, slope, noise + gram(rest))
        centre, log_weight = update.shift(innovation), kernels.log_weight + update.log_density(innovation)
        log_weight = log_weight - hidden_density(seen, y)
        square = (update.whitener @ rest).square().sum(-2)
        if turn == 0:
            misfit, bend = bend_of(rule, square)
            distance = (update.whitener @ innovation.unsqueeze(-1)).square().sum((-2, -1))
            ceiling = log_weight + 0.5 * distance * (1 - 1 / (1 + _INFLATION * misfit))
            whole, damping = gram(slope), _damping(misfit, _DAMPED_LINE)
            fixed = _is_fixed(root, level, slope, noise, update.whitener, observation.dtype)
        step, widening = (
            damping[..., 0] * (centre - point),
            damping * (quick_factor(update.covariance + floor) - spread),
        )
        change = torch.linalg.solve_triangular(spread, torch.cat([step.unsqueeze(-1), widening], -1), upper=False)
        stale = square.sum(-1) * change.square().sum((-2, -1)).square()  # the fit's error where the posterior now is
        gate = _gate(log_weight, stale, _FRESH)
        if turn + 1 == (passes or _MOST_PASSES) or not (passes or gate.any()):
            break
        step = _shortened(step, 4 * misfit * step.square().sum(-1))  # the slope changes over 1 / √(2 misfit)
        point, spread = point + gate * step, spread + gate.unsqueeze(-1) * widening
    misfit = misfit + (stale / (1 + stale)).square()
    if for_shape:
        thin = conditional(identity, torch.zeros_like(slope), noise + gram(rest) + _THINNEST * whole)
        ridge, along = bend_of(rule, (thin.whitener @ rest).square().sum(-2))
        misfit, bend = misfit + ridge, bend + spread @ along @ spread.mT
    # An exact observation has no density under a kernel on which `observe` is constant; an overflow has none either.
    log_weight = log_weight.masked_fill(fixed | (log_weight.isnan() & ~level.isnan().any(-1)), -math.inf)
    covariance = gram(root @ quick_factor(update.covariance))
    mean = _placed(kernels.mean, root, centre).masked_fill(fixed.unsqueeze(-1), math.nan)  # no split can help
    return Tilted(
        log_weight, mean, covariance, torch.fmax(ceiling, log_weight), misfit, bend, distance.detach().sqrt()
    ), turn + 1


@torch.no_grad()
def _is_fixed(
    root: Tensor, level: Tensor, slope: Tensor, noise: Tensor, whitener: Tensor, dtype: torch.dtype
) -> Tensor:
    """Whether an exact component's variance is no more than rounding: of its value, or of the kernel's covariance."""
    terms = (slope @ invert_root(root)).square() @ root.square().sum(-1, keepdim=True)
    lift = _ROUNDING * root.shape[-1] * torch.finfo(root.dtype).eps
    floor = lift * terms[..., 0] + (64 * torch.finfo(dtype).eps * level).square()
    return ((diagonal(noise) == 0) & (diagonal(whitener).square() * floor > 1)).any(-1)


def _tilt_by_likelihood(
    kernels: Kernels, observation: Observation, for_shape: bool, passes: int | None
) -> tuple[Tilted, int]:
    """Newton steps on a quadratic fit find a proposal; quadrature on that proposal gives the moments."""
    like, y = kernels.mean, observation.value.reshape(1, -1, observation.value.shape[-1])
    rule = probing_rule(kernels.dim, like, True)
    root = quick_factor(kernels.covariance)
    identity = torch.eye(kernels.dim, dtype=like.dtype, device=like.device)
    centre, spread = torch.zeros_like(like), identity.expand_as(root)
    standard = 0.5 * rule.nodes.square().sum(-1)
    for turn in range(passes or _MOST_PASSES):
        z = _cubature.place(rule, centre, spread)
        prediction = observation.predict((kernels.mean.unsqueeze(-2) + z @ root.mT).flatten(-3, -2))
        terms = log_likelihood(prediction, y, None, observation.dtype, observation.checking).reshape(z.shape[:-1])
        ratio = terms - 0.5 * z.square().sum(-1) + standard  # log of posterior over proposal, but for a constant
        dead = ratio.isneginf().all(-1)
        ratio = torch.where(dead.unsqueeze(-1), 0.0, ratio)
        mass = ratio + rule.weights.log()
        log_weight = kernels.log_weight + mass.logsumexp(-1) + spread.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_weight = log_weight.masked_fill(dead, -math.inf)
        slope, curvature, square = _quadratic_fit(rule, ratio)
        if turn == 0:
            explained = 1 + 0.5 * curvature.square().sum((-2, -1)) + square.sum(-1)
            misfit, bend = bend_of(rule, square / explained.unsqueeze(-1))
            ceiling, damping = log_weight + _INFLATION * misfit, _damping(misfit, _DAMPED_PARABOLA)
        inner = square.sum(-1)
        step, narrowing = _newton(slope, curvature, inner, spread, damping * ratio.isfinite().all(-1)[..., None, None])
        move = step.square().sum(-1) + (narrowing - identity).square().sum((-2, -1))
        gate = _gate(log_weight, move, _SETTLED)
        if turn + 1 == (passes or _MOST_PASSES) or not (passes or gate.any()):
            break
        centre, spread = (
            _placed(centre, spread, gate * step),
            spread + gate.unsqueeze(-1) * (spread @ narrowing - spread),
        )
    own, along = bend_of(rule, square / (1 + inner).unsqueeze(-1))
    share = mass.softmax(-1).unsqueeze(-1)
    middle = (share * z).sum(-2)
    deviations = root @ ((z - middle.unsqueeze(-2)) * (0.5 * mass.log_softmax(-1)).exp().unsqueeze(-1)).mT
    cell = _CELL * own.square()[..., None, None] * gram(root @ spread)
    unsettled = move / (1 + move)
    # The misfit on the prior's nodes matters only when it is large enough to hide a second mode: hence its square.
    return Tilted(
        log_weight,
        _placed(kernels.mean, root, middle),
        gram(deviations) + cell,
        torch.fmax(ceiling, log_weight + _INFLATION * own),
        misfit.square() + (own if for_shape else own * (_ABSORBED + own)) + unsettled.square(),
        misfit[..., None, None] * bend + spread @ along @ spread.mT,
        middle.detach().norm(dim=-1),
    ), turn + 1


def _quadratic_fit(rule: Rule, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Project `(K, N)` values on Hermite polynomials: gradient, Hessian and weighted squared residuals."""
    values = values - values.amax(-1, keepdim=True).detach()
    values = values.masked_fill(values.isneginf(), -_DEPTH)
    values = values - (values @ rule.weights).unsqueeze(-1)
    dim = rule.nodes.shape[-1]
    identity = torch.eye(dim, dtype=values.dtype, device=values.device)
    second = (rule.nodes.unsqueeze(-1) * rule.nodes.unsqueeze(-2) - identity).flatten(1)
    weighted = values * rule.weights
    slope, curvature = weighted @ rule.nodes, weighted @ second
    rest = values - slope @ rule.nodes.mT - 0.5 * curvature @ second.mT
    return slope, curvature.unflatten(-1, (dim, dim)), rest.square() * rule.weights


def _damping(misfit: Tensor, limit: float) -> Tensor:
    """How much of each pass a kernel takes, `(K, 1, 1)`."""
    return (1 - ramp((misfit / limit - 1) / 3))[..., None, None]


def _newton(slope: Tensor, curvature: Tensor, rest: Tensor, spread: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The next proposal's mean and root in the present one's coordinates."""
    identity = torch.eye(slope.shape[-1], dtype=slope.dtype, device=slope.device)
    margin = (identity - curvature - _WIDEST * gram(spread.mT)).nan_to_num(0.0, 0.0, 0.0)
    margin = margin if slope.shape[-1] == 1 else torch.linalg.eigvalsh(margin)[..., :1, None]
    covariance = precision(identity - curvature * damping * ramp(margin / _WIDEST))  # a convex likelihood has no peak
    step = (covariance * damping * slope.unsqueeze(-2)).sum(-1)
    # The fit holds until its cubic residual overtakes its quadratic part, at about precision / √rest.
    rest = rest * diagonal(covariance).sum(-1).square()
    return _shortened(step, step.square().sum(-1) * rest / (1 + rest)), quick_factor(covariance)


def _shortened(step: Tensor, excess: Tensor) -> Tensor:
    """Cut steps smoothly to their limit; `excess` is (length / limit)²."""
    return step * (1 + excess.square()).pow(-0.25).unsqueeze(-1)


def _placed(mean: Tensor, root: Tensor, z: Tensor) -> Tensor:
    return mean + (root * z.unsqueeze(-2)).sum(-1)


def _gate(log_weight: Tensor, move: Tensor, threshold: float) -> Tensor:
    """How much of the next pass's move each mixture takes, `(*batch, 1, 1)`. It fades, so the result has no jumps."""
    alive = log_weight.isfinite() & move.isfinite()
    share = torch.where(alive, log_weight, -math.inf).softmax(-1)
    excess = (share * torch.where(alive, move, 0.0)).sum(-1) / threshold
    return ramp(excess.nan_to_num(0.0).clamp(min=1).log() / math.log(_FADE))[..., None, None]


def ramp(x: Tensor) -> Tensor:
    """Rise from 0 at x = 0 to 1 at x = 1, with two continuous derivatives."""
    x = x.clamp(0, 1)
    return x**3 * (10 + x * (6 * x - 15))
