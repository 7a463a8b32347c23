"""The paper's Example II: x = (|z|, z₁) folds the plane onto a wedge, with a ridge of density along each edge."""

import torchmeso as tm
from reference import maps, paper
from reference.kde import best_kde
from reference.output import save

model, law = maps.example_two, maps.standard_normal(2)

classic = tm.pushforward(model, law, kernels=89, method=tm.Classic())
runs = classic.report.runs
sampled, sampled_error = best_kde(model(tm.points.normal(runs, 2, "sobol")), maps.wedge_l1)
adaptive = tm.pushforward(model, law, runs=runs)
classic_error, adaptive_error = maps.wedge_l1(classic), maps.wedge_l1(adaptive)

print(f"L1 error over cells {maps.CELL} wide, from at most {runs} runs")
print(f"  the paper's scheme, 89 kernels           {classic_error:.3f}")
print(f"  kernel density estimate, best bandwidth  {sampled_error:.3f}")
print(f"  the default method                       {adaptive_error:.3f}")

densities = {
    "Exact": paper.example_two_density,
    f"Classic: L1 {classic_error:.2f}": paper.density_of(classic),
    f"Kernel density estimate: L1 {sampled_error:.2f}": paper.density_of(sampled),
    f"The default method: L1 {adaptive_error:.2f}": paper.density_of(adaptive),
}
save(paper.side_by_side(densities, [(-0.3, 3.2), (-3, 3)], top=0.6), "paper_2_nonlinear")
