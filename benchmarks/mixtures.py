"""EM, `log_prob` and `sample` beside scikit-learn and torch, their memory, and the cost of `reduce` and `icdf`."""

import warnings

import numpy as np
import torch
from torch import distributions

import torchmeso as tm
from benchmarks.harness import best_time, in_new_process, peak_megabytes, target, timed

SIZES = [(16_384, 350, 2), (50_000, 256, 6)]  # points, kernels, dimensions
LARGE = (1_000_000, 1_000, 2)
JOBS = {
    "one iteration of EM": lambda x, loc, covariance: tm.MixtureEM(loc, max_iter=1)(x),
    "`log_prob`": lambda x, loc, covariance: tm.GaussianMixture(loc, covariance).log_prob(x),
    "`log_prob` and its gradient": lambda x, loc, covariance: (
        tm.GaussianMixture(loc.requires_grad_(), covariance).log_prob(x).sum().backward()
    ),
}


def problem(points, kernels, dim):
    """Normal points, and kernels on some of them with random covariances of about their spacing."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(points, dim, dtype=torch.float64, generator=generator)
    mixing = torch.randn(kernels, dim, 2 * dim, dtype=torch.float64, generator=generator)
    covariance = (mixing @ mixing.mT / (2 * dim) + 0.1 * torch.eye(dim)) * 4 * kernels ** (-2 / dim)
    return x, x[:kernels].clone(), covariance


def seconds_an_iteration(fit, more):
    """The difference of two fits, which takes each library's set-up out of it."""
    return (best_time(fit, 1 + more)[0] - best_time(fit, 1)[0]) / more


def em_times(x, loc, covariance):
    from sklearn.exceptions import ConvergenceWarning  # not above, where it would count as our memory
    from sklearn.mixture import GaussianMixture

    def ours(iterations):
        learn = ("covariance", "weights", "loc")
        return tm.MixtureEM(loc, covariance_matrix=covariance, learn=learn, max_iter=iterations, tol=0)(x)

    def theirs(iterations):
        start = {
            "weights_init": np.full(len(loc), 1 / len(loc)),
            "means_init": loc.numpy(),
            "precisions_init": covariance.inverse().numpy(),
        }
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return GaussianMixture(len(loc), max_iter=iterations, tol=0, init_params="random_from_data", **start).fit(x)

    return seconds_an_iteration(ours, 20), seconds_an_iteration(theirs, 3)


def speed():
    yield "points", "kernels", "dimensions", "work", "torchmeso (ms)", "peer", "peer (ms)", "times faster"
    for size in SIZES:
        x, loc, covariance = problem(*size)
        ours = tm.GaussianMixture(loc, covariance)
        components = distributions.MultivariateNormal(loc, covariance, validate_args=False)
        both = ours, distributions.MixtureSameFamily(ours.mixture_distribution, components, validate_args=False)
        for job, peer, least, (mine, other) in [
            ("one iteration of EM", "scikit-learn", 20, em_times(x, loc, covariance)),
            ("`log_prob`", "torch", 12, [best_time(mixture.log_prob, x)[0] for mixture in both]),
            ("`sample`", "torch", 50, [best_time(mixture.sample, (len(x),))[0] for mixture in both]),
        ]:
            target(f"{peer}'s time over ours for {job}, with {len(x):,} points", other / mine, at_least=least)
            yield *size, job, 1e3 * mine, peer, 1e3 * other, other / mine


def memory_row(job, size):
    seconds, peak = timed(JOBS[job], *problem(*size))[0], peak_megabytes()
    target(f"the memory of {job}, in MB,", peak, at_most=1024)
    return job, seconds, peak


def memory():
    yield "work", "time (s)", "memory (MB)"
    for job in JOBS:
        yield in_new_process(memory_row, job, LARGE)


def banana(side):
    """Narrow kernels on a square lattice, bent into (z₁, z₂ + z₁²/2)."""
    line = torch.linspace(-6, 6, side, dtype=torch.float64)
    z, width = torch.cartesian_prod(line, line), 12 / (side - 1) / 1.4
    slope = torch.eye(2, dtype=z.dtype).repeat(len(z), 1, 1)
    slope[:, 1, 0] = z[:, 0]
    loc = torch.stack([z[:, 0], z[:, 1] + z[:, 0] ** 2 / 2], -1)
    return tm.GaussianMixture(loc, scale_tril=width * slope, logits=-0.5 * z.square().sum(-1) / (1 - width**2))


def reduction():
    source = banana(317)
    x = source.sample((4000,))
    exact, level = source.log_prob(x), source.marginal(1).icdf(1 - 1e-6)
    yield "kernels kept", "time (s)", "L1 error", "share kept of a tail of 1e-6"
    for count in (30, 200, 1000):
        seconds, reduced = best_time(source.reduce, count)
        l1 = 2 * (1 - (reduced.log_prob(x) - exact).exp()).clamp_min(0).mean()
        yield count, seconds, float(l1), f"{100 * reduced.marginal(1).sf(level) / 1e-6:.1f} %"


def quantiles():
    batch = tm.ScalarMixture(torch.randn(1001, 3000, dtype=torch.float64).square(), 0.05)
    levels = torch.tensor([[0.05], [0.5], [0.95]], dtype=torch.float64)
    seconds, found = best_time(batch.icdf, levels)
    yield "time (s)", "worst error in probability"
    yield seconds, float((batch.cdf(found) - levels).abs().max())
