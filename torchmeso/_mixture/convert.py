"""Between the distributions and the bare kernels that the methods work on."""

import torch

from torchmeso._gaussian.kernels import Kernels
from torchmeso._mixture.base import Mixture
from torchmeso._mixture.parameters import Parameters
from torchmeso._mixture.scalar import ScalarMixture
from torchmeso._mixture.vector import GaussianMixture
from torchmeso._report import Report


def from_kernels(
    kernels: Kernels, *, scalar: bool = False, report: Report | None = None, dtype: torch.dtype | None = None
) -> GaussianMixture | ScalarMixture:
    """Wrap kernels, unchecked. The mixture answers in `dtype` (default: theirs), but keeps their precision inside."""
    kind = ScalarMixture if scalar else GaussianMixture
    return kind._wrap(Parameters.of(kernels), dtype or kernels.mean.dtype, report)


def to_kernels(mixture: Mixture) -> Kernels:
    """The kernels `(*batch, K, ...)` of a mixture, normalised and in the working dtype. A scalar one has d = 1."""
    return Kernels(*map(mixture._expanded, mixture._parameters.kernels))
