"""Every verb, with its inputs on a simulated device: see `second_device.py`, and `verbs.py` for the problems."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_no_verb_does_what_a_gpu_would_refuse():
    run = subprocess.run([sys.executable, Path(__file__).with_name("verbs.py")], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    faults = json.loads(run.stdout)
    planted = "\n".join(faults.pop("_careless"))
    for fault in ["numpy()", "aten.index", "aten.add", "a generator on the host", "a result is on cpu"]:
        assert fault in planted
    assert faults and {name: found for name, found in faults.items() if found} == {}
