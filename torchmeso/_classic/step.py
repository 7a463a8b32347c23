"""The published time step, on the nodes of any rule. The cubature filter is made of the same parts."""

from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._cubature import Rule
from torchmeso._gaussian.factor import quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._systems.dynamics import Dynamics


def step(dynamics: Dynamics, kernels: Kernels, t0: float, t1: float, rule: Rule) -> Kernels:
    """Half the noise, the drift, the other half, which has weak order two. For a Map, its step from t0."""
    if dynamics.discrete:
        ends, noise = dynamics.transition(t0, _nodes(kernels, rule))
        mean, covariance = cubature.moments(rule, ends)
        return Kernels(kernels.log_weight, mean, covariance + average(rule, noise))
    half = (t1 - t0) / 2
    ends = dynamics.flow(_nodes(diffuse(dynamics, kernels, t0, half, rule), rule), t0, t1)[0]
    return diffuse(dynamics, Kernels(kernels.log_weight, *cubature.moments(rule, ends)), t1, half, rule)


def diffuse(dynamics: Dynamics, kernels: Kernels, t: float, h: float, rule: Rule) -> Kernels:
    """Add the noise of a time h, by the midpoint rule, since noise that depends on the state widens itself."""
    if dynamics.fields.constant_noise is not None:
        noise = dynamics.noise(t, kernels.mean)
    elif (noise := average(rule, dynamics.noise(t, _nodes(kernels, rule)))).ndim > 2:
        halfway = kernels._replace(covariance=kernels.covariance.add(noise, alpha=h / 2))
        noise = average(rule, dynamics.noise(t, _nodes(halfway, rule)))
    return kernels._replace(covariance=kernels.covariance.add(noise, alpha=h))


def average(rule: Rule, noise: Tensor) -> Tensor:
    """Average what `Dynamics.noise` gave over the nodes of each kernel."""
    return noise if noise.ndim == 2 else noise.movedim(-3, -1) @ rule.weights


def _nodes(kernels: Kernels, rule: Rule) -> Tensor:
    return cubature.place(rule, kernels.mean, quick_factor(kernels.covariance))
