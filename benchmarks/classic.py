"""The published scheme: the paper's first three examples, its point sets, and the variance that it adds."""

from functools import partial

import torch

import torchmeso as tm
from benchmarks.harness import timed
from reference import diffusions, maps
from reference.kde import best_kde

MAPS = {
    "linear map (Example I)": (maps.example_one, partial(maps.area_keeping_l1, maps.example_one)),
    "folded plane (Example II)": (maps.example_two, maps.wedge_l1),
}
KERNELS, STEP, END = 350, 0.015, 30.0  # the paper's, for the oscillator
POINTS = ("glp", "gp", "halton", "haber", "hammersley", "faure", "sobol", "random", "kmeans")


def map_rows():
    for name, (model, error) in MAPS.items():
        seconds, result = timed(tm.pushforward, model, maps.standard_normal(2), method=tm.Classic())
        sampled = best_kde(model(tm.points.normal(result.report.runs, 2, "sobol")), error)[1]
        yield name, result.report.runs, error(result), sampled, seconds


def duffing_rows():
    (system, start), grid, nodes = diffusions.duffing(), diffusions.DuffingGrid(), 4 * KERNELS
    error = partial(grid.l1, density=diffusions.duffing_stationary(grid.points))
    first = tm.points.normal(nodes, 2, "sobol") @ start.scale_tril.T
    sampled = best_kde(next(diffusions.sample_paths(system.drift, system.diffusion, first, [END], STEP)), error)[1]
    for label, every in (("as published", None), ("`rebuild_every=0.5`", 0.5)):
        method = tm.Classic(rebuild_every=every)
        seconds, result = timed(tm.propagate, system, start, [0, END], dt=STEP, kernels=KERNELS, method=method)
        yield f"Duffing oscillator (Example III), {label}", nodes, error(result[-1]), sampled, seconds


def examples():
    yield "problem", "runs or paths", "L1 of `Classic`", "L1 of sampling", "time of `Classic` (s)"
    yield from map_rows()
    yield from duffing_rows()


def points():
    yield "point set", "F-discrepancy", "quantisation error", "L1 of the mixture"
    for kind in POINTS:
        fit = tm.approximate(maps.standard_normal(2), method=tm.Classic(kind))
        discrepancy = tm.points.f_discrepancy(fit.loc, lambda x: torch.special.ndtr(x).prod(-1))
        quantisation = tm.points.quantisation_error(fit.loc, maps.normal_draws(2**14, 2))
        yield f'`"{kind}"`', discrepancy.item(), quantisation.item(), maps.area_keeping_l1(lambda z: z, fit)


def variance():
    def excess(dim, count):
        fit = tm.approximate(maps.standard_normal(dim), kernels=count, method=tm.Classic())
        return f"{100 * (fit.variance.mean().item() - 1):z.0f} %"

    yield "inputs", "variance added by 89 kernels", "by 377 kernels"
    for dim in (1, 2, 5, 10):
        yield dim, excess(dim, 89), excess(dim, 377)
