"""Inputs in time, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm

NAN = math.nan


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def leak(t, x, p):
    return p["u"][:, None] - 0.2 * x


def infused(start, stop, t):
    """The response of `leak` to a unit rate from start to stop."""
    return 5 * ((-0.2 * (t - stop).clamp(min=0)).exp() - (-0.2 * (t - start).clamp(min=0)).exp())


def shown(signal, t):
    """What a callback gets."""
    still = tm.Map(lambda t, x, p: x)
    return tm.propagate(still, [0.0], t, params={"u": signal}, output=lambda t, x, p: p["u"]).mean


@pytest.mark.parametrize("solver", ["dopri5", "dopri8", "stiff", "rk4", "implicit_adams"])
def test_doses_far_too_short_to_be_found_at_each_elements_own_times(solver):
    own = tensor([0, 2.3, 2.300001], [0, 4, 4.00001], [-1, 0, 7])
    rates, t = tensor([0, 1e6, 0], [0, 1e5, 0], [9, 1, 0]).requires_grad_(), tensor(0, 1, 4, 8)
    path = tm.propagate(tm.ODE(leak, solver=solver), tensor(0), t, params={"u": tm.Signal(own, rates)}, dt=0.25).mean
    edges = torch.cat([0 * own[:, :1], own[:, 1:], 8 + 0 * own[:, :1]], 1)[..., None]
    exact = (rates[..., None] * infused(edges[:, :-1], edges[:, 1:], t)).sum(1)
    torch.testing.assert_close(path[..., 0], exact, rtol=1e-6, atol=1e-9)
    slopes = [torch.autograd.grad(values.sum(), rates) for values in (path, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_signal_of_vectors_is_integrated_exactly(dtype):
    own, values = tensor(0.1, 0.7, 0.75, 2, dtype=dtype), torch.randn(4, 2, dtype=dtype, requires_grad=True)
    params = {"u": tm.Signal(own, values, kind="linear")}
    end = tm.propagate(lambda t, x, p: p["u"], [0.0, 0.0], [0, 3], params=params).mean[-1]
    exact = 0.1 * values[0] + torch.trapezoid(values, own, dim=0) + values[-1]
    torch.testing.assert_close(end, exact)
    torch.testing.assert_close(*(torch.autograd.grad(value.square().sum(), values) for value in (end, exact)))


def test_values_between_at_and_outside_the_times_and_with_padding():
    own, values = [[1, 2, 4], [0, 3, NAN], [2, NAN, NAN]], [[5, 7, -1], [1, 4, NAN], [6, 0, 0]]
    t = [-1, 1, 1.5, 2, 3, 5]
    assert shown(tm.Signal(own, values), t).tolist() == [[5, 5, 5, 7, 7, -1], [1, 1, 1, 1, 4, 4], [6] * 6]
    expected = [np.interp(t, own[i][: 3 - i], values[i][: 3 - i]) for i in range(3)]
    np.testing.assert_allclose(shown(tm.Signal(own, values, kind="linear"), t).cpu(), expected)


@pytest.mark.parametrize(
    ("times", "values", "shape"),
    [
        ((3,), (3, 3), (2, 3)),
        ((3,), (4, 3), (4, 2)),
        ((4, 3), (3,), (4, 2)),
        ((3, 3), (3, 3), (3, 2)),
        ((3,), (4, 3, 3), (4, 2, 3)),
        ((4, 3), (3, 5), (4, 2, 5)),
        ((4, 1, 3), (1, 5, 3), (4, 5, 2)),
    ],
)
def test_shapes(times, values, shape):
    assert shown(tm.Signal(tensor(0, 1, 2).expand(times), torch.ones(values)), [0, 1]).shape == shape


@pytest.mark.parametrize("t", [torch.linspace(-1, 2, 31), [-1 + i / 10 for i in range(31)]], ids=["float32", "list"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_map_reads_each_value_once_however_the_times_were_rounded(t, dtype):
    signal = tm.Signal(0.1 * torch.arange(30, dtype=dtype) - 1, torch.arange(30.0, dtype=torch.float64))
    path = tm.propagate(tm.Map(lambda t, x, p: p["u"][:, None]), tensor(-1), t, params={"u": signal}).mean
    assert path[:, 0].tolist() == list(range(-1, 30))


@pytest.mark.parametrize("method", [None, tm.Classic()], ids=["adaptive", "classic"])
def test_a_batch_of_signals_beside_a_random_parameter_and_a_batch_of_starts(method):
    own, rates = tensor([0, 1, 2], [0, 2.5, 3]), tensor(0, 3, 0).requires_grad_()
    params = {"gain": Normal(tensor(2)[0], 0.5), "u": tm.Signal(own, rates)}
    starts = tensor(0, 1, 2)[:, None, None]
    end = tm.propagate(
        lambda t, x, p: (p["gain"] * p["u"])[:, None], starts, [0, 4], params=params, kernels=4, runs=32, method=method
    )[-1]
    torch.testing.assert_close(end.mean[..., 0], starts[..., 0] + tensor(6, 3), rtol=0, atol=0.03)
    torch.testing.assert_close(end.stddev[..., 0], tensor(1.5, 0.75).expand(3, 2), rtol=0.03, atol=0)
    torch.testing.assert_close(torch.autograd.grad(end.mean[0, 1], rates)[0], tensor(5, 1, 2), rtol=0.01, atol=0)


def test_a_passage_under_a_signal_and_to_a_limit_that_is_one():
    params = {"u": tm.Signal([0, 1, 2], [0, 1, 0]), "wall": tm.Signal([0, 3], [3, 2], kind="linear")}
    start = Normal(tensor(0)[0], 1)
    estimate = tm.first_passage(
        lambda t, x, p: p["u"][:, None], start, [0, 1.5, 3], lambda t, x, p: p["wall"] - x[:, 0], params=params
    )
    np.testing.assert_allclose(estimate.value.cpu(), stats.norm.sf([3, 2, 1]), rtol=0.05)


def test_an_undeclared_pulse_beside_a_signal():
    def f(t, x, p):
        return p["u"][:, None] + 100 * (t > 6.2) * (t < 6.21)

    end = tm.propagate(f, tensor(0), [0, 10], params={"u": tm.Signal([0, 4], [0, 1], kind="linear")}).mean[-1]
    assert end.item() == pytest.approx(9)


def test_a_signal_of_numbers_follows_the_start(device):
    start = torch.zeros(1, dtype=torch.float32, device=device)
    with torch.device("meta"):
        end = tm.propagate(leak, start, [0, 1], params={"u": tm.Signal([0, 0.5], [1, 0])}).mean[-1]
    assert (end.dtype, end.device) == (start.dtype, start.device)
    assert end.item() == pytest.approx(5 * (math.exp(-0.1) - math.exp(-0.2)), rel=1e-4)


def test_a_divergence_names_the_element():
    with pytest.raises(tm.DivergenceError, match="'u': element 1 of its Signal"):
        tm.propagate(
            tm.Map(lambda t, x, p: x / p["u"][:, None]), [1.0], [0, 1], params={"u": tm.Signal([0], [[1], [0]])}
        )


@pytest.mark.parametrize(
    ("t", "values", "message"),
    [
        ([0, 1, 1], [1, 2, 3], r"increasing.*t\[2\] = 1 follows t\[1\] = 1"),
        ([[0, 1], [2, 1]], [1, 2], r"t\[1, 1\] = 1 follows t\[1, 0\] = 2"),
        ([[0, NAN, 2]], [1, 2, 3], r"t\[0, 2\] = 2 follows t\[0, 1\] = nan"),
        ([0, NAN], [1, 2], "t must be finite"),
        ([0, math.inf], [1, 2], "t must be finite"),
        ([], [], "t must be times"),
        (torch.zeros(1, requires_grad=True), [1], r"t\.detach"),
        ([[0, 1], [0]], [1, 2], "t must be a tensor.*pad"),
        ([0, 1], [1, 2, 3], "values must have shape"),
        ([[0, 1]] * 3, [[1, 2]] * 4, "values must have shape"),
        ([0, 1], [1, NAN], "values must be finite"),
        ([0, 1], [0, torch.ones((), requires_grad=True)], "values.*torch.stack"),
    ],
)
def test_bad_signals(t, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tm.Signal(t, values)


def test_a_signal_in_the_wrong_place():
    signal = tm.Signal([[0], [1]], [1])
    with pytest.raises(ValueError, match="kind must be one of"):
        tm.Signal([0], [1], kind="cubic")
    with pytest.raises(TypeError, match="needs a name"):
        tm.propagate(leak, [0.0], [0, 1], params=signal)
    with pytest.raises(TypeError, match="got Signal"):
        tm.pushforward(lambda x: x["u"], {"u": signal})
    with pytest.raises(ValueError, match=r"params: the batch shapes"):
        tm.propagate(leak, [0.0], [0, 1], params={"u": signal, "k": torch.ones(3)})
