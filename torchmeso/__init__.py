"""Whole probability densities through maps, ODEs and SDEs, as Gaussian mixtures for PyTorch and Pyro.

The public interface is `__all__` of this package and of `laws`, `points`, `models` and `plot`. Every name that starts
with an underscore is private.
"""

from torchmeso import laws, models, plot, points
from torchmeso._classic import Classic
from torchmeso._fit import MixtureEM
from torchmeso._inference import Plan, StateSpaceModel, update
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.paths import Paths
from torchmeso._mixture import GaussianMixture, ScalarMixture
from torchmeso._propagation import Evolution, approximate, propagate, pushforward, stationary
from torchmeso._propagation.sensitivity import Sensitivity, sensitivity
from torchmeso._reliability import Estimate, failure_probability, first_passage
from torchmeso._reliability.passage_time import PassageTime
from torchmeso._report import Report
from torchmeso._storage import load, save
from torchmeso._study import Study
from torchmeso._systems import ODE, SDE, Map, Signal
from torchmeso.errors import AccuracyWarning, DivergenceError, LimitError, ModelError

__version__ = "0.2.0"

__all__ = [
    "ODE",
    "SDE",
    "AccuracyWarning",
    "Adaptive",
    "Classic",
    "DivergenceError",
    "Estimate",
    "Evolution",
    "GaussianMixture",
    "LimitError",
    "Map",
    "MixtureEM",
    "ModelError",
    "PassageTime",
    "Paths",
    "Plan",
    "Report",
    "ScalarMixture",
    "Sensitivity",
    "Signal",
    "StateSpaceModel",
    "Study",
    "approximate",
    "failure_probability",
    "first_passage",
    "laws",
    "load",
    "models",
    "plot",
    "points",
    "propagate",
    "pushforward",
    "save",
    "sensitivity",
    "stationary",
    "update",
]
