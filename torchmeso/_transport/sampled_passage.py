"""First passage by paths. Only the limit's sign decides, at points on the path or on the Brownian bridge between.

A bridge that moves δ deviations across the wall reaches (√(δ² + 2E) − |δ|) / 2 beyond its nearer end, with E
exponential. That needs the wall's direction, which any increasing function of the limit shares, and not its distance.

The gradient is that of a smoothed count: the density of the paths' least margins at zero, times their derivatives.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._transport.problem import Problem
from torchmeso._transport.runs import passage_scale
from torchmeso._transport.splitting import Prospect, split
from torchmeso._transport.stepping import Leg, Stepped, Stepper, along
from torchmeso._transport.tally import Errors, Tally, require_finite, without_gradient
from torchmeso.errors import ModelError

_ASIDE = 0.01  # of a step and of its noise, for the limit's slopes
_PILOT, _STAGES = 8, 64  # groups of a pilot, and the most times at which paths are split
_ELITE, _ENOUGH = 0.03, 0.1  # shares of a pilot: that reaches the next level in its worst stage; that fails in the last
_MOST_LEVELS, _NEGLIGIBLE = 16, 1e-12  # errors are relative to at least 1e-9
_BAND = 0.4  # the margins that give the gradient hold this share of the probability, which biases it by about 1 %


class Stage(NamedTuple):
    """What a pilot saw between two splits, `(B, n, ...)`."""

    start: Tensor
    end: Tensor
    weight: Tensor
    best: Tensor  # the least margin before
    margin: Tensor  # the least margin within


class Passage(Tally):
    def __init__(self, problem: Problem, grid: list[float], size: int) -> None:
        super().__init__(problem, grid, size)
        stride = math.ceil(max(len(grid) - 1, 1) / _STAGES)
        self.stages = sorted({*range(0, len(grid), stride), len(grid) - 1})  # indices in the grid
        self.prospects: dict[int, Prospect] = {}
        self.band = problem.centre.detach().new_ones(problem.systems, 1)
        self.learnt, self.smooth, self.flat, self.sloped = False, True, False, False

    @torch.no_grad()
    def reset(self) -> None:
        self.tallies: list[Tensor] = []  # (B, groups, T)
        self.shifts: list[Tensor] = []
        if not self.learnt:
            self._learn()

    def _learn(self) -> None:
        """Pilots, each guided by the last, lower a level of the limit until they reach zero."""
        level = torch.full_like(self.band, math.inf)
        for pilot in range(_MOST_LEVELS):
            stages: list[Stage] = []
            values = self.march(-1 - pilot, _PILOT, False, stages)[0].mean(1)
            if not stages:
                self.unseen = torch.zeros_like(values)
                break
            weight, best, margin = (torch.stack(part, 1) for part in list(zip(*stages, strict=True))[2:])
            count = margin.shape[-1]
            failures = ((margin <= 0) & (weight > 0)).sum((1, 2)).unsqueeze(-1) / count
            lower = margin.kthvalue(math.ceil(_ELITE * count)).values.amin(-1, keepdim=True).clamp(min=0)
            lower = lower.masked_fill((failures >= _ELITE) | (lower >= margin.where(margin.isfinite(), 0.0).amax((1, 2)).unsqueeze(-1)), 0.0)
            reached = (weight * ((margin <= lower[..., None]) & (best > lower[..., None]))).sum((1, 2)) / count
            settled = (lower[:, 0] > 0) & (reached < _NEGLIGIBLE) & (reached > 0) | (values[:, 0] == 1)
            self.unseen = torch.where(settled, 0.0, math.inf).unsqueeze(-1).to(values)
            self._fit(stages, lower, passage_scale(values))
            stuck, level = (lower >= level)[:, 0], lower
            if (settled | stuck | (failures[:, 0] >= _ENOUGH) | (values[:, -1] >= _ENOUGH)).all():
                self._choose_band(weight / count, best, margin, values[:, -1:])
                break
        self.learnt, self.smooth = True, self.smooth and self.sloped

    def _fit(self, stages: list[Stage], level: Tensor, scale: Tensor) -> None:
        """A failure counts by the inverse of the probability at the next time that is asked for."""
        times = scale.new_tensor(self.problem.times)
        worth = (scale[:, 1:2] / scale).where(level == 0, 1.0)
        chance = torch.zeros_like(stages[0].weight)
        for k in reversed(range(len(stages))):
            stage, row = stages[k], int((times <= self.grid[self.stages[k]]).sum())
            if k + 1 < len(stages):
                chance = self.prospects[self.stages[k + 1]](stage.end)
            chance = chance.where(stage.margin > level, worth[:, row, None])
            self.prospects[self.stages[k]] = Prospect.fitted(stage.start, chance, (stage.best > 0).to(chance))

    def _choose_band(self, weight: Tensor, best: Tensor, margin: Tensor, value: Tensor) -> None:
        """The margin below which the least ones hold `_BAND` more probability than below zero."""
        least = torch.minimum(best, margin)
        best = pad(best[:, 1:], (0, 0, 1, 0), value=math.inf)
        margins, order = torch.cat([least, best], 1).flatten(1).sort(stable=True)
        below = torch.cat([weight, -weight], 1).flatten(1).gather(1, order).where(margins > 0, 0.0).cumsum(-1)
        last = pad(margins.diff() > 0, (0, 1), value=True)  # of equal margins
        band = margins.masked_fill(~last | (below < _BAND * torch.minimum(value, 1 - value)) | (margins <= 0), math.inf)
        band = band.amin(-1, keepdim=True)
        inside = (last & (margins > 0) & (margins < band)).sum(-1, keepdim=True)
        self.flat = bool(((inside < 4) & (value > 0) & (value < 1 - _ENOUGH / 10)).any())
        self.band = band.nan_to_num(1.0, 1.0)

    def march(
        self, seed: int, groups: int, twinned: bool, stages: list[Stage] | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Each group's probabilities `(B, groups, T)`, and its twins'. A pilot notes its `stages`."""
        problem, stepper = self.problem, Stepper(self.problem, seed % 2**32)
        x = self.start(stepper, groups)
        first = self._margin(stepper, problem.t0, x)
        self._require_defined(first, x, problem.t0)
        points, best, weight = [x] * (1 + twinned), [first] * (1 + twinned), torch.ones_like(first)
        failed, rows, wanted = [self._count(first)] * (1 + twinned), [], {*problem.times}
        for i, t in enumerate(self.grid):
            for a, b in self.spans(i):
                for j, legs in enumerate(stepper.legs(a, b, x.shape[1])[: 1 + twinned]):
                    for leg in legs:
                        with torch.set_grad_enabled(torch.is_grad_enabled() and not j):
                            step, alive = stepper.step(points[j], leg), best[j] > 0
                            margin = self._watch(stepper, step, leg).where(alive, math.inf)
                            points[j] = step.end.where((alive & ~(margin <= 0)).unsqueeze(-1), points[j])
                            self._require_defined(margin, points[j], leg.t1)
                            if not j and isinstance(step.score, Tensor):
                                weight = weight * step.score.exp()
                            before, best[j] = best[j], torch.minimum(best[j], margin)
                            failed[j] = failed[j] + weight * (self._count(best[j]) - self._count(before))
                        if stages:
                            stages[-1].margin.copy_(stages[-1].margin.minimum(margin))
            if t in wanted:
                rows.append(torch.stack(failed).unflatten(-1, (groups, -1)).mean(-1))
            if i in self.stages:
                state = self._state(stepper, points[0])
                if stages:
                    stages[-1] = stages[-1]._replace(end=state)
                if i in self.prospects:
                    alive, shape = torch.stack(best).amax(0) > 0, (groups, self.size)
                    parts = (part.unflatten(1, shape) for part in (weight.detach() * alive, self.prospects[i](state)))
                    parent, factor = split(*parts, stepper.random("uniform", groups, 1))
                    first = torch.arange(len(x) * groups, device=x.device).reshape(-1, groups, 1) * self.size
                    index = (parent + first).flatten()
                    state, weight, *rest = (part.flatten(0, 1).index_select(0, index).view_as(part) for part in (state, weight, *points, *best))
                    weight, points, best = weight * factor.flatten(1), rest[: 1 + twinned], rest[1 + twinned :]
                if stages is not None and i < self.stages[-1]:
                    stages.append(Stage(state, state, weight * (best[0] > 0), best[0], torch.full_like(weight, math.inf)))
        values = torch.stack(rows, -1)
        own = values[0]
        if self.flat:
            own = without_gradient(own, points[0], "the limit is flat beside its zero. Let it fall towards failure.")
        return own, values[1].detach() if twinned else None

    def _count(self, margin: Tensor) -> Tensor:
        """One for a failure. Its gradient is that of a kernel on one side of zero whose first moment vanishes."""
        failed = (margin <= 0).to(margin.dtype)
        if not margin.requires_grad:
            return failed
        u = (margin / self.band).clamp(0, 1)
        smooth = u * (3 * u - 4)
        return failed + (smooth - smooth.detach())

    def _state(self, stepper: Stepper, x: Tensor) -> Tensor:
        """Points in which a state has only one name."""
        chart, dim, x = self.problem.dynamics.fields.chart, self.problem.dynamics.dim, stepper.inner(x.detach())
        return x if chart is None else torch.cat([chart.folded(x[..., :dim])[0], x[..., dim:]], -1)

    def _margin(self, stepper: Stepper, t: float, x: Tensor) -> Tensor:
        values = self.problem.shown(t, stepper.inner(x))
        return values[..., 0] if values.shape[-1] == 1 else values.amin(-1)

    def _require_defined(self, margin: Tensor, x: Tensor, t: float) -> None:
        require_finite(x, t)
        if margin.isnan().any():
            raise ModelError(f"limit gave NaN at t = {t:.6g}. Give the system a `support` on which it is defined.")

    def _watch(self, stepper: Stepper, step: Stepped, leg: Leg) -> Tensor:
        """The least margin within a step. Where the limit is NaN beside the path, there is no wall."""
        dynamics, (before, middle, after) = self.problem.dynamics, step.way
        if dynamics.discrete:
            self.sloped = True
            return self._margin(stepper, leg.t1, step.end)
        (first, last), centre = dynamics.within(leg.t0, leg.t1), (leg.t0 + leg.t1) / 2
        least = self._margin(stepper, leg.t1, step.end)
        if self.learnt and self.smooth:
            least = self._margin(stepper, centre, middle).fmin(least).where(~least.isnan(), least)
            return least if dynamics.jumps is None else least.minimum(self._margin(stepper, last, after)).minimum(self._margin(stepper, first, before))
        root, chord = step.root * 2**0.5, after - before
        point = before.lerp(after, 0.5)
        beside = self._margin(stepper, centre, point.unsqueeze(2) + _ASIDE * pad(root, (1, 0)).mT)
        slopes = (beside[..., 1:] - beside[..., :1]).nan_to_num(0.0, 0.0, 0.0)
        rise = self._margin(stepper, centre + _ASIDE * (leg.t1 - leg.t0), point + _ASIDE * chord) - beside[..., 0]
        crossing = (slopes != 0).any(-1)
        if not self.learnt:
            self.smooth, self.sloped = self.smooth and not crossing.any(), self.sloped or bool((rise != 0).any())
        # A limit that is only passed or failed has no slopes. Then the wall is taken to lie across the path.
        moved = (root * chord.unsqueeze(-1)).sum(-2) / (root.square().sum(-2) + 1e-150)
        slopes = slopes.where(crossing.unsqueeze(-1), moved)
        length = (slopes.square().sum(-1) + 1e-200).sqrt()
        delta = (rise.nan_to_num(0.0, 0.0, 0.0) / length).where(crossing, length).abs().clamp(max=1e6)
        chance = 2 * stepper.random("exponential", point.shape[1]) + 1e-30
        depth = chance / 2 / ((delta.square() + chance).sqrt() + delta)
        reach = along(root, slopes * (depth / length).unsqueeze(-1))
        looks = [
            self._margin(stepper, t, torch.stack([x - reach, x + reach], 2)).nan_to_num(math.inf, math.inf).amin(-1)
            for t, x in ((first, before), (last, after))
        ]
        return least.minimum(looks[0]).minimum(looks[1])

    def add(self, marched: tuple[Tensor, Tensor | None]) -> None:
        own, twin = marched
        self.tallies.append(own)
        self.shifts += [] if twin is None else [own.detach() - twin]

    @torch.no_grad()
    def errors(self) -> Errors:
        """The noise is two standard errors, so that a result that meets `rtol` is within it nineteen times in twenty."""
        groups = torch.cat(self.tallies, 1)
        shifts = torch.cat(self.shifts, 1) if self.shifts else 0 * groups
        value = groups.mean(1)
        scale = passage_scale(value)
        noise, doubt = (part.std(1) / part.shape[1] ** 0.5 / scale for part in (groups, shifts))
        noise = torch.where(value[:, -1:] > 0, 2 * noise, self.unseen)
        return Errors(noise, 0 * scale, shifts.mean(1).abs() / scale, doubt)

    def result(self) -> tuple[None, Tensor]:
        return None, torch.cat(self.tallies, 1).mean(1)
