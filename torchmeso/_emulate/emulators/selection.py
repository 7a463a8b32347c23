"""Cross-validation among the families of emulators."""

import math
from collections.abc import Iterator, Sequence

import torch

from torchmeso._emulate.emulators.base import (
    AMPLE,
    CLEAR_GAIN,
    Emulator,
    TrainingSet,
    best_of,
    optimism,
    score,
    searched_rows,
)
from torchmeso._emulate.emulators.logarithmic import Logarithmic, Logarithms
from torchmeso._emulate.emulators.patches import Patches
from torchmeso._emulate.emulators.polynomial import MOST_TERMS, search_dense, search_sparse
from torchmeso._emulate.emulators.radial import refine, search_radial
from torchmeso._emulate.emulators.ridge import Ridge, search_directions, split

_SEARCH_RUNS = 2048  # settings are chosen on this many runs, or some more for many inputs; the fit uses all
_SEARCH_RUNS_PER_INPUT = 30  # six for each entry of five ridge directions
_POLYNOMIAL_WORK = 1e10  # runs × terms²
_TRIAL_TERMS = 40  # enough to tell which coordinates suit polynomials
_LEAST_RUNS = 16  # with fewer, cross-validation cannot choose between many models
_ROUGH = 2e-4  # a jump or a kink that matters leaves more than this
_WORTH_LOGARITHMS = 1e-3  # a score below this does not pay for a second search
_RADIAL_INPUTS = 100  # among more, all runs are about equally far apart
_PATCH_INPUTS = 6  # in more dimensions no neighbourhood is clear of a jump
_PATCH_RUNS = 20_000  # neighbours are found among all pairs
_RIDGE_INPUTS = 3  # in fewer, a spline's metric finds the direction
_RIDGE_FIRST = 20  # inputs; with this many the other searches cost more than that for a ridge


def finalists(views: Sequence[TrainingSet], ample: float = 0.0) -> list[tuple[int, Emulator]]:
    """The best emulator of each family worth trying, simplest first, and the index of the view that it reads.

    The views are the same runs in different coordinates. The search ends at a score of `ample`. The emulators carry no
    gradients.
    """
    views = [view.detach() for view in views]
    ample = max(ample, AMPLE, views[0].floor / CLEAR_GAIN)
    with torch.no_grad():
        found = families(views, ample)
        if _least(found, views[0]) > max(ample, _WORTH_LOGARITHMS) and Logarithms(views[0]).taken.any():
            logarithmic = families([Logarithms(view).data for view in views], ample)
            found += [(index, Logarithmic(emulator.model).fit(views[index])) for index, emulator in logarithmic]
    return found


def families(views: Sequence[TrainingSet], ample: float, *, pieces: bool = True) -> list[tuple[int, Emulator]]:
    """The finalists for the outputs as they are, which must need no gradients; without `pieces`, the smooth ones."""
    inputs = views[0].x.shape[-1]
    ridges = _ridges(views, 0, ample, pieces) if inputs >= _RIDGE_FIRST else []
    if _least(ridges, views[0]) <= ample:
        return ridges
    found = list(_plain(views, ample, pieces, _least(ridges, views[0])))
    index = found[0][0]
    if inputs >= _RIDGE_INPUTS and (index or inputs < _RIDGE_FIRST) and _least(found, views[0]) > max(ample, _ROUGH):
        ridges += _ridges(views, index, ample, pieces)
    return found + ridges


def _plain(
    views: Sequence[TrainingSet], ample: float, pieces: bool, to_beat: float = math.inf
) -> Iterator[tuple[int, Emulator]]:
    first, polynomial = _polynomial(views)
    yield first, polynomial
    least = min(to_beat, score(polynomial.residual, views[0]))
    runs, inputs = views[0].x.shape
    if least <= ample or runs < max(_LEAST_RUNS, 2 * inputs) or inputs > _RADIAL_INPUTS:
        return
    trials = {index: search_radial(views[index]) for index in sorted({0, first})}
    index = min(trials, key=lambda index: score(trials[index][0].residual, trials[index][1]))
    trial, part = trials[index]
    # At best the error falls like the sixth power of the spacing.
    if score(trial.residual, part) * (len(part.x) / runs) ** (6 / inputs) < CLEAR_GAIN * least:
        radial = refine(trial, part, views[index])
        least = min(least, score(radial.residual, views[0]))
        yield index, radial
    models = [model for model in (Patches(1), Patches(2)) if 4 * model.neighbours(inputs) <= runs]
    if pieces and models and least > _ROUGH and inputs <= _PATCH_INPUTS and runs <= _PATCH_RUNS:
        for index in sorted({0, len(views) - 1}):
            yield index, best_of((model.fit(views[index]) for model in models), views[0])


def _polynomial(views: Sequence[TrainingSet]) -> tuple[int, Emulator]:
    runs, inputs = views[0].x.shape
    most = min(MOST_TERMS, int(math.sqrt(_POLYNOMIAL_WORK / runs)))
    sparse = inputs > 1 and runs >= 2 * _LEAST_RUNS

    def search(data: TrainingSet, terms: int) -> Iterator[Emulator]:
        yield search_dense(_searched(data), terms).fit(data)
        if sparse:
            yield search_sparse(_searched(data), terms).fit(data)

    index = 0
    if len(views) > 1:
        heads = [_searched(view) for view in views]
        scores = [score(best_of(search(head, _TRIAL_TERMS), head).residual, head) for head in heads]
        index = next(i for i, value in enumerate(scores) if CLEAR_GAIN * value <= min(scores))
    return index, best_of(search(views[index], most), views[index])


def _ridges(views: Sequence[TrainingSet], index: int, ample: float, pieces: bool) -> list[tuple[int, Emulator]]:
    data = views[index]
    searched = _searched(data.head(searched_rows(data)))
    directions = search_directions(searched)
    if directions is None:
        return []
    bent = split(directions, data)[1]
    inner = best_of((emulator for _, emulator in _plain([bent], ample, pieces)), bent)
    return [(index, Ridge(directions, inner.model, optimism(inner.residual, data, len(searched.x))).fit(data))]


def _searched(data: TrainingSet) -> TrainingSet:
    return data.head(max(_SEARCH_RUNS, _SEARCH_RUNS_PER_INPUT * data.x.shape[-1]))


def _least(found: list[tuple[int, Emulator]], data: TrainingSet) -> float:
    return min((score(emulator.residual, data) for _, emulator in found), default=math.inf)
