"""The quick examples run as scripts, without a warning, and save their figures."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
QUICK = ["fatigue_inspection", "four_branch", "kernel_shapes", "nile", "orbit", "paper_1_linear", "table_of_runs"]


@pytest.mark.parametrize("name", QUICK)
def test_an_example_runs(name, tmp_path, monkeypatch, on_cpu):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert (tmp_path / "figures" / f"{name}.png").exists()
