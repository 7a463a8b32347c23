"""The choices behind a result with noise, kept so that they can be used again."""

from dataclasses import dataclass, field

import torch

from torchmeso._transport.runs import Route

_SOURCES = {
    "propagate": "evolution.plan",
    "first_passage": "estimate.plan",
    "PassageTime": "its .plan",
    "StateSpaceModel": "this model's plan(y)",
}


@dataclass(frozen=True, eq=False)
class Plan:
    """The lattices and time steps that were chosen for a system with noise. Pass it as `method` to keep them.

    Plans come from the `plan` of an `Evolution`, `Estimate`, `PassageTime` or `StateSpaceModel`. With one, the
    result is smooth in the inputs, no time goes into choosing, and `torch.vmap` works. A plan holds no gradients and no
    functions, so it can be pickled. It serves the same verb at the same times, with any series, and any start and
    parameters near enough to those that it was made for.

    Attributes:
        batch_shape: The batch that it was made for, which must broadcast to the batch that it is used on.
        error: The estimated error where it was made, as in `report.error`.

    Example:
        >>> import torch, torchmeso as tm
        >>> well = tm.SDE(lambda t, x, depth: depth * x - x**3, torch.ones(1, 1))
        >>> plan = tm.propagate(well, torch.zeros(1), [0, 1], params=torch.tensor([1.0])).plan
        >>> def spread(depth):
        ...     return tm.propagate(well, torch.zeros(1), [0, 1], params=depth, method=plan).stddev[-1, 0]
        >>> torch.vmap(spread)(torch.tensor([[0.9], [1.1]])).round(decimals=1)
        tensor([0.9000, 0.9000])
    """

    batch_shape: torch.Size
    error: float
    _times: list[float] = field(repr=False)  # t0, then t
    _size: int = field(repr=False)  # the state's coordinates and the random parameters
    _verb: str = field(default="StateSpaceModel", repr=False)
    _systems: tuple[int, ...] = field(default=(), repr=False)  # the batch of the starts and parameters
    _ratio: float = field(default=2.0, repr=False)  # of the two routes' errors
    _routes: tuple[Route, ...] = field(default=(), repr=False)  # coarse and fine; none if the model is linear
    _kept: tuple[int, ...] | None = field(default=None, repr=False)  # the coordinates that matter, if not all
    _breakpoints: tuple[float, ...] = field(default=(), repr=False)  # for `vmap`, where none can be searched for

    def _owners(self, systems: torch.Size, device: torch.device) -> torch.Tensor:
        """For each of the `systems`, in their flat order, the plan's own whose frame it takes."""
        index = torch.arange(torch.Size(self._systems).numel(), device=device).reshape(self._systems)
        return index.expand(torch.broadcast_shapes(self._systems, systems)).flatten()

    def _check(self, verb: str, times: list[float], size: int) -> None:
        source = _SOURCES[verb.split()[0]]
        if self._verb != verb:
            raise ValueError(f"method is a plan for {self._verb}, not for {verb}. Take one from {source}.")
        if self._times != times:
            raise ValueError(f"method is a plan for other times `t` or another `t0`. Take one from {source}.")
        if self._size != size:
            raise ValueError(
                f"method is a plan for {self._size} states and random parameters, but there are {size}. Take one from "
                f"{source}."
            )

    def _check_batch(self, batch: torch.Size) -> None:
        own = (1,) * (len(batch) - len(self.batch_shape)) + tuple(self.batch_shape)
        if any(a not in (1, b) for a, b in zip(reversed(own), [*reversed(batch), *[1] * len(own)], strict=False)):
            raise ValueError(
                f"method is a plan for the batch {tuple(self.batch_shape)}, which does not broadcast to "
                f"{tuple(batch)}. Make the plan from one element, or from a batch of this shape."
            )
