"""The hysteretic oscillator by the default method, which samples it, beside a vectorised loop of Heun steps."""

import functools

import torchmeso as tm
from benchmarks.harness import best_time, table
from reference import hysteresis

# The steps of the reference figures, and the fewest that are as good to 1 %, which only trial runs can find.
STEPS = (1500, 150)
TIMED = 16_384  # paths: the loop works in blocks, so its time is proportional to their number


@functools.cache
def loop(steps):
    """Seconds for a path, and the displacement's kurtosis at its worst time."""
    seconds, (x, _) = best_time(lambda: hysteresis.sample(TIMED, steps), 2)
    return seconds / TIMED, (x.pow(4).mean(1) / x.square().mean(1).square()).max().item()


def row(name, seconds, miss, error, paths, target):
    loops = [paths * loop(steps)[0] for steps in STEPS]
    ratios = [seconds / other for other in loops]
    return name, f"{miss:.2%}", f"{error:.2%}", seconds, round(paths), *loops, *ratios, target


def deviation_row(name, method, tol):
    """Both sides' errors are two standard errors. A deviation's is √((kurtosis − 1) / n)."""
    system, start = hysteresis.oscillator()
    arguments = {"output": lambda t, x: x[:, 0], "method": method, "tol": tol}
    seconds, evolution = best_time(lambda: tm.propagate(system, start, [0, *hysteresis.TIMES], **arguments), 2)
    miss = (evolution.stddev[1:] / start.new_tensor(hysteresis.DEVIATIONS) - 1).abs().max().item()
    return row(name, seconds, miss, 0.02, (loop(STEPS[1])[1] - 1) / 0.02**2, "at most 2")


def passage_row(level, target):
    system, start = hysteresis.oscillator()
    seconds, estimate = best_time(
        lambda: tm.first_passage(system, start, [0, 6], lambda t, x: level - x[:, 0].abs()), 1
    )
    exact, error = hysteresis.PASSAGES[level], estimate.report.error
    miss, paths = abs(estimate.value[-1].item() / exact - 1), 4 * (1 - exact) / exact / error**2
    return row(f"passage at {level}", seconds, miss, error, paths, target)


def main():
    rows = [
        deviation_row("deviations, `Paths(10_000)`", tm.Paths(10_000), None),
        deviation_row("deviations, with the density to `tol=0.025`", None, 0.025),
        passage_row(0.08, "at most 2"),
        passage_row(0.18, "at most 0.2"),
    ]
    loops = [f"loop of {steps:,} steps, s" for steps in STEPS]
    ratios = [f"ratio to {steps:,}" for steps in STEPS]
    table(
        "The hysteretic oscillator",
        ["work", "off by", "error", "seconds", "loop's paths", *loops, *ratios, "target"],
        rows,
    )


if __name__ == "__main__":
    main()
