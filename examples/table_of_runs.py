"""From a CSV of finished runs to a failure probability and sensitivities, with no further run.

The 300 runs are random ones of a truss. None of them reaches the sag that is asked about, but it is near enough for
them to tell. A far rarer one, such as 0.14 m, they cannot tell to a tenth, and `failure_probability` then warns. That
takes a `Study(limit=...)`, whose runs seek the failure.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas

import torchmeso as tm
from reference.maps import TRUSS_INPUTS, truss
from reference.output import save

ALLOWED, EXACT = 0.122282, 1e-3  # a sag in metres, and the probability of more


def write_campaign(path, count=300):
    """Stands in for the runs that you own: a column for each input, and one for the output."""
    random = np.random.default_rng(1)
    runs = pandas.DataFrame({name: law.rvs(count, random) for name, law in TRUSS_INPUTS.items()})
    runs.assign(sag=truss(runs)).to_csv(path, index=False)


def study_of(path):
    runs = pandas.read_csv(path)
    study = tm.Study(TRUSS_INPUTS, runs=len(runs))
    study.add(runs.drop(columns="sag"), runs["sag"])
    return study


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_campaign(path := Path(folder) / "runs.csv")
        study = study_of(path)
    estimate, indices = study.failure_probability(lambda sag: ALLOWED - sag), study.sensitivity()
    print(f"The largest sag in the table is {study.data().outputs.max():.3f} m.")
    print(f"P(sag > {ALLOWED:.3f}): {estimate}; exact {EXACT}; beta {estimate.beta:.2f}")
    print("The likeliest failure:", ", ".join(f"{name} {x[0]:.3g}" for name, x in estimate.design_points.items()))
    print(indices)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    tm.plot.density(study.result(), limits=(0.04, 0.15), ax=left)
    left.axvline(ALLOWED, color="#b5432e")
    left.set(yscale="log", ylim=(1e-4, 1e2), xlim=(0.04, 0.15), xlabel="sag, m")
    tm.plot.sensitivity(indices, ax=right)
    save(figure, "table_of_runs")


if __name__ == "__main__":
    main()
