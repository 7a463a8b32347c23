"""The three kinds of system, as users write them."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchmeso._autodiff import anywhere
from torchmeso._checks import check_choice, check_covariance, check_positive, working_dtype
from torchmeso._systems.solvers import SOLVERS, check_options
from torchmeso._systems.support import bounds_of
from torchmeso._systems.torchsde import drift_and_diffusion, is_sde_module
from torchmeso.laws._base import Law
from torchmeso.laws._convert import as_law

Callback = Callable[..., Tensor]


class ODE:
    """x' = f(t, x), solved for all rows in one batch, with the error held in every row.

    With every solver, gradients reach the start, the parameters, tensors in closures and the times. No step passes
    the last time, or is longer than the longest gap between the times. On a stiff system an explicit solver warns,
    or raises a `LimitError` if the end is out of its reach.

    Args:
        f: Gives `(n, d)` from a scalar tensor `t`, the states `(n, d)` and, if there are any, `params`, which are
            `(n, p)` or a dict of `(n,)`.
        solver: Default: `"dopri5"`.

            - `"dopri5"`, `"dopri8"`, `"bosh3"`, `"fehlberg2"`, `"adaptive_heun"`: torchdiffeq's adaptive methods.
            - `"stiff"`: Radau IIA of order nine. A step costs d³ for each row. `f` need not be differentiable, but
              may not jump in the state, as dry friction does.
            - `"euler"`, `"midpoint"`, `"heun2"`, `"heun3"`, `"rk4"`: fixed steps of the verb's `dt`. Without one,
              the step is halved until a few rows change by under `rtol`.
            - `"explicit_adams"`, `"implicit_adams"`, `"fixed_adams"`: the same, with at most four past slopes,
              started anew at each output time and breakpoint.
            - `"scipy_solver"`: the batched method of the kind that `options["solver"]` names. The default,
              `"LSODA"`, is `"dopri5"`, and `"stiff"` if that turns out to be needed.

        rtol: The relative error of a step. Default: 1e-7, or 1e-5 in float32 and with fixed steps.
        atol: The absolute error of a step. Default: taken from each coordinate's own size, so units do not matter.
        breakpoints: Times at which f jumps or has a kink. No step crosses one. A pulse or step that is not listed is
            searched for at one typical state of each row, and found if it lasts a thousandth of the span. That costs
            a call or two of `f`, or about a thousand if `f` cannot run under `torch.vmap` over `t`.
        options: torchdiffeq's options for the solver. They add to the tolerance, `dt` and `breakpoints`, and never
            replace them. One that the solver does not read gives a warning.

    Example:
        >>> import torch, torchmeso as tm
        >>> decay = tm.ODE(lambda t, x: -x, solver="stiff")
        >>> tm.propagate(decay, torch.ones(1), [0.0, 1.0]).mean[-1].round(decimals=3)
        tensor([0.3680])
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

    Functions are called as `f(t, x)` or `f(t, x, params)`, like an `ODE`'s. A system that leaves `t` unread is many
    times faster; to find out, the library calls it once with a placeholder for `t` that raises at any use.

    Args:
        drift: Gives `(n, d)`. It may jump in the state, as dry friction does.
        diffusion: A matrix `(d, m)`, or a function that gives `(n, d, m)`.
        noise_covariance: The covariance `(m, m)` of dB per unit of time. Default: the identity.
        kind: `"ito"`, the default, or `"stratonovich"`.
        support: An elementwise torch constraint that the state never leaves, such as `constraints.positive`. A bound
            may be a tensor `(d,)`, with ±inf for a free coordinate. Functions see only legal states. Where the noise
            vanishes like the square root of the distance, the state may reach a bound and start on it.
        breakpoints: Times at which the drift or the diffusion jumps or has a kink. A pulse or step that is not listed
            is searched for at two states near the start, and found if it lasts a thousandth of the span.
        reflect: A constraint written like `support`. The state bounces off its finite ends, along the wall's own
            coordinate, which must have noise of its own.
        angles: The indices of the coordinates that live on a circle. Functions see them in (−π, π], and the kernels'
            means are reported there. The density on the circle is the mixture's, summed over turns.
        jumps: `(rate, law)`: draws from a law over the whole state are added to it at the events of a Poisson
            process. The rate is a number, or a function like `drift` that gives `(n,)`. Jumps cannot be combined
            with `support`; with `reflect`, one that overshoots is mirrored.

    Example:
        From 0, dx = −x dt + dB has the variance (1 − exp(−2t)) / 2.

        >>> import torch, torchmeso as tm
        >>> system = tm.SDE(lambda t, x: -x, torch.ones(1, 1))
        >>> tm.propagate(system, torch.zeros(1), [0.0, 1.0])[-1].variance.round(decimals=2)
        tensor([0.4300])
    """

    # For systems that release 0.1.0 pickled.
    breakpoints: Tensor | None = None
    reflect: Constraint | None = None
    angles: tuple[int, ...] = ()
    jumps: tuple[Tensor | Callback, Law] | None = None

    def __init__(
        self,
        drift: Callback,
        diffusion: Tensor | Callback,
        *,
        noise_covariance: Tensor | None = None,
        kind: str = "ito",
        support: Constraint | None = None,
        breakpoints: Any = None,
        reflect: Constraint | None = None,
        angles: int | Sequence[int] | None = None,
        jumps: tuple[Any, Any] | None = None,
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
        self.support, self.reflect = _support(support), _support(reflect, "reflect")
        self.breakpoints = None if breakpoints is None else _tensor(breakpoints, "breakpoints").flatten()
        self.angles = _angles(angles)
        self.jumps = None if jumps is None else _jumps(jumps)
        if jumps is not None and support is not None:
            raise ValueError(
                "jumps cannot be combined with support. Leave support out, or give its bounds as `reflect`, which also "
                "sends back a jump that overshoots."
            )


class Map:
    """x[i + 1] = step(t[i], x[i]) + noise.

    Args:
        step: Gives `(n, d)`, and is called like an `ODE`'s function. It takes one step from each time to the next.
        noise_covariance: A matrix `(d, d)`, or a function, called like `step`, that gives `(n, d, d)`. Default: no
            noise.
        support: An elementwise torch constraint that the state never leaves. The noise is then Gaussian in the
            logarithm or the logit; on a half-line it keeps its mean and variance.

    Example:
        >>> import torch, torchmeso as tm
        >>> halving = tm.Map(lambda t, x: x / 2, torch.eye(1))
        >>> last = tm.propagate(halving, torch.tensor([8.0]), [0, 1, 2])[-1]
        >>> print(f"{last.mean.item():.2f} {last.variance.item():.2f}")
        2.00 1.25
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


def _support(support: Constraint | None, name: str = "support") -> Constraint | None:
    if support is not None:
        bounds_of(support, name)
    return support


def _angles(angles: Any) -> tuple[int, ...]:
    listed = () if angles is None else angles if isinstance(angles, Iterable) else (angles,)
    try:
        if any(isinstance(i, bool) for i in listed):
            raise TypeError
        return tuple(map(operator.index, listed))
    except TypeError:
        raise TypeError(f"angles must list the indices of coordinates, such as [0], but got {angles!r}.") from None


def _jumps(jumps: Any) -> tuple[Tensor | Callback, Law]:
    if not isinstance(jumps, tuple | list) or len(jumps) != 2:
        raise TypeError(f"jumps must be a pair (rate, law), but got {jumps!r}.")
    rate, law = jumps[0], as_law(jumps[1], "jumps")
    if not callable(rate):
        rate = _tensor(rate, "The rate of jumps")
        if rate.numel() != 1:
            raise ValueError("The rate of jumps must be one number. For a batch, use `params` and a function.")
        if anywhere(rate < 0):
            raise ValueError("The rate of jumps must not be negative.")
    if law.batch_shape.numel() != 1:
        raise ValueError(
            f"The law of jumps has the batch shape {tuple(law.batch_shape)}, but must be one law over the state. If it "
            "was meant as a vector, wrap it as Independent(law, 1)."
        )
    return rate, law.element(0)
