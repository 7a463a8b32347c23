"""The verbs without time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmeso import _classic, _emulate
from torchmeso._autodiff import explaining_transforms
from torchmeso._checks import working_dtype
from torchmeso._classic import Classic
from torchmeso._emulate import traced
from torchmeso._gaussian.kernels import Kernels
from torchmeso._methods.base import Budget, Outcome, Simulator
from torchmeso._mixture import from_kernels
from torchmeso._propagation.common import (
    Method,
    Responses,
    carry,
    choose_method,
    describer,
    warn_if_short,
)
from torchmeso._propagation.evolution import AnyMixture
from torchmeso._systems.calling import check_rows
from torchmeso.laws._base import Law
from torchmeso.laws._convert import as_law


@explaining_transforms
def approximate(
    law: Any, *, kernels: int | None = None, tol: float | None = None, method: Method | None = None
) -> AnyMixture:
    """A law as a Gaussian mixture.

    A Gaussian, or a mixture with no more than `kernels`, is kept exactly.

    Args:
        law: A continuous distribution of torch, Pyro or scipy.stats, one of `tm.laws`, a mixture, or a list or dict of
            laws and numbers. A batched law gives a batched result.
        kernels: The most kernels in the result. Default: as few as meet `tol`, and at most 8,192. `Classic` uses
            exactly this many.
        tol: The L1 error of the density to aim for. Default: 0.01, unless `kernels` is given, which are then put to
            the best use.
        method: `tm.Adaptive()`, the default, or `tm.Classic(...)`, which takes no `tol`.

    Returns:
        A `ScalarMixture` for a scalar law, and otherwise a `GaussianMixture`. Its `report` has the estimated error,
        and gradients reach the law's parameters.

    Warns:
        AccuracyWarning: If `tol` is missed.

    Example:
        >>> import torch, torchmeso as tm
        >>> mixture = tm.approximate(torch.distributions.Exponential(1.0))
        >>> round(mixture.sf(1.0).item(), 3)  # 1/e
        0.368
    """
    budget = Budget(kernels, None, tol)
    method, law = choose_method(method, budget), as_law(law, "law")
    if law.dim == 0:
        outcome = carry(method, law, Simulator(lambda theta: theta.unsqueeze(1)), budget)
    elif isinstance(method, Classic):
        outcome = _classic.approximate(method, law, budget)
    else:
        outcome = _emulate.approximate(law, budget)
    warn_if_short(outcome.report, budget, law)
    return only_mixture(outcome, law, law.scalar)


@explaining_transforms
def pushforward(
    model: Callable[[Any], Tensor | np.ndarray],
    law: Any,
    *,
    kernels: int | None = None,
    runs: int | None = None,
    tol: float | None = None,
    method: Method | None = None,
) -> AnyMixture:
    """The law of `model(x)`, where x follows `law`, as a Gaussian mixture.

    The model is run in a few large batches, an emulator is fitted to the runs, and many narrow kernels are carried
    through that. An affine model of a Gaussian gives one exact kernel.

    Args:
        model: Maps rows `(n, q)`, or a dict of `(n,)` for a dict of laws, to `(n, d)` or `(n,)`. It need not be
            differentiable, and may return a NumPy array.
        law: As for `approximate`. A batched law gives a batched result, and the caps hold for each element.
        kernels: The most kernels in the result. Default: as few as meet `tol` and give a scalar its tails, and at most
            8,192. `Classic` uses exactly this many.
        runs: The most rows that the model is given, at least q + 2 for q random inputs. Without `tol` they are all
            made in one call, and with it in rounds that grow from 32. Default: the model is taken to be cheap, and
            gets from 1,024 to 8,192 rows, or 64 to an input if that is more. A batch in one or two inputs may take
            a few times as many.
        tol: The L1 error of the density to aim for. Default: 0.01, unless a cap is given, which is then put to the
            best use.
        method: `tm.Adaptive()`, the default, or `tm.Classic(...)`, which takes no `tol`.

    Returns:
        A `ScalarMixture` if the model returns `(n,)`, and otherwise a `GaussianMixture`. Its `report` has the runs and
        the estimated error. If the model is differentiable, gradients reach its tensors and the law's parameters.

    Raises:
        ModelError: If the model gives NaN or infinite values.

    Warns:
        AccuracyWarning: If `tol` is missed.

    Example:
        >>> import torch, torchmeso as tm
        >>> law = {"width": torch.distributions.Normal(2.0, 0.1), "height": torch.distributions.Uniform(1.0, 2.0)}
        >>> area = tm.pushforward(lambda x: x["width"] * x["height"], law, runs=64)
        >>> round(area.mean.item(), 3), area.report.runs
        (3.0, 64)
    """
    require_model(model)
    budget = Budget(kernels, runs, tol)
    method, inputs = choose_method(method, budget), as_law(law, "law")
    responses = Responses("model")
    simulate = simulator(model, inputs, responses)
    if torch.jit.is_tracing() and inputs.dim:
        if isinstance(method, Classic):
            raise ValueError("Classic cannot be traced, since its EM ends by the values: drop `method` or jit_compile.")
        outcome = traced.carry(inputs, simulate, budget, lambda report: warn_if_short(report, budget, inputs))
    else:
        outcome = carry(method, inputs, simulate, budget)
        warn_if_short(outcome.report, budget, inputs)
    return only_mixture(outcome, inputs, responses.scalar)


def require_model(model: Any) -> None:
    if not callable(model):
        raise TypeError(f"model must be a function, but got {type(model).__name__}. The order is (model, law).")


def simulator(function: Callable[[Any], Any], law: Law, responses: Responses) -> Simulator:
    """The user's function of a law's inputs, which may answer in NumPy."""

    def run(theta: Tensor) -> Tensor:
        # A copy, since the function may write to its input.
        values = function(law.pack(theta.clone(), result_dtype(law)))
        if isinstance(values, np.ndarray):
            if torch.jit.is_tracing():
                raise TypeError(f"{responses.name} gave an array, which a trace would take for a constant: use torch.")
            values = torch.tensor(values.copy(), device=theta.device)
        return responses(check_rows(values, len(theta), responses.name)).to(theta.dtype).unsqueeze(1)

    return Simulator(run, None, describer(law))


def result_dtype(law: Law) -> torch.dtype:
    return law.dtype or working_dtype(law.home)


def only_mixture(outcome: Outcome, law: Law, scalar: bool) -> AnyMixture:
    """The mixture of an outcome with one time."""
    kernels = Kernels(*(part.squeeze(len(law.batch_shape)) for part in outcome.kernels))
    return from_kernels(kernels, scalar=scalar, report=outcome.report, dtype=result_dtype(law))
