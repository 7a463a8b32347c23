"""Distances between an estimate and the truth. Densities are functions from points ``(n, d)`` to log-densities."""

import torch


def l1_from_draws(log_estimate, draws, log_true):
    """∫|p − p̂| = 2 E_p (1 − p̂/p)₊, from draws of p and its log-density at them."""
    return 2 * (1 - (log_estimate(draws) - log_true).exp()).clamp(min=0).mean().item()


def kl_from_draws(log_estimate, draws, log_true):
    """E_p [log p − log p̂], from draws of p and its log-density at them."""
    return (log_true - log_estimate(draws)).mean().item()


def l1_on_grid(estimate, true, cell):
    """∫|p − p̂| from both densities on cells of size ``cell``. What either has outside the grid counts in full."""
    outside = (1 - estimate.sum() * cell).abs() + (1 - true.sum() * cell).abs()
    return ((estimate - true).abs().sum() * cell + outside).item()


def ks(cdf, draws, levels=2000):
    """The largest gap between a distribution function and that of ``draws`` ``(n,)``, at ``levels`` of their ranks."""
    ordered = draws.sort().values
    ranks = torch.linspace(0, len(draws) - 1, min(levels, len(draws)), dtype=torch.float64, device=draws.device).long()
    estimate = cdf(ordered[ranks])
    return torch.maximum(estimate - ranks / len(draws), (ranks + 1) / len(draws) - estimate).max().item()
