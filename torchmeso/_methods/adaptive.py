"""The default method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Adaptive:
    """Places kernels where the problem needs them, converges as it is given more, and estimates its own error.

    It has no settings: steer it with the verbs' `tol`, `kernels` and `runs`. A map or an ODE is emulated between
    its runs; the density of a system with noise is carried on cells. It is the default, so `method=None` means it.

    Example:
        >>> import torch, torchmeso as tm
        >>> law = torch.distributions.Normal(0.0, 0.5)
        >>> lognormal = tm.pushforward(torch.exp, law, tol=0.005, method=tm.Adaptive())
        >>> round(lognormal.mean.item(), 2)  # exp(0.5² / 2)
        1.13
    """
