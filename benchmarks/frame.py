"""The ten-storey frame under an earthquake: the default method, the published scheme and sampling, at equal runs."""

from functools import partial

import torchmeso as tm
from benchmarks.harness import in_new_process, peak_megabytes, percent, target, timed
from reference import frame, metrics
from reference.kde import best_kde

RUNS, REFERENCE_RUNS = 356, 8192
JUDGED = (250, 500, 1000)  # the indices of 5, 10 and 20 s
READINGS = {"metre": "barely yields", "centimetre": "yields well"}


def distance(estimate, draws):
    return metrics.ks(estimate.cdf, draws)


def rows(reading):
    building, label = frame.build(reading), READINGS[reading]
    solve = partial(tm.propagate, initial=building.rest, t=frame.TIMES, params=frame.inputs(), output=building.roof)
    default_seconds, default = timed(solve, building.system(), runs=RUNS)
    memory = peak_megabytes()
    classic_seconds, classic = timed(solve, building.system(solver="rk4"), dt=0.01, method=tm.Classic())
    sampling_seconds, sampled = timed(frame.integrate, building, frame.sobol_inputs(RUNS, seed=1))
    truth = frame.sobol_reference(reading, REFERENCE_RUNS)

    def histories(mean, deviation):
        return frame.history_error(mean, truth.mean(0)), frame.history_error(deviation, truth.std(0))

    def row(method, errors, *rest):
        return label, method, *map(percent, errors), *rest

    errors = histories(default.mean, default.stddev)
    default_ks, classic_ks = (max(distance(roof[i], truth[:, i]) for i in JUDGED) for roof in (default, classic))
    sampled_ks = max(best_kde(sampled[:, i], partial(distance, draws=truth[:, i]))[1] for i in JUDGED)
    target(f"the histories' relative error in the frame that {label}", max(errors), at_most=0.003)
    target(f"the KS error in the frame that {label}", default_ks, at_most=0.02)
    return [
        row("torchmeso", errors, default_ks, default_seconds, memory),
        row("torchmeso, `Classic`", histories(classic.mean, classic.stddev), classic_ks, classic_seconds, ""),
        row("Sobol sampling", histories(sampled.mean(0), sampled.std(0)), sampled_ks, sampling_seconds, ""),
    ]


def roof():
    yield "the frame", "method", "error of the mean", "error of the deviation", "worst KS", "time (s)", "memory (MB)"
    for reading in READINGS:
        yield from in_new_process(rows, reading)
