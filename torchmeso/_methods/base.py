"""What the verbs hand to a method, and what they get back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._checks import check_count, check_positive
from torchmeso._gaussian.kernels import Kernels, stack
from torchmeso._limits import MAX_KERNELS, MAX_RUNS, require_within
from torchmeso._report import Report, combined
from torchmeso.errors import DivergenceError, ModelError

DEFAULT_TOL = 0.01


@dataclass(frozen=True)
class Budget:
    """The caps and the aim as the user gave them; `None` is "not given"."""

    kernels: int | None = None
    runs: int | None = None
    tol: float | None = None

    def __post_init__(self) -> None:
        for name, limit in (("kernels", MAX_KERNELS), ("runs", MAX_RUNS)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(getattr(self, name), name))
                require_within(getattr(self, name), limit, name, f"pass a smaller `{name}`")
        if self.tol is not None:
            object.__setattr__(self, "tol", check_positive(self.tol, "tol"))

    @property
    def aim(self) -> float | None:
        """The error to reach; `None` when only caps were given, which are then put to the best use."""
        if self.tol is None and self.kernels is None and self.runs is None:
            return DEFAULT_TOL
        return self.tol


class Outcome(NamedTuple):
    kernels: Kernels  # (*batch, T, K, ...), in the working dtype
    report: Report


def together(outcomes: list[Outcome], batch_shape: torch.Size) -> Outcome:
    """One outcome from those of a batch's elements, in the order of their flat indices."""
    kernels = stack([outcome.kernels for outcome in outcomes]) if batch_shape else outcomes[0].kernels
    report = replace(combined([outcome.report for outcome in outcomes]), kernels=kernels.size)
    return Outcome(kernels.reshape((*batch_shape, kernels.mean.shape[-3])), report)


@dataclass(frozen=True)
class Simulator:
    """A model as the static methods see it: inputs `(n, size)` to responses `(n, T, d)`, in the working dtype.

    A failed run comes back as NaN or infinity, because only the method knows what probability it stands for.
    """

    run: Callable[[Tensor], Tensor]
    times: Tensor | None = None  # (T,) for a system; a map has T = 1 and no times
    describe: Callable[[Tensor], str] | None = None  # one row of inputs, in the user's terms

    def __call__(self, theta: Tensor) -> Tensor:
        return self.run(theta)

    def require_finite(self, theta: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        """Raise if a run failed. `weights` `(n,)` is the probability that each row stands for (default: equal)."""
        broken = ~y.isfinite().all(-1)  # (n, T)
        failed = broken.any(-1)
        if not failed.any():
            return
        weights = torch.ones_like(failed, dtype=y.dtype) if weights is None else weights.detach()
        share = float(weights[failed].sum() / weights.sum())
        row = theta[torch.where(failed, weights, -1.0).argmax()].detach()
        example = self.describe(row) if self.describe else format_row(row)
        if self.times is None:
            raise ModelError(
                f"The model gave NaN or infinite values for about {percent(share)} of the probability, for instance "
                f"at the input {example}. Give the law a support on which the model is defined, or mend the model."
            )
        # A path counts from its first failure, so this is the first output time by which all of them have failed.
        time = float(self.times[broken[failed].int().argmax(-1).max()])
        raise divergence(time, share, f", for instance from the input {example}")


def divergence(time: float, share: float, detail: str = "") -> DivergenceError:
    return DivergenceError(
        f"The system diverges: by t = {time:.6g} about {percent(share)} of the probability has become NaN or "
        f"infinite{detail}. End `t` earlier, keep the inputs where the system is stable, or mend its functions.",
        time,
        share,
    )


def undefined(name: str, t: float, share: float | None = None) -> ModelError:
    """For an `output` or a `limit` that gave no number."""
    part = "" if share is None else f" for about {percent(share)} of the probability"
    return ModelError(
        f"{name} gave NaN or infinite values at t = {t:.6g}{part}. Give the system a `support` on which it is defined, "
        "or mend it."
    )


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def format_row(row: Tensor, most: int = 12) -> str:
    """Numbers for a message."""
    values = [f"{value:.6g}" for value in row[:most].tolist()]
    return f"[{', '.join(values + ['...'] * (len(row) > most))}]"
