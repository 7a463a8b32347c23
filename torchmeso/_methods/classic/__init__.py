"""The scheme of Yin, Luo and Kareem."""

from torchmeso._methods.classic.conservative import approximate, carry
from torchmeso._methods.classic.markov import evolve
from torchmeso._methods.classic.method import Classic

__all__ = ["Classic", "approximate", "carry", "evolve"]
