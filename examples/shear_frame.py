"""A ten-storey hysteretic frame through an earthquake: the roof's density, and the risk of too large a drift.

Young's modulus and the peak ground acceleration are random. The record is El Centro 1940 unless a path is given.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import LinearSegmentedColormap

import torchmeso as tm
from reference import frame as example
from reference.output import save

RUNS = 256  # for the density
SAMPLES = 2048  # for the reference
STEP = 0.01  # s; a sixth of the frame's shortest period
INK, RED = "#14456b", "#b5432e"


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", nargs="?", help="an AT2 file, or text or CSV columns")
    parser.add_argument("--units", help="of the record's accelerations, if it names none: g, m/s2, gal, ...")
    parser.add_argument("--dt", type=float, help="the record's time step in s, if it gives none")
    parser.add_argument("--column", help="the name or number of the acceleration's column, if several could be it")
    parser.add_argument("--reading", choices=example.READINGS, default="metre", help="what β and γ are per")
    parser.add_argument("--drift", type=float, default=1.2, help="the limit, in %% of a storey's height (1.2)")
    given = parser.parse_args()
    column = int(given.column) if given.column and given.column.isdigit() else given.column
    try:
        path = given.record or example.el_centro_path()
        return given, tm.models.read_ground_motion(path, given.dt, given.units, column=column)
    except (OSError, ValueError) as error:
        parser.error(str(error))


def strong_part(record, length=20.0):
    """Up to `length` seconds, from shortly before the strong shaking, with the time counted from there."""
    energy = record.acceleration.square().cumsum(0)
    onset, peak = int((energy < 1e-3 * energy[-1]).sum()), int(record.acceleration.abs().argmax())
    first = max(0, onset - round(1 / record.dt), peak - round(0.3 * length / record.dt))
    return tm.models.GroundMotion(record.acceleration[first : first + round(length / record.dt) + 1], record.dt)


def main():
    given, record = arguments()
    record = strong_part(record)
    frame = example.build(given.reading, record)
    system = frame.system(solver="rk4")
    t = example.TIMES[record.t[-1] + 1e-9 >= example.TIMES][::2]
    coarse = t[t <= 10 + 1e-9][::5]  # the drifts are largest around the peak of the shaking

    def margin(t, x, params):
        return given.drift / 100 - frame.drifts(t, x).abs() / example.HEIGHT

    start = time.perf_counter()
    roof = tm.propagate(system, frame.rest, t, params=example.inputs(), output=frame.roof, dt=STEP, runs=RUNS)
    print(f"Roof density at {len(t)} times: {roof.report.runs} runs, {time.perf_counter() - start:.1f} s")
    start = time.perf_counter()
    risk = tm.first_passage(system, frame.rest, coarse, margin, params=example.inputs(), dt=STEP, rtol=0.1)
    print(f"Drift limit: {risk.report.runs} runs, {time.perf_counter() - start:.1f} s")

    def watched(t, x, params):
        return torch.stack([frame.roof(t, x), margin(t, x, params).amin(-1)], -1)

    every = 4 * max(1, round(STEP / record.dt))
    fine = torch.linspace(0, t[-1], every * (len(t) - 1) + 1, dtype=t.dtype)
    sampled, margins = example.integrate(frame, example.sobol_inputs(SAMPLES), fine, watched, substeps=1).unbind(-1)
    sampled, passed = sampled[:, ::every], (margins.cummin(1).values <= 0).double().mean(0)[:: 5 * every][: len(coarse)]
    print(f"Against {SAMPLES:,} Sobol runs:")
    print(f"  error of the mean's history  {example.history_error(roof.mean, sampled.mean(0)):.2%}")
    print(f"  error of the sd's history    {example.history_error(roof.stddev, sampled.std(0)):.2%}")
    ours = f"{risk.value[-1]:.5f} ± {risk.error[-1]:.5f}"
    theirs = f"{passed[-1]:.5f}, from {round(SAMPLES * passed[-1].item())} failures"
    print(f"  P(a drift passes {given.drift:g} % by {coarse[-1]:g} s) = {ours}; sampling {theirs}")
    save(draw(record, roof, sampled, coarse, risk, passed, given), "shear_frame")


def draw(record, roof, sampled, coarse, risk, passed, given):
    plt.rcParams.update({"font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False})
    figure, ax = plt.subplot_mosaic(
        "GGG;RRR;ABP", figsize=(10, 6.4), height_ratios=[0.55, 2.6, 1.5], layout="constrained"
    )
    ax["G"].plot(record.t, record.acceleration / record.peak, color="0.3", linewidth=0.6)
    ax["G"].set_title("Ground acceleration" + ("" if given.record else ", El Centro 1940"), loc="left")
    ax["G"].sharex(ax["R"])
    ax["G"].set_axis_off()
    reach = 1.05 * sampled.abs().max().item()
    shades = LinearSegmentedColormap.from_list("shades", ["white", "#a9cce6", "#3585c0", "#0a2a52"])
    tm.plot.density_history(roof, limits=(-reach, reach), resolution=300, cmap=shades, colorbar=False, ax=ax["R"])
    ax["R"].set_title(f"Density of a ten-storey frame's roof displacement, from {roof.report.runs} runs", loc="left")
    ax["R"].set(xlabel="time (s)", ylabel="displacement (m)", xlim=(0, roof.t[-1].item()))
    for name, i in (("A", len(roof) // 4), ("B", len(roof) // 2)):
        ax["R"].axvline(roof.t[i], color=RED, linewidth=0.7, linestyle=":")
        ax[name].hist(sampled[:, i], 45, density=True, color="0.82", label=f"{SAMPLES:,} sampled runs")
        tm.plot.density(roof[i], ax=ax[name])
        ax[name].lines[0].set(color=INK, label="torchmeso")
        ax[name].set_title(f"At {roof.t[i]:.3g} s", loc="left")
        ax[name].set(xlabel="displacement (m)", ylabel="density (1/m)")
    ax["A"].legend(loc="lower center", frameon=False, fontsize=8.5)
    ax["P"].plot(coarse, passed, color="0.72", linewidth=3)
    ax["P"].fill_between(
        coarse, (risk.value - 2 * risk.error).clamp(0), risk.value + 2 * risk.error, color=RED, alpha=0.2, lw=0
    )
    ax["P"].plot(coarse, risk.value, color=RED, linewidth=1.2)
    ax["P"].set_title(f"Drift has passed {given.drift:g} %", loc="left")
    ax["P"].set(xlabel="time (s)", ylabel="probability")
    return figure


if __name__ == "__main__":
    main()
