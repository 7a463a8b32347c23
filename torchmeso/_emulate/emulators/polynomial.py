"""Polynomial emulators: all terms up to a degree, or a sparse set grown from the residual.

A term is a row of powers, one for each input, and stands for a product of polynomials orthonormal over the runs.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import (
    CLEAR_GAIN,
    Emulator,
    Function,
    TrainingSet,
    in_blocks,
    is_exact,
    optimism,
    score,
    searched_rows,
)
from torchmeso._emulate.emulators.regression import DEPENDENT, GrowingFit, regress
from torchmeso._gaussian.factor import identity

MOST_TERMS = 600  # besides the linear ones
_MOST_DEGREE = 40  # in one input; past this a spline does better
_MOST_CANDIDATES = 2500  # terms tried against the residual in one step
_RUNS_PER_TERM = 1.5  # at least; nearer to interpolation a polynomial swings between the runs
_PATIENCE = 3  # steps without gain: an odd or even function gains on every second degree only
_SIGNIFICANT = 3.0  # standard errors of a coefficient


class Recurrence(NamedTuple):
    """p[k+1] = ((x − shift[k]) p[k] − norm[k−1] p[k−1]) / norm[k], for each input."""

    shift: Tensor  # (degree, q, 1)
    norm: Tensor  # (degree, q, 1)

    @staticmethod
    def over(data: TrainingSet, degree: int) -> "Recurrence":
        """Stieltjes' procedure, for the measure of the least-squares problem.

        An input with k distinct values has no polynomial of degree k: that one and all later ones are zero.
        """
        x, weight = data.x.detach().T, data.row_scale.square()
        weight = weight / weight.sum()
        before, now = torch.zeros_like(x), torch.ones_like(x)
        shifts, norms = [], [x.new_ones(len(x), 1)]
        for _ in range(max(degree, 1)):
            shifts.append((x * now.square()) @ weight)
            after = (x - shifts[-1]) * now - norms[-1] * before
            norm = (after.square() @ weight).sqrt()
            norms.append(torch.where(norm > DEPENDENT, norm, 1.0))
            before, now = now, after * (norm > DEPENDENT) / norms[-1]
        return Recurrence(torch.stack(shifts), torch.stack(norms[1:]))

    def table(self, x: Tensor) -> Tensor:
        """Every polynomial of every input at the rows of x, `((degree + 1) q, N)`."""
        x = x.T.contiguous()
        rows = [torch.ones_like(x), (x - self.shift[0]) / self.norm[0]]
        for k in range(1, len(self.shift)):
            rows.append(((x - self.shift[k]) * rows[-1] - self.norm[k - 1] * rows[-2]) / self.norm[k])
        return torch.cat(rows)


def _factors(terms: np.ndarray, device: torch.device) -> Tensor:
    """The rows of a `Recurrence.table` whose product is each term, `(factors, P)`."""
    count = max(int((terms > 0).sum(-1).max()), 1)
    inputs = np.argsort(terms == 0, axis=-1, kind="stable")[:, :count]
    rows = np.take_along_axis(terms, inputs, -1).astype(np.int64) * terms.shape[-1] + inputs
    return torch.as_tensor(rows.T.copy(), device=device)


def _products(table: Tensor, factors: Tensor) -> Tensor:
    values = table.index_select(0, factors[0])
    for rows in factors[1:]:
        factor = table.index_select(0, rows)
        values = values * factor if table.requires_grad else values.mul_(factor)
    return values.T


def basis(data: TrainingSet, terms: np.ndarray) -> Function:
    """The function from rows `(N, q)` to the values `(N, P)` of the terms."""
    recurrence, factors = Recurrence.over(data, int(terms.max())), _factors(terms, data.x.device)
    return lambda x: _products(recurrence.table(x), factors)


def terms_of_degree(inputs: int, degrees: range) -> np.ndarray:
    """All terms `(P, q)` whose total degree is among `degrees`."""
    picks = (pick for k in degrees for pick in itertools.combinations_with_replacement(range(inputs), k))
    return np.array([np.bincount(np.array(pick, dtype=np.intp), minlength=inputs) for pick in picks], dtype=np.int8)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Least squares on given terms."""

    terms: np.ndarray  # (P, q)
    optimism: float = 1.0

    @staticmethod
    def affine(inputs: int) -> "Polynomial":
        return Polynomial(terms_of_degree(inputs, range(2)))

    def fit(self, data: TrainingSet) -> Emulator:
        values = basis(data, self.terms)
        coefficients, residual = regress(values(data.x), data)
        cost = len(self.terms) + self.terms.shape[-1] * int(self.terms.max())

        def predict(x: Tensor) -> Tensor:
            return in_blocks(lambda rows: (coefficients.T @ values(rows).T).T, x, cost, coefficients)

        return Emulator(self, predict, self.optimism * residual, cost)


class _TermSearch:
    """A growing set of terms, which remembers at what size it did best."""

    def __init__(self, data: TrainingSet, rows: int, most: int) -> None:
        inputs = data.x.shape[-1]
        self.data, self.fit = data, GrowingFit(data, rows)
        self.most = min(most + inputs, int(rows / _RUNS_PER_TERM))
        self.degree = min(_MOST_DEGREE, max(4, _MOST_CANDIDATES // inputs))
        self.table = Recurrence.over(data, self.degree).table(data.x)
        self.terms = np.zeros((0, inputs), dtype=np.int8)
        self.least, self.size, self.stalls = math.inf, 0, 0

    def values(self, terms: np.ndarray) -> Tensor:
        return _products(self.table, _factors(terms, self.table.device))

    def add(self, terms: np.ndarray) -> np.ndarray:
        """Take the terms that are independent, and return which."""
        taken = self.fit.add(self.values(terms)).cpu().numpy()
        self.terms = np.concatenate([self.terms, terms[taken]])
        judges = slice(self.fit.rows % len(self.data.y), None)  # the held-out runs, or all if there are none
        value = score(self.fit.residual()[judges], self.data._replace(weight=self.data.weight[judges]))
        self.stalls += 1
        if value < self.least * CLEAR_GAIN**0.3:  # steps are small, so the gain asked of each is too
            self.least, self.size, self.stalls = value, len(self.terms), 0
        return taken

    def best_terms(self) -> np.ndarray:
        """The best set, without the terms that neither stand out from the misfit nor lie below one that does."""
        terms, fit = self.terms[: self.size], self.fit
        values, q, target = (fit.scale * self.values(terms))[: fit.rows], fit.q[: fit.rows, : self.size], fit.target
        inverse = torch.linalg.solve_triangular(q.T @ values, identity(self.size, q), upper=True)
        noise = (target - q @ (q.T @ target)).norm(dim=0) / (fit.rows - self.size) ** 0.5 + self.data.floor
        needed = ((inverse @ (q.T @ target)).abs() > _SIGNIFICANT * inverse.norm(dim=-1, keepdim=True) * noise).any(-1)
        kept = ~terms.any(-1)
        for term in terms[needed.cpu().numpy()]:
            kept |= (terms <= term).all(-1)
        return terms[kept]

    @property
    def going(self) -> bool:
        return self.stalls < _PATIENCE and not is_exact(self.least, self.data) and len(self.terms) < self.most


def search_dense(data: TrainingSet, most: int) -> Polynomial:
    """All terms up to the total degree that cross-validates best."""
    inputs = data.x.shape[-1]
    search = _TermSearch(data, len(data.x), most)
    search.add(terms_of_degree(inputs, range(2)))
    for degree in range(2, search.degree + 1):
        if not search.going or math.comb(inputs + degree, degree) > search.most:
            break
        search.add(terms_of_degree(inputs, range(degree, degree + 1)))
    return Polynomial(search.terms[: search.size])


def search_sparse(data: TrainingSet, most: int) -> Polynomial:
    """Terms picked, a few at a time, from the neighbours of those that have mattered so far."""
    inputs, rows = data.x.shape[-1], searched_rows(data)
    search = _TermSearch(data, rows, most)
    search.add(terms_of_degree(inputs, range(2 if inputs < search.most // 2 else 1)))
    while search.going:
        candidates = _neighbours(search)
        count = min(max(4, (len(search.terms) - inputs) // 2), search.most - len(search.terms))
        if not len(candidates):
            break
        search.add(_most_promising(search, candidates, count))
    terms = search.best_terms()
    return Polynomial(terms, optimism(Polynomial(terms).fit(data).residual, data, rows))


def _neighbours(search: _TermSearch) -> np.ndarray:
    """New terms up to two powers above the most important ones, and four above the highest of each input alone."""
    terms, fit = search.terms, search.fit
    inputs = terms.shape[-1]
    importance = (fit.q[: fit.rows].T @ fit.target).square().sum(-1)
    parents = terms[importance.argsort(descending=True)[: max(1, _MOST_CANDIDATES // (2 * inputs))].cpu().numpy()]
    unit = np.eye(inputs, dtype=np.int8)
    alone = np.diag(terms[(terms > 0).sum(-1) <= 1].max(0))
    found = [(parents[:, None] + step * unit).reshape(-1, inputs) for step in (1, 2)]
    found += [unit, 2 * unit, *(alone + step * unit for step in range(1, 5))]
    if len(terms) <= inputs + 1:  # a product can matter while none of its factors does
        low = [k for k in (2, 3) if math.comb(inputs + k, k) <= 3 * _MOST_CANDIDATES]
        found += [terms_of_degree(inputs, range(k, k + 1)) for k in low]
    pool = np.ascontiguousarray(np.concatenate([terms, *found]), dtype=np.int8)
    first = np.unique(pool.view(f"V{inputs}").ravel(), return_index=True)[1]
    pool = pool[np.sort(first[first >= len(terms)])]
    return pool[pool.max(-1) <= search.degree]


def _most_promising(search: _TermSearch, candidates: np.ndarray, count: int) -> np.ndarray:
    """The `count` terms that would each take most from the misfit, shortlisted by their plain correlation with it."""
    fit = search.fit
    misfit, scale = fit.misfit[: fit.rows], fit.scale[: fit.rows]
    misfit = misfit / misfit.norm(dim=0).clamp(min=search.data.floor).pow(0.75)  # as the score weighs the columns
    table, factors = search.table[:, : fit.rows].contiguous(), _factors(candidates, misfit.device)

    def correlation(some: Tensor) -> Tensor:
        values = _products(table, some.T).T * scale.T
        return (values @ misfit).square().sum(-1) / values.square().sum(-1)

    plain = in_blocks(correlation, factors.T, fit.rows).nan_to_num(0.0)
    shortlist = candidates[plain.argsort(descending=True)[: 3 * count + 16].cpu().numpy()]
    new = fit.remainder(search.values(shortlist))[: fit.rows]
    gain = (new.T @ misfit).square().sum(-1) / new.square().sum(0).clamp(min=DEPENDENT)
    return shortlist[gain.argsort(descending=True)[:count].cpu().numpy()]
