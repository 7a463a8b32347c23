"""The method that samples."""

from dataclasses import dataclass

from torchmeso._checks import check_count
from torchmeso._limits import MAX_RUNS, require_within

LEAST_PATHS = 256  # sixteen groups of sixteen: with fewer, the error cannot be told


@dataclass(frozen=True)
class Paths:
    """Samples whole paths of a system with noise, for `propagate` and `first_passage`, where no lattice would fit.

    It is seeded, chooses its time step, and splits paths that near a rare passage. For densities, `report.error` is
    the L1 error of the worst scalar marginal.

    Args:
        n: The number of paths, at least 256, for each element of a batch. Default: as many as `tol` or `rtol` needs.

    Example:
        >>> import torch, torchmeso as tm
        >>> brownian = tm.SDE(lambda t, x: 0 * x, torch.ones(1, 1))
        >>> evolution = tm.propagate(brownian, torch.zeros(1), [0, 4], method=tm.Paths(10_000))
        >>> evolution.report.method, round(evolution.stddev[-1].item(), 1)
        ('paths', 2.0)
    """

    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", check_count(self.n, "n", LEAST_PATHS))
            require_within(self.n, MAX_RUNS, "paths", "pass a smaller `n`")
