"""Kernel density estimates: what one does with sampled runs today."""

import torch

import torchmeso as tm

FACTORS = (0.15, 0.22, 0.33, 0.5, 0.7, 1.0, 1.4)


def kde(x, factor=1.0):
    """The Gaussian estimate from draws `(n, d)` or `(n,)`, with `factor` times Scott's bandwidth."""
    if x.ndim == 1:
        return tm.ScalarMixture(x, (factor * len(x) ** -0.2 * x.std()).expand(len(x)))
    count, dim = x.shape
    covariance = (factor * count ** (-1 / (dim + 4))) ** 2 * torch.atleast_2d(x.T.cov())
    return tm.GaussianMixture(x, covariance.expand(count, dim, dim))


def best_kde(x, error, factors=FACTORS):
    """The estimate with the least `error(estimate)`, and that error. A user, who lacks the truth, does worse."""
    estimates = [kde(x, factor) for factor in factors]
    return min(((estimate, error(estimate)) for estimate in estimates), key=lambda pair: pair[1])
