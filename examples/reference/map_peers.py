"""Other tools on the reference maps: Sobol sampling, OpenTURNS' polynomial chaos, and PyEst's recursive splitting."""

import math

import numpy as np
import torch
from scipy import stats

import torchmeso as tm
from reference import maps
from reference.kde import best_kde


class Empirical:
    """The distribution function of draws."""

    def __init__(self, draws):
        self.ordered = draws.sort().values

    def cdf(self, x):
        return torch.searchsorted(self.ordered, x.contiguous(), right=True) / len(self.ordered)


def marginals(problem):
    return problem.law if isinstance(problem.law, list) else problem.law.event_shape[0] * [stats.norm()]


def sobol_error(problem, runs):
    """A kernel density estimate at its best bandwidth; for a scalar, the plain draws if they do better."""
    y = problem.model(maps.independent_draws(marginals(problem), runs, seed=1))
    error = best_kde(y, problem.error)[1]
    return min(error, problem.error(Empirical(y))) if y.ndim == 1 else error


def _openturns_law(ot, law):
    if law.dist.name == "uniform":
        return ot.Uniform(*law.support())
    if law.dist.name == "lognorm":
        return ot.LogNormal(math.log(law.median()), law.args[0])
    return ot.Normal(law.mean(), law.std())


def expansion(problem, runs, most_terms=500, sparse=True):
    """Polynomial chaos on Sobol runs: by least-angle regression, or else by plain least squares."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    laws = [_openturns_law(ot, law) for law in marginals(problem)]
    x = maps.independent_draws(marginals(problem), runs, seed=1)
    y = problem.model(x).reshape(runs, -1)
    family = ot.OrthogonalProductPolynomialFactory([ot.StandardDistributionPolynomialFactory(law) for law in laws])
    degree = max(
        p for p in range(1, 17) if math.comb(len(laws) + p, p) <= min(most_terms, 2 * runs if sparse else runs // 2)
    )
    basis = ot.FixedStrategy(family, math.comb(len(laws) + degree, degree))
    selection = [ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())] if sparse else []
    solver = ot.LeastSquaresStrategy(*selection)
    algorithm = ot.FunctionalChaosAlgorithm(x.numpy(), y.numpy(), ot.JointDistribution(laws), basis, solver)
    algorithm.run()
    return algorithm.getResult()


def chaos(*arguments, **options):
    """That expansion, as a function."""
    emulator = expansion(*arguments, **options).getMetaModel()
    return lambda rows: torch.from_numpy(np.array(emulator(rows.numpy())))


def chaos_error(problem, runs):
    """Chaos gives no density. A scalar's distribution function comes from draws, a density from a kernel estimate."""
    if problem.metric == "KS":
        y = chaos(problem, runs)(maps.independent_draws(marginals(problem), 2**17, seed=2))
        return problem.error(Empirical(y[:, 0]))
    x = maps.independent_draws(marginals(problem), 2**15, seed=2)
    emulators = [chaos(problem, runs)] + [chaos(problem, runs, terms, sparse=False) for terms in (28, 66, 153)]
    y = min((emulator(x) for emulator in emulators), key=lambda y: (y - problem.model(x)).abs().median())
    low, high = y.quantile(y.new_tensor([0.001, 0.999]), dim=0)
    y = y.clamp(low - (high - low) / 4, high + (high - low) / 4)  # a few wild tails would set the bandwidth
    return best_kde(y, problem.error, (0.22, 0.33, 0.5, 0.7))[1]


def pyest_orbit(parts, depth, penalty):
    """PyEst's `parts`-way splits of the orbit's start, `depth` times over, each kernel then carried by sigma points.

    It gets the exact flow and its exact Jacobian, which the other methods do without. Its second-order criteria pick
    the same directions here as the first-order one, at a higher cost.
    """
    from pyest import gm

    def flow(x):
        return maps.kepler(x[None])[0]

    def slope(*x):
        return torch.func.jacrev(flow)(torch.tensor(x, dtype=torch.float64)).numpy()

    start = gm.GaussianMixture(np.ones(1), maps.ORBIT_MEAN[None].numpy(), maps.ORBIT_SD.square().diag()[None].numpy())
    options = gm.GaussSplitOptions(L=parts, lam=penalty, recurse_depth=depth, min_weight=0.0)
    split = gm.recursive_split(start, options, gm.id_usfos, slope, -math.inf)
    mean, root = torch.tensor(split.m), torch.tensor(split.Schol)
    offsets = math.sqrt(3) * root.mT
    nodes = mean[:, None] + torch.cat([torch.zeros_like(offsets[:, :1]), offsets, -offsets], 1)
    ends = maps.kepler(nodes.flatten(0, 1)).view(nodes.shape)
    centre = ends[:, 1:].sum(1) / 6 - ends[:, 0] / 3
    spread = ends[:, 1:] - ends[:, :1]  # about the middle point, which keeps the covariance positive
    return tm.GaussianMixture(centre, spread.mT @ spread / 6, weights=torch.tensor(split.w))
