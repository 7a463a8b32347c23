"""Tail probabilities and quantiles of scalar mixtures, with relative accuracy however far out.

Shapes: values ``(B, N)``; ``weight``, ``mean`` and ``scale`` ``(B, K)``. A kernel of zero scale is an atom.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.blocks import blocks, blockwise, chunks
from torchmeso._tracing import as_one_step

SQRT_HALF = math.sqrt(0.5)
SQRT_2PI = math.sqrt(2.0 * math.pi)
_FAR = 26.0  # exp(-_FAR^2) is about the least normal float64; past it exp is ten times slower
_MAX_STEPS = 200  # bisection alone exhausts a float64 mantissa in a third of these


def normal_cdf(z: Tensor) -> Tensor:
    """Phi(z), without the early underflow of `torch.special.ndtr`."""
    return 0.5 * torch.erfc(-SQRT_HALF * z)


def tail(x: Tensor, weight: Tensor, mean: Tensor, scale: Tensor, *, upper: bool) -> Tensor:
    """P(X > x) if ``upper``, else P(X <= x)."""
    if torch.jit.is_tracing():
        return as_one_step(lambda *parts: [tail(*parts, upper=upper)], x, weight, mean, scale)[0]
    infinite = x.isinf()
    finite = x.masked_fill(infinite, 0.0)
    atom = scale == 0
    slope = (SQRT_HALF if upper else -SQRT_HALF) / scale.masked_fill(atom, 1.0)
    mass = blockwise(_smooth_tail, mean.shape[-1], finite, weight.masked_fill(atom, 0.0), mean, slope)
    if anywhere(atom):
        steps = functools.partial(_step_tail, torch.gt if upper else torch.le)
        mass = mass + blockwise(steps, mean.shape[-1], finite.detach(), weight.masked_fill(~atom, 0.0), mean.detach())
    # The weights' rounding must not give a probability above one; the gradient is left as it is.
    mass = mass - (mass.detach() - 1.0).clamp_min(0.0)
    return torch.where(infinite, ((x < 0) == upper).to(x.dtype), mass)


def _smooth_tail(x: Tensor, weight: Tensor, mean: Tensor, slope: Tensor) -> Tensor:
    return 0.5 * (torch.erfc((x[..., None] - mean[:, None]) * slope[:, None]) @ weight[..., None])[..., 0]


def _step_tail(counts: Callable[[Tensor, Tensor], Tensor], x: Tensor, weight: Tensor, mean: Tensor) -> Tensor:
    return (counts(mean[:, None], x[..., None]).to(x.dtype) @ weight[..., None])[..., 0]


def quantile(mass: Tensor, upper: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """The x that has ``mass`` (at most a half) above it where ``upper`` is true, and below it elsewhere.

    First derivatives come from the implicit function theorem, not from the iterations.
    """
    if torch.jit.is_tracing():
        return as_one_step(lambda *parts: [quantile(*parts)], mass, upper, weight, mean, scale)[0]
    side = 1.0 - 2.0 * upper.to(mass.dtype)  # an upper tail of X is a lower tail of -X
    with torch.no_grad():
        x = torch.empty_like(mass)
        for some, rows in blocks(len(mass), mass.shape[1], mean.shape[-1] // 4):
            x[some, rows] = _solve(mass[some, rows], side[some, rows], weight[some], mean[some], scale[some])
    if torch.is_grad_enabled() and any(part.requires_grad for part in (mass, weight, mean, scale)):
        point = torch.stack([x.masked_fill(x.isinf(), 0.0), side, mass], -1)
        shift = blockwise(_implicit_shift, 4 * mean.shape[-1], point, weight, mean, scale, value=_no_shift)
        x = x + shift.masked_fill(x.isinf(), 0.0)
    return x


def _no_shift(point: Tensor, *_: Tensor) -> Tensor:
    return torch.zeros_like(point[..., 0])


def _implicit_shift(point: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """Zero, with the gradient of the quantile: -(dF - dp) / density, or that of the atom on which it sits."""
    x, side = point.detach()[..., :2, None].unbind(-2)
    weight, mean, atom = weight[:, None], mean[:, None], scale[:, None] == 0
    scale = scale[:, None].masked_fill(atom, 1.0)
    z = side * (x - mean) / scale
    excess = (weight * torch.where(atom, (z > 0).to(z.dtype), normal_cdf(z))).sum(-1) - point[..., 2]
    density = (weight / scale * torch.exp(-0.5 * z * z)).detach().masked_fill(atom, 0.0).sum(-1) / SQRT_2PI
    smooth = -side[..., 0] * excess / density.masked_fill(density == 0, math.inf)
    share = weight.detach() * (atom & (mean == x))
    jump = share.sum(-1)
    shift = torch.where(jump > 0, (share * mean).sum(-1) / jump.masked_fill(jump == 0, 1.0), smooth)
    return shift - shift.detach()


def _solve(mass: Tensor, side: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """The quantiles, from a Gaussian's and a bracket for side * X that holds every kernel's own."""
    score, dead, eps = torch.special.ndtri(mass), weight == 0, torch.finfo(mass.dtype).eps
    centre = (weight * mean).sum(-1, keepdim=True)
    spread = (weight * ((mean - centre).square() + scale.square())).sum(-1, keepdim=True).sqrt()
    least, narrowest = (part.masked_fill(dead, math.inf).amin(-1, keepdim=True) for part in (mean, scale))
    most, widest = (part.masked_fill(dead, -math.inf).amax(-1, keepdim=True) for part in (mean, scale))
    low = torch.where(side > 0, least, -most) + (score * widest).masked_fill(widest == 0, 0.0)
    high = torch.where(side > 0, most, -least) + score * narrowest
    guess = torch.where(mass > 0, (side * centre + score * spread).clamp(low, high), low)
    length = torch.where(narrowest > 0, narrowest, eps * spread)
    x = side * _halley(_distribution(side, weight, mean, scale), score, guess, low, high, length)
    if (atom := (scale == 0) & ~dead).any():  # move what bisection has brought next to an atom onto it
        atoms, tolerance = mean.masked_fill(~atom, math.inf).sort(-1).values, 4 * eps * (x.abs() + length)
        nearest = atoms.gather(-1, torch.searchsorted(atoms, x - tolerance).clamp_max(atoms.shape[-1] - 1))
        x = torch.where(x.isfinite() & ((nearest - x).abs() <= tolerance), nearest, x)
    return x


def _distribution(side: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """The distribution function of side * X and two derivatives, given flat indices of ``side`` and an x for each."""
    slope = SQRT_HALF / scale.clamp_min(math.sqrt(torch.finfo(scale.dtype).tiny))
    tables = weight, mean, slope, (weight * slope / math.sqrt(math.pi)).masked_fill_(scale == 0, 0.0)

    def block(rows: Tensor, x: Tensor) -> Tensor:
        weight, mean, slope, height = (t if len(t) == 1 else t.index_select(0, rows // side.shape[1]) for t in tables)
        u = torch.addcmul(-x[:, None], mean, side.take(rows)[:, None]).mul_(slope)
        mass = 0.5 * torch.erfc(u).mul_(weight).sum(-1)
        bell = u.clamp_(-_FAR, _FAR).square().mul_(-math.log2(math.e)).exp2_().mul_(height)
        return torch.stack([mass, bell.sum(-1), 2.0 * bell.mul_(u).mul_(slope).sum(-1)])

    return lambda rows, x: torch.cat([block(*some) for some in chunks(4 * mean.shape[-1], rows, x)], 1)


def _halley(
    distribution: Callable[[Tensor, Tensor], Tensor],
    target: Tensor,
    x: Tensor,
    low: Tensor,
    high: Tensor,
    length: Tensor,
) -> Tensor:
    """Solve Phi^-1(F(x)) = ``target``, which is nearly straight in the tails too, by Halley's method in a bracket.

    Each entry leaves the iteration when it has converged. ``length`` is the narrowest kernel's deviation.
    """
    answer, last, eps = x.contiguous(), high - low, torch.finfo(x.dtype).eps
    rows = ((last > 0) & x.isfinite()).flatten().nonzero()[:, 0]
    state = [part.expand_as(x).take(rows) for part in (x, low, high, last, target, length)]
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        x, low, high, last, target, length = state
        mass, density, bend = distribution(rows, x)
        score = torch.special.ndtri(mass.clamp_max(1.0))
        miss, rate = score - target, density * SQRT_2PI * torch.exp(0.5 * score * score)
        low, high = torch.where(miss < 0, x, low), torch.where(miss < 0, high, x)
        step = -miss / rate / (1.0 - (0.5 * miss * (bend / density / rate + score)).clamp(-1.0, 0.5))
        # Steps that leave the bracket, or fail to shrink, give way to bisection. NaN compares false.
        good = (x + step >= low) & (x + step <= high) & (step.abs() <= 0.5 * last)
        x, last = torch.where(good, x + step, 0.5 * (low + high)), torch.where(good, step.abs(), high - low)
        answer.view(-1)[rows] = x
        # Convergence is cubic: a step of eps^(1/3) of the narrowest kernel leaves only rounding.
        settled = good & ((last * (1.0 + score.abs()) <= eps ** (1 / 3) * length) | (miss.abs() <= 4 * eps))
        going = (~settled & (high - low > 2 * eps * (x.abs() + length))).nonzero()[:, 0]
        rows, *state = (part[going] for part in (rows, x, low, high, last, target, length))
    return answer
