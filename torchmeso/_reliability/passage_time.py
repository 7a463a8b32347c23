"""When a system first reaches a limit, and through which of its columns, as a distribution."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchmeso._autodiff import anywhere
from torchmeso._checks import check_positive
from torchmeso._methods.adaptive import Adaptive
from torchmeso._methods.base import percent
from torchmeso._mixture.rows import Rows
from torchmeso._propagation.setting import Setting
from torchmeso._reliability.incidence import NEGLIGIBLE, Incidence
from torchmeso._reliability.passage_solver import PassageSolver
from torchmeso._reliability.verbs import require_function
from torchmeso._report import Report
from torchmeso._systems.definitions import SDE
from torchmeso._transport.plan import Plan
from torchmeso._transport.verbs import spoiled

_TABLE = 32  # points between two of the curve's times, for drawing


class PassageTime(TorchDistribution):
    """The law of `(time, wall)`: when `limit` is first at or below zero, and the index of the column that is.

    A value is `(..., 2)`. The wall −1 marks a censored time, by which none had been reached. `log_prob` is
    deterministic and differentiable, and is good to a tenth of `rtol` in nats where the density is over 1e-4 of its
    peak. A batch of starts or parameters is one computation, made when it is first needed.

    Without a `horizon`, it solves until what is left is negligible or an exponential decay. With two or more states,
    expect errors of a few hundredths of a nat, and a warning at the default `rtol`.

    Args:
        system: A `tm.SDE`.
        initial: The law of the state at time 0, or a fixed tensor `(*batch, d)`.
        limit: Gives `(n,)` or `(n, k)`, and is called like the system's functions. It may read `t`: walls may move.
        params: As for `propagate`. One or two random ones, such as a drift that varies between trials, are integrated
            out by quadrature.
        horizon: The time at which draws are censored. Where a passage may never come, or its time has a heavy tail, a
            member that needs one says so. It saves time where walls move. Default: none.
        rtol: The relative error to stay within. Default: 0.02.
        method: The `plan` of an earlier one, which makes `log_prob` smooth in the parameters. Default: `tm.Adaptive()`.
        validate_args: As in torch. Values are checked in any case.

    Example:
        >>> import torch, torchmeso as tm
        >>> evidence = tm.SDE(lambda t, x: torch.ones_like(x), torch.ones(1, 1))
        >>> decision = tm.PassageTime(evidence, torch.tensor([0.6]), lambda t, x: torch.cat([x, 1.5 - x], -1))
        >>> decision.probabilities.round(decimals=3)
        tensor([0.2650, 0.7350])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(
        self,
        system: Any,
        initial: Any,
        limit: Callable[..., Tensor],
        *,
        params: Any = None,
        horizon: float | None = None,
        rtol: float = 0.02,
        method: Plan | Adaptive | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_function(limit, "(system, initial, limit)")
        if not isinstance(method, Plan | Adaptive | None):
            raise TypeError(f"method must be tm.Adaptive() or an earlier PassageTime's plan, but got {method!r}.")
        self.horizon = None if horizon is None else check_positive(horizon, "horizon")
        self._setting = Setting(system, initial, [0.0, self.horizon or 1.0], params, None)
        if not isinstance(self._setting.system, SDE):
            raise TypeError("system must be a tm.SDE. For an ODE or a Map, use tm.first_passage.")
        aim, plan = check_positive(rtol, "rtol") / 10, method if isinstance(method, Plan) else None
        self._solver = PassageSolver(self._setting, limit, self.horizon, aim, plan)  # which expanded copies share
        super().__init__(self._setting.inputs.batch_shape, torch.Size([2]), validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PassageTime":
        """The same law with the larger `batch_shape`. It shares this one's solution."""
        if torch.broadcast_shapes(tuple(batch_shape), self.batch_shape) != tuple(batch_shape):
            raise ValueError(f"batch_shape {tuple(batch_shape)} does not contain {tuple(self.batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    @property
    def plan(self) -> Plan:
        """The choices that were made, to pass as `method` at other parameters."""
        return self._solver.solution().plan

    @property
    def report(self) -> Report:
        """The cost. Its `error` is that of `log_prob`, in nats."""
        return self._solver.solution().report

    @property
    def probabilities(self) -> Tensor:
        """`(*batch, k)`: of reaching each wall first, by `horizon` if there is one."""
        if self.horizon is not None:
            return self.incidence([self.horizon])[..., 0, :]
        found = self._whole("probabilities")
        return self._shaped(found.pieces().sum(1) + found.tail, found)

    @property
    def mean_time(self) -> Tensor:
        """`(*batch,)`: the mean time of a draw, which `horizon` censors if there is one."""
        found = self._whole("mean_time", certain=True)
        if self.horizon is not None:
            grid = torch.minimum(found.edges, found.edges.new_tensor(self.horizon))[None]
            left = found.around(grid[:, -1:])[1][:, 0]
            return self._shaped(found.integral(grid[:, :-1], grid[:, 1:], 1).sum((1, 2)) + self.horizon * left, found)
        # A slope of log f is less exact than a ratio of f to what has survived.
        wait = found.survival / found.last.sum(-1)
        wait = torch.where(found.survival > NEGLIGIBLE, wait, 1 / found.rate.amin(-1))
        return self._shaped(found.pieces(1).sum((1, 2)) + found.survival * (found.end + wait), found)

    def incidence(self, t: Any) -> Tensor:
        """`(*batch, T, k)`: the probability of having reached each wall first, by each of the times `t` `(T,)`."""
        t = self._read(t, "t")
        if t.ndim != 1:
            raise ValueError(f"t must be times with shape (T,), but has shape {tuple(t.shape)}.")
        found = self._solver.solution(t)
        return self._shaped(found.around(t.unsqueeze(0))[0], found)

    def log_prob(self, value: Any) -> Tensor:
        """The log-density of passage at each `value` `(..., 2)`, a time and a wall; −inf at times up to 0.

        For the wall −1 it is the log-probability that none has been reached by that time.
        """
        value = self._read(value, "value")
        if value.shape[-1:] != (2,):
            raise ValueError(f"value must have shape (..., 2), a time and a wall, but has shape {tuple(value.shape)}.")
        found, shape = self._solver.solution(value[..., 0]), torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        rows, walls = Rows(value.shape[:-1], self._setting.inputs.batch_shape), found.curve.values.shape[-1]
        t, wall = rows.gather(value).unbind(-1)
        if anywhere((wall != wall.round()) | (wall < -1) | (wall >= walls)):
            raise ValueError(f"value[..., 1] must be a column of limit, from 0 to {walls - 1}, or −1 if censored.")
        positive = torch.where(t > 0, t, found.end)
        log = found.log_density(positive).gather(-1, wall.long().clamp(min=0).unsqueeze(-1))[..., 0]
        if anywhere(wall < 0):
            log = torch.where(wall < 0, found.around(positive)[1].clamp(1e-300, 1.0).log(), log)
        log = spoiled(log.masked_fill(t <= 0, -math.inf), found.misfit)
        return rows.scatter(log).expand(shape).to(self._setting.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws `(*sample_shape, *batch, 2)` from the global random state, censored at `horizon`."""
        found = self._whole("sample", certain=True)
        rows, like = Rows((*sample_shape, *self.batch_shape), self._setting.inputs.batch_shape), found.edges
        shares = torch.arange(_TABLE, dtype=like.dtype, device=like.device) / _TABLE
        grid = torch.cat([like[:-1, None].lerp(like[1:, None], shares).flatten(), like[-1:]])
        passed = found.integral(grid[None, :-1], grid[None, 1:]).sum(-1).cumsum(-1)
        passed = torch.cat([0 * passed[:, :1], passed], -1)
        level = torch.rand(rows.mixtures, rows.points, dtype=like.dtype, device=like.device)
        piece = (torch.searchsorted(passed, level, right=True) - 1).clamp(0, len(grid) - 2)
        low, high = passed.gather(1, piece), passed.gather(1, piece + 1)
        t = grid[piece].lerp(grid[piece + 1], ((level - low) / (high - low)).nan_to_num(0.5).clamp(1e-9, 1))
        late = found.end + torch.empty_like(level).exponential_() / found.rate.amin(-1, keepdim=True)
        t = torch.where(level > passed[:, -1:], late, t)
        wall = (found.log_density(t).softmax(-1).cumsum(-1)[..., :-1] < torch.rand_like(t).unsqueeze(-1)).sum(-1)
        if self.horizon is not None:
            t, wall = t.clamp(max=self.horizon), wall.masked_fill(t > self.horizon, -1)
        return rows.scatter(torch.stack([t, wall.to(t)], -1)).to(self._setting.dtype)

    def __repr__(self) -> str:
        return f"PassageTime(batch_shape={tuple(self.batch_shape)}, horizon={self.horizon})"

    def _read(self, values: Any, name: str) -> Tensor:
        like = self._setting.times
        values = values.to(like) if isinstance(values, Tensor) else like.new_tensor(values)
        if anywhere(~values.isfinite()):
            raise ValueError(f"{name} must be finite. Give a trial that has no response its last time and the wall −1.")
        return values

    def _shaped(self, flat: Tensor, found: Incidence) -> Tensor:
        own = spoiled(flat, found.misfit).reshape((*self._setting.inputs.batch_shape, *flat.shape[1:]))
        return own.expand((*self.batch_shape, *flat.shape[1:])).to(self._setting.dtype)

    def _whole(self, member: str, certain: bool = False) -> Incidence:
        """A solution that holds all passages, or those by `horizon`. If `certain`, every path must have one."""
        found = self._solver.solution()
        if self.horizon is None and (not found.settled or (certain and anywhere(found.never > 0))):
            raise ValueError(
                f"{member} needs a `horizon`: about {percent(float(found.survival.detach().max()))} of the paths "
                f"have not passed by t = {float(found.end):.3g}, and may never do so, or only much later."
            )
        return found
