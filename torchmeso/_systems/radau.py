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

from torchmeso._limits import MAX_ELEMENTS, MAX_STEPS, require_within
from torchmeso._systems.ivp import IVP, SAME_TIME
from torchmeso._systems.monitor import Monitor
from torchmeso._systems.tolerance import FIRST_STEP, RowNorm
from torchmeso.errors import LimitError, ModelError

_STAGES = 5  # order nine; odd, so that one eigenvalue is real
_ITERATIONS = 10
_PATIENCE = 200  # failures of the iteration: several times what halving needs to cross all of float64's digits
_NEWTON_SHARE = 0.03  # of the tolerance; this and the step's factors are RADAU5's
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.9, 8.0, 0.2


class _Collocation(NamedTuple):
    nodes: np.ndarray  # (s,)
    powers: np.ndarray  # (s, s): from Z to the coefficients of τ, τ², ... in the collocation polynomial
    slopes: np.ndarray  # A⁻¹
    eigenvalues: np.ndarray  # (k,): the real one, then one of each conjugate pair
    to_modes: np.ndarray  # (k, s)
    from_modes: np.ndarray  # (s, k), of which the real part counts


@cache
def _collocation(stages: int) -> _Collocation:
    nodes = np.sort((Legendre.basis(stages, [0, 1]) - Legendre.basis(stages - 1, [0, 1])).roots().real)
    nodes[-1], degrees = 1.0, np.arange(1, stages + 1)
    powers = np.linalg.inv(nodes[:, None] ** degrees)
    slopes = (degrees * nodes[:, None] ** (degrees - 1)) @ powers
    values, vectors = np.linalg.eig(slopes)
    half = np.argsort(values.imag)[stages // 2 :]
    twice = np.where(np.arange(len(half)) > 0, 2, 1)
    return _Collocation(
        nodes, powers, slopes, values[half].astype(complex), np.linalg.inv(vectors)[half], vectors[:, half] * twice
    )


def jacobian(ivp: IVP, t: float, x: Tensor, scale: Tensor) -> Tensor:
    """∂f/∂x `(n, d, d)` by differences in one call, so that f need not be differentiable. `scale` is the size of x."""
    (n, d), dtype = x.shape, ivp.caller.dtype
    require_within(n * d * d * (_STAGES + 1), MAX_ELEMENTS, "numbers in the Jacobians", "ask for fewer runs")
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

    def __init__(self, ivp: IVP, norm: RowNorm) -> None:
        self.ivp, self.norm, self.rule = ivp, norm, _collocation(_STAGES)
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
            self.factors = torch.linalg.lu_factor_ex(shifts - self.jacobian)[:2]  # (k, n, d, d), and the pivots

    def _damp(self, defect: Tensor) -> Tensor:
        """Solve with the matrix of the real eigenvalue."""
        lu, pivots = (part[0] for part in self.factors)
        return torch.linalg.lu_solve(lu, pivots, defect[..., None].to(lu.dtype))[..., 0].real

    def extrapolate(self, z: Tensor, ratio: float) -> Tensor:
        """A guess for a step `ratio` times as long as the last, whose increments were z."""
        ahead = (1 + ratio * self.rule.nodes[:, None]) ** np.arange(1, len(z) + 1) - 1
        return _mix(z.new_tensor(ahead @ self.rule.powers), z)

    def collocate(
        self, t: float, end: float, x: Tensor, z: Tensor, slips: tuple[float | Tensor, float | Tensor]
    ) -> tuple[Tensor | None, int]:
        """The increments `(s, n, d)` from the guess z, or None if they do not converge; and the iterations."""
        h = end - t + (slips[1] - slips[0])
        times = [t + slips[0] + c * h for c in self.rule.nodes[:-1].tolist()] + [math.nextafter(end, t) + slips[1]]
        z, last = z * (h / (end - t)), math.inf
        for iteration in range(1, _ITERATIONS + 1):
            rates = torch.stack([self.ivp.rate(time, state) for time, state in zip(times, x + z, strict=True)])
            modes = _mix(self.to_modes, (rates - _mix(self.slopes, z) / h).to(self.to_modes.dtype))
            change = _mix(self.from_modes, torch.linalg.lu_solve(*self.factors, modes[..., None])[..., 0]).real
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
            slope = torch.tensordot(self.initial_slope, z, 1) / h
            error = self._damp(self.rate - slope)
            if (ratio := float(self.norm(error))) <= 1:
                return ratio
            # A start off the slow manifold shows as an error at any h, although the step damps it, and a second damping
            # removes that. But the step damps a mode that should grow as well.
            doubted = self.norm.ratios >= self.norm.ratios.max().clamp(max=1.0)
            again = self._damp(self.ivp.rate(self.after, x + error) - slope)
            ratio = float(self.norm(again))
            if ratio <= 1 and h * torch.linalg.eigvals(self.jacobian[doubted]).real.max() > 1:
                return float(self.norm(error))
            return ratio


class _RadauControl:
    """Chooses the steps, and holds the state between them."""

    def __init__(self, ivp: IVP, monitor: Monitor) -> None:
        self.ivp, self.monitor, self.norm = ivp, monitor, RowNorm(ivp)
        self.radau, self.eps = Radau(ivp, self.norm), torch.finfo(ivp.times.dtype).eps
        outputs = ivp.times.tolist()
        self.slips = dict(zip(outputs, ivp.times - ivp.times.detach(), strict=True)) if ivp.times.requires_grad else {}
        self.t, self.x = outputs[0], ivp.x0
        self.lead = outputs[1] - outputs[0]
        self.wish = ivp.options.get("first_step", FIRST_STEP * self.lead)  # the next step, if no stop is in its way
        self.past: tuple[Tensor, float] | None = None  # the last step's increments and length
        self.failures: list[float] = []  # the times at which Newton's method did not converge

    @property
    def shortest(self) -> float:
        return 8 * self.eps * max(abs(self.t), self.eps * self.monitor.span)

    def restart(self) -> None:
        """After a jump, the past tells nothing."""
        self.past, self.wish = None, max(self.wish, 4 * self.shortest)

    def attempt(self, stop: float) -> None:
        """Try one of equal steps to `stop`."""
        t, x, norm, radau = self.t, self.x, self.norm, self.radau
        norm.begin(x)
        self.monitor.check(t, x, self.wish, self.shortest, norm.ratios)
        count = math.ceil((stop - t) / min(self.wish, self.ivp.dt or math.inf) * (1 - SAME_TIME))
        end = stop if count <= 1 else t + (stop - t) / count
        h = end - t
        radau.linearise(t, x, h)
        guess = x.new_zeros(_STAGES, *x.shape)
        if self.past is not None and h <= _MOST_GROWTH * self.past[1]:
            guess = radau.extrapolate(self.past[0], h / self.past[1])
        z, iterations = radau.collocate(t, end, x, guess, (self.slips.get(t, 0.0), self.slips.get(end, 0.0)))
        if z is None:
            self._note_failure()
            self.wish, self.past = h / 2, None
            return
        norm.look_ahead(self.lead / h, 0.0)  # for a first move from zero only: it would excuse every fast transient
        ratio = radau.error(x, z, h)
        factor = self._factor(ratio, iterations)
        if ratio > 1:
            self.wish = h * min(factor, _SAFETY)
        else:
            self.wish = max(h * factor, self.wish) if end == stop and factor > 1 else h * factor
            self.t, self.x, self.past = end, x + z[-1], (z, h)

    def _factor(self, ratio: float, iterations: int) -> float:
        options = self.ivp.options
        safety = options.get("safety", _SAFETY) * (2 * _ITERATIONS + 1) / (2 * _ITERATIONS + iterations)
        factor = safety / max(ratio, self.eps) ** (1 / (_STAGES + 1))
        return min(max(factor, options.get("dfactor", _MOST_SHRINKING)), options.get("ifactor", _MOST_GROWTH))

    def _note_failure(self) -> None:
        """Refuse when failures keep coming, at a pace at which there would be more of them than steps are allowed."""
        self.failures.append(self.t)
        if len(self.failures) < _PATIENCE:
            return
        pace = (self.t - self.failures[-_PATIENCE]) / _PATIENCE
        if pace * MAX_STEPS < min(self.t - self.ivp.interval[0], self.ivp.interval[1] - self.t):
            raise ModelError(
                f"The stiff solver's iteration keeps failing near t = {self.t:.6g}: f jumps in the state there, as dry "
                "friction does, or its dtype is too coarse. Smooth the jump, use float64, or loosen `rtol` or `atol`."
            )


def solve_stiff(ivp: IVP, monitor: Monitor) -> Tensor:
    """Steps end on the output times, since a stiff step can be far too long to interpolate."""
    outputs, breaks = ivp.times.tolist(), {ivp.interval[0], *ivp.breaks.tolist()}
    control, states, counted = _RadauControl(ivp, monitor), [ivp.x0], 0
    for stop in sorted(breaks.union(outputs))[1:]:
        if control.t in breaks:
            control.restart()
        while control.t < stop:
            control.attempt(stop)
            if len(monitor.starts) - counted > ivp.options.get("max_num_steps", math.inf):
                raise LimitError("The solver needs more steps than options['max_num_steps'] allows.")
        if stop == outputs[len(states)]:
            states.append(control.x)
            counted = len(monitor.starts)
    return torch.stack(states)


def _mix(matrix: Tensor, stack: Tensor) -> Tensor:
    return (matrix @ stack.flatten(1)).unflatten(1, stack.shape[1:])
