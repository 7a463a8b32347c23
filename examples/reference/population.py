"""A drug in thirty-odd subjects: absorption at the rate k, and Michaelis-Menten elimination of at most V an hour."""

import torch
from torch.distributions import Normal
from torchdiffeq import odeint

TYPICAL, SPREAD = (1.0, 4.0), 0.2  # the medians of (k, V), and the deviation of their logarithms
HOURS = (0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 18.0, 24.0)


def rates(x, k, v):
    """Of the amount in the gut and the concentration, `(n, 2)`."""
    gut, blood = x.unbind(-1)
    return torch.stack([-k * gut, k * gut - v * blood / (5 + blood)], -1)


def measurement(blood):
    return Normal(blood, 0.5 + 0.1 * blood.abs())


def subjects(count, seed=0):
    """`(count, 2)`: k and V."""
    z = torch.randn(count, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64, device="cpu")
    return torch.tensor(TYPICAL, dtype=torch.float64) * (SPREAD * z.to(torch.get_default_device())).exp()


def torchdiffeq_likelihood(theta, t, y, **options):
    """Of series `(n, T, 1)` at the times `(T,)` after a dose of 50, as a torchdiffeq user would write it."""
    start = theta.new_tensor([50.0, 0.0]).expand(len(theta), 2)
    paths = odeint(lambda _, x: rates(x, *theta.unbind(-1)), start, torch.cat([0 * t[:1], t]), **options)
    return measurement(paths[1:, :, 1].T).log_prob(y[..., 0]).sum(-1)
