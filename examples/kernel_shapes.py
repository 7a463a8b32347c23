"""The three kernel shapes, at three counts, as stand-ins for a banana-shaped law."""

import matplotlib.pyplot as plt

import torchmeso as tm
from reference import maps
from reference.output import save

SHAPES, COUNTS = ("homogeneous", "inscribed", "adaptive"), (13, 55, 233)
law = tm.laws.Latent(maps.banana, 2)

figure, axes = plt.subplots(len(COUNTS), len(SHAPES), figsize=(10, 9), sharex=True, sharey=True, layout="constrained")
print("L1 error against the exact density")
print(f"{'kernels':>8}" + "".join(f"{shape:>13}" for shape in SHAPES) + f"{'F-discrepancy':>16}{'complexity':>13}")
for row, count in zip(axes, COUNTS, strict=True):
    line = f"{count:8}"
    for ax, shape in zip(row, SHAPES, strict=True):
        mixture = tm.approximate(law, kernels=count, method=tm.Classic(shape=shape))
        error = maps.area_keeping_l1(maps.banana, mixture)
        line += f"{error:13.3f}"
        tm.plot.density(mixture, limits=[(-3.5, 3.5), (-3, 6)], ax=ax)
        ax.set_title(f"{count} {shape}: L1 {error:.2f}")
        ax.label_outer()
    discrepancy = tm.points.f_discrepancy(tm.points.cube(count, 2))  # of the lattice that the means come from
    print(f"{line}{discrepancy:16.3f}{tm.points.gaussian_complexity(mixture.loc):13.3f}")
save(figure, "kernel_shapes")
