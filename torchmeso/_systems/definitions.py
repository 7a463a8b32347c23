"""The three kinds of system, as users write them."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchmeso._checks import check_choice, check_covariance, check_positive, working_dtype
from torchmeso._systems.solvers import SOLVERS, check_options
from torchmeso._systems.support import bounds_of
from torchmeso._systems.torchsde import drift_and_diffusion, is_sde_module

Callback = Callable[..., Tensor]


class ODE:
    """x' = f(t, x), solved for all rows in one batch, with the error held in every row.

    Args:
        f: Gives `(n, d)` from a scalar tensor `t`, the states `(n, d)` and, if there are any, `params`.
        solver: `"stiff"`, or the name of a torchdiffeq solver.
        rtol: The relative error of a step. Default: 1e-7, or 1e-5 in float32.
        atol: The absolute error of a step. Default: taken from each coordinate's own size, so units do not matter.
        breakpoints: Times at which f jumps or has a kink. No step crosses one. A pulse or step that is not listed is
            searched for, and found if it lasts a thousandth of the span.
        options: torchdiffeq's options for the solver. They add to the tolerance, `dt` and `breakpoints`.
    """

    _declared = False  # whether `breakpoints` is known to be complete, so that no pulse need be searched for

    def __init__(
        self,
        f: Callback,
        *,
        solver: str = "dopri5",
        rtol: float | None = None,
        atol: float | None = None,
        breakpoints: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.f = _callback(f, "f")
        self.solver = check_choice(solver, "solver", SOLVERS)
        self.rtol = None if rtol is None else check_positive(rtol, "rtol")
        self.atol = None if atol is None else check_positive(atol, "atol")
        self.breakpoints = None if breakpoints is None else _tensor(breakpoints, "breakpoints").flatten()
        self.options = check_options(solver, options)


class SDE:
    """dx = drift(t, x) dt + diffusion(t, x) dB.

    Args:
        drift: Gives `(n, d)`.
        diffusion: A matrix `(d, m)`, or a function that gives `(n, d, m)`.
        noise_covariance: The covariance `(m, m)` of dB per unit of time. Default: the identity.
        kind: `"ito"` or `"stratonovich"`.
        support: An elementwise torch constraint that the state never leaves, such as `constraints.positive`.
    """

    def __init__(
        self,
        drift: Callback,
        diffusion: Tensor | Callback,
        *,
        noise_covariance: Tensor | None = None,
        kind: str = "ito",
        support: Constraint | None = None,
    ) -> None:
        self.drift = _callback(drift, "drift")
        self.diffusion = diffusion if callable(diffusion) else _tensor(diffusion, "diffusion")
        if isinstance(self.diffusion, Tensor) and self.diffusion.ndim != 2:
            raise ValueError(
                f"diffusion must be a (d, m) matrix or a function, but has shape {tuple(self.diffusion.shape)}. "
                "For one noise per coordinate, pass torch.diag(scales)."
            )
        self.noise_covariance = None if noise_covariance is None else _covariance(noise_covariance)
        self.kind = check_choice(kind, "kind", ("ito", "stratonovich"))
        self.support = _support(support)


class Map:
    """x[i + 1] = step(t[i], x[i]) + noise.

    Args:
        step: Gives `(n, d)`.
        noise_covariance: A matrix `(d, d)`, or a function, called like `step`, that gives `(n, d, d)`.
        support: An elementwise torch constraint that the state never leaves.
    """

    def __init__(
        self, step: Callback, noise_covariance: Tensor | Callback | None = None, *, support: Constraint | None = None
    ) -> None:
        self.step = _callback(step, "step")
        constant = noise_covariance is not None and not callable(noise_covariance)
        self.noise_covariance = _covariance(noise_covariance) if constant else noise_covariance
        self.support = _support(support)


System = ODE | SDE | Map


def as_system(system: Any) -> System:
    """A torchsde-style module is an SDE, and any other callable an ODE."""
    if isinstance(system, System):
        return system
    if is_sde_module(system):
        drift, diffusion = drift_and_diffusion(system)
        return SDE(drift, diffusion, kind=check_choice(system.sde_type, "sde_type", ("ito", "stratonovich")))
    if callable(system):
        return ODE(system)
    raise TypeError(f"system must be a tm.ODE, tm.SDE, tm.Map or a function f(t, x), but got {type(system).__name__}.")


def is_noisy(system: System) -> bool:
    return isinstance(system, SDE) or (isinstance(system, Map) and system.noise_covariance is not None)


def _callback(function: Any, name: str) -> Callback:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (t, x), but got {type(function).__name__}.")
    return function


def _tensor(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    elif not value.is_floating_point():
        value = value.to(working_dtype(value.device))
    if not value.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinite values.")
    return value


def _covariance(value: Any) -> Tensor:
    matrix = _tensor(value, "noise_covariance")
    if matrix.ndim != 2:
        raise ValueError(
            f"noise_covariance must be one square matrix, but has shape {tuple(matrix.shape)}. For independent noises "
            "pass torch.diag(variances); for a batch, use `params` and a function."
        )
    check_covariance(matrix, "noise_covariance")
    return matrix


def _support(support: Constraint | None) -> Constraint | None:
    if support is not None:
        bounds_of(support)
    return support
