"""A fatigue crack's probability of failure, before and after an inspection has measured it.

The crack grows by Paris' law, da/dN = C (Δσ √(πa))³, from an unknown depth a₀ and with an unknown C.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch.distributions import MultivariateNormal, Normal

import torchmeso as tm
from reference.output import save

STRESS_RANGE, CRITICAL = 60.0, 20.0  # MPa, mm
INSPECTION, SERVICE = 4e6, 7e6  # cycles
MEASURED, NOISE = 1.0, 0.15  # mm
MEAN = torch.tensor([math.log(0.4), math.log(1.2e-13)], dtype=torch.float64)  # of x = (log a₀, log C)
DEVIATION = torch.tensor([0.4, 0.35], dtype=torch.float64)


def inverse_root(x, cycles):
    """1/√a, which falls in proportion to the cycles."""
    return (-x[:, 0] / 2).exp() - x[:, 1].exp() * (STRESS_RANGE * math.sqrt(math.pi)) ** 3 * cycles / 2


def depth_at_inspection(x):
    return inverse_root(x, INSPECTION).clamp(min=CRITICAL**-0.5) ** -2


def limit(x):
    return inverse_root(x, SERVICE) - CRITICAL**-0.5


def by_grid(prior, count=2000):
    """Both probabilities, from sums over a fine grid."""
    axis = torch.linspace(-7, 7, count, dtype=torch.float64)
    x = MEAN + DEVIATION * torch.cartesian_prod(axis, axis)
    before = prior.log_prob(x)
    after = before + Normal(depth_at_inspection(x), NOISE).log_prob(x.new_tensor(MEASURED))
    return [float(log_mass.softmax(0)[limit(x) <= 0].sum()) for log_mass in (before, after)]


def main():
    prior = MultivariateNormal(MEAN, DEVIATION.square().diag())
    # The failure lies in the posterior's tail, which takes a finer mixture than its bulk does. An estimate's error
    # is that for the law as given, and so leaves out the posterior's own.
    posterior, _ = tm.update(prior, depth_at_inspection, MEASURED, NOISE**2, tol=1e-3)
    laws = {"before": tm.approximate(prior), "after": posterior}

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), sharex=True, sharey=True, layout="constrained")
    limits = torch.stack([MEAN - 4.5 * DEVIATION, MEAN + 4.5 * DEVIATION], -1).tolist()
    first, second = (torch.linspace(*ends, 200, dtype=torch.float64) for ends in limits)
    surface = limit(torch.cartesian_prod(first, second)).view(200, 200).T
    for ax, (name, law), exact in zip(axes, laws.items(), by_grid(prior), strict=True):
        estimate = tm.failure_probability(limit, law)
        print(f"{name} the inspection: {estimate}; on a grid {exact:.5g}; beta {estimate.beta:.2f}")
        tm.plot.density(law, ellipses=False, limits=limits, ax=ax)
        ax.contourf(first, second, surface, levels=[-1e9, 0], colors="#b5432e", alpha=0.2)
        ax.scatter(*estimate.design_points.T, color="#b5432e", label="likeliest failure")
        ax.set(xlim=limits[0], ylim=limits[1], xlabel="log $a_0$", ylabel="log $C$")
        ax.set_title(f"{name} the inspection: {float(estimate):.2e}")
    axes[0].legend(loc="lower left")
    save(figure, "fatigue_inspection")


if __name__ == "__main__":
    main()
