"""Mixtures from a stream of paths, in memory that does not grow with their number.

Gaussian windows share each path out, and each window keeps the sums of (1, x, x x') of its shares. So the mixture has
the paths' own moments, and their gradients. The windows start as slabs across each coordinate, and follow the paths by
online EM (Cappé and Moulines). A histogram of each coordinate tells how well they do. E counts systems × times.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import checkpointed
from torchmeso._gaussian.density import LOG_2, coefficients, from_monomials, monomials, quick_exp, whiteners
from torchmeso._gaussian.factor import diagonal, gram, identity, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import undefined
from torchmeso._transport.problem import Problem
from torchmeso._transport.sampled.estimator import Errors, Estimator, require_finite
from torchmeso._transport.sampled.stepping import Stepper

_FIRST_KERNELS, _MOST_KERNELS = 64, 512
_MOST_PRODUCTS = 2**15  # kernels × monomials: the cost of sharing out one path
_LEAST_BINS, _MOST_BINS, _BIAS_BINS = 12, 128, 8
_SWEEP, _WARM_UP, _MEMORY = 2048, 12, 0.75  # paths between moves of the windows; the share of old sums that they keep
_PRIOR = 1e-5  # paths' worth of the whole density in each window, so that an empty one has a shape
_THINNEST = 1e-8  # a window's variance, in the density's: the monomials cancel to about its inverse times rounding
_ATOM = 0.02  # in deviations: the half-width of the bin around a value that many paths share
_NUMBERS = 2**19  # in an array of shares

Marched = tuple[Tensor, Tensor | None, Tensor, Tensor | None, Tensor]


class DensityEstimator(Estimator):
    sums: Tensor  # (E, K, F)
    widths: Tensor  # (E, K, k²): the sums of the paths' own covariances
    moves: Tensor  # (2, E, k, bins): how many more paths than twins are in a coarse bin, and how many of them differ

    def __init__(
        self, problem: Problem, grid: list[float], size: int, aim: float, paths: float, kernels: int | None
    ) -> None:
        super().__init__(problem, grid, size)
        self.dim = dim = problem.shown(problem.t0, problem.centre.detach()).shape[-1]
        # Bins go by the cube root of the paths, as in any histogram, and n paths in M bins err by 0.8 √(M / n).
        bins = 0.6 * min(paths ** (1 / 3), 0.8 * 0.6**0.5 / aim if aim else math.inf)
        self.most = min(kernels or math.inf, _MOST_KERNELS, 2 * _MOST_PRODUCTS / dim**2, paths / (8 * dim + 8))
        self._lay_out(round(min(max(bins, _LEAST_BINS), _MOST_BINS)), _FIRST_KERNELS)
        dynamics = problem.dynamics
        self.kicked = problem.output is None and dynamics.fields.chart is None and dynamics.jumps is None
        numbers = problem.systems * len(problem.times) * 16 * size * dim
        numbers *= dim if self.kicked and dynamics.fields.constant_noise is None else 1
        require_within(
            numbers, MAX_ELEMENTS, "numbers in the paths", "ask for fewer times or outputs, or a smaller batch"
        )

    def _lay_out(self, bins: int, kernels: int) -> None:
        """A kernel has three numbers to fit: with more than one for two bins, the bins would not see its noise."""
        most = min(kernels, self.most)
        self.bins, self.slabs = bins, max(1, int(min(bins / 2, max(most / self.dim, min(most, 2)))))
        self.columns = max(1, min(self.dim, int(most / self.slabs)))
        self.scattered = kernels > _FIRST_KERNELS and self.dim > 2
        self.work = len(self.problem.times) * (self.slabs * self.columns * (10 + self.dim**2 / 8) + 40.0 * self.dim)

    def sharpen(self) -> bool:
        kernels = self.slabs * self.columns
        if 1.5 * kernels > self.most or 4 * self.slabs > _MOST_BINS:
            return False
        self._lay_out(max(self.bins, 4 * self.slabs), 2 * kernels)
        return True

    def reset(self) -> None:
        self.sweeps, self.total, self.squares, self.twins = 0, 0.0, 0.0, 0

    def march(self, seed: int, groups: int, coupled: bool) -> Marched:
        """`(E, n, ...)`: each path's last Gaussian as a mean and a covariance, its end, its twin's, and its weight."""
        problem, stepper = self.problem, Stepper(self.problem, seed)
        x = twin = self.start(stepper, groups)
        centre, root, score, rows, wanted = x, x.new_zeros(1, 1, x.shape[-1], 1), 0 * x[..., 0], [], {*problem.times}
        for i, t in enumerate(self.grid):
            for a, b in self.spans(i):
                fine, coarse = stepper.increments(a, b, x.shape[1])
                for increment in fine:
                    x, _, centre, root, gain = stepper.step(x, increment)
                    score = score + gain
                with torch.no_grad():
                    twin = stepper.step(twin, coarse[0]).end if coupled else twin
                for points in (x, twin)[: 1 + coupled]:
                    require_finite(points, b)
            if t in wanted:
                end = self._shown(t, stepper.inner(x))
                other = self._shown(t, stepper.inner(twin)).detach() if coupled else end
                spread = gram(root[..., : self.dim, :]).expand(len(x), -1, -1, -1) if self.kicked else end
                rows.append((centre[..., : self.dim] if self.kicked else end, spread, end.detach(), other, score.exp()))
        mean, spread, end, other, weight = (
            torch.stack(torch.broadcast_tensors(*part), 1).flatten(0, 1) for part in zip(*rows, strict=True)
        )
        return mean, spread if self.kicked else None, end, other if coupled else None, weight

    def _shown(self, t: float, points: Tensor) -> Tensor:
        values = self.problem.shown(t, points)
        if not math.isfinite(values.detach().sum()):
            share = float((~values.isfinite().all(-1)).to(values.dtype).mean(-1).max())
            raise undefined("output", t, share)
        return values

    def add(self, marched: Marched) -> None:
        mean, spread, end, twin, weight = marched
        if not self.sweeps:
            self._begin(mean.detach(), end)
        mean, end = ((part - self.origin) / self.scale for part in (mean, end))
        where = self._bin(end)
        if twin is not None:
            own, other = (
                part * _BIAS_BINS // (self.bins + 2) for part in (where, self._bin((twin - self.origin) / self.scale))
            )
            moved = (own != other).to(end.dtype)
            left, entered = (torch.zeros_like(self.moves[0]).scatter_add_(-1, part, moved) for part in (own, other))
            self.moves, self.twins = (
                self.moves + torch.stack([left - entered, left + entered]),
                self.twins + end.shape[1],
            )
        for first in range(0, end.shape[1], _SWEEP):
            some, self.sweeps = slice(first, first + _SWEEP), self.sweeps + 1
            widths = None if spread is None else spread if spread.shape[1] == 1 else spread[:, some]
            sums, widths = self._sweep(mean[:, some], weight[:, some], widths)
            trust, count = self.sweeps**0.5, weight[:, some].shape[1]  # the early windows fit less well
            self.sums, self.widths = self.sums + trust * sums, self.widths + trust * widths
            self.counts.scatter_add_(-1, where[..., some], end.new_tensor(trust).expand_as(where[..., some]))
            self.total, self.squares = self.total + trust * count, self.squares + trust**2 * count

    def _begin(self, mean: Tensor, end: Tensor) -> None:
        """The frame, the bins and the first windows."""
        self.origin, scale = end[:, :1], end.std(1, keepdim=True)
        fixed = scale <= 16 * torch.finfo(self.problem.dynamics.dtype).eps * self.origin.abs()
        self.origin = self.origin.where(fixed, end.mean(1, keepdim=True))
        self.scale = scale.where(~fixed, self.origin.abs() / 100 + (self.origin == 0))
        mean, end = ((part - self.origin) / self.scale for part in (mean, end))
        # Bins and slabs are narrower towards the ends, as Chebyshev's points are: there lie tails and walls.
        levels = (1 - torch.linspace(0, math.pi, self.bins + 1, dtype=end.dtype, device=end.device).cos()) / 2
        edges = end.mT.sort().values[..., (levels * (end.shape[1] - 1)).round().long()]
        tied = edges.diff() < _THINNEST**0.5
        edges = edges + _ATOM * torch.where(pad(tied, (1, 0)), 1, -pad(tied, (0, 1)).long())
        self.edges = edges.sort().values.contiguous()
        self.counts = end.new_zeros(*edges.shape[:2], self.bins + 2)
        self.moves = end.new_zeros(2, *edges.shape[:2], _BIAS_BINS)
        mean, slabs = mean[:, :_SWEEP], torch.arange(self.slabs, dtype=end.dtype, device=end.device).unsqueeze(-1)
        sums = []
        for some in mean.split(self._rows(mean)):
            rank = (some.mT[:, : self.columns].argsort().argsort().to(end) + 0.5) / some.shape[1]
            place = (1 - 2 * rank).acos() * (self.slabs / math.pi) - 0.5
            shares = (-(place.unsqueeze(-2) - slabs).square()).softmax(-2)
            if self.scattered:  # every other slab gives way to the neighbourhood of a path
                own = shares[:, :, 1::2]
                near = (-2 * torch.cdist(some[:, : own[0, :, :, 0].numel()], some).square()).softmax(1)
                own.copy_(near.view_as(own) * self.columns)
            sums.append(shares.flatten(1, 2) @ monomials(some).mT)
        self.recent = torch.cat(sums) / self.columns
        self.prior = _PRIOR * self.recent.sum(1, keepdim=True) / mean.shape[1]
        for _ in range(_WARM_UP):
            self._sweep(mean, torch.ones_like(mean[..., 0]), None)
        self.sums, self.widths = self.prior.expand_as(self.recent), end.new_zeros(())

    def _rows(self, mean: Tensor) -> int:
        return max(1, _NUMBERS // (mean.shape[1] * max(self.slabs * self.columns, self.dim**2 // 2)))

    def _bin(self, points: Tensor) -> Tensor:
        return torch.searchsorted(self.edges, points.mT.contiguous())

    def _sweep(self, mean: Tensor, weight: Tensor, spread: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each window's sums of monomials and of covariances. Then the windows move."""
        log_weight, centre, covariance = self._kernels(self.recent + self.prior)
        root = quick_factor(covariance + _THINNEST * identity(self.dim, centre))
        table, rows = coefficients(whiteners(log_weight, centre, root))[0].mT * LOG_2, self._rows(mean)
        spread = mean.new_zeros(len(mean), 1, 1, 1) if spread is None else spread
        parts = zip(*(part.split(rows) for part in (table, mean, weight, spread.flatten(2))), strict=True)
        sums, widths = map(
            torch.cat,
            zip(*(checkpointed(_shared, _NUMBERS * mean.requires_grad, *part) for part in parts), strict=True),
        )
        self.recent = _MEMORY * self.recent + sums.detach()
        return sums, widths

    def _kernels(self, sums: Tensor) -> Kernels:
        mean, covariance = from_monomials(sums / sums[..., :1], self.dim)
        rounding = 64 * self.dim * torch.finfo(mean.dtype).eps * mean.detach().square()
        return Kernels(sums[..., 0].log().log_softmax(-1), mean, covariance + rounding.diag_embed())

    def _mixtures(self) -> Kernels:
        """In the frame."""
        kernels = self._kernels(self.sums)
        if not self.kicked:
            return kernels
        width = (self.widths / self.sums[..., :1]).unflatten(-1, (self.dim, self.dim))
        return kernels._replace(
            covariance=kernels.covariance + width / self.scale.unsqueeze(-1) / self.scale.unsqueeze(-2)
        )

    @torch.no_grad()
    def errors(self) -> Errors:
        log_weight, mean, covariance = self._mixtures()
        deviation = diagonal(covariance).clamp(min=1e-30).sqrt().unsqueeze(-1)
        below = (
            log_weight.exp()[..., None, None] * normal_cdf((self.edges.unsqueeze(1) - mean.unsqueeze(-1)) / deviation)
        ).sum(1)
        share = self.counts / self.total
        misfit = (pad(pad(below, (1, 0)), (0, 1), value=1.0).diff() - share).abs().sum(-1)
        noise = (2 / math.pi * share * (1 - share).clamp(min=0) * self.squares).sqrt().sum(-1) / self.total
        shift = self.moves[0].abs().sum(-1) / max(self.twins, 1)
        chance = (2 / math.pi * self.moves[1]).sqrt().sum(-1) / max(self.twins, 1)  # the shift if there were no bias
        shift = (shift.square() - chance.square()).clamp(min=0).sqrt()
        return Errors(*(part.reshape(self.problem.systems, -1) for part in (noise, misfit, shift, chance / 2)))

    def result(self) -> tuple[Kernels, None]:
        log_weight, mean, covariance = self._mixtures()
        covariance = covariance * self.scale.unsqueeze(-1) * self.scale.unsqueeze(-2)
        return Kernels(log_weight, self.origin + self.scale * mean, covariance).reshape(
            (self.problem.systems, len(self.problem.times))
        ), None


def _shared(table: Tensor, mean: Tensor, weight: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    terms = monomials(mean)
    scores = table @ terms.detach()
    shares = quick_exp(scores.sub_(scores.amax(1, keepdim=True)))
    weight = weight.unsqueeze(1) / shares.sum(1, keepdim=True)
    sums = shares @ (terms * weight).mT
    return sums, sums[..., :1] * spread if spread.shape[1] == 1 else shares @ (spread * weight.mT)
