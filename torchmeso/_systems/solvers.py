"""The solvers that an ODE may name, and the options that each reads."""

from collections.abc import Mapping
from typing import Any

from torchmeso._checks import check_choice, check_positive
from torchmeso._warning import warn

EXPLICIT = ("dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun")  # and adaptive
ADAMS = ("explicit_adams", "implicit_adams", "fixed_adams")
FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4", *ADAMS)
SOLVERS = (*EXPLICIT, "stiff", *FIXED, "scipy_solver")
SWITCHING = "LSODA"  # dopri5, and the stiff solver if that turns out to be needed

# scipy would see the whole batch as one system, with one dense Jacobian, a mean for its norm and no gradient.
# So each of its methods is served by the batched one of its kind.
_SCIPY = {"RK23": "bosh3", "RK45": "dopri5", "DOP853": "dopri8", "Radau": "stiff", "BDF": "stiff", "LSODA": SWITCHING}
_COMMON = ("max_step", "step_t", "jump_t", "norm", "dtype")
_ADAPTIVE = ("first_step", "min_step", "max_num_steps", "safety", "ifactor", "dfactor")
_FIXED = ("step_size", "grid_constructor", "interp", "perturb")
_ADAMS = ("max_order", "max_iters", "implicit")


def method_of(solver: str, options: Mapping[str, Any]) -> str:
    """The method that serves the name `solver`."""
    if solver != "scipy_solver":
        return solver
    name = options.get("solver", SWITCHING)
    if isinstance(name, type):
        return _SCIPY.get(name.__name__, SWITCHING)
    return _SCIPY[check_choice(name, "options['solver']", _SCIPY)]


def check_options(solver: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options as a dict. As in torchdiffeq, one that the solver does not read is only warned of."""
    given = {key: value for key, value in dict(options or {}).items() if value is not None}
    method_of(solver, given)
    known = [*_COMMON, *(_FIXED if solver in FIXED else _ADAPTIVE), *(_ADAMS if solver in ADAMS else ())]
    if unread := [key for key in given if key not in known and (solver, key) != ("scipy_solver", "solver")]:
        message = f"solver={solver!r} ignores the options {unread}. It reads {', '.join(known)}."
        warn(message, UserWarning)
    for key in {"step_size", "first_step", "max_step"} & given.keys():
        if given[key] != float("inf"):
            given[key] = check_positive(given[key], f"options[{key!r}]")
    return {key: value for key, value in given.items() if key not in unread}
