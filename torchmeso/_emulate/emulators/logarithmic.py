"""Outputs of one sign that span orders of magnitude, such as products of positive inputs, emulated in logarithms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmeso._emulate.emulators.base import Emulator, Model, TrainingSet

_SPAN = 8.0  # the largest value over the least; within a narrower range a logarithm is nearly linear
_LEAST = 1e-13  # of the shift in y, below which a value has lost its digits to that shift
_MOST_LOG = 30.0  # beyond the largest run, where an extrapolation is cut off before it overflows


class Logarithms:
    """The columns that span orders of magnitude, as centred logarithms; the others as they are."""

    def __init__(self, data: TrainingSet) -> None:
        self._zero = torch.zeros_like(data.y[0]) if data.zero is None else data.zero
        self._sign = (data.y[0].detach() - self._zero).sign()
        least, most = (self._sign * (data.y.detach() - self._zero)).aminmax(dim=0)
        self.taken = (least > _LEAST * self._zero.abs()) & (most > _SPAN * least)
        self._top = torch.where(self.taken, most, 1.0).log()
        size = torch.where(self.taken, self._sign * (data.y - self._zero), 1.0)
        self.data = data._replace(y=torch.where(self.taken, size.log() - self._top, data.y))

    def undo(self, values: Tensor) -> Tensor:
        return torch.where(
            self.taken, self._zero + self._sign * (values.clamp(max=_MOST_LOG) + self._top).exp(), values
        )


@dataclass(frozen=True)
class Logarithmic:
    inner: Model

    def fit(self, data: TrainingSet) -> Emulator:
        logarithms = Logarithms(data)
        inner = self.inner.fit(logarithms.data)
        residual = (data.y - logarithms.undo(logarithms.data.y - inner.residual)).detach()
        return inner._replace(model=self, predict=lambda x: logarithms.undo(inner.predict(x)), residual=residual)
