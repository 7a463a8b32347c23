"""Bayesian updates, and the likelihood, filter and smoother of a state-space model."""

from torchmeso._inference.model import StateSpaceModel
from torchmeso._inference.solving import Plan
from torchmeso._inference.update import update

__all__ = ["Plan", "StateSpaceModel", "update"]
