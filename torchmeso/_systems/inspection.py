"""What a system does not declare, and a few calls of its functions show."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmeso._autodiff import anywhere, in_any
from torchmeso._gaussian.factor import diagonal
from torchmeso._systems.definitions import ODE
from torchmeso._systems.dynamics import Dynamics
from torchmeso._systems.ivp import IVP
from torchmeso._systems.pulses import SECTIONS, with_pulses

_GENERIC = 0.37  # a coordinate at which nothing vanishes by design
_RUNG, _RUNGS = 100.0, 14  # of the ladder of distances from a bound
_SHORT = 1 / 32  # of the span: a smooth part that is shorter is a pulse, and gets four steps
_ROUNDS = 3  # of cutting a segment, in which a jump is told from a steep slope


@torch.no_grad()
def find_roots(dynamics: Dynamics, t: float, systems: int) -> None:
    """Give the chart square roots at the bounds where the noise's variance is proportional to the distance."""
    fields, chart, dim = dynamics.fields, dynamics.fields.chart, dynamics.dim
    if chart is None or not chart.bounded or not callable(getattr(fields.system, "diffusion", None)):
        return
    ends, limits = torch.stack([chart.lower, chart.upper]).detach(), torch.finfo(dynamics.dtype)
    ladder = _RUNG ** -torch.arange(0.5, _RUNGS + 1, dtype=ends.dtype, device=ends.device)
    inward = ends.new_tensor([[1.0], [-1.0]]) * chart.extent.detach().abs()
    near = ends.nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1) + inward.unsqueeze(-1) * ladder  # (2, dim, rungs)
    own = torch.eye(dim, dtype=torch.bool, device=ends.device).unsqueeze(1)
    x = torch.where(own, near.unsqueeze(-1), chart.state(torch.full_like(ends[0], _GENERIC)))
    u = pad(chart.coordinates(x).nan_to_num(0.0, 0.0, 0.0), (0, dynamics.size - dim)).expand(systems, -1, -1, -1, -1)
    slope = chart.derivatives(u[..., :dim])[0]
    variance = (diagonal(dynamics.noise(t, u))[..., :dim] * slope.square()).diagonal(dim1=2, dim2=4).mT
    power = -variance.log().diff() / math.log(_RUNG)  # (B, 2, dim, rungs − 1)
    size = ends.nan_to_num(0.0, 0.0, 0.0).abs().amax(0) / inward[0]
    resolved = ladder[1:] >= (limits.eps**0.7 * size + limits.tiny**0.5).unsqueeze(-1)
    usable = resolved & ends.isfinite().unsqueeze(-1)
    # A user's own floor under the root flattens the last rungs, so the lowest one that falls at all decides.
    falling = usable & in_any((power > 0.5).any(0))
    root = usable & in_any(((power - 1).abs() < 0.1).any(0))
    steeper = in_any((power > 1.5).any(0)) & falling & (falling.flip(-1).cumsum(-1).flip(-1) == 1)
    nearest = torch.where(root & ~steeper.any(-1, keepdim=True), ladder[1:], math.inf).amin(-1)
    nearest = nearest.nan_to_num(0.0, 0.0).amax(0)
    if nearest.any():
        fields.chart = chart.with_roots(nearest)


@torch.no_grad()
def require_noise_at_walls(dynamics: Dynamics, times: list[float], centre: Tensor) -> None:
    """A coordinate without noise does not bounce: its drift would hold it on the wall."""
    chart = dynamics.fields.chart
    if chart is None or not chart.walls:
        return
    noise = torch.stack([diagonal(dynamics.noise(t, centre + _GENERIC))[..., chart.walls] for t in times])
    silent = ~in_any((noise != 0).reshape(-1, len(chart.walls)).any(0))
    if silent.any():
        raise ValueError(
            f"reflect bounds coordinate {chart.walls[int(silent.long().argmax())]}, which has no noise of its own, so "
            "it would stick to the wall and not bounce. Model an impact as a stiff spring in the drift."
        )


@torch.no_grad()
def find_pulses(dynamics: Dynamics, times: Tensor, centre: Tensor) -> None:
    """Add to the breakpoints what each system does in time at two states near `centre` `(B, 1, size)`."""
    points = torch.cat([centre, centre + _GENERIC * (1 + centre.abs())], 1)
    first, last = times.tolist()

    def rates(t: Tensor, _: Tensor) -> Tensor:
        drift, noise = dynamics.coefficients(t, points)  # type: ignore[arg-type]
        rate = 0.0 if dynamics.jumps is None else dynamics.jump_rate(t, points).unsqueeze(-1)  # type: ignore[arg-type]
        return (drift + _GENERIC * (diagonal(noise).sqrt() + rate)).flatten(0, 1)

    system, rows = ODE(rates, breakpoints=times.new_tensor(dynamics.breakpoints)), points.flatten(0, 1)
    found = with_pulses(IVP.of(system, rows, times, (), dynamics.dtype, None), [first], rows)
    if found is None:
        return
    jumps, stops = found.jumps.tolist(), found.stops.tolist()
    short = [(a, b) for a, b in pairwise(stops) if b - a < _SHORT * (last - first)]
    declared = {*dynamics.breakpoints, first, last}
    inner = [a + (b - a) * i / 4 for a, b in short if not {a, b} <= declared for i in (1, 2, 3)]
    dynamics.abrupt = bool(jumps or short)
    dynamics.breakpoints = sorted({*jumps, *stops, *inner})


@torch.no_grad()
def jumps_in_state(dynamics: Dynamics, t: float, start: Tensor, end: Tensor) -> bool:
    """Whether the drift or the noise jumps on some segment between two points `(B, n, size)`, as dry friction does."""
    shares = torch.linspace(0, 1, SECTIONS + 1, dtype=start.dtype, device=start.device).unsqueeze(-1)
    sizes, scale = [], None
    for _ in range(_ROUNDS):
        points = start.unsqueeze(-2).lerp(end.unsqueeze(-2), shares)
        values, noise = dynamics.coefficients(t, points)
        values = (values if noise.ndim == 2 else torch.cat([values, diagonal(noise)], -1)).nan_to_num(0.0, 0.0, 0.0)
        scale = values.abs().mean((1, 2), keepdim=True) + 1e-150 if scale is None else scale
        change = (values / scale).diff(dim=-2)
        size, where = (change - change.median(-2, keepdim=True).values).abs().amax(-1).max(-1)
        start, end = (points.take_along_dim(where[..., None, None] + i, -2).squeeze(-2) for i in (0, 1))
        sizes.append(size)
    return anywhere((sizes[-1] > sizes[-2] / 2) & (sizes[-1] > 0.01))
