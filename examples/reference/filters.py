"""Filters that share no code with the library, and the state-space problems that they answer."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, stats

DOUBLE_WELL_NOISE = 0.9
DOUBLE_WELL_OBSERVATION_VARIANCE = 0.09
POPULATION = 1000.0
REPORTED = 0.5  # the share of the infectious that a count sees


class Moments(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # (T, d), filtered
    covariance: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_covariance: np.ndarray


def kalman(y, mean, covariance, transitions, observation, noise):
    """Kalman filter and Rauch-Tung-Striebel smoother. `transitions` holds (A, c, Q) for each gap between rows of y."""
    y, mean, covariance, observation, noise = map(np.asarray, (y, mean, covariance, observation, noise))
    total, predicted, filtered = 0.0, [], []
    for i, row in enumerate(y):
        if i:
            a, c, q = transitions[i - 1]
            mean, covariance = a @ mean + c, a @ covariance @ a.T + q
        predicted.append((mean, covariance))
        if (seen := ~np.isnan(row)).any():
            h = observation[seen]
            s = h @ covariance @ h.T + noise[np.ix_(seen, seen)]
            total += stats.multivariate_normal(h @ mean, s).logpdf(row[seen])
            gain = np.linalg.solve(s, h @ covariance).T
            mean, covariance = mean + gain @ (row[seen] - h @ mean), covariance - gain @ s @ gain.T
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for i in reversed(range(len(y) - 1)):
        (m, p), (ahead, wide), (later, narrow) = filtered[i], predicted[i + 1], smoothed[0]
        gain = p @ transitions[i][0].T @ np.linalg.pinv(wide)
        smoothed.insert(0, (m + gain @ (later - ahead), p + gain @ (narrow - wide) @ gain.T))
    return Moments(total, *map(np.array, zip(*filtered, strict=True)), *map(np.array, zip(*smoothed, strict=True)))


def kalman_loop(y, mean, covariance, a, q, h, r):
    """The log-likelihood by the loop that a torch user would write."""
    total = 0.0
    for i, row in enumerate(y):
        if i:
            mean, covariance = a @ mean, a @ covariance @ a.T + q
        residual, s = row - h @ mean, h @ covariance @ h.T + r
        gain = torch.linalg.solve(s, h @ covariance).T
        total = total - 0.5 * (residual @ torch.linalg.solve(s, residual) + torch.logdet(2 * math.pi * s))
        mean, covariance = mean + gain @ residual, covariance - gain @ h @ covariance
    return total


def cubature_filter(y, mean, covariance, step, q, observe, r):
    """Arasaratnam and Haykin's filter and smoother for a map, with `r` the variance of each observed component."""

    def moments(function, mean, covariance):
        offsets = math.sqrt(len(mean)) * torch.linalg.cholesky(covariance).T
        offsets = torch.cat([offsets, -offsets])
        values = function(mean + offsets)
        centred = values - values.mean(0)
        return values.mean(0), centred.T @ centred / len(offsets), offsets.T @ centred / len(offsets)

    total, filtered, moves = 0.0, [], []
    for i, row in enumerate(y):
        if i:
            mean, covariance, cross = moments(step, mean, covariance)
            covariance = covariance + q
            moves.append((mean, covariance, cross @ covariance.inverse()))
        if not row.isnan().any():
            level, s, cross = moments(observe, mean, covariance)
            s = s + r * torch.eye(len(s), dtype=s.dtype)
            total += float(torch.distributions.MultivariateNormal(level, s).log_prob(row))
            gain = cross @ s.inverse()
            mean, covariance = mean + gain @ (row - level), covariance - gain @ cross.T
        filtered.append((mean, covariance))
    smoothed = filtered[-1:]
    for (m, p), (ahead, wide, gain) in zip(filtered[-2::-1], moves[::-1], strict=True):
        smoothed.insert(0, (m + gain @ (smoothed[0][0] - ahead), p + gain @ (smoothed[0][1] - wide) @ gain.T))
    columns = (*zip(*filtered, strict=True), *zip(*smoothed, strict=True))
    return Moments(total, *(torch.stack(column).numpy(force=True) for column in columns))


class GridResult(NamedTuple):
    log_likelihood: float
    filtered: np.ndarray  # (T, n) masses of the grid's points
    smoothed: np.ndarray


def grid_filter(start, transitions, likelihoods):
    """Forward-backward on a grid: masses `(n,)`, a (from, to) matrix or None before each row of `(T, n)`."""
    total, filtered, mass = 0.0, [], start / start.sum()
    for transition, likelihood in zip(transitions, likelihoods, strict=True):
        mass = (mass if transition is None else mass @ transition) * likelihood
        total += math.log(mass.sum())
        mass = mass / mass.sum()
        filtered.append(mass)
    message, smoothed = np.ones_like(mass), [mass]
    for i in reversed(range(1, len(filtered))):
        message = transitions[i] @ (message * likelihoods[i])
        message = message / (filtered[i - 1] @ message)
        smoothed.insert(0, filtered[i - 1] * message)
    return GridResult(total, np.array(filtered), np.array(smoothed))


def fokker_planck(x, drift, variance, span):
    """The (from, to) matrix of a scalar Itô SDE over `span`, by eighth-order differences and a matrix exponential."""
    spacing = x[1] - x[0]
    first = np.pad([0, 4 / 5, -1 / 5, 4 / 105, -1 / 280], (0, len(x) - 5)) / spacing
    second = np.pad([-205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560], (0, len(x) - 5)) / spacing**2
    generator = drift[:, None] * linalg.toeplitz(-first, first)
    generator = generator + 0.5 * np.reshape(variance, (-1, 1)) * linalg.toeplitz(second)
    return linalg.expm(span * generator)


def particle_filter(y, particles, move, log_likelihood, generator):
    """The bootstrap filter with systematic resampling: `move(i, x)` leads up to row i. Returns log p(y) and means."""
    total, means, count = 0.0, [], len(particles)
    ladder = torch.arange(count, dtype=particles.dtype)
    for i, row in enumerate(y):
        particles = move(i, particles)
        log_weight = log_likelihood(particles, row)
        total += float(log_weight.logsumexp(0)) - math.log(count)
        weight = log_weight.softmax(0)
        means.append(weight @ particles)
        rungs = (ladder + torch.rand((), generator=generator, dtype=particles.dtype)) / count
        particles = particles[torch.searchsorted(weight.cumsum(0), rungs).clamp(max=count - 1)]
    return total, torch.stack(means)


def well_drift(x, a):
    return a * x * (1 - x * x)


def well_observe(x):
    return x * x + 0.3 * x


def well_times(count):
    return 0.5 * torch.arange(1, count + 1, dtype=torch.float64)


def well_series(count=100, a=2.0, seed=0):
    """Simulate the double well; return the states and the observations, `(count, 1)` each."""
    rng, steps = np.random.default_rng(seed), 200
    x, states = 0.5 * rng.normal(), []
    for kicks in rng.normal(size=(count, steps)) * DOUBLE_WELL_NOISE * math.sqrt(0.5 / steps):
        for kick in kicks:
            x += well_drift(x, a) * 0.5 / steps + kick
        states.append([x])
    y = well_observe(np.array(states)) + math.sqrt(DOUBLE_WELL_OBSERVATION_VARIANCE) * rng.normal(size=(count, 1))
    return torch.tensor(states, dtype=torch.float64), torch.tensor(y)


WELL_GRID = np.linspace(-3.2, 3.2, 161)


def well_grid_filter(y, a):
    """The double well's likelihood, filter and smoother on `WELL_GRID`, good to about 1e-6."""
    x, y = WELL_GRID, np.asarray(y.cpu()).reshape(-1, 1)
    transition = fokker_planck(x, well_drift(x, a), DOUBLE_WELL_NOISE**2, 0.5)
    likelihoods = stats.norm(well_observe(x), math.sqrt(DOUBLE_WELL_OBSERVATION_VARIANCE)).pdf(y)
    return grid_filter(stats.norm(0, 0.5).pdf(x), [transition] * len(y), np.nan_to_num(likelihoods, nan=1.0))


def well_particle_filter(y, a, count, steps, seed, dtype=torch.float64):
    """The double well's log-likelihood from `count` particles, with `steps` second-order steps between rows."""
    generator, h = torch.Generator().manual_seed(seed), 0.5 / steps
    variance = DOUBLE_WELL_OBSERVATION_VARIANCE

    def move(_, x):
        # Half a step's noise at each end, and between them the drift by the midpoint rule.
        for k in range(steps + 1):
            kick = DOUBLE_WELL_NOISE * math.sqrt(h if 0 < k < steps else h / 2)
            x = x.add_(torch.randn(count, generator=generator, dtype=torch.float32), alpha=kick)
            if k < steps:
                middle = torch.add(x, x - x * x * x, alpha=a * h / 2)
                x = x.add_(middle - middle * middle * middle, alpha=a * h)
        return x

    def log_likelihood(x, row):
        return (well_observe(x) - row).square() / (-2 * variance) - 0.5 * math.log(2 * math.pi * variance)

    start = 0.5 * torch.randn(count, generator=generator, dtype=dtype)
    return particle_filter(y.to(dtype), start, move, log_likelihood, generator)[0]


def epidemic_drift(x, infection, recovery):
    """Susceptible and infectious people, `(n, 2)`."""
    susceptible, infectious = x.unbind(-1)
    cases = infection * susceptible * infectious / POPULATION
    return torch.stack([-cases, cases - recovery * infectious], -1)


def epidemic_diffusion(x, infection, recovery):
    """The noise of the two kinds of event, infection and recovery, `(n, 2, 2)`."""
    susceptible, infectious = x.unbind(-1)
    cases, cures = (infection * susceptible * infectious / POPULATION).sqrt(), (recovery * infectious).sqrt()
    return torch.stack([-cases, torch.zeros_like(cases), cases, -cures], -1).unflatten(-1, (2, 2))


def epidemic_start():
    """The law of the state on day zero."""
    middle = torch.tensor([950.0, 20.0], dtype=torch.float64).log()
    spread = torch.tensor([0.01, 0.2], dtype=torch.float64)
    return torch.distributions.Independent(torch.distributions.LogNormal(middle, spread), 1)


def epidemic_paths(count, generator):
    """`count` states on day zero."""
    law = epidemic_start().base_dist
    return (law.loc + law.scale * torch.randn(count, 2, generator=generator, dtype=torch.float64)).exp()


def epidemic_day(x, infection, recovery, generator, steps=20):
    """Carry states over a day: the drift by the midpoint rule, and the noise as it is at the midpoint."""
    h = 1 / steps
    for _ in range(steps):
        middle = (x + 0.5 * h * epidemic_drift(x, infection, recovery)).clamp(min=1e-9)
        kicks = torch.randn(len(x), 1, 2, generator=generator, dtype=torch.float32) * math.sqrt(h)
        noise = (epidemic_diffusion(middle, infection, recovery) * kicks).sum(-1)
        x = (x + h * epidemic_drift(middle + noise / 2, infection, recovery) + noise).clamp(min=1e-9)
    return x


def epidemic_series(days, infection=0.5, recovery=0.2, seed=0):
    """Simulate an outbreak; return the states `(days, 2)` and the daily counts `(days, 1)`."""
    generator = torch.Generator().manual_seed(seed)
    x, states = epidemic_paths(1, generator), []
    for _ in range(days):
        x = epidemic_day(x, infection, recovery, generator)
        states.append(x[0])
    states = torch.stack(states)
    return states, torch.poisson(REPORTED * states[:, 1:], generator)


def epidemic_particle_filter(y, infection, recovery, count, seed=0, steps=10):
    """The outbreak's log-likelihood and filtered means, for counts on days 1, 2, and so on."""
    generator = torch.Generator().manual_seed(seed)
    return particle_filter(
        y,
        epidemic_paths(count, generator),
        lambda _, x: epidemic_day(x, infection, recovery, generator, steps),
        lambda x, row: torch.distributions.Poisson(REPORTED * x[:, 1]).log_prob(row),
        generator,
    )
