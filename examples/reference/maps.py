"""Maps and flows whose answers are known. Each model takes rows ``(n, q)`` in float64."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import MultivariateNormal

from reference import metrics

CPU = {"dtype": torch.float64, "device": "cpu"}


def standard_normal(dim):
    return MultivariateNormal(torch.zeros(dim, **CPU), torch.eye(dim, **CPU))


def normal_draws(count, dim, seed=11):
    """Scrambled Sobol points of N(0, I)."""
    unit = stats.qmc.Sobol(dim, bits=52, rng=seed).random_base2((count - 1).bit_length())[:count]
    return torch.from_numpy(special.ndtri(unit))


def log_normal(z):
    return -0.5 * (z.square() + math.log(2 * math.pi)).sum(-1)


def example_one(z):
    """Linear, with determinant one."""
    return torch.stack([3 * z[:, 0] + 5 * z[:, 1], z[:, 0] + 2 * z[:, 1]], -1)


def example_two(z):
    """A fold: the density is infinite on the edges of the wedge |x₂| < x₁."""
    return torch.stack([z.norm(dim=-1), z[:, 0]], -1)


def banana(z):
    return torch.stack([z[:, 0], z[:, 1] + z[:, 0] ** 2 / 2], -1)


def twist(z):
    u, v = z[:, 0] + 1, z[:, 1]
    angle = (u**2 + v**2) / 4
    return torch.stack([u * angle.cos() - v * angle.sin(), u * angle.sin() + v * angle.cos()], -1)


@functools.cache
def ridge_directions(dim=100):
    return torch.from_numpy(np.linalg.qr(np.random.default_rng(5).standard_normal((dim, 2)))[0])


def ridge(z):
    """The banana of two orthonormal combinations of many inputs."""
    return banana(z @ ridge_directions(z.shape[-1]).to(z))


def ishigami(x):
    return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2


def borehole(x):
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x.unbind(-1)
    log_ratio = (reach / well).log()
    resistance = 1 + 2 * length * upper_flow / (log_ratio * well**2 * conductivity) + upper_flow / lower_flow
    return 2 * math.pi * upper_flow * (upper_head - lower_head) / (log_ratio * resistance)


def _uniform(low, high):
    return stats.uniform(low, high - low)


ISHIGAMI_INPUTS = 3 * [_uniform(-math.pi, math.pi)]
BOREHOLE_INPUTS = [
    stats.norm(0.1, 0.0161812),
    stats.lognorm(1.0056, scale=math.exp(7.71)),
    *(_uniform(*ends) for ends in [(63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)]),
]


def truss(x):
    """The sag at the middle of a truss of 23 bars under six loads, in metres."""
    a, b, c = x["P1"] + x["P6"], x["P2"] + x["P5"], x["P3"] + x["P4"]
    return (36 * a + 100 * b + 140 * c) / (x["E1"] * x["A1"]) + 8**0.5 * (a + 3 * b + 5 * c) / (x["E2"] * x["A2"])


def _lognormal(mean, variation):
    return stats.lognorm(math.sqrt(math.log1p(variation**2)), scale=mean / math.sqrt(1 + variation**2))


def _gumbel(mean, deviation):
    scale = deviation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


TRUSS_INPUTS = {
    **{name: _lognormal(mean, 0.1) for name, mean in {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}.items()},
    **{f"P{i}": _gumbel(5e4, 7.5e3) for i in range(1, 7)},
}
TRUSS_TAILS = {0.13: 2.336e-4, 0.14: 3.344e-5}  # the probabilities of a larger sag
TRUSS_CVAR = 0.127565  # the mean above the 99.9 % quantile
ISHIGAMI_FIRST, ISHIGAMI_TOTAL = (0.313905, 0.442411, 0.0), (0.557589, 0.442411, 0.243684)


def sobol_g(damping=(0, 1, 4.5, 9, 99, 99, 99, 99)):
    """Sobol's product of kinks: the model, its inputs, and its first and total indices."""
    a = torch.tensor(damping, **CPU)
    parts = 1 / (3 * (1 + a.numpy()) ** 2)
    whole = np.prod(1 + parts)
    first, total = parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1)
    return lambda x: (((4 * x - 2).abs() + a) / (1 + a)).prod(-1), len(a) * [stats.uniform()], first, total


def tanh_network(outputs, units=64):
    """A fixed random network of two inputs."""
    random = np.random.default_rng(3)
    first, bias, second = (torch.from_numpy(random.standard_normal(s)) for s in ((2, units), units, (units, outputs)))
    return lambda x: ((x @ first / 2**0.5 + bias).tanh() @ second / units**0.5).squeeze(-1)


def gaussian_batch(count, deviation):
    """Round Gaussians in the plane, whose centres are standard normal."""
    return MultivariateNormal(normal_draws(count, 2), scale_tril=deviation * torch.eye(2, **CPU))


def independent_draws(marginals, count, seed=11):
    unit = stats.qmc.Sobol(len(marginals), bits=52, rng=seed).random_base2((count - 1).bit_length())[:count]
    return torch.from_numpy(np.stack([law.ppf(column) for law, column in zip(marginals, unit.T, strict=True)], -1))


# Planar two-body motion in km and km/s, from perigee.
GRAVITY, SEMI_MAJOR, ECCENTRICITY = 398600.4418, 35000.0, 0.2
ORBIT_SPAN = 2 * 2 * math.pi * math.sqrt(SEMI_MAJOR**3 / GRAVITY)  # two periods
_PERIGEE = SEMI_MAJOR * (1 - ECCENTRICITY)
ORBIT_MEAN = torch.tensor([_PERIGEE, 0, 0, math.sqrt(GRAVITY * (1 + ECCENTRICITY) / _PERIGEE)], **CPU)
ORBIT_SD = torch.tensor([1, 1, 1e-3, 1e-3], **CPU)


def orbit_start():
    return MultivariateNormal(ORBIT_MEAN, scale_tril=ORBIT_SD.diag())


def two_body(t, x):
    position, velocity = x[:, :2], x[:, 2:]
    return torch.cat([velocity, -GRAVITY * position / position.norm(dim=-1, keepdim=True) ** 3], -1)


def kepler(x, t=ORBIT_SPAN):
    """The exact flow of `two_body`, by Kepler's equation and Lagrange's coefficients."""
    position, velocity = x[:, :2], x[:, 2:]
    radius = position.norm(dim=-1, keepdim=True)
    axis = 1 / (2 / radius - velocity.square().sum(-1, keepdim=True) / GRAVITY)
    rate = (GRAVITY / axis**3).sqrt()
    along, across = 1 - radius / axis, (position * velocity).sum(-1, keepdim=True) / (GRAVITY * axis).sqrt()
    angle = rate * t  # the change in eccentric anomaly
    for _ in range(8):
        ratio = 1 - along * angle.cos() + across * angle.sin()  # the radius over the axis
        angle = angle - (angle - along * angle.sin() + across * (1 - angle.cos()) - rate * t) / ratio
    versine = 1 - angle.cos()
    end = (1 - axis / radius * versine) * position + (t - (angle - angle.sin()) / rate) * velocity
    speed = -rate * axis / (ratio * radius) * angle.sin() * position + (1 - versine / ratio) * velocity
    return torch.cat([end, speed], -1)


def orbit_draws(count=2**14):
    """States after two periods, and the exact log-density at them: the flow keeps volume."""
    z = normal_draws(count, 4)
    return kepler(ORBIT_MEAN + ORBIT_SD * z), log_normal(z) - ORBIT_SD.log().sum()


def area_keeping_l1(model, estimate, count=2**14):
    """The L1 error for a map of N(0, I) in the plane that keeps area, so that p(x(z)) = N(z)."""
    z = normal_draws(count, 2)
    return metrics.l1_from_draws(estimate.log_prob, model(z), log_normal(z))


CELL = 0.025


def _wedge_masses():
    """Example II's exact masses on cells of [−0.5, 5] × [−5, 5].

    x₁ is Rayleigh, and x₂ is x₁ times the cosine of a uniform angle; x₁ is summed over 32 strips to a cell.
    """
    first, second = -0.5 + CELL / 32 * torch.arange(220 * 32 + 1, **CPU), -5 + CELL * torch.arange(401, **CPU)
    strips = -(-first.clamp(min=0).square() / 2).exp().diff()
    radius = (first[:-1] + CELL / 64).clamp(min=1e-9)
    arcs = (second / radius[:, None]).clamp(-1, 1).asin().diff() / math.pi
    return (strips[:, None] * arcs).view(220, 32, 400).sum(1)


def wedge_l1(estimate, draws=2**22):
    """Example II's L1 error over cells. The estimate's masses come from draws: its kernels can be far thinner."""
    exact = _wedge_masses()
    x = mixture_draws(estimate, draws)
    masses = torch.histogramdd(x, bins=[220, 400], range=[-0.5, 5.0, -5.0, 5.0]).hist / len(x)
    return metrics.l1_on_grid(masses, exact, 1.0)


def mixture_draws(mixture, count):
    """Sobol draws of a `GaussianMixture`, which have less noise than its own."""
    levels = (torch.arange(count, **CPU) + 0.5) / count
    kernel = torch.searchsorted(mixture.weights.cpu().cumsum(0), levels).clamp(max=len(mixture.weights) - 1)
    z = normal_draws(count, mixture.loc.shape[-1])
    return mixture.loc.cpu()[kernel] + (mixture.scale_tril.cpu()[kernel] * z[:, None]).sum(-1)


@functools.cache
def _outputs(name, count=2**20):
    model, inputs = {"borehole": (borehole, BOREHOLE_INPUTS), "ishigami": (ishigami, ISHIGAMI_INPUTS)}[name]
    return model(independent_draws(inputs, count))


@dataclass(frozen=True)
class Problem:
    model: Callable
    law: object
    metric: str
    error: Callable  # of an estimate, which has `log_prob` or `cdf`
    runs: int
    target: float


def _plane(model, runs, target):
    return Problem(model, standard_normal(2), "L1", functools.partial(area_keeping_l1, model), runs, target)


def _scalar(name, model, inputs):
    return Problem(model, inputs, "KS", lambda estimate: metrics.ks(estimate.cdf, _outputs(name)), 1024, 0.002)


PROBLEMS = {
    "Example I": _plane(example_one, 356, 1e-4),
    "banana": _plane(banana, 400, 0.003),
    "twist": _plane(twist, 400, 0.01),
    "Example II": Problem(example_two, standard_normal(2), "L1", wedge_l1, 1500, 0.10),
    "borehole": _scalar("borehole", borehole, BOREHOLE_INPUTS),
    "Ishigami": _scalar("ishigami", ishigami, ISHIGAMI_INPUTS),
    "ridge": Problem(ridge, standard_normal(100), "L1", functools.partial(area_keeping_l1, banana), 5000, 0.02),
}
