"""Point sets in the unit cube."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchmeso._checks import check_choice, check_count
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso.points._lattice import good_lattice

Device = torch.device | str | None


def cube(
    count: int, dim: int, kind: str = "glp", *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None
) -> Tensor:
    """Points `(count, dim)` spread over the unit cube, and strictly inside it. The same call gives the same points.

    Args:
        count: How many; any number will do.
        dim: The cube's dimension.
        kind: `"glp"` (good lattice points, the default), `"gp"` (good point set), `"halton"`, `"haber"`,
            `"hammersley"`, `"faure"`, `"sobol"` (scrambled) or `"random"`.
        seed: Picks among the sets of the kinds `"sobol"` and `"random"`; 0 by default.
        dtype: That of the result; float64 by default.
        device: That of the result; torch's default one by default.

    Example:
        >>> import torchmeso as tm
        >>> tm.points.cube(3, 2, "halton").round(decimals=2).tolist()
        [[0.5, 0.33], [0.25, 0.67], [0.75, 0.11]]
    """
    points = torch.as_tensor(cube_array(count, dim, kind, seed), dtype=dtype, device=device)
    margin = torch.finfo(dtype).eps / 2
    return points.clamp(margin, 1 - margin)


def cube_array(count: int, dim: int, kind: str, seed: int) -> np.ndarray:
    """`cube`, in float64 on the host."""
    count, dim = check_count(count, "count"), check_count(dim, "dim", 0)
    build = KINDS[check_choice(kind, "kind", KINDS)]
    require_within(count * dim, MAX_ELEMENTS, "coordinates of points", "ask for fewer points")
    margin = np.finfo(np.float64).eps / 2
    return np.clip(build(count, dim, seed), margin, 1 - margin) if dim else np.zeros((count, 0))


def _primes(count: int) -> np.ndarray:
    limit = 16 + int(2 * count * math.log(count + 1))
    prime = np.arange(limit) > 1
    for number in range(2, math.isqrt(limit) + 1):
        prime[number * number :: number] = False
    return np.flatnonzero(prime)[:count]


def _prime_from(least: int) -> int:
    primes = _primes(least)
    return int(primes[primes >= least][0])


def _good_points(count: int, dim: int, seed: int) -> np.ndarray:
    """Multiples of a point from a cyclotomic field, whose coordinates are rationally independent."""
    point = 2 * np.cos(2 * np.pi * np.arange(1, dim + 1) / _prime_from(2 * dim + 3))
    return np.arange(1, count + 1)[:, None] * (point % 1) % 1


def _haber(count: int, dim: int, seed: int) -> np.ndarray:
    k = np.arange(1, count + 1)[:, None]
    return k * (k + 1) // 2 * (np.sqrt(_primes(dim)) % 1) % 1


def _halton(count: int, dim: int, seed: int) -> np.ndarray:
    return np.asarray(qmc.Halton(dim, scramble=False, rng=0).random(count + 1)[1:])  # the first point is a corner


def _hammersley(count: int, dim: int, seed: int) -> np.ndarray:
    even = (np.arange(count)[:, None] + 0.5) / count
    return even if dim == 1 else np.hstack([even, _halton(count, dim - 1, seed)])


def _faure(count: int, dim: int, seed: int) -> np.ndarray:
    """Each coordinate's digits are the previous one's times Pascal's triangle, in a prime base of at least `dim`."""
    base = _prime_from(max(dim, 2))
    places = np.arange(int(math.log(count, base)) + 2)
    pascal = np.array([[math.comb(i, j) % base for j in places] for i in places])
    digits = np.arange(1, count + 1)[:, None] // base**places % base
    columns = []
    for _ in range(dim):
        columns.append(digits @ float(base) ** -(places + 1))
        digits = digits @ pascal % base
    return np.stack(columns, -1)


def _sobol(count: int, dim: int, seed: int) -> np.ndarray:
    engine = qmc.Sobol(dim, bits=52, rng=seed)
    whole = count.bit_length() - 1  # scipy warns unless the first draw is a power of two
    return np.vstack([engine.random_base2(whole), engine.random(count - 2**whole)])


KINDS: dict[str, Callable[[int, int, int], np.ndarray]] = {
    "glp": lambda count, dim, seed: good_lattice(count, dim),
    "gp": _good_points,
    "halton": _halton,
    "haber": _haber,
    "hammersley": _hammersley,
    "faure": _faure,
    "sobol": _sobol,
    "random": lambda count, dim, seed: np.random.default_rng(seed).random((count, dim)),
}
