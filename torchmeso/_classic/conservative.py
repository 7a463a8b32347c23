"""Maps, and systems without noise: all the randomness is in the inputs, so each kernel is carried once."""

import torch
from torch import Tensor

from torchmeso import _cubature as cubature
from torchmeso._classic.fitting import has_width, own_count, represent, standard
from torchmeso._classic.method import Classic, kernel_count
from torchmeso._cubature import Rule
from torchmeso._gaussian.factor import factor
from torchmeso._gaussian.kernels import Kernels
from torchmeso._limits import MAX_ELEMENTS, require_within
from torchmeso._methods.base import Budget, Outcome, Simulator
from torchmeso._report import Report
from torchmeso.laws._base import Law


def approximate(method: Classic, law: Law, budget: Budget) -> Outcome:
    """The law's own mixture."""
    kernels = represent(method, law, kernel_count(budget, 1, own_count(law)))
    return Outcome(kernels.reshape((*law.batch_shape, 1)), Report(0, kernels.size))


def carry(method: Classic, law: Law, simulate: Simulator, budget: Budget) -> Outcome:
    """Run the model at every kernel's nodes in one batch, and give each kernel the moments of its responses."""
    rule = _rule(method, law)
    count, batch = kernel_count(budget, len(rule.weights), own_count(law)), law.batch_shape
    numbers = batch.numel() * count * len(rule.weights) * law.size
    require_within(numbers, MAX_ELEMENTS, "numbers in the model's inputs", "pass fewer `kernels`, or a smaller batch")
    log_weight, nodes = _nodes(method, law, count, rule)
    theta = nodes.reshape(-1, law.size)
    y = simulate(theta)
    simulate.require_finite(theta, y, (log_weight.exp().unsqueeze(-1) * rule.weights).flatten())
    numbers = batch.numel() * count * y.shape[1] * y.shape[2] ** 2
    require_within(numbers, MAX_ELEMENTS, "numbers in the result", "pass fewer `kernels` or times, or fewer outputs")
    mean, covariance = cubature.moments(rule, y.reshape(*nodes.shape[:-1], *y.shape[1:]).movedim(-2, -4))
    kernels = Kernels(log_weight.unsqueeze(-2).expand(mean.shape[:-1]), mean, covariance)
    return Outcome(kernels, Report(len(theta), count))


def _rule(method: Classic, law: Law) -> Rule:
    exact = law.gaussian
    points = not has_width(method) or (exact is not None and not exact.covariance.any())
    return cubature.rule(method.rule, 0 if points else law.dim, law.zeros())


def _nodes(method: Classic, law: Law, count: int, rule: Rule) -> tuple[Tensor, Tensor]:
    """The kernels' log-weights (*batch, K), and the model's inputs (*batch, K, N, size) at their nodes."""
    rank = rule.nodes.shape[-1]
    if (exact := law.gaussian) is not None and exact.size > 1:
        # Every input is legal, and the kernels must not straddle the gaps between modes as they would in z.
        kernels = represent(method, law, count)
        return kernels.log_weight, cubature.place(rule, kernels.mean, _longest(factor(kernels.covariance), rank))
    # Kernels in z keep their nodes inside the support. For a Gaussian law the two are the same.
    kernels = standard(method, count, law.dim, law.zeros())
    z = cubature.place(rule, kernels.mean, factor(kernels.covariance)[..., :rank])
    theta = law.transform(z.reshape(-1, *(1 for _ in law.batch_shape), law.dim)).movedim(0, -2)
    return kernels.log_weight.expand(*law.batch_shape, count), theta.unflatten(-2, z.shape[:2])


def _longest(root: Tensor, rank: int) -> Tensor:
    """The `rank` columns of each root that are not zeros, in their order."""
    length = torch.linalg.vector_norm(root.detach(), dim=-1, keepdim=True)
    share = torch.where(length > 0, root.detach() / length, 0.0).square().sum(-2, keepdim=True)  # free of units
    return root.take_along_dim(share.topk(rank).indices.sort().values, -1)
