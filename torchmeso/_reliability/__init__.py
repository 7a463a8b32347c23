"""Probabilities of failure."""

from torchmeso._reliability.estimate import Estimate
from torchmeso._reliability.passage import first_passage
from torchmeso._reliability.verbs import failure_probability

__all__ = ["Estimate", "failure_probability", "first_passage"]
