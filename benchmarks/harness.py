"""Time, memory and targets. This module does not import torchmeso, so that `use_version_in` can choose which."""

import math
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from benchmarks.page import cell

MOST_CALLS = 7
ENOUGH = 1.0  # seconds of repeats, after a first call that may have paid for imports
SLOW = 5.0  # seconds of a call that is not repeated: its time varies little


def timed(work, *args, **kwargs):
    """The wall time of one call in seconds, and its result."""
    start = time.perf_counter()
    result = work(*args, **kwargs)
    return time.perf_counter() - start, result


def best_time(work, *args, **kwargs):
    """The least time of several calls, and the last result."""
    (first, result), repeats = timed(work, *args, **kwargs), []
    while first < SLOW and sum(repeats) < ENOUGH and 1 + len(repeats) < MOST_CALLS:
        seconds, result = timed(work, *args, **kwargs)
        repeats.append(seconds)
    return min([first, *repeats]), result


def peak_megabytes():
    """The most memory that this process has held, or its parent when it started."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def new_process(**options):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **options)


def in_new_process(work, *args):
    """The result of the call, made where `peak_megabytes` counts no earlier work."""
    with new_process() as process:
        return process.submit(work, *args).result()


def use_version_in(folder):
    """Make the package in that folder this process's torchmeso."""
    sys.path.insert(0, folder)
    import torchmeso

    if not torchmeso.__file__.startswith(folder):
        raise ImportError(f"torchmeso was imported from {torchmeso.__file__} already.")
    warnings.simplefilter("ignore")


def target(what, value, *, at_least=-math.inf, at_most=math.inf):
    """Say on the terminal whether a target is met. The page shows none."""
    bound = f"at most {at_most:g}" if at_most < math.inf else f"at least {at_least:g}"
    print(f"target {'met' if at_least <= value <= at_most else 'MISSED'}: {what} is {value:.3g} ({bound})", flush=True)


def percent(share):
    return f"{cell(100.0 * share)} %"
