"""One number, the resolution ρ, sets every choice that limits the accuracy, so that all errors shrink together."""

import math
from dataclasses import dataclass

import numpy as np

COARSEST = 1.5


@dataclass(frozen=True)
class Level:
    """Windows along `rank` directions, each `resolution` times as wide as the density's own features."""

    resolution: float
    rank: int
    kernels: int  # at most; where they do not suffice, the windows widen

    @property
    def spacing(self) -> float:
        """In window widths. The windows' sum ripples by 2 exp(−2π²/spacing²): 2e-3 at 1.7, and 2e-6 at 1.2."""
        return float(np.interp(self.resolution, (0.08, 0.2, 0.33, 0.45, 0.7), (1.2, 1.4, 1.55, 1.68, 1.85)))

    @property
    def threshold(self) -> float:
        """The least probability that gets a window. Most windows lie in the tails, and more so in many directions."""
        depths = (11, 10.5, 9, 6, 3, 2) if self.rank <= 2 else (10, 9, 7, 5, 3.3, 2.5)
        return 10 ** -float(np.interp(self.resolution, (0.1, 0.25, 0.4, 0.65, 1.0, COARSEST), depths))

    @property
    def growth(self) -> float:
        """How much a kernel's covariance may change between remeshings, in that of the density's features."""
        # In one direction remeshing is cheap and nearly exact; in more, its error adds up and longer steps pay.
        power = 1.5 if self.rank == 1 else 1.25
        return 1.15 * max(self.resolution**power, self.resolution**2)

    @property
    def step_error(self) -> float:
        """The mean error of one time step, in the kernels' deviations."""
        return 0.02 * self.resolution**4

    @property
    def bend(self) -> float:
        """The departure from linear dynamics, in deviations, that kernels may gather before windows are needed."""
        return 0.05 * self.resolution**4

    @property
    def plain_kernels(self) -> float:
        """How many windows a Gaussian takes."""
        variance = (1 + self.resolution**-2) / self.spacing**2  # of its footprint on the lattice
        depth = -math.log(self.threshold * (2 * math.pi * variance) ** (self.rank / 2))
        return (2 * math.pi * variance * max(depth, 1.0)) ** (self.rank / 2) / math.gamma(self.rank / 2 + 1)
