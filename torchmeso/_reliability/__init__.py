"""Probabilities of failure."""

from torchmeso._reliability.estimate import Estimate
from torchmeso._reliability.verbs import failure_probability, first_passage

__all__ = ["Estimate", "failure_probability", "first_passage"]
