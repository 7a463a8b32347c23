"""Input laws that torch and scipy do not have."""

from torchmeso.laws._copula import Copula
from torchmeso.laws._latent import Latent
from torchmeso.laws._process import RandomProcess
from torchmeso.laws._samples import Samples

__all__ = ["Copula", "Latent", "RandomProcess", "Samples"]
