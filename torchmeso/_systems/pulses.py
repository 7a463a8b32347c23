"""Finds the pulses and steps in time that nobody declared, and that a long step would pass over.

With the states held still, f is sampled a little over a thousand times, and the span is halved until f is a polynomial
in t on each part. Where that fails down to the samples' spacing, the jumps are located to the last digit.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from torchmeso._autodiff import transformed
from torchmeso._systems.ivp import IVP, SAME_TIME
from torchmeso._systems.signals import read
from torchmeso._systems.solvers import FIXED

_CELLS = 1024  # in the span: whatever lasts a thousandth of it holds a sample
_DEGREE = 12  # well over the solvers' own, so that a smooth f gives parts that are longer than their steps
SECTIONS = 8  # into which the bracket of a jump is cut at a time
_MOST_ROUNDS = 30  # of that: 2⁻¹⁰⁰ of the span
_MOST_SPLITS = 4  # of a cell at its jumps; any further ones are left to the solver's control of its error
_ROUNDING = 16  # in machine epsilons of f
_BLOCK = 2**20  # numbers in one call of f for many times
_GOLDEN = (5**0.5 - 1) / 2


def with_pulses(ivp: IVP, starts: list[float], x: Tensor) -> IVP | None:
    """The problem with further jumps and stops, if steps from `starts` may have missed what f does at the states x."""
    edges = np.unique([*starts, ivp.interval[1]])
    if ivp.system._declared or np.diff(edges).max(initial=0) <= ivp.span / _CELLS * (1 + SAME_TIME):
        return None
    with torch.no_grad():
        if not _TimeProbe(replace(ivp, extra=read(ivp.extra, ivp.interval[0])), x).reads_time():  # signals are declared
            return None
        probe, jumps = _TimeProbe(ivp, x), _array(ivp.jumps)
        parts = list(_parts(probe, jumps))
        if not _passed_over(parts, edges):
            return None
        # Fixed steps see both sides of their own ends, so what changes only there is kept.
        if ivp.method in FIXED and ivp.dt and not _passed_over(list(_parts(probe, np.union1d(jumps, edges))), edges):
            return None
        if len(found := _locate(probe, np.array([part[:2] for part in parts if part[2]]).reshape(-1, 2))):
            parts = list(_parts(probe, jumps := np.union1d(jumps, found)))
    stops = np.union1d(_array(ivp.stops), [end for part in parts for end in part[:2]])
    if not len(found) and len(stops) == len(ivp.stops):
        return None
    return replace(ivp, jumps=ivp.jumps.new_tensor(jumps), stops=ivp.stops.new_tensor(stops))


def _array(tensor: Tensor) -> np.ndarray:
    """Under `torch.func.grad` a tensor has no memory of its own to share."""
    return np.array(tensor.tolist()) if transformed() else tensor.cpu().numpy()


class _TimeProbe:
    """f at fixed states, as a function of time. The rows are summed with uneven weights, so any one's pulse shows."""

    def __init__(self, ivp: IVP, x: Tensor) -> None:
        self.ivp, self.x, self.vectorised = ivp, x, True
        count = torch.arange(len(x), dtype=x.dtype, device=x.device)
        self.weights = (1 + count * _GOLDEN % 1) * (1 - 2 * (count % 2))
        self.tolerance = np.zeros(x.shape[1])
        # f is not asked about the very ends of a piece, where it may have the next piece's value, or none.
        resolution = 2 * torch.finfo(ivp.caller.time_dtype).eps * max(map(abs, ivp.interval))
        self.inset = max(SAME_TIME * ivp.span / _CELLS, resolution)

    def _one(self, t: Tensor) -> Tensor:
        ivp = self.ivp
        rates = ivp.caller.vector(ivp.system.f, "f", t, self.x, ivp.extra).nan_to_num(0.0, 0.0, 0.0)
        return torch.stack([self.weights @ rates, rates.abs().amax(0)])

    def _many(self, times: Tensor) -> Tensor:
        if self.vectorised:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return torch.vmap(self._one)(times)
            except Exception:  # f branches on t, or reads it as a number; a fault of its own is raised again below
                self.vectorised = False
        return torch.stack([self._one(t) for t in times])

    def reads_time(self) -> bool:
        """vmap gives a result that never met t as one value, expanded."""
        return self._many(self.x.new_tensor([sum(self.ivp.interval) / 2] * 2)).stride(0) != 0

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and the largest of their terms, `(times, d)`."""
        first, last = self.ivp.interval
        inside = self.x.new_tensor(times.clip(first + self.inset, last - self.inset))
        blocks = inside.split(max(1, _BLOCK // self.x.numel()))
        values = _array(torch.cat([self._many(block) for block in blocks]))
        return values[:, 0], values[:, 1]


def _parts(probe: _TimeProbe, jumps: np.ndarray) -> Iterator[tuple[float, float, bool]]:
    """The ends of parts on which f is smooth, and of single cells, marked True, on which it may not be."""
    ivp, (first, last) = probe.ivp, probe.ivp.interval
    cell = ivp.span / _CELLS
    knots = [first, *jumps[(jumps > first) & (jumps < last)], last]
    grids = [np.linspace(a, b, int(np.ceil((b - a) / cell)) + 1) for a, b in pairwise(knots) if b - a > cell]
    if not grids:
        return
    samples = [grid.clip(grid[0] + probe.inset, grid[-1] - probe.inset) for grid in grids]
    # As f will see them: in a narrow dtype they are not quite even.
    times = _array(ivp.caller.time(torch.from_numpy(np.concatenate(samples))).double())
    values, sizes = probe(times)
    rounding = _ROUNDING * torch.finfo(ivp.caller.dtype).eps * len(probe.x) ** 0.5
    probe.tolerance = ivp.rtol * np.ptp(values, axis=0) + rounding * sizes.max(0) + np.finfo(float).tiny
    cuts = np.cumsum([len(grid) for grid in grids])[:-1]
    for grid, t, value in zip(grids, np.split(times, cuts), np.split(values / probe.tolerance, cuts), strict=True):
        yield from _halve(grid, t, value)


def _halve(grid: np.ndarray, t: np.ndarray, values: np.ndarray) -> Iterator[tuple[float, float, bool]]:
    basis = np.linalg.qr(chebvander((2 * t - grid[0] - grid[-1]) / (grid[-1] - grid[0]), min(_DEGREE, len(t) - 2)))[0]
    centred = values - values[0]
    if np.abs(centred - basis @ (basis.T @ centred)).max() <= 1:
        yield grid[0], grid[-1], False
    elif (middle := len(t) // 2) <= _DEGREE + 1:
        yield from ((a, b, True) for a, b in pairwise(grid))
    else:
        for half in (slice(middle + 1), slice(middle, None)):
            yield from _halve(grid[half], t[half], values[half])


def _passed_over(parts: list[tuple[float, float, bool]], edges: np.ndarray) -> bool:
    """Whether a step is longer than a part that it overlaps."""
    steps = np.diff(edges)
    for a, b, _ in parts:
        slack = SAME_TIME * (b - a)
        overlapping = steps[np.searchsorted(edges, a + slack) - 1 : np.searchsorted(edges, b - slack)]
        if overlapping.max(initial=0) > b - a + slack:
            return True
    return False


def _locate(probe: _TimeProbe, cells: np.ndarray) -> np.ndarray:
    """The jumps in the cells `(m, 2)`. Beside each that is found there may be another, such as another row's."""
    brackets = []
    for _ in range(_MOST_SPLITS):
        found, owner = _bracket(probe, cells)
        brackets.append(found)
        cells = np.column_stack([cells[owner, 0], found, cells[owner, 1]]).reshape(-1, 2)
        cells = cells[cells[:, 1] - cells[:, 0] > probe.inset]
    before, after = np.concatenate(brackets).T
    return np.where(before * after <= 0, 0.0, after)


def _bracket(probe: _TimeProbe, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change that does not shrink with its bracket, for each cell that has one; and which cells those are."""
    size, owner = np.zeros(len(cells)), np.arange(len(cells))
    for _ in range(_MOST_ROUNDS):
        if np.all(np.nextafter(cells[:, 0], np.inf) >= cells[:, 1]):
            break
        times = np.linspace(cells[:, 0], cells[:, 1], SECTIONS + 1, axis=1)
        changes = np.diff(probe(times.ravel())[0].reshape(*times.shape, -1) / probe.tolerance, axis=1)
        unusual = np.abs(changes - np.median(changes, axis=1, keepdims=True)).max(-1)
        where, kept = unusual.argmax(1), unusual.max(1) > np.maximum(size / 2, 1)
        cells, size = np.take_along_axis(times, where[:, None] + [0, 1], 1)[kept], unusual.max(1)[kept]
        owner = owner[kept]
    return cells, owner
