"""Cheap stand-ins for a model, fitted to its runs and chosen by cross-validation. They know nothing of laws.

`finalists([TrainingSet(x, y, weight)])` gives the best `Emulator` of each family, with `predict(x)` and the
leave-one-out `residual`.
"""

from torchmeso._emulate.emulators.base import Emulator, TrainingSet
from torchmeso._emulate.emulators.selection import families, finalists

__all__ = ["Emulator", "TrainingSet", "families", "finalists"]
