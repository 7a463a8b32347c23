"""The error norm that torchdiffeq's adaptive solvers are given."""

import torch
from torch import Tensor

_PEAK_SHARE = 1e-3  # an entry that has been large is held to this share of its peak while it passes through zero
_RATE_SHARE = 1e-4  # an entry that is only starting to move is judged by how far it would get in this share of the span
_REJECTED = 1e6  # the ratio of a step that gave NaN: it is tried again, five times shorter


class RowNorm:
    """Holds every entry of every row to the tolerance; a mean over the batch would let easy rows hide a hard one.

    The solver is run with atol = 1 and rtol = 0, so that it passes the raw error. Without an `atol`, the floor under
    each entry comes from its own history, and so follows its units.
    """

    def __init__(self, x0: Tensor, span: float, rtol: float, atol: float | None, dtype: torch.dtype) -> None:
        self.span, self.rtol, self.atol = span, rtol, atol
        self.start = self.end = x0.detach()
        self.rate = torch.zeros_like(self.start)
        self.peak = self.start.abs()
        # A coordinate that starts at zero may hold nothing but the rounding errors of the others.
        self.rounding = (self.peak == 0).all(0) * (torch.finfo(dtype).eps / rtol)
        self.ratios = x0.new_zeros(len(x0))  # of the last step, by row

    def begin(self, x: Tensor) -> None:
        """A step starts from x."""
        self.start = x.detach()
        self.peak = torch.maximum(self.peak, self.start.abs())

    def __call__(self, error: Tensor) -> Tensor:
        size = torch.maximum(self.start.abs(), self.end.abs())
        if self.atol is None:
            size = size.add_(self.peak, alpha=_PEAK_SHARE).add_(self.rate.abs(), alpha=_RATE_SHARE * self.span)
            size = size.addcmul_(self.peak.amax(-1, keepdim=True), self.rounding)
        allowed = size.mul_(self.rtol).add_(self.atol or torch.finfo(size.dtype).tiny)
        self.ratios = (error.detach().abs() / allowed).amax(-1).nan_to_num(_REJECTED, _REJECTED)
        return self.ratios.max()
