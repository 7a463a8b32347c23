"""Probabilities of boxes under Gaussian mixtures."""

from torch import Tensor

from torchmeso._gaussian.kernels import Kernels


def box_probability(lower: Tensor, upper: Tensor, kernels: Kernels) -> Tensor:
    raise NotImplementedError
