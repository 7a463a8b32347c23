import pytest
import torch


@pytest.fixture
def on_cpu():
    """The reference problems and their exact answers live on the CPU."""
    with torch.device("cpu"):
        yield
