"""A Bouc-Wen oscillator under a Kanai-Tajimi ground motion that swells and fades, and a plain loop that samples it."""

import math

import torch

import torchmeso as tm

OMEGA = 2 * math.pi
NOISE = (0.02 * math.pi) ** 0.5

# From two million paths.
TIMES = (2.0, 4.0, 6.0)
DEVIATIONS = (0.0346, 0.0343, 0.0235)  # of the displacement
PASSAGES = {0.08: 0.230, 0.18: 9.6e-4}  # of |x| by t = 6; the second is good to 2 %


def drift(t, state, params=None):
    x, v, z, soil, rate = state.unbind(-1)
    ground = 225 * soil + 18 * rate
    force = t / 2 * (1 - t / 2).exp() * ground - 0.1 * OMEGA * v - OMEGA**2 * (0.1 * x + 0.9 * z)
    return torch.stack([v, force, v - 25 * (v.abs() * z + v * z.abs()), rate, -ground], -1)


def oscillator():
    """The system and its start, at rest."""
    diffusion = torch.tensor([[0.0], [0.0], [0.0], [0.0], [NOISE]], dtype=torch.float64)
    return tm.SDE(drift, diffusion), torch.zeros(5, dtype=torch.float64)


def sample(count, steps, seed=0, block=8192):
    """Heun's method up to t = 6, in blocks that fit the cache: x at `TIMES`, and the largest |x| by each of them."""
    generator, h = torch.Generator("cpu").manual_seed(seed), TIMES[-1] / steps
    times, blocks = torch.arange(steps + 1, dtype=torch.float64, device="cpu") * h, []
    for first in range(0, count, block):
        state = times.new_zeros(min(block, count - first), 5)
        peak, rows = state[:, 0], []
        for i in range(steps):
            kick = NOISE * h**0.5 * torch.randn(len(state), generator=generator, device="cpu")
            slope = drift(times[i], state)
            ahead = state.add(slope, alpha=h)
            ahead[:, 4] += kick
            state = state.add(slope + drift(times[i + 1], ahead), alpha=h / 2)
            state[:, 4] += kick
            peak = torch.maximum(peak, state[:, 0].abs())
            if (i + 1) % (steps // len(TIMES)) == 0:
                rows.append(torch.stack([state[:, 0], peak]))
        blocks.append(torch.stack(rows, 1))
    return torch.cat(blocks, -1).unbind()
