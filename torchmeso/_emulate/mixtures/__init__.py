"""From a cheap function of a law to a Gaussian mixture of its values, with an estimate of the L1 error.

`selection.best_mixture` tries three ways: kernels on a `lattice` in the inputs, kernels on `scattered` centres, and a
`cloud` of outputs that is shared out among `windows`.
"""
