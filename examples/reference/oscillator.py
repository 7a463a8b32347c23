"""Series of the Duffing oscillator's position, and their likelihood under any force by a grid and by particles."""

import math

import torch
from torch import nn
from torch.distributions import MultivariateNormal

import torchmeso as tm

GAP, COUNT = 0.5, 50
NOISE, START, OBSERVATION = 0.8, 0.5, 0.25  # variances: of the velocity's noise, the start, and what is seen


def force(x):
    """The acceleration `(..., 1)` at states `(..., 2)`."""
    position, velocity = x.split(1, -1)
    return position - 0.1 * position**3 - 0.4 * velocity


class Force(nn.Module):
    """A small network, and a weak spring that keeps paths near the data before anything is learnt."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 1)).double()

    def forward(self, x):
        return 0.3 * self.layers(x) - 0.5 * x.sum(-1, keepdim=True)


def fitted_network():
    """A `Force` that has been shown the true one."""
    network, x = Force(), (2 * torch.rand(512, 2, dtype=torch.float64) - 1) * torch.tensor([5.5, 4.0])
    optimiser = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(500):
        optimiser.zero_grad()
        (network(x) - force(x)).square().mean().backward()
        optimiser.step()
    return network


def drift(force, x):
    return torch.cat([x[..., 1:], force(x)], -1)


def model(force, **options):
    one = torch.eye(2, dtype=torch.float64)
    system = tm.SDE(lambda t, x: drift(force, x), math.sqrt(NOISE) * one[:, 1:])
    start, t = MultivariateNormal(0 * one[0], START * one), GAP * torch.arange(1, COUNT + 1)
    return tm.StateSpaceModel(system, start, t, lambda t, x: x[:, 0], OBSERVATION, t0=0, **options)


def move(force, x, steps, generator):
    """Over one gap: half a step's noise at each end, and between them the drift by the midpoint rule."""
    h, velocity = GAP / steps, x.new_tensor([0.0, 1.0])
    for i in range(steps + 1):
        kick = torch.randn(*x.shape[:-1], 1, generator=generator, dtype=torch.float32)
        x = x + math.sqrt(NOISE * h * (1 if 0 < i < steps else 0.5)) * kick * velocity
        if i < steps:
            x = x + h * drift(force, x + h / 2 * drift(force, x))
    return x


def log_density(y, position):
    return -(y - position).square() / (2 * OBSERVATION) - math.log(2 * math.pi * OBSERVATION) / 2


def simulate(count, seed=0):
    """`(count, COUNT, 1)`."""
    generator = torch.Generator().manual_seed(seed)
    x, positions = math.sqrt(START) * torch.randn(count, 2, generator=generator, dtype=torch.float64), []
    for _ in range(COUNT):
        x = move(force, x, 50, generator)
        positions.append(x[:, :1])
    noise = torch.randn(count, COUNT, 1, generator=generator, dtype=torch.float64)
    return torch.stack(positions, 1) + math.sqrt(OBSERVATION) * noise


def particle_likelihood(force, y, count, seed=0, steps=2):
    """A batched bootstrap filter with systematic resampling. Its gradient is that of Ścibior and Wood (2021)."""
    generator, total = torch.Generator().manual_seed(seed), 0.0
    x = math.sqrt(START) * torch.randn(len(y), count, 2, generator=generator, dtype=y.dtype)
    carried, ladder = torch.zeros_like(x[..., 0]), torch.arange(count, dtype=y.dtype)
    for row in y.unbind(1):
        x = move(force, x, steps, generator)
        log_weight = carried + log_density(row, x[..., 0])
        total, log_weight = total + log_weight.logsumexp(-1) - math.log(count), log_weight.log_softmax(-1)
        rungs = (ladder + torch.rand(len(y), 1, generator=generator, dtype=y.dtype)) / count
        index = torch.searchsorted(log_weight.detach().exp().cumsum(-1), rungs).clamp(max=count - 1)
        x, carried = x.take_along_dim(index.unsqueeze(-1), 1), (log_weight - log_weight.detach()).gather(1, index)
    return total


@torch.no_grad()
def grid_likelihood(y, force=force, steps=10):
    """By split Fourier steps, good to about 0.003 nats. The force must be nearly linear in the velocity."""
    x, v = (torch.linspace(-a, a, n + 1, dtype=y.dtype)[:-1] for a, n in ((8, 96), (9, 64)))
    kx, kv = (2 * math.pi * torch.fft.fftfreq(len(u), float(u[1] - u[0]), dtype=y.dtype) for u in (x, v))
    slope, bend = (
        torch.fft.ifft(k[:, None] * torch.fft.fft(torch.eye(len(v), dtype=y.dtype), dim=0), dim=0).real
        for k in (1j * kv, -(kv**2))
    )
    acceleration, h = force(torch.cartesian_prod(x, v)).reshape(len(x), 1, len(v)), GAP / steps
    pushed = torch.linalg.matrix_exp(h * (NOISE / 2 * bend - slope * acceleration))  # for each position
    shift = (-0.5j * h * kx[: len(x) // 2 + 1, None] * v).exp().unsqueeze(-1)
    mass = (-(x[:, None] ** 2 + v**2) / (2 * START)).exp()
    mass, total = (mass / mass.sum()).unsqueeze(-1), 0.0
    for row in y[..., 0].unbind(1):
        for i in range(steps + 1):
            mass = torch.fft.irfft(torch.fft.rfft(mass, dim=0) * shift ** (2 if 0 < i < steps else 1), dim=0)
            mass = pushed @ mass if i < steps else mass
        mass = mass * log_density(row, x[:, None, None]).exp()
        total, mass = total + mass.sum((0, 1)).log(), mass / mass.sum((0, 1))
    return total
