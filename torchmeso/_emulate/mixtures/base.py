"""What every way of making a mixture is asked for, and what it answers."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchmeso._emulate.mixtures.distance import Distance, worst_distance
from torchmeso._emulate.mixtures.surrogate import Surrogate
from torchmeso._gaussian.kernels import Kernels

WORK = 2**28  # evaluations of a surrogate × the cost of each, for one mixture


class Goal(NamedTuple):
    """What is wanted of the mixtures of many times. They are chosen and judged on a few, T."""

    kernels: int  # at most
    error: float  # good enough
    times: int  # all of them
    singular: Tensor  # (T,): where the outputs have no joint density
    tails: bool  # whether a scalar's tails are to be right in relative terms too
    resolution: float  # of the spread, at which marginals are compared

    def distance(self, first: Kernels, second: Kernels) -> Distance:
        return worst_distance(first, second, self.singular, self.resolution)


class MixtureFit(NamedTuple):
    """The discrete choices behind a mixture, which are made without gradients."""

    surrogate: Surrogate  # on which they were made
    carry: Callable[[Surrogate], Kernels]
    kernels: Kernels  # what `carry` gave for it
    distance: Distance  # from the surrogate's own law
    perturbation: Callable[[], Distance]  # how far the surrogate's `residual` moves the kernels
    lost: float = 0.0

    def build(self, other: Surrogate) -> Kernels:
        """The kernels that the same choices give for the surrogate of other times, or with gradients."""
        return self.carry(replace(other, by_component=self.surrogate.by_component, bent=self.surrogate.bent))


def best_fit(*fits: MixtureFit) -> MixtureFit:
    return min(fits, key=lambda fit: fit.distance.loss)
