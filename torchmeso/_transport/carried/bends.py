"""How far from linear a step is across a density, and along which directions.

A bend is a matrix in the density's white coordinates. Its eigenvalues are about the L1 errors that a single Gaussian
would make along its eigenvectors: the deviations of the step's slopes from their mean, in deviations of the result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._gaussian.factor import diagonal, gram, identity, quick_factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.even import draws
from torchmeso._systems.runge_kutta import MERSON
from torchmeso._transport.carried.steps import blur
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.problem import Problem
from torchmeso._transport.step.move import Span
from torchmeso._transport.step.observation import Observation
from torchmeso._transport.step.passage import find_wall
from torchmeso._transport.step.tilting import tilt

_PROBES = 32
_SECANT = 0.3  # in deviations: a slope over this distance also sees a jump
_KNOWN = 0.01  # a coordinate without spread is judged against this share of how far it moves


class Linearisation(NamedTuple):
    """What a move would do to the densities."""

    before: Tensor  # (B, d, d): the bend, by the directions that it depends on
    after: Tensor  # (B, d, d): and by those that it moves, in the frame `end`
    slope: Tensor  # (B, d, d): from white coordinates to the state at the end
    end: Whitening
    error: Tensor  # (B,): of the Runge-Kutta step, in deviations


def _finite(values: Tensor) -> Tensor:
    """A probe may lie where a function is not defined; if kernels go there, the step says so."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def power(matrix: Tensor, exponent: float, most: float | None = None) -> Tensor:
    """A power of symmetric matrices, with its eigenvalues kept from 0 to `most`."""
    values, vectors = torch.linalg.eigh(_finite(matrix))
    return (vectors * (values.clamp(min=0) ** exponent).clamp(0, most).unsqueeze(-2)) @ vectors.mT


def causes(linearised: Linearisation, frame: Whitening, discrete: bool) -> Tensor:
    """`(B, d, d)`, over the state's covectors: what a move's bend depends on, and what changes that."""
    slope = frame.whitener @ linearised.slope
    # The bend is that of the middle of a span, so for a flow the difference backwards is the central one.
    change = slope if discrete else _finite(torch.linalg.inv_ex(slope).inverse) - identity(slope.shape[-1], slope)
    parts = gram(linearised.before), gram(change.mT @ linearised.before)
    first, second = (part / diagonal(part).sum(-1)[:, None, None].clamp(min=1e-300) for part in parts)
    return frame.whitener.mT @ (first + second / 3) @ frame.whitener


def _probes(kernels: Kernels, frame: Whitening) -> Tensor:
    """`(B, P, 1 + d, d)`: points of the mixture, each with a neighbour along every white axis."""
    offsets = torch.cat([0 * frame.root[..., :1], _SECANT * frame.root], -1).mT
    return draws(*kernels[:2], quick_factor(kernels.covariance), _PROBES).unsqueeze(-2) + offsets.unsqueeze(1)


def _slopes(values: Tensor) -> Tensor:
    """`(B, P, d, m)`."""
    return _finite((values[..., 1:, :] - values[..., :1, :]) / _SECANT)


def _occupied(covariance: Tensor, frame: Whitening) -> Tensor:
    """`(B, 1, d, d)`: projects out the white directions that hold nothing but rounding."""
    return (frame.whitener @ covariance @ frame.whitener.mT).unsqueeze(1)


def _amplitude(slopes: Tensor) -> Tensor:
    return power(gram(slopes).mean(1), 0.5, 1e3)


def of_function(kernels: Kernels, frame: Whitening, function: Callable[[Tensor], Tensor]) -> Tensor:
    """The bend of a function whose columns are each judged by their own spread."""
    values = function(_probes(kernels, frame))
    slopes = _occupied(kernels.moments()[1], frame) @ _slopes(values)
    size = _finite(values).abs().amax((1, 2), keepdim=True)
    spread = slopes.square().sum(2, keepdim=True).mean(1, keepdim=True).sqrt() + 1e-5 * size + 1e-150
    return _amplitude((slopes - slopes.mean(1, keepdim=True)) / spread)


def of_observation(kernels: Kernels, observation: Observation) -> Tensor:
    """The bend of the update of a Gaussian with the mixture's moments, which may reach where `observe` is undefined."""
    whole, eye = kernels.as_one(), identity(kernels.dim, kernels.mean)
    try:
        tilted, _ = tilt(whole, observation, False, 1)
    except ValueError:
        return eye.expand_as(whole.covariance[:, 0])
    misfit, bend = tilted.misfit[..., None], tilted.bend[:, 0]
    # The residual's weight along a direction that it does not depend on is the least of all, unless there is none such.
    least = torch.linalg.eigvalsh(_finite(bend))[:, :1, None]
    along = bend - least * (least < 2 * misfit) * (kernels.dim > 1) * eye + 1e-6 * least * eye
    share = along / diagonal(along).sum(-1)[:, None, None].clamp(min=1e-300)
    sound = tilted.log_weight.isfinite().unsqueeze(-1) & misfit.isfinite()
    return torch.where(sound, power(2 * misfit * share, 0.5, 1.0), eye)


def of_wall(problem: Problem, t: float, frame: Whitening, slope: Tensor, reach: float) -> Tensor:
    """A wall within `reach` deviations of `frame` cuts across its normal. `slope` leads there from white axes."""
    distance, normal = find_wall(problem, frame.origin.unsqueeze(1), frame.root.unsqueeze(1), [t])
    across = (normal @ slope).mT
    across = across / across.norm(dim=1, keepdim=True).clamp(min=1e-2)
    return gram(across) * (distance < reach).unsqueeze(-1)


def of_move(problem: Problem, kernels: Kernels, frame: Whitening, span: Span) -> Linearisation:
    dynamics, h = problem.dynamics, span[1] - span[0]
    kernels = kernels._replace(covariance=kernels.covariance + blur(problem, frame.origin, span).unsqueeze(1))
    points = _probes(kernels, frame)
    if dynamics.discrete:
        (ends, noise), error = dynamics.transition(span[0], points), None
    else:
        ends, error = dynamics.flow(points, *span, MERSON)
        noise = h / 2 * _finite(dynamics.noise(dynamics.within(*span)[1], points))
    occupied = _occupied(kernels.moments()[1], frame)
    slopes = occupied @ _slopes(ends)
    centre = _finite(ends[:, :, 0]).median(1).values
    covariance = gram(slopes.mT).mean(1) + (noise if noise.ndim == 2 else noise[:, :, 0].mean(1))
    if problem.jumps is not None:
        expected = h * dynamics.jump_rate(sum(span) / 2, points[:, :, 0]).mean(1)[:, None, None]
        covariance = covariance + expected * problem.jumps.square
    end = Whitening.of(centre, covariance, dynamics.dtype)
    rounding = 4 * torch.finfo(dynamics.dtype).eps / _SECANT * _finite(ends).abs().amax((1, 2), True)
    varying = slopes - slopes.mean(1, keepdim=True)
    varying = (varying - varying.clamp(-rounding, rounding)) @ end.whitener.mT.unsqueeze(1) @ _occupied(covariance, end)
    before, after = _amplitude(varying), _amplitude(varying.mT)
    split = 0 * centre[:, 0]  # the error of taking noise and drift in turn
    if noise.ndim > 2:  # a noise that varies skews the density as a slope that varies does
        whitener = end.whitener[:, None, None]
        rising = _slopes(((whitener @ noise) * whitener).sum(-1))
        before, after = before + _amplitude(occupied @ rising), after + _amplitude(rising.mT)
        split = (occupied @ rising).square().sum((-2, -1)).mean(1)
    if problem.jumps is not None:  # their skew is their share of the variance times their size
        white = end.whitener @ problem.jumps.square @ end.whitener.mT
        skew = power(expected * white * diagonal(white).sum(-1).sqrt()[:, None, None], 1.0, 1.0)
        after, split = after + 2 * skew, split + expected.flatten() ** 3 / 30
    error = 0 * split if error is None else _step_error(problem, span, points, ends, error, end, covariance) + split
    return Linearisation(before, after, slopes.mean(1).mT, end, error)


def _step_error(
    problem: Problem, span: Span, points: Tensor, ends: Tensor, error: Tensor, end: Whitening, covariance: Tensor
) -> Tensor:
    """`(B,)`, in deviations: Runge and Kutta's `error` at the probes, and Simpson's for a noise that reads t."""
    dynamics, h, dim = problem.dynamics, span[1] - span[0], problem.dynamics.dim
    spread, travel = end.root.norm(dim=-1)[:, None, :dim], (ends - points)[:, :, 0, :dim].abs()
    known = diagonal(covariance)[:, None, :dim] < (1e-9 * travel).square()
    scale = spread + travel * (_KNOWN * known + 1e7 * torch.finfo(dynamics.dtype).eps ** 1.5)
    relative = (error[:, :, 0].abs() / scale).masked_fill(scale.isinf(), math.inf).amax(-1)
    relative = relative.nan_to_num(1e3, 1e3).mean(-1)
    if not problem.steady_system and dynamics.fields.constant_noise is None:
        # Simpson's rule errs by the fourth difference of the noise over its quarter points, over twelve.
        first, last = dynamics.within(*span)
        quarters = (dynamics.noise(first + (last - first) * i / 4, points[:, :1, 0]) for i in range(5))
        fourth = torch.stack([diagonal(part) for part in quarters]).diff(n=4, dim=0)[0]
        relative = relative + (h / 12 * fourth[..., :dim].abs() / spread.square()).nan_to_num(0.0).amax((1, 2))
    return relative
