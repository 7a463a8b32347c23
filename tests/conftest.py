import contextlib
import os
from pathlib import Path

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device that the tests make their tensors on")


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def seeded_on_device(device):
    torch.manual_seed(0)
    if device.type == "cpu":  # a device context slows every tensor operation
        yield
    else:
        with device:
            yield


@pytest.fixture
def on_cpu(device):
    """The reference problems and their exact answers live on the CPU."""
    with contextlib.nullcontext() if device.type == "cpu" else torch.device("cpu"):
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party records and series, which the project does not ship."""
    folder = Path(os.environ.get("TORCHMESO_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party data files are absent; point TORCHMESO_DATA at their folder")
    return folder


@pytest.fixture
def float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)
