"""Gaussian mixtures as torch and Pyro distributions."""

from torchmeso._mixture import divergence  # noqa: F401 (it registers itself with torch)
from torchmeso._mixture.base import Mixture
from torchmeso._mixture.convert import from_kernels, to_kernels
from torchmeso._mixture.scalar import ScalarMixture
from torchmeso._mixture.vector import GaussianMixture

__all__ = ["GaussianMixture", "Mixture", "ScalarMixture", "from_kernels", "to_kernels"]
