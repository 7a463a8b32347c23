"""True errors over reported ones, on random problems with exact answers. An argument sets the number of seeds."""

import signal
import sys
import time
import warnings

import numpy as np
import torch

import torchmeso as tm
from benchmarks.harness import table
from reference import disguised

SEEDS = 25
PATIENCE = 20  # seconds of CPU for one problem


class Unfinished(BaseException):
    pass


def give_up(*_):
    raise Unfinished


def measure(kind, seed, d):
    """The ratio, whether the call warned that it missed its aim, and the seconds; `None` if patience ran out."""
    start = time.process_time()
    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tm.AccuracyWarning)
            ratio = disguised.ratio(kind, seed, d)
    except Unfinished:
        return None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return ratio, any(issubclass(w.category, tm.AccuracyWarning) for w in caught), time.process_time() - start


def row(kind, d, results):
    def share(seeds):
        return f"{len(seeds) / len(results):.0%}" + (f" (seed {', '.join(map(str, seeds))})" if seeds else "")

    ratios, warned, seconds = np.array([result for result in results if result]).T
    over = share([seed for seed, result in enumerate(results) if result and not result[0] <= 3])
    unfinished = share([seed for seed, result in enumerate(results) if not result])
    name, quantiles = kind.__name__.replace("_", " "), np.quantile(ratios, [0.5, 0.95, 1]).round(2)
    return [name, d, *quantiles, over, f"{warned.mean():.0%}", unfinished, np.median(seconds).round(1)]


def main(seeds):
    torch.set_num_threads(1)
    cases = [(kind, d) for kind in disguised.KINDS for d in (1, 2)]
    rows = [row(kind, d, [measure(kind, seed, d) for seed in range(seeds)]) for kind, d in cases]
    header = ["problem", "states", "median", "95 %", "worst", "over 3", "warned", "unfinished", "median seconds"]
    table(f"True error over reported error, for {seeds} seeds in each row", header, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else SEEDS)
