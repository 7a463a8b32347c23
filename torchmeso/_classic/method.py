"""The settings of the published scheme."""

from dataclasses import KW_ONLY, dataclass

from torchmeso._checks import check_choice, check_count, check_positive
from torchmeso._cubature import RULES
from torchmeso._methods.base import Budget
from torchmeso.points._sets import KINDS
from torchmeso.points._transforms import TRANSFORMS

DEFAULT_KERNELS = 89  # the paper's, and a Fibonacci number, which gives the best lattice in two dimensions
_MOST_FROM_RUNS = 2_000  # EM's cost grows with the square of the count, and the accuracy has long stopped improving
_SHAPES = ("homogeneous", "inscribed", "adaptive", "point")


@dataclass(frozen=True)
class Classic:
    """The meso-scale scheme as published: equal weights, means on representative points, covariances by EM.

    Its cost is known in advance, but it has no estimate of its error, and more kernels reduce that error only slowly.
    `kernels=1` gives the macro-scale limit (one Gaussian), and `shape="point"` the micro-scale one (quasi-Monte Carlo).

    Args:
        points: where the means lie: "glp", "gp", "halton", "haber", "hammersley", "faure", "sobol", "random", or
            "kmeans" (the centres of clusters of equal probability).
        shape: "homogeneous" (one sphere for all), "inscribed" (a sphere in each Voronoi cell), "adaptive" (a full
            covariance each), or "point" (no width, and one run a kernel).
        rule: the nodes that carry a kernel: "cubature3", "cubature5", "unscented", "gauss-hermite", "sobol", "random".
        transform: from the unit cube to the normal: "inverse-cdf" or "box-muller".
        auxiliary: the number of points that EM fits to. By default some dozens for each kernel.
        rebuild_every: for a system with noise, the time after which full EM fits new kernels to the density.
    """

    points: str = "glp"
    shape: str = "adaptive"
    rule: str = "cubature3"
    _: KW_ONLY
    transform: str = "inverse-cdf"
    auxiliary: int | None = None
    rebuild_every: float | None = None

    def __post_init__(self) -> None:
        check_choice(self.points, "points", (*KINDS, "kmeans"))
        check_choice(self.shape, "shape", _SHAPES)
        check_choice(self.rule, "rule", RULES)
        check_choice(self.transform, "transform", TRANSFORMS)
        if self.auxiliary is not None:
            object.__setattr__(self, "auxiliary", check_count(self.auxiliary, "auxiliary"))
        if self.rebuild_every is not None:
            object.__setattr__(self, "rebuild_every", check_positive(self.rebuild_every, "rebuild_every"))


def kernel_count(budget: Budget, cost: int, own: int | None = None, spent: int = 0) -> int:
    """The number of kernels, when each takes `cost` runs. `own` is the number that the law itself has, if any."""
    if budget.runs is None:
        return budget.kernels or own or DEFAULT_KERNELS
    affordable = (budget.runs - spent) // cost
    if affordable < (least := budget.kernels or 1):
        raise ValueError(
            f"runs={budget.runs} is too few: Classic takes {cost:,} for each kernel here, so with kernels={least} it "
            f"needs at least {spent + least * cost:,}. Raise `runs`, or use the default method."
        )
    return budget.kernels or min(affordable, own or _MOST_FROM_RUNS)
