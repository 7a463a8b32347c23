"""The scheme of Yin, Luo and Kareem."""

from torchmeso._classic.conservative import approximate, carry
from torchmeso._classic.markov import evolve
from torchmeso._classic.method import Classic

__all__ = ["Classic", "approximate", "carry", "evolve"]
