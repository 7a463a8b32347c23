"""A Gaussian random process, as the law of the coefficients of a series."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import check_count, check_covariance, check_times
from torchmeso._limits import MAX_DIMENSION, require_within
from torchmeso._warning import warn
from torchmeso.laws._base import Law, Recipe, as_tensor, float_dtype, wide
from torchmeso.laws._gaussian import standard
from torchmeso.laws._series import KarhunenLoeve, Spectral

_MOST_TIMES = 8_000  # the eigenvectors then take 0.5 GB and about a minute
_LEAST_EXPLAINED = 0.5  # below this share of the variance, the series is a different process
_OVERSHOOT = 0.1  # durations: an adaptive solver may look this far past the last time


class RandomProcess(Recipe):
    """A zero-mean Gaussian process, written as a series whose `terms` coefficients are independent standard normals.

    As a law it is that of the coefficients: pass it as `params`, and call `at` inside the drift, where you may add a
    mean or an envelope. For white noise use `tm.SDE`. The basis is computed here, so to train the covariance's
    tensors, make the process anew at each step.

    Args:
        t: Increasing times `(T,)` that span the whole run. With a covariance, give several for each term, and at most
            8,000. With a spectrum, their step should be below π over the highest frequency that matters.
        covariance: A function `c(s, t)` that broadcasts, or the matrix `(T, T)`. Gives the Karhunen-Loève series,
            with cubic pieces between the times.
        spectrum: In its place, the one-sided power spectral density `S(ω)` of a stationary process, with ω in radians
            a unit of time, so that the variance is ∫₀^∞ S dω. Gives cosines and sines at the frequencies that hold the
            most variance. Double a two-sided one; for `G(f)` in hertz, pass `lambda w: G(w / (2 * pi)) / (2 * pi)`.
        terms: The number of coefficients, at most 2,000.

    Attributes:
        explained: The share of the variance that the series keeps; under a half gives an `AccuracyWarning`. For a
            spectrum, it is of that below π over t's step, or below the highest frequency that `terms` can reach if
            that is more.

    Example:
        The first term of Brownian motion holds 8 / π² of its variance.

        >>> import torch, torchmeso as tm
        >>> walk = tm.laws.RandomProcess(torch.linspace(0, 1, 101), torch.minimum, terms=1)
        >>> round(walk.explained, 2)
        0.81
        >>> walk.at(0.5, walk.sample(4)).shape
        torch.Size([4])
    """

    def __init__(
        self,
        t: Any,
        covariance: Callable[[Tensor, Tensor], Tensor] | Tensor | None = None,
        *,
        spectrum: Callable[[Tensor], Tensor] | None = None,
        terms: int,
    ) -> None:
        if (covariance is None) == (spectrum is None):
            raise ValueError("Give exactly one of `covariance` and `spectrum`.")
        self.t, self.terms = as_tensor(t), check_count(terms, "terms")
        require_within(self.terms, MAX_DIMENSION, "terms", "pass fewer `terms`")
        like = next((given for given in (t, covariance) if isinstance(given, Tensor)), None)
        self._dtype: torch.dtype | None = None if like is None else float_dtype(like)
        self._device: torch.device | None = None if like is None else like.device
        times = check_times(self.t, "t", self._device or self.t.device)
        if len(times) < (least := max(self.terms, 2) if spectrum is None else 2):
            raise ValueError(f"t has {len(times)} times, too few for terms={terms}: give at least {least}.")
        margin = _OVERSHOOT * (times[-1] - times[0])
        self._earliest, self._latest, self._like = times[0] - margin, times[-1] + margin, times
        self._series = self._from_covariance(covariance) if spectrum is None else self._from_spectrum(spectrum)
        self.explained = self._series.explained
        if self.explained < _LEAST_EXPLAINED:
            warn(
                f"terms={terms} keeps only {self.explained:.0%} of the process's variance. Raise `terms`, unless the "
                "system does not respond to the rest."
            )

    def basis(self, t: Tensor | float) -> Tensor:
        """The series' functions at the times `t` of any shape, as `(*t.shape, terms)`."""
        return self._basis(t).to(self._dtype or self._like.dtype)

    def at(self, t: Tensor | float, coefficients: Tensor) -> Tensor:
        """The process's values `(n,)` for `coefficients` `(n, terms)`, at one time `t`, or at a time for each row."""
        if not isinstance(coefficients, Tensor) or coefficients.shape[-1:] != (self.terms,):
            got = f"shape {tuple(coefficients.shape)}" if isinstance(coefficients, Tensor) else type(coefficients)
            raise ValueError(f"coefficients must be a tensor of shape (n, {self.terms}), but got {got}.")
        basis = self._basis(t).to(coefficients)
        return coefficients @ basis if basis.ndim == 1 else torch.einsum("...k,...k->...", coefficients, basis)

    def _law(self, name: str) -> Law:
        return standard(self.terms, self._like.device).replaced(dtype=self._dtype, device=self._device)

    def _basis(self, t: Tensor | float) -> Tensor:
        t = torch.as_tensor(t, dtype=self._like.dtype, device=self._like.device)
        if ((t < self._earliest) | (t > self._latest)).any():
            raise ValueError(
                f"t reaches outside the process's times, {self._like[0]:.6g} to {self._like[-1]:.6g}: build the "
                "RandomProcess on times that span the whole run."
            )
        return self._series(t)

    def _from_covariance(self, covariance: Any) -> KarhunenLoeve:
        count = len(self._like)
        require_within(
            count, _MOST_TIMES, "times of a process with a covariance", "pass a coarser `t`, or a `spectrum`"
        )
        if callable(covariance):
            t = self._like.to(self._dtype or self._like.dtype)
            covariance = covariance(t[:, None], t)
        matrix = as_tensor(covariance).to(self._like.device)
        if matrix.shape != (count, count):
            raise ValueError(
                f"covariance must be, or give for times ({count}, 1) and ({count},), a matrix of shape "
                f"({count}, {count}); got {tuple(matrix.shape)}."
            )
        check_covariance(matrix, "covariance")
        return KarhunenLoeve(self._like, wide(matrix), self.terms)

    def _from_spectrum(self, spectrum: Callable[[Tensor], Tensor]) -> Spectral:
        if not callable(spectrum):
            raise TypeError(f"spectrum must be a function of the angular frequency, but got {type(spectrum).__name__}.")

        def density(omega: Tensor) -> Tensor:
            return as_tensor(spectrum(omega.to(self._dtype or omega.dtype))).to(omega.device).expand_as(omega)

        return Spectral(self._like, density, self.terms)
