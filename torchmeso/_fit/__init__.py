"""Fitting a mixture's kernels to points."""

from torchmeso._fit.em import MixtureEM
from torchmeso._fit.shapes import SHAPES

__all__ = ["SHAPES", "MixtureEM"]
