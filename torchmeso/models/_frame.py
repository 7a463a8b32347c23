"""A shear frame with Bouc-Wen storeys, shaken at its base."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchmeso._systems import ODE
from torchmeso.models._coefficients import coefficient, overrides
from torchmeso.models._ground_motion import GroundMotion

_PARAMS = ("stiffness_scale", "mass_scale", "damping_scale", "pga", "alpha", "A", "beta", "gamma")
_PerStorey = float | Sequence[float] | Tensor


class ShearFrame:
    """The equations of motion of a hysteretic shear frame; call it as `frame(t, x, params)`.

    A storey of stiffness k and drift d carries the force αkd + (1 − α)kh, where

        `h' = A d' − β |d'| |h|ⁿ⁻¹ h − γ d' |h|ⁿ`.

    The damping matrix is aM + bK, and the load is −M times the ground's acceleration. The state is the floors'
    displacements relative to the ground, then their velocities, then the storeys' h, each from the ground up.

    `params` is a dict with one value for each run. `stiffness_scale`, `mass_scale` and `damping_scale` multiply K, M
    and the damping (which follows K and M); `pga` scales the record to that peak, in m/s²; `alpha`, `A`, `beta` and
    `gamma` replace the frame's own in every storey. Another key is refused.

    Gradients reach the tensors that the frame was built from; build it anew after they change.

    Args:
        mass: The floors' masses `(storeys,)`, in kg, from the ground up.
        stiffness: The storeys' k, in N/m. Like `alpha`, `A`, `beta` and `gamma`, it is one number or `(storeys,)`.
        ground: The motion of the base; by default none, for free vibration.
        rayleigh: The damping's (a, b), in 1/s and s; by default no damping.
        alpha: The share of the stiffness left after yielding. The default of 1 gives a linear frame.
        A: The loop's first slope; by default 1.
        beta: The loop's β, per mⁿ; by default 0.
        gamma: The loop's γ, per mⁿ; by default 0.
        exponent: The loop's n: 1, the default, or more for a sharper yield.

    Example:
        >>> import math, torch, torchmeso as tm
        >>> frame = tm.models.ShearFrame([1e3], stiffness=1e3 * (2 * math.pi) ** 2)
        >>> print(f"{frame.periods[0]:.3f} s")
        1.000 s
        >>> roof = tm.propagate(frame.system(), torch.tensor([0.1, 0.0, 0.1]), [0.0, 0.5], output=frame.roof)
        >>> print(f"{roof.mean[-1]:.3f} m")  # after half a period
        -0.100 m
    """

    def __init__(
        self,
        mass: Sequence[float] | Tensor,
        stiffness: _PerStorey,
        ground: GroundMotion | None = None,
        *,
        rayleigh: tuple[float | Tensor, float | Tensor] = (0.0, 0.0),
        alpha: _PerStorey = 1.0,
        A: _PerStorey = 1.0,
        beta: _PerStorey = 0.0,
        gamma: _PerStorey = 0.0,
        exponent: float = 1.0,
    ) -> None:
        self.mass = coefficient(mass, "mass")
        if self.mass.ndim != 1 or not len(self.mass):
            raise ValueError(f"`mass` must list one mass for each floor, but has shape {tuple(self.mass.shape)}.")
        self.storeys, device = len(self.mass), self.mass.device
        self.stiffness = self._per_storey(stiffness, "stiffness")
        for name, values in (("mass", self.mass), ("stiffness", self.stiffness)):
            if not (values > 0).all():
                raise ValueError(f"`{name}` must be positive in every storey, but holds {values.min().item():g}.")
        if not exponent >= 1:
            raise ValueError(f"`exponent` must be 1 or more, not {exponent}: below 1 the solution is not unique.")
        if not isinstance(rayleigh, Sequence) or len(rayleigh) != 2:
            raise ValueError("`rayleigh` must be the pair (a, b) of the damping aM + bK.")
        if not isinstance(ground, GroundMotion | None):
            raise TypeError("`ground` must come from read_ground_motion(path) or GroundMotion(acceleration, dt).")
        self.ground = None if ground is None else ground.to(device)
        self.exponent = exponent
        self._peak: Tensor | float = 0.0 if self.ground is None else self.ground.peak
        if isinstance(self._peak, Tensor) and not self._peak.requires_grad:
            self._peak = self._peak.item()
        identity = torch.eye(self.storeys, dtype=torch.float64, device=device)
        self._difference = identity - identity.roll(1, 0).tril(-1)  # floors -> storeys
        loop = {"alpha": alpha, "A": A, "beta": beta, "gamma": gamma}
        self._constants = {
            **{name: self._per_storey(value, name)[:, None] for name, value in loop.items()},
            **{name: coefficient(value, "rayleigh", device) for name, value in zip("ab", rayleigh, strict=True)},
            "difference": self._difference,
            "restoring": -self._difference.T * self.stiffness / self.mass[:, None],  # force over k -> acceleration
        }

    def __call__(self, t: Tensor | float, x: Tensor, params: Mapping[str, Tensor] | None = None) -> Tensor:
        """The rate at the time `t` of the states `x` `(n, 3 * storeys)`, each under its own `params`."""
        if x.ndim != 2 or x.shape[1] != 3 * self.storeys:
            raise ValueError(
                f"The state of {self.storeys} storeys has shape (n, {3 * self.storeys}), not {tuple(x.shape)}. "
                "Start from `frame.rest`."
            )
        given = overrides(params, _PARAMS, "ShearFrame")
        c = self._constants
        if x.dtype != self.mass.dtype or x.device != self.mass.device:
            c = {name: value.to(x) for name, value in c.items()}
        c = {**c, **given}
        a, b = (c[name] * c["damping_scale"] if "damping_scale" in c else c[name] for name in "ab")
        # Runs go last: every operation then sweeps one long contiguous axis, not many short ones.
        u, v, h = x.t().contiguous().chunk(3)
        rate = c["difference"].mm(v)
        acceleration = c["restoring"].mm(h.lerp(c["difference"].mm(u), c["alpha"]).addcmul(rate, b))
        if "stiffness_scale" in c:
            acceleration = acceleration * c["stiffness_scale"]
        if "mass_scale" in c:
            acceleration = acceleration / c["mass_scale"]
        acceleration = self._shake(acceleration.addcmul(v, a, value=-1), t, given.get("pga"))
        signed = h if self.exponent == 1 else h * h.abs() ** (self.exponent - 1)
        loading = rate * c["A"].addcmul(signed.abs(), c["gamma"], value=-1)
        return torch.cat([v, acceleration, loading.addcmul(rate.abs() * signed, c["beta"], value=-1)]).t().contiguous()

    @property
    def rest(self) -> Tensor:
        """The state at rest, `(3 * storeys,)`."""
        return self.mass.new_zeros(3 * self.storeys)

    @property
    def periods(self) -> Tensor:
        """The natural periods of K and M, longest first, in s."""
        root = self.stiffness.sqrt()[:, None] * self._difference / self.mass.sqrt()
        return 2 * math.pi / torch.linalg.svdvals(root).flip(0)

    def system(self, *, solver: str = "dopri5", rtol: float = 1e-4, atol: float | None = None) -> ODE:
        """The frame as an `ODE` whose solver stops at the record's samples, where the load has its corners.

        Args:
            solver: As for `ODE`. `"rk4"`, with a `dt` of about a sixth of the shortest period, is several times faster
                than the default, but nothing then checks the step.
            rtol: As for `ODE`. It is loose because every reversal of a storey is a kink, on which a tight one spends
                most of its steps.
            atol: As for `ODE`.
        """
        breakpoints = None if self.ground is None else self.ground.t
        system = ODE(self, solver=solver, rtol=rtol, atol=atol, breakpoints=breakpoints)
        system._declared = type(self) is ShearFrame  # a subclass may add loads of its own
        return system

    def roof(self, t: Tensor | float, x: Tensor, params: Mapping[str, Tensor] | None = None) -> Tensor:
        """The roof's displacement from the ground `(n,)` in the states `x`. It takes `t` and `params` for `output=`."""
        return x[..., self.storeys - 1]

    def drifts(self, t: Tensor | float, x: Tensor, params: Mapping[str, Tensor] | None = None) -> Tensor:
        """The drifts `(n, storeys)` in the states `x`, in m. It takes `t` and `params` for `output=` and limits."""
        return x[..., : self.storeys] @ self._difference.to(x).T

    def _shake(self, acceleration: Tensor, t: Tensor | float, pga: Tensor | None) -> Tensor:
        if pga is not None and isinstance(self._peak, float) and not self._peak:
            raise ValueError("`params` has 'pga', but the frame has no `ground` motion to scale. Give it a record.")
        if self.ground is None:
            return acceleration
        load = self.ground._at_quickly(t) / (1.0 if pga is None else self._peak)
        if isinstance(load, Tensor):
            return acceleration - load.to(acceleration) * (1.0 if pga is None else pga)
        return acceleration - load if pga is None else acceleration.sub(pga, alpha=load)

    def _per_storey(self, value: _PerStorey, name: str) -> Tensor:
        tensor = coefficient(value, name, self.mass.device)
        if tensor.shape not in ((), (self.storeys,)):
            raise ValueError(
                f"`{name}` must be one number or one for each of {self.storeys} storeys, "
                f"but has shape {tuple(tensor.shape)}."
            )
        return tensor.expand(self.storeys)
