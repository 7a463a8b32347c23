"""First passage: the chance that a kernel's paths reach a limit within a span, and what is left of it if they do not.

Near a kernel the limit is a plane, found from its sign alone, so it does not matter how the limit is written. With a
and b the distances from it at the two ends of a span:

- a path with noise of variance v across the plane has touched it with the Brownian bridge's chance, exp(−2ab/v);
- a smooth path has, if the parabola through its distances at the start, the middle and the end dips below zero.

Each is a lower bound on the chance, and is exact for its own kind of path; the larger counts. Either way the kernel is
multiplied by (1 − exp(−rate·b)) for b > 0, whose moments have a closed form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmeso._autodiff import at_times
from torchmeso._gaussian.factor import identity, invert_root
from torchmeso._gaussian.kernels import Kernels
from torchmeso._gaussian.tails import normal_cdf
from torchmeso._methods.base import undefined
from torchmeso._transport.carried.windows import Whitening
from torchmeso._transport.problem import Problem
from torchmeso._transport.step.move import Moved, Span, transform_skew

FAR = 9.0  # in deviations: a wall this far from a kernel takes 1e-19 of it
_GONE = -6.0  # and one this far behind it leaves 1e-9, which is not followed
_LOOKS = 8  # along a ray in each round of the search, and along a smooth path
_ROUNDS = 5  # they leave a bracket so short that its secant is exact to rounding
_ASIDE = 0.05  # in deviations: the distance between the points of the wall that give its normal
_STEEPEST = 25.0  # a rate whose exponentials are still in range; past it the bridge's share falls like 1 / rate


class Cut(NamedTuple):
    """In the deviations of each kernel `(B, K)` across its wall, b = clearance + normal · (x − mean)."""

    clearance: Tensor
    normal: Tensor  # (B, K, d)
    rate: Tensor  # infinite where only the end of the span counts

    def moments(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The chance of passage; and of the survivors' b, the changes of its mean and its variance, and its skew."""
        centre, rate = self.clearance.clamp(_GONE, FAR), self.rate.clamp(1e-3, _STEEPEST)
        density = (-0.5 * centre.square()).exp() / math.sqrt(2 * math.pi)
        image = (rate * (rate / 2 - centre)).exp() * normal_cdf(centre - rate)
        share = rate / self.rate.clamp(min=1e-3)
        whole, mirrored = (
            _half_moments(centre, normal_cdf(centre), density),
            _half_moments(centre - rate, image, density),
        )
        total, first, second, third = (a - share * b for a, b in zip(whole, mirrored, strict=True))
        first, second, third = first / total, second / total, third / total
        chance = (normal_cdf(-centre) + share * image) * (self.clearance < FAR)
        chance = chance.masked_fill((self.clearance <= _GONE) | (self.rate <= 0), 1.0)
        return chance, first - centre, second - first.square() - 1, third - 3 * first * second + 2 * first**3

    def survivors(self, moved: Moved) -> tuple[Moved, Tensor]:
        """What is left of the kernels, with their weights as they were, and each one's chance of passage."""
        log_weight, mean, covariance = moved.kernels
        chance, shift, widening, third = self.moments()
        along = (covariance * self.normal.unsqueeze(-2)).sum(-1)
        covariance = covariance + widening[..., None, None] * along.unsqueeze(-1) * along.unsqueeze(-2)
        kernels = Kernels(log_weight, mean + shift.unsqueeze(-1) * along, covariance)
        if moved.axes is not None:  # few of many directions keep a skew; the wall's normal is among them
            scaled = moved.axes / moved.axes.norm(dim=-1, keepdim=True).clamp(min=1e-150)
            along = along / moved.axes.norm(dim=-1).clamp(min=1e-150).unsqueeze(1) @ torch.linalg.pinv(scaled).mT
        skew = transform_skew(third[..., None, None, None], along.unsqueeze(-1))
        return moved._replace(kernels=kernels, skew=skew if moved.skew is None else moved.skew + skew), chance


def _half_moments(centre: Tensor, mass: Tensor, density: Tensor) -> list[Tensor]:
    """∫ bⁿ N(b; centre, 1) over b > 0 for n up to 3, from its `mass` there and its `density` at zero."""
    first = centre * mass + density
    second = centre * first + mass
    return [mass, first, second, centre * second + 2 * first]


def cut_now(problem: Problem, kernels: Kernels, t: float) -> Cut:
    """For a limit that is looked at only at `t`."""
    frame = Whitening.of(kernels.mean.detach(), kernels.covariance.detach(), problem.dynamics.dtype)
    distance, normal = find_wall(problem, kernels.mean, frame.root, [t])
    width = _width(kernels.covariance, normal)
    on_it = (width < 1e-3) & _failed(problem, kernels.mean.detach(), [t])  # a point, for which zero is failure
    clearance = (distance / width).masked_fill(on_it, -math.inf)
    return Cut(clearance, normal / width.unsqueeze(-1), torch.full_like(clearance, math.inf))


def cut_between(problem: Problem, before: Kernels, moved: Moved, spans: Sequence[Span]) -> Cut:
    """For kernels that `move` has carried over the `spans`."""
    after, dynamics, parts = moved.kernels, problem.dynamics, len(spans)
    if moved.middle is None or moved.spread is None:
        each = zip(*(part.chunk(parts, 1) for part in after), strict=True)
        cuts = [cut_now(problem, Kernels(*part), t) for part, (_, t) in zip(each, spans, strict=True)]
        return Cut(*(torch.cat(field, 1) for field in zip(*cuts, strict=True)))
    root = Whitening.of(after.mean.detach(), after.covariance.detach(), dynamics.dtype).root
    times = [a + share * (b - a) for share in (0.0, 0.5, 1.0) for a, b in spans]
    points = torch.cat([before.mean, moved.middle.nan_to_num(0.0), after.mean], 1)
    distances, gradients = find_wall(problem, points, root.repeat(1, 3, 1, 1), times)
    normals = gradients.chunk(3, 1)
    units = [_width(after.covariance, normal) for normal in normals]
    start, middle, end = (distance / unit for distance, unit in zip(distances.chunk(3, 1), units, strict=True))
    first, halfway = _width(before.covariance, normals[0]) / units[0], _width(moved.spread, normals[1]) / units[1]
    normal = normals[2] / units[2].unsqueeze(-1)

    centres = zip(points[:, after.size : 2 * after.size].chunk(parts, 1), normal.chunk(parts, 1), spans, strict=True)
    noise = torch.cat([(b - a) * _width(dynamics.noise((a + b) / 2, x), n).square() for x, n, (a, b) in centres], 1)
    # A kernel of some width stands for a point that set out earlier, and has drifted since.
    earlier = torch.minimum(first.square(), 2 * noise)
    source = torch.maximum(start - (end - start) * earlier / noise, start / 2).masked_fill(start <= 0, 0.0)
    bridge = Cut(end, normal, 2 * source / (earlier + noise))

    s = torch.linspace(0, 1, 2 * _LOOKS + 1, dtype=end.dtype, device=end.device)
    parabola = torch.stack([(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)])
    path = torch.stack([start, middle, end], -1) @ parabola
    width = torch.stack([first, halfway.nan_to_num(1.0), torch.ones_like(end)], -1) @ parabola
    nearest, when = (path / torch.maximum(width, s.square() / 2 + 1e-9)).min(-1)
    found = (distances < FAR * math.sqrt(after.dim) - 1e-6).unflatten(1, (3, -1)).any(1)
    smooth = found & (when > 0) & (normal_cdf(-nearest) > bridge.moments()[0]) & (start > 0)
    return Cut(torch.where(smooth, nearest, end), normal, bridge.rate.masked_fill(smooth, math.inf))


def find_wall(problem: Problem, points: Tensor, root: Tensor, times: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The signed distance `(B, K)` of the nearest wall in the metric of `root`, and its gradient `(B, K, d)`.

    The g-th of equal parts of the points is at `times[g]`. Rays go out along the root's columns. The one that meets
    a wall first, and its parallels a little to the side, give points of the plane.
    """
    dim = points.shape[-1]
    reach, eye = FAR * math.sqrt(dim), identity(dim, points)
    with torch.no_grad():
        centre, rays = points.detach(), torch.cat([eye, -eye])
        failed = _failed(problem, centre, times)
        radii = reach * torch.linspace(1 / _LOOKS, 1, _LOOKS, dtype=eye.dtype, device=eye.device).square()
        looks = centre[:, :, None, None] + (rays @ root.mT).unsqueeze(-2) * radii.unsqueeze(-1)
        crossed = _failed(problem, looks, times) != failed[..., None, None]
        far, chosen = torch.where(crossed, radii, 2 * reach).amin(-1).min(-1)
        ray, found = rays[chosen], far <= reach
        direction = (root @ ray.unsqueeze(-1)).mT
        origins = centre.unsqueeze(-2) + _ASIDE * (eye * (ray == 0).unsqueeze(-2)) @ root.mT  # one stays on the ray
        low = torch.full_like(origins[..., 0], -4 * _ASIDE * dim)
        length = far.clamp(max=reach).unsqueeze(-1) - 2 * low
        for _ in range(_ROUNDS):
            length = length / _LOOKS
            places = low.unsqueeze(-1) + length.unsqueeze(-1) * torch.arange(1, _LOOKS, device=eye.device)
            looks = origins.unsqueeze(-2) + places.unsqueeze(-1) * direction.unsqueeze(-2)
            same = (_failed(problem, looks, times) == failed[..., None, None]) | (places < -2 * _ASIDE * dim)
            low = low + length * same.cumprod(-1).sum(-1)

    def margins(places: Tensor) -> Tensor:
        looks = origins.unsqueeze(-2) + places.unsqueeze(-1) * direction.unsqueeze(-2)
        return _margin(problem, looks, times).nan_to_num(0.0, 1.0, -1.0)

    ends = margins(torch.stack([low, low + length], -1))
    near, beyond = ends.detach().unbind(-1)
    crossing = low + length * (near / (near - beyond)).nan_to_num(0.5).clamp(0, 1)
    if ends.requires_grad:
        # The root moves by −∂g / g′. Both are taken just beside it, since a limit may be flat at its zero.
        beside = margins(crossing.unsqueeze(-1) + _ASIDE * eye.new_tensor([-0.21, -0.19, 0.19, 0.21]))
        rise = (beside[..., 1::2] - beside[..., ::2]).sum(-1).detach() / (0.01 * _ASIDE)
        crossing = crossing - (beside - beside.detach()).sum(-1) / rise.masked_fill(rise == 0, math.inf)
    radius = (crossing * (ray != 0)).sum(-1)
    slope = ((crossing - radius.unsqueeze(-1)) / _ASIDE).clamp(-2 * dim, 2 * dim) * found.unsqueeze(-1)
    scale = torch.where(failed, -1.0, 1.0) * (1 + slope.square().sum(-1)).rsqrt()
    normal = (((slope - ray) * scale.unsqueeze(-1)).unsqueeze(-2) @ invert_root(root)).squeeze(-2)
    return torch.where(found, radius, reach) * scale + (normal * (points - centre)).sum(-1), normal


def _width(covariance: Tensor, normal: Tensor) -> Tensor:
    return ((covariance * normal.unsqueeze(-1) * normal.unsqueeze(-2)).sum((-2, -1)).clamp(min=0) + 1e-60).sqrt()


def _failed(problem: Problem, points: Tensor, times: Sequence[float]) -> Tensor:
    return _margin(problem, points, times) <= 0


def _margin(problem: Problem, points: Tensor, times: Sequence[float]) -> Tensor:
    """The least of the limit's columns. Where it is NaN, far from the kernels, there is no wall."""
    if problem.steady_weighing:
        return problem.shown(times[0], points).amin(-1)
    if (together := at_times(problem.shown, times, points)) is not None:
        return together.amin(-1)
    parts = zip(times, points.chunk(len(times), 1), strict=True)
    return torch.cat([problem.shown(t, part).amin(-1) for t, part in parts], 1)


def require_defined(problem: Problem, t: float, points: Tensor) -> None:
    if (problem.shown(t, points).isnan().any(-1) & points.isfinite().all(-1)).any():
        raise undefined("limit", t)
