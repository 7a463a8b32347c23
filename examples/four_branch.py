"""The four-branch series system: four separate regions of failure, and where the runs go to find them."""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference.limits import four_branch
from reference.output import save


def show(ax, near, far, runs):
    limit, law, exact = four_branch(near, far)
    given = []

    def recorded(z):
        given.append(z)
        return limit(z)

    estimate = tm.failure_probability(recorded, law, runs=runs)
    value, used = float(estimate), estimate.report.runs
    print(f"{estimate}; exact {exact:.5g}; off by {value / exact - 1:+.2%}")
    print(f"  plain sampling needs {(1 - exact) / exact / estimate.report.error**2:.1e} runs for the same error")

    axis = torch.linspace(-8.5, 8.5, 400, dtype=torch.float64)
    surface = limit(torch.cartesian_prod(axis, axis)).view(400, 400).T
    ax.contourf(axis, axis, surface, levels=[-100, 0], colors="#fbece8")
    ax.contour(axis, axis, surface, levels=[0], colors="0.3", linewidths=0.7)
    z = torch.cat(given)
    failed = limit(z) <= 0
    ax.scatter(*z[~failed].T, s=5, color="#14456b", linewidths=0, label="safe run")
    ax.scatter(*z[failed].T, s=5, color="#b5432e", linewidths=0, label="failed run")
    ax.set(aspect="equal", xlim=(-8.5, 8.5), ylim=(-8.5, 8.5), xlabel="$z_1$", ylabel="$z_2$")
    ax.set_title(f"{value:.3e} ± {estimate.error:.0e} from {used:,} runs\nexact {exact:.3e}", fontsize=11)


def main():
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5.4), layout="constrained")
    show(left, 3.0, 6.0, 1024)
    show(right, 5.5, 11.0, 2048)
    left.legend(loc="upper left", markerscale=2)
    save(figure, "four_branch")


if __name__ == "__main__":
    main()
