"""Fitting a mixture's kernels to points."""

from torchmeso._fit.em import MixtureEM

__all__ = ["MixtureEM"]
