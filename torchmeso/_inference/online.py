"""A filter that takes one observation at a time."""

import contextlib
import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchmeso._checks import broadcast
from torchmeso._gaussian.kernels import point_masses
from torchmeso._inference import known
from torchmeso._inference.batch import SeriesBatch
from torchmeso._inference.cubature import CubatureFilter
from torchmeso._inference.filtering import divergence_in_real_time
from torchmeso._inference.observed import Observed, as_observations
from torchmeso._inference.streams import KalmanStream, Posterior, TransportStream, resumed
from torchmeso._mixture import GaussianMixture, from_kernels
from torchmeso._propagation.cohorts import together
from torchmeso._propagation.timetable import Timetable, first_place, rounding, series_name, snapped
from torchmeso._report import Report
from torchmeso._transport.problem import Problem, Runaway, Unsuited, Want
from torchmeso._transport.runs import displayed
from torchmeso._transport.step.observation import ImpossibleObservation
from torchmeso._warning import warn
from torchmeso.laws._base import as_tensor


class Online:
    """The filter that `StateSpaceModel.online` returns.

    It keeps the last posterior and no gradients, so its memory does not grow. It also keeps what it has learnt of the
    model's functions: make a new one when parameters change.

    The first step of a nonlinear model is slow, since it chooses a lattice on a series that it simulates at the model's
    first times. A step that the lattice does not suit, such as an outlier or a very short gap, is solved on its own and
    takes longer.
    """

    def __init__(self, observed: Observed, timetable: Timetable, batch: torch.Size, size: int) -> None:
        self._observed, self._timetable, self._batch, self._size = observed, timetable, batch, size
        start = timetable.t0
        self._time = start.flatten()[0] if (start == start.flatten()[0]).all() else start  # or one for each series
        self._last: Posterior | None = None
        self._steady: tuple[SeriesBatch, Problem] | None = None  # a step to copy, if the system does not read t
        self._kalman: KalmanStream | None = KalmanStream(observed)  # until the model proves not to be linear
        self._transport = TransportStream(observed, timetable.setting)

    @torch.no_grad()
    def step(self, t: Any, y: Any) -> tuple[GaussianMixture, Tensor]:
        """Take in one observation. After an error the filter is as it was before the step.

        Args:
            t: A number, or, unless a function reads `t`, `(*batch,)` with NaN for the series that have nothing new. It
                must be later than the last step's; the first may be the model's `t0`.
            y: What was seen, `(*batch, m)`. NaN marks what is missing.

        Returns:
            The state's law at `t` given all that has been seen, and log p(y | the earlier ones), `(*batch,)`.
        """
        (time, y), aim, dtype = self._read(t, y), self._observed.aim, self._timetable.setting.dtype
        batch, problem = self._problem(time, y)
        try:
            result = self._advance(problem)
        except Runaway as runaway:
            raise divergence_in_real_time(problem, runaway, False) from None
        if result.log_evidence.isneginf().any():
            raise ImpossibleObservation
        row = len(problem.times) - 1
        kernels = batch.shaped_kernels(displayed(problem, {row: result.kernels}, aim)[row])
        self._time, self._batch, self._last = time, y.shape[:-2], result
        met = result.error is None or result.error <= aim
        if not met:
            warn(
                f"The estimated error of this step is {result.error:.2g} nats, over tol={aim:g}. Raise `kernels`, or "
                "accept a larger `tol`."
            )
        report = Report(problem.dynamics.runs, kernels.size, result.error, 0.0, met)
        mixture = from_kernels(kernels, report=report, dtype=dtype)
        return mixture, batch.shaped(result.log_evidence).to(dtype)  # type: ignore[return-value]

    def _read(self, t: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Each series' time, and its row `(*batch, 1, m)`."""
        time, y, last = as_tensor(t).to(self._time), as_observations(y, self._time), self._time
        time, y = time.reshape(()) if time.numel() == 1 else time, y.reshape(y.shape or (1,))
        if y.shape[-1] != self._size:
            raise ValueError(f"y must have the shape (*batch, {self._size}) of one row, but has {tuple(y.shape)}.")
        batch, first = broadcast(y=y.shape[:-1], t=time.shape, model=self._batch), self._last is None
        if not first and batch != self._batch:
            raise ValueError(
                f"The batch was {tuple(self._batch)} at the first step, and cannot grow to {tuple(batch)}."
            )
        idle = time.isnan() & y.isnan().all(-1) & bool(time.ndim)
        time = snapped(time, last, max(self._timetable.eps, rounding(t))) if first else time
        legal = idle | (time.isfinite() & (time >= last if first else time > last))
        if (place := first_place(~legal)) is not None:
            now, before = (part.expand(legal.shape)[place] for part in (time, last))
            raise ValueError(
                f"In {series_name(place)}, t = {now:.10g}, but it must be finite and follow {before:.10g}. In a batch "
                "of times, NaN in both t and y leaves a series as it is."
            )
        return torch.where(time.isnan(), last, time) if time.ndim else time, y.expand(*batch, -1).unsqueeze(-2)

    def _problem(self, time: Tensor, y: Tensor) -> tuple[SeriesBatch, Problem]:
        if self._steady is not None and not (time.ndim or self._time.ndim):
            batch, problem = self._steady[0], copy.copy(self._steady[1])  # with what it has learnt of its functions
            vars(problem).update(t0=float(self._time), times=[float(time)], series=batch.series(y), seen=[True])
            vars(problem).pop("unshared", None)
            return batch, problem
        gap = dataclasses.replace(self._timetable, t=time.unsqueeze(-1), start=self._time)
        if (cohort := together(gap, None, self._observed.observe)) is None:
            raise ValueError(
                "The series have their own times, but a function reads t, or the solver has options. Make one model, "
                "and one online filter, for each series."
            )
        batch = SeriesBatch(self._observed, cohort, y)
        problem = dataclasses.replace(batch.problem, want=Want.DENSITIES, hidden=len(cohort.times) - 1)
        if problem.knots is None and problem.horizon and problem.steady_system:
            self._steady = batch, problem
        return batch, problem

    def _advance(self, problem: Problem) -> Posterior:
        last = self._last
        if self._kalman is not None:
            with contextlib.suppress(Unsuited):
                return self._kalman.step(problem, last)
            self._kalman = None
        if known.is_known(problem):
            total, states = known.followed(resumed(problem, last).unshared)
            return Posterior(total, point_masses(states[:, -1:]), 0.0)
        if self._observed.classic is not None:
            total, rows, _ = CubatureFilter(resumed(problem, last).unshared, self._observed.classic).run()
            return Posterior(total, rows[-1], None)
        return self._transport.step(problem, last)
