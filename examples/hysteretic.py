"""A yielding oscillator under an earthquake's spectrum. No lattice fits its five states, so the default samples it."""

import matplotlib.pyplot as plt
import torch

import torchmeso as tm
from reference import hysteresis as ref
from reference.output import save

system, start = ref.oscillator()
times = torch.linspace(0, 6, 13, dtype=torch.float64)
evolution = tm.propagate(system, start, times, output=lambda t, x: x[:, 0], tol=0.03)
print(evolution.report)
for t, exact in zip(ref.TIMES, ref.DEVIATIONS, strict=True):
    print(f"Deviation of x at t = {t:g}: {evolution.stddev[times == t].item():.4f}; two million paths give {exact}")

levels = torch.tensor([0.08, 0.13, 0.18], dtype=torch.float64)
passage = tm.first_passage(
    system, start, [0, 6], lambda t, x, p: p["level"] - x[:, 0].abs(), params={"level": levels}, rtol=0.1
)
for level, value, error in zip(levels.tolist(), passage.value[:, -1], passage.error[:, -1], strict=True):
    known = f"; two million paths give {ref.PASSAGES[level]}" if level in ref.PASSAGES else ""
    print(f"P(|x| reaches {level}) = {value:.3g} ± {error:.1g}{known}")

sampled, peaks = ref.sample(50_000, 300)
figure, (spread, density, tail) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
spread.plot(times, evolution.stddev, color="tab:orange", label="torchmeso")
spread.plot(ref.TIMES, ref.DEVIATIONS, "ko", label="two million paths")
spread.set(xlabel="t", title="Deviation of x")
x = torch.linspace(-0.15, 0.15, 301, dtype=torch.float64)
density.hist(sampled[0], 80, range=(-0.15, 0.15), density=True, color="0.75", label="50,000 paths")
density.plot(x, evolution[4].log_prob(x).exp(), color="tab:orange", label="torchmeso")
density.set(xlabel="x", title="Density of x at t = 2")
tail.semilogy(peaks[-1].sort().values, torch.linspace(1, 1 / 50_000, 50_000), "k", label="50,000 paths")
tail.errorbar(levels, passage.value[:, -1], passage.error[:, -1], fmt="o", color="tab:orange", label="torchmeso")
tail.set(xlabel="level", title="Probability that |x| reaches the level by t = 6")
for panel in (spread, density, tail):
    panel.legend()
save(figure, "hysteretic")
