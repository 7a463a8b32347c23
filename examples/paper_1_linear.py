"""The paper's Example I: a linear map of two standard normals, whose answer is exactly Gaussian."""

import functools

import torchmeso as tm
from reference import maps, paper
from reference.kde import best_kde
from reference.output import save

model, law = maps.example_one, maps.standard_normal(2)
error = functools.partial(maps.area_keeping_l1, model)

classic = tm.pushforward(model, law, kernels=89, method=tm.Classic())
runs = classic.report.runs
sampled, sampled_error = best_kde(model(tm.points.normal(runs, 2, "sobol")), error)
adaptive = tm.pushforward(model, law, runs=runs)

print(f"L1 error against the exact density, from at most {runs} runs")
print(f"  the paper's scheme, 89 kernels           {error(classic):.3f}")
print(f"  kernel density estimate, best bandwidth  {sampled_error:.3f}")
print(f"  the default method                       {error(adaptive):.1e}")

densities = {
    "Exact": paper.example_one_density,
    f"Classic: L1 {error(classic):.3f}": paper.density_of(classic),
    f"Kernel density estimate: L1 {sampled_error:.3f}": paper.density_of(sampled),
}
save(paper.side_by_side(densities, [(-17, 17), (-6.5, 6.5)], top=0.16), "paper_1_linear")
