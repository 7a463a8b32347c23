"""Good lattice points, with a generator found by search."""

import functools
import math

import numpy as np

from torchmeso._checks import check_count
from torchmeso._limits import MAX_DIMENSION, MAX_RUNS, require_within

# Candidates times points that the search tries for one coordinate. Most candidates are good, so a sample will do.
_SEARCH_SIZE = 2**22
_LEAST_CANDIDATES = 8


def lattice_generator(count: int, dim: int) -> tuple[int, ...]:
    """The generator h of a good lattice, whose k-th point is k h / count modulo one, plus a shift.

    Args:
        count: The number of points.
        dim: Their dimension.

    Returns:
        `dim` whole numbers prime to `count`, each chosen in turn to minimise the wrap-around L2 discrepancy.

    Example:
        In the plane, a Fibonacci number of points gets the Fibonacci lattice.

        >>> import torchmeso as tm
        >>> tm.points.lattice_generator(89, 2)
        (1, 34)
    """
    count, dim = check_count(count, "count"), check_count(dim, "dim")
    require_within(count, MAX_RUNS, "lattice points", "pass a smaller `count`")
    require_within(dim, MAX_DIMENSION, "dimensions of a lattice", "use kind='sobol'")
    return _search(count, dim)


def good_lattice(count: int, dim: int) -> np.ndarray:
    """Lattice points (count, dim); each coordinate takes every cell's midpoint once."""
    # With too few multipliers coordinates would repeat. The next lattice, less its last point, may have more.
    enough = len(_multipliers(count)) >= min(dim, len(_multipliers(count + 1)))
    modulus = count if enough else count + 1
    steps = np.arange(1, count + 1)[:, None] * np.array(_search(modulus, dim))
    # The lattice's origin goes near the cube's centre. In a corner it would correlate the coordinates, and at the very
    # centre a kernel's nodes would all get the same value from a symmetric model.
    shift = count // 2 + math.isqrt(count) // 2 * (np.arange(dim) > 0) if enough else -1
    return ((steps + shift) % modulus + 0.5) / count


def _multipliers(count: int) -> np.ndarray:
    """The numbers prime to `count`, up to its half: h and count − h give mirror images."""
    candidates = np.arange(1, max(count // 2, 1) + 1)
    return candidates[np.gcd(candidates, count) == 1]


@functools.lru_cache(maxsize=64)
def _search(count: int, dim: int) -> tuple[int, ...]:
    k = np.arange(count)
    kernel = 1.5 - k / count * (1 - k / count)  # the discrepancy sums products of these
    kernel /= kernel.mean()
    multipliers, rng = _multipliers(count), np.random.default_rng(0)
    generator, product = [1], kernel
    for _ in range(1, dim):
        unused = np.setdiff1d(multipliers, generator)
        candidates = unused if len(unused) else multipliers
        tried = max(_SEARCH_SIZE // count // max(dim // 8, 1), _LEAST_CANDIDATES)
        candidates = np.sort(rng.permutation(candidates)[:tried])
        score = kernel[candidates[:, None] * k % count] @ product
        best = int(candidates[np.argmax(score <= score.min() * (1 + 1e-13))])  # ties must not hang on rounding
        generator.append(best)
        product = product * kernel[best * k % count]
    return tuple(generator)
