"""Whole paths in place of cells, where no lattice fits. `sampler` feeds an `estimator` of densities or of a passage."""
