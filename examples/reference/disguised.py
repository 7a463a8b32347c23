"""Seeded problems with exact answers: linear systems, seen through random smooth changes of coordinates and units.

The hidden state follows dz = (A z + b) dt + S dB. The library is given only x = g(z), whose equation comes from Itô's
formula. Each function of `KINDS` solves one such problem, and returns the true error and the reported one.
"""

import math

import numpy as np
import torch
from scipy import linalg, stats
from torch.distributions import MultivariateNormal, Transform, TransformedDistribution, constraints

import torchmeso as tm

# Errors under these do not count. The reference's L1 is a sum over a grid, and the rest is rounding.
L1_FLOOR, ROUNDING = 1e-6, 1e-9
TIMES = np.array([0.0, 0.3, 0.6, 1.0])


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64, device="cpu")


class Disguise(Transform):
    """Warp each coordinate by sinh(k asinh z + s), add a wave of the first to the second, turn, shift and scale."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, rng, d):
        super().__init__()
        self.power, self.skew = tensor(np.exp(rng.uniform(-0.4, 0.4, d))), tensor(rng.uniform(-0.5, 0.5, d))
        self.height, self.phase = tensor([0, rng.uniform(-0.6, 0.6)][:d]), rng.uniform(0, 2 * math.pi)
        self.matrix = tensor(10 ** rng.uniform(-4, 4, (d, 1)) * np.linalg.qr(rng.normal(size=(d, d)))[0])
        self.unmatrix, self.shift = self.matrix.inverse(), tensor(rng.normal(0, 3, d))

    def _call(self, z):
        w = (self.power * z.asinh() + self.skew).sinh()
        return (w + self.height * (w[..., :1] + self.phase).sin() + self.shift) @ self.matrix.T

    def _inverse(self, x):
        v = x @ self.unmatrix.T - self.shift
        w = v - self.height * (v[..., :1] + self.phase).sin()
        return ((w.asinh() - self.skew) / self.power).sinh()

    def _warp(self, z):
        """Its value and first two derivatives."""
        angle, square = self.power * z.asinh() + self.skew, 1 + z**2
        slope = self.power * angle.cosh() / square.sqrt()
        return angle.sinh(), slope, (self.power**2 * angle.sinh() - z * slope) / square

    def log_abs_det_jacobian(self, z, x):
        return self._warp(z)[1].log().sum(-1) + self.matrix.slogdet()[1]

    def ito(self, z, drift, noise):
        """The drift `(n, d)` and the diffusion `(n, d, m)` of g(z), from those of z."""
        w, slope, curvature = self._warp(z)
        drift, noise = slope * drift + curvature * noise.square().sum(-1) / 2, slope[..., None] * noise
        wave, rise = self.height * (w[:, :1] + self.phase).sin(), self.height * (w[:, :1] + self.phase).cos()
        drift = drift + rise * drift[:, :1] - wave * noise[:, :1].square().sum(-1) / 2
        return drift @ self.matrix.T, self.matrix @ (noise + rise[..., None] * noise[:, :1])


class Problem:
    """For a `wall`, the first hidden coordinate has a life of its own, and its passage through 0 a closed form."""

    def __init__(self, seed, d, *, noisy=True, wall=False):
        self.rng = rng = np.random.default_rng([seed, d])
        self.g, self.d, self.t = Disguise(rng, d), d, 10 ** rng.uniform(-3, 3)
        self.a = -np.diag(rng.uniform(0.1, 1.5, d)) + rng.uniform(-1, 1, (d, d)) * (1 - np.eye(d))
        self.b, self.mean = rng.normal(0, 0.5, d), rng.normal(0, 0.7, d)
        self.s = np.diag(rng.uniform(0.3, 1, d)) + np.tril(rng.normal(0, 0.3, (d, d)), -1)
        self.s, self.covariance = noisy * self.s, np.diag(rng.uniform(0.15, 0.6, d) ** 2)
        if wall or (noisy and rng.random() < 0.5):
            self.covariance *= 0
        if wall:
            self.mean[0], self.a[0, 1:] = self.s[0, 0] * rng.uniform(0.5, 2), 0
            (self.a[0] if rng.random() < 0.5 else self.b)[0] = 0
        a, b, s = tensor(self.a / self.t), tensor(self.b / self.t), tensor(self.s / math.sqrt(self.t))

        def coefficients(x):
            z = self.g.inv(x)
            return self.g.ito(z, z @ a.T + b, s)

        def drift(t, x):
            return coefficients(x)[0]

        self.system = tm.SDE(drift, lambda t, x: coefficients(x)[1]) if noisy else tm.ODE(drift)
        self.start = self.g(tensor(self.mean))
        if self.covariance.any():
            self.start = TransformedDistribution(MultivariateNormal(tensor(self.mean), tensor(self.covariance)), self.g)

    def step(self, mean, covariance, span):
        """The hidden moments after a span, in the hidden unit of time, by Van Loan's exponential."""
        d = self.d
        affine = linalg.expm(span * np.block([[self.a, self.b[:, None]], [np.zeros((1, d + 1))]]))
        blocks = linalg.expm(span * np.block([[-self.a, self.s @ self.s.T], [0 * self.a, self.a.T]]))
        flow = affine[:d, :d]
        return flow @ mean + affine[:d, d], flow @ covariance @ flow.T + flow @ blocks[:d, d:]

    def limit(self, t, x):
        return self.g.inv(x)[:, 0]

    def passage(self, t):
        """The probability of passage by hidden times t, and its density.

        Brownian motion with a drift has the inverse Gaussian law. Decay towards the wall is Brownian on another clock.
        """
        rate, gap, speed = -self.a[0, 0], self.mean[0] / self.s[0, 0], self.b[0] / self.s[0, 0]
        clock = np.expm1(2 * rate * t) / (2 * rate) if rate else t
        direct, mirrored = (-gap - speed * clock) / clock**0.5, (-gap + speed * clock) / clock**0.5
        probability = stats.norm.cdf(direct) + math.exp(-2 * gap * speed) * stats.norm.cdf(mirrored)
        return probability, gap * clock**-1.5 * stats.norm.pdf(direct) * np.exp(2 * rate * t)


def density(seed, d, noisy=True):
    """In L1, the worst over the times."""
    problem = Problem(seed, d, noisy=noisy)
    evolution = tm.propagate(problem.system, problem.start, tensor(problem.t * TIMES))
    axis = tensor(np.linspace(-6, 6, 2001 if d == 1 else 71))
    normals = torch.cartesian_prod(*[axis] * d).reshape(-1, d)
    weights, errors = (-normals.square().sum(-1) / 2).softmax(0), []
    for mixture, t in zip(evolution[1:], TIMES[1:], strict=True):
        hidden = MultivariateNormal(*map(tensor, problem.step(problem.mean, problem.covariance, t)))
        z = hidden.mean + normals @ hidden.scale_tril.T
        log_ratio = mixture.log_prob(problem.g(z)) + problem.g.log_abs_det_jacobian(z, None) - hidden.log_prob(z)
        errors.append(2 * weights @ (-log_ratio.expm1()).clamp(min=0))
    return float(torch.stack(errors).max()) - L1_FLOOR, evolution.report.error


def density_without_noise(seed, d):
    return density(seed, d, noisy=False)


def likelihood(seed, d):
    """In nats, of six noisy readings of a mix of the hidden coordinates; the truth is Kalman's."""
    problem = Problem(seed, d)
    rng, mean, covariance = problem.rng, problem.mean, problem.covariance
    spans, row, variance = rng.uniform(0.1, 0.4, 6), rng.normal(size=d), rng.uniform(0.15, 0.7) ** 2
    row, y, exact = row / np.linalg.norm(row), [], 0.0
    for span in spans:
        mean, covariance = problem.step(mean, covariance, span)
        spread = row @ covariance @ row + variance
        y.append(rng.normal(row @ mean, spread**0.5))
        exact += stats.norm.logpdf(y[-1], row @ mean, spread**0.5)
        gain = covariance @ row / spread
        mean, covariance = mean + gain * (y[-1] - row @ mean), covariance - spread * np.outer(gain, gain)
    t, y, row = tensor(problem.t * spans.cumsum()), tensor(y)[:, None], tensor(row)[:, None]
    model = tm.StateSpaceModel(problem.system, problem.start, t, lambda t, x: problem.g.inv(x) @ row, variance, t0=0)
    return abs(float(model.log_prob(y)) - exact) - ROUNDING, model.plan(y).error


def passage(seed, d):
    """In probability, at the time at which the true error is the largest multiple of the reported one."""
    problem = Problem(seed, d, wall=True)
    found = tm.first_passage(problem.system, problem.start, tensor(problem.t * TIMES), problem.limit)
    true = (found.value[1:] - tensor(problem.passage(TIMES[1:])[0])).abs() - ROUNDING
    worst = (true / found.error[1:]).argmax()
    return float(true[worst]), float(found.error[1:][worst])


def passage_time(seed, d):
    """In nats, the worst wherever the density is over 1e-4 of its peak."""
    problem = Problem(seed, d, wall=True)
    law = tm.PassageTime(problem.system, problem.start, problem.limit, horizon=problem.t)
    t = np.geomspace(1e-3, 1, 100)
    exact = problem.passage(t)[1] / problem.t
    t, exact = t[exact > 1e-4 * exact.max()], exact[exact > 1e-4 * exact.max()]
    found = law.log_prob(tensor(np.stack([problem.t * t, 0 * t], -1)))
    return float((found - tensor(exact).log()).abs().max()) - ROUNDING, law.report.error


KINDS = [density, density_without_noise, likelihood, passage, passage_time]


def ratio(kind, seed, d):
    """The true error, less its floor, over the reported one."""
    true, reported = kind(seed, d)
    return 0.0 if true <= 0 else true / reported if reported else math.inf
