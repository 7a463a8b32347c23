"""`torch.distributions.kl_divergence` between mixtures, and with a Gaussian on either side."""

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    register_kl,
)

from torchmeso._mixture.base import Mixture
from torchmeso._mixture.information import cross_entropy
from torchmeso._mixture.scalar import ScalarMixture
from torchmeso._mixture.vector import GaussianMixture


@register_kl(Mixture, Mixture)
def divergence(first: Distribution, second: Distribution) -> Tensor:
    """KL(p ‖ q) = −E_p log q − H(p)."""
    p, q = _as_mixture(first), _as_mixture(second)
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must have the same event shape, but have {tuple(p.event_shape)} and {tuple(q.event_shape)}. "
            "Take a marginal of one; a batch of Normals becomes one vector as Independent(normal, 1)."
        )
    shown = p._broadcast(q.batch_shape, "q")
    owners = torch.broadcast_tensors(_flat_index(p), _flat_index(q))  # without the axes that `expand` has added
    pairs = (mixture._with_density().take(own.flatten()) for mixture, own in zip((p, q), owners, strict=True))
    value = cross_entropy(*pairs).reshape(owners[0].shape) - p._entropy()
    value = value - value.detach().clamp(max=0.0)  # the quadrature's error may not take it under zero
    return value.to(torch.promote_types(p._dtype, q._dtype)).expand(shown)


for _other in (Normal, MultivariateNormal, LowRankMultivariateNormal, Independent, MixtureSameFamily):
    register_kl(Mixture, _other)(divergence)
    register_kl(_other, Mixture)(divergence)


def _flat_index(mixture: Mixture) -> Tensor:
    shape = mixture._parameters.batch_shape
    return torch.arange(shape.numel(), device=mixture._parameters.mean.device).reshape(shape)


def _as_mixture(law: Distribution) -> Mixture:
    if isinstance(law, Mixture):
        return law
    if isinstance(law, MixtureSameFamily):
        (mean, root), logits = _gaussian(law.component_distribution), law.mixture_distribution.logits
    else:
        mean, root = (part.unsqueeze(len(law.batch_shape)) for part in _gaussian(law))
        logits = None
    if law.event_shape:
        return GaussianMixture(mean, scale_tril=root, logits=logits, validate_args=False)
    return ScalarMixture(mean, root, logits=logits, validate_args=False)


def _gaussian(law: Distribution) -> tuple[Tensor, Tensor]:
    """The mean, and the covariance's root."""
    if isinstance(law, Normal):
        return law.loc, law.scale
    if isinstance(law, MultivariateNormal | LowRankMultivariateNormal):
        return law.loc, law.scale_tril
    if isinstance(law, Independent) and isinstance(law.base_dist, Normal) and len(law.event_shape) == 1:
        return law.base_dist.loc, torch.diag_embed(law.base_dist.scale)
    # Pyro's mean-field objective samples the divergence when it meets this type of error.
    raise NotImplementedError(f"A mixture has a KL divergence with Gaussians and their mixtures, but not with {law}.")
