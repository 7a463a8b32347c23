"""The hysteretic oscillator by the default method, which samples it, beside a vectorised loop of Heun steps."""

import functools

import torchmeso as tm
from benchmarks.harness import best_time, percent, target
from reference import hysteresis

# The steps of the reference figures, and the fewest that are as good to 1 %, which only trial runs can find.
STEPS = (1500, 150)
TIMED = 16_384  # paths: the loop works in blocks, so its time is proportional to their number
DEVIATION_ERROR = 0.02  # two standard errors, relative
PASSAGES = {0.08: 2, 0.18: 0.2}  # each level, and the target for our time over the finer loop's


@functools.cache
def loop(steps):
    """Seconds for a path, and the displacement's kurtosis at its worst time."""
    seconds, (x, _) = best_time(hysteresis.sample, TIMED, steps)
    return seconds / TIMED, (x.pow(4).mean(1) / x.square().mean(1).square()).max().item()


def row(name, seconds, miss, error, paths, most):
    loops = [paths * loop(steps)[0] for steps in STEPS]
    target(f"the time over the finer loop's ({name})", seconds / loops[0], at_most=most)
    return name, percent(miss), percent(error), seconds, round(paths), *loops


def deviation_row(name, **options):
    """Two standard errors of a deviation from n paths are √((kurtosis − 1) / n)."""
    system, start = hysteresis.oscillator()
    t = [0, *hysteresis.TIMES]
    seconds, evolution = best_time(tm.propagate, system, start, t, output=lambda t, x: x[:, 0], **options)
    miss = (evolution.stddev[1:] / start.new_tensor(hysteresis.DEVIATIONS) - 1).abs().max().item()
    return row(name, seconds, miss, DEVIATION_ERROR, (loop(STEPS[1])[1] - 1) / DEVIATION_ERROR**2, 2)


def passage_row(level, most):
    system, start = hysteresis.oscillator()
    seconds, estimate = best_time(tm.first_passage, system, start, [0, 6], lambda t, x: level - x[:, 0].abs())
    exact, error = hysteresis.PASSAGES[level], estimate.report.error
    miss, paths = abs(estimate.value[-1].item() / exact - 1), 4 * (1 - exact) / exact / error**2
    return row(f"probability of passing {level}", seconds, miss, error, paths, most)


def oscillator():
    loops = [f"loop of {steps:,} steps (s)" for steps in STEPS]
    yield "work", "true error", "error matched", "torchmeso (s)", "paths for the loop", *loops
    yield deviation_row("deviations, `Paths(10_000)`", method=tm.Paths(10_000))
    yield deviation_row("deviations and densities, `tol=0.025`", tol=0.025)
    for level, most in PASSAGES.items():
        yield passage_row(level, most)
