"""Ten coupled masses under noise, the first in a double well: a density in 20 dimensions, where no grid fits."""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference import diffusions as ref
from reference.output import save

evolution = tm.propagate(*ref.chain(), torch.linspace(0, 40, 81, dtype=torch.float64))
first = evolution[-1].marginal(0)
error = ref.line_l1(first, ref.chain_density, -4, 4)
print(f"{evolution.report.kernels} kernels; estimated L1 error of the joint density {evolution.report.error:.4f}")
print(f"L1 error of the first mass's density at t = 40: {error:.4f}")

figure, (history, end, pair) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
tm.plot.density_history(evolution, 0, ax=history).set(ylabel="x₁", title="The first mass finds the second well")
x = torch.linspace(-2.2, 2.2, 400, dtype=torch.float64)
end.plot(x, ref.chain_density(x.numpy()), "k", label="exact")
end.plot(x, first.log_prob(x).exp(), "--", color="tab:orange", label="torchmeso")
end.set(xlabel="x₁", title=f"t = 40, L1 error {error:.4f}")
end.legend()
tm.plot.density(evolution[-1], (0, 1), ellipses=False, ax=pair).set(
    xlabel="x₁", ylabel="x₂", title="With its neighbour"
)
save(figure, "chain")
