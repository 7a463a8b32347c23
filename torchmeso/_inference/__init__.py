"""Bayesian updates, and the likelihood, filter and smoother of a state-space model."""

from torchmeso import _aliases  # noqa: F401
from torchmeso._inference.model import StateSpaceModel
from torchmeso._inference.update import update
from torchmeso._transport.plan import Plan

__all__ = ["Plan", "StateSpaceModel", "update"]
