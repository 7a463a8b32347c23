"""EM, `log_prob` and `sample` against scikit-learn and torch, their memory, and the cost of `reduce` and `icdf`."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import distributions

import torchmeso as tm
from benchmarks.harness import best_time, table

SIZES = [(16_384, 350, 2), (50_000, 256, 6)]
FULL = ("covariance", "weights", "loc")


def problem(points, kernels, dim):
    """Normal points, and kernels on some of them with random covariances of about their spacing."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(points, dim, dtype=torch.float64, generator=generator)
    mixing = torch.randn(kernels, dim, 2 * dim, dtype=torch.float64, generator=generator)
    covariance = (mixing @ mixing.mT / (2 * dim) + 0.1 * torch.eye(dim)) * 4 * kernels ** (-2 / dim)
    return x, x[:kernels].clone(), covariance


def seconds_an_iteration(fit, few, many, repeats):
    """The difference of two fits, which takes each library's set-up out of it."""
    return (best_time(lambda: fit(many), repeats)[0] - best_time(lambda: fit(few), repeats)[0]) / (many - few)


def em_row(x, loc, covariance):
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    def ours(iterations):
        return tm.MixtureEM(loc, covariance_matrix=covariance, learn=FULL, max_iter=iterations, tol=0)(x)

    def theirs(iterations):
        start = {
            "weights_init": np.full(len(loc), 1 / len(loc)),
            "means_init": loc.numpy(),
            "precisions_init": covariance.inverse().numpy(),
        }
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return GaussianMixture(len(loc), max_iter=iterations, tol=0, init_params="random_from_data", **start).fit(x)

    return seconds_an_iteration(ours, 1, 21, 3), seconds_an_iteration(theirs, 1, 4, 2)


def speed():
    rows = []
    for size in SIZES:
        x, loc, covariance = problem(*size)
        ours = tm.GaussianMixture(loc, covariance)
        components = distributions.MultivariateNormal(loc, covariance, validate_args=False)
        theirs = distributions.MixtureSameFamily(ours.mixture_distribution, components, validate_args=False)
        timings = {
            ("EM iteration", "scikit-learn", 20): em_row(x, loc, covariance),
            ("log_prob", "torch", 12): [best_time(lambda m=m, x=x: m.log_prob(x), 3)[0] for m in (ours, theirs)],
            ("sample", "torch", 50): [best_time(lambda m=m, x=x: m.sample((len(x),)), 2)[0] for m in (ours, theirs)],
        }
        for (job, peer, target), (mine, other) in timings.items():
            rows.append([" × ".join(map(str, size)), job, 1e3 * mine, peer, f"{1e3 * other:.0f}", other / mine, target])
    table("Speed", ["points × kernels × d", "job", "torchmeso, ms", "peer", "peer, ms", "ratio", "target"], rows)


def peak_memory(job):
    x, loc, covariance = problem(1_000_000, 1_000, 2)
    work = {
        "EM, one iteration": lambda: tm.MixtureEM(loc, max_iter=1)(x),
        "log_prob": lambda: tm.GaussianMixture(loc, covariance).log_prob(x),
        "log_prob with gradients": lambda: (
            tm.GaussianMixture(loc.requires_grad_(), covariance).log_prob(x).sum().backward()
        ),
    }
    seconds = best_time(work[job], 1)[0]
    return [job, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]


def memory():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(peak_memory, ["EM, one iteration", "log_prob", "log_prob with gradients"]))
    table("10⁶ points against 1,000 kernels (target: under 1 GB)", ["job", "seconds", "peak of the process, GB"], rows)


def banana(side):
    """Narrow kernels on a square lattice, bent into (z₁, z₂ + z₁²/2)."""
    line = torch.linspace(-6, 6, side, dtype=torch.float64)
    z, width = torch.cartesian_prod(line, line), 12 / (side - 1) / 1.4
    slope = torch.eye(2, dtype=z.dtype).repeat(len(z), 1, 1)
    slope[:, 1, 0] = z[:, 0]
    loc = torch.stack([z[:, 0], z[:, 1] + z[:, 0] ** 2 / 2], -1)
    return tm.GaussianMixture(loc, scale_tril=width * slope, logits=-0.5 * z.square().sum(-1) / (1 - width**2))


def reduction():
    source, rows = banana(317), []
    x = source.sample((4000,))
    exact, level = source.log_prob(x), source.marginal(1).icdf(1 - 1e-6)
    for count in (30, 200, 1000):
        seconds, reduced = best_time(lambda count=count: source.reduce(count), 1)
        l1 = 2 * (1 - (reduced.log_prob(x) - exact).exp()).clamp_min(0).mean()
        rows.append([count, seconds, float(l1), float(reduced.marginal(1).sf(level) / 1e-6)])
    table("Reducing a banana of 100,489 kernels", ["kernels", "seconds", "L1", "a tail of 1e-6, ratio"], rows)


def quantiles():
    batch = tm.ScalarMixture(torch.randn(1001, 3000, dtype=torch.float64).square(), 0.05)
    levels = torch.tensor([[0.05], [0.5], [0.95]], dtype=torch.float64)
    seconds, found = best_time(lambda: batch.icdf(levels), 2)
    error = float((batch.cdf(found) - levels).abs().max())
    table("Three quantiles of 1,001 mixtures of 3,000 kernels", ["seconds", "error in probability"], [[seconds, error]])


if __name__ == "__main__":
    torch.set_num_threads(2)
    torch.manual_seed(0)
    memory()  # first, because a child process starts with its parent's peak
    speed()
    reduction()
    quantiles()
