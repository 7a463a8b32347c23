"""Weighted least squares with leave-one-out residuals, at once or a block of columns at a time."""

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import TrainingSet

DEPENDENT = 1e-7  # a column with no more of its length left beside the others would only amplify rounding
_RIDGE = 1e-13  # of a column's length: keeps the triangle invertible, and is below anything the data can tell
_LEAST_SLACK = 1e-10  # of 1 − leverage, which rounding can take to zero or below


def regress(design: Tensor, data: TrainingSet) -> tuple[Tensor, Tensor]:
    """The coefficients `(P, m)` of y on `design (n, P)`, and the leave-one-out residuals `(n, m)`."""
    scale = data.row_scale
    a, b = scale * design, scale * data.y
    length = a.detach().norm(dim=0).clamp(min=_RIDGE)
    q, r = torch.linalg.qr(torch.cat([a.detach(), torch.diag(_RIDGE * length)]))
    q = q[: len(a)]

    def solve(target: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(r, q.T @ target, upper=True)

    # One step of refinement gives the gradients for the design too, without differentiating the factorisation.
    first = solve(b.detach())
    coefficients = first + solve(b - a @ first)
    slack = (1 - q.square().sum(-1, keepdim=True)).clamp(min=_LEAST_SLACK)
    return coefficients, (data.y - design @ coefficients).detach() / slack


class GrowingFit:
    """A least-squares fit to the first `rows` runs that takes more and more columns. Other runs are held out."""

    def __init__(self, data: TrainingSet, rows: int) -> None:
        self.rows, self.scale = rows, data.row_scale
        self.misfit = self.scale * data.y
        self.target = self.misfit[:rows]
        self.q = data.y.new_zeros(len(data.y), 0)  # orthonormal over the fitted rows

    def remainder(self, columns: Tensor) -> Tensor:
        """What is new in columns `(n, C)`: scaled to unit length, less their part in the span so far."""
        columns = self.scale * columns
        return self._project(columns / columns[: self.rows].norm(dim=0).clamp(min=_RIDGE))

    def add(self, columns: Tensor) -> Tensor:
        """Take those columns that are independent of the rest. Return which `(C,)`."""
        new = self._project(self.remainder(columns))
        r = torch.linalg.qr(new[: self.rows], mode="r").R
        taken = r.diagonal().abs() > DEPENDENT
        if not taken.all():
            new = new[:, taken]
            r = torch.linalg.qr(new[: self.rows], mode="r").R
        new = torch.linalg.solve_triangular(r, new, upper=True, left=False)
        self.q = torch.cat([self.q, new], -1)
        self.misfit = self._project(self.misfit)
        return taken

    def residual(self) -> Tensor:
        """Each run less its prediction from fitted runs other than itself, `(n, m)`."""
        slack = (1 - self.q.square().sum(-1, keepdim=True)).clamp(min=_LEAST_SLACK)
        slack[self.rows :] = 1.0
        return self.misfit / (self.scale * slack)

    def _project(self, columns: Tensor) -> Tensor:
        return columns - self.q @ (self.q[: self.rows].T @ columns[: self.rows])
