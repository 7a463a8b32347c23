"""A finite-element program as the model: the sway of a yielding steel frame in OpenSees.

Three storeys and one bay of fibre sections carry their floors, and are pushed sideways. Steel, gravity and wind are
random. The runs are kept in a file, so the script can be stopped at any moment and started again.

Needs the `opensees` extra; on Debian, OpenSeesPy also needs the package libblas3.
"""

import matplotlib.pyplot as plt
import numpy as np
import openseespy.opensees as ops
import torch
from scipy import stats

import torchmeso as tm
from reference.output import save

STOREYS, HEIGHT, SPAN = 3, 3.5, 6.0  # m
COLUMN, BEAM = (0.25, 0.25, 0.014, 0.009), (0.36, 0.17, 0.0127, 0.008)  # depth, width, flange and web, m
STEPS = 10
DRIFT_LIMIT = 2.0  # per cent of the height
RUNS, SAMPLES = 256, 4096

LAW = {
    "modulus": stats.norm(205e9, 6e9),  # Pa
    "yield_stress": stats.lognorm(0.07, scale=300e6),  # Pa
    "gravity": stats.norm(120e3, 15e3),  # N on each joint
    "wind": stats.lognorm(0.18, scale=85e3),  # N at the roof, falling linearly to the ground
}


def joint(floor, side):
    return 2 * floor + side + 1


def build_section(tag, depth, width, flange, web):
    ops.section("Fiber", tag)
    top = depth / 2
    ops.patch("rect", 1, 2, 1, top - flange, -width / 2, top, width / 2)
    ops.patch("rect", 1, 2, 1, -top, -width / 2, flange - top, width / 2)
    ops.patch("rect", 1, 8, 1, flange - top, -web / 2, top - flange, web / 2)
    ops.beamIntegration("Lobatto", tag, tag, 4)


def build_frame(modulus, yield_stress):
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.uniaxialMaterial("Steel02", 1, yield_stress, modulus, 0.03, 18.0, 0.925, 0.15)
    build_section(1, *COLUMN)
    build_section(2, *BEAM)
    ops.geomTransf("PDelta", 1)
    for floor in range(STOREYS + 1):
        for side in (0, 1):
            ops.node(joint(floor, side), side * SPAN, floor * HEIGHT)
    ops.fixY(0.0, 1, 1, 1)
    for floor in range(1, STOREYS + 1):
        for side in (0, 1):
            ops.element("forceBeamColumn", 10 * floor + side, joint(floor - 1, side), joint(floor, side), 1, 1)
        ops.element("forceBeamColumn", 10 * floor + 2, joint(floor, 0), joint(floor, 1), 1, 2)


def roof_drift(row):
    """One run: the roof's sway, in per cent of the height."""
    build_frame(float(row["modulus"]), float(row["yield_stress"]))
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for floor in range(1, STOREYS + 1):
        ops.load(joint(floor, 0), float(row["wind"]) * floor / STOREYS, -float(row["gravity"]), 0.0)
        ops.load(joint(floor, 1), 0.0, -float(row["gravity"]), 0.0)
    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-9, 50)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / STEPS)
    ops.analysis("Static")
    if ops.analyze(STEPS):
        raise RuntimeError(f"no equilibrium beyond {ops.getTime():.0%} of the load")
    return 100 * ops.nodeDisp(joint(STOREYS, 0), 1) / (STOREYS * HEIGHT)


def sample():
    """The reference: many more runs, on Sobol points."""
    levels = stats.qmc.Sobol(len(LAW), rng=1).random(SAMPLES)
    columns = np.stack([law.ppf(level) for law, level in zip(LAW.values(), levels.T, strict=True)], -1)
    return np.array([roof_drift(dict(zip(LAW, row, strict=True))) for row in columns])


def draw(study, drift, sampled):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    _, inputs, outputs = study.data()
    dots = left.scatter(inputs["wind"] / 1e3, outputs, c=inputs["yield_stress"] / 1e6, s=12)
    figure.colorbar(dots, label="yield stress, MPa")
    left.set(xlabel="wind load at the roof, kN", ylabel="roof drift, %", yscale="log", title=f"The {RUNS} runs")
    x = torch.linspace(0.3, 6, 400, dtype=torch.float64)
    right.plot(np.sort(sampled), 1 - np.arange(SAMPLES) / SAMPLES, color="0.7", lw=4, label=f"{SAMPLES:,} Sobol runs")
    right.plot(x, drift.sf(x), label=f"torchmeso, {RUNS} runs")
    right.set(xlabel="roof drift, %", ylabel="probability of more", yscale="log", xlim=(0.3, 6), ylim=(1e-4, 1.5))
    right.legend()
    return figure


def main():
    study = tm.Study(LAW, runs=RUNS, path="opensees_frame.sqlite")
    study.run(roof_drift)
    drift, sampled = study.result(), sample()
    print(study)
    print(f"{'':24}{f'{RUNS} runs':>12}{f'{SAMPLES} samples':>15}")
    print(f"{'mean drift, %':24}{drift.mean:12.4f}{sampled.mean():15.4f}")
    print(f"{'standard deviation':24}{drift.stddev:12.4f}{sampled.std():15.4f}")
    print(f"{f'P(drift > {DRIFT_LIMIT} %)':24}{drift.sf(DRIFT_LIMIT):12.4f}{(sampled > DRIFT_LIMIT).mean():15.4f}")
    gap = stats.kstest(sampled, lambda x: drift.cdf(x).numpy()).statistic
    print(f"KS distance {gap:.4f}; estimated L1 error {drift.report.error:.4f}")
    save(draw(study, drift, sampled), "opensees_frame")


if __name__ == "__main__":
    main()
