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

    Its cost is known in advance, but it has no estimate of its error, and so refuses `tol`. More kernels reduce that
    error only slowly. `kernels=1` gives the macro-scale limit (one Gaussian), and `shape="point"` the micro-scale one
    (quasi-Monte Carlo).

    The result has exactly the verb's `kernels`, 89 by default. Given only `runs`, it has as many as those pay for, up
    to 2,000. A Gaussian mixture is carried as it is if it has `kernels` kernels; without `kernels`, also if it has 89
    or more, or if none has a width.

    Args:
        points: Where the means lie: "glp" (the default), "gp", "halton", "haber", "hammersley", "faure", "sobol",
            "random", or "kmeans" (the centres of clusters of equal probability).
        shape: "adaptive" (a full covariance each, the default), "homogeneous" (one sphere for all), "inscribed" (a
            sphere that reaches half way to the next mean), or "point" (no width, and one run a kernel). Spheres are
            round where the law is white, so units do not matter.
        rule: The nodes that carry a kernel in q dimensions: "cubature3" (2q of them, the default), "unscented"
            (2q + 1), "cubature5", "gauss-hermite" (3^q), "sobol" or "random".
        transform: From the unit cube to the normal: "inverse-cdf" (the default) or "box-muller".
        auxiliary: The number of Sobol points that EM fits to. By default at least 32 a kernel, and 8,192 in all.
        rebuild_every: With noise, the time after which full EM fits new kernels to the density. Choose one over which
            the drift is nearly linear across a kernel. By default, and without noise, there is no rebuild.

    Example:
        >>> import torch, torchmeso as tm
        >>> law = torch.distributions.Normal(1.0, 2.0)
        >>> one = tm.pushforward(lambda x: x**2, law, kernels=1, method=tm.Classic(rule="gauss-hermite"))
        >>> print(f"{one.mean.item():.1f} {one.variance.item():.1f} from {one.report.runs} runs")
        5.0 48.0 from 3 runs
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
