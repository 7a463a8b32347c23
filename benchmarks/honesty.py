"""True errors over reported ones, on random problems with exact answers.

`python -m benchmarks.honesty SEEDS` prints the table for another number of seeds, and leaves the page alone.
"""

import signal
import sys
import warnings

import numpy as np

import torchmeso as tm
from benchmarks import page
from benchmarks.harness import timed
from reference import disguised

PATIENCE = 20  # seconds of processor time for one problem
LABELS = {
    disguised.density: "density, with noise",
    disguised.density_without_noise: "density, without noise",
    disguised.likelihood: "likelihood of a series",
    disguised.passage: "`first_passage`",
    disguised.passage_time: "`PassageTime`",
}


class Unfinished(BaseException):
    pass


def give_up(*_):
    raise Unfinished


def measure(kind, seed, states):
    """The ratio, whether the call warned that it missed its aim, and the seconds; `None` if patience ran out."""
    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tm.AccuracyWarning)
            seconds, ratio = timed(disguised.ratio, kind, seed, states)
    except Unfinished:
        return None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return ratio, any(issubclass(w.category, tm.AccuracyWarning) for w in caught), seconds


def listed(seeds):
    return f"{len(seeds)} (seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))})" if seeds else 0


def summary(results):
    found, warned, seconds = np.array([result for result in results if result]).T
    over = [seed for seed, result in enumerate(results) if result and not result[0] <= 3]
    unfinished = [seed for seed, result in enumerate(results) if not result]
    quantiles = (f"{ratio:.2f}" for ratio in np.quantile(found, [0.5, 0.95, 1]))
    return *quantiles, listed(over), int(warned.sum()), listed(unfinished), np.median(seconds)


def ratios(seeds=25):
    yield (
        "result",
        "states",
        "median ratio",
        "95 % quantile",
        "worst",
        "over 3",
        "warned",
        "unfinished",
        "median time (s)",
    )
    for kind in disguised.KINDS:
        for states in (1, 2):
            yield LABELS[kind], states, *summary([measure(kind, seed, states) for seed in range(seeds)])


if __name__ == "__main__":
    print(page.markdown(*ratios(*map(int, sys.argv[1:]))))
