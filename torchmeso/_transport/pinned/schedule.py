"""The spans between the times, for pinned cells. Equal spans share a matrix, so as many as can be are equal."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from torchmeso._transport.problem import Problem, Want
from torchmeso._transport.step.move import Span

_ROUNDING = 1e-6  # gaps that differ by less than this share are equal: float32 times do
_FIRST_TIMED = 4  # spans; earlier times are served from the start


class Gap(NamedTuple):
    """Equal spans that end at the time of `row`. The `later` rows come too soon after it for a span of their own."""

    begin: float
    span: float
    steps: int
    row: int
    later: tuple[int, ...] = ()

    @property
    def end(self) -> float:
        return self.begin + self.steps * self.span

    def part(self, i: float) -> Span:
        return self.begin + i * self.span, self.begin + (i + 1) * self.span


def usual_gap(problem: Problem) -> float:
    gaps = sorted(b - a for a, b in problem.gaps if b > a)
    return gaps[(len(gaps) - 1) // 2]


def snapped(problem: Problem, span: float, coarser: float) -> float:
    """A span near `span`, and if that is under `coarser` so is this: a whole part, or multiple, of the usual gap."""
    gap = usual_gap(problem)
    longest = coarser * (1 - _ROUNDING) if span < 0.9 * coarser else math.inf
    if problem.series is None and min(span, longest) >= gap:
        return gap * min(round(span / gap), longest // gap if longest < math.inf else math.inf)
    return gap / max(1, round(gap / span), math.ceil(gap / longest))


def schedule(problem: Problem, span: float, lead: bool = False) -> list[Gap]:
    """Spans of about `span`; with `lead`, all but the first."""
    gaps = _thinning(problem, span) if problem.timed else _between_times(problem, span)
    if lead:
        gaps[0] = gaps[0]._replace(begin=gaps[0].begin + gaps[0].span, steps=gaps[0].steps - 1)
    return gaps


def _between_times(problem: Problem, span: float) -> list[Gap]:
    """Every time of a series, or of a `Map`, gets a gap of its own."""
    gaps: list[Gap] = []
    begin, every = problem.t0, problem.dynamics.discrete or problem.series is not None
    for row, t in enumerate(problem.times):
        if t > begin and (every or t - begin > 0.9 * span):
            count = 1 if problem.dynamics.discrete else max(1, round((t - begin) / span))
            gaps.append(Gap(begin, (t - begin) / count, count, row))
            begin = t
        elif gaps:
            gaps[-1] = gaps[-1]._replace(later=(*gaps[-1].later, row))
    return gaps


def _thinning(problem: Problem, span: float) -> list[Gap]:
    """Gaps that end where a passage's density is read: ever longer ones, unless the density may oscillate."""
    line, steps = problem.dynamics.size == 1, max(_FIRST_TIMED + 1, round(problem.horizon / span))
    ends, span = [0, _FIRST_TIMED if line else 2], problem.horizon / steps
    while ends[-1] < steps:
        stride = 1 << max(0, (ends[-1] // (6 if line else 16)).bit_length() - 1)
        stride = min(stride, steps if is_steady(problem) else 4)
        ends.append(ends[-1] + stride if ends[-1] + 1.5 * stride <= steps else steps)
    return [Gap(problem.t0 + a * span, span, b - a, len(problem.times) - 1) for a, b in pairwise(ends)]


def is_steady(problem: Problem) -> bool:
    """Whether all spans of one length have the same matrix."""
    return problem.steady_system and (problem.want is not Want.PASSAGE or problem.steady_weighing)


def stretches(problem: Problem, gap: Gap, hold: int) -> list[int]:
    """The numbers of a gap's spans after which its matrix changes. At most `hold` share one if the system reads t."""
    if not problem.stepwise:
        parts = min(gap.steps, 1) if is_steady(problem) else math.ceil(gap.steps / hold)
        return [gap.steps * (i + 1) // parts for i in range(parts)]
    inner = [(t - gap.begin) / gap.span for t, _ in problem.dynamics.pieces(gap.begin, gap.end)[1:]]
    ends = {end for at in inner for end in (math.floor(at + _ROUNDING), math.ceil(at - _ROUNDING))}
    return sorted({*ends, gap.steps} - {0})


def distinct(problem: Problem, spans: list[Span]) -> tuple[list[Span], list[int]]:
    """The spans that need a matrix of their own, in the order of their first use, and which of them each span is."""
    if not (is_steady(problem) or problem.stepwise):
        return spans, list(range(len(spans)))
    dynamics = problem.dynamics

    def key(a: float, b: float) -> tuple[float, ...]:
        if problem.stepwise and len(dynamics.pieces(a, b)) > 1:
            return a, b, 0
        stretch = bisect_right(dynamics.breakpoints, (a + b) / 2) if problem.stepwise else 0
        return stretch, 0 if dynamics.discrete else round(math.log(b - a) / (20 * _ROUNDING))

    kinds: dict[tuple[float, ...], tuple[int, Span]] = {}
    which = [kinds.setdefault(key(*span), (len(kinds), span))[0] for span in spans]
    return [span for _, span in kinds.values()], which
