"""Whole probability densities through maps, ODEs and SDEs, as Gaussian mixtures."""

import importlib
from typing import Any

_HOMES = {
    "errors": "AccuracyWarning ModelError DivergenceError LimitError",
    "_report": "Report",
    "_mixture": "GaussianMixture ScalarMixture",
    "_fit": "MixtureEM",
    "_systems": "ODE SDE Map",
    "_methods.classic": "Classic",
    "_methods.adaptive": "Adaptive",
    "_propagation": "approximate pushforward propagate Evolution",
    "_inference": "update StateSpaceModel Plan",
    "_reliability": "failure_probability first_passage Estimate",
    "_storage": "save load",
    "_study": "Study",
}


def __getattr__(name: str) -> Any:
    if name in ("laws", "points", "models", "plot"):
        return importlib.import_module(f"torchmeso.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"torchmeso.{home}"), name)
    raise AttributeError(f"module 'torchmeso' has no attribute {name!r}")
