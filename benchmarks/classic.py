"""The published scheme: the paper's four examples, its point sets, and the variance that it adds."""

import functools

import torch

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import diffusions, frame, maps
from reference.kde import best_kde

POINTS = ("glp", "gp", "halton", "haber", "hammersley", "faure", "sobol", "random", "kmeans")
MAPS = {
    "I": (maps.example_one, functools.partial(maps.area_keeping_l1, maps.example_one)),
    "II": (maps.example_two, maps.wedge_l1),
}


def map_rows():
    for name, (model, error) in MAPS.items():
        result = tm.pushforward(model, maps.standard_normal(2), method=tm.Classic())
        sampled = best_kde(model(tm.points.normal(result.report.runs, 2, "sobol")), error)[1]
        yield f"{name}, 356 runs", "L1", error(result), sampled


def duffing_rows():
    system, start = diffusions.duffing()
    grid, t = diffusions.DuffingGrid(), torch.tensor([0, 30], dtype=torch.float64)
    error = functools.partial(grid.l1, density=diffusions.duffing_stationary(grid.points))
    first = tm.points.normal(1400, 2, "sobol") @ start.scale_tril.T
    sampled = best_kde(next(diffusions.sample_paths(system.drift, system.diffusion, first, [30], 0.015)), error)[1]
    for label, every in (("as written", None), ("rebuilt every 0.5 s", 0.5)):
        method = tm.Classic(rebuild_every=every)
        seconds, result = best_time(
            functools.partial(tm.propagate, system, start, t, dt=0.015, kernels=350, method=method), 1
        )
        yield f"III, 1,400 nodes, {label} ({seconds:.0f} s)", "L1", error(result[-1]), sampled


def frame_rows():
    for reading in frame.READINGS:
        model, reference = frame.build(reading), frame.sobol_reference(reading)
        options = {"params": frame.inputs(), "output": model.roof, "dt": 0.01, "method": tm.Classic()}
        roof = tm.propagate(model.system(solver="rk4"), model.rest, frame.TIMES, **options)
        sampled = frame.integrate(model, frame.sobol_inputs(roof.report.runs, seed=1))
        for name, ours, moment in (("mean", roof.mean, torch.mean), ("sd", roof.stddev, torch.std)):
            errors = (frame.history_error(history, moment(reference, 0)) for history in (ours, moment(sampled, 0)))
            yield f"IV, per {reading}, 356 runs", f"{name} history", *errors


def point_rows():
    for kind in POINTS:
        fit = tm.approximate(maps.standard_normal(2), method=tm.Classic(kind))
        discrepancy = tm.points.f_discrepancy(fit.loc, lambda x: torch.special.ndtr(x).prod(-1))
        quantisation = tm.points.quantisation_error(fit.loc, maps.normal_draws(2**14, 2))
        yield kind, discrepancy.item(), quantisation.item(), maps.area_keeping_l1(lambda z: z, fit)


def excess(dim, count):
    variance = tm.approximate(maps.standard_normal(dim), kernels=count, method=tm.Classic()).variance.mean()
    return f"{variance - 1:.0%}"


def main():
    header = ["Example", "error", "Classic", "sampling, as many runs, best bandwidth"]
    table("The paper's examples", header, [*map_rows(), *duffing_rows(), *frame_rows()])
    header = ["points", "F-discrepancy", "quantisation error", "L1 of the mixture"]
    table("89 kernels for N(0, I) in two dimensions", header, point_rows())
    dims, counts = (1, 2, 5, 10), (89, 377)
    rows = [[count, *(excess(dim, count) for dim in dims)] for count in counts]
    table("Variance that Classic adds to N(0, I)", ["kernels", *(f"q = {dim}" for dim in dims)], rows)


if __name__ == "__main__":
    main()
