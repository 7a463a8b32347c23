"""Every solver name and option keeps the promises on tolerance, breakpoints, failure and gradients."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchmeso as tm
from torchmeso._systems.solvers import ADAMS, SOLVERS


def tensor(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def end_of(f, x0, end, *, dt=None, params=None, **options):
    return tm.propagate(tm.ODE(f, **options), x0, [0, end], dt=dt, params=params).mean[..., -1, :]


def spring(t, x):
    return torch.stack([x[:, 1], -x[:, 0]], -1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_tolerance_holds_at_every_output_time(solver):
    rtol = {"euler": 1e-2, "dopri8": 1e-9}.get(solver, 1e-5)
    t = tensor(0, 0.013, 0.3, 0.35, 1.21, 1.9, 2)
    path = tm.propagate(tm.ODE(spring, solver=solver, rtol=rtol), tensor(1, 0), t).mean
    assert (path[:, 0] - t.cos()).abs().max() < 50 * rtol  # it holds for each step


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_at_a_breakpoint(solver):
    end = end_of(lambda t, x: (t > 0.45) + 0 * x, tensor(1), 1, dt=0.1, solver=solver, breakpoints=[0.45])
    assert end.item() == pytest.approx(1.55, abs=1e-9)


@pytest.mark.parametrize("solver", ADAMS)
def test_adams_has_order_four_or_more_over_many_steps(solver):
    coarse, fine = (end_of(lambda t, x: -x, tensor(1), 4, dt=dt, solver=solver) - math.exp(-4) for dt in (0.1, 0.05))
    assert 3.8 < math.log2(abs(coarse / fine)) < 5.5


@pytest.mark.parametrize("solver", ["dopri5", "dopri8", "rk4", "implicit_adams", "stiff", "scipy_solver"])
def test_gradients_reach_the_start_the_parameters_and_the_times(solver):
    inputs = x0, rate, t = [value.requires_grad_() for value in (tensor(2), tensor(0.5), tensor(0.5, 1, 2))]
    system = tm.ODE(lambda t, x: -rate * t * x * x, solver=solver, options={"max_step": 0.05})
    path = tm.propagate(system, x0, t).mean[:, 0]
    exact = 1 / (1 / x0 + rate * (t * t - t[0] ** 2) / 2)
    found, expected = (torch.autograd.grad(values @ tensor(1, 2, 3), inputs) for values in (path, exact))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("solver", ["dopri5", "rk4", "stiff", "scipy_solver"])
def test_a_blow_up_is_an_error_and_has_a_time(solver):
    system, t = tm.ODE(lambda t, x: x * x, solver=solver, rtol=1e-4), tensor(0, 0.25, 1)
    with pytest.raises(tm.DivergenceError, match=r"near t = 0\.(49|50)") as caught:
        tm.propagate(system, tensor([2], [3], [5], [0.5]), t)
    assert (caught.value.time, caught.value.share) == pytest.approx((0.5, 0.75), abs=2e-3)


@pytest.mark.parametrize("method", ["LSODA", "BDF", "RK45"])
def test_scipys_methods_hold_a_batch_of_large_states(method):
    rates = torch.linspace(0.1, 1, 3000, dtype=torch.float64).reshape(100, 30)
    options = {"solver": "scipy_solver", "options": {"solver": method, "first_step": 0.1}}
    end = end_of(lambda t, x, k: -k * x, torch.ones_like(rates), 1, params=rates, **options)
    torch.testing.assert_close(end, (-rates).exp(), rtol=1e-6, atol=0)


def test_lsoda_turns_to_the_stiff_solver():
    end = end_of(lambda t, x: 1e7 * (t.cos() - x), tensor(0), 2, solver="scipy_solver")
    assert end.item() == pytest.approx(math.cos(2) + 1e-7 * math.sin(2))


@pytest.mark.parametrize(
    "options",
    [{"norm": lambda error: error.square().mean().sqrt()}, {"max_step": 100.0}, {"first_step": 5.0, "safety": 0.8}],
    ids=str,
)
def test_options_leave_the_tolerance_in_force(options):
    end = end_of(spring, tensor([1e-6, 0], [0, 0]), 5, options=options)
    assert end[0, 0].item() == pytest.approx(1e-6 * math.cos(5), rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("rk4", {"step_size": 0.3}),
        ("rk4", {"step_size": 0.5, "perturb": False}),
        ("rk4", {"grid_constructor": lambda f, x, t: t}),
        ("dopri5", {"jump_t": [0.2], "step_t": [0.5, 0.7]}),
    ],
)
def test_options_leave_the_breakpoints_in_force(solver, options):
    def f(t, x):
        return 1e5 * ((t > 0.5) & (t < 0.50001)) + 0 * x

    end = end_of(f, tensor(1), 1, solver=solver, options=options, breakpoints=[0.5, 0.50001])
    assert end.item() == pytest.approx(2, abs=1e-9)


def test_a_step_size_is_the_step():
    assert end_of(lambda t, x: -x, tensor(1), 1, solver="euler", options={"step_size": 0.25}).item() == 0.75**4


def test_options_that_cannot_be_kept_say_so():
    with pytest.warns(tm.AccuracyWarning, match="min_step"):
        end_of(spring, tensor(1, 0), 5, options={"min_step": 1.0})
    for solver in ("dopri5", "stiff"):
        with pytest.raises(tm.LimitError, match="max_num_steps"):
            end_of(spring, tensor(1, 0), 5, solver=solver, options={"max_num_steps": 3})
    with pytest.warns(UserWarning, match=r"ignores the options \['step_size'\]"):
        tm.ODE(spring, options={"step_size": 0.1})
    with pytest.raises(ValueError, match=r"options\['solver'\] must be one of"):
        tm.ODE(spring, solver="scipy_solver", options={"solver": "lsode"})


def test_breakpoints_a_rounding_apart():
    assert end_of(lambda t, x: -x, tensor(1), 1, breakpoints=[0.3, 0.1 * 3]).item() == pytest.approx(math.exp(-1))


def box(t, start, length=0.01):
    """A dose of one over a thousandth of a span of ten."""
    return ((t >= start) & (t < start + length)) / length


@pytest.mark.parametrize("start", [0, 2.3, 7.7771, 9.99])
@pytest.mark.parametrize(("solver", "dt"), [("dopri5", None), ("stiff", None), ("rk4", None), ("rk4", 0.25)])
def test_a_pulse_that_nobody_declared(solver, dt, start):
    end = end_of(lambda t, x: box(t, start) - 0.2 * x, tensor(0), 10, solver=solver, dt=dt)
    assert end.item() == pytest.approx(math.exp(-0.2 * (10 - start)) * math.expm1(0.002) / 0.002, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, x: 0 * x + (100.0 if 3.21 <= float(t) < 3.22 else 0.0), 1),
        (lambda t, x: 0 * x + 1 + (-(((t - 6.1) / 0.005) ** 2)).exp() / (0.005 * math.sqrt(math.pi)), 11),
        (lambda t, x: 0 * x + 10 * t.cos() + 0.01 * box(t, 4.321), 10 * math.sin(10) + 0.01),
        (lambda t, x: 0 * x + box(t % 1, 0.5), 10),
        (lambda t, x: 1.0 * (t > 1) * (t < 2) - x * box(t, 8.88), math.exp(-1)),
    ],
    ids=["read as a number", "smooth", "small, on a wave", "a train", "on a state that starts at zero"],
)
def test_pulses_of_other_kinds(f, expected, dtype):
    end = end_of(f, tensor(0, dtype=dtype), 10)
    assert end.item() == pytest.approx(expected, rel=1e-6 if dtype == torch.float64 else 2e-4)


@pytest.mark.parametrize(("solver", "dt"), [("dopri5", None), ("stiff", None), ("euler", 0.25)])
def test_a_control_read_from_a_table_that_ends_with_the_times(solver, dt):
    end = end_of(lambda t, x: [1, -2, 0, 5][int(4 * t)] + 0 * x, tensor(1), 1, solver=solver, dt=dt)
    assert end.item() == pytest.approx(2, abs=1e-9)


def test_a_pulse_in_one_row_of_many_and_at_each_rows_own_time():
    starts = torch.full((200, 1), 20.0, dtype=torch.float64)
    starts[[3, 77, 150], 0] = tensor(1.234, 5.5, 5.503)
    end = end_of(lambda t, x, start: box(t, start) + 0 * x, 0 * starts, 10, params=starts)
    torch.testing.assert_close(end, (starts < 10).double(), rtol=1e-6, atol=0)


def test_a_random_dose_that_nobody_declared_has_its_law_and_its_gradient():
    mean = tensor(3.0)[0].requires_grad_()
    end = tm.propagate(lambda t, x, dose: dose * box(t, 2.3), tensor(0), [0, 10], params=Normal(mean, 0.5), runs=16)[-1]
    assert end.marginal(0).cdf(tensor(2.5)[0]).item() == pytest.approx(stats.norm.cdf(-1), abs=1e-3)
    assert torch.autograd.grad(end.mean, mean)[0].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("forcing", [lambda t: 0, lambda t: (3 * t).sin()], ids=["none", "smooth"])
def test_the_search_for_pulses_costs_a_smooth_system_a_call_or_two(forcing):
    def calls(declared):
        seen = []
        system = tm.ODE(lambda t, x: seen.append(0) or forcing(t) - x)
        system._declared = declared
        tm.propagate(system, tensor(1), [0, 10])
        return len(seen)

    assert calls(False) - calls(True) in (1, 2)
