"""Tail probabilities and quantiles of scalar mixtures, with relative accuracy however far out.

Shapes: values ``(B, N)``; ``weight``, ``mean`` and ``scale`` ``(B, K)``. A kernel of zero scale is an atom.
"""

import math

import torch
from torch import Tensor

from torchmeso._autodiff import anywhere
from torchmeso._gaussian.blocks import blocks, blockwise
from torchmeso._tracing import as_one_step

SQRT_HALF = math.sqrt(0.5)
SQRT_2PI = math.sqrt(2.0 * math.pi)
FAR = 26.0  # exp(-FAR^2) is about the least normal float64; past it exp is ten times slower
MAX_STEPS = 200  # bisection alone exhausts a float64 mantissa in a third of these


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
        steps = _atoms_above if upper else _atoms_below
        mass = mass + blockwise(steps, mean.shape[-1], finite.detach(), weight.masked_fill(~atom, 0.0), mean.detach())
    # The weights' rounding must not give a probability above one; the gradient is left as it is.
    mass = mass - (mass.detach() - 1.0).clamp_min(0.0)
    return torch.where(infinite, ((x < 0) == upper).to(x.dtype), mass)


def _smooth_tail(x: Tensor, weight: Tensor, mean: Tensor, slope: Tensor) -> Tensor:
    return 0.5 * _weigh(torch.erfc((x[..., None] - mean[:, None]) * slope[:, None]), weight)


def _atoms_above(x: Tensor, weight: Tensor, mean: Tensor) -> Tensor:
    return _weigh((mean[:, None] > x[..., None]).to(x.dtype), weight)


def _atoms_below(x: Tensor, weight: Tensor, mean: Tensor) -> Tensor:
    return _weigh((mean[:, None] <= x[..., None]).to(x.dtype), weight)


def _weigh(values: Tensor, weight: Tensor) -> Tensor:
    return (values @ weight[..., None])[..., 0]


def quantile(mass: Tensor, upper: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """The x that has ``mass`` (at most a half) above it where ``upper`` is true, and below it elsewhere.

    First derivatives come from the implicit function theorem, not from the iterations.
    """
    if torch.jit.is_tracing():
        return as_one_step(lambda *parts: [quantile(*parts)], mass, upper, weight, mean, scale)[0]
    edge = mass == 0
    mass = mass.masked_fill(edge, 0.25)
    side = 1.0 - 2.0 * upper.to(mass.dtype)  # an upper tail of X is a lower tail of -X
    with torch.no_grad():
        x, on_atom = torch.empty_like(mass), torch.zeros_like(upper)
        for some, rows in blocks(mass.shape[0], mass.shape[1], mean.shape[-1] // 4):
            search = _Search(mass[some, rows], side[some, rows], weight[some], mean[some], scale[some])
            x[some, rows], on_atom[some, rows] = search.solve()
    if torch.is_grad_enabled() and any(part.requires_grad for part in (mass, weight, mean, scale)):
        point = torch.stack([x, side, on_atom.to(x.dtype), mass], -1)
        x = x + blockwise(_implicit_shift, 4 * mean.shape[-1], point, weight, mean, scale, value=_no_shift)
    return torch.where(edge, _support_edge(upper, weight, mean, scale), x) if edge.any() else x


def _support_edge(upper: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    reach = torch.zeros_like(scale).masked_fill(scale > 0, math.inf)
    top = (mean + reach).masked_fill(weight == 0, -math.inf).amax(-1, keepdim=True)
    bottom = (mean - reach).masked_fill(weight == 0, math.inf).amin(-1, keepdim=True)
    return torch.where(upper, top, bottom)


def _no_shift(point: Tensor, *_: Tensor) -> Tensor:
    return torch.zeros_like(point[..., 0])


def _implicit_shift(point: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """Zero, with the gradient of the quantile: -(dF - dp) / density, or that of the atom on which it sits."""
    x, side, on_atom = point.detach()[..., :3, None].unbind(-2)
    weight, mean, scale = weight[:, None], mean[:, None], scale[:, None]
    atom = scale == 0
    scale = scale.masked_fill(atom, 1.0)
    z = side * (x - mean) / scale
    excess = (weight * torch.where(atom, (z > 0).to(z.dtype), normal_cdf(z))).sum(-1) - point[..., 3]
    density = (weight / scale * torch.exp(-0.5 * z * z)).detach().masked_fill(atom, 0.0).sum(-1) / SQRT_2PI
    smooth = -side[..., 0] * excess / density.masked_fill(density == 0, math.inf)
    share = weight.detach() * (atom & (mean == x))
    pinned = (share * mean).sum(-1) / share.sum(-1).clamp_min(torch.finfo(x.dtype).tiny)
    shift = torch.where(on_atom[..., 0] > 0, pinned, smooth)
    return shift - shift.detach()


class _Search:
    """Halley's method on Phi^-1(F(x)), which is nearly straight in the tails too, kept inside a bracket.

    Each (mixture, level) pair is a row, and leaves the iteration when it has converged.
    """

    def __init__(self, mass: Tensor, side: Tensor, weight: Tensor, mean: Tensor, scale: Tensor) -> None:
        self.shape = mass.shape
        self.owner = torch.arange(len(mass), device=mass.device).repeat_interleave(mass.shape[1])
        self.side, self.score = side.flatten(), torch.special.ndtri(mass).flatten()
        self.weight, self.mean, self.scale = weight, mean, scale
        self.atom = (scale == 0) & (weight > 0)
        self.has_atoms = bool(self.atom.any())
        self.slope = SQRT_HALF / scale.clamp_min(math.sqrt(torch.finfo(scale.dtype).tiny))
        self.height = (weight * self.slope).masked_fill_(scale == 0, 0.0)
        self.eps = torch.finfo(scale.dtype).eps

    def solve(self) -> tuple[Tensor, Tensor]:
        x, low, high, spread = self._start()
        last = high - low
        rows = (last > 0).nonzero()[:, 0]
        for _ in range(MAX_STEPS):
            if not len(rows):
                break
            rows = self._advance(rows, x, low, high, last, spread)
        x = self.side * x
        on_atom = torch.zeros_like(x, dtype=torch.bool)
        if self.has_atoms:
            x, on_atom = self._snap(x, 4 * self.eps * (x.abs() + spread))
        return x.view(self.shape), on_atom.view(self.shape)

    def _start(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A first guess, a bracket and a length, for side * X. The bracket holds every kernel's own quantile."""
        dead = self.weight == 0
        centre = (self.weight * self.mean).sum(-1, keepdim=True)
        spread = (self.weight * ((self.mean - centre).square() + self.scale.square())).sum(-1).sqrt()[self.owner]
        least = self.mean.masked_fill(dead, math.inf).amin(-1)[self.owner]
        most = self.mean.masked_fill(dead, -math.inf).amax(-1)[self.owner]
        widest = self.scale.masked_fill(dead, 0.0).amax(-1)[self.owner]
        narrowest = self.scale.masked_fill(dead, math.inf).amin(-1)[self.owner]
        low = torch.where(self.side > 0, least, -most) + self.score * widest
        high = torch.where(self.side > 0, most, -least) + self.score * narrowest
        guess = self.side * centre[self.owner, 0] + self.score * spread
        return guess.clamp(low, high), low, high, torch.where(narrowest > 0, narrowest, self.eps * spread)

    def _advance(self, rows: Tensor, x: Tensor, low: Tensor, high: Tensor, last: Tensor, spread: Tensor) -> Tensor:
        """One step for ``rows``, in place. Returns those that need another."""
        here = x[rows]
        mass, density, bend = self._evaluate(rows, here)
        score = torch.special.ndtri(mass.clamp_max(1.0))
        miss = score - self.score[rows]
        below = torch.where(miss < 0, here, low[rows])
        above = torch.where(miss < 0, high[rows], here)
        rate = density * SQRT_2PI * torch.exp(0.5 * score * score)
        newton = -miss / rate
        curve = 0.5 * newton * (bend / density + score * rate)
        step = newton / (1.0 + curve.clamp(-0.5, 1.0))
        # Steps that leave the bracket, or fail to shrink, give way to bisection. NaN compares false.
        good = (here + step >= below) & (here + step <= above) & (step.abs() <= 0.5 * last[rows])
        there = torch.where(good, here + step, 0.5 * (below + above))
        x[rows], low[rows], high[rows] = there, below, above
        last[rows] = torch.where(good, step.abs(), above - below)
        # Convergence is cubic: a step of eps^(1/3) of the narrowest kernel leaves only rounding.
        settled = good & (step.abs() * (1.0 + score.abs()) <= self.eps ** (1 / 3) * spread[rows])
        settled |= good & (miss.abs() <= 4 * self.eps)
        return rows[~settled & (above - below > 2 * self.eps * (there.abs() + spread[rows]))]

    def _evaluate(self, rows: Tensor, x: Tensor) -> Tensor:
        """The distribution function of side * X and its first two derivatives, as ``(3, rows)``."""
        out = x.new_empty(3, len(rows))
        for _, part in blocks(1, len(rows), 4 * self.mean.shape[-1]):
            side = self.side[rows[part]]
            tables = self.weight, self.mean, self.slope, self.height
            if len(self.mean) > 1:
                owner = self.owner[rows[part]]
                tables = tuple(table.index_select(0, owner) for table in tables)  # type: ignore[assignment]
            weight, mean, slope, height = tables
            u = torch.addcmul(-x[part, None], mean, side[:, None]).mul_(slope)
            out[0, part] = 0.5 * torch.erfc(u).mul_(weight).sum(-1)
            bell = u.clamp_(-FAR, FAR).square().mul_(-math.log2(math.e)).exp2_().mul_(height)
            out[1, part] = bell.sum(-1) / math.sqrt(math.pi)
            out[2, part] = bell.mul_(u).mul_(slope).sum(-1) * (2.0 / math.sqrt(math.pi))
        return out

    def _snap(self, x: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Move the answers that bisection has brought next to an atom onto it."""
        atoms = self.mean.masked_fill(~self.atom, math.inf).sort(-1).values
        x, tolerance = x.view(self.shape), tolerance.view(self.shape)
        nearest = atoms.gather(-1, torch.searchsorted(atoms, x - tolerance).clamp_max(atoms.shape[-1] - 1))
        on_atom = (nearest - x).abs() <= tolerance
        return torch.where(on_atom, nearest, x), on_atom
