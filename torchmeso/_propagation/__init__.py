"""The verbs that give densities."""

from torchmeso._propagation.evolution import Evolution
from torchmeso._propagation.static import approximate, pushforward
from torchmeso._propagation.stationary import stationary
from torchmeso._propagation.temporal import propagate

__all__ = ["Evolution", "approximate", "propagate", "pushforward", "stationary"]
