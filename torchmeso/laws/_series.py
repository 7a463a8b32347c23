"""The two series for a Gaussian process: each turns a time into one number for each coefficient."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmeso.laws._base import wide

_DISTINCT = 1e-9  # of the largest eigenvalue: closer ones have no eigenvectors of their own to differentiate
_LEAST_PERIOD = 1.25  # durations: a Fourier series repeats, and its end must not echo its start
_BAND = 0.9999  # of the variance: frequencies beyond this share get no terms
_SAMPLES_PER_BIN = 16


class KarhunenLoeve:
    """The leading eigenfunctions of a covariance (T, T) on the times t, joined by cubic pieces."""

    def __init__(self, t: Tensor, covariance: Tensor, terms: int) -> None:
        gaps = t.diff()
        root = ((torch.cat([gaps, gaps[:1] * 0]) + torch.cat([gaps[:1] * 0, gaps])) / 2).sqrt()  # trapezoid weights
        operator = root[:, None] * covariance * root
        modes = _leading_root((operator + operator.T) / 2, terms)
        self.explained = float((modes.square().sum() / operator.trace()).detach().nan_to_num(1.0))
        values = modes / root[:, None]
        slopes = torch.gradient(values, spacing=(t,), dim=0, edge_order=min(len(t) - 1, 2))[0]
        rise, first, last = values.diff(dim=0), slopes[:-1] * gaps[:, None], slopes[1:] * gaps[:, None]
        self.t, self.inner, self.gaps = t, t[1:-1].contiguous(), gaps
        self.pieces = torch.stack([values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise], 1)

    def __call__(self, t: Tensor) -> Tensor:
        piece = torch.searchsorted(self.inner, t.detach().contiguous())
        s = ((t - self.t[piece]) / self.gaps[piece]).clamp(0, 1).unsqueeze(-1)
        constant, linear, square, cube = self.pieces[piece].unbind(-2)
        return constant + s * (linear + s * (square + s * cube))


def _leading_root(matrix: Tensor, terms: int) -> Tensor:
    """Columns sqrt(value) vector for the largest eigenvalues, with a gradient that equal eigenvalues do not spoil."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrix.detach()))
    # A vector's sign is arbitrary; fix it by its first sizeable entry, so that the series does not flip with rounding.
    first = (vectors.abs() > 0.1 * vectors.abs().amax(0)).int().argmax(0, keepdim=True)
    vectors = vectors * vectors.gather(0, first).sign()
    scale = values.clamp(min=0).sqrt()
    root = vectors[:, :terms] * scale[:terms]
    if not matrix.requires_grad:
        return root
    gap, pair, least = values[:terms] - values[:, None], scale[:terms] + scale[:, None], _DISTINCT * values[0]
    # Within a cluster, follow the symmetric square root, which gives the same law.
    gain = torch.where(gap.abs() > least, scale[:terms] / gap, torch.where(pair.square() > least, 1 / pair, 0.0))
    return root + vectors @ (gain * (vectors.T @ (matrix - matrix.detach()) @ vectors[:, :terms]))


class Spectral:
    """A cosine and a sine at the middle of each of the frequency bins that hold the most variance."""

    def __init__(self, t: Tensor, spectrum: Callable[[Tensor], Tensor], terms: int) -> None:
        duration, pairs = float(t[-1] - t[0]), (terms + 1) // 2
        width = 2 * math.pi / (_LEAST_PERIOD * duration)
        highest = max(math.pi * (len(t) - 1) / duration, pairs * width)
        power = _bin_power(spectrum, width, highest, t)
        # With terms to spare, narrower bins serve better than empty ones.
        needed = int((power.detach().sort(descending=True).values.cumsum(0) < _BAND * power.detach().sum()).sum()) + 1
        if needed < pairs:
            width *= max(needed / pairs, 1 / _SAMPLES_PER_BIN)
            power = _bin_power(spectrum, width, highest, t)
        kept = power.detach().argsort(descending=True, stable=True)[:pairs].repeat_interleave(2)[:terms]
        positive = power[kept] > 0
        self.amplitude = torch.where(positive, power[kept], 1.0).sqrt() * positive
        self.frequency, self.start = (kept.to(t.dtype) + 0.5) * width, t[0]
        self.phase = (torch.arange(terms, device=t.device) % 2).to(t.dtype) * (math.pi / 2)
        self.explained = float((power[kept].sum() / 2 / power.sum()).detach().nan_to_num(1.0))

    def __call__(self, t: Tensor) -> Tensor:
        return self.amplitude * torch.cos((t - self.start).unsqueeze(-1) * self.frequency - self.phase)


def _bin_power(spectrum: Callable[[Tensor], Tensor], width: float, highest: float, like: Tensor) -> Tensor:
    """The integral of the spectrum over each bin, by the midpoint rule."""
    step, bins = width / _SAMPLES_PER_BIN, round(highest / width)
    omega = (torch.arange(bins * _SAMPLES_PER_BIN, dtype=like.dtype, device=like.device) + 0.5) * step
    density = wide(spectrum(omega))
    if not (density.isfinite() & (density >= 0)).all():
        raise ValueError(f"spectrum must be finite and not negative at all frequencies from 0 to {highest:.4g}.")
    return density.reshape(bins, -1).sum(-1) * step
