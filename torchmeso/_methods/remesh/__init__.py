"""The default method for systems with noise: kernels that are stepped, and remeshed under Gaussian windows."""

from torchmeso._methods.remesh.densities import evolve

__all__ = ["evolve"]
