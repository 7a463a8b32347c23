"""The default method for systems with noise: kernels that are stepped, and remeshed under Gaussian windows."""
