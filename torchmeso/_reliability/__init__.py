"""Probabilities of failure."""

from torchmeso._reliability.estimate import Estimate

__all__ = ["Estimate"]
