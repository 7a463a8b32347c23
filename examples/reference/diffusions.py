"""Stochastic differential equations with known answers, and two solvers that share nothing with torchmeso."""

import math

import numpy as np
import torch
from scipy import fft, integrate, stats
from torch.distributions import MultivariateNormal

import torchmeso as tm

F64 = torch.float64
DUFFING_TIMES = (1.5, 3.0, 6.0, 30.0)
DUFFING_NOISE = 0.8


def duffing_drift(t, x):
    q, v = x.unbind(-1)
    return torch.stack([v, q * (1 - 0.1 * q * q) - 0.4 * v], -1)


def duffing():
    """The double-well oscillator under white noise, and its start."""
    system = tm.SDE(duffing_drift, torch.tensor([[0.0], [DUFFING_NOISE**0.5]], dtype=F64))
    return system, MultivariateNormal(torch.zeros(2, dtype=F64), 0.5 * torch.eye(2, dtype=F64))


def duffing_stationary(points):
    x, v = points.unbind(-1)
    return torch.exp(x**2 / 2 - x**4 / 40 - v**2 / 2) / (47.97237 * math.sqrt(2 * math.pi))


class DuffingGrid:
    """Duffing's Fokker-Planck equation on ±8 × ±10, by Strang splitting with each part exact in Fourier space."""

    def __init__(self, shape=(160, 128)):
        self.x = np.linspace(-8, 8, shape[0], endpoint=False)
        self.v = np.linspace(-10, 10, shape[1], endpoint=False)
        self.cell = (self.x[1] - self.x[0]) * (self.v[1] - self.v[0])
        self.points = torch.tensor(np.stack(np.meshgrid(self.x, self.v, indexing="ij"), -1))

    def solve(self, times=DUFFING_TIMES, dt=0.01):
        """The densities `(T, *shape)` at `times`, which are multiples of dt."""
        x, v = self.x[:, None], self.v[None, :]
        kx = 2 * np.pi * fft.rfftfreq(len(self.x), self.x[1] - self.x[0])[:, None]
        kv = 2 * np.pi * fft.rfftfreq(len(self.v), self.v[1] - self.v[0])[None, :]
        # At a fixed x the velocity is an Ornstein-Uhlenbeck process: it shrinks, shifts and is blurred.
        decay = math.exp(-0.4 * dt)
        shift, variance = (x - 0.1 * x**3) * (1 - decay) / 0.4, DUFFING_NOISE * (1 - decay**2) / 0.8
        shrink = np.ascontiguousarray(np.exp(-1j * kv * (decay * v.T - v[0, 0]))).view(float)
        kick = np.exp(-1j * kv * shift - variance * kv**2 / 2)
        half, whole = np.exp(-0.5j * kx * v * dt), np.exp(-1j * kx * v * dt)

        def stream(p, phase):
            return fft.irfft(fft.rfft(p, axis=0) * phase, len(self.x), axis=0)

        p, now, densities = np.exp(-(x**2) - v**2) / np.pi, 0.0, []
        for time in times:
            steps = round((time - now) / dt)
            for step in range(steps):
                p = fft.irfft((stream(p, whole if step else half) @ shrink).view(complex) * kick, len(self.v), axis=1)
            p, now = stream(p, half) if steps else p, time
            densities.append(p)
        return torch.tensor(np.stack(densities))

    def l1(self, mixture, density):
        """The L1 distance of a mixture from a density on this grid."""
        return float((mixture.log_prob(self.points).exp() - density).abs().sum() * self.cell)


def forced_duffing():
    system, start = duffing()
    push = torch.tensor([0.0, 0.5], dtype=F64)
    return tm.SDE(lambda t, x: duffing_drift(t, x) + push * (1.2 * t).sin(), system.diffusion), start


def duffing_series_model(cubic=0.1, count=50, **options):
    """Duffing's position, seen with variance 0.25 every half unit of time."""
    system, start = duffing()

    def drift(t, x):
        q, v = x.unbind(-1)
        return torch.stack([v, q * (1 - cubic * q * q) - 0.4 * v], -1)

    t = 0.5 * torch.arange(1, count + 1, dtype=F64)
    return tm.StateSpaceModel(tm.SDE(drift, system.diffusion), start, t, lambda t, x: x[:, 0], 0.25, t0=0, **options)


def duffing_series(batch, count=50):
    """Simulated series for that model, `(batch, count, 1)`."""
    system, start = duffing()
    generator = torch.Generator().manual_seed(2)
    x = start.stddev * torch.randn(batch, 2, dtype=F64, generator=generator)
    paths = sample_paths(system.drift, system.diffusion, x, [0.5 * (i + 1) for i in range(count)], 0.02)
    seen = torch.stack([state[:, :1] for state in paths], 1)
    return seen + 0.5 * torch.randn(seen.shape, dtype=F64, generator=generator)


def three_states():
    """Three coupled double wells, and a start between them."""
    stretch = torch.eye(3, dtype=F64).diff(dim=0)
    linear = torch.eye(3, dtype=F64) - stretch.T @ stretch / 2
    start = MultivariateNormal(torch.zeros(3, dtype=F64), 0.25 * torch.eye(3, dtype=F64))
    return tm.SDE(lambda t, x: x @ linear - x**3, torch.eye(3, dtype=F64)), start


def three_states_l1(mixture):
    """The L1 distance from their stationary density."""
    axis = torch.linspace(-2.8, 2.8, 29, dtype=F64)
    x = torch.cartesian_prod(axis, axis, axis)
    energy = (x**4 / 4 - x**2 / 2).sum(-1) + x.diff(dim=-1).square().sum(-1) / 4
    return float((mixture.log_prob(x).exp() * (axis[1] - axis[0]) ** 3 - (-2 * energy).softmax(0)).abs().sum())


def benes():
    return tm.SDE(lambda t, x: x.tanh(), torch.ones(1, 1, dtype=F64)), torch.tensor([0.5], dtype=F64)


def benes_density(x, t=5.0):
    up = (1 + math.tanh(0.5)) / 2
    return up * stats.norm.pdf(x, 0.5 + t, t**0.5) + (1 - up) * stats.norm.pdf(x, 0.5 - t, t**0.5)


def geometric(**options):
    """Geometric Brownian motion from the point 1."""
    return tm.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.4 * x[..., None], **options), torch.ones(1, dtype=F64)


def geometric_density(x, t=2.0, kind="ito"):
    return stats.lognorm.pdf(x, 0.4 * t**0.5, scale=math.exp((0.02 if kind == "ito" else 0.1) * t))


def chain(masses=10):
    """Damped masses joined by springs; the first sits in a double well. Positions come before velocities."""
    eye = torch.eye(masses, dtype=F64)
    stretch = eye[1:] - eye[:-1]
    stiffness = stretch.T @ stretch + eye - 2 * torch.outer(eye[0], eye[0])
    linear = torch.cat([torch.cat([0 * eye, eye], 1), torch.cat([-stiffness, -eye], 1)])
    first_velocity = torch.cat([0 * eye[0], eye[0]])

    def drift(t, x):
        return x @ linear.T - x[:, :1] ** 3 * first_velocity

    start = MultivariateNormal(first_velocity.roll(masses), 0.1 * torch.eye(2 * masses, dtype=F64))
    return tm.SDE(drift, torch.cat([0 * eye, 0.6**0.5 * eye])), start


def chain_density(x):
    """The stationary density of the first mass's position, in the chain of ten."""

    def shape(x):
        return np.exp(-(x**4 / 4 - 0.190983 * x**2) / 0.3)

    return shape(x) / integrate.quad(shape, -6, 6)[0]


def network(states=4, seed=0):
    """A small tanh network as the drift, which bends in every direction."""
    generator = torch.Generator().manual_seed(seed)
    shapes = [(states, 16), (16,), (16, states)]
    first, bias, second = (torch.randn(shape, dtype=F64, generator=generator) for shape in shapes)
    eye = torch.eye(states, dtype=F64)
    system = tm.SDE(lambda t, x: torch.tanh(0.7 * x @ first + 0.5 * bias) @ second / 3 - 0.5 * x, 0.6 * eye)
    return system, MultivariateNormal(0 * eye[0], 0.25 * eye)


def barrier_probability(t):
    """P(dx = 0.5 dt + dB from 0 has reached 2 by t)."""
    return stats.norm.cdf((0.5 * t - 2) / t**0.5) + math.e**2 * stats.norm.cdf((-0.5 * t - 2) / t**0.5)


def line_l1(mixture, density, low, high):
    """The L1 distance of a scalar mixture from a density."""
    x = np.linspace(low, high, 8001)
    return float(np.trapezoid(np.abs(mixture.log_prob(torch.tensor(x)).exp().cpu().numpy() - density(x)), x))


def sample_paths(drift, diffusion, x, times, dt, seed=0):
    """Yield the paths at each of `times`, by Heun's scheme for the additive noise `diffusion` `(d, m)`."""
    generator, now = torch.Generator().manual_seed(seed), 0.0
    for time in times:
        steps = round((time - now) / dt)
        for step in range(steps):
            t = torch.tensor(now + step * dt, dtype=x.dtype)
            kick = torch.randn(len(x), diffusion.shape[1], generator=generator).to(x) @ (dt**0.5 * diffusion.T)
            slope = drift(t, x)
            x = x + kick + dt / 2 * (slope + drift(t + dt, x + kick + dt * slope))
        now = time
        yield x


def duffing_passage(level, end, paths, dt=0.02):
    """The share of sampled paths on which |x| has reached `level`, after each step."""
    system, start = duffing()
    x = start.stddev * torch.randn(paths, 2, dtype=F64, generator=torch.Generator().manual_seed(1))
    reached, shares = torch.zeros(paths, dtype=torch.bool), []
    for state in sample_paths(system.drift, system.diffusion, x, [dt * (i + 1) for i in range(round(end / dt))], dt):
        reached |= state[:, 0].abs() >= level
        shares.append(reached.double().mean())
    return torch.stack(shares)


def largest_ks(mixture, sample):
    """The largest Kolmogorov-Smirnov distance of a mixture's marginals from a sample's."""
    levels = torch.linspace(0.005, 0.995, 199, dtype=F64)
    return max(
        float((mixture.marginal(i).cdf(x.quantile(levels)) - levels).abs().max()) for i, x in enumerate(sample.T)
    )


def decision_density(t, drift=1.0, start=0.6, gap=1.5):
    """The densities `(..., 2)` of the time at which dx = drift dt + dB first reaches 0, and `gap`, by images."""
    t, drift = (torch.as_tensor(value, dtype=F64)[..., None] for value in (t, drift))
    sides = []
    for distance, away in ((start, drift), (gap - start, -drift)):
        images = distance + 2 * gap * torch.arange(-20, 21, dtype=F64)
        terms = images * torch.exp(-(images**2) / (2 * t) - away * distance - away**2 * t / 2)
        sides.append((terms / torch.sqrt(2 * math.pi * t**3)).sum(-1))
    return torch.stack(sides, -1)
