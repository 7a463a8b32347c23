"""`Adaptive` for maps and ODEs: runs on a Sobol sequence, an emulator between them, and many kernels through that."""

from torchmeso._emulate.design import Design, estimate
from torchmeso._emulate.verbs import approximate, carry

__all__ = ["Design", "approximate", "carry", "estimate"]
