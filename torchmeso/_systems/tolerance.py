"""The error norm that the adaptive solvers are given."""

import torch
from torch import Tensor

from torchmeso._systems.ivp import IVP

FIRST_STEP = 1e-6  # of the span
SURVEY_RTOL = 1e-3  # enough to tell which rows diverge, and when
_PEAK_SHARE = 1e-3  # an entry that has been large is held to this share of its peak while it passes through zero
_RATE_SHARE = 1e-4  # an entry that is only starting to move is judged by how far it would get in this share of the span
_REJECTED = 1e6  # the ratio of a step that gave NaN: it is tried again, five times shorter


class RowNorm:
    """Holds every entry of every row to the tolerance; a mean over the batch would let easy rows hide a hard one.

    It takes the raw error, so torchdiffeq is run with atol = 1 and rtol = 0. Without an `atol`, the floor under each
    entry comes from its own history, and so follows its units. A `norm` among the options can only ask for more.
    """

    def __init__(self, ivp: IVP) -> None:
        self.rtol, self.atol, self.further = ivp.rtol, ivp.system.atol, ivp.options.get("norm")
        self.start = self.end = ivp.x0.detach()
        self.weight: Tensor | float = 0.0  # of the step's own change, in an entry's size
        self.peak = self.start.abs()
        # A coordinate that starts at zero may hold nothing but the rounding errors of the others.
        self.rounding = (self.peak == 0).all(0) * (torch.finfo(ivp.caller.dtype).eps / ivp.rtol)
        self.ratios = self.start.new_zeros(len(self.start))  # of the last step, by row

    def begin(self, x: Tensor) -> None:
        """A step starts from x."""
        self.start, self.weight = x.detach(), 0.0
        self.peak = torch.maximum(self.peak, self.start.abs())

    def look_ahead(self, steps: float, most: float) -> None:
        """Count in how far the entries would get in a share of a span of so many `steps`.

        That excuses at `most` this share of a step's change, unless the entry has never left zero.
        """
        self.weight = _RATE_SHARE * steps
        if self.weight * self.rtol > most:
            self.weight = torch.full_like(self.peak, self.weight).masked_fill_(self.peak > 0, most / self.rtol)

    def size(self, x: Tensor) -> Tensor:
        """The entries' sizes, which do not vanish where they pass through zero."""
        return x.abs().add_(self.peak, alpha=_PEAK_SHARE)

    def __call__(self, error: Tensor) -> Tensor:
        size = torch.maximum(self.start.abs(), self.end.abs())
        if self.atol is None:
            largest = torch.maximum(self.peak, size).amax(-1, keepdim=True)
            size = (
                self.size(size).add_((self.end - self.start).abs_().mul_(self.weight)).addcmul_(largest, self.rounding)
            )
        scaled = error.detach() / size.mul_(self.rtol).add_(self.atol or torch.finfo(size.dtype).tiny)
        self.ratios = scaled.abs().amax(-1).nan_to_num(_REJECTED, _REJECTED)
        worst = self.ratios.max()
        return worst if self.further is None else worst.fmax(torch.as_tensor(self.further(scaled)).to(worst))
