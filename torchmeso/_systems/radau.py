"""The stiff solver: Radau IIA collocation, L-stable, with each row's own Jacobian and one step size for all rows.

The increments Z at the nodes c solve A⁻¹Z / h = f(t + ch, x + Z). In the eigenvectors of A⁻¹, a simplified Newton step
is one d × d solve with λ/h − J for each eigenvalue λ (Hairer and Wanner, Solving ODEs II, section IV.8). Gradients
pass through those steps, and converge with them: J only sets how fast, and so needs no gradient of its own.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Legendre
from torch import Tensor

from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._systems.ivp import IVP, SAME_TIME
from torchmeso._systems.monitor import Monitor
from torchmeso._systems.tolerance import FIRST_STEP, RowNorm
from torchmeso.errors import LimitError

STAGES = 5  # order nine; odd, so that one eigenvalue is real
_ITERATIONS = 10
_NEWTON_SHARE = 0.03  # of the tolerance; this and the step's factors are RADAU5's
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 8.0, 0.2


class _Rule(NamedTuple):
    nodes: np.ndarray  # (s,)
    powers: np.ndarray  # (s, s): from Z to the coefficients of τ, τ², ... in the collocation polynomial
    slopes: np.ndarray  # A⁻¹
    eigenvalues: np.ndarray  # (k,): the real one, then one of each conjugate pair
    to_modes: np.ndarray  # (k, s)
    from_modes: np.ndarray  # (s, k), of which the real part counts


@cache
def _rule(stages: int) -> _Rule:
    nodes = np.sort((Legendre.basis(stages, [0, 1]) - Legendre.basis(stages - 1, [0, 1])).roots().real)
    nodes[-1], degrees = 1.0, np.arange(1, stages + 1)
    powers = np.linalg.inv(nodes[:, None] ** degrees)
    slopes = (degrees * nodes[:, None] ** (degrees - 1)) @ powers
    values, vectors = np.linalg.eig(slopes)
    half = np.argsort(values.imag)[stages // 2 :]
    twice = np.where(np.arange(len(half)) > 0, 2, 1)
    return _Rule(
        nodes, powers, slopes, values[half].astype(complex), np.linalg.inv(vectors)[half], vectors[:, half] * twice
    )


def jacobian(ivp: IVP, t: float, x: Tensor, scale: Tensor) -> Tensor:
    """∂f/∂x `(n, d, d)` by differences in one call, so that f need not be differentiable. `scale` is the size of x."""
    (n, d), dtype = x.shape, ivp.caller.dtype
    require_within(n * d * d * (STAGES + 1), MAX_ELEMENTS, "numbers in the Jacobians", "ask for fewer runs")
    largest = scale.amax(-1, keepdim=True)
    scale = torch.where(scale > 0, scale, torch.where(largest > 0, largest, 1.0))
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    nudges = torch.diag_embed((scale * eps**0.5).clamp(min=tiny / eps))
    points = (x[:, None] + torch.cat([torch.zeros_like(x[:, None]), nudges], 1)).to(dtype).to(x.dtype)
    copies = ivp.rows(torch.arange(n, device=x.device).repeat_interleave(d + 1))
    rates = copies.rate(t, points.flatten(0, 1)).unflatten(0, (n, d + 1))
    widths = (points[:, 1:] - points[:, :1]).diagonal(dim1=1, dim2=2)
    return ((rates[:, 1:] - rates[:, :1]) / widths[..., None]).mT.nan_to_num(0.0, 0.0, 0.0)


class Radau:
    """Single steps. Times are floats, with a `slip` that is zero, and carries the gradient if the time has one."""

    def __init__(self, ivp: IVP, norm: RowNorm, stages: int = STAGES) -> None:
        self.ivp, self.norm, self.rule = ivp, norm, _rule(stages)
        self.slopes, self.initial_slope = ivp.x0.new_tensor(self.rule.slopes), ivp.x0.new_tensor(self.rule.powers[0])
        self.eigenvalues, self.to_modes, self.from_modes = (
            torch.as_tensor(part, dtype=ivp.x0.dtype.to_complex(), device=ivp.x0.device) for part in self.rule[3:]
        )

    def linearise(self, t: float, x: Tensor, h: float) -> None:
        """Prepare a step of length h from x."""
        with torch.no_grad():
            self.after = math.nextafter(t, math.inf)
            self.rate = self.ivp.rate(self.after, x)
            size = self.norm.size(x)
            self.jacobian = jacobian(self.ivp, self.after, x, torch.where(size > 0, size, h * self.rate.abs()))
            shifts = torch.diag_embed((self.eigenvalues / h)[:, None, None].expand(-1, 1, x.shape[1]))
            self.inverses = torch.linalg.inv_ex(shifts - self.jacobian).inverse  # (k, n, d, d)

    def extrapolate(self, z: Tensor, ratio: float) -> Tensor:
        """A guess for a step `ratio` times as long as the last, whose increments were z."""
        ahead = (1 + ratio * self.rule.nodes[:, None]) ** np.arange(1, len(z) + 1) - 1
        return _mix(z.new_tensor(ahead @ self.rule.powers), z)

    def collocate(self, t: float, end: float, x: Tensor, z: Tensor, slips: tuple) -> tuple[Tensor | None, int]:
        """The increments `(s, n, d)` from the guess z, or None if they do not converge; and the iterations."""
        h = end - t + (slips[1] - slips[0])
        times = [t + slips[0] + c * h for c in self.rule.nodes[:-1].tolist()] + [math.nextafter(end, t) + slips[1]]
        z, last = z * (h / (end - t)), math.inf
        self.norm.rate = torch.zeros_like(x)
        for iteration in range(1, _ITERATIONS + 1):
            rates = torch.stack([self.ivp.rate(time, state) for time, state in zip(times, x + z, strict=True)])
            modes = _mix(self.to_modes, (rates - _mix(self.slopes, z) / h).to(self.to_modes.dtype))
            change = _mix(self.from_modes, (self.inverses @ modes[..., None])[..., 0]).real
            z = z + change
            self.norm.end = (x + z[-1]).detach()
            size = float(self.norm(change.detach().abs().amax(0)))
            # What is left is a geometric series. The first step tells nothing of its ratio, or of the gradient's error.
            if iteration > 1 and (size <= _NEWTON_SHARE or size * size <= _NEWTON_SHARE * (last - size)):
                return z, iteration
            if size >= last or not change.isfinite().all():
                break
            last = size
        return None, iteration

    def error(self, x: Tensor, z: Tensor, h: float) -> float:
        """The defect of the collocation polynomial at the step's start, damped in the stiff directions."""
        with torch.no_grad():
            slope, damping = torch.tensordot(self.initial_slope, z, 1) / h, self.inverses[0].real
            error = (damping @ (self.rate - slope)[..., None])[..., 0]
            if (ratio := float(self.norm(error))) <= 1:
                return ratio
            # A start off the slow manifold shows as an error at any h, although the step damps it, and a second damping
            # removes that. But the step damps a mode that should grow as well.
            doubted = self.norm.ratios >= self.norm.ratios.max().clamp(max=1.0)
            again = (damping @ (self.ivp.rate(self.after, x + error) - slope)[..., None])[..., 0]
            ratio = float(self.norm(again))
            if ratio <= 1 and h * torch.linalg.eigvals(self.jacobian[doubted]).real.max() > 1:
                return float(self.norm(error))
            return ratio


def solve_stiff(ivp: IVP, monitor: Monitor) -> Tensor:
    """Steps end on the output times, since a stiff step can be far too long to interpolate."""
    norm, options = RowNorm(ivp, monitor.span), ivp.options
    radau, eps = Radau(ivp, norm), torch.finfo(ivp.times.dtype).eps
    outputs, jumps = ivp.times.tolist(), set(ivp.breaks.tolist())
    slips = dict(zip(outputs, ivp.times - ivp.times.detach(), strict=True)) if ivp.times.requires_grad else {}
    t, x, states = outputs[0], ivp.x0, [ivp.x0]
    wish = options.get("first_step", FIRST_STEP * (outputs[1] - t))
    past: tuple[Tensor, float] | None = None  # the last step's increments and length
    for stop in sorted(jumps.union(outputs[1:])):
        while t < stop:
            norm.begin(x)
            shortest = 8 * eps * max(abs(t), eps * monitor.span)
            if monitor.starts[-1:] != [t] and (t in jumps or t == outputs[0]):
                wish = max(wish, 4 * shortest)
            monitor.check(t, x, wish, shortest, norm.ratios)
            if len(monitor.starts) > options.get("max_num_steps", math.inf) * len(states):
                raise LimitError("The solver needs more steps than options['max_num_steps'] allows.")
            count = math.ceil((stop - t) / min(wish, ivp.dt or math.inf) * (1 - SAME_TIME))
            end = stop if count <= 1 else t + (stop - t) / count
            h = end - t
            radau.linearise(t, x, h)
            smooth = past is not None and t not in jumps and h <= _MOST_GROWTH * past[1]
            guess = radau.extrapolate(past[0], h / past[1]) if past and smooth else x.new_zeros(STAGES, *x.shape)
            z, iterations = radau.collocate(t, end, x, guess, (slips.get(t, 0.0), slips.get(end, 0.0)))
            if z is None:
                wish, past = h / 2, None
                continue
            # Only an entry's first move from zero is judged by its rate: later that would excuse every fast transient.
            norm.rate = z[-1].detach() * (norm.peak == 0) * ((outputs[len(states)] - outputs[0]) / (h * monitor.span))
            ratio = radau.error(x, z, h)
            safety = options.get("safety", _SAFETY) * (2 * _ITERATIONS + 1) / (2 * _ITERATIONS + iterations)
            factor = safety / max(ratio, eps) ** (1 / (STAGES + 1))
            factor = min(max(factor, options.get("dfactor", _MOST_SHRINKING)), options.get("ifactor", _MOST_GROWTH))
            if ratio > 1:
                wish, past = h * min(factor, _SAFETY), past if t not in jumps else None
                continue
            wish = max(h * factor, wish) if end == stop and factor > 1 else h * factor
            t, x, past = end, x + z[-1], (z, h)
        if stop == outputs[len(states)]:
            states.append(x)
    return torch.stack(states)


def _mix(matrix: Tensor, stack: Tensor) -> Tensor:
    return (matrix @ stack.flatten(1)).unflatten(1, stack.shape[1:])
