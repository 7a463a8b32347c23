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

from torchmeso._methods.base import undefined
from torchmeso._transport.problem import Problem
from torchmeso._transport.runs import passage_scale
from torchmeso._transport.sampled.estimator import Errors, Estimator, require_finite, without_gradient
from torchmeso._transport.sampled.splitting import Committor, split
from torchmeso._transport.sampled.stepping import Increment, Stepped, Stepper, along

_ASIDE = 0.01  # of a step and of its noise, for the limit's slopes
_PILOT, _SEEDS = 8, 2**30  # groups of the first pilot, and its seed: far from those of the paths that count
_STAGES = 80  # the most times at which paths are split
_ELITE, _ENOUGH = 0.03, 0.1  # shares of a pilot: that reaches the next level in its worst stage; that fails in the last
_MOST_LEVELS, _NEGLIGIBLE = 16, 1e-12  # errors are relative to at least 1e-9
_BAND = 0.4  # the margins that give the gradient hold this share of the probability, which biases it by about 1 %


class Path(NamedTuple):
    x: Tensor  # (B, n, size)
    best: Tensor  # (B, n): the least margin so far


class Stage(NamedTuple):
    """What a pilot saw between two splits, `(B, n, ...)`."""

    start: Tensor
    end: Tensor
    weight: Tensor
    best: Tensor  # the least margin before
    margin: Tensor  # the least margin within


class PassageEstimator(Estimator):
    def __init__(self, problem: Problem, grid: list[float], size: int) -> None:
        super().__init__(problem, grid, size)
        stride = math.ceil(max(len(grid) - 1, 1) / _STAGES)
        self.stages = sorted({*range(0, len(grid), stride), len(grid) - 1})  # indices in the grid
        self.committors: dict[int, Committor] = {}
        self.band = problem.centre.detach().new_ones(problem.systems, 1)
        self.unseen = self.band * (math.inf if problem.horizon else 0.0)  # the error if no path fails
        self.learnt, self.smooth, self.flat, self.sloped = False, True, False, False

    @torch.no_grad()
    def reset(self) -> None:
        self.estimates: list[Tensor] = []  # (B, groups, T)
        self.shifts: list[Tensor] = []
        if not self.learnt and self.problem.horizon:
            self._learn()

    def _learn(self) -> None:
        """Pilots, each guided by the last, lower a level of the limit until they reach zero."""
        level = torch.full_like(self.band, math.inf)
        for pilot in range(_MOST_LEVELS):
            stages: list[Stage] = []
            values = self.march(_SEEDS + pilot, _PILOT * (2 if pilot else 1), False, stages)[0].mean(1)
            weight, best, margin = (torch.cat(part, 1) for part in list(zip(*stages, strict=True))[2:])
            count, value = stages[0].weight.shape[1], values[:, -1:]
            failures = ((margin <= 0) & (weight > 0)).sum(1, keepdim=True) / count
            lower = margin.unflatten(1, (-1, count)).kthvalue(math.ceil(_ELITE * count)).values.amin(1, keepdim=True)
            flat = lower >= margin.nan_to_num(posinf=0.0).amax(1, keepdim=True)
            lower = lower.clamp(min=0).masked_fill((failures >= _ELITE) | flat, 0.0)
            reached = (weight * ((margin <= lower) & (best > lower))).sum(1, keepdim=True) / count
            remote = (reached > 0) & (reached < _NEGLIGIBLE)
            self.unseen = self.unseen.masked_fill(remote, 0.0)
            self._fit(stages, lower, passage_scale(values))
            if (remote | (lower >= level) | (failures >= _ENOUGH) | (value >= _ENOUGH)).all():
                break
            level = lower
        self._choose_band(weight / count, torch.minimum(best, margin), best[:, count:], value)
        self.learnt, self.smooth = True, self.smooth and self.sloped

    def _fit(self, stages: list[Stage], level: Tensor, scale: Tensor) -> None:
        """A failure counts by the inverse of the probability at the next time that is asked for."""
        times = scale.new_tensor(self.problem.times)
        worth = (scale[:, 1:2] / scale).where(level == 0, 1.0)
        chance = torch.zeros_like(stages[0].weight)
        for k in reversed(range(len(stages))):
            stage, row = stages[k], int((times <= self.grid[self.stages[k]]).sum())
            if k + 1 < len(stages):
                chance = self.committors[self.stages[k + 1]](stage.end)
            chance = chance.where(stage.margin > level, worth[:, row, None])
            self.committors[self.stages[k]] = Committor.fitted(stage.start, chance, stage.weight)

    def _choose_band(self, weight: Tensor, least: Tensor, earlier: Tensor, value: Tensor) -> None:
        """The margin below which the paths' least ones hold `_BAND` more probability than below zero.

        Each stage moves a path's weight from its `earlier` least margin, which the first stage lacks, to its `least`.
        """
        margins, order = torch.cat([least, earlier], 1).sort()
        weight = torch.cat([weight, -weight[:, least.shape[1] - earlier.shape[1] :]], 1)
        below = weight.gather(1, order).where(margins > 0, 0.0).cumsum(-1)
        last = pad(margins.diff() > 0, (0, 1), value=True)  # of equal margins
        band = margins.masked_fill(~last | (below < _BAND * torch.minimum(value, 1 - value)) | (margins <= 0), math.inf)
        band = band.amin(-1, keepdim=True)
        inside = (last & (margins > 0) & (margins < band)).sum(-1, keepdim=True)
        self.flat = bool(((inside < 4) & (value > 0) & (value < 1 - _ENOUGH / 10)).any())
        self.band = band.nan_to_num(1.0, 1.0)

    def march(
        self, seed: int, groups: int, coupled: bool, stages: list[Stage] | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Each group's probabilities `(B, groups, T)`, and its twins'. A pilot notes its `stages`."""
        problem, stepper, rows, wanted = self.problem, Stepper(self.problem, seed), [], {*self.problem.times}
        x = self.start(stepper, groups)
        first = _defined(self._margin(stepper, problem.t0, x), x, problem.t0)
        paths, weight = [Path(x, first)] * (1 + coupled), torch.ones_like(first)
        failed = [self._count(first)] * len(paths)  # by slot, whichever paths have filled it
        for i, t in enumerate(self.grid):
            for a, b in self.spans(i):
                for j, increments in enumerate(stepper.increments(a, b, x.shape[1])[: len(paths)]):
                    for increment in increments:
                        with torch.set_grad_enabled(torch.is_grad_enabled() and not j):
                            before, (paths[j], margin, score) = (
                                paths[j].best,
                                self._advance(stepper, paths[j], increment),
                            )
                        weight = weight * score.exp() if isinstance(score, Tensor) else weight
                        failed[j] = failed[j].addcmul(weight, self._count(paths[j].best) - self._count(before))
                        if stages:
                            stages[-1].margin.clamp_(max=margin)
            if t in wanted:
                rows.append(torch.stack(failed).unflatten(-1, (groups, -1)).mean(-1))
            if stages and i in self.stages:
                stages[-1] = stages[-1]._replace(end=self._state(stepper, paths[0].x))
            if i in self.committors:
                paths, weight = self._split(stepper, self.committors[i], paths, weight)
            if stages is not None and i in self.stages[:-1]:
                state, best = self._state(stepper, paths[0].x), paths[0].best
                stages.append(Stage(state, state, weight * (best > 0), best, torch.full_like(best, math.inf)))
        own, *twin = torch.stack(rows, -1)
        if self.flat:
            own = without_gradient(own, paths[0].x, "the limit is flat beside its zero. Let it fall towards failure.")
        return own, twin[0].detach() if twin else None

    def _advance(self, stepper: Stepper, path: Path, increment: Increment) -> tuple[Path, Tensor, Tensor | float]:
        """Also gives the step's least margin, and its score. A path that fails stays where it last was."""
        step, alive = stepper.step(path.x, increment), path.best > 0
        margin = self._watch(stepper, step, increment).where(alive, math.inf)
        x = step.end.where((alive & ~(margin <= 0)).unsqueeze(-1), path.x)
        return Path(x, path.best.minimum(_defined(margin, x, increment.t1))), margin, step.score

    def _split(
        self, stepper: Stepper, committor: Committor, paths: list[Path], weight: Tensor
    ) -> tuple[list[Path], Tensor]:
        """Twins go with their paths, and a pair lives while either does."""
        alive, shape = torch.stack([path.best for path in paths]).amax(0) > 0, (-1, self.size)
        guess = committor(self._state(stepper, paths[0].x))
        living, chance = (part.unflatten(1, shape) for part in (weight.detach() * alive, guess))
        parent, factor = split(living, chance, stepper.random("uniform", weight.shape[1] // self.size, 1))
        index = parent.flatten() + torch.arange(weight.numel(), device=weight.device) // self.size * self.size

        def inherited(part: Tensor) -> Tensor:
            return part.flatten(0, 1).index_select(0, index).view_as(part)

        return [Path(*map(inherited, path)) for path in paths], inherited(weight) * factor.flatten(1)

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

    def _watch(self, stepper: Stepper, step: Stepped, increment: Increment) -> Tensor:
        """The least margin within a step. Where the limit is NaN beside the path, there is no wall."""
        dynamics, (before, middle, after) = self.problem.dynamics, step.way
        end, (first, last) = self._margin(stepper, increment.t1, step.end), dynamics.within(increment.t0, increment.t1)
        if dynamics.discrete:
            return end
        if self.learnt and self.smooth:
            looks = [((first + last) / 2, middle), *[(first, before), (last, after)] * (dynamics.jumps is not None)]
        else:
            reach = self._reach(stepper, step, increment)
            looks = [(first, before - reach), (first, before + reach), (last, after - reach), (last, after + reach)]
        for t, x in looks:
            end = end.minimum(self._margin(stepper, t, x).nan_to_num(math.inf, math.inf))
        return end

    def _reach(self, stepper: Stepper, step: Stepped, increment: Increment) -> Tensor:
        """How far the bridge strays beyond its ends, across the wall. Pilots note whether any noise crosses it."""
        root, chord, t = step.root * 2**0.5, step.way[2] - step.way[0], (increment.t0 + increment.t1) / 2
        centre = step.way[0].add(chord, alpha=0.5)
        beside = self._margin(stepper, t, centre.unsqueeze(2) + _ASIDE * pad(root, (1, 0)).mT)
        ahead = self._margin(stepper, t + _ASIDE * (increment.t1 - increment.t0), centre.add(chord, alpha=_ASIDE))
        slopes = (beside[..., 1:] - beside[..., :1]).nan_to_num(0.0, 0.0, 0.0)
        rise, crossing = (ahead - beside[..., 0]).nan_to_num(0.0, 0.0, 0.0), (slopes != 0).any(-1)
        if not self.learnt:
            self.smooth &= not crossing.any()
            self.sloped |= bool(((rise != 0).to(rise).mean(-1) > 0.5).all())
        if not (self.learnt and self.sloped):  # a limit that is only passed or failed: take it to lie across the path
            moved = (root * chord.unsqueeze(-1)).sum(-2) / (root.square().sum(-2) + 1e-150)
            slopes, rise = (
                slopes.where(crossing.unsqueeze(-1), moved),
                rise.where(crossing, moved.norm(dim=-1).square()),
            )
        length = (slopes.square().sum(-1) + 1e-200).sqrt()
        delta = (rise / length).abs().clamp(max=1e6)
        chance = 2 * stepper.random("exponential", chord.shape[1]) + 1e-30
        depth = chance / 2 / ((delta.square() + chance).sqrt() + delta)
        return along(root, slopes * (depth / length).unsqueeze(-1))

    def add(self, marched: tuple[Tensor, Tensor | None]) -> None:
        own, twin = marched
        self.estimates.append(own)
        self.shifts += [] if twin is None else [own.detach() - twin]

    @torch.no_grad()
    def errors(self) -> Errors:
        """The noise is two standard errors, so a result that meets `rtol` is within it nineteen times in twenty."""
        groups = torch.cat(self.estimates, 1)
        shifts = torch.cat(self.shifts, 1) if self.shifts else 0 * groups
        value = groups.mean(1)
        scale = passage_scale(value)
        noise, shift_noise = (part.std(1) / part.shape[1] ** 0.5 / scale for part in (groups, shifts))
        noise = torch.where(value[:, -1:] > 0, 2 * noise, self.unseen)
        return Errors(noise, 0 * scale, shifts.mean(1).abs() / scale, shift_noise)

    def result(self) -> tuple[None, Tensor]:
        return None, torch.cat(self.estimates, 1).mean(1)


def _defined(margin: Tensor, x: Tensor, t: float) -> Tensor:
    require_finite(x, t)
    if margin.isnan().any():
        raise undefined("limit", t)
    return margin
