"""Systems without noise: the solver's contract, whatever the method."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

import torchmeso as tm


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def spring(t, x):
    return torch.stack([x[:, 1], -400 * x[:, 0]], -1)


@pytest.mark.parametrize("method", [tm.Adaptive(), tm.Classic()])
def test_a_linear_ode_carries_one_gaussian_to_the_closed_form(method):
    slope = tensor([-0.2, 1.0], [-3.0, -0.1])
    start = MultivariateNormal(tensor(1, 2), tensor([0.5, 0.2], [0.2, 0.3]))
    end = tm.propagate(lambda t, x: x @ slope.T, start, tensor(0, 1, 4), kernels=1, method=method)[-1]
    flow = torch.linalg.matrix_exp(4 * slope)
    torch.testing.assert_close(end.mean, flow @ start.mean, atol=2e-6, rtol=0)
    torch.testing.assert_close(end.covariance, flow @ start.covariance_matrix @ flow.T, atol=2e-6, rtol=0)


def test_one_hard_row_among_easy_ones_is_as_accurate_as_alone():
    starts = torch.zeros(5000, 2, dtype=torch.float64)
    starts[17, 0] = 1
    crowd, alone = (tm.propagate(spring, x, tensor(0, 5)).mean[..., -1, 0] for x in (starts, starts[17]))
    assert crowd[17].item() == pytest.approx(alone.item(), abs=1e-9)
    assert alone.item() == pytest.approx(math.cos(100), abs=1e-5)


@pytest.mark.parametrize("units", [1e-12, 1e12])
def test_the_tolerance_follows_the_units_of_each_coordinate(units):
    def f(t, x):
        return torch.cat([spring(t, x), 0 * x[:, 2:]], -1)

    end = tm.propagate(f, tensor(units, 0, 1), tensor(0, 1)).mean[-1]
    assert end[0].item() / units == pytest.approx(math.cos(20), abs=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solver", ["dopri5", "rk4"])
def test_a_short_pulse_between_breakpoints(solver, dtype):
    def f(t, x):
        assert t.dtype == x.dtype == dtype
        assert 0 <= t <= 10
        return ((t > 7) & (t < 7.25)).to(dtype).expand_as(x)

    system = tm.ODE(f, solver=solver, breakpoints=[7, 7.25])
    assert tm.propagate(system, torch.zeros(1, dtype=dtype), tensor(0, 10)).mean[-1].item() == pytest.approx(
        0.25, rel=1e-5
    )


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4])
def test_no_step_crosses_evenly_spaced_breakpoints(rtol):
    breakpoints = torch.arange(129, dtype=torch.float64) / 16
    system = tm.ODE(lambda t, x: seen.append(t.item()) or spring(t, x), rtol=rtol, breakpoints=breakpoints)
    seen = []
    tm.propagate(system, tensor(1, 0), breakpoints)
    assert set(breakpoints[1:-1].nextafter(breakpoints[-1]).tolist()) <= set(seen)


def test_a_force_that_starts_late_on_a_system_at_rest():
    end = tm.propagate(lambda t, x: (t - 1).clamp(min=0).expand_as(x), tensor(0.0), tensor(0, 3)).mean[-1]
    assert end.item() == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_step_solvers_take_dt_and_show_their_order(solver, order):
    system = tm.ODE(lambda t, x: -x, solver=solver)
    coarse, fine = (
        tm.propagate(system, tensor(1.0), tensor(0, 2), dt=dt).mean[-1] - math.exp(-2) for dt in (0.1, 0.05)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_a_fixed_step_solver_without_dt_does_not_step_on_the_outputs():
    end = tm.propagate(tm.ODE(spring, solver="rk4"), tensor(1, 0), tensor(0, 1)).mean[-1]
    assert end[0].item() == pytest.approx(math.cos(20), abs=1e-4)


def test_a_plain_tensor_in_a_closure_gets_its_gradient():
    rate = tensor(0.5).requires_grad_()
    end = tm.propagate(lambda t, x: -rate * x, tensor(2.0), tensor(0, 2)).mean[-1]
    assert torch.autograd.grad(end, rate)[0].item() == pytest.approx(-1.4715178, abs=1e-6)


@pytest.mark.parametrize("method", [tm.Adaptive(), tm.Classic()])
def test_a_blow_up_gives_the_time_and_the_share(method):
    with pytest.raises(tm.DivergenceError, match=r"t = 1 .*%") as caught:
        tm.propagate(lambda t, x: x * x, Normal(tensor(1.0)[0], 0.5), tensor(0, 0.5, 1), method=method)
    assert caught.value.share == pytest.approx(stats.norm.sf(1 / caught.value.time, 1, 0.5), abs=0.06)


def test_a_function_that_is_not_defined_at_some_starts():
    with pytest.raises(tm.ModelError) as caught:
        tm.propagate(lambda t, x: x.sqrt(), Normal(tensor(1.0)[0], 1.0), tensor(0, 1), runs=128)
    assert caught.value.share == pytest.approx(0.16, abs=0.04)


def test_a_map_steps_from_each_time_to_the_next():
    evolution = tm.propagate(
        tm.Map(lambda t, x, p: p * x + t), Normal(tensor(1.0)[0], 0.5), [2, 3, 7], params=tensor(2.0)
    )
    torch.testing.assert_close(evolution.mean[:, 0], tensor(1, 4, 11))
    torch.testing.assert_close(evolution.stddev[:, 0], tensor(0.5, 1, 2))
