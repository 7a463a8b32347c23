"""Draws from mixtures, and their gradients. Shapes: B mixtures, N draws, K kernels, d dimensions."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmeso._gaussian.blocks import blocks, chunks
from torchmeso._gaussian.density import inverse_within_span
from torchmeso._gaussian.factor import diagonal, factor, gram
from torchmeso._gaussian.kernels import Kernels, invertible
from torchmeso._gaussian.tails import SQRT_2PI, normal_cdf


def draw(count: int, log_weight: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """`(B, count, d)` draws: first the kernel, then the point. Differentiable in all three arguments."""
    batch, size, dim = mean.shape
    noise = torch.randn(batch, count, dim, dtype=mean.dtype, device=mean.device)
    if size == 1 or not noise.numel():
        # The zero keeps the one weight in the graph, as it is with more kernels.
        return mean[:, :1] + noise @ root[:, 0].mT + 0.0 * log_weight[:, :1, None].exp()
    cumulative = log_weight.detach().exp().cumsum(-1)
    level = torch.rand(batch, count, dtype=mean.dtype, device=mean.device) * cumulative[:, -1:]
    chosen = torch.searchsorted(cumulative, level, right=True)
    chosen = (chosen + size * torch.arange(batch, device=mean.device)[:, None]).flatten()
    roots, noise = root.reshape(-1, dim, dim), noise.view(-1, dim, 1)
    offsets = [roots.index_select(0, kernel) @ z for kernel, z in chunks(dim * dim, chosen, noise)]
    x = (mean.reshape(-1, dim).index_select(0, chosen) + torch.cat(offsets)[..., 0]).view(batch, count, dim)
    if torch.is_grad_enabled() and log_weight.requires_grad:
        x = x + _WeightFlow.apply(log_weight, x.detach(), mean.detach(), root.detach())
    return x


class _WeightFlow(torch.autograd.Function):
    """Zero, with the velocity at which draws must move to follow a change of the weights.

    A draw that moves with its kernel accounts for the means and roots. For the weights, each coordinate keeps its
    conditional distribution function, given those before it, fixed (Graves 2016; Figurnov et al. 2018).
    """

    @staticmethod
    def forward(ctx: Any, log_weight: Tensor, x: Tensor, mean: Tensor, root: Tensor) -> Tensor:
        ctx.save_for_backward(log_weight, x, mean, root)
        return torch.zeros_like(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        log_weight, x, mean, root = ctx.saved_tensors
        x, grad, mean, root = _within_span(x, grad, log_weight, mean, root)
        total = torch.zeros_like(log_weight)
        for some, rows in blocks(x.shape[0], x.shape[1], mean.shape[1] * mean.shape[2]):
            with torch.enable_grad():
                logits = log_weight[some].detach().requires_grad_()
                shift = _shift(x[some, rows], logits, mean[some], root[some])
            total[some] += torch.autograd.grad(shift, logits, grad[some, rows])[0]
        return total, None, None, None


def _within_span(x: Tensor, grad: Tensor, log_weight: Tensor, mean: Tensor, root: Tensor) -> tuple[Tensor, ...]:
    """Where all kernels lie in one plane, go to coordinates in it, and give the others a variance of their own."""
    root = invertible(log_weight, root)
    if (diagonal(root) > 0).all():
        return x, grad, mean, root
    centre, covariance = Kernels(log_weight, mean, gram(root)).moments()
    basis = factor(covariance)
    inverse, across = inverse_within_span(basis), torch.diag_embed(diagonal(basis) == 0)
    root = invertible(log_weight, factor(gram(inverse[:, None] @ root) + across[:, None]))
    if not (diagonal(root) > 0).all():
        raise ValueError(
            "rsample has no gradient for the weights of this mixture: its kernels are singular, so draws cannot move "
            "from one to another. Draw from a marginal that has a density, detach the weights, or use expect."
        )
    return (x - centre[:, None]) @ inverse.mT, grad @ basis, (mean - centre[:, None]) @ inverse.mT, root


def _shift(x: Tensor, log_weight: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """Zeros `(B, N, d)` whose gradient is -dF_i / p_i, for each coordinate's conditional law in turn."""
    logits, root = log_weight[:, None], root[:, None]
    residual = x[:, :, None] - mean[:, None]  # (B, N, K, d), less what the earlier coordinates explain
    shifts = []
    for axis in range(x.shape[-1]):
        scale, share = root[..., axis, axis], logits.log_softmax(-1)
        z = residual[..., 0] / scale
        with torch.no_grad():
            density = (share - 0.5 * z * z - scale.log()).exp().sum(-1) / SQRT_2PI
            # The smaller tail has the relative accuracy.
            side = torch.ones_like(density).masked_fill((share.exp() * normal_cdf(z)).sum(-1) > 0.5, -1.0)
        mass = (share.exp() * normal_cdf(side[..., None] * z)).sum(-1)
        shifts.append(side * (mass.detach() - mass) / density)
        z = z + shifts[-1][..., None] / scale
        logits = logits - 0.5 * z * z - scale.log()
        residual = residual[..., 1:] - z[..., None] * root[..., axis + 1 :, axis]
    return torch.stack(shifts, -1)
