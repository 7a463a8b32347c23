"""An evolution as labelled arrays."""

import math
import sys

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchmeso as tm


@pytest.fixture
def xarray():
    return pytest.importorskip("xarray")


def test_a_batch_with_gradients_is_labelled_and_can_be_saved(xarray, tmp_path):
    start = Normal(torch.arange(6.0, dtype=torch.float64).reshape(3, 2).requires_grad_(), 0.5)
    start = torch.distributions.Independent(start, 1)
    evolution = tm.propagate(lambda t, x: -x, start, [0, 0.5, 1, 2], kernels=1, method=tm.Classic())
    data = evolution.to_xarray()
    assert data["kernel_covariance"].dims == ("batch_0", "t", "kernel", "coordinate", "coordinate_2")
    np.testing.assert_allclose(data["mean"].sel(t=1, batch_0=2), np.array([4, 5]) / math.e, rtol=1e-5)
    np.testing.assert_allclose(data["stddev"].sel(batch_0=0, coordinate=1), 0.5 * np.exp(-data.t), rtol=1e-5)
    assert data.attrs["runs"] == evolution.report.runs
    data.to_netcdf(tmp_path / "evolution.nc", engine="scipy")
    xarray.testing.assert_allclose(xarray.load_dataset(tmp_path / "evolution.nc"), data)


def test_the_kernels_of_a_scalar_output_have_its_moments(xarray):
    evolution = tm.propagate(tm.Map(lambda t, x: x.exp()), Normal(0.0, 0.5), [0, 1], output=lambda t, x: x[:, 0])
    data = evolution.to_xarray()
    second = (data.kernel_weight * (data.kernel_mean**2 + data.kernel_covariance)).sum("kernel")
    assert second.dims == data["mean"].dims == ("t",)
    np.testing.assert_allclose(second, [0.25, math.exp(0.5)], rtol=0.01)


def test_without_xarray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"torchmeso\[xarray\]"):
        tm.propagate(lambda t, x: -x, [1.0], [0]).to_xarray()


def test_own_times_are_a_coordinate_of_the_batch():
    t = torch.tensor([[0.0, 1.0, 2.0], [0.5, 3.0, torch.nan]])
    data = tm.propagate(tm.Map(lambda t, x: x / 2), torch.ones(1), t).to_xarray()
    assert data["t"].dims == ("batch_0", "row") and data["t"][1, 1] == 3.0
    assert data["mean"].isel(batch_0=1, coordinate=0).values.tolist() == [1.0, 0.5, 0.5]
