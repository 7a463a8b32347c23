"""What sampled paths are gathered into, whether densities or a passage."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchmeso._gaussian.kernels import Kernels
from torchmeso._transport.problem import Problem, Runaway
from torchmeso._transport.sampled.stepping import Stepper
from torchmeso.points import cube


class Errors(NamedTuple):
    """`(B, ...)` each, in L1 or relative."""

    noise: Tensor  # falls like the root of the number of paths
    misfit: Tensor  # of a mixture to the paths, with their noise
    shift: Tensor  # what steps of twice the length change
    shift_noise: Tensor  # the noise in that


class Estimator(ABC):
    """Paths come in independent groups of `size`. Each span of `grid` is `parts` pairs of steps, or a Map's step."""

    smooth = True  # whether nothing that is measured spoils the steps' order
    work = 0.0  # of a path besides its steps, in about nanoseconds

    def __init__(self, problem: Problem, grid: list[float], size: int) -> None:
        self.problem, self.grid, self.size, self.parts = problem, grid, size, 1
        like = problem.centre
        self._sobol = cube(size, problem.start.dim, "sobol", dtype=like.dtype, device=like.device)

    def spans(self, i: int) -> list[tuple[float, float]]:
        """Those that lead up to `grid[i]`."""
        a, b = self.grid[max(i - 1, 0)], self.grid[i]
        return list(pairwise([*(a + (b - a) * j / self.parts for j in range(self.parts)), b])) if i else []

    def start(self, stepper: Stepper, groups: int) -> Tensor:
        """Each group is one scrambled Sobol set, shifted at random."""
        unit = (self._sobol + stepper.random("uniform", groups, 1, self._sobol.shape[-1])) % 1
        eps = torch.finfo(unit.dtype).eps
        return stepper.start(torch.special.ndtri(unit.flatten(1, 2).clamp(eps, 1 - eps)))

    def sharpen(self) -> bool:
        """Lower the misfit from the next `reset` on, if that can be done."""
        return False

    @abstractmethod
    def reset(self) -> None:
        """Forget all paths."""

    @abstractmethod
    def march(self, seed: int, groups: int, coupled: bool) -> Any:
        """New paths, as a pure function. `coupled` ones are also taken in steps of twice the length."""

    @abstractmethod
    def add(self, marched: Any) -> None: ...

    @abstractmethod
    def errors(self) -> Errors: ...

    @abstractmethod
    def result(self) -> tuple[Kernels | None, Tensor | None]:
        """DensityEstimator `(B, T, K, ...)`, or probabilities `(B, T)`."""


def require_finite(x: Tensor, t: float) -> None:
    if not math.isfinite(x.detach().sum()):
        share = (~x.isfinite().all(-1)).to(x.dtype).mean(-1)
        raise Runaway(share > 0, t, float(share.max()))


def without_gradient(value: Tensor, source: Tensor, cause: str) -> Tensor:
    """`value`, such that a backward pass to what `source` depends on raises, and gives no wrong answer."""
    if not source.requires_grad:
        return value

    def refuse(_: Tensor) -> NoReturn:
        raise RuntimeError(f"Sampled paths give no gradient here: {cause}")

    zero = 0 * source.sum()
    zero.register_hook(refuse)
    return value + zero
